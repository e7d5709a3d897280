"""Find the regressors that hold earlier values of the response, from their values."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from pyrqpd.data.design import Design
from pyrqpd.solver.problem import Floats, Ints

#: Lags up to this order are looked for. A longer one hardly biases a panel short enough to matter.
_LONGEST_LAG = 4
#: The share of pairs of rows that must agree. The rest allow for gaps and for revised values.
_MOST_PAIRS = 0.9
#: Among fewer pairs of rows than this, agreement could be chance.
_FEWEST_PAIRS = 20
#: The first rows show a lag as well as all do.
_ROWS = 5000
REMEDY = (
    "With 10 periods or more, use time= and summary(bsmethod='pairs', debias='jackknife'). Or instrument it "
    "by the lag of an exogenous regressor, as in {y} ~ x | id | lag({y}) ~ lag(x)."
)


def lagged_responses(design: Design) -> list[str]:
    """The columns and instruments that are a lag of the response, or an increasing function of one.

    So a ready-made lag is found under any name, also when it was rounded, rescaled or logged.
    """
    n = min(len(design.y), _ROWS)
    y = design.y[:n] if design.offset is None else design.y[:n] + design.offset[:n]
    full = design.full_columns[int(design.has_intercept) :]
    X = design.X[:n][:, full].toarray() if design.is_wide else design.X[:n, full]
    columns = {design.columns[j]: x for j, x in zip(full, X.T, strict=True)}
    if design.instruments is not None:
        columns |= dict(zip(design.instrument_names, design.instruments[:n].T, strict=True))
    is_named = re.compile(rf"lag\({re.escape(design.response)}[,)]").match
    found = {name for name in columns if is_named(name)}
    unit = design.unit_of_row[:n]
    candidates = {name: x for name, x in columns.items() if len(np.unique(x)) > 2}
    for later, earlier in _pairs(unit, None if design.time is None else design.time[:n]):
        order = np.argsort(y[earlier], kind="stable")
        found |= {name for name, x in candidates.items() if _rises_with(x[later[order]], y[earlier[order]])}
    if design.time is None:  # the rows may be in any order
        found |= {name for name, x in candidates.items() if _repeats_response(x, y, unit)}
    return [name for name in columns if name in found]


def _pairs(unit: Ints, time: Ints | None) -> Iterator[tuple[Ints, Ints]]:
    """For each lag, the rows that have it and the rows that it refers to."""
    for lag in range(1, _LONGEST_LAG + 1):
        is_pair = unit[lag:] == unit[:-lag]
        if time is not None:
            is_pair &= time[lag:] - time[:-lag] == lag
        if len(earlier := np.flatnonzero(is_pair)) >= _FEWEST_PAIRS:
            yield earlier + lag, earlier


def _rises_with(x: Floats, y: Floats) -> bool:
    """Whether x is an increasing function of y, which is sorted. A merely close relation zigzags."""
    steps = np.diff(x)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(rises >= _FEWEST_PAIRS / 2 and rises >= _MOST_PAIRS * (rises + falls) and np.ptp(y) > 0)


def _repeats_response(x: Floats, y: Floats, unit: Ints) -> bool:
    """Whether x takes the values that the response has in other rows of its unit, and not by ties."""
    is_own = x == y
    if len(np.unique(y)) < len(y) / 4 or is_own.mean() > 0.5:
        return False
    repeated = np.isin(unit + 1j * x, unit + 1j * y) & ~is_own
    # All rows of a unit but its first can repeat one of its responses, and each does so once.
    distinct = len(np.unique((unit + 1j * x)[repeated]))
    return distinct >= max(_FEWEST_PAIRS, 0.5 * (len(y) - len(np.unique(unit))))
