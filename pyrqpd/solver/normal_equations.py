"""A'QA x = A'r for a batch, with the unit effects eliminated section by section."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyrqpd.solver.layout import Layout
from pyrqpd.solver.problem import Floats
from pyrqpd.solver.rules import RIDGE

#: Up to this many slopes, one batched LU call is cheaper than a Cholesky call for each member.
_SMALL_SYSTEM = 16
_TINY = np.finfo(float).tiny


class NormalEquations:
    """The Schur complement of the effects' diagonal block. Every section is added before the first solve."""

    def __init__(self, members: int, n_taus: int, n_columns: int) -> None:
        self._matrix = np.zeros((members, n_taus * n_columns, n_taus * n_columns))
        #: The blocks on the matrix's diagonal, and that diagonal before cancellation.
        self._blocks = np.zeros((members, n_taus, n_columns, n_columns))
        self._size = np.zeros((members, n_taus, n_columns))
        self._factors: list[Floats] | None = None

    def add(self, layout: Layout, q: Floats) -> Effects:
        """Add a section with stacked weights q.

        A diagonal block is the spread of x around its q-weighted unit means, plus the spread of those
        means. Both are positive semidefinite, so an intercept or a unit-level column cancels nothing.
        """
        (members, n_taus, n_columns), n_within = self._size.shape, layout.n_within
        rows, penalty_rows = layout.split(q)
        mass, (moments, gram) = layout.unit_sums(rows), layout.moments(rows)
        others = _sum_of_others(mass, penalty_rows)
        diagonal = mass[:, 0] + others[:, 0]
        offsets = moments / mass[:, :, None]
        self._size[..., :n_within] += gram.diagonal(0, -1, -2)
        self._blocks[..., :n_within, :n_within] += gram - offsets @ moments.swapaxes(-1, -2)
        if penalty_rows.size or n_taus > 1:
            centres = np.empty((members, n_taus, *layout.means.shape))
            np.add(offsets, layout.means[:n_within], out=centres[:, :, :n_within])
            centres[:, :, n_within:] = layout.means[n_within:]
            share = mass * others / diagonal[:, None]
            spread = (centres * share[:, :, None]) @ centres.swapaxes(-1, -2)
            self._blocks += spread
            self._size += spread.diagonal(0, -1, -2)
        if n_taus > 1:
            centres *= (mass / np.sqrt(diagonal)[:, None])[:, :, None]
            flat = centres.reshape(members, n_taus * n_columns, diagonal.shape[1])
            self._matrix -= flat @ flat.swapaxes(-1, -2)
        return Effects(layout, mass, moments, diagonal)

    def factor(self) -> None:
        """Complete the matrix."""
        matrix, (members, n_taus, n_columns) = self._matrix, self._size.shape
        np.einsum("bkikj->bkij", matrix.reshape(members, n_taus, n_columns, n_taus, n_columns))[...] = (
            self._blocks
        )
        size = self._size.reshape(members, -1)
        matrix.reshape(members, -1)[:, :: size.shape[1] + 1] += RIDGE * size + _TINY
        if matrix.shape[1] > _SMALL_SYSTEM:
            self._factors = [_cholesky(*pair) for pair in zip(matrix, size, strict=True)]

    def solve(self, side: Floats) -> np.ndarray:
        """The slopes, member by tau by column, for the sum of the sections' reduced right-hand sides."""
        reduced = side.reshape(self._matrix.shape[:2])
        if self._factors is None:
            return np.linalg.solve(self._matrix, reduced[..., None]).reshape(self._size.shape)
        pairs = zip(self._factors, reduced, strict=True)
        return np.reshape([lapack.dpotrs(factor, r, lower=True)[0] for factor, r in pairs], self._size.shape)


class Effects:
    """The equations of one section's effects."""

    def __init__(self, layout: Layout, mass: Floats, moments: Floats, diagonal: Floats) -> None:
        self._layout, self._mass, self._moments, self._diagonal = layout, mass, moments, diagonal

    def reduce(self, r: Floats) -> Floats:
        """What a stacked vector r gives to the slopes' right-hand side."""
        layout = self._layout
        rows, penalty_rows = layout.split(r)
        sums = layout.unit_sums(rows)
        alpha = _over_taus(sums) + (penalty_rows if penalty_rows.size else 0.0)
        alpha /= self._diagonal
        sums -= self._mass * alpha[:, None]
        reduced = sums @ layout.means.T
        reduced[..., : layout.n_within] += (
            rows @ layout.within.T - (self._moments @ alpha[:, None, :, None])[..., 0]
        )
        self._at_zero_slopes = alpha
        return reduced

    def given(self, beta: Floats) -> Floats:
        """The effects that go with these slopes, for the r that was reduced last."""
        taken = (beta @ self._layout.means) * self._mass
        taken += (beta[:, :, None, : self._layout.n_within] @ self._moments)[:, :, 0]
        return self._at_zero_slopes - _over_taus(taken) / self._diagonal


def _over_taus(values: Floats) -> Floats:
    return values[:, 0] if values.shape[1] == 1 else values.sum(axis=1)


def _sum_of_others(mass: Floats, penalty_rows: Floats) -> Floats:
    """For each tau, the unit's mass in the other blocks and its penalty row, without subtracting."""
    if mass.shape[1] == 1 and penalty_rows.size:
        return penalty_rows[:, None]
    others = np.zeros_like(mass)
    if mass.shape[1] > 1:
        np.cumsum(mass[:, :-1], axis=1, out=others[:, 1:])
        others[:, :-1] += np.cumsum(mass[:, :0:-1], axis=1)[:, ::-1]
    if penalty_rows.size:
        others += penalty_rows[:, None]
    return others


def _cholesky(matrix: Floats, size: Floats) -> Floats:
    """The lower factor, with a larger ridge where rounding made the matrix indefinite."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    for ridge in RIDGE * 10.0 ** np.arange(1, 6):
        if not failed:
            break
        factor, failed = lapack.dpotrf(matrix + np.diag(ridge * size), lower=True)
    return np.full_like(matrix, np.nan) if failed else factor
