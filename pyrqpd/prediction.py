"""Fitted quantiles for the training rows or for new ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.data import NewRows, Recipe
from pyrqpd.errors import DataError
from pyrqpd.model import Estimate, Model
from pyrqpd.solver.effects import effect_bounds
from pyrqpd.solver.problem import Floats
from rcompat.formula.errors import some
from rcompat.formula.levels import locate


def read_rows(model: Model, recipe: Recipe, newdata: Any, *, response: bool = False) -> NewRows:
    """The model's columns for `newdata`, or for the training rows if it is None."""
    design = model.design
    if newdata is None:
        unit = design.in_data_order(design.unit_of_row)
        return NewRows(design.in_data_order(design.X), unit, design.units.take(unit), None, design.index)
    rows = recipe.new_rows(newdata, response=response)
    absorbed_intercept = rows.X.shape[1] - len(design.columns)
    return replace(rows, X=rows.X[:, absorbed_intercept:])


def unseen(rows: NewRows) -> np.ndarray:
    """Which rows have all their inputs, and a unit that the fit does not know."""
    return (rows.unit < 0) & ~rows.ids.isna() & np.isfinite(rows.X).all(axis=1)


def list_units(ids: pd.Index) -> str:
    """The first few distinct ids, for a message."""
    return some(ids.unique()[:6].tolist())


def row_effects(estimate: Estimate, recipe: Recipe, rows: NewRows, observed: Any) -> Floats:
    """Each row's unit effect, row by problem. It is NaN where the id is missing."""
    effects = np.where(rows.unit[:, None] >= 0, estimate.alpha.T[rows.unit], np.nan)
    pending = np.flatnonzero(unseen(rows))
    if observed is not None:
        units, found = new_effects(estimate, recipe, observed)
        codes, ids = pd.factorize(rows.ids[pending])
        position = locate(ids.infer_objects(), units)[codes]
        effects[pending[position >= 0]] = found[position[position >= 0]]
        pending = pending[position < 0]
    if len(pending) and estimate.model.panel.unpenalized:
        raise DataError(
            f"With lambda_=0 there is no effect for a unit that the fit has not seen: "
            f"{list_units(rows.ids[pending])}. Pass some of its rows, with the response, as observed=, or "
            "fit with lambda_ > 0."
        )
    effects[pending] = 0
    return effects


def new_effects(estimate: Estimate, recipe: Recipe, observed: Any) -> tuple[pd.Index, Floats]:
    """Unseen units, and the effects that minimise the fit's objective on their rows, unit by problem."""
    model = estimate.model
    rows = read_rows(model, recipe, observed, response=True)
    assert rows.y is not None
    if (rows.unit >= 0).any():
        raise DataError(
            f"observed= is for units that the fit has not seen, but it holds "
            f"{list_units(rows.ids[rows.unit >= 0])}. Remove their rows, or fit again with them."
        )
    weights = np.ones(len(rows.y)) if model.design.weights is None else recipe.new_weights(observed)
    usable = np.flatnonzero(unseen(rows) & np.isfinite(rows.y) & (weights > 0))
    if not len(usable):
        raise DataError("observed= has no complete row. Each needs an id, the response and every regressor.")
    codes, units = pd.factorize(rows.ids[usable])
    order, starts = usable[np.argsort(codes, kind="stable")], np.r_[0, np.cumsum(np.bincount(codes))]
    residuals = rows.y[order] - estimate.beta @ rows.X[order].T
    penalty = None if model.panel.unpenalized else np.full(len(units), float(model.panel.lambda_))
    bounds = [
        effect_bounds(block, starts, problem.taus, problem.tauw, weights[order], penalty)
        for block, problem in zip(np.split(residuals, len(model.problems)), model.problems, strict=True)
    ]
    return units.infer_objects(), np.mean(bounds, axis=1).T


def predict(
    estimate: Estimate, recipe: Recipe, rows: NewRows, *, effects: bool, observed: Any = None
) -> Floats:
    """The fitted quantiles, row by tau."""
    with_effects = effects and estimate.model.panel.has_effects
    if observed is not None and not with_effects:
        raise ValueError(
            "observed= estimates unit effects, so it needs method='pfe' and effects=True. With method='cre', "
            "an unseen unit takes its CRE columns from its rows in newdata."
        )
    values = rows.X @ estimate.beta.T
    return values + row_effects(estimate, recipe, rows, observed) if with_effects else values


def rearranged(values: Floats, taus: tuple[float, ...]) -> Floats:
    """Each row sorted, so that it rises with tau whatever the order of the taus."""
    return np.sort(values, axis=1)[:, np.argsort(np.argsort(taus))]
