"""Correlated random effects: a plain quantile regression on x and on columns that describe each unit."""

from __future__ import annotations

from typing import Any

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.traits import Effects, Traits
from pyrqpd.options import Panel
from pyrqpd.system import saved


@saved.kind("cre")
class CorrelatedEffects(Model):
    """``method="cre"``. The design holds the unit means or period values, and there are no effects."""

    title = "CRE"
    traits = Traits(
        "method='cre'",
        Effects.NONE,
        # R takes a lambda here and ignores it, so scripts pass one.
        supports={"wxy", "pairs", "wild", "kernel", "studentized", "lambda", "compare_with_r", "boot_rqpd"},
        advice={
            "plot_effects": "It has no unit effects. summary().plot() shows its CRE terms.",
            "select_lambda": "It needs method='pfe': correlated random effects have no penalty.",
            "observed": "It needs method='pfe'. Here an unseen unit takes its CRE columns from its rows in "
            "newdata.",
        },
    )

    @staticmethod
    def reading(panel: Panel) -> dict[str, Any]:
        return {"cre": panel.cre}
