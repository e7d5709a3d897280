"""The arrays that the compiled kernel works on.

A stacked vector runs unit by unit: the unit's rows at each tau, then any penalty row. A digest is the short
form of A'r or of A b. It starts with the within columns' entries, tau by tau. Then each unit has one entry
for each tau, its sum or its level, and one for its penalty row. Last come any dummies' entries, tau by tau,
with a spare one for the rows that have no dummy.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyrqpd.solver.basis import basis
from pyrqpd.solver.compiled.lanes import WIDTH
from pyrqpd.solver.layout import has_few_units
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
    #: The number of dummies. If there are any: each row's dummy, and its other columns with their means.
    n_levels: int
    levels: Ints
    dense: Floats
    #: With dummies: the units in an order that puts those with the same dummies together.
    turns: Ints
    has_few_units: bool


#: The units whose eliminations are applied to the matrix together.
GROUP = 12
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
    #: With dummies: q, in stacked order; and tau by dummy by column, the sums of q x and then of q.
    cells: Floats
    by_level: Floats


class System(NamedTuple):
    """The factored normal equations, and their latest solution as slopes followed by effects."""

    inverse_diagonal: Floats
    matrix: Floats
    size: Floats
    #: For the unit at hand: its q-weighted means, and for each tau the mass of the earlier ones.
    centres: Floats
    others: Floats
    #: Slope by unit of a group: the sums of q x, over the root of the diagonal. And their products so far.
    group: Floats
    taken: Floats
    step: Floats
    #: With few units: their matrix, a vector with an entry for each, and a group of W's rows, transposed.
    units: Floats
    by_unit: Floats
    tile: Floats
    #: Which rows of the group are not zero.
    is_filled: Ints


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
        coordinates.n_levels,
        np.zeros(0, np.intp) if coordinates.levels is None else coordinates.levels,
        problem.derived(_dense_columns),
        problem.derived(_turns),
        has_few_units(problem),
    )


def workspace(design: Design) -> tuple[Rows, Sums, System]:
    """Room for one set of lanes."""
    (n, stride), (n_units, p), n_taus = design.within.shape, design.means.shape, len(design.taus)
    n_levels = design.n_levels
    digest, slopes = n_taus * (stride + n_levels + 1) + n_units * (n_taus + 1), n_taus * (p + n_levels)
    held = 3 * np.diff(design.starts).max() if stride > 1 else 0
    of_dummies = [n_taus * n * (n_levels > 0), n_taus * (n_levels + 1) * (p + 1)]
    padded = (slopes + -slopes % 4) * (n_taus > 1 or n_levels > 0)
    matrix, group, taken, of_units = slopes**2, padded * GROUP, padded**2, [0, 0, 0]
    if design.has_few_units:
        rounded = n_units + -n_units % 4
        matrix, group, taken = slopes**2 // n_taus, slopes * n_units, rounded**2
        of_units = [n_units**2, n_units, rounded * GROUP]
    lengths = [n_units, matrix, slopes, slopes, n_taus, group, taken, slopes + n_units, *of_units]
    return (
        vectors([SLOTS * (n_taus * n + n_units * design.penalized)])[0],
        Sums(*vectors([*[digest] * 5, n_units * n_taus * stride, n_taus * stride**2, held, *of_dummies])),
        System._make([*vectors(lengths), np.zeros(padded, np.intp)]),
    )


def _turns(problem: Problem) -> Ints:
    coordinates = problem.derived(basis)
    if coordinates.levels is None or problem.starts is None:
        return np.zeros(0, np.intp)
    levels = (coordinates.levels + 1) % (coordinates.n_levels + 1)  # the baseline comes first
    return np.lexsort([ends.reduceat(levels, problem.starts[:-1]) for ends in (np.maximum, np.minimum)])


def _padded_within(problem: Problem) -> Floats:
    """Dummies are handled beside the further columns, so with them there are at least three."""
    coordinates = problem.derived(basis)
    n, width = coordinates.within.shape
    return np.hstack(
        [coordinates.within, np.zeros((n, max(width | 1, 3 * (coordinates.n_levels > 0)) - width))]
    )


def _dense_columns(problem: Problem) -> Floats:
    coordinates = problem.derived(basis)
    if coordinates.levels is None:
        return np.zeros((0, 0))
    dense = plain(np.repeat(coordinates.means, problem.sizes, axis=0))
    dense[:, : coordinates.within.shape[1]] += coordinates.within
    return dense


def vectors(lengths: Sequence[int]) -> list[Floats]:
    """Zeroed arrays of so many vectors. Spare vectors between them keep them from sharing cache sets."""
    memory = np.zeros((sum(lengths) + 6 * len(lengths) + 2) * WIDTH)
    at, arrays = -memory.ctypes.data % 64 // 8, []
    for length in lengths:
        arrays.append(memory[at : at + length * WIDTH].reshape(length, WIDTH))
        at += (length + 6) * WIDTH
    return arrays
