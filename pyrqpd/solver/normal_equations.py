"""A'QA x = A'r for a batch, with the unit effects eliminated."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyrqpd.solver.layout import Layout
from pyrqpd.solver.problem import Floats
from pyrqpd.solver.rules import RIDGE

#: Up to this many slopes, one batched LU call is cheaper than a Cholesky call for each member.
_SMALL_SYSTEM = 16


class NormalEquations:
    """The Schur complement of the effects' diagonal block, for stacked weights q."""

    def __init__(self, layout: Layout, q: Floats) -> None:
        self._layout = layout
        rows, penalty_rows = layout.split(q)
        self._mass = layout.unit_sums(rows)
        self._moments = layout.unit_moments(rows)
        others = _sum_of_others(self._mass, penalty_rows)
        self._diagonal = self._mass[:, 0] + others[:, 0]
        matrix, size = self._schur_complement(layout.gram(rows), others, coupled=bool(penalty_rows.size))
        self._matrix = matrix
        np.einsum("bii->bi", matrix)[...] += RIDGE * size + np.finfo(float).tiny
        small = matrix.shape[1] <= _SMALL_SYSTEM
        self._factors = None if small else [_cholesky(*pair) for pair in zip(matrix, size, strict=True)]

    def _schur_complement(self, gram: Floats, others: Floats, *, coupled: bool) -> tuple[Floats, Floats]:
        """The matrix, and its diagonal before cancellation.

        A diagonal block is the spread of x around its q-weighted unit means, plus the spread of those
        means. Both are positive semidefinite, so an intercept or a unit-level column cancels nothing.
        """
        members, n_taus, n_within = gram.shape[:3]
        n_columns = len(self._layout.means)
        offsets = self._moments / self._mass[:, :, None]
        blocks = np.zeros((members, n_taus, n_columns, n_columns))
        matrix = np.zeros((members, n_taus * n_columns, n_taus * n_columns))
        if coupled or n_taus > 1:
            centres = np.empty((members, n_taus, *self._layout.means.shape))
            centres[...] = self._layout.means
            centres[:, :, :n_within] += offsets
            share = self._mass * others / self._diagonal[:, None]
            blocks = (centres * share[:, :, None]) @ centres.swapaxes(-1, -2)
        if n_taus > 1:
            centres *= (self._mass / np.sqrt(self._diagonal)[:, None])[:, :, None]
            flat = centres.reshape(members, n_taus * n_columns, self._diagonal.shape[1])
            np.negative(flat @ flat.swapaxes(-1, -2), out=matrix)
        blocks[..., :n_within, :n_within] += gram
        size = np.einsum("bkii->bki", blocks).reshape(members, -1).copy()
        blocks[..., :n_within, :n_within] -= offsets @ self._moments.swapaxes(-1, -2)
        np.einsum("bkikj->bkij", matrix.reshape(members, n_taus, n_columns, n_taus, n_columns))[...] = blocks
        return matrix, size

    def solve(self, r: Floats) -> tuple[Floats, Floats]:
        """The slopes and effects x for a stacked vector r."""
        layout, n_within = self._layout, self._layout.n_within
        rows, penalty_rows = layout.split(r)
        sums = layout.unit_sums(rows)
        alpha = sums.sum(axis=1)
        if penalty_rows.size:
            alpha += penalty_rows
        alpha /= self._diagonal
        sums -= self._mass * alpha[:, None]
        reduced = sums @ layout.means.T
        reduced[..., :n_within] += rows @ layout.within.T - (self._moments @ alpha[:, None, :, None])[..., 0]
        beta = self._solve_reduced(reduced.reshape(len(r), -1)).reshape(reduced.shape)
        taken = (beta @ layout.means) * self._mass
        taken += (beta[:, :, None, :n_within] @ self._moments)[:, :, 0]
        return beta, alpha - taken.sum(axis=1) / self._diagonal

    def _solve_reduced(self, reduced: Floats) -> np.ndarray:
        if self._factors is None:
            return np.linalg.solve(self._matrix, reduced[..., None])[..., 0]
        pairs = zip(self._factors, reduced, strict=True)
        return np.array([lapack.dpotrs(factor, r, lower=True)[0] for factor, r in pairs])


def _sum_of_others(mass: Floats, penalty_rows: Floats) -> Floats:
    """For each tau, the unit's mass in the other blocks and its penalty row, without subtracting."""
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
