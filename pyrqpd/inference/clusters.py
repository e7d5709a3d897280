"""How many clusters decide each coefficient, and what crossed ones do to its variance: Method (6.1), (6.2).

All is worked out for the least-squares estimate on the same columns, whose weight on each row is known.

References
----------
Carter, Schnepel and Steigerwald (2017), Review of Economics and Statistics 99, for effective clusters.
Cameron, Gelbach and Miller (2011), Journal of Business and Economic Statistics 29, for two groupings.
Owen and Eckles (2012), Annals of Applied Statistics 6, for products of weights.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.identification import absorbed_columns, influence, involved
from pyrqpd.estimators.traits import Effects
from pyrqpd.inference.residuals import scores as signs_of
from pyrqpd.solver.problem import Floats, Ints

#: The fewest clusters that give a usable variance, as the study `spread` finds.
FEWEST_CLUSTERS = 10
#: A cluster's leverage is capped here, which at most doubles its influence.
_MOST_LEVERAGE = 0.5
#: A product of two weights counts each row's own noise three times, and nothing more often than that. The
#: right variance is thus at least a third of theirs, though its estimate may not be.
_LEAST_VARIANCE_RATIO = 1 / 3


def is_nested(fine: Ints, coarse: np.ndarray) -> bool:
    """Whether the rows of each fine group have one value of `coarse`."""
    value = np.empty(fine.max() + 1, coarse.dtype)
    value[fine] = coarse
    return bool(np.array_equal(value[fine], coarse))


def effective_clusters(model: Model, cluster: Ints | None) -> Floats:
    """By column, the effective number of clusters, or of rows: one over the sum of their squared shares.

    It is the number of equal clusters that would give as steady a variance.
    """
    if cluster is not None:
        return 1 / (shares(model, cluster) ** 2).sum(axis=0)
    total, squares = np.zeros((2, len(model.design.columns)))
    for rows, piece in influence(model):
        held = (piece * _weights(model, rows)) ** 2
        total, squares = total + held.sum(axis=0), squares + (held**2).sum(axis=0)
    return total**2 / squares


def balanced_scores(estimate: Estimate, residuals: Floats) -> Floats:
    """Tau by row: the scores, with those of the interpolated rows set so that each effect is optimal.

    In the tails of short units, the row that an effect rests on has nearly all of its unit's influence.
    """
    model, design = estimate.model, estimate.model.design
    signs, taus = signs_of(residuals, model.panel.taus), np.array(model.panel.taus)[:, None]
    if model.traits.effects is not Effects.QUANTILE:
        return signs
    weights = model.tauw[:, None] * (1.0 if design.weights is None else design.weights)

    def by_effect(values: Floats) -> Floats:
        return (
            np.add.reduceat(values * weights, design.starts[:-1], axis=1)
            .reshape(len(estimate.alpha), -1, len(design.sizes))
            .sum(axis=1)
        )

    lacking, mass = (
        model.penalty / 2 * np.sign(estimate.alpha) - by_effect(signs),
        by_effect(1.0 * (residuals == 0)),
    )
    shared = np.repeat(
        np.divide(lacking, mass, out=np.zeros_like(mass), where=mass > 0), design.sizes, axis=1
    )
    return np.where(residuals == 0, np.clip(shared, taus - 1, taus), signs)


def one_way_scale(model: Model, cluster: Ints, scores: Floats) -> Floats:
    """By coefficient: the jackknife's standard error over the one that reweighting these clusters gives."""
    given, right = ((sums**2).sum(axis=0) for sums in _influences(model, cluster, scores))
    return np.sqrt(np.divide(right, given, out=np.ones_like(given), where=given > 0))


def two_way_map(model: Model, first: Ints, second: Ints, scores: Floats) -> Floats:
    """The matrix M, nearest the identity, for which M (A + B + AB) M' = A + B - AB. Method (6.2).

    A and B are the covariances clustered by each grouping, and AB is that by their crossing. The left side is
    what a product of weights gives. On the right, A and B are the jackknife's.
    """
    cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    crossing = _score_sums(model, cells, scores)
    plain, jackknife = (
        np.vstack(pair)
        for pair in zip(*(_influences(model, one, scores) for one in (first, second)), strict=True)
    )
    # Least squares is a poor likeness of the dummies and of what only a penalty identifies. So each of those
    # is rescaled alone, and does not enter the slopes.
    own = (crossing**2).sum(axis=0)
    given, right = (plain**2).sum(axis=0) + own, (jackknife**2).sum(axis=0) - own
    ratios = np.divide(right, given, out=np.ones_like(given), where=given > 0)
    matrix = np.diag(np.sqrt(np.maximum(ratios, _LEAST_VARIANCE_RATIO)))
    is_slope = ~model.design.is_dummy
    if model.has_effects:
        is_slope[list(involved(absorbed_columns(model)))] = False
    slopes = np.flatnonzero(np.tile(is_slope, len(scores)) & (given > 0))
    A_and_B, A_and_B_jackknife, AB = (
        sums[:, slopes].T @ sums[:, slopes] for sums in (plain, jackknife, crossing)
    )
    matrix[np.ix_(slopes, slopes)] = _map_between(A_and_B + AB, A_and_B_jackknife - AB)
    return matrix


def _map_between(given: Floats, right: Floats) -> Floats:
    """It rescales each direction in which both covariances are diagonal."""
    sizes = np.sqrt(given.diagonal())
    values, vectors = np.linalg.eigh(given / np.outer(sizes, sizes))
    varies = values > 1e-10  # directions in which the scores vanish stay as they are
    whiten = (vectors[:, varies] / np.sqrt(values[varies])).T / sizes
    ratios, directions = np.linalg.eigh(whiten @ right @ whiten.T)
    change = directions * (np.sqrt(np.maximum(ratios, _LEAST_VARIANCE_RATIO)) - 1) @ directions.T
    return np.eye(len(given)) + given @ whiten.T @ change @ whiten


def shares(model: Model, cluster: Ints) -> Floats:
    """Cluster by column: its share of the variation that determines the coefficient."""
    held = _sums(model, cluster, lambda rows, piece: piece**2)
    return held / held.sum(axis=0)


def _influences(model: Model, cluster: Ints, scores: Floats) -> tuple[Floats, Floats]:
    """Cluster by coefficient: its influence, and the same without its leverage on its own residuals."""
    sums = _score_sums(model, cluster, scores)
    leverage = np.minimum(shares(model, cluster) + 1 / len(sums), _MOST_LEVERAGE)
    return sums, sums / np.tile(1 - leverage, len(scores))


def _score_sums(model: Model, cluster: Ints, scores: Floats) -> Floats:
    """Cluster by coefficient."""
    return np.hstack(
        [_sums(model, cluster, lambda rows, piece, s=block: piece * s[rows, None]) for block in scores]
    )


def _sums(model: Model, cluster: Ints, of_piece: Callable[..., Floats]) -> Floats:
    totals = np.zeros((cluster.max() + 1, len(model.design.columns)))
    for rows, piece in influence(model):
        present, place = np.unique(cluster[rows], return_inverse=True)
        members = sparse.csc_array((np.ones(len(place)), place, np.arange(len(place) + 1)))
        totals[present] += members @ of_piece(rows, piece * _weights(model, rows))
    return totals


def _weights(model: Model, rows: slice) -> Floats | float:
    design = model.design
    return 1.0 if design.weights is None else design.weights[rows, None] / design.mean_weight
