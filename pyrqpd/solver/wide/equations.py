"""The NumPy kernel's layout and normal equations for a wide design, one member at a time.

The full columns are orthonormal and come first. The thin ones stay sparse until the effects are eliminated.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pyrqpd.solver.layout import has_few_units
from pyrqpd.solver.normal_equations import sum_of_others
from pyrqpd.solver.problem import Floats, Problem
from pyrqpd.solver.rules import RIDGE
from pyrqpd.solver.wide.gram import whitener
from pyrqpd.solver.wide.matrix import WIDE, dense, full_and_thin, scale_rows, summing

#: From this share of entries on, BLAS multiplies a matrix sooner than its structure does.
_CROWDED = 0.05
_TINY = np.finfo(float).tiny


def is_wide(problem: Problem) -> bool:
    """Whether the problem is solved here. A dense X is too, if most of it is dummies."""
    return sparse.issparse(problem.X) or (problem.X.shape[1] > WIDE and problem.derived(_has_many_dummies))


def _has_many_dummies(problem: Problem) -> bool:
    return len(full_and_thin(problem.X)[1]) > WIDE and not has_few_units(problem)


class WideLayout:
    """All rows, in the problem's order. A stacked vector is K blocks of them, then any penalty rows."""

    def __init__(self, problem: Problem) -> None:
        X, self.n_taus = sparse.csr_array(problem.X), len(problem.taus)
        self.n_rows, self.starts, self.sizes = X.shape[0], problem.starts, problem.sizes
        self.row_order, self.unit_order = np.arange(self.n_rows), np.arange(problem.n_units)
        self._full, self._thin = full_and_thin(X)
        F = dense(X[:, self._full])
        self._whiten = np.linalg.inv(whitener(F))
        #: Column by row, and row by column.
        self.full, self.thin = self._whiten.T @ F.T, X[:, self._thin]
        self.thin_by_column = self.thin.T.tocsr()

    def to_columns(self, beta: Floats) -> Floats:
        """The problem's coefficients, from those of the layout on the last axis."""
        found, count = np.empty(beta.shape), len(self._full)
        found[..., self._full], found[..., self._thin] = beta[..., :count] @ self._whiten.T, beta[..., count:]
        return found

    def split(self, stacked: Floats) -> tuple[Floats, Floats]:
        """Views of the data rows, member by tau by row, and of the penalty rows."""
        end = self.n_taus * self.n_rows
        return stacked[:, :end].reshape(len(stacked), self.n_taus, self.n_rows), stacked[:, end:]

    def unit_sums(self, values: Floats) -> Floats:
        """On the last axis."""
        return values[..., :0] if self.starts is None else np.add.reduceat(values, self.starts[:-1], axis=-1)

    def by_row(self, values: Floats) -> Floats:
        """Each unit's value in all its rows, on the last axis."""
        if self.starts is None:
            return np.zeros((*values.shape[:-1], 1))
        return np.repeat(values, self.sizes, axis=-1)

    def overshoot(self, values: Floats, beta: Floats, alpha: Floats, out: Floats, spare: Floats) -> Floats:
        """Write the design times the coefficients, less stacked values, to `out`, overwriting `spare` too."""
        (rows, penalty_rows), count = self.split(spare), len(self.full)
        np.matmul(beta[0, :, :count], self.full, out=rows[0])
        rows[0] += (self.thin @ beta[0, :, count:].T).T + self.by_row(alpha)
        if penalty_rows.size:
            penalty_rows[...] = alpha
        return np.subtract(spare, values, out=out)


