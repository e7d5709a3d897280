"""Canay's two steps: effects from least squares, then a pooled quantile regression of what they leave."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.estimators.traits import Effects, Traits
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

    @blas.on_one_thread
    def solve(self, sample: Sample, guess: Floats | None = None) -> Coefficients:
        effects = np.array([self._effects(y, weights) for y, weights in sample.members(self.design)])
        net = sample.y[:, :1] - np.repeat(effects, self.design.sizes, axis=1)[:, None]
        return replace(super().solve(replace(sample, y=net), guess), alpha=effects[:, None])

    def _effects(self, y: Floats, weights: Floats) -> Floats:
        X, absorber = self.design.X[:, 1:], Absorber(self.design.starts, (), weights)
        slopes = least_squares(absorber.residuals(X.T), weights)(absorber.residuals(y[None])[0])
        rest = y - X @ slopes
        return absorber.effects(rest - np.average(rest, weights=weights))[0]
