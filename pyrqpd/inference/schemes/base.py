"""What a resampling scheme provides."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.replicates.job import Resampler
from pyrqpd.solver.problem import Floats

#: Gives a column of the fit's data, by name or as a vector, in design order.
ColumnReader = Callable[[object], np.ndarray]


class Scheme(Protocol):
    """The options of a scheme, as the user gives them."""

    @property
    def name(self) -> str:
        """As `bsmethod=` has it."""

    @property
    def reweights(self) -> bool:
        """Whether it reweights the data. If not, it simulates from the fit, which is then the truth."""

    @property
    def resamples_penalty(self) -> bool:
        """Whether its draws hold the noise of what only the penalty tells from the effects."""

    @property
    def dependence(self) -> bool:
        """Whether it allows for dependence within units."""

    @property
    def is_rqpds(self) -> bool:
        """Whether R's rqpd has this scheme with these options."""

    @property
    def description(self) -> str:
        """A few words for a table's notes."""

    def bind(self, estimate: Estimate, column: ColumnReader) -> Resampler:
        """Check the options against the fit, and prepare what all replicates share."""

    def cautions(self, estimate: Estimate, resampler: Resampler, residuals: Floats) -> Iterator[Caution]:
        """The ways in which this scheme is known to get this fit's standard errors wrong."""

    def rescale(self, estimate: Estimate, resampler: Resampler) -> Floats | None:
        """The matrix, or its diagonal, that must multiply the draws' distance from the estimate."""
