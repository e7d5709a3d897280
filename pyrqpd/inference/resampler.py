"""What a resampling scheme provides."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pyrqpd.model import Estimate, Sample
from pyrqpd.solver.problem import Floats
from rcompat.random import RRandom

#: Gives a column of the fit's data, by name or as a vector, in design order.
ColumnReader = Callable[[object], np.ndarray]


class Resampler(Protocol):
    """A scheme bound to one fit. It turns uniform numbers into samples, and holds no random state."""

    @property
    def size(self) -> int:
        """The uniforms that one replicate takes."""

    @property
    def guess(self) -> Floats | None:
        """Slopes that every replicate stays close to, if there are such."""

    @property
    def cautions(self) -> tuple[str, ...]:
        """The ways in which this scheme is known to get this fit's standard errors wrong."""

    def sample(self, uniforms: Floats) -> Sample:
        """One member for each row of `uniforms`."""

    def uniforms_from_r(self, stream: RRandom, count: int) -> Floats:
        """The uniforms that give the replicates which R would draw from this stream."""

    def identity(self) -> tuple[object, ...]:
        """Strings, numbers and arrays that, with the model, determine the samples."""


class Scheme(Protocol):
    """The options of a scheme, as the user gives them."""

    def bind(self, estimate: Estimate, column: ColumnReader) -> Resampler:
        """Check the options against the fit, and prepare what all replicates share."""
