"""The best unit effects for given slopes: a weighted quantile of each unit's residuals."""

from __future__ import annotations

import numpy as np

from pyrqpd.solver.problem import Floats, Ints

_PIECE_SIZE = 200_000


def effect_bounds(
    residuals: Floats,
    starts: Ints,
    taus: Floats,
    tauw: Floats,
    weights: Floats | None = None,
    penalty: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The ends of each unit's interval of optimal effects.

    `residuals` are y less X beta, tau by row; `weights` are by row and `penalty` by unit.
    """
    sizes = np.diff(starts)
    bounds = np.empty((2, len(sizes)))
    for length in np.unique(sizes):
        alike = np.flatnonzero(sizes == length)
        step = max(1, _PIECE_SIZE // (length * len(taus)))
        for first in range(0, len(alike), step):
            units = alike[first : first + step]
            rows = starts[units, None] + np.arange(length)
            values = np.hstack(list(residuals[:, rows]))
            row_mass = np.ones(rows.shape) if weights is None else weights[rows]
            mass = np.hstack([share * row_mass for share in tauw])
            below = row_mass.sum(axis=1) * (tauw @ taus)
            if penalty is not None:
                values = np.column_stack([values, np.zeros(len(units))])
                mass, below = np.column_stack([mass, penalty[units]]), below + penalty[units] / 2
            order = np.argsort(values, axis=1)
            total = np.cumsum(np.take_along_axis(mass, order, axis=1), axis=1)
            each = np.arange(len(units))
            for bound, slack in zip(bounds, (1 - 1e-10, 1 + 1e-10), strict=True):
                rank = (total[:, :-1] < (below * slack)[:, None]).sum(axis=1)
                bound[units] = values[each, order[each, rank]]
    return bounds[0], bounds[1]
