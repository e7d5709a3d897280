"""Run a study's samples in blocks, each saved as it finishes, so that a run can stop and resume."""

from __future__ import annotations

import importlib.util
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from pyrqpd import ConvergenceWarning, ModelWarning, Summary
from pyrqpd.system.progress import Progress

Cell = dict[str, Any]
Record = dict[str, Any]

BACKEND = "numba" if importlib.util.find_spec("numba") else "numpy"


@dataclass(frozen=True)
class Study:
    """`sample` gives one record for each method, with at least `method` and `error`."""

    name: str
    cells: pd.DataFrame
    sample: Callable[[Cell, int, np.random.Generator], list[Record]]
    samples: int
    draws: int
    #: Which cells run by default. None means all.
    usual: pd.Series | None = None
    #: Further keys of the records that get a row each in the summary.
    by: tuple[str, ...] = ()
    #: The samples that are saved together.
    block: int = 50


def intervals(
    method: str, summary: Summary, name: str, truth: float, kinds: tuple[str, ...] = ("normal", "basic")
) -> Record:
    """The estimate's error and standard error, and whether each interval covers."""
    at = summary.cov.index.get_loc(name)
    value = summary.coefficients.iat[at, 0]
    record = {"method": method, "error": value - truth, "se": np.sqrt(summary.cov.iat[at, at])}
    for kind in kinds:
        for level in (90, 95):
            lower, upper = summary.conf_int(level / 100, kind).to_numpy()[at]
            record[f"{kind}{level}"] = int(lower <= truth <= upper)
    return record | {"converged": int(summary.converged)}


def run(study: Study, cells: pd.DataFrame, samples: int, draws: int, folder: Path, n_jobs: int) -> None:
    """Compute the blocks that the folder lacks. All cells advance together."""
    blocks = [
        (cell, block) for block in range(-(-samples // study.block)) for cell in cells.to_dict("records")
    ]
    missing = [
        (cell, block) for cell, block in blocks if not _path(folder, study, draws, cell, block).exists()
    ]
    tasks = (delayed(_run_block)(study, draws, cell, block, folder) for cell, block in missing)
    with Progress(study.name, len(blocks), None, done=len(blocks) - len(missing)) as bar:
        for _ in Parallel(n_jobs, return_as="generator_unordered", batch_size=1)(tasks):
            bar.advance(1)


def summarise(study: Study, draws: int, folder: Path) -> pd.DataFrame:
    """A row for each cell and method, over all the blocks in the folder."""
    found = pd.concat(map(pd.read_csv, sorted((folder / f"{study.name}-{draws}").glob("*.csv"))))
    groups = found.groupby([*study.cells.columns, "method", *study.by], sort=True)
    table = groups.mean().rename(columns={"error": "bias"})
    table.insert(0, "samples", groups.size())
    table.insert(1, "draws", draws)
    table.insert(3, "sd", groups["error"].std())
    table.insert(4, "rmse", groups["error"].agg(lambda errors: np.sqrt(np.mean(errors**2))))
    table.insert(5, "median_error", groups["error"].median())
    if "se" in found:
        table.insert(6, "median_se", groups["se"].median())
    return table.map(lambda value: float(f"{value:.5g}")).astype({"samples": int, "draws": int}).reset_index()


def _key(cell: Cell) -> str:
    return "_".join(str(value) for value in cell.values())


def _path(folder: Path, study: Study, draws: int, cell: Cell, block: int) -> Path:
    return folder / f"{study.name}-{draws}" / f"{_key(cell)}_{block}.csv"


def _run_block(study: Study, draws: int, cell: Cell, block: int, folder: Path) -> None:
    records = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)  # counted in the records
        for number in range(block * study.block, (block + 1) * study.block):
            rng = np.random.default_rng([zlib.crc32(f"{study.name} {_key(cell)}".encode()), number])
            records += [cell | record for record in study.sample(cell, draws, rng)]
    path = _path(folder, study, draws, cell, block)
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(records).to_csv(path.with_suffix(".part"), index=False, float_format="%.7g")
    path.with_suffix(".part").replace(path)
