"""Canay's two steps: effects from least squares, then a pooled quantile regression of what they leave.

References
----------
Method (2.3). Canay (2011), Econometrics Journal 14.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.estimators import outliers
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.estimators.traits import Effects, Traits
from pyrqpd.options import Panel
from pyrqpd.solver.absorption import Absorber, least_squares
from pyrqpd.solver.problem import Floats
from pyrqpd.system import blas, saved


@saved.kind("canay")
class Canay(Model):
    """``method="canay"``. Every sample goes through both steps."""

    traits = Traits(
        "method='canay'",
        Effects.LEAST_SQUARES,
        supports={"wxy", "pairs", "simulation", "jackknife", "plot_effects"},
        advice=dict.fromkeys(
            ["wild", "kernel"], "It would miss the first step's noise. Use bsmethod='pairs'."
        ),
    )

    @staticmethod
    def reading(panel: Panel) -> dict[str, Any]:
        # A unit's only row would lie on the least-squares line, and draw every quantile towards it.
        return {"drop_singletons": True}

    @property
    def identity(self) -> tuple[object, ...]:
        return ("singletons dropped",) if self.design.n_singletons else ()

    def cautions(self, extra: dict[str, Floats]) -> Iterator[Caution]:
        return outliers.of_response(self, extra)

    @blas.on_one_thread
    def solve(self, sample: Sample, guess: Floats | None = None) -> Coefficients:
        steps = [self._first_step(y, weights) for y, weights in sample.members(self.design)]
        effects, largest = map(np.array, zip(*steps, strict=True))
        net = sample.y[:, :1] - np.repeat(effects, self.design.sizes, axis=1)[:, None]
        second_step = super().solve(replace(sample, y=net), guess)
        return replace(second_step, alpha=effects[:, None], extra={"largest residuals": largest})

    def _first_step(self, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The within estimate's effects, with a mean of zero over the rows, and its largest residuals."""
        X, absorber = self.design.X[:, 1:], Absorber(self.design.starts, (), weights)
        slopes = least_squares(absorber.residuals(X.T), weights)(absorber.residuals(y[None])[0])
        rest = y - X @ slopes
        rest -= np.average(rest, weights=weights)
        effects = absorber.effects(rest)[0]
        return effects, outliers.largest_residuals(rest - np.repeat(effects, self.design.sizes), weights)
