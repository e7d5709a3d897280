"""The steps that take the time, which each backend runs in its own way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from pyrqpd.solver.near import profile, reduced
from pyrqpd.solver.near.band import Band, Size
from pyrqpd.solver.near.entries import Members, Profile
from pyrqpd.solver.problem import Floats, Problem


class Profiler(Protocol):
    """Profiles of some members, at slopes that are member by tau by column."""

    def __call__(self, beta: Floats) -> Profile:
        """The profile alone."""

    def with_band(self, beta: Floats, size: Size) -> tuple[Profile, Band]:
        """The profile, and the entries near it."""

    def with_effects(self, beta: Floats) -> tuple[Profile, Floats]:
        """The profile, and optimal effects. On a flat stretch they are near its analytic centre."""


@dataclass(frozen=True)
class Backend:
    """`profile.py` and `reduced.py` describe the three."""

    profiler: Callable[[Problem, Members], Profiler]
    normal_matrices: Callable[[Problem, Band, Size, Floats], Floats]
    solve_band: Callable[[Problem, Band, Size, Floats, Floats, int], reduced.Optimum]
    #: Members times entries that are worked on together. NumPy's must stay in the cache.
    piece_size: int = 120_000
    #: So many members take no longer than one.
    lanes: int = 1


NUMPY = Backend(profile.Profiler, reduced.normal_matrices, reduced.solve)
