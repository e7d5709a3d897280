"""Lamarche and Parker's Tables 1-4 and S.1, and their two figures.

Their estimator has one tau and no intercept, and their lambda is half of `lambda_`.
"""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.studies.engine import BACKEND, Cell, Record, Study, intervals
from pyrqpd import Fit, Wild, panel, rqpd, simulate_panel, true_slope

KEYS = ["zeta", "errors", "N", "T", "tau", "effects"]
COVERAGE = pd.read_csv(Path(__file__).with_name("paper_coverage.csv"))
SIZE = pd.read_csv(Path(__file__).with_name("paper_size.csv"))
DESIGNS = COVERAGE[KEYS].drop_duplicates().reset_index(drop=True)


def simulate(cell: Cell, rng: np.random.Generator) -> tuple[pd.DataFrame, str, float]:
    """A sample, the name of its slope, and the true value."""
    data = simulate_panel(
        cell["N"], cell["T"], zeta=cell["zeta"], errors=cell["errors"], effects=cell["effects"], rng=rng
    )
    return data, f"x[{cell['tau']}]", true_slope(cell["tau"], **data.attrs)


def _fit(data: pd.DataFrame, tau: float, lambda_: float | str, rng: np.random.Generator) -> Fit:
    return rqpd("y ~ x - 1 | id", panel(taus=tau, lambda_=lambda_), data, backend=BACKEND, rng=rng)


def _spread() -> pd.Series:
    """24 designs: each size with each error law, and each law with every mix of zeta, tau and effects."""
    sizes = DESIGNS[["N", "T"]].drop_duplicates().itertuples(index=False)
    mixes = list(itertools.product([0.0, 0.5], [0.5, 0.75], ["normal", "linear"]))
    chosen = set()
    for (i, (n, t)), (j, errors) in itertools.product(enumerate(sizes), enumerate(["normal", "t3", "chi2"])):
        zeta, tau, effects = mixes[(5 * i + 3 * j) % 8]
        chosen.add((zeta, errors, n, t, tau, effects))
    return DESIGNS.apply(tuple, axis=1).isin(chosen)


def _tables(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    data, name, truth = simulate(cell, rng)
    penalized = _fit(data, cell["tau"], "cv", rng)
    runs = {
        "wild_penalized": (penalized, "wild"),
        "wild_unpenalized": (_fit(data, cell["tau"], 0, rng), "wild"),
        "pairs_penalized": (penalized, "pairs"),
        "wxy_penalized": (penalized, "wxy"),
        "rqpd_default": (rqpd("y ~ x | id", panel(taus=cell["tau"]), data, backend=BACKEND), "wxy"),
    }
    if cell["tau"] == 0.5 and cell["T"] <= 10:
        runs["wild_threshold"] = penalized, Wild(threshold=True)
    records = []
    for method, (fit, scheme) in runs.items():
        count = draws if method.startswith("wild") else draws // 2
        summary = fit.summary(bsmethod=scheme, R=count, rng=rng, n_jobs=1)
        records.append(intervals(method, summary, name, truth) | {"lambda": fit.panel.lambda_, "R": count})
    return records


def _with_intercept(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    """The penalized fit as users write it. The unit schemes are run where they differ, in short panels."""
    data, name, truth = simulate(cell, rng)
    fit = rqpd("y ~ x | id", panel(taus=cell["tau"], lambda_="cv"), data, backend=BACKEND, rng=rng)
    counts = {"wild": draws} | ({"wxy": draws // 2, "pairs": draws // 2} if cell["T"] <= 10 else {})
    return [
        intervals(
            f"{scheme}_intercept", fit.summary(bsmethod=scheme, R=count, rng=rng, n_jobs=1), name, truth
        )
        | {"lambda": fit.panel.lambda_, "R": count}
        for scheme, count in counts.items()
    ]


def _errors_by_lambda(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    data, name, truth = simulate(cell, rng)
    fit = _fit(data, cell["tau"], 2 * cell["lambda_T"], rng)
    summaries = {
        scheme: fit.summary(bsmethod=scheme, R=draws, rng=rng, n_jobs=1) for scheme in ("wild", "pairs")
    }
    return [intervals(scheme, summary, name, truth) for scheme, summary in summaries.items()]


def _bias_by_lambda(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    """The figure's design is Kato, Galvao and Montes-Rojas's second; the paper does not restate it, so
    this uses the paper's own location-scale design at the same N, T and tau."""
    data, name, truth = simulate(cell, rng)
    return [
        {"method": f"{lambda_T:.2f}", "error": _fit(data, cell["tau"], 2 * lambda_T, rng).coef[name] - truth}
        for lambda_T in (0, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0)
    ]


_SCALE = DESIGNS.query("zeta == 0.5 and N == 100 and effects == 'normal'")
_LAMBDAS = pd.DataFrame({"lambda_T": [0, 0.05, 0.25, 0.5, 1, 2]})
STUDIES = [
    Study("tables", DESIGNS, _tables, samples=500, draws=200, usual=_spread()),
    Study("tables-intercept", DESIGNS, _with_intercept, samples=500, draws=200, usual=_spread()),
    Study(
        "standard-errors",
        _SCALE.query("errors == 'normal' and T == 10 and tau == 0.5").merge(_LAMBDAS, "cross"),
        _errors_by_lambda,
        samples=500,
        draws=60,
    ),
    Study(
        "bias",
        _SCALE.query("errors != 't3' and T == 5 and tau == 0.75"),
        _bias_by_lambda,
        samples=1000,
        draws=0,
    ),
]
