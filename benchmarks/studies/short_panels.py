"""Bias correction in short panels: the candidates, and `debias=True` on designs that did not choose it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.studies.engine import BACKEND, Cell, Record, Study, intervals
from benchmarks.studies.paper import DESIGNS, simulate
from pyrqpd import Fit, panel, rqpd, simulate_panel, true_slope

_SHORT = DESIGNS.query("T <= 10")
#: The method was chosen on these 24 of the 96 short designs.
CHOOSING = _SHORT.query("N == 200 and effects == 'normal'")
HELD_OUT = _SHORT.drop(CHOOSING.index)


def _fit(data: pd.DataFrame, tau: float, lambda_: float | str, rng: np.random.Generator) -> Fit:
    return rqpd("y ~ x | id", panel(taus=tau, lambda_=lambda_), data, backend=BACKEND, rng=rng)


def _candidates(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    data, name, truth = simulate(cell, rng)
    fit, periods = _fit(data, cell["tau"], "cv", rng), cell["T"]
    plain, lambda_, half = fit.coef[name], float(fit.panel.lambda_), periods // 2

    def on_rows(length: int) -> float:
        """The rows are exchangeable, so five arcs of periods are five random subsets."""
        parts = (data[(data.t + k * periods // 5) % periods < length] for k in range(5))
        return float(np.mean([_fit(part, cell["tau"], lambda_, rng).coef[name] for part in parts]))

    short = on_rows(half)
    long = short if periods % 2 == 0 else on_rows(periods - half)
    estimates = {
        "plain": plain,
        "shorter halves": plain + (plain - short) * half / (periods - half),
        "both halves": 2 * plain - (half * short + (periods - half) * long) / periods,
        "drop one period": plain + (plain - on_rows(periods - 1)) * (periods - 1),
        "bootstrap bias": 2 * plain
        - fit.summary(bsmethod="wild", R=draws, rng=rng, n_jobs=1).draws[name].mean(),
        "lambda to zero": 2 * plain - _fit(data, cell["tau"], 2 * lambda_, rng).coef[name],
    }
    return [{"method": method, "error": estimate - truth} for method, estimate in estimates.items()]


def _compare(fit: Fit, name: str, truth: float, draws: int, rng: np.random.Generator) -> list[Record]:
    return [
        intervals(
            method, fit.summary(bsmethod="wild", R=draws, rng=rng, n_jobs=1, debias=debias), name, truth
        )
        for method, debias in (("plain", False), ("debiased", True))
    ]


def _held_out(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    data, name, truth = simulate(cell, rng)
    return _compare(_fit(data, cell["tau"], "cv", rng), name, truth, draws, rng)


def _unlike(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    """Variations on 100 units with zeta = 0.5."""
    kind, tau, periods = cell["design"], cell["tau"], cell["T"]
    data = simulate_panel(100, periods, zeta=0.5, errors=cell["errors"], rng=rng)
    formula, name, truth, taus, time = "y ~ x | id", f"x[{tau}]", true_slope(tau, **data.attrs), [tau], None
    if kind == "unbalanced":
        data = data[data.t <= rng.integers(2, periods + 1, 100)[data.id - 1]]
    elif kind == "three regressors":
        data["z"], data["w"] = rng.normal(size=len(data)) + 0.2 * data.x, rng.random(len(data))
        data["y"] += data.z - data.w
        formula = "y ~ x + z + w | id"
    elif kind == "binary":
        alpha = rng.normal(size=100)[data.id - 1]
        data["x"] = (alpha + rng.normal(size=len(data)) > 0).astype(float)
        data["y"] = alpha + data.x + (1 + data.x) * rng.normal(size=len(data))
        truth = 1 + special.ndtri(tau)
    elif kind == "no intercept":
        formula = "y ~ x - 1 | id"
    elif kind == "three joint taus":
        taus = [0.25, 0.5, 0.75]
    elif kind == "split by time":
        time = "t"
    elif kind == "large effects":
        data["y"] += 20 * rng.normal(size=100)[data.id - 1]
    lambda_ = {"lambda 0": 0, "lambda 0.1": 0.1, "lambda 1": 1}.get(kind, "cv")
    fit = rqpd(formula, panel(taus=taus, lambda_=lambda_), data, time=time, backend=BACKEND, rng=rng)
    return _compare(fit, name, truth, draws, rng)


_UNLIKE = pd.DataFrame(
    [
        ("unbalanced", "chi2", 10, 0.75),
        ("three regressors", "chi2", 5, 0.75),
        ("binary", "normal", 5, 0.75),
        ("binary", "normal", 10, 0.75),
        *[
            ("other tau", errors, t, tau)
            for tau in (0.25, 0.9)
            for errors in ("normal", "chi2")
            for t in (5, 10)
        ],
        *[
            (kind, "chi2", 5, 0.75)
            for kind in ("no intercept", "three joint taus", "split by time", "lambda 1")
        ],
        *[
            (kind, errors, 5, 0.75)
            for kind in ("lambda 0", "lambda 0.1", "large effects")
            for errors in ("normal", "chi2")
        ],
    ],
    columns=["design", "errors", "T", "tau"],
)
STUDIES = [
    Study("debias-candidates", CHOOSING, _candidates, samples=100, draws=40),
    Study("debias", HELD_OUT, _held_out, samples=300, draws=60),
    Study("debias-unlike", _UNLIKE, _unlike, samples=200, draws=60),
]
