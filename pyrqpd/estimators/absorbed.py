"""Drop the columns that the fixed effects absorb."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyrqpd.cautions import Caution, warn
from pyrqpd.estimators.base import Model, shares_effects
from pyrqpd.estimators.checks import check_size, refuse_collinear, rounding_hint
from pyrqpd.estimators.identification import (
    absorbed_slopes,
    collinear_columns,
    dependent_given_factors,
    effects_are_unpenalized,
    involved,
    listed,
    unit_level_columns,
    within_factor,
)
from pyrqpd.estimators.traits import Effects
from pyrqpd.solver.basis import (
    dependent_columns,
    moments,
    triangle,
)


def without_absorbed(model: Model) -> Model:
    """The model less the columns that its unpenalized effects absorb, with a caution that names them.

    As in fixest and reghdfe, the effects come first: those of the units if they are unpenalized, and those of
    the factors after the id. Their redundant dummies go. Then each regressor goes
    that adds nothing to the effects and the regressors before it. Whatever is left at fault, `check` refuses.
    """
    design = model.design
    check_size(model)
    dependent = _dependent_given_effects(model)
    dependent = {j: others for j, others in dependent.items() if design.columns[j] != design.endogenous}
    if not dependent:
        return model
    is_dummy = design.is_dummy
    slopes = [j for j in range(design.has_intercept, len(design.columns)) if not is_dummy[j]]
    if slopes and set(slopes) <= dependent.keys():
        return model  # nothing would be left to estimate
    _check_regressors(model, slopes, dependent)
    warn(_absorbed_caution(model, dependent))
    kept = np.delete(np.arange(len(design.columns)), list(dependent))
    absorbed = (*design.absorbed, *(design.columns[j] for j in sorted(dependent)))
    return replace(model, design=replace(design.with_columns(kept), absorbed=absorbed))


def _dependent_given_effects(model: Model) -> dict[int, list[int]]:
    """Map each column that the effects and earlier columns explain to those columns. Dummies count first."""
    design, is_dummy = model.design, model.design.is_dummy
    if design.factors:
        return dependent_given_factors(model, np.ones(len(design.y)))
    if effects_are_unpenalized(model):
        found, factor = absorbed_slopes(model), within_factor(model.geometry)
    elif is_dummy.any():
        found, factor = collinear_columns(model), model.geometry.derived(moments).total
    else:
        return {}
    first = int(design.has_intercept)
    regressors = first + np.flatnonzero(~is_dummy[first:])
    if not is_dummy.any() or involved(found).isdisjoint(regressors.tolist()):
        return found
    order = np.r_[np.arange(first), np.flatnonzero(is_dummy), regressors]
    found = dependent_columns(triangle(factor[:, order]), np.linalg.norm(factor[:, order], axis=0))
    return {int(order[j]): order[others].tolist() for j, others in found.items() if j >= first}


def _check_regressors(model: Model, slopes: list[int], dependent: dict[int, list[int]]) -> None:
    """Regressors that are collinear without any effects are a mistake in the formula, and are not dropped."""
    design = model.design
    constant = unit_level_columns(model) if effects_are_unpenalized(model) else []
    own = np.array([*range(design.has_intercept), *(j for j in slopes if j not in constant)], np.intp)
    total = model.geometry.derived(moments).total[:, own]
    collinear = dependent_columns(triangle(total), np.linalg.norm(total, axis=0))
    refuse_collinear(model, {int(own[j]): own[others].tolist() for j, others in collinear.items()})
    # High powers of the year are collinear by rounding alone, and the model does need them.
    by_regressors = {j: others for j, others in dependent.items() if others and set(others) <= set(own)}
    if not design.factors and rounding_hint(model, by_regressors):
        refuse_collinear(model, by_regressors)


def _absorbed_caution(model: Model, dependent: dict[int, list[int]]) -> Caution:
    design, is_dummy = model.design, model.design.is_dummy
    names, dropped = design.columns, sorted(dependent)
    regressors, dummies = [j for j in dropped if not is_dummy[j]], [j for j in dropped if is_dummy[j]]
    sentences = []
    if regressors:
        sentences.append(
            "These columns are collinear with the fixed effects, and were dropped: "
            f"{listed([names[j] for j in regressors])}."
        )
    partners = {k for j in regressors for k in dependent[j] if k >= design.has_intercept and not is_dummy[k]}
    if partners:
        sentences.append(
            f"The coefficients of {listed([names[k] for k in sorted(partners)], 5)} are identified only "
            "relative to them, and would change if another column were dropped instead."
        )
    if dummies:
        sentences.append(
            "These dummies repeat other fixed effects, as where no unit links two groups of a factor's "
            f"levels, and were dropped: {listed([names[j] for j in dummies], 5)}. Effects cannot be compared "
            "between such groups."
        )
        is_shared = shares_effects(model) or model.traits.effects is Effects.LEAST_SQUARES
        if is_shared and effects_are_unpenalized(model):
            sentences.append(
                "Because the quantiles share the unit effects, the slopes depend a little on which dummies "
                "were dropped. Under panel(lambda_=0, joint=False) they do not."
            )
        else:
            sentences.append("The slopes do not depend on which dummies were dropped.")
    if regressors:
        sentences.append("Remove the columns from the formula to fit the same model without this caution.")
    if effects_are_unpenalized(model) and set(regressors) & set(unit_level_columns(model)):
        sentences.append("To estimate a term that is constant within units, use method='cre'.")
        if shares_effects(model):
            sentences.append(
                "The quantiles share their effects, which cannot take up such a term's influence on the "
                "spread: use panel(joint=False)."
            )
    return Caution("absorbed", " ".join(sentences), tuple(names[j] for j in dropped))
