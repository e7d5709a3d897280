"""Well-conditioned coordinates for the columns of X.

Interior-point iterates do not depend on the basis, but their rounding errors do. In this basis the
columns are orthonormal, and each is split into its unit means and the deviations from them. Period dummies
stay as they are, and come last.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pyrqpd.solver import indicators
from pyrqpd.solver.problem import Floats, Ints, Matrix, Problem
from pyrqpd.solver.wide import gram as wide_gram
from pyrqpd.solver.wide.matrix import summing

_PIECE_ROWS, _WIDE_PIECE_SIZE = 16_384, 1_000_000
_WELL_CONDITIONED = 1e-8
_CONSTANT_WITHIN = 1e-12


@dataclass(frozen=True, eq=False)
class Moments:
    """The unit means of X, and triangular factors R with R'R equal to a cross-product."""

    means: Matrix
    within: Floats
    total: Floats


@dataclass(frozen=True, eq=False)
class Basis:
    """`X @ transform` is `means[unit]`, plus `within` in its leading columns."""

    transform: Floats
    #: Row by column, for the columns that vary within units. Without units, all of them.
    within: Floats
    #: Unit by column, without the dummies.
    means: Floats
    #: Each row's dummy or, if it has none, their number.
    levels: Ints | None = None

    @property
    def n_levels(self) -> int:
        """The number of dummies."""
        return len(self.transform) - self.means.shape[1]

    def to_columns(self, beta: Floats) -> Floats:
        """The coefficients of X, from those of the basis on the last axis."""
        return beta @ self.transform.T


def unit_means(values: Matrix, starts: Ints, weights: Floats | None = None) -> Matrix:
    """Unit by column. Exact for a column that is constant within units."""
    sizes = np.diff(starts)
    totals = sizes if weights is None else np.add.reduceat(weights, starts[:-1])
    if sparse.issparse(values):
        shares = (1 if weights is None else weights) / np.repeat(totals, sizes)
        firsts = values[starts[:-1]]
        return firsts + summing(starts, shares) @ (values - firsts[np.repeat(np.arange(len(sizes)), sizes)])
    means = np.array(values[starts[:-1]])
    for j in range(values.shape[1]):
        offsets = values[:, j] - np.repeat(means[:, j], sizes)
        means[:, j] += (
            np.add.reduceat(offsets if weights is None else offsets * weights, starts[:-1]) / totals
        )
    return means


