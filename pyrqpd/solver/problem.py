"""What every solver takes and returns.

A problem and one member of a batch define the linear program

    minimise  sum_k tauw[k] sum_j weights[j] rho_taus[k](y[k, j] - X[j] @ beta[k] - alpha[unit of j])
              + sum_i penalty[i] |alpha[i]| / 2
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pyrqpd.system import blas, saved

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
#: An array, or a `scipy.sparse.csr_array` if the design is wide.
Matrix = Any
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Problem:
    """The part of the program that a batch shares."""

    X: Matrix
    #: Unit i owns rows `starts[i]:starts[i + 1]`. None for a plain regression, which has one tau.
    starts: Ints | None
    taus: Floats
    tauw: Floats
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows of each unit."""
        return np.zeros(0, np.intp) if self.starts is None else np.diff(self.starts)

    @property
    def n_units(self) -> int:
        """The number of effects."""
        return len(self.sizes)

    def alone(self, tau: float) -> Problem:
        """The problem of one quantile on the same X."""
        single = Problem(self.X, self.starts, np.array([tau]), np.ones(1))
        object.__setattr__(single, "_derived", self._derived)
        return single

    def derived(self, build: Callable[[Problem], T]) -> T:
        """Return `build(self)`, computed once. It may depend on X, the units and the number of taus."""
        key = build, len(self.taus)
        if key not in self._derived:
            # On one BLAS thread, so that a worker derives the same bits as its parent.
            with self._derived.setdefault("lock", threading.RLock()), blas.one_thread():
                if key not in self._derived:
                    self._derived[key] = build(self)
        return self._derived[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.X, self.starts, self.taus, self.tauw)


@dataclass(frozen=True, eq=False)
class Batch:
    """What varies between members. An axis of length 1 is shared."""

    #: Member by tau by row.
    y: Floats
    #: Member by row, not negative. None means 1.
    weights: Floats | None = None
    #: Member by unit, on rqpd's lambda scale. None means no penalty.
    penalty: Floats | None = None
    #: Slopes near every member's optimum, tau by column. Only speed depends on them.
    guess: Floats | None = None

    def __len__(self) -> int:
        return max(len(part) for part in (self.y, self.weights, self.penalty) if part is not None)

    def __getitem__(self, members: slice | Ints) -> Batch:
        def pick(part: Floats) -> Floats:
            return part if len(part) == 1 else part[members]

        weights, penalty = (None if part is None else pick(part) for part in (self.weights, self.penalty))
        return Batch(pick(self.y), weights, penalty, self.guess)


@dataclass(frozen=True, eq=False)
class Solution:
    """One entry per member of the batch."""

    #: Member by tau by column.
    beta: Floats
    #: Member by unit.
    alpha: Floats
    iterations: Ints
    converged: NDArray[np.bool_]

    @classmethod
    def empty(cls, problem: Problem, size: int) -> Solution:
        """Room for a kernel to fill."""
        beta = np.zeros((size, len(problem.taus), problem.X.shape[1]))
        return cls(beta, np.zeros((size, problem.n_units)), np.zeros(size, np.intp), np.zeros(size, bool))

    @classmethod
    def join(cls, parts: Sequence[Solution]) -> Solution:
        """The members of several solutions, in order."""
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def __setitem__(self, members: Ints, other: Solution) -> None:
        for part in fields(self):
            getattr(self, part.name)[members] = getattr(other, part.name)


@saved.kind("control", public=True)
@dataclass(frozen=True)
class Limits:
    """When to stop. As in R, `maxiter = k` allows k + 1 iterations."""

    small: float = 1e-6
    maxiter: int = 100
    #: Whether a solve may keep to the entries near a guess, and prove its optimum on the rest.
    presolve: bool = True


Solver = Callable[[Problem, Batch, Limits], Solution]


def check_loss(residuals: Floats, tau: Floats | float) -> Floats:
    """The check function rho_tau, elementwise."""
    return residuals * (tau - (residuals < 0))
