"""The bootstrap-t: each replicate's error over that replicate's own kernel standard error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pyrqpd.inference.sandwich import Sandwich
from pyrqpd.model import Coefficients, Model, Sample
from pyrqpd.solver.problem import Floats


@dataclass(frozen=True, eq=False)
class KernelErrors:
    """A statistic: the kernel standard errors of each replicate. NaN where the sandwich has none."""

    sandwich: Sandwich
    solves = 2

    def identity(self) -> tuple[object, ...]:
        """Its name."""
        return ("kernel errors",)

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        """Member by coefficient."""
        errors = np.empty((len(found.beta), len(model.names)))
        for i, (beta, alpha) in enumerate(zip(found.beta, found.alpha, strict=True)):
            residuals = sample.y[i % len(sample.y)] - model.fitted(beta, alpha)
            frequency = None if sample.unit_weights is None else sample.unit_weights[i]
            errors[i] = self.sandwich.errors(residuals, frequency)
        return errors, found.converged


def rescaling(own_errors: Floats, replicate_errors: Floats) -> Floats:
    """What multiplies each replicate's error. It is 1, as in the basic interval, without a sandwich."""
    usable = (own_errors > 0) & (replicate_errors > 0)
    return np.divide(own_errors, replicate_errors, out=np.ones_like(replicate_errors), where=usable)
