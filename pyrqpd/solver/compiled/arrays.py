"""The arrays that the compiled kernel works on.

A stacked vector runs unit by unit: the unit's rows at each tau, then any penalty row. A digest is the short
form of A'r or of A b. It starts with the within columns' entries, tau by tau. Then each unit has one entry
for each tau, its sum or its level, and one for its penalty row.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyrqpd.solver.basis import basis
from pyrqpd.solver.compiled.lanes import WIDTH
from pyrqpd.solver.problem import Floats, Ints, Problem


class Design(NamedTuple):
    """What all members share."""

    #: Padded with zeros to an odd number of columns: loops take the first alone and the rest in pairs.
    within: Floats
    means: Floats
    #: Without effects, all rows are one unit whose effect stays zero.
    starts: Ints
    taus: Floats
    tauw: Floats
    n_within: int
    has_effects: bool
    penalized: bool


#: Each stacked row's vectors lie side by side, so that a pass follows one pointer. After the state come
#: CHANGE: the predictor's delta_d / (d s), then the corrector's delta_d;
#: FOR_V: 1 / (v s + u d), then the factor by which a full step would multiply v; FOR_U: that factor for u.
Rows = Floats
SLOTS = 7
D, S, U, V, CHANGE, FOR_V, FOR_U = range(SLOTS)


class Sums(NamedTuple):
    """What passes over the rows give to the normal equations, and take from them."""

    #: Digests of q, of three parts of the right-hand side, and of the latest solution.
    mass: Floats
    predictor: Floats
    centring: Floats
    corrector: Floats
    fit: Floats
    #: Unit by tau by within column: the sums of q x.
    moments: Floats
    #: Tau by within column by within column: the lower triangle of the sum of q x x'.
    gram: Floats
    #: Room for three vectors for each row of the longest unit. Empty, and never used, with one within column.
    held: Floats


class System(NamedTuple):
    """The factored normal equations, and their latest solution as slopes followed by effects."""

    inverse_diagonal: Floats
    matrix: Floats
    size: Floats
    #: For the unit at hand: its q-weighted means, and for each tau the mass of the earlier ones.
    centres: Floats
    others: Floats
    step: Floats


def plain(array: Floats) -> Floats:
    """The one kind of array that the kernel is compiled for."""
    return np.require(array, float, ["C", "W"])


def design_of(problem: Problem, *, penalized: bool) -> Design:
    """The problem in its orthonormal basis."""
    coordinates, (n, p), has_effects = problem.derived(basis), problem.X.shape, problem.starts is not None
    return Design(
        problem.derived(_padded_within),
        plain(coordinates.means if has_effects else np.zeros((1, p))),
        np.array([0, n] if problem.starts is None else problem.starts, np.intp),
        plain(problem.taus),
        plain(problem.tauw),
        coordinates.within.shape[1],
        has_effects,
        penalized,
    )


def workspace(design: Design) -> tuple[Rows, Sums, System]:
    """Room for one set of lanes."""
    (n, stride), (n_units, p), n_taus = design.within.shape, design.means.shape, len(design.taus)
    digest, slopes = n_taus * stride + n_units * (n_taus + 1), n_taus * p
    held = 3 * np.diff(design.starts).max() if stride > 1 else 0
    return (
        _lanes([SLOTS * (n_taus * n + n_units * design.penalized)])[0],
        Sums(*_lanes([*[digest] * 5, n_units * n_taus * stride, n_taus * stride**2, held])),
        System(*_lanes([n_units, slopes**2, slopes, slopes, n_taus, slopes + n_units])),
    )


def _padded_within(problem: Problem) -> Floats:
    within = problem.derived(basis).within
    return np.hstack([within, np.zeros((len(within), 1 - within.shape[1] % 2))])


def _lanes(lengths: Sequence[int]) -> list[Floats]:
    """Zeroed arrays of so many vectors. Spare vectors between them keep them from sharing cache sets."""
    memory = np.zeros((sum(lengths) + 6 * len(lengths) + 2) * WIDTH)
    at, arrays = -memory.ctypes.data % 64 // 8, []
    for length in lengths:
        arrays.append(memory[at : at + length * WIDTH].reshape(length, WIDTH))
        at += (length + 6) * WIDTH
    return arrays
