"""What an estimator takes and returns: variations of the data, and the coefficients of each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pyrqpd.data.design import Design
from pyrqpd.solver.problem import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sample:
    """Variations of the data to fit. The first axis is the member; one of length 1 is shared."""

    #: Member by tau by row.
    y: Floats
    #: Member by unit: multiplies the unit's rows.
    unit_weights: Floats | None = None
    #: Member by unit: multiplies the unit's penalty.
    penalty_weights: Floats | None = None
    #: Member by row: multiplies the row, on top of its unit's weight.
    row_weights: Floats | None = None

    def weights(self, design: Design) -> Floats | None:
        """Member by row: the observation weights times the sample's. None means 1."""
        weights = None if design.weights is None else design.weights[None]
        if self.unit_weights is None:
            return weights
        resampled = np.repeat(self.unit_weights, design.sizes, axis=1)
        if self.row_weights is not None:
            resampled *= self.row_weights
        return resampled if weights is None else resampled * weights

    def members(self, design: Design) -> Iterator[tuple[Floats, Floats]]:
        """Each member's response and row weights, for an estimator that takes one response for all taus."""
        weights = self.weights(design)
        return zip(
            *np.broadcast_arrays(self.y[:, 0], np.ones(1) if weights is None else weights), strict=True
        )


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One entry per member of a sample."""

    #: Member by tau by column.
    beta: Floats
    #: Member by problem by unit: one set of effects if the quantiles share them, else one for each.
    alpha: Floats
    iterations: Ints
    converged: NDArray[np.bool_]
    #: Whatever else the estimator finds, by name.
    extra: dict[str, Floats] = field(default_factory=dict)
