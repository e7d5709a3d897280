"""Confidence intervals, and bands that cover a term's coefficients at all quantiles at once."""

from __future__ import annotations

import numpy as np
from scipy import special

from pyrqpd.inference.assessment import Assessment
from pyrqpd.options import check_choice, check_level
from pyrqpd.solver.problem import Floats

_METHODS = ("normal", "basic", "percentile", "studentized")
#: So many normal vectors give a band's critical value to about 0.01.
_NORMAL_DRAWS = 20_000


def tails(level: float) -> Floats:
    """The shares below the two ends of an interval."""
    check_level(level)
    return np.array([1 - level, 1 + level]) / 2


def pointwise(assessed: Assessment, rows: Floats, level: float, method: str) -> Floats:
    """Lower and upper bounds for linear combinations, each a row of weights and then a constant."""
    weights, constants, shares = rows[:, :-1], rows[:, -1], tails(level)
    values, errors = (weights @ assessed.values + constants)[:, None], assessed.combined_errors(rows)
    if check_choice("method", method, _METHODS) == "normal":
        return values + np.outer(errors, special.ndtri(shares))
    if (found := assessed.bootstrap) is None:
        raise ValueError(f"The {method} interval needs draws; use se='boot', or method='normal'.")
    deviations = found.replicates.draws - assessed.values
    if method == "studentized":
        deviations = deviations * found.studentizing
    deviations, has_error = deviations[found.usable], np.isfinite(errors)
    lacks_a_dummy = np.isnan(deviations) @ (weights.T != 0)
    combined = np.where(lacks_a_dummy, np.nan, np.nan_to_num(deviations) @ weights.T)
    has_error &= ~lacks_a_dummy.all(axis=0)
    quantiles = np.full((len(rows), 2), np.nan)
    if has_error.any():
        quantiles[has_error] = np.nanquantile(combined[:, has_error], shares, axis=0).T
    return values + quantiles if method == "percentile" else values - quantiles[:, ::-1]


def uniform_band(assessed: Assessment, level: float) -> Floats:
    """Lower and upper bounds by coefficient, Method (4.7)."""
    n_taus = len(assessed.estimate.beta)
    critical = _critical_values(assessed.review.deviations, assessed.covariance, n_taus, check_level(level))
    return assessed.values[:, None] + np.outer(critical * assessed.errors, [-1, 1])


def _critical_values(deviations: Floats | None, cov: Floats, n_taus: int, level: float) -> Floats:
    """By coefficient: how many standard errors its term's band reaches on each side.

    That is the quantile of the largest standardised deviation over the taus: of the draws or, without them,
    of normal numbers with this covariance. It is never below the pointwise value.
    """
    errors, n_columns = np.sqrt(np.abs(cov.diagonal())), len(cov) // n_taus
    critical = np.full(n_columns, special.ndtri((1 + level) / 2))
    for j in range(n_columns):
        chosen = np.arange(j, len(cov), n_columns)
        if len(chosen := chosen[errors[chosen] > 0]) < 2:
            continue
        if deviations is None:
            correlation = cov[np.ix_(chosen, chosen)] / np.outer(errors[chosen], errors[chosen])
            values, vectors = np.linalg.eigh(correlation)
            root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
            standard = np.random.default_rng(0).standard_normal((_NORMAL_DRAWS, len(chosen))) @ root
        else:
            standard = deviations[:, chosen] / errors[chosen]
        critical[j] = max(critical[j], np.nanquantile(np.abs(standard).max(axis=1), level))
    return np.tile(critical, n_taus)
