"""The stacked design as NumPy wants it: units of one length side by side, so that sums vectorise.

Every product runs member by member, so a member's result does not depend on the rest of its batch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyrqpd.solver.basis import basis
from pyrqpd.solver.problem import Floats, Problem

_PRODUCT_TABLE_SIZE = 8_000_000
_PIECE_SIZE = 40_000


@dataclass(frozen=True)
class _Bucket:
    """The units that have `length` rows."""

    rows: slice
    units: slice
    length: int

    def grid(self, values: np.ndarray) -> np.ndarray:
        """View the last axis as period by unit; the longer of the two is contiguous."""
        count, part = self.units.stop - self.units.start, values[..., self.rows]
        if count >= self.length:
            return part.reshape(*part.shape[:-1], self.length, count)
        return part.reshape(*part.shape[:-1], count, self.length).swapaxes(-1, -2)


class Layout:
    """Products with the stacked design. A stacked vector is K blocks of rows, then any penalty rows."""

    def __init__(self, problem: Problem) -> None:
        coordinates = problem.derived(basis)
        self.transform = coordinates.transform
        self.n_taus, (self.n_rows, self.n_within) = len(problem.taus), coordinates.within.shape
        self.unit_order = np.argsort(problem.sizes, kind="stable")
        self.row_order = np.arange(self.n_rows)
        self.buckets: list[_Bucket] = []
        if problem.starts is not None:
            row = unit = 0
            for length, count in zip(*np.unique(problem.sizes, return_counts=True), strict=True):
                bucket = _Bucket(slice(row, row + length * count), slice(unit, unit + count), int(length))
                firsts = problem.starts[self.unit_order[bucket.units]]
                bucket.grid(self.row_order)[...] = firsts + np.arange(length)[:, None]
                self.buckets.append(bucket)
                row, unit = bucket.rows.stop, bucket.units.stop
        self.within = np.empty((self.n_within, self.n_rows))
        for first in range(0, self.n_rows, 4096):
            self.within[:, first : first + 4096] = coordinates.within[self.row_order[first : first + 4096]].T
        self.means = np.ascontiguousarray(coordinates.means[self.unit_order].T)
        self._pairs = np.triu_indices(self.n_within)
        pays = self.n_within <= 6 * self.n_taus and len(self._pairs[0]) * self.n_rows <= _PRODUCT_TABLE_SIZE
        self._products = self.within[self._pairs[0]] * self.within[self._pairs[1]] if pays else None

    def split(self, stacked: Floats) -> tuple[Floats, Floats]:
        """Views of the data rows, member by tau by row, and of the penalty rows."""
        end = self.n_taus * self.n_rows
        return stacked[:, :end].reshape(len(stacked), self.n_taus, self.n_rows), stacked[:, end:]

    def unit_sums(self, values: Floats) -> Floats:
        """Member by tau by unit."""
        sums = np.empty((*values.shape[:2], len(self.unit_order)))
        for bucket in self.buckets:
            np.einsum("bktn->bkn", bucket.grid(values), out=sums[..., bucket.units])
        return sums

    def unit_moments(self, q: Floats) -> Floats:
        """Each unit's sum of q times its within columns: member by tau by column by unit."""
        sums = np.empty((*q.shape[:2], self.n_within, len(self.unit_order)))
        for bucket in self.buckets:
            np.einsum("bktn,ptn->bkpn", bucket.grid(q), bucket.grid(self.within), out=sums[..., bucket.units])
        return sums

    def gram(self, q: Floats) -> Floats:
        """The q-weighted cross-product of the within columns, for each member and tau."""
        gram = np.zeros((*q.shape[:2], self.n_within, self.n_within))
        if self._products is not None:
            i, j = self._pairs
            gram[..., i, j] = gram[..., j, i] = q @ self._products.T
            return gram
        step = max(256, _PIECE_SIZE // (self.n_within * self.n_taus))
        for first in range(0, self.n_rows, step):
            x = self.within[:, first : first + step]
            gram += (q[..., None, first : first + step] * x) @ x.T
        return gram

    def multiply(self, beta: Floats, alpha: Floats, out: Floats, spare: Floats) -> Floats:
        """Write the stacked design times the coefficients to `out`, overwriting `spare` too."""
        rows, penalty_rows = self.split(out)
        if self.n_within == 1:
            np.multiply(beta[..., :1], self.within[0], out=rows)
        else:
            np.matmul(beta[..., : self.n_within], self.within, out=rows)
        if not self.buckets:
            return out
        level = beta @ self.means + alpha[:, None]
        spare_rows, spare_penalty_rows = self.split(spare)
        for bucket in self.buckets:
            bucket.grid(spare_rows)[...] = level[..., None, bucket.units]
        if penalty_rows.size:
            penalty_rows[...], spare_penalty_rows[...] = alpha, 0
        out += spare  # a copy and a contiguous sum take half the time of a sum that broadcasts
        return out
