"""Find the regressors that hold earlier values of the response, from their values."""

from __future__ import annotations

import re
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from pyrqpd.data.design import Design
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.solver.wide.matrix import dense

#: From this many periods on, the study `dynamic` finds that the jackknife removes most of a lag's bias.
ENOUGH_FOR_JACKKNIFE = 10
REMEDY = (
    f"With {ENOUGH_FOR_JACKKNIFE} periods or more, use time= and summary(bsmethod='pairs', "
    "debias='jackknife'). Or instrument it by the lag of an exogenous regressor, as in "
    "{y} ~ x | id | lag({y}) ~ lag(x)."
)
#: Lags up to this order are looked for.
_LONGEST_LAG = 3
#: The partial correlation that makes a column a lag. It allows for rounding and for revised values.
_SAME = 0.98
#: Among fewer pairs of rows than this, agreement could be chance.
_FEWEST_PAIRS = 20
#: The first rows show a lag as well as all do.
_ROWS = 2000

_found: WeakKeyDictionary[Design, list[str]] = WeakKeyDictionary()


def lagged_responses(design: Design) -> list[str]:
    """The columns and instruments that are a lag of the response, or of its level if it is a change.

    So a ready-made lag is found under any name, also when it was rounded, rescaled, logged or interacted.
    """
    if design not in _found:
        _found[design] = _search(design)
    return _found[design]


def _search(design: Design) -> list[str]:
    n, full = min(len(design.y), _ROWS), design.full_columns[int(design.has_intercept) :]
    full = full[~design.is_dummy[full]]
    names, X = [design.columns[j] for j in full], dense(design.X[:n][:, full])
    if design.instruments is not None:
        names, X = [*names, *design.instrument_names], np.hstack([X, design.instruments[:n]])
    if not names:
        return []
    y, unit = (
        design.y[:n] if design.offset is None else design.y[:n] + design.offset[:n],
        design.unit_of_row[:n],
    )
    is_lag = np.array([bool(re.match(rf"lag\({re.escape(design.response)}[,)]", name)) for name in names])
    # Ranks find a monotone function of the lag. An interaction is the lag wherever it is not zero.
    both = np.hstack([X, np.apply_along_axis(_ranks, 0, X), X])
    response = np.repeat(np.column_stack([y, _ranks(y), y]), len(names), axis=1)
    counted = np.hstack([np.ones((n, 2 * len(names))), X != 0])
    for later, earlier in _pairs(unit, None if design.time is None else design.time[:n]):
        close = _partial_correlations(both[later], response[earlier], both[earlier], counted[later]) > _SAME
        is_lag |= close.reshape(3, -1).any(axis=0)
    if design.time is None:  # the rows may be in any order
        is_lag |= [_repeats_response(x, y, unit) for x in X.T]
    return [name for name, found in zip(names, is_lag, strict=True) if found]


def _ranks(values: Floats) -> Floats:
    return np.unique(values, return_inverse=True)[1].astype(float)


def _pairs(unit: Ints, time: Ints | None) -> Iterator[tuple[Ints, Ints]]:
    """Rows, and the rows that a lag may refer to: so many places or periods earlier in their unit."""
    for lag in range(1, _LONGEST_LAG + 1):
        earlier = np.flatnonzero(unit[lag:] == unit[:-lag])
        yield earlier + lag, earlier
        if time is None:  # the newest row may come first
            yield earlier, earlier + lag
        elif not (is_regular := time[earlier + lag] - time[earlier] == lag).all():
            yield earlier[is_regular] + lag, earlier[is_regular]


def _partial_correlations(x: Floats, y: Floats, given: Floats, counted: Floats) -> Floats:
    """By column: the size of the correlation of x and y, net of `given`, over the counted rows.

    Net of its own last value, a lagged level moves with the last change as a lag does with the last response.
    A regressor that merely explains the response well does neither.
    """
    counts = counted.sum(axis=0)
    x, y, given = (
        (one - (one * counted).sum(axis=0) / np.maximum(counts, 1)) * counted for one in (x, y, given)
    )
    given = given / (np.linalg.norm(given, axis=0) + 1e-150)
    left_x, left_y = (one - given * (given * one).sum(axis=0) for one in (x, y))
    of_x, of_y = np.linalg.norm(left_x, axis=0), np.linalg.norm(left_y, axis=0)
    varies = (of_x > 1e-6 * np.linalg.norm(x, axis=0)) & (of_y > 1e-6 * np.linalg.norm(y, axis=0))
    return (
        np.abs((left_x * left_y).sum(axis=0)) / (of_x * of_y + 1e-300) * (varies & (counts >= _FEWEST_PAIRS))
    )


def _repeats_response(x: Floats, y: Floats, unit: Ints) -> bool:
    """Whether x takes the values that the response has in other rows of its unit, and not by ties."""
    repeated = np.isin(x, y) & (x != y)
    # All rows of a unit but its first can repeat one of its responses, and each does so once.
    needed = max(_FEWEST_PAIRS, (len(y) - unit[-1] - 1) / 2)
    if repeated.sum() < needed or len(np.unique(y)) < len(y) / 4:
        return False
    return len(np.intersect1d((unit + 1j * x)[repeated], unit + 1j * y)) >= needed
