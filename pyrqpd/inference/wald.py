"""Wald tests of linear restrictions."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from pyrqpd.cautions import Caution, warn
from pyrqpd.inference.review import Review
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved


@saved.kind("wald test", public=True)
@dataclass(frozen=True)
class WaldTest:
    """A Wald statistic of `df` restrictions.

    Its covariance is itself estimated, from so many clusters and replicates, so the p-value is Hotelling's:
    from the F law with `df` and `df_denom` degrees of freedom.
    """

    hypotheses: tuple[str, ...]
    statistic: float
    df: int
    pvalue: float
    df_denom: float = math.inf

    def __repr__(self) -> str:
        lines = [f"H0: {hypothesis}" for hypothesis in self.hypotheses]
        result = f"Wald chi2({self.df}) = {self.statistic:.4g}, p-value = {self.pvalue:.4g}"
        law = f" from F({self.df}, {self.df_denom:.3g})" * (0 < self.df_denom < math.inf)
        return "\n".join([*lines, result + law])


def combine(rows: Floats, values: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The estimates and covariance of linear combinations, each a row of weights and a constant."""
    used = rows[:, :-1].any(axis=0)
    weights, cov = rows[:, :-1][:, used], cov[np.ix_(used, used)]
    if np.isnan(cov).any():
        raise ValueError(
            "It involves a coefficient without a standard error, as the intercept is under se='kernel', "
            "or one that ties pin. Leave that out, or see the summary's notes."
        )
    return weights @ values[used] + rows[:, -1], weights @ cov @ weights.T


def wald_test(
    hypotheses: tuple[str, ...], rows: Floats, values: Floats, cov: Floats, review: Review
) -> WaldTest:
    """Test that all rows are zero. Rows that follow from the others are not counted."""
    rows = _independent(rows)
    distance, variance = combine(rows, values, cov)
    df, freedom = len(rows), _freedom(rows, review)
    errors = np.sqrt(np.abs(variance.diagonal()))
    uncancelled = np.abs(rows[:, :-1]) @ np.sqrt(np.nan_to_num(cov.diagonal()))
    floor = np.maximum(1e-7 * uncancelled, np.abs(rows[:, :-1]) @ review.noise)
    if np.linalg.eigvalsh(variance / np.outer(floor, floor))[0] <= 1 or (
        np.linalg.eigvalsh(variance / np.outer(errors, errors))[0] < 1e-12
    ):
        raise ValueError(
            "The restrictions have a singular covariance: some combination of them does not vary, as when "
            "ties pin it or the clusters are too few. Test fewer."
        )
    z = distance / errors
    statistic = float(z @ np.linalg.solve(variance / np.outer(errors, errors), z))
    below = freedom - df + 1
    if below < max(df / 2, 1):
        few = (
            "so few draws; use a larger R, or"
            if _draws(review) < 2 * freedom + 2
            else "so few clusters or rows;"
        )
        outcome = "cannot be tested" if below < 1 else "can hardly be rejected"
        warn(
            Caution("too-many-restrictions", f"{df} restrictions {outcome} with {few} test fewer at a time.")
        )
    if below < 1:
        return WaldTest(hypotheses, statistic, df, math.nan, 0)
    pvalue = special.fdtrc(df, below, statistic * below / (freedom * df))
    return WaldTest(hypotheses, statistic, df, float(pvalue), below)


def _independent(rows: Floats) -> Floats:
    weights = rows[:, :-1] / np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    triangle, order = linalg.qr(weights.T, mode="r", pivoting=True)
    kept = rows[np.sort(order[: (np.abs(triangle.diagonal()) > 1e-10).sum()])]
    if len(kept) < len(rows):
        implied = np.linalg.lstsq(kept[:, :-1].T, rows[:, :-1].T)[0].T @ kept[:, -1]
        if not np.allclose(implied, rows[:, -1], rtol=0, atol=1e-9 * np.abs(rows[:, -1]).max()):
            raise ValueError("The hypotheses contradict each other. Remove one of those that conflict.")
    return kept


def _draws(review: Review) -> float:
    return math.inf if review.deviations is None else len(review.deviations)


def _freedom(rows: Floats, review: Review) -> float:
    """The covariance's degrees of freedom. Its noise from the clusters and that from the draws add."""
    df, draws, clusters = len(rows), _draws(review), review.n_clusters - 1
    if draws <= df:
        raise ValueError(f"{draws} draws cannot test {df} restrictions. Use R={40 * df} or more.")
    if review.groupings:
        used = rows[:, :-1].any(axis=0).reshape(-1, len(review.effective_clusters)).any(axis=0)
        clusters = min(clusters, max(1 / np.mean(1 / review.effective_clusters[used]), df + 2))
    else:  # the variance of a quantile is then known to a share that falls as the fourth root of the rows
        model = review.estimate.model
        clusters = 2 * math.sqrt(max(len(model.design.y) - model.problems[0].n_units, 1))
    return float(1 / (1 / clusters + 1 / (draws - 1)))
