"""The slopes that people report, to which the checks of bias confine themselves."""

from __future__ import annotations

import numpy as np

from pyrqpd.data.design import Design
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.identification import between_columns
from pyrqpd.solver.problem import Floats
from pyrqpd.solver.wide.matrix import dense


def reported_columns(model: Model) -> np.ndarray:
    """By column: whether it varies within units, and is no dummy of a period or of a further factor."""
    design = model.design
    reported = np.isin(np.arange(len(design.columns)), design.full_columns) & ~design.is_dummy
    reported[[*range(design.has_intercept), *between_columns(model)]] = False
    for j in np.flatnonzero(reported):
        reported[j] = not _is_period_dummy(design, dense(design.X[:, j : j + 1])[:, 0])
    return reported


def _is_period_dummy(design: Design, column: Floats) -> bool:
    """Without `time=`, it is one that marks one row of each longest unit, and at most one of any other."""
    if not ((column == 0) | (column == 1)).all():
        return False
    if design.time is not None:
        return np.array_equal(column == 1, design.time == design.time[column.argmax()])
    marked = np.add.reduceat(column, design.starts[:-1])
    return bool(marked.max() == 1 and marked[design.sizes == design.sizes.max()].all())
