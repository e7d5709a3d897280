"""The errors' law Q: Jones and Pewsey's (2009) sinh-arcsinh family, fitted by Method (8.3)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pyrqpd.inference.corrections.dgp.likelihood import Likelihood
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved

#: Bounds of the skewness and of the log of the tails' weight. The family hardly changes beyond this skewness,
#: and its tails run from lighter than a uniform law's to heavier than a lognormal one's.
_LOWEST = np.array([-3.0, -0.7])
_HIGHEST = np.array([3.0, 1.0])
#: Prior standard deviations around the normal law, for units so short that they say little of the tails.
_PRIOR = np.array([1.0, 0.3])
#: The step of a numerical derivative.
_STEP = 1e-4
_NODES, _MASS = np.polynomial.hermite_e.hermegauss(60)
_MASS /= _MASS.sum()


class Shape(NamedTuple):
    """The law's two parameters, and what it does to a likelihood that takes it as normal."""

    skewness: float
    log_tail_weight: float
    #: The mean and the variance of the log of a unit's root mean square, less those under normal errors.
    #: Heavy tails make most units look too quiet, and their scales too unequal.
    excess_mean: float = 0.0
    excess_variance: float = 0.0

    def quantile(self, z: Floats) -> Floats:
        """Q(z), which has mean 0 and variance 1 for a standard normal z."""
        return self.from_arcsinh(np.arcsinh(z))

    def from_arcsinh(self, arcsinh: Floats) -> Floats:
        """The same from arcsinh(z)."""
        tail_weight = np.exp(self.log_tail_weight)
        at_nodes = np.sinh(tail_weight * np.arcsinh(_NODES) + self.skewness)
        mean = _MASS @ at_nodes
        return (np.sinh(tail_weight * arcsinh + self.skewness) - mean) / np.sqrt(
            _MASS @ (at_nodes - mean) ** 2
        )


@saved.kind("error law")
@dataclass(frozen=True, eq=False)
class ErrorLaw:
    """The fitted law, and how it would move with the data."""

    #: The fields of its `Shape`.
    values: Floats
    #: Unit by field: their change when the unit's weight rises by one.
    influence: Floats
    converged: bool = True
    is_at_bound: bool = False

    @property
    def shape(self) -> Shape:
        """As fitted."""
        return Shape(*self.values)

    def reweighted(self, unit_weights: Floats) -> Shape:
        """To first order, as data with these weights would give it."""
        moved = Shape(*(self.values + (unit_weights - 1) @ self.influence))
        skewness, log_tail_weight = np.clip([moved.skewness, moved.log_tail_weight], _LOWEST, _HIGHEST)
        return moved._replace(skewness=skewness, log_tail_weight=log_tail_weight)


def match(fitted: Likelihood, normals: Floats) -> ErrorLaw:
    """The law whose simulated residuals have the data's two moments. `normals` are row by panel.

    Short units distort those moments, and they distort the simulated ones alike.
    """
    panel = fitted.panel
    weights = panel.unit_weights * panel.varies * (panel.sizes > 2)  # two residuals are mirror images
    if not weights.any():
        return ErrorLaw(np.zeros(len(Shape._fields)), np.zeros((len(weights), len(Shape._fields))))
    weights = weights / (weights @ panel.sizes)
    observed = _moments(fitted, (fitted.residuals / fitted.h)[:, None])
    target = weights @ observed
    contributions = weights[:, None] * (observed - np.outer(panel.sizes, target))
    errors = np.maximum(np.linalg.norm(contributions, axis=0), 1e-6)
    arcsinh = np.arcsinh(normals)

    @cache
    def distances(skewness: float, log_tail_weight: float) -> Floats:
        simulated = _moments(fitted, Shape(skewness, log_tail_weight).from_arcsinh(arcsinh))
        return (weights @ simulated - target) / errors

    def solve(residuals: Callable[[Floats], Floats], start: Floats) -> optimize.OptimizeResult:
        return optimize.least_squares(
            lambda parameters: np.r_[residuals(parameters), parameters / _PRIOR],
            start,
            bounds=(_LOWEST, _HIGHEST),
            ftol=1e-7,
            xtol=1e-5,
            method="dogbox",
        )

    def log_spread(errors: Floats) -> Floats:
        logs = np.log(_residuals(fitted, errors)[1]) / 2
        mean = np.average(logs.mean(axis=1), weights=weights)
        return np.array([mean, np.average(((logs - mean) ** 2).mean(axis=1), weights=weights)])

    # The second moment is taken at the skewness that the first gives alone. Otherwise one that no tails can
    # match would buy skewness of either sign, and the estimate would jump between the two.
    rough = solve(lambda at: distances(*at)[:1], np.zeros(2))
    found = solve(lambda at: np.array([distances(*at)[0], distances(rough.x[0], at[1])[1]]), rough.x)
    spread, *moved = (
        log_spread(Shape(*found.x + step).from_arcsinh(arcsinh)) for step in _STEP * np.eye(3, 2, -1)
    )
    # One Gauss-Newton step of the free parameters, for a change of the target.
    by_target = np.linalg.pinv(found.jac * (found.active_mask == 0))[:, : len(target)] / errors
    influence = contributions @ by_target.T
    return ErrorLaw(
        np.r_[found.x, spread - log_spread(normals)],
        np.hstack([influence, influence @ (moved - spread) / _STEP]),
        bool(rough.success and found.success),
        bool(found.active_mask.any()),
    )


def _residuals(fitted: Likelihood, errors: Floats) -> tuple[Floats, Floats]:
    """For errors over h, row by panel: their distances from each unit's level, and its mean square."""
    panel, of_level = fitted.panel, 1 / fitted.h[:, None]
    level = panel.totals(errors * of_level) / panel.totals(of_level**2)
    residuals = errors - panel.by_row(level) * of_level
    return residuals, panel.totals(residuals**2) / panel.sizes[:, None] + 1e-300


def _moments(fitted: Likelihood, errors: Floats) -> Floats:
    """Unit by 2: the sums of v|v| and |v|, averaged over the panels.

    v is a residual over its own unit's root mean square. So it is bounded, and free of the unit's scale.
    """
    panel, (residuals, variance) = fitted.panel, _residuals(fitted, errors)
    sizes = np.abs(residuals)
    by_panel = panel.totals(residuals * sizes) / variance, panel.totals(sizes) / np.sqrt(variance)
    return np.column_stack([moment.mean(axis=1) for moment in by_panel])