class WideEquations:
    """The Schur complement of the effects' diagonal block, and the effects that go with its solution."""

    def add(self, layout: WideLayout, q: Floats) -> WideEquations:
        """Take the stacked weights q. As in `NormalEquations`, full columns are centred in each unit."""
        (rows,), penalty_rows = layout.split(q)
        self._layout, self._mass = layout, layout.unit_sums(rows)
        others = sum_of_others(self._mass[None], penalty_rows)[0]
        self._diagonal = self._mass[0] + others[0]
        self._centres = layout.unit_sums(rows[:, None] * layout.full) / self._mass[:, None]
        self._within = layout.full - layout.by_row(self._centres)
        #: For each tau, unit by thin column: the sums of q.
        self._cells = [
            layout.thin[:0] if layout.starts is None else summing(layout.starts, one) @ layout.thin
            for one in rows
        ]
        self._q, self._shares = rows.copy(), others / self._diagonal
        return self

    def factor(self) -> None:
        """Build the matrix and overwrite it with its factor, with a larger ridge if rounding spoils that."""
        for ridge in RIDGE * 10.0 ** np.arange(8):
            matrix, size = self._matrix()
            np.einsum("ii->i", matrix)[...] += ridge * size + _TINY
            self._factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            if not failed:
                return
        self._factor[...] = np.nan

    def _matrix(self) -> tuple[Floats, Floats]:
        """Its upper triangle, and its diagonal before cancellation."""
        layout, count, root = self._layout, len(self._layout.full), np.sqrt(self._diagonal)
        n_taus, width = layout.n_taus, count + layout.thin.shape[1]
        matrix, size = np.zeros((n_taus, width, n_taus, width)), np.empty((n_taus, width))
        of_full = self._centres * (self._mass / root)[:, None]
        of_thin = [_for_products(scale_rows(cells, 1 / root)) for cells in self._cells]
        for k, (q, within, centres) in enumerate(zip(self._q, self._within, self._centres, strict=True)):
            block, weighted, kept = matrix[k, :, k], within * q, centres * self._shares[k]
            block[:count, :count] = weighted @ within.T + kept * self._mass[k] @ centres.T
            block[:count, count:] = (layout.thin_by_column @ weighted.T + self._cells[k].T @ kept.T).T
            _add(block[count:, count:], layout.thin_by_column @ scale_rows(layout.thin, q))
            size[k] = block.diagonal()
            _add(block[count:, count:], -(of_thin[k].T @ of_thin[k]))
            for later in range(k + 1, n_taus):
                block = matrix[k, :, later]
                block[:count, :count] = -of_full[k] @ of_full[later].T
                block[:count, count:] = -of_full[k] @ of_thin[later]
                block[count:, :count] = -(of_thin[k].T @ of_full[later].T)
                _add(block[count:, count:], -(of_thin[k].T @ of_thin[later]))
        return matrix.reshape(size.size, size.size), size.ravel()

    def reduce(self, r: Floats) -> Floats:
        """What a stacked vector r gives to the slopes' right-hand side."""
        layout = self._layout
        (rows,), penalty_rows = layout.split(r)
        sums = layout.unit_sums(rows)
        alpha = (sums.sum(axis=0) + (penalty_rows[0] if penalty_rows.size else 0.0)) / self._diagonal
        of_full = self._within @ rows[..., None] + self._centres @ (sums - self._mass * alpha)[..., None]
        of_thin = (layout.thin_by_column @ rows.T).T - np.array([alpha @ cells for cells in self._cells])
        self._at_zero_slopes = alpha
        return np.hstack([of_full[..., 0], of_thin])[None]

    def solve(self, side: Floats) -> Floats:
        """The slopes, member by tau by column."""
        return lapack.dpotrs(self._factor, side.ravel(), lower=True)[0].reshape(side.shape)

    def given(self, beta: Floats) -> Floats:
        """The effects that go with these slopes, for the r that was reduced last."""
        count = len(self._layout.full)
        taken = ((beta[0, :, None, :count] @ self._centres)[:, 0] * self._mass).sum(axis=0)
        taken += sum(cells @ slopes for cells, slopes in zip(self._cells, beta[0, :, count:], strict=True))
        return (self._at_zero_slopes - taken / self._diagonal)[None]


def _for_products(matrix: sparse.csr_array) -> Floats | sparse.csr_array:
    return matrix.toarray() if matrix.nnz > _CROWDED * matrix.shape[0] * matrix.shape[1] else matrix


def _add(block: Floats, product: Floats | sparse.sparray) -> None:
    if isinstance(product, np.ndarray):
        block += product
    else:
        entries = product.tocoo()
        block[entries.row, entries.col] += entries.data
