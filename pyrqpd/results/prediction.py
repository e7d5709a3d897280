"""Standard errors of fitted quantiles, and the cases in which the draws cannot give them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyrqpd.cautions import Caution, warn
from pyrqpd.data import NewRows, Recipe
from pyrqpd.data.new_data import list_units
from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.prediction import new_rows, predict, without_unit_effects
from pyrqpd.estimators.tails import tail_share
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.bootstrap import Bootstrap
from pyrqpd.inference.corrections import Plain
from pyrqpd.inference.intervals import tails
from pyrqpd.inference.review import holds_the_penalty_fixed
from pyrqpd.results import moment_prediction
from pyrqpd.results.quantiles import tau_index
from pyrqpd.solver.problem import Floats, Ints, Matrix
from pyrqpd.solver.wide.matrix import dense
from pyrqpd.system import saved

#: A unit needs this many rows on each side of its effect for the draws to measure its noise. Coverage with
#: fewer is in `python -m benchmarks.prediction_coverage`.
_ROWS_IN_TAIL = 5
#: The shrinkage of an effect, in standard errors, at which a 95% interval covers 92%.
_MOST_BIAS = 0.5
_PIECE_SIZE = 1_000_000


@saved.kind("effect moments")
@dataclass(frozen=True, eq=False)
class EffectMoments:
    """How the effects vary over the replicates."""

    #: Tau by unit.
    variance: Floats
    #: Tau by unit by column: the covariance with that tau's coefficients.
    covariance: Floats


def effect_moments(bootstrap: Bootstrap) -> EffectMoments:
    """Draw the same samples again, and this time keep the effects."""
    estimate, run = bootstrap.job.estimate, bootstrap.run
    draws = bootstrap.redraw(Plain(with_effects=True))
    draws = (draws - draws.mean(axis=0)) / np.sqrt(run.count - 1)
    beta = draws[:, : estimate.beta.size].reshape(run.count, *estimate.beta.shape).transpose(1, 0, 2)
    alpha = draws[:, estimate.beta.size :].reshape(run.count, *estimate.alpha.shape).transpose(1, 2, 0)
    covariance = alpha @ beta
    return EffectMoments(np.broadcast_to((alpha**2).sum(axis=2), covariance.shape[:2]), covariance)


def with_intervals(
    assessed: Assessment,
    recipe: Recipe,
    newdata: Any,
    level: float,
    effects: bool,
    moments: Callable[[], EffectMoments],
) -> pd.DataFrame:
    """The table of `Summary.predict`. `moments` is called only if the effects' noise is needed."""
    estimate, model = assessed.estimate, assessed.estimate.model
    critical, rows = special.ndtri(tails(level)[1]), new_rows(model.design, recipe, newdata)
    if effects and estimate.alpha.size:
        check_with_effects(estimate, assessed.values, assessed.bootstrap, rows)
        values = predict(estimate, recipe, rows)
        errors = errors_with_effects(rows, assessed.covariance, moments())
    else:
        check_without_effects(model, assessed.cov, assessed.bootstrap)
        values = without_unit_effects(estimate, rows, assessed.values.reshape(estimate.beta.shape))
        errors = np.sqrt(_variances_without_effects(assessed, rows))
    values = values + rows.offset
    names = ["estimate", "std_error", "lower", "upper"]
    columns = pd.MultiIndex.from_product([names, tau_index(model.panel)], names=[None, "tau"])
    parts = [values, errors, values - critical * errors, values + critical * errors]
    return pd.DataFrame(np.hstack(parts), rows.index, columns)


def _variances_without_effects(assessed: Assessment, rows: NewRows) -> Floats:
    """Row by tau. The covariance of quantiles via moments lacks two parts of a fitted quantile's noise."""
    model, n_taus = assessed.estimate.model, len(assessed.estimate.beta)
    if not model.design.factors:
        found = variances(rows.X, assessed.covariance, n_taus)
    elif assessed.bootstrap is not None:
        return moment_prediction.variances_from_draws(assessed.bootstrap, rows)
    else:
        found = variances(*moment_prediction.with_dummies(assessed, rows), n_taus)
    if assessed.bootstrap is None and "analytic" in model.traits.supports and model.has_effects:
        found += moment_prediction.variance_of_level(assessed)
    return found


