"""One bootstrap, as a function from uniform numbers to replicates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.resamples import lost_columns
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved
from rcompat.random import RRandom


@saved.kind("replicates")
@dataclass(frozen=True, eq=False)
class Replicates:
    """Consecutive replicates. The effects are kept as sums, so memory does not grow with R times units."""

    #: Replicate by number. NaN where the sample does not identify a dummy, and throughout if not a slope.
    draws: Floats
    converged: NDArray[np.bool_]
    #: For each effect: how many replicates estimate it, and the sums of their errors and squared errors.
    effect_sums: Floats

    def effect_errors(self) -> Floats:
        """The standard deviation of each effect's draws."""
        count, total, squares = self.effect_sums
        count = np.where(count > 1, count, np.nan)
        return np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))


class Statistic(Protocol):
    """What is recorded of each replicate."""

    #: The work of one replicate, in fits of the whole model.
    solves: ClassVar[int]

    def identity(self) -> tuple[object, ...]:
        """Strings, numbers and arrays that tell it from other statistics."""

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        """The numbers, member by number, and whether any further fits converged."""


class Resampler(Protocol):
    """A scheme bound to one fit. It turns uniform numbers into samples, and holds no random state."""

    @property
    def size(self) -> int:
        """The uniforms that one replicate takes."""

    @property
    def guess(self) -> Floats | None:
        """Slopes that every replicate stays close to. None stands for the fit's."""

    @property
    def groupings(self) -> tuple[Ints, ...]:
        """Each row's cluster, in each grouping that is resampled. There is none if rows are."""

    def sample(self, uniforms: Floats) -> Sample:
        """One member for each row of `uniforms`."""

    def uniforms_from_r(self, stream: RRandom, count: int) -> Floats:
        """The uniforms that give the replicates which R would draw from this stream."""

    def identity(self) -> tuple[object, ...]:
        """Strings, numbers and arrays that, with the model, determine the samples."""


@saved.kind("job")
@dataclass(frozen=True, eq=False)
class Job:
    """A replicate depends on its own uniforms alone, whichever others share its batch or its worker."""

    #: Its model's backend is settled: not "auto".
    estimate: Estimate
    resampler: Resampler
    statistic: Statistic

    def __call__(self, uniforms: Floats) -> Replicates:
        """One replicate for each row of `uniforms`."""
        model, sample = self.estimate.model, self.resampler.sample(uniforms)
        guess = self.estimate.beta if self.resampler.guess is None else self.resampler.guess
        found = model.solve(sample, guess)
        draws, converged = self.statistic(model, sample, found)
        lost = lost_columns(model, sample)
        determined = np.asarray(~lost.any(axis=1))
        converged = converged & found.converged
        failed = ~determined & (lost.all(axis=1) | ~converged)
        if not determined.all():
            draws[failed] = np.nan
            draws[:, : self.estimate.beta.size][np.tile(lost, len(self.estimate.beta))] = np.nan
        errors = found.alpha - self.estimate.alpha
        sums = np.full((3, *errors.shape[1:]), float(len(errors)))
        # Only a sample that leaves units out can be undetermined, or lack some effects.
        if sample.unit_weights is not None and errors.size and not sample.unit_weights.all():
            estimated = (determined[:, None] & (sample.unit_weights > 0))[:, None]
            sums[0], errors = estimated.sum(axis=0), np.where(estimated, errors, 0)
        sums[1], sums[2] = errors.sum(axis=0), np.einsum("bki,bki->ki", errors, errors)
        return Replicates(draws, converged | failed, sums.reshape(3, -1))
