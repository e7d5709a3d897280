"""Wald tests of linear restrictions: Method (6.3) and (6.4).

References
----------
Hotelling (1931), Annals of Mathematical Statistics 2. Pustejovsky and Tipton (2018), Journal of Business and
Economic Statistics 36, for the degrees of freedom of unequal clusters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from pyrqpd.cautions import Caution, warn
from pyrqpd.estimators.identification import listed
from pyrqpd.inference.clusters import shares
from pyrqpd.inference.review import Review
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved


@saved.kind("wald test", public=True)
@dataclass(frozen=True)
class WaldTest:
    """A Wald statistic of `df` restrictions.

    Its covariance is itself estimated, from so many clusters and replicates, so the p-value is Hotelling's:
    that of `f_statistic` in the F distribution with `df` and `df_denom` degrees of freedom. That is the
    statistic which is printed.
    """

    hypotheses: tuple[str, ...]
    statistic: float
    df: int
    pvalue: float
    df_denom: float = math.inf

    @property
    def f_statistic(self) -> float:
        """Hotelling's F form of `statistic`, to which the p-value belongs. NaN if there is no p-value."""
        if not self.df_denom:
            return math.nan
        return self.statistic / self.df / (1 + (self.df - 1) / self.df_denom)

    def __repr__(self) -> str:
        if self.df_denom == math.inf:
            result = f"Wald chi2({self.df}) = {self.statistic:.4g}, p-value = {self.pvalue:.4g}"
        elif self.df_denom:
            law = f"F({self.df}, {self.df_denom:.3g})"
            result = f"Wald {law} = {self.f_statistic:.4g}, p-value = {self.pvalue:.4g}"
        else:
            result = f"No test: {self.df} restrictions are too many for the clusters or the draws"
        return "\n".join([*(f"H0: {hypothesis}" for hypothesis in self.hypotheses), result])


def combine(rows: Floats, values: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The estimates and covariance of linear combinations, each a row of weights and a constant."""
    used = rows[:, :-1].any(axis=0)
    weights, cov = rows[:, :-1][:, used], cov[np.ix_(used, used)]
    if np.isnan(cov).any():
        raise ValueError(
            "It involves a coefficient without a standard error, as the intercept is under se='kernel', "
            "or one that ties pin or whose error is withheld. Leave that out, or see the summary's notes."
        )
    return weights @ values[used] + rows[:, -1], weights @ cov @ weights.T


def wald_test(
    hypotheses: tuple[str, ...], rows: Floats, values: Floats, cov: Floats, review: Review
) -> WaldTest:
    """Test that all rows are zero. Rows that follow from the others are not counted."""
    rows = _independent(rows)
    weights = rows[:, :-1]
    if (lacking := weights.any(axis=0) & np.isnan(cov.diagonal())).any():
        names = listed(np.array(review.estimate.model.names)[lacking].tolist(), 5)
        raise ValueError(
            f"The test involves {names}, without a standard error: ties pin such a coefficient, or the "
            "kernel gives it none. Leave it out, or see the summary's notes."
        )
    distance, variance = combine(rows, values, cov)
    df_cov = covariance_df(weights, review)
    uncancelled = np.abs(weights) @ np.sqrt(np.nan_to_num(cov.diagonal()))
    noise = np.maximum(1e-7 * uncancelled, np.abs(weights) @ review.noise)
    return hotelling_test(hypotheses, distance, variance, noise, df_cov, review)


def hotelling_test(
    hypotheses: tuple[str, ...],
    distance: Floats,
    variance: Floats,
    noise: Floats,
    df_cov: float,
    review: Review,
) -> WaldTest:
    """Method (6.3). `noise` is the size up to which each restriction's standard error is rounding."""
    df, errors = len(distance), np.sqrt(np.abs(variance.diagonal()))
    is_pinned = np.linalg.eigvalsh(variance / np.outer(noise, noise))[0] <= 1
    if is_pinned or np.linalg.eigvalsh(variance / np.outer(errors, errors))[0] < 1e-12:
        raise ValueError(
            "The restrictions have a singular covariance: some combination of them does not vary, as when "
            "ties pin it or the clusters are too few. Test fewer."
        )
    z = distance / errors
    statistic = float(z @ np.linalg.solve(variance / np.outer(errors, errors), z))
    df_denom = df_cov - df + 1
    if df_denom < max(df / 2, 1):
        outcome = "cannot be tested" if df_denom < 1 else "can hardly be rejected"
        cause = "so few clusters or rows; test"
        if _draws(review) < 2 * df_cov + 2:  # the draws are the scarcer of the two
            cause = "so few draws; use a larger R, or test"
        warn(Caution("too-many-restrictions", f"{df} restrictions {outcome} with {cause} fewer at a time."))
    if df_denom < 1:
        return WaldTest(hypotheses, statistic, df, math.nan, 0)
    pvalue = special.fdtrc(df, df_denom, statistic * df_denom / (df_cov * df))
    return WaldTest(hypotheses, statistic, df, float(pvalue), df_denom)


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


def covariance_df(weights: Floats, review: Review) -> float:
    """The degrees of freedom of these restrictions' covariance, Method (6.4)."""
    df, draws, model = len(weights), _draws(review), review.estimate.model
    if draws <= df:
        raise ValueError(f"{draws} draws cannot test {df} restrictions. Use R={40 * df} or more.")
    if review.groupings:
        columns = weights.reshape(df, -1, len(model.design.columns)).any(axis=1)
        mixes = (columns / columns.sum(axis=1, keepdims=True)).T
        effective = min(_wishart_df(shares(model, cluster) @ mixes) for cluster in review.groupings)
        # An F distribution needs three denominator degrees of freedom to have a mean.
        of_data = min(review.n_clusters - 1, max(effective, df + 2))
    else:  # the variance of a quantile is then known to a share that falls as the fourth root of the rows
        of_data = 2 * math.sqrt(max(len(model.design.y) - model.problems[0].n_units, 1))
    return float(1 / (1 / max(of_data, 1e-9) + 1 / (draws - 1)))


def _wishart_df(held: Floats) -> float:
    """The number of equal clusters that give as steady a covariance. `held` is cluster by restriction."""
    q = held.shape[1]
    return float(q * (q + 1) / ((held.sum(axis=1) ** 2).sum() + (held**2).sum()))
