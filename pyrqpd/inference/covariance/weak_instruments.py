"""The values of the endogenous coefficient that a test of the instruments does not reject."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.instrumented import Instrumented
from pyrqpd.estimators.samples import Sample
from pyrqpd.inference.covariance.sandwich import Kernel
from pyrqpd.inference.covariance.short_sandwich import ShortSandwich
from pyrqpd.solver.problem import Floats
from pyrqpd.system import blas

#: In standard errors from the estimate: a quarter apart near it, and out to some hundreds.
_STEPS = np.sinh(np.linspace(-7, 7, 57))


@blas.on_one_thread
def wald_path(model: Instrumented, k: int, estimate: float) -> tuple[Floats, Floats]:
    """Trial values at the k-th tau, and at each the instruments' Wald statistic, clustered by unit."""
    trial, d, m = model.trials[k], model.design.X[:, model.endogenous], len(model.design.instrument_names)
    values = estimate + model.first_stage.error * _STEPS if model.grid is None else model.grid
    found, statistics = model.tried(trial, Sample(model.design.y[None, None]), values), []
    for a, beta, alpha in zip(values, found.beta, found.alpha, strict=True):
        at = replace(trial, design=replace(trial.design, y=model.design.y - a * d))
        at.__dict__["problems"] = trial.problems
        cov = ShortSandwich(at, Kernel()).of(Estimate(at, beta, alpha, 0, True))[-m:, -m:]
        statistics.append(
            beta[0, -m:] @ np.linalg.pinv(cov, hermitian=True) @ beta[0, -m:]
            if np.isfinite(cov).all()
            else 0.0
        )
    return values, np.array(statistics)


def critical_value(model: Instrumented, level: float) -> float:
    """Hotelling's, since the covariance comes from so many units."""
    m, units = len(model.design.instrument_names), int((model.design.sizes > 1).sum())
    return float(special.fdtri(m, units - m, level) * m * (units - 1) / (units - m)) if units > m else np.inf


def accepted(values: Floats, statistics: Floats, critical: float) -> tuple[float, float]:
    """The least interval that holds all accepted values. It is open where they reach the grid's edge."""
    inside = np.flatnonzero(statistics <= critical)
    if not len(inside):
        return np.nan, np.nan

    def end(last: int, step: int) -> float:
        if not 0 <= last + step < len(values):
            return step * np.inf
        return float(
            np.interp(
                np.sqrt(critical), np.sqrt(statistics[[last, last + step]]), values[[last, last + step]]
            )
        )

    return end(inside[0], -1), end(inside[-1], 1)