def variances(X: Matrix, cov: Floats, n_taus: int) -> Floats:
    """The variance of X times each tau's coefficients, row by tau."""
    blocks = cov.reshape(n_taus, X.shape[1], n_taus, X.shape[1])
    found = np.empty((X.shape[0], n_taus))
    for rows, x in _pieces(X):
        found[rows] = np.column_stack([(x @ blocks[k, :, k] * dense(x)).sum(axis=1) for k in range(n_taus)])
    return np.abs(found)


def _pieces(X: Matrix) -> Iterator[tuple[slice, Matrix]]:
    step = _PIECE_SIZE // max(X.shape[1], 1)
    return ((slice(first, first + step), X[first : first + step]) for first in range(0, X.shape[0], step))


def errors_with_effects(rows: NewRows, cov: Floats, moments: EffectMoments) -> Floats:
    """The standard deviation of each row's fitted quantile over the replicates, row by tau."""
    cross = np.empty((len(rows.unit), len(moments.variance)))
    for at, x in _pieces(rows.X):
        cross[at] = (moments.covariance[:, rows.unit[at]] * dense(x)).sum(axis=2).T
    total = variances(rows.X, cov, len(moments.variance)) + 2 * cross + moments.variance.T[rows.unit]
    return np.where(rows.unit[:, None] >= 0, np.sqrt(np.abs(total)), np.nan)


def check_with_effects(
    estimate: Estimate, values: Floats, bootstrap: Bootstrap | None, rows: NewRows
) -> None:
    """Refuse intervals that would leave out the noise of an effect, and warn of those that fall short."""
    if not np.array_equal(values, estimate.beta.ravel()):
        raise ValueError(
            "The unit effects do not belong to the debiased coefficients. Use effects=False, or a summary "
            "without debias."
        )
    if "wild" not in estimate.model.traits.supports:
        raise ValueError(
            "This estimator has no measure of the noise in a unit's own effect. Use effects=False."
        )
    if bootstrap is None or bootstrap.scheme.reweights:
        raise ValueError(
            "Only the wild bootstrap measures the noise in a unit's own effect. Use "
            "summary(bsmethod='wild'), or effects=False for the regressors' part alone."
        )
    if bootstrap.scheme.dependence:
        raise ValueError(
            "Wild(dependence=True) carries the dependence into the slopes, but not into a unit's own effect, "
            "so these intervals would be too narrow. Use effects=False for the regressors' part alone."
        )
    if (strangers := rows.unseen).any():
        raise DataError(
            f"There is no interval for a unit that the fit has not seen: {list_units(rows.ids[strangers])}. "
            "Fit again with its rows, or use effects=False for the regressors' part alone."
        )
    _warn_of_low_coverage(estimate.model, np.unique(rows.unit[rows.unit >= 0]))


def check_without_effects(model: Model, cov: Floats, bootstrap: Bootstrap | None) -> None:
    """Refuse intervals that would leave out the noise of the level."""
    if holds_the_penalty_fixed(model, None if bootstrap is None else bootstrap.scheme):
        raise ValueError(
            "Under a penalty the level of the fit depends on which units were sampled, and only the pairs "
            "bootstrap resamples their penalties. For effects=False use summary(bsmethod='pairs')."
        )
    if bootstrap is not None:
        bootstrap.correction.check_level(model)
    if np.isnan(cov).any():
        raise ValueError(
            "se='kernel' does not cover terms that are constant within units, such as the intercept, or "
            "whose errors it withholds. Use se='boot'."
        )


def _warn_of_low_coverage(model: Model, units: Ints) -> None:
    design = model.design
    weights = design.row_weights
    mass, squares = (np.add.reduceat(w, design.starts[:-1])[units] for w in (weights, weights**2))
    least = math.ceil(_ROWS_IN_TAIL / tail_share(model) - 1e-6)
    if (short := mass**2 / squares < least - 1e-6).any():
        warn(
            Caution(
                "short-unit-intervals",
                "At these quantiles, intervals cover less often than stated for units with fewer than "
                f"{least} rows, such as {list_units(design.units[units[short]])}. They understate the "
                "uncertainty.",
            )
        )
    score_variance = min(
        p.tauw @ (np.minimum.outer(p.taus, p.taus) - np.outer(p.taus, p.taus)) @ p.tauw
        for p in model.problems
    )
    if (shrunk := model.penalty / 2 > _MOST_BIAS * np.sqrt(score_variance * squares)).any():
        warn(
            Caution(
                "shrunk-unit-intervals",
                "The penalty can move an effect by more than half its standard error, so intervals cover "
                f"less often than stated for units such as {list_units(design.units[units[shrunk]])}. Use a "
                "smaller lambda_.",
            )
        )
