"""The separate and less penalized fits that stand behind a fit, in that fit's own coefficients."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyrqpd.estimators.base import Model, shares_effects
from pyrqpd.estimators.penalized import PenalizedEffects
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved


def with_penalty_up_to(model: Model, most: float) -> Model:
    """The model with a lambda of at most so many rows' weights."""
    if model.penalty <= (lambda_ := most * model.design.mean_weight):
        return model
    changed = replace(model, panel=replace(model.panel, lambda_=lambda_))
    vars(changed).update(problems=model.problems)  # they hold no lambda, and much that is derived from X
    return changed


def separately(model: Model) -> Model:
    """The model with each quantile fitted alone."""
    if not shares_effects(model):
        return model
    estimator = WithLevels if model.design.has_intercept and not model.penalty else type(model)
    return estimator(model.design, replace(model.panel, joint=False), model.control, model.backend)


@saved.kind("separate levels")
class WithLevels(PenalizedEffects):
    """Unpenalized separate fits have no intercept. Each one's mean effect stands for it here.

    As under ``tau_intercepts=True``, these intercepts are reported with a weighted mean of zero.
    """

    @cached_property
    def _without_intercept(self) -> Model:
        slopes = self.design.with_columns(np.arange(1, len(self.design.columns)))
        return PenalizedEffects(slopes, self.panel, self.control, self.backend)

    def solve(self, sample: Sample, guess: Floats | None = None) -> Coefficients:
        design = self.design
        found = self._without_intercept.solve(sample, None if guess is None else guess[:, 1:])
        weights = sample.weights(design)
        mass = design.sizes[None] if weights is None else np.add.reduceat(weights, design.starts[:-1], axis=1)
        levels = np.vecdot(found.alpha, mass[:, None]) / mass.sum(axis=1, keepdims=True)
        intercepts = (levels - np.vecdot(levels, np.array(self.panel.tauw))[:, None])[..., None]
        return replace(
            found, beta=np.concatenate([intercepts, found.beta], axis=2), alpha=found.alpha - intercepts
        )