def centred_pieces(X: Matrix, starts: Ints | None, means: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """X less its unit means, a few rows at a time. The pieces of a sparse X are sparse."""
    step = _WIDE_PIECE_SIZE // X.shape[1] if sparse.issparse(X) else _PIECE_ROWS
    for first in range(0, X.shape[0], step):
        rows = slice(first, min(first + step, X.shape[0]))
        if starts is None:
            yield rows, X[rows]
        elif sparse.issparse(X):
            yield rows, X[rows] - means[np.searchsorted(starts, np.arange(first, rows.stop), "right") - 1]
        else:
            low, high = np.searchsorted(starts, [first, rows.stop - 1], side="right") - 1
            sizes: Ints = np.diff(starts[low : high + 2].clip(first, rows.stop))
            yield rows, (X[rows].T - np.repeat(means[low : high + 1].T, sizes, axis=1)).T


def add_by_unit(totals: Floats, unit: Ints, values: Floats) -> None:
    """Add a piece's rows to their units' totals. `unit` numbers those rows, in rising order."""
    firsts = np.flatnonzero(np.diff(unit, prepend=-1))
    totals[unit[firsts]] += np.add.reduceat(values, firsts)


def triangle(matrix: Floats) -> Floats:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def triangular_factor(X: Matrix, starts: Ints | None, means: Matrix, weights: Floats | None = None) -> Floats:
    """R of the centred, weighted X: by Cholesky where that loses nothing, else by QR."""
    if sparse.issparse(X):
        return wide_gram.factor(X, starts, means, np.ones(X.shape[0]) if weights is None else weights)

    def pieces() -> Iterator[Floats]:
        for rows, piece in centred_pieces(X, starts, means):
            yield piece if weights is None else piece * np.sqrt(weights[rows, None])

    factor: Floats = np.zeros((X.shape[1], X.shape[1]))
    gram = sum((piece.T @ piece for piece in pieces()), factor)
    used = np.flatnonzero(gram.diagonal())
    norms = np.sqrt(gram.diagonal()[used])
    correlation = gram[np.ix_(used, used)] / np.outer(norms, norms)
    if np.linalg.eigvalsh(correlation).min(initial=1) > _WELL_CONDITIONED:
        factor[np.ix_(used, used)] = np.linalg.cholesky(correlation).T * norms
        return factor
    for piece in pieces():
        factor = triangle(np.vstack([factor, piece]))
    return factor


def moments(problem: Problem) -> Moments:
    """Summarise X in two passes."""
    X, starts = problem.X, problem.starts
    means = np.zeros((0, X.shape[1])) if starts is None else unit_means(X, starts)
    within = triangular_factor(X, starts, means)
    if sparse.issparse(X):
        return Moments(means, within, triangular_factor(X, None, means))
    total = triangle(np.vstack([within, means * np.sqrt(problem.sizes)[:, None]]))
    return Moments(means, within, total)


def basis(problem: Problem) -> Basis:
    """Set any dummies apart. The other columns lose what the dummies explain of them within units."""
    if (found := problem.derived(indicators.find)) is None:
        return _dense_basis(problem)
    (dummies, levels), within = found, problem.derived(moments).within
    dense = np.delete(np.arange(len(within)), dummies)
    shares, _, _, values = np.linalg.lstsq(within[:, dummies], within[:, dense])
    if values[-1] <= 1e-4 * values[0]:  # the effects absorb some combination of them
        return _dense_basis(problem)
    X = problem.X[:, dense] - np.vstack([shares, np.zeros(len(dense))])[levels]
    rest, transform = (
        _dense_basis(Problem(X, problem.starts, problem.taus, problem.tauw)),
        np.zeros(within.shape),
    )
    transform[dense, : len(dense)] = rest.transform
    transform[dummies] = np.hstack([-shares @ rest.transform, np.eye(len(shares))])
    return Basis(transform, rest.within, rest.means, levels)


def _dense_basis(problem: Problem) -> Basis:
    """Orthonormalise X, then rotate so that whatever is constant within units comes last."""
    X, summary = problem.X, problem.derived(moments)
    transform = linalg.solve_triangular(summary.total, np.eye(X.shape[1])) if X.shape[1] else summary.total
    _, within_share, rotation = np.linalg.svd(summary.within @ transform)
    transform = transform @ rotation.T
    varying = transform[:, within_share > _CONSTANT_WITHIN]
    within = np.empty((len(X), varying.shape[1]))
    for rows, piece in centred_pieces(X, problem.starts, summary.means):
        np.matmul(piece, varying, out=within[rows])
    return Basis(transform, within, summary.means @ transform)


def dependent_columns(factor: Floats, norms: Floats, tolerance: float = 1e-9) -> dict[int, list[int]]:
    """Map each column that earlier columns explain to the ones that explain it.

    `factor` is their upper triangular factor, and `norms` the size against which each is judged.
    """
    if (np.abs(factor.diagonal()) > tolerance * np.where(norms > 0, norms, 1)).all():
        return {}
    scaled, dependent = factor / np.where(norms > 0, norms, 1), []
    for j, row in enumerate(scaled):
        if abs(row[j]) <= tolerance:
            dependent.append(j)
            if row[j + 1 :].any():  # what the later columns have along this direction is their own
                rest = scaled[j + 1 :, j + 1 :]
                rest[...] = linalg.lapack.dtpqrt(0, 1, rest, row[None, j + 1 :])[0]
    kept = np.delete(np.arange(len(scaled)), dependent)
    shares = scaled[:, dependent][kept]
    if len(kept):
        shares = np.abs(linalg.solve_triangular(scaled[np.ix_(kept, kept)], shares))
    pairs = zip(dependent, shares.T, strict=True)
    return {j: kept[share > 1e-6 * share.max(initial=0)].tolist() for j, share in pairs}


def within_leverage(problem: Problem, weights: Floats | None = None) -> Floats:
    """Each row's leverage in the weighted X less its unit means, whatever its rank."""
    X, starts, summary = problem.X, problem.starts, problem.derived(moments)
    means, factor = summary.means, summary.within
    if weights is not None:
        means = means if starts is None else unit_means(X, starts, weights)
        factor = triangular_factor(X, starts, means, weights)
    norms = np.linalg.norm(factor, axis=0)
    norms[norms <= _CONSTANT_WITHIN * np.linalg.norm(summary.total, axis=0)] = np.inf
    inverse = np.linalg.pinv(factor / norms, rtol=1e-9) / norms[:, None]
    leverage = np.empty(X.shape[0])
    for rows, piece in centred_pieces(X, starts, means):
        whitened = inverse.T @ piece.T
        leverage[rows] = np.einsum("pn,pn->n", whitened, whitened)
    return leverage if weights is None else leverage * weights
