"""The covariance of quantiles via moments, from their influence functions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pyrqpd.estimators.moments import Moments, Steps
from pyrqpd.options import check_choice
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved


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


def covariances(model: Moments, kind: str, cluster: Ints | None) -> tuple[Floats, Floats]:
    """The covariance of the coefficients at all taus, and the errors of the location and the scale."""
    design, taus = model.design, np.array(model.panel.taus)
    weights = np.ones(len(design.y)) if design.weights is None else design.weights / design.mean_weight
    steps, p = model.steps(design.y, weights), len(design.columns)
    slopes = np.linalg.solve(steps.within * weights @ steps.within.T, steps.within * weights)
    means = np.average(design.X[:, 1:], axis=0, weights=weights)
    carriers = [np.vstack([weights / len(weights) - means @ slopes, slopes])] * 2
    carriers += [(weights / (weights @ steps.spread))[None]] * len(taus)
    q, shocks = _shocks(steps, taus, weights)
    if kind == "gls":
        standard = np.divide(shocks, steps.spread, out=np.zeros_like(shocks), where=steps.weights > 0)
        loads, of_shock = (
            np.vstack(carriers) * steps.spread,
            np.repeat(np.arange(len(carriers)), [len(c) for c in carriers]),
        )
        joint = (standard * weights @ standard.T / len(weights))[np.ix_(of_shock, of_shock)] * (
            loads @ loads.T
        )
    else:
        influence = np.vstack([carrier * shock for carrier, shock in zip(carriers, shocks, strict=True)])
        if cluster is not None:
            members = sparse.csc_array((np.ones(len(cluster)), cluster, np.arange(len(cluster) + 1)))
            influence = np.array([members @ row for row in influence])
        joint = influence @ influence.T
    each = np.eye(len(taus))
    jacobian = np.hstack(
        [
            np.kron(np.ones((len(taus), 1)), np.eye(p)),
            np.kron(q[:, None], np.eye(p)),
            np.kron(each, steps.scale[:, None]),
        ]
    )
    return jacobian @ joint @ jacobian.T, np.sqrt(np.abs(joint.diagonal()[: 2 * p])).reshape(2, p)


def _shocks(steps: Steps, taus: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The quantiles, and each row's term in the equations of the location, the scale and each quantile."""
    z = special.ndtri(taus)
    width = (
        special.ndtri(0.975) ** 2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / len(weights)
    ) ** (1 / 3)
    low, high = np.maximum(taus - width, 0), np.minimum(taus + width, 1)
    q, lower, upper = steps.quantiles(np.r_[taus, low, high]).reshape(3, -1, 1)
    residuals, spread, is_above = steps.residuals, steps.spread, steps.residuals >= 0
    of_scale = 2 * residuals * (is_above - np.average(is_above, weights=weights)) - spread
    sparsity = (upper - lower) / (high - low)[:, None]
    of_quantiles = spread * (taus[:, None] - (steps.standard <= q)) * sparsity - residuals - q * of_scale
    return q[:, 0], np.vstack([residuals, of_scale, of_quantiles])
