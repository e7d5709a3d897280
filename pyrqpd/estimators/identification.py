"""Which coefficients the data identify, and from which rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyrqpd.estimators.base import Model
from pyrqpd.solver.absorption import Absorber
from pyrqpd.solver.basis import (
    add_by_unit,
    centred_pieces,
    dependent_columns,
    moments,
    triangle,
)
from pyrqpd.solver.problem import Floats, Problem

#: Variation within units below this share of a column's size is rounding.
_ROUNDING = 1e-11
#: Further factors absorb a column if they leave less than this share of its spread.
_ABSORBED = 1e-8


def effects_are_unpenalized(model: Model) -> bool:
    """Whether the effects absorb all that is constant within units."""
    return model.has_effects and model.design.has_id and not model.penalty


def unidentified(model: Model) -> list[int]:
    """Columns to leave out so that the rest can be estimated."""
    lost = {*collinear_columns(model), *absorbed_by_factors(model, np.ones(len(model.design.y)))}
    return sorted(lost | absorbed_slopes(model).keys())


def absorbed_by_factors(model: Model, weights: Floats) -> list[int]:
    """The columns that the further factors, with the units and the earlier columns, leave nothing of."""
    return list(dependent_given_factors(model, weights)) if model.design.factors else []


def dependent_given_factors(model: Model, weights: Floats) -> dict[int, list[int]]:
    """Map each of those columns to the earlier ones that help to explain it."""
    design = model.design
    X = design.X[:, 1:]
    within = Absorber(design.starts, design.factors, weights).residuals(X.T) * np.sqrt(weights)
    spreads = X.std(axis=0) * np.sqrt(weights.sum())
    within[(np.linalg.norm(within, axis=1) <= _ABSORBED * spreads) | (np.ptp(X, axis=0) == 0)] = 0
    found = dependent_columns(triangle(within.T), spreads, _ABSORBED)
    return {1 + j: [1 + k for k in others] for j, others in found.items()}


def absorbed_slopes(model: Model) -> dict[int, list[int]]:
    """`absorbed_columns` without the intercept, where the effects are unpenalized."""
    found = absorbed_columns(model) if effects_are_unpenalized(model) else {}
    return {j: others for j, others in found.items() if j >= model.design.has_intercept}


def unit_level_columns(model: Model) -> list[int]:
    """The columns, apart from the intercept, that are constant within units."""
    constant = np.flatnonzero(_is_constant(model.geometry))
    return [j for j in constant.tolist() if j >= model.design.has_intercept]


def _is_constant(problem: Problem) -> np.ndarray:
    summary = problem.derived(moments)
    return np.linalg.norm(summary.within, axis=0) <= _ROUNDING * np.linalg.norm(summary.total, axis=0)


def collinear_columns(model: Model) -> dict[int, list[int]]:
    """Map each column that earlier ones explain to those columns."""
    total = model.geometry.derived(moments).total
    return dependent_columns(total, np.linalg.norm(total, axis=0))


def absorbed_columns(model: Model) -> dict[int, list[int]]:
    """Map each column that unit effects and earlier columns explain, an intercept too, to those."""
    return model.geometry.derived(_absorbed)


def within_factor(problem: Problem) -> Floats:
    """The triangular factor of the variation within units, with exact zeros for constant columns."""
    return np.where(_is_constant(problem), 0, problem.derived(moments).within)


def _absorbed(problem: Problem) -> dict[int, list[int]]:
    within = within_factor(problem)
    return dependent_columns(within, np.linalg.norm(within, axis=0))


def involved(dependent: dict[int, list[int]]) -> set[int]:
    """All the columns in such a map: none of their coefficients is identified."""
    return {j for column, others in dependent.items() for j in (column, *others)}


def between_columns(model: Model) -> list[int]:
    """The slopes that variation within units does not identify."""
    return sorted(j for j in involved(absorbed_columns(model)) if j >= model.design.has_intercept)


def has_within_slopes(model: Model) -> bool:
    """Whether variation within units identifies any slope."""
    return len(model.design.columns) - model.design.has_intercept > len(between_columns(model))


def influence(model: Model) -> Iterator[tuple[slice, Floats]]:
    """Each row's weight in the least-squares estimate of each coefficient, a few rows at a time.

    A coefficient is taken from the variation within units if that identifies it, and else from all.
    """
    problem, absorbed = model.geometry, absorbed_columns(model)
    summary, between, n_columns = problem.derived(moments), sorted(involved(absorbed)), problem.X.shape[1]
    kept = np.delete(np.arange(n_columns), list(absorbed))
    inverse, partial = np.linalg.inv(triangle(summary.within[:, kept])), np.zeros((n_columns, n_columns))
    partial[np.ix_(kept, kept)] = inverse @ inverse.T
    norms = np.linalg.norm(summary.total, axis=0)
    norms[norms == 0] = 1
    pooled = np.linalg.pinv(summary.total / norms) / norms[:, None]
    for rows, piece in centred_pieces(problem.X, problem.starts, summary.means):
        found = piece @ partial
        if between:
            found[:, between] = problem.X[rows] @ (pooled @ pooled[between].T)
        yield rows, found


def units_behind(model: Model) -> Floats:
    """By column: how few units hold nine tenths of the variation within units that identifies it.

    It is infinite for the columns that such variation does not identify.
    """
    held, unit = np.zeros((len(model.design.sizes), len(model.design.columns))), model.design.unit_of_row
    for rows, piece in influence(model):
        add_by_unit(held, unit[rows], piece**2)
    running = np.cumsum(np.sort(held, axis=0)[::-1], axis=0)
    counts = 1.0 + (running < 0.9 * running[-1]).sum(axis=0)
    counts[list(involved(absorbed_columns(model)))] = np.inf
    return counts


def listed(names: Sequence[str], most: int = 10) -> str:
    """Names for a message, cut short if they are many."""
    return ", ".join(map(repr, names[:most])) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )
