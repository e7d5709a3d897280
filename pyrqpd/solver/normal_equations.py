"""A'QA x = A'r for a batch, with the unit effects eliminated section by section."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyrqpd.solver.layout import Layout
from pyrqpd.solver.problem import Floats
from pyrqpd.solver.rules import RIDGE

#: Up to this many slopes, one batched LU call is cheaper than a Cholesky call for each member.
_SMALL_SYSTEM = 16
#: A column with less than this share of the diagonal is absent from the sample.
_ABSENT = 1e-25
_TINY = np.finfo(float).tiny


class NormalEquations:
    """The Schur complement of the effects' diagonal block. Every section is added before the first solve."""

    def __init__(self, members: int, n_taus: int, n_columns: int) -> None:
        #: The blocks on the matrix's diagonal, and that diagonal before cancellation.
        self._blocks = np.zeros((members, n_taus, n_columns, n_columns))
        self._size = np.zeros((members, n_taus, n_columns))
        #: The sum of what each effect's elimination takes from the whole matrix.
        self._taken: Floats | None = None
        self._n_dense = n_columns

    def add(self, layout: Layout, q: Floats) -> Effects:
        """Add a section with stacked weights q.

        A diagonal block is the spread of x around its q-weighted unit means, plus the spread of those
        means. Both are positive semidefinite, so an intercept or a unit-level column cancels nothing.
        """
        (members, n_taus, n_columns), n_within = self._size.shape, layout.n_within
        rows, penalty_rows = layout.split(q)
        mass, (moments, gram) = layout.unit_sums(rows), layout.moments(rows)
        others = sum_of_others(mass, penalty_rows)
        diagonal = mass[:, 0] + others[:, 0]
        offsets = moments / mass[:, :, None]
        self._size[..., :n_within] += gram.diagonal(0, -1, -2)
        self._blocks[..., :n_within, :n_within] += gram - offsets @ moments.swapaxes(-1, -2)
        dense = self._n_dense = len(layout.means)
        is_coupled, coupling = (
            n_taus > 1 or layout.dummies is not None,
            np.empty((members, n_taus, n_columns, mass.shape[2])),
        )
        if penalty_rows.size or is_coupled:
            centres = coupling[:, :, :dense]
            np.add(offsets, layout.means[:n_within], out=centres[:, :, :n_within])
            centres[:, :, n_within:] = layout.means[n_within:]
            share = mass * others / diagonal[:, None]
            spread = (centres * share[:, :, None]) @ centres.swapaxes(-1, -2)
            self._blocks[..., :dense, :dense] += spread
            self._size[..., :dense] += spread.diagonal(0, -1, -2)
        if is_coupled:
            root = np.sqrt(diagonal)
            centres *= (mass / root[:, None])[:, :, None]
            if layout.dummies:
                layout.dummies.cells(rows, 1 / root, coupling[:, :, dense:])
                sums = layout.dummies.moments(rows)
                self._blocks[..., dense:, :dense] += sums[..., :-1]
                self._size[..., dense:] += sums[..., -1]
            self._couple(coupling)
        return Effects(layout, mass, moments, diagonal, coupling[:, :, dense:])

    def _couple(self, coupling: Floats) -> None:
        """Take in the sums of q x over the root of each unit's diagonal: member by tau by column by unit."""
        flat = coupling.reshape(len(coupling), self._size[0].size, coupling.shape[3])
        product = flat @ flat.swapaxes(-1, -2)
        self._taken = product if self._taken is None else np.add(self._taken, product, out=product)

    def factor(self) -> None:
        """Complete the matrix."""
        (members, n_taus, n_columns), dense = self._size.shape, self._n_dense
        size = self._size.reshape(members, -1)
        if self._taken is None:
            matrix = self._blocks[:, 0]
        else:
            matrix = np.negative(self._taken, out=self._taken)
            blocks = np.einsum("bkikj->bkij", matrix.reshape(members, n_taus, n_columns, n_taus, n_columns))
            blocks[..., :dense, :dense] = self._blocks[..., :dense, :dense]
            if dense < n_columns:
                blocks[..., dense:, :dense] += self._blocks[..., dense:, :dense]
                blocks[..., :dense, dense:] = blocks[..., dense:, :dense].swapaxes(-1, -2)
                np.einsum("bkii->bki", blocks)[..., dense:] += self._size[..., dense:]
        matrix.reshape(members, -1)[:, :: size.shape[1] + 1] += RIDGE * size + _TINY
        # LU's pivoting goes astray beside a column that only rows of zero weight hold. Cholesky's needs none.
        needs_factor = (size.shape[1] > _SMALL_SYSTEM) | (
            size < _ABSENT * size.sum(axis=1, keepdims=True)
        ).any(axis=1)
        self._matrix = matrix
        self._factors = {i: _cholesky(matrix[i], size[i]) for i in np.flatnonzero(needs_factor).tolist()}

    def solve(self, side: Floats) -> np.ndarray:
        """The slopes, member by tau by column, for the sum of the sections' reduced right-hand sides."""
        reduced = side.reshape(self._matrix.shape[:2])
        is_by_lu = len(self._factors) < len(reduced)
        found = (
            np.linalg.solve(self._matrix, reduced[..., None])[..., 0] if is_by_lu else np.empty(reduced.shape)
        )
        for i, factor in self._factors.items():
            found[i] = lapack.dpotrs(factor, reduced[i], lower=True)[0]
        return found.reshape(self._size.shape)


class FewUnits(NormalEquations):
    """The same equations, solved through a matrix with a row for each unit, in time linear in the taus.

    The matrix is A - F F', where A has a block for each tau. With V'V the inverse of A and W = V F, its
    inverse is V'(I + W (I - W'W)^-1 W') V.
    """

    def __init__(self, members: int, n_taus: int, n_columns: int) -> None:
        super().__init__(members, n_taus, n_columns)
        self._couplings: list[Floats] = []

    def _couple(self, coupling: Floats) -> None:
        self._couplings.append(coupling)

    def factor(self) -> None:
        whole = self._couplings[0] if len(self._couplings) == 1 else np.concatenate(self._couplings, axis=3)
        self._parts = [self._factor_one(*one) for one in zip(self._blocks, self._size, whole, strict=True)]

    def _factor_one(self, blocks: Floats, size: Floats, coupling: Floats) -> tuple[Floats, Floats, Floats]:
        """V, W and the factor of I - W'W. The dummies' part of A is diagonal, and goes first."""
        dense, inverse = self._n_dense, np.zeros_like(blocks)
        gram = blocks[:, :dense, :dense] + coupling[:, :dense] @ coupling[:, :dense].swapaxes(-1, -2)
        for ridge in RIDGE * 10.0 ** np.arange(6):
            scales = 1 / np.sqrt(size[:, dense:] * (1 + ridge) + _TINY)
            cross = blocks[:, dense:, :dense].swapaxes(-1, -2) * scales[:, None]
            rest = gram - cross @ cross.swapaxes(-1, -2)
            np.einsum("kii->ki", rest)[...] += ridge * gram.diagonal(0, -1, -2) + _TINY
            try:
                inverse[:, :dense, :dense] = np.linalg.inv(np.linalg.cholesky(rest))
            except np.linalg.LinAlgError:
                continue
            inverse[:, :dense, dense:] = inverse[:, :dense, :dense] @ (cross * -scales[:, None])
            np.einsum("kii->ki", inverse)[:, dense:] = scales
            whitened = np.empty(coupling.shape)
            np.matmul(inverse[:, :dense], coupling, out=whitened[:, :dense])
            np.multiply(coupling[:, dense:], scales[..., None], out=whitened[:, dense:])
            flat = whitened.reshape(size.size, -1)
            factor, failed = lapack.dpotrf((1 + ridge) * np.eye(flat.shape[1]) - flat.T @ flat, lower=True)
            if not failed:
                return inverse, flat, factor
        n_units = coupling.shape[2]
        return inverse * np.nan, np.zeros((size.size, n_units)), np.eye(n_units)

    def solve(self, side: Floats) -> np.ndarray:
        found = np.empty(self._size.shape)
        for out, r, (inverse, flat, factor) in zip(found, side, self._parts, strict=True):
            half = (inverse @ r[..., None]).ravel()
            half += flat @ lapack.dpotrs(factor, half @ flat, lower=True)[0]
            out[...] = (half.reshape(len(r), 1, -1) @ inverse)[:, 0]
        return found


class Effects:
    """The equations of one section's effects."""

    def __init__(
        self, layout: Layout, mass: Floats, moments: Floats, diagonal: Floats, cells: Floats
    ) -> None:
        """`cells` are the dummies' sums of q, over the root of the diagonal."""
        self._layout, self._mass, self._moments, self._diagonal = layout, mass, moments, diagonal
        self._cells = cells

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
        if layout.dummies:
            taken = self._cells @ (alpha * np.sqrt(self._diagonal))[:, None, :, None]
            return np.concatenate([reduced, layout.dummies.sums(rows) - taken[..., 0]], axis=-1)
        return reduced

    def given(self, beta: Floats) -> Floats:
        """The effects that go with these slopes, for the r that was reduced last."""
        dense = len(self._layout.means)
        taken = (beta[..., :dense] @ self._layout.means) * self._mass
        if self._layout.dummies:
            taken += (beta[:, :, None, dense:] @ self._cells)[:, :, 0] * np.sqrt(self._diagonal)[:, None]
        taken += (beta[:, :, None, : self._layout.n_within] @ self._moments)[:, :, 0]
        return self._at_zero_slopes - _over_taus(taken) / self._diagonal


def _over_taus(values: Floats) -> Floats:
    return values[:, 0] if values.shape[1] == 1 else values.sum(axis=1)


def sum_of_others(mass: Floats, penalty_rows: Floats) -> Floats:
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
