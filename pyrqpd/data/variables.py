"""Evaluate a formula's variables on the training data, and settle which rows are used."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.cautions import Caution, warn
from pyrqpd.data.clock import Clock, find_clock
from pyrqpd.data.columns import evaluate_columns
from pyrqpd.data.grouping import Times
from pyrqpd.data.labels import blanks_as_missing
from pyrqpd.data.lags import Lags, Timeline
from pyrqpd.data.lookup import Source, UnknownVariableError, row_vector
from pyrqpd.data.parts import ROW, Parts
from pyrqpd.errors import DataError
from rcompat.formula import Evaluator, FormulaError, Memory, OperandError, parse_query
from rcompat.formula.convert import to_value
from rcompat.formula.errors import some
from rcompat.formula.faults import truly_missing
from rcompat.formula.levels import as_factor
from rcompat.formula.syntax import Call, Node, names_in
from rcompat.formula.values import Factor, Logical, Mask, Matrix, Number, Value


@dataclass(frozen=True, eq=False)
class Variables:
    """Every variable of a model, on all rows of the data."""

    #: The response, the regressors and the CRE variables.
    values: dict[str, Value]
    ids: Factor
    #: The factors after the id.
    factors: dict[str, Value]
    weights: Value | None
    times: Times | None
    clock: Clock | None
    memory: Memory
    has_text_ids: bool


def read_variables(parts: Parts, source: Source, chosen: Mask, weights: Any, time: Any) -> Variables:
    """Evaluate on all rows, as R does before it applies `subset` and drops missing values."""
    n = len(source.table.index)
    clock = times = None
    if time is not None:
        given = row_vector(time, source.table, "time")
        clock = find_clock(given)
        times = Times(given, clock.periods(given))
    timeline: list[Timeline] = []

    def find_timeline() -> Timeline:
        if parts.unit is None:
            raise FormulaError(
                "lag(), lead() and diff() work within units, and the formula names none. Add the id, as in "
                "y ~ lag(x) | id, and pass time=."
            )
        if not timeline:
            raise FormulaError(
                "lag(), lead() and diff() need time=, the column of periods, and cannot be part of the id. "
                "In R, stats::lag() shifts nothing in a formula: a script that used it fitted the plain "
                "column."
            )
        return timeline[0]

    lags = Lags(find_timeline)
    evaluate = Evaluator(source, extensions=lags.functions)
    if parts.unit is None:
        ids, has_text_ids = row_ids(n), False
    else:
        ids = _as_ids(evaluate_columns(evaluate, [parts.unit], n)[parts.unit.text])
        is_text = all(isinstance(v, Factor) and v.is_text for v in map(evaluate, names_in(parts.unit)))
        has_text_ids = is_text and not _sets_levels(parts.unit)
    if times is not None:
        timeline.append((ids, times))
    third = [node for terms in (parts.correlated, parts.instruments) if terms for node in terms.variables]
    values = evaluate_columns(evaluate, [*parts.regressors.variables, *third], n)
    factors = evaluate_columns(evaluate, parts.factors.variables, n)
    lags.warn_of_gaps(chosen)
    return Variables(
        values,
        ids,
        {name: blanks_as_missing(as_factor(value)) for name, value in factors.items()},
        None if weights is None else row_vector(weights, source.table, "weights"),
        times,
        clock,
        evaluate.memory,
        has_text_ids,
    )


def row_ids(n: int) -> Factor:
    """The units of a formula without an id: each row is its own, and is known by its position."""
    return as_factor(to_value(pd.Series(np.arange(n)), ROW))


def _sets_levels(node: Node) -> bool:
    return isinstance(node, Call) and len(node.arguments) > 1


def _as_ids(value: Value) -> Factor:
    ids = blanks_as_missing(as_factor(value))
    if isinstance(value, Number) and value.data.dtype.kind == "f" and len(ids.levels):
        largest = np.abs(ids.levels.to_numpy()).max()
        if largest > 2.0 ** (np.finfo(value.data.dtype).nmant + 1):
            warn(
                Caution(
                    "id-precision",
                    f"The id {value.name} is stored as {value.data.dtype}, which cannot tell ids as large as "
                    f"{largest:.3g} apart, so units may have merged. Read it as integers or text.",
                    (value.name,),
                )
            )
    return ids


def usable_rows(found: Variables, chosen: Mask, source: Source, fail: bool) -> Mask:
    """The chosen rows that are complete and have a positive weight."""
    index = source.table.index
    variables = [*found.values.values(), found.ids, *found.factors.values()]
    others = [v for v in (found.weights, found.times and found.times.periods) if v is not None]
    usable = complete_rows([*variables, *others], chosen, index, fail)
    if found.weights is not None:
        usable = positive_weights(found.weights, usable, index)
    for value in variables:
        refuse_undefined(value, usable, index)
    warn_about_missing_ids(found.ids, chosen, index)
    return usable


def without_singletons(found: Variables, usable: Mask) -> Mask:
    """Drop the rows that are alone in their unit or in a level of a further factor, until none is."""
    while True:
        kept = usable.copy()
        for factor in (found.ids, *map(as_factor, found.factors.values())):
            kept[usable] &= np.bincount(factor.codes[usable])[factor.codes[usable]] > 1
        if not kept.any():
            raise DataError(
                "No rows are left: each is alone in its unit, or in a level of a factor after the id."
            )
        if kept.sum() == usable.sum():
            return kept
        usable = kept


def fails_on_missing(na_action: object) -> bool:
    """Read `na_action`, with or without R's prefix."""
    action = na_action.removeprefix("na.").removeprefix("na_") if isinstance(na_action, str) else None
    if action not in ("omit", "exclude", "fail"):
        raise ValueError(f"na_action must be 'omit', 'exclude' or 'fail', not {na_action!r}.")
    return action == "fail"


