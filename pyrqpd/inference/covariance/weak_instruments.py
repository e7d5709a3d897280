"""The values of the endogenous coefficient that a test of the instruments does not reject: Method (3.4).

References
----------
Chernozhukov and Hansen (2008), Journal of Econometrics 142.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.instrumented import InverseQuantiles
from pyrqpd.estimators.samples import Sample
from pyrqpd.inference.covariance.sandwich import Kernel, Sandwich
from pyrqpd.inference.covariance.short_sandwich import ShortSandwich
from pyrqpd.solver.problem import Floats
from pyrqpd.system import blas

#: In standard errors from the estimate: a quarter apart near it, and out to some hundreds.
_STEPS = np.sinh(np.linspace(-7, 7, 57))


@blas.on_one_thread
def wald_path(model: InverseQuantiles, k: int, estimate: float) -> tuple[Floats, Floats]:
    """Trial values at the k-th tau, and at each the instruments' Wald statistic, clustered by unit."""
    trial, start, m = model.trials[k], model.starts[k], model.n_instruments
    values = estimate + start.error * _STEPS if model.grid is None else model.grid
    found = model.tried(trial, Sample(model.design.y[None, None]), values, start.guess)
    statistics = np.zeros(len(values))  # a value that cannot be tested is not rejected
    if len(model.design.sizes) < 2:
        return values, statistics
    for i, (a, beta, alpha) in enumerate(zip(values, found.beta, found.alpha, strict=True)):
        y = model.design.y - a * model.design.X[:, model.endogenous]
        at = replace(trial, design=replace(trial.design, y=y))
        at.__dict__["problems"] = trial.problems  # they hold what has been worked out from the columns
        sandwich = (ShortSandwich if at.has_effects else Sandwich)(at, Kernel(dependence=True))
        slices, gamma = sandwich.slices(Estimate(at, beta, alpha, 0, True)), beta[0, -m:]
        cov = sandwich.covariance(sandwich.bread(slices.hessian), slices.meat)[-m:, -m:]
        if np.isfinite(cov).all():
            metric = model.first_stage.metric  # orthonormal instruments, whatever their units
            statistics[i] = gamma @ metric @ np.linalg.pinv(metric.T @ cov @ metric) @ metric.T @ gamma
    return values, statistics


def critical_value(model: InverseQuantiles, level: float) -> float:
    """Hotelling's, since the covariance comes from so many units in effect."""
    m, units = model.n_instruments, model.first_stage.effective_units
    if units < m + 1:
        return np.inf
    return float(special.fdtri(m, units - m, level) * m * (units - 1) / (units - m))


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
