"""One bootstrap, as a function from uniform numbers to replicates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pyrqpd.inference.determinacy import is_determined
from pyrqpd.inference.resampler import Resampler
from pyrqpd.model import Coefficients, Estimate, Model, Sample
from pyrqpd.solver.problem import Floats


@dataclass(frozen=True, eq=False)
class Replicates:
    """Consecutive replicates. The effects are kept as sums, so memory does not grow with R times units."""

    #: Replicate by number. A row is NaN where the sample cannot determine the coefficients.
    draws: Floats
    converged: NDArray[np.bool_]
    #: For each effect: how many replicates estimate it, and the sums of their errors and squared errors.
    effect_sums: Floats

    @classmethod
    def join(cls, parts: Sequence[Replicates]) -> Replicates:
        """Several runs of replicates as one."""
        draws, converged = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("draws", "converged")
        )
        return cls(draws, converged, sum((part.effect_sums for part in parts[1:]), parts[0].effect_sums))

    def effect_errors(self) -> Floats:
        """The standard deviation of each effect's draws."""
        count, total, squares = self.effect_sums
        count = np.where(count > 1, count, np.nan)
        return np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))


class Statistic(Protocol):
    """What is recorded of each replicate."""

    @property
    def solves(self) -> int:
        """The work of one replicate, in fits of the whole model."""

    def identity(self) -> tuple[object, ...]:
        """Strings, numbers and arrays that tell it from other statistics."""

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        """The numbers, member by number, and whether any further fits converged."""


@dataclass(frozen=True)
class Plain:
    """The coefficients themselves."""

    with_effects: bool = False
    solves = 1

    def identity(self) -> tuple[object, ...]:
        """Its name and option."""
        return "plain", self.with_effects

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        """Each tau's coefficients in turn, then any effects."""
        parts = [found.beta]
        if self.with_effects:
            drawn = sample.unit_weights is None or sample.unit_weights[:, None, : found.alpha.shape[2]] > 0
            parts.append(np.where(drawn, found.alpha, np.nan))
        return np.hstack([part.reshape(len(part), -1) for part in parts]), found.converged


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
        found = model.solve(sample, self.resampler.guess)
        draws, converged = self.statistic(model, sample, found)
        determined = is_determined(model, sample)
        draws[~determined] = np.nan
        errors = found.alpha - self.estimate.alpha
        sums = np.full((3, *errors.shape[1:]), float(len(errors)))
        # Only a sample that leaves units out can be undetermined, or lack some effects.
        if sample.unit_weights is not None and model.panel.has_effects and not sample.unit_weights.all():
            estimated = (determined[:, None] & (sample.unit_weights > 0))[:, None]
            sums[0], errors = estimated.sum(axis=0), np.where(estimated, errors, 0)
        sums[1], sums[2] = errors.sum(axis=0), np.einsum("bki,bki->ki", errors, errors)
        return Replicates(draws, (found.converged & converged) | ~determined, sums.reshape(3, -1))
