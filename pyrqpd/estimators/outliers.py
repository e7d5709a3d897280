"""The caution of estimators that begin with least squares, which one wild response can decide."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.estimators.base import Model
from pyrqpd.solver.problem import Floats

#: A wild row holds 1 - 1/T of the squared residuals, and so at least half. This leaves room for the others.
_MOST_OF_SQUARES = 0.4
#: With so many degrees of freedom, normal errors exceed that share in under one sample in 10,000.
_FEWEST_DF = 50


def largest_residual(residuals: Floats, weights: Floats) -> Floats:
    """The row with the largest squared residual, and its share of them all."""
    squares = weights * residuals**2
    return np.array([squares.argmax(), squares.max() / (squares.sum() or 1)])


def cautions(model: Model, extra: dict[str, Floats]) -> Iterator[Caution]:
    """`extra` holds that pair as "largest residual", unless an earlier release stored it."""
    design, (row, share) = model.design, extra.get("largest residual", (0, 0))
    n_effects = len(design.sizes) if model.has_effects else 0
    if share > _MOST_OF_SQUARES and len(design.y) - len(design.columns) - n_effects >= _FEWEST_DF:
        label = design.index[[design.position[int(row)]]].tolist()[0]
        robust = "pfe" if model.has_effects else "pooled"
        yield Caution(
            "outlier",
            f"The row with index {label!r} holds {share:.0%} of the squared residuals. This estimator begins "
            f"with least squares, so that row can move every quantile. Check its {design.response}, or use "
            f"method={robust!r}, which outliers in the response do not move.",
        )
