"""From a formula and a frame to a design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.cautions import Caution, warn
from pyrqpd.data.columns import (
    Columns,
    blaming_the_data,
    check_text,
    polynomial_columns,
    read_contrasts,
    sum_of_offsets,
    warn_of_self_interactions,
)
from pyrqpd.data.cre import plan_correlated
from pyrqpd.data.design import Design
from pyrqpd.data.frames import Table, detached
from pyrqpd.data.grouping import Groups, group_rows
from pyrqpd.data.labels import english_order, warn_about_labels
from pyrqpd.data.lookup import open_source
from pyrqpd.data.new_data import Learned
from pyrqpd.data.parts import Parts, expand_formula, split_formula
from pyrqpd.data.recipe import Recipe
from pyrqpd.data.training_data import Isolated, TrainingData
from pyrqpd.data.variables import (
    Variables,
    fails_on_missing,
    read_subset,
    read_variables,
    usable_rows,
    without_singletons,
)
from pyrqpd.errors import DataError
from pyrqpd.solver.problem import Matrix
from pyrqpd.solver.wide.matrix import each_column
from pyrqpd.system import memory
from rcompat.formula import FormulaError, Layout, Terms, lay_out
from rcompat.formula.errors import some
from rcompat.formula.levels import as_factor, keep_levels, used_levels
from rcompat.formula.syntax import Node
from rcompat.formula.values import Floats, Mask, Value, labels_of


def prepare(
    formula: str,
    data: Any,
    *,
    cre: str | None = None,
    effects_absorb: bool = False,
    complete_factors: bool = False,
    absorb_factors: bool = False,
    drop_singletons: bool = False,
    allow_no_id: bool = False,
    na_action: str = "omit",
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    weights: Any = None,
    time: Any = None,
    scope: Mapping[str, object],
) -> tuple[Design, Recipe]:
    """Build the arrays of a model, and the recipe that builds them again for new data.

    `cre` is `None` for `y ~ x | id`, and "m" or "ad" for `y ~ x | id | z`. With `effects_absorb`,
    the effects are unpenalized and stand in for an intercept, so factors are coded as if there
    were one. With `complete_factors` too, a model with a factor has that intercept whatever the
    formula says. With `absorb_factors`, the factors after the id get no dummies, and singletons are dropped.
    `drop_singletons` drops them too, but keeps the dummies. With `allow_no_id`, the formula may be `y ~ x` or
    `y ~ x | d ~ z`; each row is then its own unit, and none counts as a singleton.
    Names that are not in `data` are looked up in `scope`.
    """
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x | id', not {type(formula).__name__}.")
    fail = fails_on_missing(na_action)
    with blaming_the_data():
        sides = split_formula(formula, cre is not None, allow_no_id)
        has_id = sides.ids is not None
        source = open_source(data, scope, [sides.response, sides.ids or sides.regressors])
        parts = expand_formula(formula, sides, list(source.table.keys))
        chosen = read_subset(subset, source)
        variables = read_variables(parts, source, chosen, weights, time)
        for side in (sides.regressors, sides.correlated, sides.endogenous, sides.instruments):
            if side is not None:
                warn_of_self_interactions(side, variables.values)
        usable = usable_rows(variables, chosen, source, fail)
        complete = int(np.count_nonzero(usable))
        if has_id and (absorb_factors or drop_singletons):
            usable = without_singletons(variables, usable)
        groups = group_rows(variables.ids, usable, variables.times, variables.weights)
        y = _response(variables.values[parts.response.text], groups)
        offset = sum_of_offsets(parts, variables.values, groups.rows)
        if has_id:
            _check_units(variables, groups, chosen)
        contrasts = read_contrasts(
            contrasts, {node.text: variables.values[node.text] for node in _used(parts)}
        )
        columns = _plan_columns(parts, variables, groups, contrasts, cre, effects_absorb, absorb_factors)
        has_factor = any(
            len(t) == 1 and t[0].coding for one in (columns.regressors, columns.dummies) for t in one.terms
        )
        columns = replace(columns, intercept=columns.intercept or (complete_factors and has_factor))
        polynomial = polynomial_columns(_used(parts), columns.regressors, contrasts)
        _check_size(columns, groups, effects_absorb)
        X, by_unit = _build(columns, variables, groups)
        absorbed = [
            keep_levels(one, used_levels(one, groups.rows))
            for one in map(as_factor, variables.factors.values())
            if absorb_factors
        ]
        instrumented = _instruments(parts, variables, groups, contrasts, columns)
    index, labels = source.table.index, labels_of(groups.units)
    design = Design(
        y=y if offset is None else y - offset,
        X=X,
        columns=columns.names,
        response=parts.response.text,
        starts=groups.starts,
        units=groups.units.rename(parts.unit_name),
        effect_names=pd.Index([parts.unit_name + label for label in labels]),
        index=index.copy() if len(y) == len(index) else index[usable],
        position=groups.position,
        weights=groups.weights,
        time=groups.periods,
        n_dropped=int(np.count_nonzero(chosen)) - len(y),
        offset=offset,
        has_factor=has_factor,
        sorts_otherwise=variables.has_text_ids and english_order(labels) != labels,
        polynomial=tuple(polynomial),
        factors=tuple(factor.codes[groups.rows].astype(np.intp) for factor in absorbed),
        n_singletons=complete - len(y),
        has_id=has_id,
        dummies=tuple(columns.dummies.names),
        **instrumented,
    )
    given = {role: spec for role, spec in (("time", time), ("weights", weights)) if spec is not None}
    roles = {role: _column_name(spec, source.table) for role, spec in given.items()}
    learned = Learned(
        parts,
        columns,
        variables.memory,
        Isolated(source.functions),
        design.units,
        by_unit,
        variables.clock,
        roles,
        tuple(factor.levels for factor in absorbed),
    )
    named = tuple(spec for spec in given.values() if isinstance(spec, str))
    training = TrainingData(source.table, Isolated(source.variables), groups.rows, groups.starts, named)
    copies = {role: detached(spec) for role, spec in given.items()}
    return design, Recipe(parts.text, contrasts, learned, training, copies)


def _column_name(spec: Any, table: Table) -> str | None:
    """The column that an argument is, if any. A name alone proves nothing: `1 / df.w` is named "w"."""
    if isinstance(spec, str):
        return spec
    if isinstance(spec, pd.Series) and spec.name in table.keys and spec.name not in table.duplicated:
        return spec.name if spec.equals(table.get(spec.name)) else None
    return None


def _used(parts: Parts) -> list[Node]:
    """The variables that make regressors or CRE columns."""
    both: list[Terms] = [
        terms for terms in (parts.regressors, parts.correlated, parts.instruments) if terms is not None
    ]
    return list(
        {t.variables[i].text: t.variables[i] for t in both for term in t.terms for i in term}.values()
    )


def _response(value: Value, groups: Groups) -> Floats:
    y = value.floats()[groups.rows]
    if y.min() == y.max():
        raise DataError(f"The response {value.name} is constant: it is {y[0]:g} in every row used.")
    return y


def _check_units(variables: Variables, groups: Groups, chosen: Mask) -> None:
    if len(groups.units) == len(groups.rows):
        raise DataError(
            f"Every unit of {variables.ids.name} has one row, so the data are not a panel. After the bar, "
            "name the column that says which rows belong together. For independent rows, leave out the id "
            "and use panel('pooled') or panel('mm')."
        )
    if (lone := np.count_nonzero(np.diff(groups.starts) == 1)) > 0.9 * len(groups.rows):
        warn(
            Caution(
                "singletons",
                f"{lone:,} of the {len(groups.rows):,} rows are alone in their unit of {variables.ids.name}. "
                "After the bar, name the column that says which rows belong together, not a measurement.",
            )
        )
    if variables.ids.levels.dtype.kind == "O":  # all chosen rows, since a stray id has no lags and is dropped
        warn_about_labels(variables.ids, np.flatnonzero(chosen & ~variables.ids.missing()), "units")


def _plan_columns(
    parts: Parts,
    variables: Variables,
    groups: Groups,
    contrasts: Mapping[str, Any],
    cre: str | None,
    absorb: bool,
    bare: bool,
) -> Columns:
    rows, intercept = groups.rows, parts.regressors.intercept
    check_text(_used(parts), variables.values, rows)
    regressors = lay_out(parts.regressors, variables.values, rows, contrasts, intercept=intercept or absorb)
    correlated = None
    if parts.correlated is not None and cre is not None:
        if parts.correlated.offsets:
            raise FormulaError("offset() belongs among the regressors, before the first bar.")
        layout = lay_out(parts.correlated, variables.values, rows, contrasts, intercept=True)
        correlated = plan_correlated(layout, cre, groups)
    for factor in variables.factors.values():
        warn_about_labels(as_factor(factor), rows, "levels")
    treatment = dict.fromkeys(variables.factors, "contr.treatment")
    dummies = (
        Layout(()) if bare else lay_out(parts.factors, variables.factors, rows, treatment, intercept=True)
    )
    columns = Columns(intercept, regressors, correlated, dummies)
    columns.check()
    return columns


def _instruments(
    parts: Parts, variables: Variables, groups: Groups, contrasts: Mapping[str, Any], columns: Columns
) -> dict[str, Any]:
    """The design's fields for instruments, if the formula has any."""
    if parts.endogenous is None or parts.instruments is None:
        return {}
    endogenous, layout = (
        lay_out(terms, variables.values, groups.rows, contrasts, intercept=True)
        for terms in (parts.endogenous, parts.instruments)
    )
    if len(endogenous.names) != 1 or endogenous.names[0] not in columns.names:
        raise FormulaError(
            f"The endogenous term must make one column, and makes {some(endogenous.names)}. "
            "Store it as a numeric column."
        )
    Z = np.empty((len(groups.rows), len(layout.names)), order="F")
    layout.fill(Z, variables.values, groups.rows)
    return {"instruments": Z, "instrument_names": tuple(layout.names), "endogenous": endogenous.names[0]}


