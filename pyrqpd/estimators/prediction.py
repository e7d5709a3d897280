"""Fitted quantiles for new rows, and the effects of units that a fit has not seen."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.data import NewRows, Recipe
from pyrqpd.data.design import Design
from pyrqpd.data.new_data import list_units
from pyrqpd.errors import DataError
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.solver.effects import effect_bounds
from pyrqpd.solver.problem import Floats
from rcompat.formula.levels import locate


def new_rows(design: Design, recipe: Recipe, newdata: Any, *, response: bool = False) -> NewRows:
    """The design's columns for `newdata`, or for the training rows if it is None."""
    if newdata is None:
        unit = design.in_data_order(design.unit_of_row)
        offset = 0.0 if design.offset is None else design.in_data_order(design.offset)[:, None]
        return NewRows(
            design.in_data_order(design.X),
            unit,
            design.units.take(unit),
            None,
            design.index,
            offset,
            tuple(map(design.in_data_order, design.factors)),
        )
    rows = recipe.new_rows(newdata, response=response)
    absorbed_intercept = rows.X.shape[1] - len(design.columns)
    return replace(rows, X=rows.X[:, absorbed_intercept:])


def predict(estimate: Estimate, recipe: Recipe, rows: NewRows, observed: Any = None) -> Floats:
    """The fitted quantiles with any effects, and without offsets: row by tau."""
    values = without_unit_effects(estimate, rows)
    if estimate.alpha.size:
        values += _unit_effects(estimate, recipe, rows, observed)
    return values


def without_unit_effects(estimate: Estimate, rows: NewRows, beta: Floats | None = None) -> Floats:
    """The same without the units' effects, perhaps for other coefficients.

    The effects of the factors after the id stay, whether they are absorbed or have dummies.
    """
    values = rows.X @ (estimate.beta if beta is None else beta).T
    for codes, effects in zip(rows.factors, estimate.further_effects, strict=True):
        values += np.where(codes[:, None] >= 0, effects.T[codes], np.nan)
    return values


def _unit_effects(estimate: Estimate, recipe: Recipe, rows: NewRows, observed: Any) -> Floats:
    """Row by problem. Under a penalty, a unit of which nothing is known has an effect of zero."""
    model = estimate.model
    effects = np.where(rows.unit[:, None] >= 0, estimate.alpha.T[rows.unit], np.nan)
    pending = np.flatnonzero(rows.unseen)
    if observed is not None:
        units, found = _new_effects(estimate, recipe, observed)
        codes, ids = pd.factorize(rows.ids[pending])
        position = locate(ids.infer_objects(), units)[codes]
        effects[pending[position >= 0]] = found[position[position >= 0]]
        pending = pending[position < 0]
    if len(pending) and "observed" not in model.traits.supports:
        raise DataError(
            f"{model.traits.name} has no effect for a unit that the fit has not seen: "
            f"{list_units(rows.ids[pending])}. Use effects=False for an average unit."
        )
    if len(pending) and not model.penalty:
        raise DataError(
            f"With lambda_=0 there is no effect for a unit that the fit has not seen: "
            f"{list_units(rows.ids[pending])}. Pass some of its rows, with the response, as observed=, "
            "or fit with lambda_ > 0."
        )
    effects[pending] = 0
    return effects


def _new_effects(estimate: Estimate, recipe: Recipe, observed: Any) -> tuple[pd.Index, Floats]:
    """Unseen units, and the effects that minimise the fit's objective on their rows, unit by problem."""
    model = estimate.model
    rows = new_rows(model.design, recipe, observed, response=True)
    assert rows.y is not None
    if (rows.unit >= 0).any():
        raise DataError(
            f"observed= is for units that the fit has not seen, but it holds "
            f"{list_units(rows.ids[rows.unit >= 0])}. Remove their rows, or fit again with them."
        )
    weights = np.ones(len(rows.y)) if model.design.weights is None else recipe.new_weights(observed)
    usable = np.flatnonzero(rows.unseen & np.isfinite(rows.y) & (weights > 0))
    if not len(usable):
        raise DataError("observed= has no complete row. Each needs an id, the response and every regressor.")
    codes, units = pd.factorize(rows.ids[usable])
    order, starts = usable[np.argsort(codes, kind="stable")], np.r_[0, np.cumsum(np.bincount(codes))]
    residuals = rows.y[order] - estimate.beta @ rows.X[order].T
    penalty = np.full(len(units), model.penalty) if model.penalty else None
    bounds = [
        effect_bounds(block, starts, problem.taus, problem.tauw, weights[order], penalty)
        for block, problem in zip(np.split(residuals, len(model.problems)), model.problems, strict=True)
    ]
    return units.infer_objects(), np.mean(bounds, axis=1).T
