"""The signs that the correction by simulation is out of its depth. None of them changes an estimate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from pyrqpd.cautions import Caution
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.identification import listed
from pyrqpd.inference.corrections.dgp import likelihood
from pyrqpd.inference.corrections.dgp.process import Process
from pyrqpd.inference.reported import reported_columns
from pyrqpd.solver.problem import Floats

#: The chance of a caution where the process is right.
_FALSE_ALARMS = 0.05
#: Quantiles closer than this cross by noise alone.
_APART = 0.1
#: The share of rows in which quantiles may cross. Linear quantiles always do at extreme regressors.
_MOST_CROSSED = 0.1
#: The one-sided normal score of 1 in 4,000.
_CLEAR = 3.5
_BOTH = "Report the uncorrected estimates beside the corrected ones, and rely on what both show."


def of_process(process: Process) -> Iterator[Caution]:
    """A search that failed, a parameter at its bound, and dependence that the process was not told of."""
    if not process.converged:
        yield Caution(
            "correction-not-converged",
            "The likelihood behind debias='simulation' did not reach its maximum, so the corrected estimates "
            "are not reliable. That happens where the model fits some periods or units exactly. Leave those "
            "out, or use debias='jackknife'.",
        )
    at, causes = process.parameters, []
    if at.rho > likelihood.HIGHEST_RHO - 1e-6:
        causes.append("the errors are close to a random walk")
    if at.rho < likelihood.LOWEST_RHO + 1e-6:
        causes.append("the errors alternate in sign")
    if np.exp(at.log_nu) < likelihood.LOWEST_NU + 1e-6:
        causes.append("the units' scales differ by many orders of magnitude")
    if process.law.is_at_bound:
        causes.append("the errors' shape is extreme")
    if causes:
        yield Caution(
            "correction-at-bound",
            f"The model behind debias='simulation' sits at a bound, since {' and '.join(causes)}. Away from "
            f"the median, the correction is then an extrapolation. {_BOTH}",
        )
    if process.model.design.time is None and _neighbours_agree(process):
        yield Caution(
            "no-time",
            "Neighbouring rows of a unit have like errors. Without time=, the correction takes them as "
            "independent, and falls short. Fit again with time=.",
        )


def misfit(model: Model, gap: Floats, draws: Floats, bias: Floats, noise: Floats) -> Iterator[Caution]:
    """Compare the uncorrected fit with the simulated ones: Method (8.7).

    `gap` is their difference, tau by column, `draws` its replicates, and `noise` its simulation variance.
    """
    n_taus = len(gap)
    if n_taus > 1:  # a gap that all quantiles share lies in b, on which the bias does not depend
        gap, draws = gap - gap.mean(axis=0), draws - draws.mean(axis=1, keepdims=True)
    reported, errors = reported_columns(model), np.sqrt(draws.var(axis=0, ddof=1) + noise)
    critical = -special.stdtrit(len(draws) - 1, _FALSE_ALARMS / (2 * n_taus * max(reported.sum(), 1)))
    # No process fits a large panel exactly. That matters only where its correction does.
    matters = (np.abs(bias) > errors).any(axis=0)
    if (fails := reported & matters & (np.abs(gap) > critical * errors).any(axis=0)).any():
        terms = tuple(np.array(model.design.columns)[fails].tolist())
        yield Caution(
            "correction-misfit",
            f"The simulated panels do not reproduce how the uncorrected slopes of {listed(terms)} change "
            "across quantiles. Such a regressor changes the shape of the errors, and not only their location "
            f"and scale, so its corrected tail slopes may be off. {_BOTH}",
            terms,
        )


def crossing(process: Process, corrected: Floats) -> Iterator[Caution]:
    """The corrected quantiles of a typical unit, at the regressors of each row."""
    design, taus = process.model.design, np.array(process.model.panel.taus)
    fitted = (corrected * reported_columns(process.model)) @ design.X.T  # many dummies cross by noise alone
    fitted += (process.typical_quantiles() - fitted.mean(axis=1))[:, None]
    crosses = np.zeros(len(design.y), bool)
    for tau, quantile in zip(taus, fitted, strict=True):
        crosses |= (fitted[taus > tau + _APART - 1e-9] < quantile).any(axis=0)
    if crosses.mean() > _MOST_CROSSED:
        yield Caution(
            "corrected-quantiles-cross",
            f"The corrected quantiles of a typical unit cross in {crosses.mean():.0%} of the rows. The "
            "regressors vary too little within units to carry these slopes over their whole range. Do not "
            f"predict from them. {_BOTH}",
        )


def _neighbours_agree(process: Process) -> bool:
    """Whether neighbouring residuals, in the data's order, share a sign more than any two of a unit do."""
    panel = process.coordinates
    signs = np.sign(process.fitted.e)
    signs -= panel.by_row(panel.totals(signs) / panel.sizes)
    products = np.r_[0, signs[1:] * signs[:-1]]
    products[panel.firsts] = 0
    excess = panel.totals(products) + panel.totals(signs**2) / panel.sizes  # zero on average in any order
    return bool(excess.sum() > _CLEAR * np.linalg.norm(excess) + 1e-9)
