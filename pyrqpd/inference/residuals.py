"""A fit's residuals and scores, and their corrections for the wild bootstrap."""

from __future__ import annotations

import numpy as np

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference.density import density_at_zero
from pyrqpd.solver import rules
from pyrqpd.solver.basis import within_leverage
from pyrqpd.solver.problem import Floats


def resolution(estimate: Estimate) -> Floats:
    """By tau: the size up to which a residual is the solver's noise.

    A weighted residual that belongs at zero is about the duality gap divided by the number of rows.
    """
    model, design = estimate.model, estimate.model.design
    gap = rules.tolerance(model.control.small, estimate.objective / len(model.problems))
    return gap * min(1.0, 1000 / len(design.y)) / design.mean_weight / model.tauw


def exact_residuals(estimate: Estimate) -> Floats:
    """Tau by row, with exact zeros where the fit interpolates, so that rounding picks no sign."""
    residuals = estimate.residuals()
    for block, reach in zip(residuals, resolution(estimate), strict=True):
        block[np.abs(block) <= reach + 1e-13 * np.abs(estimate.model.design.y)] = 0
    return residuals


def leverage_of_slopes(model: Model) -> Floats:
    """Each row's leverage once any unit effects are taken out."""
    problem, weights = model.problems[0], model.design.weights
    return problem.derived(within_leverage) if weights is None else within_leverage(problem, weights)


def leverage(model: Model) -> Floats:
    """Each row's leverage in the design with the unit indicators, where the model has effects."""
    design, weights, within = model.design, model.design.weights, leverage_of_slopes(model)
    if not model.has_effects:
        return within
    if weights is None:
        return within + np.repeat(1 / design.sizes, design.sizes)
    return within + weights / np.repeat(np.add.reduceat(weights, design.starts[:-1]), design.sizes)


def correct(model: Model, residuals: Floats) -> None:
    """Undo in place each row's influence on its own fitted value: Method (4.4), after Feng, He and Hu."""
    h = leverage(model)
    for block, tau in zip(residuals, model.panel.taus, strict=True):
        block += h * (tau - (block < 0)) / density_at_zero(block)


def leave_one_out(model: Model, residuals: Floats) -> None:
    """Correct in place, measuring each residual from the quantile of the other rows of its unit.

    This follows the spacing of the unit's own residuals, where `correct` assumes that the density is flat
    over that distance. The quantile is averaged over one rank on either side; a plain order statistic
    would give two rows the same size, and so put ties in the resamples. Units of one or two rows, and
    the slopes' share of the leverage, get the first-order correction.
    """
    design, unit = model.design, model.design.unit_of_row
    first, others = design.starts[unit], design.sizes[unit] - 1
    long = others >= 2
    h = np.where(long, leverage_of_slopes(model), leverage(model))
    for block, tau in zip(residuals, model.panel.taus, strict=True):
        density, order = density_at_zero(block), np.lexsort((block, unit))
        ordered, own = block[order], np.arange(len(unit)) - first
        low, high = np.maximum(tau * others - 1, 0), np.minimum(tau * others + 1, others)
        total = np.zeros(len(unit))
        for rank in low.astype(np.intp) + np.arange(3)[:, None]:
            share = np.maximum(np.minimum(rank + 1, high) - np.maximum(rank, low), 0)
            total += share * ordered[first + np.minimum(rank + (rank >= own), others)]
        block[order[long]] -= total[long] / (high - low)[long]
        block += h * (tau - (block < 0)) / density


def spread(residuals: Floats) -> float:
    """The smaller of the standard deviation and its estimate from the quartiles, if that is not zero."""
    deviation = float(np.std(residuals))
    lower, upper = np.quantile(residuals, [0.25, 0.75])
    return min(deviation, float(upper - lower) / 1.349) or deviation


def scores(residuals: Floats, taus: tuple[float, ...]) -> Floats:
    """tau - 1{residual < 0}, and zero where the fit interpolates."""
    return (np.array(taus)[:, None] - (residuals < 0)) * (residuals != 0)
