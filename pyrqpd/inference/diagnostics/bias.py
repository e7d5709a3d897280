"""Warn of a slope's bias, and name its cause. None of the three falls as units are added."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from pyrqpd.cautions import Caution
from pyrqpd.estimators.base import Model, shares_effects
from pyrqpd.estimators.dynamics import lagged_responses
from pyrqpd.estimators.estimate import Estimate, fit_model
from pyrqpd.estimators.identification import absorbed_columns, has_within_slopes, listed, unidentified
from pyrqpd.estimators.instrumented import InverseQuantiles
from pyrqpd.estimators.penalized import PenalizedEffects
from pyrqpd.estimators.traits import Effects
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.clusters import FEWEST_CLUSTERS
from pyrqpd.inference.corrections import simulation
from pyrqpd.inference.corrections.base import Bias
from pyrqpd.inference.diagnostics.bias_parts import RESAMPLES, Decomposition, short_units_may_bias
from pyrqpd.inference.reported import reported_columns
from pyrqpd.solver.absorption import Absorber, least_squares
from pyrqpd.solver.problem import Floats
from pyrqpd.solver.wide.matrix import dense
from pyrqpd.system import blas, memory

#: Beside errors from a formula, a panel of over twice this many rows is checked on about so many.
_THINNED_ROWS = 50_000
#: The chance, for each cause, that noise alone passes for a bias in some reported slope.
_FALSE_ALARMS = 0.05
#: A bias of one standard error takes the coverage of a 95% interval to 0.83.
_MATERIAL = 1.0
_CORRECT = "summary(bsmethod='pairs', debias='simulation')"


class _Cause(NamedTuple):
    code: str
    #: Its part of the bias, tau by column.
    part: Floats
    #: The evidence that it exists. This draws resamples, so it is called only for a large part.
    t_statistic: Callable[[], Floats]
    subject: str
    remedy: str


class BiasCheck:
    """The check of one summary. It is worked out when needed, and never saved."""

    def __init__(self, assessed: Assessment) -> None:
        self._assessed, self._model = assessed, assessed.estimate.model
        found = assessed.bootstrap
        self._subtracted = None if found is None or found.bias is None else Bias(*found.bias)

    @cached_property
    @blas.on_one_thread
    def total(self) -> Bias | None:
        """The fit's distance from what separate, unpenalized fits would give over very many periods."""
        if self._subtracted is not None:
            distance = self._assessed.estimate.beta.ravel() - self._assessed.values
            return Bias(distance, self._subtracted.std_error)
        if not self._applies or self._obstacle:
            return None
        found = self._decomposition
        if not found.simulates:
            found = Decomposition(self._checked, simulates=True)
        variance = found.resampled.total.var(axis=0, ddof=1) + found.simulation_variance
        return Bias(found.parts.total.ravel(), np.sqrt(variance).ravel())

    def cautions(self) -> Iterator[Caution]:
        """One for each cause whose part of the bias is clear, and larger than a standard error."""
        if self._subtracted is not None or not self._applies or not self._reported.any():
            return
        if self._obstacle:
            yield Caution("check-skipped", f"The slopes were not checked for bias, since {self._obstacle}.")
            return
        model, parts = self._model, self._decomposition.parts
        errors = self._assessed.errors.reshape(parts.total.shape)
        removed = self._assessed.estimate.beta - self._assessed.values.reshape(errors.shape)
        tests = self._reported.sum() * min(len(errors), 2)  # the quantiles of one tail move together
        critical = -special.stdtrit(RESAMPLES - 1, _FALSE_ALARMS / (2 * tests))
        for cause in self._causes(removed, errors):
            # Two causes may cancel, and a slope that is right needs no remedy.
            sizes = np.minimum(np.abs(cause.part), (parts.total - removed) * np.sign(cause.part)) / errors
            is_large = self._reported & (sizes > _MATERIAL)
            if is_large.any() and (is_biased := is_large & (cause.t_statistic() > critical)).any():
                names = tuple(np.array(model.names)[is_biased.ravel()].tolist())
                size = f"by up to {sizes[is_biased].max():.1f} standard errors"
                text = f"{cause.subject} the estimates of {listed(names, 3)}, {size}. {cause.remedy}"
                yield Caution(cause.code, text, names)

    def _causes(self, removed: Floats, errors: Floats) -> Iterator[_Cause]:
        """`removed` is what a jackknife has taken out of the estimates."""
        model, found, parts = self._model, self._decomposition, self._decomposition.parts

        def t(estimate: Floats, draws: Floats, further: Floats | float) -> Floats:
            return np.abs(estimate) / np.sqrt(draws.var(axis=0, ddof=1) + further + 1e-300)

        noise = found.simulation_variance
        yield _Cause(
            "shared-effects",
            parts.shared_effects,
            lambda: t(parts.shared_effects, found.resampled.without_penalty, noise),
            "Effects that all quantiles share bias",
            _against_sharing(model),
        )
        short, left = (
            "In units this short, the fixed effects bias",
            parts.short_units + parts.penalty - removed,
        )
        if removed.any():
            # The jackknife works on all that goes with 1/T, the penalty's share included. Its own noise is
            # about half of its standard error.
            both = noise + np.where(removed != 0, errors / 2, 0) ** 2
            yield _Cause(
                "short-units",
                left,
                lambda: t(left, found.resampled.total, both),
                short,
                _against_short_units(model),
            )
            return
        # Whether short units bias a slope at all shows most clearly in the separate fits.
        yield _Cause(
            "short-units",
            parts.short_units,
            lambda: t(parts.of_separate, found.resampled.of_separate, noise),
            short,
            _against_short_units(model),
        )
        yield _Cause(
            "penalty-bias",
            parts.penalty,
            lambda: t(parts.penalty, found.resampled.penalty, 0),
            "The penalty biases",
            _against_penalty(model),
        )

    @cached_property
    def _applies(self) -> bool:
        return self._model.has_effects and has_within_slopes(self._model)

    @cached_property
    def _reported(self) -> np.ndarray:
        return reported_columns(self._model)

    @cached_property
    def _obstacle(self) -> str:
        """Why the check cannot be made, if it cannot."""
        design = self._model.design
        if not self._assessed.estimate.converged:
            return "the fit did not converge"
        if (design.sizes > 1).sum() < FEWEST_CLUSTERS:
            return f"that takes {FEWEST_CLUSTERS} units or more"
        if self._assessed.review.pinned.any():
            return "some estimates are pinned"
        if lagged_responses(design):
            return "the check takes the regressors as strictly exogenous, and a lagged response is not"
        if not memory.fits(simulation.memory_needed(self._model, 2)):
            return "memory is short. Check a sample of the units, or raise PYRQPD_MEMORY_GB"
        return ""

    @cached_property
    def _decomposition(self) -> Decomposition:
        return Decomposition(self._checked, simulates=short_units_may_bias(self._checked, self._reported))

    @cached_property
    def _checked(self) -> Estimate:
        """The fit, or a cheaper one with the same bias."""
        found, estimate = self._assessed.bootstrap, self._assessed.estimate
        if found is not None:  # its backend is settled, and may be loaded
            estimate = found.job.estimate
        if estimate.model.design.instruments is not None:
            estimate = fit_model(_second_stage(estimate))
        return estimate if found else _thinned(estimate)


