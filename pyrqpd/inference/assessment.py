"""A summary's estimates and covariance, with the standard errors that cannot be trusted withheld."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference.bootstrap import Bootstrap
from pyrqpd.inference.covariance import FormulaErrors
from pyrqpd.inference.review import Review
from pyrqpd.solver.problem import Floats


@dataclass(frozen=True, eq=False)
class Assessment:
    """It is worked out when needed, and never saved."""

    estimate: Estimate
    #: The estimates, after any correction, and their covariance.
    values: Floats
    cov: Floats
    covariance_source: Bootstrap | FormulaErrors

    @cached_property
    def review(self) -> Review:
        """The standard errors, looked over."""
        if isinstance(self.covariance_source, Bootstrap):
            return self.covariance_source.review
        return Review(self.estimate, np.sqrt(np.abs(self.cov.diagonal())), self.covariance_source.groupings)

    @cached_property
    def covariance(self) -> Floats:
        """Without the coefficients whose spread is the solver's noise."""
        return np.where(self.review.pinned | self.review.pinned[:, None], np.nan, self.cov)

    @property
    def errors(self) -> Floats:
        """The square roots of its diagonal."""
        return np.sqrt(np.abs(self.covariance.diagonal()))

    def combined_errors(self, rows: Floats) -> Floats:
        """The errors of linear combinations. NaN where a part has none, or where ties pin the whole."""
        weights = rows[:, :-1]
        errors = np.sqrt(np.abs((weights @ np.nan_to_num(self.covariance) * weights).sum(axis=1)))
        lacking = weights[:, np.isnan(self.errors)].any(axis=1) | (
            errors <= np.abs(weights) @ self.review.noise
        )
        return np.where(lacking, np.nan, errors)

    @property
    def description(self) -> str:
        """Where the standard errors come from, in a few words."""
        return self.covariance_source.description

    @property
    def bootstrap(self) -> Bootstrap | None:
        """None for errors from a formula."""
        return self.covariance_source if isinstance(self.covariance_source, Bootstrap) else None

    @property
    def formula_cautions(self) -> tuple[Caution, ...]:
        """What a formula has said against its own errors."""
        return self.covariance_source.cautions if isinstance(self.covariance_source, FormulaErrors) else ()
