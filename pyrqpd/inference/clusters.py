"""How many clusters carry each coefficient, and what few or crossed clusters do to its variance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.identification import influence
from pyrqpd.solver.problem import Floats, Ints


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
        return 1 / (_shares(model, cluster) ** 2).sum(axis=0)
    total, squares = np.zeros((2, len(model.design.columns)))
    for rows, piece in influence(model):
        held = (piece * _weights(model, rows)) ** 2
        total, squares = total + held.sum(axis=0), squares + (held**2).sum(axis=0)
    return total**2 / squares


def crossed_scale(model: Model, groupings: tuple[Ints, ...], scores: Floats) -> Floats:
    """Tau by column: the right standard error over the one that reweighting these groupings gives.

    Both are worked out for the linear estimate with the same scores. The right one undoes each cluster's pull
    on its own residuals, as the jackknife does. With two groupings it is A + B - AB, where AB belongs to
    their crossing, and at least A and B; a product of weights gives A + B + AB.
    """
    given, right = [], []
    for cluster in groupings:
        sums = _score_sums(model, cluster, scores) ** 2
        leverage = np.minimum(_shares(model, cluster) + 1 / sums.shape[1], 0.5)
        given.append(sums.sum(axis=1))
        right.append((sums / (1 - leverage) ** 2).sum(axis=1))
    if len(groupings) == 2:
        cells = np.unique(groupings[0] * (groupings[1].max() + 1) + groupings[1], return_inverse=True)[1]
        both = (_score_sums(model, cells, scores) ** 2).sum(axis=1)
        given, right = [given[0] + given[1] + both], [np.max([right[0] + right[1] - both, *right], axis=0)]
    return np.sqrt(np.divide(right[0], given[0], out=np.ones_like(given[0]), where=given[0] > 0))


def _shares(model: Model, cluster: Ints) -> Floats:
    """Cluster by column: its share of the variation that determines the coefficient."""
    held = _sums(model, cluster, lambda rows, piece: piece**2)
    return held / held.sum(axis=0)


def _score_sums(model: Model, cluster: Ints, scores: Floats) -> Floats:
    """Tau by cluster by column."""
    return np.array(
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
