"""Refuse models whose coefficients the data cannot determine."""

from __future__ import annotations

import numpy as np

from pyrqpd.errors import DataError
from pyrqpd.model import Model
from pyrqpd.solver.basis import add_by_unit, centred_pieces, dependent_columns, moments, triangle
from pyrqpd.solver.problem import Floats, Problem

#: Variation within units below this share of a column's size is rounding.
_ROUNDING = 1e-11
_LEAST_WITHIN_SHARE = 1e-6
#: Penalties, in rows' weights, that count as none for conditioning, and that are lost in the tolerance.
_TINY_PENALTY, _LEAST_PENALTY = 1e-3, 1e-6


def unit_level_columns(model: Model) -> list[int]:
    """The columns, apart from the intercept, that are constant within units."""
    constant = np.flatnonzero(_is_constant(model.problems[0]))
    return [j for j in constant.tolist() if j >= model.design.has_intercept]


def _is_constant(problem: Problem) -> np.ndarray:
    summary = problem.derived(moments)
    return np.linalg.norm(summary.within, axis=0) <= _ROUNDING * np.linalg.norm(summary.total, axis=0)


def collinear_columns(model: Model) -> dict[int, list[int]]:
    """Map each column that earlier ones explain to those columns."""
    total = model.problems[0].derived(moments).total
    return dependent_columns(total, np.linalg.norm(total, axis=0))


def absorbed_columns(model: Model) -> dict[int, list[int]]:
    """Map each column that unit effects and earlier columns explain, an intercept too, to those."""
    return model.problems[0].derived(_absorbed)


def _absorbed(problem: Problem) -> dict[int, list[int]]:
    within = np.where(_is_constant(problem), 0, problem.derived(moments).within)
    return dependent_columns(within, np.linalg.norm(within, axis=0))


def involved(dependent: dict[int, list[int]]) -> set[int]:
    """All the columns in such a map: none of their coefficients is determined."""
    return {j for column, others in dependent.items() for j in (column, *others)}


def between_columns(model: Model) -> list[int]:
    """The slopes that variation within units does not determine."""
    return sorted(j for j in involved(absorbed_columns(model)) if j >= model.design.has_intercept)


def units_behind(model: Model) -> Floats:
    """By column: how few units hold nine tenths of the variation within units that determines it.

    It is infinite for the columns that such variation does not determine.
    """
    return model.problems[0].derived(_units_behind)


def _units_behind(problem: Problem) -> Floats:
    summary, absorbed, n_columns = problem.derived(moments), problem.derived(_absorbed), problem.X.shape[1]
    kept = np.delete(np.arange(n_columns), list(absorbed))
    inverse, partial = np.linalg.inv(triangle(summary.within[:, kept])), np.zeros((n_columns, len(kept)))
    partial[kept] = inverse @ inverse.T
    held, unit = np.zeros((problem.n_units, len(kept))), np.repeat(np.arange(problem.n_units), problem.sizes)
    for rows, piece in centred_pieces(problem.X, problem.starts, summary.means):
        add_by_unit(held, unit[rows], (piece @ partial) ** 2)
    running = np.cumsum(np.sort(held, axis=0)[::-1], axis=0)
    counts = np.full(n_columns, np.inf)
    counts[kept] = 1 + (running < 0.9 * running[-1]).sum(axis=0)
    counts[list(involved(absorbed))] = np.inf
    return counts


def unidentified_columns(model: Model) -> list[int]:
    """Columns to leave out so that the rest can be estimated."""
    return sorted({*collinear_columns(model), *_absorbed_slopes(model)})


