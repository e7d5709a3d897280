"""What can be wrong with a fit, whichever estimator made it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.dynamics import REMEDY, lagged_responses
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.traits import Effects

#: A lagged response has a bias of about -(1 + slope) / T (Nickell 1981), which is 0.05 at this length.
_LONG_ENOUGH_FOR_LAGS = 30


def cautions(estimate: Estimate) -> Iterator[Caution]:
    """A caution for each cause."""
    yield from convergence(estimate)
    yield from _lagged_response(estimate.model)
    yield from _extreme_quantiles(estimate.model)


def convergence(estimate: Estimate) -> Iterator[Caution]:
    """The caution of a solver that stopped early."""
    if not estimate.converged:
        yield Caution(
            "not-converged",
            f"The solver did not converge in {estimate.iterations} iterations, so these estimates are not "
            "the optimum. Raise maxiter in sfn_control(), or look for nearly collinear columns.",
        )


def _lagged_response(model: Model) -> Iterator[Caution]:
    design = model.design
    if not model.has_effects or design.typical_length >= _LONG_ENOUGH_FOR_LAGS:
        return
    if lags := [name for name in lagged_responses(design) if name != design.endogenous]:
        yield Caution(
            "lagged-response",
            f"{lags[0]} holds earlier values of the response. In units of {design.typical_length:g} rows, "
            "each fixed effect absorbs a part of the errors that it contains, which biases the fit. "
            + REMEDY.format(y=design.response),
            tuple(lags),
        )


def _extreme_quantiles(model: Model) -> Iterator[Caution]:
    """With no penalty and tau <= 1/T, each effect is its unit's lowest row, and tau only scales the loss."""
    design, taus = model.design, np.array(model.panel.taus)
    is_separate = len(model.problems) == len(taus)
    if model.traits.effects is not Effects.QUANTILE or model.penalty or not is_separate:
        return
    weights = design.row_weights
    firsts = design.starts[:-1]
    least_share = (np.minimum.reduceat(weights, firsts) / np.add.reduceat(weights, firsts)).min()
    if least_share > 0.5 - 1e-9:  # of two rows, only the difference counts
        if len(taus) > 1:
            yield Caution(
                "extreme-quantiles",
                "With two periods and no penalty, every quantile has the median's slopes. Fit the median "
                "alone or, for other quantiles, use method='cre' with a formula such as y ~ x | id | x.",
            )
        return
    for tail in (taus, 1 - taus):
        if len(alike := taus[tail < least_share + 1e-9]) > 1:
            yield Caution(
                "extreme-quantiles",
                f"The quantiles {alike.tolist()} cannot be told apart. At most one row of any unit lies "
                "beyond them, so each fixed effect is its unit's most extreme row, and the fits are the "
                "same. Keep one of them, or fit quantiles between 1/T and 1 - 1/T.",
            )
