"""Refuse a model whose coefficients the data do not identify, and say which columns are at fault."""

from __future__ import annotations

import numpy as np

from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.identification import (
    absorbed_by_factors,
    absorbed_slopes,
    between_columns,
    collinear_columns,
    effects_are_unpenalized,
    listed,
    unit_level_columns,
)
from pyrqpd.estimators.traits import Effects
from pyrqpd.solver.wide.matrix import dense, squares


def check(model: Model) -> None:
    """Refuse a model whose coefficients the data do not identify, and then what its estimator refuses."""
    design = model.design
    if model.traits.effects is Effects.LEAST_SQUARES and design.has_id:
        check_varies_within(model)
    elif effects_are_unpenalized(model):
        check_size(model, len(design.sizes) - design.has_intercept)
        _check_free_effects(model)
    else:
        check_size(model)
        if not design.columns and not model.has_effects:
            raise DataError("The model has no coefficients. Add a term or the intercept to the formula.")
        check_not_collinear(model)
    if lost := [design.columns[j] for j in absorbed_by_factors(model, np.ones(len(design.y)))]:
        raise DataError(
            f"With {model.traits.name}, the effects of the factors after the id absorb {listed(lost)}. "
            "Remove those columns."
        )
    model.check()


def _check_free_effects(model: Model) -> None:
    design = model.design
    if constant := unit_level_columns(model):
        raise DataError(
            f"With lambda_=0, a column that does not vary within units is absorbed by the effects: "
            f"{listed([design.columns[j] for j in constant])}. Remove it, or use lambda_ > 0 or "
            "method='cre'."
        )
    check_not_collinear(model)
    if absorbed := absorbed_slopes(model):
        hint = rounding_hint(model, absorbed)
        raise DataError(
            "With lambda_=0, these columns are collinear within units, and so absorbed by the effects: "
            f"{causes(absorbed, design.columns)}. Remove one column from each such set, or use "
            f"lambda_ > 0.{hint}"
        )


def check_size(model: Model, free_effects: int = 0) -> None:
    """Refuse more coefficients than rows, and columns that cannot be squared."""
    n_rows, n_columns = model.design.X.shape
    if (n_free := n_columns + free_effects) > n_rows:
        included = ", unit effects included," if free_effects else ""
        raise DataError(
            f"The model has more coefficients than rows: {n_free} for each quantile{included} and {n_rows} "
            "rows. Use fewer terms or more data."
        )
    for j, (name, size) in enumerate(zip(model.design.columns, squares(model.design.X), strict=True)):
        if not 1e-200 < size < 1e200 and dense(model.design.X[:, [j]]).any():
            raise DataError(
                f"The values of {name!r} are too large or too small to square. Rescale the column."
            )


def check_not_collinear(model: Model) -> None:
    """Raise an error that names the columns at fault."""
    refuse_collinear(model, collinear_columns(model))


def refuse_collinear(model: Model, collinear: dict[int, list[int]]) -> None:
    """The same for a given map of dependent columns, unless it is empty."""
    if collinear:
        found = causes(collinear, model.design.columns)
        raise DataError(
            f"The columns are collinear: {found}. Remove one column from each such set."
            + rounding_hint(model, collinear)
        )


def check_varies_within(model: Model) -> None:
    """For an estimator whose effects absorb all that is constant within units, but for the intercept."""
    method, design = f"method={model.panel.method!r}", model.design
    if not design.has_intercept:
        raise DataError(f"{method} needs the intercept. Remove the `- 1` or `+ 0` from the formula.")
    check_size(model, len(design.sizes) - 1)
    check_not_collinear(model)
    if between := between_columns(model):
        raise DataError(
            f"With {method}, the effects absorb {listed([design.columns[j] for j in between])}: alone or "
            "together, such columns are constant within units. Remove one, or use method='cre'."
        )


def rounding_hint(model: Model, dependent: dict[int, list[int]]) -> str:
    """Powers of a variable that lies far from zero, such as the year, are collinear only to rounding."""
    names = model.design.columns
    for x in (dense(model.design.X[:, [j]]) for j in dependent if "^" in names[j] or "raw" in names[j]):
        if 0 < x.std() < 0.05 * abs(x.mean()):
            return (
                " If these are powers of a variable far from zero, they differ too little for double "
                "precision: subtract a central value, as in I((year - 2000)^3), or use poly(year, 3)."
            )
    return ""


def causes(dependent: dict[int, list[int]], columns: tuple[str, ...]) -> str:
    """A map of dependent columns, in words."""
    found = [
        f"{columns[j]!r} is "
        + (f"a combination of {listed([columns[k] for k in others])}" if others else "zero in every row")
        for j, others in dependent.items()
    ]
    return "; ".join(found[:5]) + (f"; and {len(found) - 5} more" if len(found) > 5 else "")
