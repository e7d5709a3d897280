"""What stands for the first correction by simulation in stored summaries. They keep their numbers."""

from __future__ import annotations

from collections.abc import Iterator

from pyrqpd.cautions import Caution
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference.corrections.base import Correction
from pyrqpd.system import saved


@saved.kind("simulation")
class RetiredSimulation(Correction):
    """It holds the stored fields, and draws nothing."""

    solves = 1
    title, notes = "simulation", ("Estimates are debiased by simulation.",)

    def cautions(self, estimate: Estimate, converged: bool) -> Iterator[Caution]:
        yield Caution(
            "outdated",
            "An earlier release computed this summary, with a correction by simulation that was erratic on "
            "real panels. Compute it again with summary().",
        )


@saved.kind("world")
class _Process:
    """Its fitted process."""


@saved.kind("world response")
class _Derivatives:
    """The derivatives of that fit."""
