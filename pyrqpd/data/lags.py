"""`lag`, `lead` and `diff` within units."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pyrqpd.cautions import Caution, warn
from pyrqpd.data.clock import check_spacing
from pyrqpd.data.grouping import Times, check_unique_periods, sort_rows
from rcompat.formula import FormulaError
from rcompat.formula.functions.arguments import Function, whole
from rcompat.formula.levels import as_factor
from rcompat.formula.operators import binary
from rcompat.formula.values import Factor, Mask, Number, Rows, Value

_FARTHEST = 1_000_000
_SIDES: tuple[Literal["left"], Literal["right"]] = "left", "right"

#: Each row's unit and time.
Timeline = tuple[Factor, Times]


class Lags:
    """Finds the row of the same unit some periods earlier. `timeline` is called on first use."""

    def __init__(self, timeline: Callable[[], Timeline]) -> None:
        self._timeline = timeline
        self._at_gaps: list[Rows] = []

    @property
    def functions(self) -> dict[str, Function]:
        """The functions to offer in a formula."""
        return {"lag": self.lag, "lead": self.lead, "diff": self.diff}

    def lag(self, x: Value, k: Value | None = None) -> Value:
        """`x` as it was `k` periods earlier, or NA; a negative `k` looks ahead."""
        if not x.per_row:
            raise FormulaError(f"lag() and diff() need a column, and {x.name} is not one.")
        return x.take(self._earlier(whole(k, 1, -_FARTHEST, _FARTHEST)))

    def lead(self, x: Value, n: Value | None = None) -> Value:
        """`x` as it will be `n` periods later, or NA."""
        return self.lag(x, Number(np.array([-float(whole(n, 1, -_FARTHEST, _FARTHEST))])))

    def warn_of_gaps(self, chosen: Mask) -> None:
        """Say how many of the chosen rows look for a period that their unit skips."""
        rows = np.unique(np.concatenate([np.zeros(0, np.intp), *self._at_gaps]))
        if len(rows := rows[chosen[rows]]):
            ids, (time, _) = self._timeline()
            when = as_factor(time)
            warn(
                Caution(
                    "period-gaps",
                    f"Lags are missing in {len(rows):,} of the rows because of gaps in {time.name}, such as "
                    f"for {ids.name} {ids.labels[ids.codes[rows[0]]]} at "
                    f"{when.labels[when.codes[rows[0]]]}. If the periods are in fact neighbours, number "
                    "them 1, 2, 3 and so on.",
                    (time.name,),
                )
            )

    def diff(self, x: Value, lag: Value | None = None) -> Value:
        """The change in `x` over `lag` periods."""
        return binary("-", x, self.lag(x, lag), f"diff({x.name})")

    @cached_property
    def _sorted(self) -> tuple[int, Rows, np.ndarray, pd.Index, np.ndarray]:
        ids, times = self._timeline()
        time, periods = times
        check_spacing(time)
        rows = np.flatnonzero(~(ids.missing() | periods.missing()))
        rows = rows[sort_rows(ids.codes[rows], periods.data[rows])]
        check_unique_periods(ids, times, rows, " Lags look at all rows, also those outside subset=.")
        ranks, distinct = pd.factorize(periods.data[rows], sort=True)
        return len(ids), rows, ids.codes[rows] * np.int64(len(distinct)), pd.Index(distinct), ranks

    def _earlier(self, k: int) -> Rows:
        n, rows, unit_keys, distinct, ranks = self._sorted
        keys, wanted_ranks = unit_keys + ranks, distinct.get_indexer(distinct - k)[ranks]
        wanted = unit_keys + wanted_ranks
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        earlier = np.full(n, -1)
        earlier[rows] = np.where((wanted_ranks >= 0) & (keys[found] == wanted), rows[found], -1)
        period = distinct.to_numpy()[ranks]
        first, last = (
            period[np.searchsorted(unit_keys, unit_keys, side) - (side == "right")] for side in _SIDES
        )
        self._at_gaps.append(rows[(earlier[rows] < 0) & (period - k > first) & (period - k < last)])
        return earlier
