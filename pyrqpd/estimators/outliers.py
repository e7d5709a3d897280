"""The cautions of estimators that use least squares, which a few wild values can decide."""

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
#: A residual is wild beyond this many times the upper decile of their sizes: 16 normal standard deviations.
_WILD = 10.0


def largest_residuals(residuals: Floats, weights: Floats) -> Floats:
    """The largest residual's row; and with any other wild ones, its share of the squares and their count."""
    squares, sizes = weights * residuals**2, np.abs(residuals)
    is_wild = sizes > _WILD * np.quantile(sizes, 0.9)
    is_wild[squares.argmax()] = True
    return np.array([squares.argmax(), squares[is_wild].sum() / (squares.sum() or 1), is_wild.sum()])


def of_response(model: Model, extra: dict[str, Floats]) -> Iterator[Caution]:
    """`extra` holds the "largest residuals", unless an earlier release stored it."""
    design, (row, share, count) = model.design, extra.get("largest residuals", (0, 0, 0))
    if share > _MOST_OF_SQUARES and _degrees_of_freedom(model) >= _FEWEST_DF:
        rows = f"The row with index {_label(model, int(row))!r} "
        rows += "holds" if count == 1 else "and other wild ones hold"
        robust = "pfe" if model.has_effects else "pooled"
        yield Caution(
            "outlier",
            f"{rows} {share:.0%} of the squared residuals. This estimator begins with least squares, so such "
            f"rows can move every quantile. Check their {design.response}, or use method={robust!r}, which "
            "outliers in the response do not move.",
        )


def of_instruments(model: Model, leverage: Floats) -> Iterator[Caution]:
    """`leverage` is each row's in the instruments, net of the other columns and any effects."""
    names = model.design.instrument_names
    if leverage.max() > _MOST_OF_SQUARES and _degrees_of_freedom(model) >= _FEWEST_DF * len(names):
        yield Caution(
            "outlier",
            f"The row with index {_label(model, int(leverage.argmax()))!r} holds {leverage.max():.0%} of an "
            "instrument's variation, so the standard errors, the first-stage F and iv_search.conf_int() rest "
            "on it. Check its instruments for a mistake or a code for missing values, or leave it out.",
            names,
        )


def _degrees_of_freedom(model: Model) -> int:
    design = model.design
    return len(design.y) - len(design.columns) - (len(design.sizes) if model.has_effects else 0)


def _label(model: Model, row: int) -> object:
    return model.design.index[[model.design.position[row]]].tolist()[0]
