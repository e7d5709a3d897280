"""Pooled quantile regression: quantreg's `rq`, with any id only as the cluster. Method (2.2).

References
----------
Koenker and Bassett (1978), Econometrica 46.
"""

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
        supports={"wxy", "pairs", "wild", "kernel", "studentized", "compare_with_r", "instruments", "no id"},
    )
