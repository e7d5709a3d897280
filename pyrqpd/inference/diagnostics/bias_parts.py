"""Split a fit's bias into that of the penalty, of shared effects and of short units: Method (8.9).

It is a small version of the correction by simulation, cheap enough for every summary.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyrqpd.estimators import tails
from pyrqpd.estimators.base import Model, for_solves
from pyrqpd.estimators.estimate import Estimate, fit_model
from pyrqpd.estimators.identification import influence
from pyrqpd.estimators.penalized import PenalizedEffects
from pyrqpd.estimators.samples import Sample
from pyrqpd.estimators.separate import separately, with_penalty_up_to
from pyrqpd.estimators.tails import SLIGHT_PENALTY
from pyrqpd.estimators.traits import Effects
from pyrqpd.inference.corrections.simulation import FEWEST_ROWS, Simulation, simulate
from pyrqpd.solver.basis import add_by_unit
from pyrqpd.solver.problem import Floats

#: The simulation's noise is then about a third of a standard error.
_PANELS = 8
_FITTING_ROWS = 4000
#: So many resamples give the parts' standard errors to about a sixth.
RESAMPLES = 20
#: With this many rows of a unit beyond its effect, the bias of short units is a few percent of the scale's
#: slope, and is not measured.
_LONG = 8
#: The normal score below which a column shows no sign of moving the scale. A caution needs over 2.
_ANY_SIGN = 1.3


class Parts(NamedTuple):
    """Each is tau by column, after any leading axis of resamples."""

    penalty: Floats
    #: The unpenalized fit's distance from its separate quantiles, and their own bias.
    from_separate: Floats
    of_separate: Floats

    @property
    def without_penalty(self) -> Floats:
        """The bias of the unpenalized fit."""
        return self.from_separate + self.of_separate

    @property
    def total(self) -> Floats:
        """The fit's distance from the corrected separate quantiles."""
        return self.penalty + self.without_penalty

    @property
    def short_units(self) -> Floats:
        """Shared effects rest on more rows, so they keep at most the separate fits' bias."""
        low, high = np.minimum(self.of_separate, 0), np.maximum(self.of_separate, 0)
        return np.clip(self.without_penalty, low, high)

    @property
    def shared_effects(self) -> Floats:
        """The rest."""
        return self.without_penalty - self.short_units


class Decomposition:
    """The fits that the parts compare. Their resamples are drawn only when a part looks large."""

    def __init__(self, estimate: Estimate, *, simulates: bool) -> None:
        """Unless it `simulates`, the separate fits are taken as unbiased."""
        model = for_solves(estimate.model, _PANELS)
        self._estimate, self._model, self.simulates = estimate, model, simulates
        self._free = with_penalty_up_to(model, SLIGHT_PENALTY)
        self._separate = _separate(self._free)

    @cached_property
    def parts(self) -> Parts:
        """Of the fit."""
        free, separate = self._free_fit.beta, self._separate_fit.beta
        of_separate = np.zeros_like(free) if self._simulation is None else self._simulation.bias
        return Parts(self._estimate.beta - free, free - separate, of_separate)

    @cached_property
    def resampled(self) -> Parts:
        """Of resamples with an exponential weight for each unit."""
        design = self._model.design
        weights = np.random.default_rng(0).exponential(size=(RESAMPLES, len(design.sizes)))
        sample = Sample(design.y[None, None], weights, weights)
        own = free = separate = np.zeros((RESAMPLES, *self._estimate.beta.shape))
        if self._free is not self._model or self._separate is not self._free:
            free = self._free.solve(sample, self._free_fit.beta).beta
            own = free if self._free is self._model else self._model.solve(sample, self._estimate.beta).beta
            is_separate = self._separate is self._free
            separate = free if is_separate else self._separate.solve(sample, self._separate_fit.beta).beta
        of_separate = np.broadcast_to(self.parts.of_separate, own.shape)
        if self._simulation is not None:
            shift = self._simulation.shift(self._separate, sample)
            of_separate = of_separate + shift.estimate - shift.truth
        return Parts(own - free, free - separate, of_separate)

    @property
    def simulation_variance(self) -> Floats | float:
        """Of the separate fits' bias, from the few panels."""
        return 0.0 if self._simulation is None else self._simulation.noise

    @cached_property
    def _free_fit(self) -> Estimate:
        return self._estimate if self._free is self._model else fit_model(self._free)

    @cached_property
    def _separate_fit(self) -> Estimate:
        return self._free_fit if self._separate is self._free else fit_model(self._separate)

    @cached_property
    def _simulation(self) -> Simulation | None:
        if not self.simulates:
            return None
        return simulate(self._separate_fit, self._separate, _PANELS, _FITTING_ROWS)


def short_units_may_bias(estimate: Estimate, reported: np.ndarray) -> bool:
    """Whether the units are short, and there is any sign that a reported column moves the scale.

    Without both the simulation finds nothing, so most sound models are spared its cost.
    """
    model, design = estimate.model, estimate.model.design
    if design.typical_length * tails.outer_tail(model) >= _LONG:
        return False
    if design.typical_length < FEWEST_ROWS:
        return True

    def unit_means(values: Floats) -> Floats:
        return np.repeat(np.add.reduceat(values, design.starts[:-1]) / design.sizes, design.sizes)

    residuals = estimate.residuals().mean(axis=0)
    sizes = np.abs(residuals - unit_means(residuals))
    relative = sizes / (unit_means(sizes) + 1e-300)  # bounded, and free of each unit's own scale
    by_unit, unit = np.zeros((len(design.sizes), len(design.columns))), design.unit_of_row
    for rows, weights in influence(model):
        add_by_unit(by_unit, unit[rows], weights * relative[rows, None])
    slopes, errors = by_unit.sum(axis=0), np.linalg.norm(by_unit - by_unit.mean(axis=0), axis=0)
    return bool((np.abs(slopes) > _ANY_SIGN * errors)[reported].any())


def _separate(model: Model) -> Model:
    """The model whose quantiles have their own effects. Those of the moments have already."""
    if model.traits.effects is Effects.LEAST_SQUARES and "location" not in model.traits.supports:
        options = replace(model.panel, lambda_=SLIGHT_PENALTY * model.design.mean_weight, joint=False)
        return PenalizedEffects(model.design, options, model.control, model.backend)
    return separately(model)
