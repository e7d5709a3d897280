"""The values of the endogenous coefficient that a test of the instruments does not reject: Method (3.4).

References
----------
Chernozhukov and Hansen (2008), Journal of Econometrics 142.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pyrqpd.cautions import Caution
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.instrumented import InverseQuantiles
from pyrqpd.estimators.samples import Sample
from pyrqpd.inference.covariance.sandwich import Kernel, Sandwich
from pyrqpd.inference.covariance.short_sandwich import ShortSandwich
from pyrqpd.solver.problem import Floats
from pyrqpd.system import blas

#: In standard errors from the estimate: a quarter apart near it, and out to some hundreds.
_STEPS = np.sinh(np.linspace(-7, 7, 57))
#: The statistic wavers about its critical value, so a gap matters only if it widens the interval this much.
_MATERIAL_WIDENING = 1.5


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


def stretches(values: Floats, statistics: Floats, critical: float) -> list[tuple[float, float]]:
    """The intervals of accepted values, in rising order. One that reaches the grid's edge is open there."""

    def end(last: int, step: int) -> float:
        if not 0 <= last + step < len(values):
            return step * np.inf
        pair = [last, last + step]  # the root of the statistic is nearly linear in the value
        return float(np.interp(np.sqrt(critical), np.sqrt(statistics[pair]), values[pair]))

    changes = np.flatnonzero(np.diff(np.r_[False, statistics <= critical, False]))
    return [(end(first, -1), end(beyond - 1, 1)) for first, beyond in changes.reshape(-1, 2)]


def cautions(
    model: InverseQuantiles, tau: float, estimate: float, accepted: list[tuple[float, float]]
) -> Iterator[Caution]:
    """What the least interval that holds these stretches does not show."""
    at, terms = f"At tau={tau:g}", (str(model.design.endogenous),)
    if not accepted:
        yield Caution(
            "all-rejected",
            f"{at} every value is rejected: the instruments contradict each other, or iv_grid is too coarse. "
            "Drop a doubtful instrument, or leave iv_grid out.",
            terms,
        )
        return
    lowest, highest = accepted[0][0], accepted[-1][1]
    if model.grid is not None and np.isinf(highest - lowest):
        text = f"{at} the interval is open at the edge of iv_grid. Widen iv_grid, or leave it out."
        yield Caution("grid-edge", text, terms)
    lower, upper = min(accepted, key=lambda ends: max(ends[0] - estimate, estimate - ends[1]))
    if not lowest <= estimate <= highest:
        yield Caution(
            "irregular-interval",
            f"{at} the test rejects the estimate itself, so the interval lacks it. The instruments "
            "contradict each other, or one has an outlier. Drop a doubtful instrument.",
            terms,
        )
    elif highest - lowest > _MATERIAL_WIDENING * (upper - lower):
        yield Caution(
            "irregular-interval",
            f"{at} the values that are not rejected form separate stretches, and the interval spans them "
            f"all. The one nearest the estimate is {lower:.4g} to {upper:.4g}. iv_search.plot() shows them.",
            terms,
        )
