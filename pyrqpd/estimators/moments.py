"""Machado and Santos Silva's quantiles via moments: Stata's xtqreg and mmqreg.

y = effects + x'b + (effects + x'g) u,   and so the coefficients at tau are b + q(tau) g

References
----------
Method (2.4) and (2.5). Machado and Santos Silva (2019), Journal of Econometrics 213. With several fixed
effects: Rios-Avila, Canavire-Bacarreza and Siles (2023), Stata Conference.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.data.design import Design
from pyrqpd.errors import DataError
from pyrqpd.estimators import outliers
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.estimators.traits import Effects, Traits
from pyrqpd.options import Panel
from pyrqpd.solver.absorption import Absorber, least_squares
from pyrqpd.solver.problem import Floats, Limits
from pyrqpd.system import blas, saved

#: A fitted scale below this share of the mean one is rounding.
_ZERO_SCALE = 1e-8


@dataclass(frozen=True, eq=False)
class Steps:
    """The two regressions of one sample."""

    absorber: Absorber
    #: Column by row, without the intercept, less the effects.
    within: Floats
    #: The coefficients b and g, each with the intercept first.
    location: Floats
    scale: Floats
    residuals: Floats
    #: Each row's fitted scale, effects included.
    fitted_scale: Floats
    #: The residuals over their scales, and their weights. A row that its own effect fits exactly has none.
    standardized: Floats
    weights: Floats

    def quantiles(self, taus: Floats) -> Floats:
        """For each tau, the least standardised residual with more than that share of the weight up to it."""
        if not np.ptp(self.weights):
            ranks = np.minimum(
                (taus * len(self.standardized) + 1e-9).astype(np.intp), len(self.standardized) - 1
            )
            return np.sort(self.standardized)[ranks]
        order = np.argsort(self.standardized)
        total = np.cumsum(self.weights[order])
        ranks = np.searchsorted(total, np.minimum(taus + 1e-12, 1 - 1e-12) * total[-1], side="right")
        return self.standardized[order[np.minimum(ranks, len(order) - 1)]]


@saved.kind("mm")
class Moments(Model):
    """``method="mm"``. The factors after the id are absorbed, whatever their size."""

    traits = Traits(
        "method='mm'",
        Effects.LEAST_SQUARES,
        supports={"wxy", "pairs", "analytic", "simulation", "jackknife", "plot_effects", "location", "no id"},
        advice=dict.fromkeys(["wild", "kernel"], "Use se='analytic', or bsmethod='pairs'."),
        solves=0,
    )

    @staticmethod
    def reading(panel: Panel) -> dict[str, Any]:
        return {"absorb_factors": True}

    @classmethod
    def of(cls, design: Design, panel: Panel, control: Limits, backend: str) -> Moments:
        return (Moments if design.has_id else PooledMoments)(design.dense(), panel, control, backend)

    def check(self) -> None:
        if self.has_effects and self.design.sizes.max() < 3:
            raise DataError(
                "method='mm' needs units of three rows or more. The two residuals of a unit of two rows have "
                "the same size, so no regressor can move the scale, and every quantile would get the slopes "
                "of least squares. Use the median with panel(taus=0.5, lambda_=0), or method='cre' with a "
                "third part, as in y ~ x | id | x."
            )
        if not self.design.has_intercept:
            raise DataError("method='mm' needs the intercept. Remove the `- 1` or `+ 0` from the formula.")

    def cautions(self, extra: dict[str, Floats]) -> Iterator[Caution]:
        yield from outliers.of_response(self, extra)
        if self.has_effects and self.design.typical_length < 3:
            yield Caution(
                "two-row-units",
                "Most of the variation within units is in units of two rows, whose two residuals have the "
                "same size. They draw the scale's slopes towards zero, and every quantile's towards those of "
                "least squares. Keep the units of three rows or more with subset=, or use method='cre'.",
            )
        other = "pfe" if self.has_effects else "pooled"
        if negative := int(extra["negative"]):
            yield Caution(
                "negative-scales",
                f"{negative:,} of the {len(self.design.y):,} fitted scales are negative, so the quantiles of "
                "those rows run backwards. Do not use their predictions or Analytic(kind='gls'). If they "
                f"are many, location and scale do not describe the data: use method={other!r}.",
            )

    @blas.on_one_thread
    def solve(self, sample: Sample, guess: Floats | None = None) -> Coefficients:
        members = [self._solve(y, weights) for y, weights in sample.members(self.design)]
        extra = {name: np.array([member[name] for member in members]) for name in members[0]}
        status = np.zeros(len(members), np.intp), np.ones(len(members), bool)
        return Coefficients(extra.pop("beta"), extra.pop("alpha"), *status, extra)

    def steps(self, y: Floats, weights: Floats) -> Steps:
        """Regress y, and then the size of its residuals, on the columns and the effects."""
        # Without effects, all rows are one unit, whose level is the intercept.
        starts = self.design.starts if self.has_effects else np.array([0, len(y)])
        X, absorber = self.design.X[:, 1:], Absorber(starts, self.design.factors, weights)
        within, means = absorber.residuals(X.T), weights @ X / weights.sum()
        slopes = least_squares(within, weights)

        def regress(response: Floats) -> tuple[Floats, Floats]:
            rest = absorber.residuals(response[None])[0]
            found = slopes(rest)
            return np.r_[np.average(response, weights=weights) - means @ found, found], rest - found @ within

        location, residuals = regress(y)
        scale, rest = regress(np.abs(residuals))
        fitted_scale = np.abs(residuals) - rest
        usable = np.abs(fitted_scale) > _ZERO_SCALE * np.average(np.abs(residuals), weights=weights)
        standardized = np.divide(residuals, fitted_scale, out=np.zeros(len(y)), where=usable)
        return Steps(
            absorber, within, location, scale, residuals, fitted_scale, standardized, weights * usable
        )

    def _solve(self, y: Floats, weights: Floats) -> dict[str, Any]:
        steps, X = self.steps(y, weights), self.design.X
        q = steps.quantiles(np.array(self.panel.taus))
        of_location = steps.absorber.effects(y - X @ steps.location)
        of_scale = steps.absorber.effects(np.abs(steps.residuals) - X @ steps.scale)
        alpha, *further = (a + q[:, None] * d for a, d in zip(of_location, of_scale, strict=True))
        alpha = alpha if self.has_effects else alpha[:, :0]
        found = {"beta": steps.location + q[:, None] * steps.scale, "alpha": alpha, "quantiles": q}
        found |= {
            "location": steps.location,
            "scale": steps.scale,
            "negative": (steps.fitted_scale[steps.weights > 0] < 0).sum(),
            "largest residuals": outliers.largest_residuals(steps.residuals, weights),
        }
        return found | {f"factor {j}": effects for j, effects in enumerate(further)}


@saved.kind("pooled mm")
class PooledMoments(Moments):
    """``method="mm"`` for a formula without an id."""

    title = "Moments"
    traits = Traits(
        "method='mm' without an id",
        Effects.NONE,
        supports={"wxy", "pairs", "analytic", "location", "no id"},
        advice=Moments.traits.advice,
        solves=0,
    )