def _check_size(columns: Columns, groups: Groups, absorb: bool) -> None:
    count = len(columns.names) + (len(groups.units) - columns.intercept if absorb else 0)
    if count > len(groups.rows):
        included = ", the unpenalized effects included" if absorb else ""
        raise DataError(
            f"The model has more coefficients ({count:,}{included}) "
            f"than rows ({len(groups.rows):,}). Use fewer terms, or factors with fewer levels."
        )


def _build(columns: Columns, variables: Variables, groups: Groups) -> tuple[Matrix, Floats | None]:
    """Return X, and the CRE columns by unit."""
    n, p = len(groups.rows), len(columns.names)
    fix = "Use fewer terms, or factors with fewer levels."
    if not columns.is_wide:
        memory.require(8 * n * p, f"A design matrix of {n:,} rows and {p:,} columns", fix)
    by_unit = None if columns.correlated is None else columns.correlated.by_unit(variables.values, groups)
    units = None if by_unit is None else groups.unit_of_row
    X = columns.build(variables.values, variables.factors, groups.rows, by_unit, units)
    if any(len(term) > 1 for term in columns.regressors.terms):
        for name, column in zip(columns.names, each_column(X), strict=True):
            if not np.isfinite(column).all():
                raise DataError(f"The product {name} is infinite; rescale its variables.")
    return X, by_unit
