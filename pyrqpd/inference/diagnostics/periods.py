"""Find the regressors that vary only by period, with or without `time=`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyrqpd.data.design import Design
from pyrqpd.inference.clusters import is_nested
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.solver.wide.matrix import dense

#: Periods with fewer rows than this, on average, share too little for a common shock to matter.
_FEWEST_ROWS = 3
#: With two periods, whatever varies by period is the dummy of one of them.
_FEWEST_PERIODS = 3


def period_columns(design: Design) -> tuple[list[int], Ints]:
    """The columns that a shock common to each period would confound, and each row's period.

    Dummies for single periods, and columns that together fit every period, measure those shocks instead. So
    do the factors after the id, which are fixed effects.
    """
    for period in _candidates(design):
        count = period.max() + 1
        if count < _FEWEST_PERIODS or len(period) < _FEWEST_ROWS * count:
            continue
        example = np.zeros(count, np.intp)
        example[period] = np.arange(len(period))
        values, head = dense(design.X[example]), slice(2000)
        likely = (values[period[head]] == dense(design.X[head])).all(axis=0) & (np.ptp(values, axis=0) > 0)
        if found := [
            j
            for j in np.flatnonzero(likely).tolist()
            if is_nested(period, dense(design.X[:, j : j + 1])[:, 0])
        ]:
            if _fit_every_period(values[:, found], is_guessed=design.time is None):
                return [], period
            is_dummy = design.is_dummy
            return [j for j in found if np.count_nonzero(values[:, j]) > 1 and not is_dummy[j]], period
    return [], period


def _fit_every_period(values: Floats, *, is_guessed: bool) -> bool:
    """Whether these columns, period by column, are as good as a dummy for each period.

    A row's place in its unit is too fine a guess where a unit has several rows in each period. The periods
    are then the groups of places that the columns tell apart.
    """
    centred = values - values.mean(axis=0)
    rank = np.linalg.matrix_rank(centred / np.abs(centred).max(axis=0), tol=1e-9)
    n_periods = len(np.unique(values, axis=0)) if is_guessed else len(values)
    return bool(n_periods >= _FEWEST_PERIODS and rank == n_periods - 1)


def _candidates(design: Design) -> Iterator[Ints]:
    """The periods; else the rows' places from either end of their unit, or a column that numbers them."""
    if design.time is not None:
        yield np.unique(design.time, return_inverse=True)[1]
        return
    unit, longest = design.unit_of_row, design.sizes.argmax()
    place = np.arange(len(unit)) - design.starts[unit]
    yield place
    if np.ptp(design.sizes):
        yield design.sizes[unit] - 1 - place
    for column in design.narrow().X.T:
        levels = np.unique(column[design.starts[longest] : design.starts[longest + 1]])
        if len(levels) == design.sizes[longest] and np.isin(column[:2000], levels).all():
            period = np.searchsorted(levels, column).clip(max=len(levels) - 1)
            if np.array_equal(levels[period], column) and len(np.unique(unit * len(levels) + period)) == len(
                unit
            ):
                yield period
