"""The noise in fitted quantiles via moments that their coefficients' covariance lacks.

That is the noise of the absorbed factors' effects and, under analytic errors, of which units were sampled.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np
from numpy.typing import NDArray

from pyrqpd.data import NewRows
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.identification import unidentified
from pyrqpd.estimators.moments import Moments
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.bootstrap import Bootstrap
from pyrqpd.inference.clusters import is_nested
from pyrqpd.inference.covariance import analytic
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import memory

#: Analytic errors take absorbed factors as dummies, at a cost that grows with the square of their number.
_MOST_LEVELS = 200
_PIECE_SIZE = 1_000_000


@dataclass(frozen=True)
class _WithFactors:
    """A statistic: the coefficients, then each absorbed factor's effects. NaN for a level not drawn."""

    solves: ClassVar[int] = 1

    def identity(self) -> tuple[object, ...]:
        return ("absorbed factors",)

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        parts = [found.beta]
        for j, codes in enumerate(model.design.factors):
            is_drawn = [np.bincount(codes, weights) > 0 for _, weights in sample.members(model.design)]
            parts.append(np.where(np.array(is_drawn)[:, None], found.extra[f"factor {j}"], np.nan))
        return np.hstack([part.reshape(len(part), -1) for part in parts]), found.converged


def variances_from_draws(bootstrap: Bootstrap, rows: NewRows) -> Floats:
    """Row by tau. The same samples are drawn again, and this time the factors' effects are kept."""
    estimate, usable = bootstrap.job.estimate, bootstrap.usable
    sizes = np.cumsum([estimate.beta.size, *(effects.size for effects in estimate.further_effects)])
    shape = int(usable.sum()), len(estimate.beta), -1
    _, *factors = np.split(bootstrap.redraw(_WithFactors())[usable], sizes[:-1], axis=1)
    beta = bootstrap.replicates.draws[usable, : estimate.beta.size].reshape(shape)  # after any correction
    found, step = np.empty((len(rows.X), shape[1])), max(_PIECE_SIZE // (shape[0] * shape[1]), 1)
    for piece in (slice(first, first + step) for first in range(0, len(found), step)):
        draws = beta @ rows.X[piece].T
        for effects, codes in zip(factors, rows.factors, strict=True):
            draws += np.where(codes[piece] >= 0, effects.reshape(shape)[:, :, codes[piece]], np.nan)
        found[piece] = np.ma.masked_invalid(draws).var(axis=0, ddof=1).filled(np.nan).T
    return found


def with_dummies(assessed: Assessment, rows: NewRows) -> tuple[Floats, Floats]:
    """The rows' columns, and the analytic covariance, of the same model with dummies for its factors."""
    model, groupings = assessed.estimate.model, assessed.review.groupings
    design, counts = model.design, [int(codes.max()) for codes in model.design.factors]

    def extended(X: Floats, factors: tuple[Ints, ...]) -> Floats:
        pairs = zip(factors, counts, strict=True)
        dummies = (np.where(c[:, None] < 0, np.nan, c[:, None] == 1 + np.arange(count)) for c, count in pairs)
        return np.asfortranarray(np.column_stack([X, *dummies]))

    n_columns = len(design.columns) + sum(counts)
    if sum(counts) <= _MOST_LEVELS and memory.fits(64 * n_columns * len(design.y)):
        names = (*design.columns, *(f"level {j}" for j in range(sum(counts))))
        model = replace(
            model, design=replace(design, X=extended(design.X, design.factors), columns=names, factors=())
        )
        if not unidentified(model):
            kind, cluster = ("cluster", groupings[0]) if groupings else ("robust", None)
            return extended(rows.X, rows.factors), analytic.covariances(
                cast(Moments, model), kind, cluster
            ).coefficients
    raise ValueError(
        "The analytic errors cannot cover the effects of the factors after the id, which have too many "
        "levels, or levels that no unit links. For these intervals use summary(bsmethod='wxy')."
    )


def variance_of_level(assessed: Assessment) -> Floats:
    """By tau: the variance of the units' mean effect, which Stata's error of the intercept leaves out."""
    design, groupings = assessed.estimate.model.design, assessed.review.groupings
    weights = design.row_weights
    influence = assessed.estimate.alpha * np.add.reduceat(weights, design.starts[:-1]) / weights.sum()
    if groupings and is_nested(design.unit_of_row, groupings[0]):
        influence = np.array([np.bincount(groupings[0][design.starts[:-1]], one) for one in influence])
    return (influence**2).sum(axis=1)
