"""Evaluate a formula's variables on the training data, and settle which rows are used."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyrqpd.errors import DataWarning, warn
from rcompat.formula import Evaluator, FormulaError, Memory
from rcompat.formula.levels import as_factor
from rcompat.formula.values import Factor, Mask, Number, Value

from .clock import Clock, find_clock
from .columns import evaluate_columns
from .grouping import Times
from .lags import Lags, Timeline
from .parts import Parts
from .selection import complete_rows, positive_weights, refuse_undefined, warn_about_missing_ids
from .source import Source, row_vector
from .text import blanks_as_missing


@dataclass(frozen=True, eq=False)
class Sample:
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


def read_sample(parts: Parts, source: Source, weights: Any, time: Any) -> Sample:
    """Evaluate on all rows, as R does before it applies `subset` and drops missing values."""
    n = len(source.table.index)
    clock = times = None
    if time is not None:
        given = row_vector(time, source.table, "time")
        clock = find_clock(given)
        times = Times(given, clock.periods(given))
    timeline: list[Timeline] = []

    def find_timeline() -> Timeline:
        if not timeline:
            raise FormulaError(
                "lag() and diff() need time=, the column of periods, and cannot be part of the id."
            )
        return timeline[0]

    evaluate = Evaluator(source, extensions=Lags(find_timeline).functions)
    ids = _as_ids(evaluate_columns(evaluate, [parts.unit], n)[parts.unit.text])
    if times is not None:
        timeline.append((ids, times))
    third = () if parts.correlated is None else parts.correlated.variables
    values = evaluate_columns(evaluate, [*parts.regressors.variables, *third], n)
    factors = evaluate_columns(evaluate, parts.factors.variables, n)
    return Sample(
        values,
        ids,
        {name: blanks_as_missing(as_factor(value)) for name, value in factors.items()},
        None if weights is None else row_vector(weights, source.table, "weights"),
        times,
        clock,
        evaluate.memory,
    )


def _as_ids(value: Value) -> Factor:
    ids = blanks_as_missing(as_factor(value))
    if isinstance(value, Number) and value.data.dtype.kind == "f" and len(ids.levels):
        largest = np.abs(ids.levels.to_numpy()).max()
        if largest > 2.0 ** (np.finfo(value.data.dtype).nmant + 1):
            warn(
                f"The id {value.name} is stored as {value.data.dtype}, which cannot tell ids as large as "
                f"{largest:.3g} apart, so units may have merged. Read it as integers or text.",
                DataWarning,
            )
    return ids


def usable_rows(sample: Sample, chosen: Mask, source: Source, fail: bool) -> Mask:
    """The chosen rows that are complete and have a positive weight."""
    index = source.table.index
    variables = [*sample.values.values(), sample.ids, *sample.factors.values()]
    others = [v for v in (sample.weights, sample.times and sample.times.periods) if v is not None]
    usable = complete_rows([*variables, *others], chosen, index, fail)
    if sample.weights is not None:
        usable = positive_weights(sample.weights, usable, index)
    for value in variables:
        refuse_undefined(value, usable, index)
    warn_about_missing_ids(sample.ids, chosen, index)
    return usable
