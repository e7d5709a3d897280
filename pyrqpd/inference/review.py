"""The facts about a fit and its standard errors from which tests and cautions work."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference import clusters
from pyrqpd.inference.residuals import exact_residuals, resolution
from pyrqpd.inference.schemes import Scheme
from pyrqpd.solver.basis import moments
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import blas

#: Fewer spare zeros than this among the residuals come of a degenerate optimum, not of ties.
_FEWEST_TIES = 5


def holds_the_penalty_fixed(model: Model, scheme: Scheme | None) -> bool:
    """Whether the draws miss the noise of whatever only the penalty tells from the effects."""
    return model.penalty > 0 and not (scheme and scheme.resamples_penalty)


@dataclass(frozen=True, eq=False)
class Review:
    """One set of standard errors, looked over."""

    estimate: Estimate
    errors: Floats
    #: Each row's cluster, in each grouping that the errors allow for. There is none if rows are independent.
    groupings: tuple[Ints, ...]
    #: The scheme, and its usable draws less the estimate. None for a formula.
    scheme: Scheme | None = None
    deviations: Floats | None = None
    #: The same before any bias correction, which would hide that ties hold the draws in place.
    uncorrected_deviations: Floats | None = None

    @cached_property
    def noise(self) -> Floats:
        """By coefficient: the size up to which a change is the solver's noise."""
        design = self.estimate.model.design
        total = self.estimate.model.geometry.derived(moments).total
        sizes = np.abs(total.diagonal()) / np.sqrt(len(design.y))
        rounding = 1e-12 * np.median(np.abs(design.y[:: len(design.y) // 10_000 + 1]))
        return np.outer(resolution(self.estimate) + rounding, 1 / sizes).ravel()

    @property
    def pinned(self) -> np.ndarray:
        """Which coefficients have nothing but noise for a standard error."""
        if self.uncorrected_deviations is None:
            return self.errors <= self.noise
        return np.fmin(self.errors, self.uncorrected_deviations.std(axis=0, ddof=1)) <= self.noise

    @cached_property
    @blas.on_one_thread
    def ties(self) -> Floats:
        """By tau: the share of residuals at zero, beyond one for each coefficient and each effect.

        An effect that the penalty holds at zero needs no row of its own.
        """
        estimate, model, design = self.estimate, self.estimate.model, self.estimate.model.design
        zeros = np.add.reduceat(exact_residuals(estimate) == 0, design.starts[:-1], axis=1, dtype=np.intp)
        if model.has_effects:
            zeros -= np.abs(estimate.alpha) > resolution(estimate)[:, None] if model.penalty else 1
        spare = np.maximum(zeros, 0).sum(axis=1) - design.X.shape[1]
        return np.where(spare >= _FEWEST_TIES, spare, 0) / len(design.y)

    @cached_property
    def effective_clusters(self) -> Floats:
        """By column: the effective number of clusters, in the grouping that has fewest."""
        return np.min(
            [clusters.effective_clusters(self.estimate.model, one) for one in self.groupings or [None]],
            axis=0,
        )

    @property
    def n_clusters(self) -> float:
        """In the grouping that has fewest. Lone rows that their own effect absorbs do not count."""
        model, sizes = self.estimate.model, self.estimate.model.design.sizes
        used = np.repeat((sizes > 1) | (not model.has_effects), sizes)
        return min(
            (float(np.count_nonzero(np.bincount(one[used]))) for one in self.groupings), default=np.inf
        )