def check_identified(model: Model) -> None:
    """Raise an error that names the columns at fault."""
    design, free = model.design, model.panel.unpenalized
    n_rows, n_columns = design.X.shape
    n_free = n_columns + (len(design.sizes) - design.has_intercept) * free
    if n_free > n_rows:
        raise DataError(
            f"The model has more coefficients than rows: {n_free} for each quantile"
            f"{', unit effects included,' if free else ''} and {n_rows} rows. Use fewer terms or more data."
        )
    if not n_columns and not model.panel.has_effects:
        raise DataError("The model has no coefficients. Add a term or the intercept to the formula.")
    _check_magnitude(model.design.X, design.columns)
    relative_penalty = float(model.panel.lambda_) / design.mean_weight
    if model.panel.has_effects and 0 < relative_penalty < _LEAST_PENALTY and absorbed_columns(model):
        cause = "" if design.weights is None else f" beside weights of {design.mean_weight:.3g} on average"
        raise DataError(
            f"lambda_={model.panel.lambda_:g} is too small{cause} for the solver to tell the intercept "
            "from the effects. Use lambda_=0 or a larger "
            f"value{', or divide the weights by their mean' * bool(cause)}."
        )
    if free and (constant := unit_level_columns(model)):
        raise DataError(
            f"With lambda_=0, a column that does not vary within units is absorbed by the effects: "
            f"{listed([design.columns[j] for j in constant])}. Remove it, or use lambda_ > 0 or "
            "method='cre'."
        )
    if collinear := collinear_columns(model):
        causes = _causes(collinear, design.columns)
        raise DataError(f"The columns are collinear: {causes}. Remove one column from each such set.")
    if absorbed := _absorbed_slopes(model):
        raise DataError(
            f"With lambda_=0, these columns are collinear within units, and so absorbed by the effects: "
            f"{_causes(absorbed, design.columns)}. Remove one column from each such set, or use lambda_ > 0."
        )
    if model.panel.shares_effects and len(model.panel.taus) > 1 and relative_penalty < _TINY_PENALTY:
        _check_within_share(model)


def _check_within_share(model: Model) -> None:
    """Differences between quantiles are fitted from the variation between units, and their common slope from
    that within. The normal equations square the ratio of the two, and double precision must hold it.
    """
    summary, skip = model.problems[0].derived(moments), list(absorbed_columns(model))
    kept = np.delete(np.arange(len(model.design.columns)), skip)
    total = triangle(summary.total[:, [*skip, *kept]])[len(skip) :, len(skip) :]
    _, shares, directions = np.linalg.svd(summary.within[:, kept] @ np.linalg.inv(total))
    if shares.min(initial=1) < _LEAST_WITHIN_SHARE:
        sizes = np.abs(np.linalg.solve(total, directions[-1])) * np.linalg.norm(total, axis=0)
        names = [model.design.columns[j] for j in kept[sizes > 0.01 * sizes.max()]]
        raise DataError(
            f"The variation of {listed(names)} within units is under a millionth of its size, too little "
            "to fit several quantiles jointly without a penalty. Centre it, or use panel(joint=False) or "
            "a larger lambda_."
        )


def _absorbed_slopes(model: Model) -> dict[int, list[int]]:
    found = absorbed_columns(model) if model.panel.unpenalized else {}
    return {j: others for j, others in found.items() if j >= model.design.has_intercept}


def _check_magnitude(X: Floats, columns: tuple[str, ...]) -> None:
    for name, column in zip(columns, X.T, strict=True):
        with np.errstate(over="ignore", under="ignore"):
            size = column @ column
        if not 1e-200 < size < 1e200 and column.any():
            raise DataError(
                f"The values of {name!r} are too large or too small to square. Rescale the column."
            )


def _causes(dependent: dict[int, list[int]], columns: tuple[str, ...]) -> str:
    causes = [
        f"{columns[j]!r} is "
        + (f"a combination of {listed([columns[k] for k in others])}" if others else "zero in every row")
        for j, others in dependent.items()
    ]
    return "; ".join(causes[:5]) + (f"; and {len(causes) - 5} more" if len(causes) > 5 else "")


def listed(names: list[str]) -> str:
    """Names for a message, cut short if they are many."""
    return ", ".join(map(repr, names[:10])) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
