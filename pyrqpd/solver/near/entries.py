"""The program as a list of entries: each row at each tau, and then each unit's penalty."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy import linalg

from pyrqpd.solver import indicators, rules
from pyrqpd.solver.basis import moments, triangle, within_leverage
from pyrqpd.solver.problem import Batch, Floats, Ints, Problem


@dataclass(eq=False)
class ByMember:
    """A dataclass whose arrays all have the members on their first axis."""

    def __getitem__(self, members: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[members] for field in fields(self)))

    def __setitem__(self, members: Any, other: Self) -> None:
        for field in fields(self):
            getattr(self, field.name)[members] = getattr(other, field.name)


@dataclass(eq=False)
class Members:
    """A batch's data, with no part missing. A first axis of length 1 is shared, and no weight is zero."""

    count: int
    y: Floats
    weights: Floats
    penalty: Floats

    @classmethod
    def of(cls, problem: Problem, batch: Batch) -> Members:
        """A weight of zero becomes a tiny one, so that every unit has a best effect."""
        weights = np.broadcast_to(1.0, (1, len(problem.X)))
        if batch.weights is not None:
            weights = np.maximum(batch.weights, rules.ZERO_WEIGHT)
        penalty = np.zeros((1, problem.n_units)) if batch.penalty is None else batch.penalty
        return cls(len(batch), batch.y, weights, np.maximum(penalty, rules.ZERO_WEIGHT))

    def __getitem__(self, chosen: Ints) -> Members:
        parts = self.y, self.weights, self.penalty
        return Members(len(chosen), *(part if len(part) == 1 else part[chosen] for part in parts))


@dataclass(eq=False)
class Profile(ByMember):
    """The objective at given slopes, with the effects minimised out."""

    #: Member by tau by column, in the coordinates of `Entries.transform`.
    beta: Floats
    objective: Floats
    #: The sum of x times the weighted rank score, which is minus a subgradient. Member by tau by column.
    score: Floats
    #: Member by unit: the lowest optimal effect, and how far the highest lies above it.
    effects: Floats
    stretch: Floats


@dataclass(eq=False)
class Signs(ByMember):
    """Where a profile leaves each entry."""

    #: Member by entry, net of the lowest optimal effect.
    residuals: Floats
    #: Member by unit: the one entry whose residual is zero, and the part of its weight that counts as below.
    pivots: Ints
    below: Floats


class Entries:
    """What all members share."""

    def __init__(self, problem: Problem) -> None:
        (self.n_rows, p), self.n_taus, self.n_units = problem.X.shape, len(problem.taus), problem.n_units
        #: The number of entries before the penalties, and of all.
        self.n_data = self.n_rows * self.n_taus
        self.count = self.n_data + self.n_units
        self.unit_of_row = np.repeat(np.arange(self.n_units, dtype=np.int32), problem.sizes)
        found = problem.derived(indicators.find)
        dummies = np.arange(p)[found[0] if found else slice(0)]
        dense = np.delete(np.arange(p), dummies)
        factor = triangle(problem.derived(moments).total[:, dense]) / np.sqrt(self.n_rows)
        #: X times this has orthogonal columns with a mean square of 1, and then any period dummies.
        self.transform = np.zeros((p, p))
        self.transform[dense, : len(dense)] = linalg.solve_triangular(factor, np.eye(len(dense)))
        self.transform[dummies, len(dense) :] = np.eye(len(dummies))
        self.n_dense = len(dense)
        self.steadiness = _steadiness(problem)
        #: The last bits of a residual, which are overwritten by its place in the unit to break ties.
        self.tag_bits = 2 ** int(problem.sizes.max(initial=0) * self.n_taus).bit_length() - 1

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of member by tau by row, and of member by unit."""
        rows = values[:, : self.n_data].reshape(len(values), self.n_taus, self.n_rows)
        return rows, values[:, self.n_data :]


def _steadiness(problem: Problem) -> np.ndarray:
    """By row and then by unit: the inverse of how far an error in the slopes moves a residual.

    That grows with the row's leverage and, through the effect, with that of the unit's other rows.
    """
    leverage = within_leverage(Problem(problem.X, None, problem.taus, problem.tauw)) + 1 / len(problem.X)
    if problem.starts is not None:
        leverage += problem.derived(within_leverage)
        typical = np.add.reduceat(leverage, problem.starts[:-1]) / problem.sizes
        leverage = np.r_[leverage + np.repeat(typical, problem.sizes), typical]
    return (leverage.mean() / leverage).astype(np.float32)
