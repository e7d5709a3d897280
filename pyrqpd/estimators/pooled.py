"""Pooled quantile regression: quantreg's `rq`, with the id only as the cluster."""

from __future__ import annotations

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.traits import Effects, Traits
from pyrqpd.system import saved


@saved.kind("pooled")
class Pooled(Model):
    """``method="pooled"``."""

    traits = Traits(
        "method='pooled'",
        Effects.NONE,
        supports={"wxy", "pairs", "wild", "kernel", "studentized", "compare_with_r"},
    )