def read_subset(subset: Any, source: Source) -> Mask:
    """The rows where a mask or query is true. As in R, NA is not."""
    n = len(source.table.index)
    if n == 0:
        raise DataError("The data have no rows.")
    if subset is None:
        return np.ones(n, bool)
    value = (
        _run_query(subset, source) if isinstance(subset, str) else row_vector(subset, source.table, "subset")
    )
    if not isinstance(value, Logical) or len(value) != n:
        raise DataError(
            "subset= must be true or false for each row. To pick rows by position, use data.iloc."
        )
    chosen = value.floats() == 1
    if not chosen.any():
        raise DataError("No rows are left: subset= is false in every row.")
    return chosen


def _run_query(query: str, source: Source) -> Value:
    try:
        return Evaluator(Source(source.table, source.scope))(parse_query(query))
    except (OperandError, UnknownVariableError):
        raise
    except FormulaError as error:
        raise FormulaError(f"In subset=: {error} A boolean mask can express any condition.") from None


def complete_rows(values: Iterable[Value], chosen: Mask, index: pd.Index, fail: bool) -> Mask:
    """The chosen rows in which no variable is missing."""
    complete, lost = chosen.copy(), {}
    for value in values:
        missing = truly_missing(value) & chosen
        if missing.any():
            if fail:
                raise DataError(
                    f"{value.name} is missing {where(missing, index)}. na_action='omit' drops such rows."
                )
            lost[value.name] = np.count_nonzero(missing)
            complete &= ~missing
    if not complete.any():
        worst = sorted(lost, key=lost.__getitem__, reverse=True)[:5]
        raise DataError(
            f"No rows are left: each of the {np.count_nonzero(chosen):,} has a missing value "
            f"({', '.join(f'{name} in {lost[name]:,}' for name in worst)})."
        )
    return complete


def warn_about_missing_ids(ids: Factor, chosen: Mask, index: pd.Index) -> None:
    """A missing id is more often a failed merge than a fact."""
    missing = ids.missing() & chosen
    if missing.any():
        warn(
            Caution(
                "missing-id",
                f"The id {ids.name} is missing {where(missing, index)}. Those rows are dropped.",
                (ids.name,),
            )
        )


def refuse_undefined(value: Value, rows: Mask, index: pd.Index) -> None:
    """Refuse infinite values, and results of undefined operations, in the given rows."""
    for cause, mask in value.faults.items():
        if (mask & rows).any():
            raise DataError(f"{cause} {where(mask & rows, index)}. Correct those rows or leave them out.")
    if isinstance(value, Number | Matrix) and value.data.dtype.kind == "f":
        infinite = np.isinf(value.data)
        if infinite.any() and (infinite := infinite.reshape(len(rows), -1).any(axis=1) & rows).any():
            raise DataError(
                f"{value.name} is infinite {where(infinite, index)}. Correct those rows or leave them out."
            )


def positive_weights(weights: Value, rows: Mask, index: pd.Index) -> Mask:
    """The rows whose weight is above zero."""
    data = weights.floats()
    refuse_undefined(weights, rows, index)
    if (negative := (data < 0) & rows).any():
        raise DataError(f"Weights cannot be negative, but {weights.name} is {where(negative, index)}.")
    if not (positive := (data > 0) & rows).any():
        raise DataError(f"No rows are left: {weights.name} is zero in every row.")
    return positive


def where(mask: Mask, index: pd.Index) -> str:
    """Say how many rows a mask has, and which."""
    rows = np.flatnonzero(mask)
    return f"in {len(rows):,} {'rows' if len(rows) > 1 else 'row'} (index {some(index[rows[:6]].tolist())})"
