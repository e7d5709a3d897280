"""R's operators inside a call, with its rules for NA."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import FormulaError, OperandError, doubt, some
from .faults import trace
from .levels import as_factor, locate, used_levels
from .limits import MAX_SEQUENCE
from .values import Dates, Factor, Floats, Logical, Mask, Number, Value, common_length, read_number

_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS: dict[str, np.ufunc] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


def unary(operator: str, operand: Value) -> Value:
    """Apply a sign or `!`."""
    if operator == "~":
        raise _misplaced_tilde()
    x = operand.floats()
    result = Logical(x == 0, np.isnan(x)) if operator == "!" else Number(-x if operator == "-" else x)
    return trace(result, [operand])


def binary(operator: str, left: Value, right: Value, text: str) -> Value:
    """Apply an infix operator; `text` is the expression that it belongs to."""
    if operator == "~":
        raise _misplaced_tilde()
    if operator == "%in%" or operator in _COMPARISONS:
        _check_codes(left, right, text)
        _check_codes(right, left, text)
    if operator == "%in%":
        return _is_in(left, right)
    if operator == ":":
        return sequence(left, right)
    common_length(left, right)
    if operator in _ARITHMETIC:
        cause = "divides by zero" if operator in ("/", "%%", "%/%") else "is undefined or infinite"
        result = Number(_ARITHMETIC[operator](left.floats(), right.floats()))
        return trace(result, [left, right], f"{text} {cause}")
    if operator in _COMPARISONS:
        if isinstance(left, Dates) or isinstance(right, Dates):
            left, right = (as_dates(side) if isinstance(side, Factor) else side for side in (left, right))
        outcome = _COMPARISONS[operator](*_comparable(operator, left, right))
        return trace(Logical(outcome, left.missing() | right.missing()), [left, right])
    return trace(_connect(operator, left.floats(), right.floats()), [left, right])


def _check_codes(factor: Value, number: Value, text: str) -> None:
    """Labels that stand in place of codes equal no number. If none does, every row gets the same answer."""
    if isinstance(factor, Factor) and type(number) is Number and factor.per_row and not number.per_row:
        is_labelled = not factor.is_text and any(np.isnan(read_number(label)) for label in factor.labels)
        if is_labelled and (unmatched := locate(as_factor(number).levels, factor.levels) < 0).any():
            message = (
                f"{text} compares a number with the labels of {factor.name} ({some(factor.labels)}), and no "
                "label equals it. Write the label in quotes or, for a Stata file's codes, read it with "
                "convert_categoricals=False."
            )
            if unmatched.all():
                raise OperandError(message)
            doubt(message, factor.name)


def _misplaced_tilde() -> FormulaError:
    return FormulaError("A formula has one `~`, after the response. For a logical not, write `!`.")


def _connect(operator: str, a: Floats, b: Floats) -> Logical:
    """One FALSE settles `&` and one TRUE settles `|`, even against NA."""
    settled = (a == 0) | (b == 0) if operator == "&" else (np.abs(a) > 0) | (np.abs(b) > 0)
    return Logical(~settled if operator == "&" else settled, ~settled & (np.isnan(a) | np.isnan(b)))


def sequence(start: Value, stop: Value, step: Value | None = None) -> Number:
    """Numbers from `start` as far as `stop`."""
    given = [start, stop] if step is None else [start, stop, step]
    if any(value.per_row or len(value) != 1 for value in given):
        raise FormulaError(
            f"Inside a call, {start.name}:{stop.name} is a range and needs single numbers. "
            "Use `*` to multiply, or interaction() to cross factors."
        )
    first, last = start.floats()[0], stop.floats()[0]
    by = np.copysign(1.0, last - first) if step is None else step.floats()[0]
    steps = (last - first) / by + 1e-10
    if not 0 <= steps < MAX_SEQUENCE:
        raise FormulaError(
            f"The range from {start.name} to {stop.name} must have 1 to {MAX_SEQUENCE:,} values."
        )
    return Number(np.clip(first + by * np.arange(int(steps) + 1), min(first, last), max(first, last)))


def as_dates(value: Value) -> Dates:
    """Read text as dates in year-month-day order, the only one that is never ambiguous."""
    if isinstance(value, Dates):
        return value
    if not isinstance(value, Factor):
        raise OperandError(f"{value.name} is given where dates, or text such as '2020-01-31', are needed.")
    try:
        return Dates(pd.to_datetime(value.labels, format="ISO8601")).take(value.codes.astype(np.intp))
    except (ValueError, TypeError):
        raise OperandError(f"{value.name} ({some(value.labels)}) is not a date like '2020-01-31'.") from None


def _comparable(operator: str, left: Value, right: Value) -> tuple[NDArray, NDArray]:
    """Two arrays of numbers that compare as the values do."""
    if not isinstance(left, Factor):
        if isinstance(right, Factor):
            return _comparable(operator, right, left)[::-1]
        if _is_integer(left) and _is_integer(right):
            return left.data, right.data  # type: ignore[attr-defined]
        return left.floats(), right.floats()
    if operator in ("==", "!="):
        other = _as_levels(right, left)
        return left.spread(locate(left.levels, other.levels), -1), other.codes
    if isinstance(right, Factor) and right.ordered and not left.ordered:
        return _comparable(operator, right, left)[::-1]
    if left.ordered:
        return left.codes, _ranks_in(left, as_factor(right))
    if left.is_text and isinstance(right, Factor) and right.is_text:
        ranks = np.unique(left.labels + right.labels, return_inverse=True)[1]
        return left.spread(ranks[: len(left.levels)], -1), right.spread(ranks[len(left.levels) :], -1)
    return left.floats(), right.floats()


def _is_integer(value: Value) -> bool:
    return isinstance(value, Number) and value.data.dtype.kind in "iu"


def _as_levels(value: Value, other: Factor) -> Factor:
    """Prepare a value for matching by label, unless the labels are numbers written another way."""
    if isinstance(value, Number) and not isinstance(value, Logical) and other.is_text:
        numbers = np.array([read_number(label) for label in other.labels])
        written_otherwise = np.isin(numbers, value.floats()) & (
            locate(other.levels, as_factor(value).levels) < 0
        )
        if written_otherwise.any() or np.isnan(numbers).any():
            raise OperandError(
                f"{other.name} holds text ({some(other.labels)}) and {value.name} numbers, so they cannot be "
                "matched. Put the numbers in quotes, or convert the text with pandas.to_numeric."
            )
    return as_factor(value)


def _ranks_in(ordered: Factor, other: Factor) -> NDArray:
    ranks = locate(other.levels, ordered.levels)
    unknown = [other.labels[i] for i in used_levels(other) if ranks[i] < 0]
    if unknown:
        raise OperandError(
            f"{some(unknown)} is not among the levels of {ordered.name}: {some(ordered.labels)}."
        )
    return other.spread(ranks, -1)


def _is_in(x: Value, table: Value) -> Logical:
    found: Mask
    if isinstance(x, Dates) or isinstance(table, Dates):
        found = np.isin(as_dates(x).floats(), as_dates(table).floats())
    elif isinstance(x, Factor) or isinstance(table, Factor):
        left = _as_levels(x, table) if isinstance(table, Factor) else as_factor(x)
        right = _as_levels(table, left)
        found = left.spread(locate(left.levels, right.levels[used_levels(right)]) >= 0, False)
    elif _is_integer(x) and _is_integer(table):
        found = np.isin(x.data, table.data[~table.missing()])  # type: ignore[attr-defined]
    else:
        found = np.isin(x.floats(), table.floats())
    return Logical(np.where(x.missing(), table.missing().any(), found))
