"""How thin the data are beyond a fit's quantiles, and how strong its penalty is beside them."""

from __future__ import annotations

from pyrqpd.estimators.base import Model

#: A lambda below this many rows' weights leaves the effects all but free. It is the weight of a quartile's
#: thinner side in one row, so such a penalty cannot outweigh even that.
_FREE_PENALTY = 0.25
#: A penalty, in rows' weights, that stands for none and still identifies every column.
SLIGHT_PENALTY = 1e-3
#: Quantiles beyond this share lie between the quartiles, where the studies find the wild bootstrap and the
#: kernel sound in short units, and the deciles, where they do not.
FAR_TAIL = 0.2


def tail_share(model: Model) -> float:
    """The share of a unit's rows on the thinner side of its effect, in the most extreme problem."""
    return float(min(min(p.tauw @ p.taus, p.tauw @ (1 - p.taus)) for p in model.problems))


def rows_beyond_effect(model: Model) -> float:
    """How many rows that is, in a unit of typical length."""
    return model.design.typical_length * tail_share(model)


def outer_tail(model: Model) -> float:
    """The share of all rows beyond the outermost quantile."""
    return min(min(model.panel.taus), 1 - max(model.panel.taus))


def relative_penalty(model: Model) -> float:
    """The slope of the penalty in a typical effect, over that of the rows on the effect's thinner side.

    From 1 on, those rows cannot move the effect away from zero.
    """
    return model.penalty / (2 * model.design.mean_weight * rows_beyond_effect(model))


def has_free_effects(model: Model) -> bool:
    """Whether the model has effects, and next to no penalty on them."""
    return model.has_effects and model.penalty < _FREE_PENALTY * model.design.mean_weight