def _against_penalty(model: Model) -> str:
    cause = "The effects are related to these regressors, and shrinking them moves that into the slopes."
    if model.design.has_intercept and shares_effects(model):
        return f"{cause} Use panel(lambda_=0, joint=False)."
    return f"{cause} Use lambda_=0."


def _against_sharing(model: Model) -> str:
    options = (
        "panel(joint=False)"
        if model.traits.effects is Effects.QUANTILE
        else "panel('pfe', lambda_=0, joint=False)"
    )
    cause = "One level for each unit cannot absorb that some units are noisier than others."
    if model.design.typical_length >= simulation.FEWEST_ROWS:
        return f"{cause} Use {options}, and in short panels {_CORRECT}."
    return f"{cause} Use {options}."


def _against_short_units(model: Model) -> str:
    if "simulation" not in model.traits.supports:
        return "No correction applies to this model. Fit the median, where the bias is least."
    return (
        f"Use {_CORRECT}." if model.design.typical_length >= simulation.FEWEST_ROWS else simulation.TOO_SHORT
    )


def _second_stage(estimate: Estimate) -> Model:
    """An exogenous model with the biases of an instrumented one.

    It has the first stage's fitted values in place of d, and a response without the rest of d's effect.
    """
    model, design = cast(InverseQuantiles, estimate.model), estimate.model.design
    assert design.instruments is not None
    j, X = model.endogenous, np.array(design.X, order="F")
    weights = design.row_weights
    exogenous = np.column_stack([np.delete(X, [j, *absorbed_columns(model)], axis=1), design.instruments])
    absorber = Absorber(design.starts, (), weights)
    slopes = least_squares(absorber.residuals(exogenous.T), weights)(absorber.residuals(X[:, j][None])[0])
    rest = X[:, j] - exogenous @ slopes
    X[:, j] -= rest
    y = design.y - estimate.beta[:, j].mean() * rest
    design = replace(model.exogenous_design(with_d=True, with_instruments=False), X=X, y=y)
    return PenalizedEffects(design, model.panel, model.control, model.backend)


def _thinned(estimate: Estimate) -> Estimate:
    """Units picked by the last digits of their largest response, so that no label or order decides."""
    model, design = estimate.model, estimate.model.design
    if len(design.y) <= 2 * _THINNED_ROWS:
        return estimate
    keys = np.maximum.reduceat(design.y + dense(design.X[:, -1:])[:, 0] / np.pi, design.starts[:-1])
    scrambled = keys.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) / 2.0**64  # Knuth's multiplicative hash
    chosen = scrambled < _THINNED_ROWS / len(design.y)
    if chosen.sum() < 10 * FEWEST_CLUSTERS:
        return estimate
    fewer = replace(model, design=design.take(np.repeat(chosen, design.sizes)))
    return estimate if unidentified(fewer) else fit_model(fewer)
