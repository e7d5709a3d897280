"""Every scheme's mean standard error beside the true spread, and how often it warns."""

from __future__ import annotations

import itertools
import warnings

import numpy as np
import pandas as pd

from benchmarks.studies.corrections import BIAS_CODES
from benchmarks.studies.engine import BACKEND, Cell, Record, Study
from pyrqpd import DataError, Kernel, ModelWarning, panel, rqpd

LEVELS = {
    "N": [10, 40, 150, 500, 2000],
    "T": [2, 3, 5, 10, 30],
    "lengths": ["equal", "equal", "ragged", "singletons"],
    "tau": [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95],
    "penalty": ["0", "1", "cv"],
    "fit": ["single", "single", "joint"],
    "data": ["normal", "skewed", "heavy", "weights", "rounded", "counts"],
}
SCHEMES = {
    **{name: {"bsmethod": name} for name in ("wxy", "pairs", "wild")},
    **{"kernel": {"se": Kernel()}, "kernel, dependent": {"se": Kernel(dependence=True)}},
}
#: Cells with more stacked rows than this are left out, for time.
_MOST_ROWS = 10_000
#: The true spread needs many more samples than the mean standard error, which only this share get.
_LOOKED_AT = 0.2


def designs(count: int, seed: int) -> pd.DataFrame:
    """A random fraction of the full cross."""
    cross = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
    cross = cross[cross.N * cross["T"] * np.where(cross.fit == "joint", 3, 1) <= _MOST_ROWS]
    return cross.sample(frac=1, random_state=seed).drop_duplicates().head(count).reset_index(drop=True)


def simulate(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    """y = a + x + e and x = a/2 + N(0, 1). Skewed errors also spread with x."""
    sizes = np.full(cell["N"], cell["T"])
    if cell["lengths"] == "ragged":
        sizes = rng.integers(max(2, cell["T"] // 2), cell["T"] * 3 // 2 + 1, cell["N"])
    elif cell["lengths"] == "singletons":
        sizes[::3] = 1
    unit = np.repeat(np.arange(cell["N"]), sizes)
    a, n, kind = rng.normal(size=cell["N"])[unit], len(unit), cell["data"]
    x, e = a / 2 + rng.normal(size=n), rng.standard_t(3, n) if kind == "heavy" else rng.normal(size=n)
    y = a + x + (np.exp(0.3 * x) * (rng.chisquare(3, n) - 3) / np.sqrt(6) if kind == "skewed" else e)
    if kind == "rounded":
        y = np.round(2 * y) / 2
    elif kind == "counts":
        x = (x > 0).astype(float)
        y = rng.poisson(np.exp(0.5 + a / 3 + x / 2))
    return pd.DataFrame(
        {"id": unit, "x": x, "y": y, "w": rng.lognormal(0, 0.7, n) if kind == "weights" else 1.0}
    )


def sample(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    """The slope at tau. A joint fit has tau, the median and 1 - tau, or the quartiles around the median."""
    tau, outer = cell["tau"], min(cell["tau"], 1 - cell["tau"]) if cell["tau"] != 0.5 else 0.25
    taus = [tau] if cell["fit"] == "single" else np.round([outer, 0.5, 1 - outer], 9)
    options = panel(
        taus=taus,
        lambda_=cell["penalty"] if cell["penalty"] == "cv" else float(cell["penalty"]),
        tau_intercepts=True,
    )
    try:
        weights = "w" if cell["data"] == "weights" else None
        fit = rqpd("y ~ x | id", options, simulate(cell, rng), weights=weights, backend=BACKEND)
    except DataError:  # in ten units of two rows, a dummy may not vary
        return []
    records, name = [], f"x[{tau}]"
    if rng.random() > _LOOKED_AT:
        return [{"method": method, "error": fit.coef[name] - 1} for method in SCHEMES]
    for method, scheme in SCHEMES.items():
        with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
            try:
                se = np.sqrt(fit.summary(**scheme, R=draws, rng=rng, n_jobs=1).cov.loc[name, name])
            except DataError:
                se = np.nan
        told = [one for one in caught or () if getattr(one.message, "code", "") not in BIAS_CODES]
        record = {
            "method": method,
            "error": fit.coef[name] - 1,
            "se": se,
            "warns": int(bool(told) or np.isnan(se)),
        }
        records.append(record)
    return records


#: The cautions were set on the designs of earlier seeds.
STUDIES = [Study("spread", designs(200, seed=4), sample, samples=200, draws=24)]
