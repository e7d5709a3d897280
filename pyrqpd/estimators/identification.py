"""Which coefficients the data, or a resample of them, identify."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pyrqpd.cautions import Caution, warn
from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.samples import Sample
from pyrqpd.estimators.traits import Effects
from pyrqpd.solver.absorption import Absorber
from pyrqpd.solver.basis import (
    add_by_unit,
    centred_pieces,
    dependent_columns,
    moments,
    triangle,
    triangular_factor,
    unit_means,
)
from pyrqpd.solver.problem import Floats, Problem
from pyrqpd.solver.wide.matrix import dense, squares

#: Variation within units below this share of a column's size is rounding.
_ROUNDING = 1e-11
#: A direction is lost if less than this share of its variation is left.
_LOST = 1e-6
#: Further factors absorb a column if they leave less than this share of its spread.
_ABSORBED = 1e-8
_SCREEN_SIZE = 200_000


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
        return _dependent_given_factors(model, np.ones(len(design.y)))
    if effects_are_unpenalized(model):
        found, factor = _absorbed_slopes(model), _within_factor(model.geometry)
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
    _refuse_collinear(model, {int(own[j]): own[others].tolist() for j, others in collinear.items()})
    # High powers of the year are collinear by rounding alone, and the model does need them.
    by_regressors = {j: others for j, others in dependent.items() if others and set(others) <= set(own)}
    if not design.factors and rounding_hint(model, by_regressors):
        _refuse_collinear(model, by_regressors)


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
        shares_effects = len(model.problems[0].taus) > 1 or model.traits.effects is Effects.LEAST_SQUARES
        if shares_effects and effects_are_unpenalized(model):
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
        if len(model.problems[0].taus) > 1:
            sentences.append(
                "The quantiles share their effects, which cannot take up such a term's influence on the "
                "spread: use panel(joint=False)."
            )
    return Caution("absorbed", " ".join(sentences), tuple(names[j] for j in dropped))


def effects_are_unpenalized(model: Model) -> bool:
    """Whether the effects absorb all that is constant within units."""
    return model.has_effects and model.design.has_id and not model.penalty


def unidentified(model: Model) -> list[int]:
    """Columns to leave out so that the rest can be estimated."""
    lost = {*collinear_columns(model), *absorbed_by_factors(model, np.ones(len(model.design.y)))}
    return sorted(lost | _absorbed_slopes(model).keys())


def determines(model: Model, sample: Sample) -> NDArray[np.bool_]:
    """Whether each member of a sample identifies every coefficient."""
    found = _is_determined(model, sample, within=effects_are_unpenalized(model))
    if model.design.factors and sample.unit_weights is not None:
        members = sample.members(model.design)
        found &= [bool(weights.all()) or not absorbed_by_factors(model, weights) for _, weights in members]
    return found


def lost_columns(model: Model, sample: Sample) -> NDArray[np.bool_]:
    """Member by column: the coefficients that a resample does not identify.

    One that misses a small firm, or the units that link it to the others, loses only dummies and perhaps the
    intercept. One that does not identify a slope loses every column.
    """
    design, is_dummy = model.design, model.design.is_dummy
    lost = np.repeat(~determines(model, sample)[:, None], len(design.columns), axis=1)
    if not is_dummy.any() or not lost.any():
        return lost
    within = effects_are_unpenalized(model)
    first = int(design.has_intercept)
    skip = first if within else 0
    pivots = np.abs(_whole_factor(model, skip, within=within).diagonal())
    for i in np.flatnonzero(lost.any(axis=1)).tolist():
        factor = _member_factor(model, sample, i, skip, within=within)
        present = np.flatnonzero(np.linalg.norm(factor, axis=0) > _LOST * pivots)
        dependent = dependent_columns(triangle(factor[:, present]), pivots[present], _LOST)
        found = np.ones(len(design.columns), bool)
        found[skip + np.delete(present, list(involved(dependent)))] = False
        if found[skip:].any() and not (found & ~is_dummy)[first:].any():
            lost[i] = found
    return lost


def absorbed_by_factors(model: Model, weights: Floats) -> list[int]:
    """The columns that the further factors, with the units and the earlier columns, leave nothing of."""
    return list(_dependent_given_factors(model, weights)) if model.design.factors else []


def _dependent_given_factors(model: Model, weights: Floats) -> dict[int, list[int]]:
    design = model.design
    X = design.X[:, 1:]
    within = Absorber(design.starts, design.factors, weights).residuals(X.T) * np.sqrt(weights)
    spreads = X.std(axis=0) * np.sqrt(weights.sum())
    within[(np.linalg.norm(within, axis=1) <= _ABSORBED * spreads) | (np.ptp(X, axis=0) == 0)] = 0
    found = dependent_columns(triangle(within.T), spreads, _ABSORBED)
    return {1 + j: [1 + k for k in others] for j, others in found.items()}


def _absorbed_slopes(model: Model) -> dict[int, list[int]]:
    found = absorbed_columns(model) if effects_are_unpenalized(model) else {}
    return {j: others for j, others in found.items() if j >= model.design.has_intercept}


def _check_free_effects(model: Model) -> None:
    design = model.design
    if constant := unit_level_columns(model):
        raise DataError(
            f"With lambda_=0, a column that does not vary within units is absorbed by the effects: "
            f"{listed([design.columns[j] for j in constant])}. Remove it, or use lambda_ > 0 or "
            "method='cre'."
        )
    check_not_collinear(model)
    if absorbed := _absorbed_slopes(model):
        hint = rounding_hint(model, absorbed)
        raise DataError(
            "With lambda_=0, these columns are collinear within units, and so absorbed by the effects: "
            f"{causes(absorbed, design.columns)}. Remove one column from each such set, or use "
            f"lambda_ > 0.{hint}"
        )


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


def _within_factor(problem: Problem) -> Floats:
    return np.where(_is_constant(problem), 0, problem.derived(moments).within)


def _absorbed(problem: Problem) -> dict[int, list[int]]:
    within = _within_factor(problem)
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
    _refuse_collinear(model, collinear_columns(model))


def _refuse_collinear(model: Model, collinear: dict[int, list[int]]) -> None:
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


def listed(names: Sequence[str], most: int = 10) -> str:
    """Names for a message, cut short if they are many."""
    return ", ".join(map(repr, names[:most])) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )


def _is_determined(model: Model, sample: Sample, *, within: bool) -> NDArray[np.bool_]:
    """Whether each member, which may leave units out, identifies every coefficient, if asked from `within`
    units alone. The leading rows settle most members; the others are judged on all rows.
    """
    if sample.unit_weights is None:
        return np.ones(len(sample.y), bool)
    present, design = (sample.unit_weights > 0).astype(float), model.design
    skip = int(within and design.has_intercept)
    loses_rows = sample.row_weights is not None and not sample.row_weights.all()
    if (present.all() and not loses_rows) or len(design.columns) == skip:
        return np.ones(len(present), bool)
    summary = model.geometry.derived(moments)
    X, starts, means = design.X[:, skip:], design.starts if within else None, summary.means[:, skip:]
    whole = _whole_factor(model, skip, within=within)
    determined = np.zeros(len(present), bool)
    if not design.is_wide:
        whiten = np.linalg.inv(whole)
        leading = next(centred_pieces(X, starts, means))[1][: _SCREEN_SIZE // whiten.size + 1] @ whiten
        unit = np.searchsorted(design.starts, np.arange(len(leading)), side="right") - 1
        by_unit = np.add.reduceat(leading[:, :, None] * leading[:, None], design.starts[: unit[-1] + 1])
        determined = np.linalg.eigvalsh(np.tensordot(present[:, : len(by_unit)], by_unit, 1))[:, 0] > _LOST
    for i in np.flatnonzero(~determined | loses_rows).tolist():
        factor = _member_factor(model, sample, i, skip, within=within)
        if design.is_wide:
            determined[i] = (np.abs(factor.diagonal()) > _LOST * np.abs(whole.diagonal())).all()
        else:
            determined[i] = np.linalg.svd(factor @ whiten, compute_uv=False)[-1] > _LOST
    return determined


def _whole_factor(model: Model, skip: int, *, within: bool) -> Floats:
    """The triangular factor of the data's columns, after the first `skip`."""
    summary = model.geometry.derived(moments)
    return triangle(summary.within[:, skip:]) if within else summary.total


def _member_factor(model: Model, sample: Sample, i: int, skip: int, *, within: bool) -> Floats:
    """The same on the rows that member `i` holds."""
    assert sample.unit_weights is not None
    design = model.design
    X, means = design.X[:, skip:], model.geometry.derived(moments).means[:, skip:]
    rows = np.repeat(sample.unit_weights[i] > 0, design.sizes).astype(float)
    if sample.row_weights is not None:
        rows *= sample.row_weights[i] > 0
        means = unit_means(X, design.starts, rows + 1e-30) if within else means
    return triangular_factor(X, design.starts if within else None, means, rows)
