"""A rough measure of a fit's bias, cheap enough for every summary of a short panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pyrqpd.cautions import Caution
from pyrqpd.estimators import tails
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.identification import between_columns, has_within_slopes, listed, unidentified
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.corrections.matching import clipped_response, match, nudge, scale_error
from pyrqpd.inference.corrections.world import Simulator
from pyrqpd.solver.problem import Floats
from pyrqpd.solver.wide.matrix import dense
from pyrqpd.system import memory

#: A panel is short if a unit has fewer rows than this beyond its effect.
_ROWS_IN_TAIL = 8
_FEWEST_UNITS = 10
_PANELS = 6
_THINNED_ROWS = 50_000
#: The step of the scale's slopes that shows how much their noise moves the bias.
_NUDGE = 0.25
#: The chance of a warning where there is no bias.
_FALSE_ALARMS = 0.05


def is_measurable(model: Model) -> bool:
    """Whether the model has unit effects, slopes that vary within units, enough units, and the memory."""
    is_large = (model.design.sizes > 1).sum() >= _FEWEST_UNITS
    has_room = memory.fits(8 * len(model.design.y) * (40 + 3 * len(model.design.full_columns)))
    return "simulation" in model.traits.supports and is_large and has_room and has_within_slopes(model)


def is_short(model: Model) -> bool:
    """Whether every summary measures its bias."""
    return tails.rows_beyond_effect(model) < _ROWS_IN_TAIL


def rough_bias(estimate: Estimate, errors: Floats, *, is_affordable: bool) -> Floats:
    """The bias of each coefficient, and below it its error. `errors` are the standard errors of the fit.

    Where a few more fits are not affordable, as beside a formula, a large panel is thinned first.
    """
    if not is_affordable:
        estimate = _thinned(estimate)
    simulator = Simulator(estimate.model, clipped_response(estimate))
    world, response = match(simulator, simulator.noise(32, 3), (2,))
    step, found = nudge(world, _NUDGE), simulator.measure(world, range(_PANELS))[0]
    moved = replace(world, slopes=world.slopes + np.array([step, 0 * step]))
    change = (simulator.measure(moved, range(2))[0] - found[:2]).mean(axis=0)
    to_columns = simulator.frame.to_columns
    sensitivity = change @ np.linalg.pinv(to_columns).T @ step / _NUDGE**2
    of_scale = scale_error(simulator) / response.slopes_by_slopes[0, 0] * np.sqrt(1 + 1 / 3)
    from_scale = np.outer(sensitivity * of_scale, np.linalg.norm(to_columns, axis=1)).ravel()
    # The standard errors may come from very few draws, or be missing.
    of_panels = np.fmax(errors, found.std(axis=0, ddof=1).ravel()) / np.sqrt(_PANELS)
    return np.array([found.mean(axis=0).ravel(), np.hypot(of_panels, from_scale)])


def _thinned(estimate: Estimate) -> Estimate:
    """Units picked by the last digits of their largest response, so that no label or order decides."""
    model, design = estimate.model, estimate.model.design
    if len(design.y) <= 2 * _THINNED_ROWS:
        return estimate
    digits = np.maximum.reduceat(design.y + dense(design.X[:, -1:])[:, 0] / np.pi, design.starts[:-1]).view(
        np.uint64
    )
    chosen = digits * np.uint64(0x9E3779B97F4A7C15) / 2.0**64 < _THINNED_ROWS / len(design.y)
    fewer = (
        replace(model, design=design.take(np.repeat(chosen, design.sizes))) if chosen.sum() >= 100 else model
    )
    return (
        estimate
        if fewer is model or unidentified(fewer)
        else replace(estimate, model=fewer, alpha=estimate.alpha[:, chosen])
    )


def _cautions(model: Model, bias: Floats, errors: Floats, *, is_corrected: bool) -> Iterator[Caution]:
    """Warn of the slopes whose bias is clear, and larger than their standard error."""
    design, n_taus = model.design, len(model.panel.taus)
    within = np.isin(np.arange(len(design.columns)), design.full_columns)
    within[[*between_columns(model), *range(design.has_intercept)]] = False
    reach = -special.ndtri(_FALSE_ALARMS / (2 * max(within.sum(), 1) * min(n_taus, 3)))
    is_large = np.tile(within, n_taus) & (np.abs(bias[0]) > np.maximum(reach * bias[1], errors))
    if is_large.any():
        names = np.array(model.names)[is_large].tolist()
        remedy = "Use summary(bsmethod='pairs', debias='simulation')."
        if model.design.typical_length < 3:
            remedy = "Units of two rows allow no correction: use method='cre', or the median with lambda_=0."
        yield Caution(
            "short-units",
            f"In units this short, the estimates of {listed(names, 3)} are "
            f"{'still ' * is_corrected}biased, by up to {(np.abs(bias[0]) / errors)[is_large].max():.1f} "
            f"standard errors; see summary.bias. {remedy}",
        )


Measures = Floats | None


def measure(assessed: Assessment) -> Measures:
    found, estimate = assessed.bootstrap, assessed.estimate
    if found is not None and found.bias is not None:
        return found.bias
    if not (is_measurable(estimate.model) and estimate.converged) or assessed.review.pinned.any():
        return None
    return rough_bias(found.job.estimate if found else estimate, assessed.errors, is_affordable=bool(found))


def cautions(assessed: Assessment, measured: Measures) -> Iterator[Caution]:
    model, found = assessed.estimate.model, assessed.bootstrap
    if (found is not None and found.bias is not None) or not is_short(model) or measured is None:
        return
    removed = assessed.estimate.beta.ravel() - assessed.values
    left = np.array([measured[0] - removed, np.hypot(measured[1], assessed.errors * (removed != 0) / 2)])
    yield from _cautions(model, left, assessed.errors, is_corrected=bool(removed.any()))
