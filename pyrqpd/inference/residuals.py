"""Residuals made ready for the wild bootstrap."""

from __future__ import annotations

import numpy as np

from pyrqpd.inference.density import density_at_zero
from pyrqpd.model import Estimate, Model
from pyrqpd.solver import rules
from pyrqpd.solver.basis import within_leverage
from pyrqpd.solver.problem import Floats


def exact_residuals(estimate: Estimate) -> Floats:
    """Tau by row, with exact zeros where the fit interpolates, so that rounding picks no sign.

    A weighted residual that belongs at zero is about the duality gap divided by the number of rows.
    """
    model, residuals = estimate.model, estimate.residuals()
    design = model.design
    gap = rules.tolerance(model.control.small, estimate.objective / len(model.problems))
    reach = gap * min(1.0, 1000 / len(design.y)) / (1.0 if design.weights is None else design.weights.mean())
    for block, weight in zip(residuals, model.tauw, strict=True):
        block[np.abs(block) <= reach / weight + 1e-13 * np.abs(design.y)] = 0
    return residuals


def leverage(model: Model) -> Floats:
    """Each row's leverage in the design with the unit indicators, where the model has effects."""
    design, problem = model.design, model.problems[0]
    weights = design.weights
    within = problem.derived(within_leverage) if weights is None else within_leverage(problem, weights)
    if not model.panel.has_effects:
        return within
    if weights is None:
        return within + np.repeat(1 / design.sizes, design.sizes)
    return within + weights / np.repeat(np.add.reduceat(weights, design.starts[:-1]), design.sizes)


def correct(model: Model, residuals: Floats) -> None:
    """Undo, to first order and in place, the pull of each row on its own fitted value."""
    h = leverage(model)
    for block, tau in zip(residuals, model.panel.taus, strict=True):
        block += h * (tau - (block < 0)) / density_at_zero(block)


def spread(residuals: Floats) -> float:
    """The smaller of the standard deviation and its estimate from the quartiles, if that is not zero."""
    deviation = float(np.std(residuals))
    lower, upper = np.quantile(residuals, [0.25, 0.75])
    return min(deviation, float(upper - lower) / 1.349) or deviation


def scores(residuals: Floats, taus: tuple[float, ...]) -> Floats:
    """tau - 1{residual < 0}, and zero where the fit interpolates."""
    return (np.array(taus)[:, None] - (residuals < 0)) * (residuals != 0)
