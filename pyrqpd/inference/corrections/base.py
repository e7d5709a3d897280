"""What a bias correction provides, and the one that changes nothing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyrqpd.cautions import Caution
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.inference.schemes import Scheme
from pyrqpd.replicates.job import Statistic
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved


class Bias(NamedTuple):
    """By coefficient."""

    estimate: Floats
    std_error: Floats


class Finished(NamedTuple):
    """What a correction makes of all that its replicates recorded."""

    #: Replicate by coefficient.
    draws: Floats
    #: What was subtracted, and the draws without that, where the correction records them.
    bias: Bias | None = None
    uncorrected: Floats | None = None
    cautions: tuple[Caution, ...] = ()


class Correction(Statistic):
    """A statistic that stands for the coefficients, in the fit and in every replicate."""

    #: What a reader of the corrected estimates is told.
    notes: ClassVar[tuple[str, ...]] = ()
    #: Its name in a table.
    title: ClassVar[str] = ""

    def subject(self, estimate: Estimate) -> Estimate:
        """The fit whose samples are drawn and corrected."""
        return estimate

    def of(self, estimate: Estimate) -> tuple[Floats, bool]:
        """The corrected coefficients of the fit, and whether the fits behind them converged."""
        return estimate.beta.ravel(), True

    def finish(self, recorded: Floats) -> Finished:
        """The draws of the coefficients."""
        return Finished(recorded)

    def adapt(self, scheme: Scheme) -> Scheme:
        """The form of a scheme that suits this correction. It refuses those that do not."""
        return scheme

    def remedies(self, model: Model) -> set[str]:
        """The codes of the fit's cautions that no longer apply after it."""
        return set()

    def check_level(self, model: Model) -> None:
        """Warn if fitted quantiles from the corrected coefficients are unreliable."""

    def cautions(self, estimate: Estimate, converged: bool) -> Iterator[Caution]:
        """Where the correction falls short."""
        yield from ()


@saved.kind("plain")
@dataclass(frozen=True)
class Plain(Correction):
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
