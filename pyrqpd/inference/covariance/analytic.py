"""The covariance of quantiles via moments, from their influence functions: Method (5.7).

References
----------
Machado and Santos Silva (2019), Journal of Econometrics 213. Rios-Avila, Canavire-Bacarreza and
Siles (2023), Stata Conference.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyrqpd.cautions import Caution
from pyrqpd.estimators.moments import Moments, Steps
from pyrqpd.inference.clusters import FEWEST_CLUSTERS
from pyrqpd.inference.covariance.bandwidths import hall_sheather_window
from pyrqpd.options import check_choice
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved

#: Errors for independent rows are about sqrt(1 - effects / rows) of the right ones: 0.9 at this share.
_MOST_EFFECTS_PER_ROW = 0.19
#: With fewer clusters than this, a 5% test on normal p-values has a size above 6.5%.
_ENOUGH_CLUSTERS = 30


@saved.kind("analytic", public=True)
@dataclass(frozen=True, eq=False)
class Analytic:
    """Standard errors for ``method="mm"`` without resampling, ``se="analytic"``. They are those of mmqreg.

    Parameters
    ----------
    kind
        "cluster" allows any dependence within clusters. "robust" takes the rows as independent. "gls" also
        takes the model of the scale as right; fitted scales near zero wreck it.
    cluster
        A column name or a vector that groups rows. The default is the id.
    """

    kind: str = "cluster"
    cluster: object = None

    def __post_init__(self) -> None:
        if (
            check_choice("kind", self.kind, ("cluster", "robust", "gls")) != "cluster"
            and self.cluster is not None
        ):
            raise ValueError(f"cluster= needs kind='cluster'; got kind={self.kind!r}.")


class Covariances(NamedTuple):
    """Those of the coefficients at all taus, of the location b, and of the scale g."""

    coefficients: Floats
    location: Floats
    scale: Floats


def covariances(model: Moments, kind: str, cluster: Ints | None) -> Covariances:
    """Each of b, g and the quantiles q has the influence `loading * moment`, and beta = b + q g."""
    design, taus = model.design, np.array(model.panel.taus)
    weights = np.ones(len(design.y)) if design.weights is None else design.weights / design.mean_weight
    steps, n, p = model.steps(design.y, weights), len(design.y), len(design.columns)
    of_slopes = np.linalg.solve(steps.within * weights @ steps.within.T, steps.within * weights)
    means = np.average(design.X[:, 1:], axis=0, weights=weights)
    of_regression = np.vstack([weights / n - means @ of_slopes, of_slopes])
    of_quantile = (weights / (weights @ steps.fitted_scale))[None]
    loadings = [of_regression, of_regression, *[of_quantile] * len(taus)]
    q, moments = _moments(steps, taus, weights)
    if kind == "gls":  # each moment is the fitted scale times a number that is independent of x
        standardized = np.divide(
            moments, steps.fitted_scale, out=np.zeros_like(moments), where=steps.weights > 0
        )
        moment_of = np.repeat(np.arange(len(loadings)), [len(loading) for loading in loadings])
        scaled = np.vstack(loadings) * steps.fitted_scale
        joint = (standardized * weights @ standardized.T / n)[np.ix_(moment_of, moment_of)] * (
            scaled @ scaled.T
        )
    else:
        influence = np.vstack([loading * moment for loading, moment in zip(loadings, moments, strict=True)])
        if cluster is not None:
            members = sparse.csc_array((np.ones(n), cluster, np.arange(n + 1)))
            influence = np.array([members @ row for row in influence])
        joint = influence @ influence.T
    by_location, by_scale = np.kron(np.ones((len(taus), 1)), np.eye(p)), np.kron(q[:, None], np.eye(p))
    jacobian = np.hstack([by_location, by_scale, np.kron(np.eye(len(taus)), steps.scale[:, None])])
    b, g = slice(p), slice(p, 2 * p)
    return Covariances(jacobian @ joint @ jacobian.T, joint[b, b], joint[g, g])


def _moments(steps: Steps, taus: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The quantiles, and each row's term in the equations of the location, the scale and each quantile."""
    width = hall_sheather_window(taus, len(weights))
    low, high = np.maximum(taus - width, 0), np.minimum(taus + width, 1)
    q, lower, upper = steps.quantiles(np.r_[taus, low, high]).reshape(3, -1, 1)
    residuals, s, is_above = steps.residuals, steps.fitted_scale, steps.residuals >= 0
    of_scale = 2 * residuals * (is_above - np.average(is_above, weights=weights)) - s
    sparsity = (upper - lower) / (high - low)[:, None]
    of_quantiles = s * (taus[:, None] - (steps.standardized <= q)) * sparsity - residuals - q * of_scale
    return q[:, 0], np.vstack([residuals, of_scale, of_quantiles])


def cautions(model: Moments, cluster: Ints | None) -> Iterator[Caution]:
    """The formulas are Stata's, which have no factor for small samples and take the effects as known."""
    design = model.design
    n_effects = len(design.sizes) + sum(int(codes.max()) for codes in design.factors)
    if cluster is None and model.has_effects and (share := n_effects / len(design.y)) > _MOST_EFFECTS_PER_ROW:
        yield Caution(
            "analytic-short-units",
            "These standard errors ignore the degrees of freedom that the fixed effects take, as Stata's "
            f"do, and are about {np.sqrt(max(1 - share, 0)):.0%} of the right size. Use se='analytic', which "
            "clusters by unit, or bsmethod='pairs'.",
        )
    if cluster is not None and FEWEST_CLUSTERS <= (count := int(cluster.max()) + 1) < _ENOUGH_CLUSTERS:
        yield Caution(
            "few-clusters",
            f"With only {count} clusters, the table's p-values are too small, and its intervals too narrow. "
            "Test with summary.wald_test(), whose F distribution allows for the number of clusters.",
        )
    if model.has_effects and len(design.sizes) > 1:
        text = (
            "As in Stata, the intercept's standard error takes the sample's units as given. That of "
            "bsmethod='pairs' allows for which units were sampled."
        )
        yield Caution("intercept-error", text, design.columns[:1])
