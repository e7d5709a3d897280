"""Sort rows by unit and period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyrqpd.errors import DataError
from rcompat.formula.levels import as_factor
from rcompat.formula.values import Factor, Floats, Mask, Number, Rows, Value


class Times(NamedTuple):
    """Each row's time, as the user gave it and as a period number."""

    given: Value
    periods: Number


@dataclass(frozen=True, eq=False)
class Groups:
    """Some rows of the data in design order."""

    rows: Rows
    #: The place of each of `rows` among them in the data's order.
    position: Rows
    starts: Rows
    units: pd.Index
    periods: NDArray[np.int64] | None
    weights: Floats | None

    @property
    def unit_of_row(self) -> Rows:
        """The number of each row's unit."""
        return np.repeat(np.arange(len(self.units)), np.diff(self.starts))


def group_rows(ids: Factor, chosen: Mask, times: Times | None = None, weights: Value | None = None) -> Groups:
    """Sort the chosen rows, of which there is at least one."""
    kept = slice(None) if chosen.all() else np.flatnonzero(chosen)
    position = sort_rows(ids.codes[kept], None if times is None else times.periods.data[kept])
    rows = position if isinstance(kept, slice) else kept[position]
    if times is not None:
        check_unique_periods(ids, times, rows)
    sizes = np.bincount(ids.codes[kept])
    return Groups(
        rows,
        position,
        np.concatenate(([0], np.cumsum(sizes[sizes > 0]))),
        ids.levels[np.flatnonzero(sizes)],
        None if times is None else times.periods.data[rows],
        None if weights is None else weights.floats()[rows],
    )


def sort_rows(units: NDArray[np.signedinteger], periods: NDArray[np.int64] | None = None) -> Rows:
    """The order by unit, then period, then position."""
    n, key = len(units), units.astype(np.int64)
    if n == 0:
        return np.arange(0)
    span = 1 if periods is None else int(periods.max()) - int(periods.min()) + 1
    if periods is not None:
        if (int(key.max()) + 1) * span * n >= 2**63:
            return np.lexsort((periods, units))
        key *= span
        key += periods - periods.min()
    # With the position packed in, a plain sort is stable, in place, and much faster than argsort.
    key *= n
    key += np.arange(n)
    key.sort()
    key %= n
    return key.astype(np.intp, copy=False)


def check_unique_periods(ids: Factor, times: Times, rows: Rows, advice: str = "") -> None:
    """Refuse two of the sorted `rows` with one unit and one period."""
    time, periods = times
    repeated = rows[1:][(np.diff(ids.codes[rows]) == 0) & (np.diff(periods.data[rows]) == 0)]
    if len(repeated):
        when = as_factor(time)
        pairs = ", ".join(f"({ids.labels[ids.codes[i]]}, {when.labels[when.codes[i]]})" for i in repeated[:5])
        raise DataError(
            f"The data have duplicate ({ids.name}, {time.name}) pairs in {len(repeated):,} of their rows, "
            f"such as {pairs}. Each unit can have one row a period: drop or combine the others.{advice}"
        )
