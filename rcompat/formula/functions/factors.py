"""R's functions that make and rearrange factors."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from rcompat.formula.errors import FormulaError, OperandError, some
from rcompat.formula.functions.arguments import Function, State, flag, whole
from rcompat.formula.levels import as_factor, drop_unused, extend_levels, keep_levels, locate, recode
from rcompat.formula.limits import MAX_SEQUENCE
from rcompat.formula.values import Dates, Factor, Floats, Logical, Number, Value, common_length, labels_of


def _elements(value: Value) -> pd.Index:
    """The elements of a short vector, in order."""
    factor = as_factor(value)
    return factor.levels[factor.codes[factor.codes >= 0]]


def _factor(
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    *,
    ordered: Value | None = None,
    state: State,
) -> Factor:
    factor = as_factor(x)
    if levels is None:
        factor = drop_unused(factor)
        known: pd.Index = state.setdefault("levels", factor.levels)
        factor = factor if known is factor.levels else extend_levels(factor, known)
        if labels is not None and len(factor.levels) > len(known):
            unseen = some(factor.labels[len(known) :])
            raise OperandError(f"{x.name} has levels that the model was not fitted on: {unseen}.")
    else:
        wanted = _elements(levels)
        if not wanted.is_unique:
            raise FormulaError(f"The levels {levels.name} have duplicates; give each once.")
        factor = replace(factor, codes=recode(factor.codes, locate(factor.levels, wanted)), levels=wanted)
    factor = replace(factor, ordered=flag(ordered, factor.ordered), is_text=False, faults={})
    return factor if labels is None else _relabel(factor, labels)


def _relabel(factor: Factor, labels: Value) -> Factor:
    names = labels_of(_elements(labels))
    if len(names) != len(factor.levels):
        raise FormulaError(f"{labels.name} has {len(names)} labels for {len(factor.levels)} levels.")
    merged, distinct = pd.factorize(pd.Index(names, dtype=object))
    return replace(factor, codes=recode(factor.codes, merged), levels=distinct)


def _ordered(x: Value, levels: Value | None = None, labels: Value | None = None, *, state: State) -> Value:
    return replace(_factor(x, levels, labels, state=state), ordered=True)


def _as_factor(x: Value, *, state: State) -> Factor:
    return x if isinstance(x, Factor) and not x.is_text else _factor(x, state=state)


def _relevel(x: Value, ref: Value) -> Value:
    if not isinstance(x, Factor) or x.ordered:
        raise OperandError(f"relevel() needs an unordered factor; write factor({x.name}, ordered = FALSE).")
    if isinstance(ref, Number):
        if len(ref) == 1 and not 1 <= ref.floats()[0] <= len(x.levels):
            raise FormulaError(f'A number in relevel() is a position. For a level, write ref = "{ref.name}".')
        first = whole(ref, 1, 1, len(x.levels)) - 1
    else:
        found = locate(_elements(ref), x.levels)
        if len(found) != 1 or found[0] < 0:
            raise OperandError(f"{ref.name} is not one of the levels of {x.name}: {some(x.labels)}.")
        first = int(found[0])
    order = np.append(first, np.delete(np.arange(len(x.levels)), first))
    return replace(keep_levels(x, order), is_text=False)


def _interaction(*values: Value, drop: Value | None = None) -> Value:
    """Only combinations that occur get a level, whatever `drop` says. The first factor varies fastest."""
    n = common_length(*values)
    codes, labels = np.zeros(n, np.int64), [""]
    for i, factor in enumerate(map(as_factor, values)):
        pairs = np.where((codes < 0) | factor.missing(), -1, factor.codes * np.int64(len(labels)) + codes)
        distinct = np.unique(pairs[pairs >= 0])
        codes = np.where(pairs < 0, -1, np.searchsorted(distinct, pairs))
        labels = [
            labels[pair % len(labels)] + ("." if i else "") + factor.labels[pair // len(labels)]
            for pair in distinct.tolist()
        ]
    levels = pd.Index(labels, dtype=object)
    if not levels.is_unique:
        alike = some(levels[levels.duplicated()])
        raise OperandError(f"interaction() gives different combinations one label ({alike}); recode them.")
    return Factor(codes, levels)


def _cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | None = None,
    right: Value | None = None,
    dig_lab: Value | None = None,
    ordered_result: Value | None = None,
    *,
    state: State,
) -> Value:
    if isinstance(breaks, Factor) and isinstance(x, Dates):
        raise FormulaError(
            f"cut() takes numbers as breaks, not a calendar unit. Make a column of periods, as with "
            f"data['period'] = data[{x.name!r}].dt.to_period('M') for months, and use that."
        )
    data, closed_right, closed_ends = x.floats(), flag(right, True), flag(include_lowest, False)
    if "edges" not in state:
        state["edges"] = _edges(x, breaks)
    edges = state["edges"]
    codes = np.searchsorted(edges, data, side="left" if closed_right else "right") - 1
    codes[codes == len(edges) - 1] = -1
    if closed_ends:
        codes[data == edges[0]], codes[data == edges[-1]] = 0, len(edges) - 2
    lost = np.isinf(data) & (codes < 0)
    faults = {**x.faults, f"{x.name} is infinite": lost} if lost.any() else {}
    if isinstance(labels, Logical) and len(labels) == 1 and not flag(labels, True):
        return Number(codes + 1, codes < 0, faults=faults)
    names = _interval_names(edges, whole(dig_lab, 3, 1, 17), closed_right, closed_ends)
    factor = Factor(codes, pd.Index(names, dtype=object), flag(ordered_result, False), faults=faults)
    return factor if labels is None else _relabel(factor, labels)


def _edges(x: Value, breaks: Value) -> Floats:
    if len(breaks) != 1:
        edges = np.sort(breaks.floats())
    else:
        finite = x.floats()[np.isfinite(x.floats())]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        edges = np.linspace(low, high, whole(breaks, 2, 2, MAX_SEQUENCE) + 1)
        edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise OperandError(
            f"cut({x.name}, {breaks.name}) needs breaks that all differ; it has {some(edges)}."
        )
    return edges


def _interval_names(edges: Floats, least_digits: int, closed_right: bool, closed_ends: bool) -> list[str]:
    for digits in range(least_digits, 18):
        ends = [{np.inf: " Inf", -np.inf: "-Inf"}.get(edge) or f"{edge + 0.0:.{digits}g}" for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in pairwise(ends)]
    if closed_ends:
        end = 0 if closed_right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


FUNCTIONS: dict[str, Function] = {
    "factor": _factor,
    "as.factor": _as_factor,
    "ordered": _ordered,
    "as.ordered": lambda x, *, state: _ordered(x, state=state),
    "droplevels": lambda x, *, state: _factor(x, state=state),
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
}
