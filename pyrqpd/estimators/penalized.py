"""Koenker's penalized fixed effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.data.design import Design
from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model, shares_effects, solve_problems
from pyrqpd.estimators.identification import absorbed_columns, listed
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.estimators.traits import Effects, Traits
from pyrqpd.options import Panel
from pyrqpd.solver.basis import moments, triangle
from pyrqpd.solver.layout import has_few_units
from pyrqpd.solver.problem import Floats, Limits, Problem
from pyrqpd.system import saved

_LEAST_WITHIN_SHARE = 1e-6
#: Penalties, in rows' weights, that count as none for conditioning, and that are lost in the tolerance.
_TINY_PENALTY, _LEAST_PENALTY = 1e-3, 1e-6


@saved.kind("pfe")
class PenalizedEffects(Model):
    """``method="pfe"``. Without a penalty, the effects absorb whatever is constant within units."""

    traits = Traits(
        "method='pfe'",
        Effects.QUANTILE,
        supports={
            *("wxy", "pairs", "wild", "leave-one-out", "threshold", "kernel", "studentized"),
            *("simulation", "jackknife", "lambda", "select_lambda", "instruments"),
            *("plot_effects", "observed", "compare_with_r", "boot_rqpd"),
        },
    )

    @staticmethod
    def reading(panel: Panel) -> dict[str, Any]:
        return {"effects_absorb": panel.lambda_ == 0, "complete_factors": _shares_free_effects(panel)}

    @classmethod
    def of(cls, design: Design, panel: Panel, control: Limits, backend: str) -> Self:
        if _shares_free_effects(panel) and design.has_factor:
            # R keeps all of a factor's levels here. Without the last, each quantile's level would be the
            # baseline's.
            panel = replace(panel, tau_intercepts=True)
        if (
            panel.lambda_ == 0
            and design.has_intercept
            and not (panel.tau_intercepts and _shares_free_effects(panel))
        ):
            design = replace(design, X=design.X[:, 1:], columns=design.columns[1:])
        model = cls(design, panel, control, backend)
        is_dense = design.endogenous is not None or has_few_units(model.problems[0])
        return replace(model, design=design.dense()) if is_dense else model

    def check(self) -> None:
        design = self.design
        penalty_per_row = self.penalty / design.mean_weight
        if 0 < penalty_per_row < _LEAST_PENALTY and absorbed_columns(self):
            cause, remedy = "", "Use lambda_=0 or a larger value"
            if design.weights is not None:
                cause = f" beside weights of {design.mean_weight:.3g} on average"
                remedy += ", or divide the weights by their mean"
            raise DataError(
                f"lambda_={self.penalty:g} is too small{cause}. The intercept and the fixed effects are "
                f"collinear, so only the penalty identifies it. {remedy}."
            )
        if shares_effects(self) and penalty_per_row < _TINY_PENALTY:
            _check_within_share(self)

    def cautions(self, extra: dict[str, Floats]) -> Iterator[Caution]:
        if not self.penalty and shares_effects(self) and not self.panel.tau_intercepts:
            yield Caution(
                "no-intercepts",
                "With lambda_=0 no quantile has an intercept, as in R, so the slopes absorb the spread "
                "between quantiles. Use panel(tau_intercepts=True) or panel(joint=False).",
            )

    @cached_property
    def problems(self) -> tuple[Problem, ...]:
        taus = self.panel.taus
        whole = Problem(self.design.X, self.design.starts, np.array(taus), np.array(self.panel.tauw))
        return (whole,) if self.panel.joint else tuple(whole.alone(tau) for tau in taus)

    @property
    def penalty(self) -> float:
        return float(self.panel.lambda_)

    @property
    def title(self) -> str:
        return "Penalized" if self.penalty else "Fixed effects"

    @property
    def settings(self) -> dict[str, Any]:
        return {"lambda": self.penalty} | ({"tauw": self.panel.tauw} if self.panel.joint else {})

    def solve(self, sample: Sample, guess: Floats | None = None) -> Coefficients:
        found = solve_problems(self, sample, guess, self._penalties(sample))
        if not self.penalty and self.design.has_intercept:  # only the intercepts' differences exist
            level = (found.beta[:, :, 0] * self.tauw).sum(axis=1, keepdims=True)
            found.beta[:, :, 0] -= level
            found.alpha[...] += level[:, None]
        return found

    def _penalties(self, sample: Sample) -> Floats | None:
        """Member by unit, on rqpd's scale."""
        everyone = np.ones((1, len(self.design.sizes)))
        if self.penalty:
            return self.penalty * (everyone if sample.penalty_weights is None else sample.penalty_weights)
        if not self.design.has_intercept:
            return None
        # The objective is flat along the common intercept, so pinning one effect changes nothing else.
        present = (everyone if sample.unit_weights is None else sample.unit_weights) > 0
        return (np.arange(everyone.size) == present.argmax(axis=1, keepdims=True)) * self.design.mean_weight


def _shares_free_effects(panel: Panel) -> bool:
    return panel.lambda_ == 0 and panel.joint and len(panel.taus) > 1


def _check_within_share(model: Model) -> None:
    """Differences between quantiles are fitted from the variation between units, and their common slope from
    that within. The normal equations square the ratio of the two, and double precision must hold it.
    """
    summary, skip = model.problems[0].derived(moments), list(absorbed_columns(model))
    kept = np.delete(np.arange(len(model.design.columns)), skip)
    total = triangle(summary.total[:, [*skip, *kept]])[len(skip) :, len(skip) :]
    _, shares, directions = np.linalg.svd(summary.within[:, kept] @ np.linalg.inv(total))
    if shares.min(initial=1) < _LEAST_WITHIN_SHARE:
        sizes = np.abs(np.linalg.solve(total, directions[-1])) * np.linalg.norm(total, axis=0)
        names = [model.design.columns[j] for j in kept[sizes > 0.01 * sizes.max()]]
        raise DataError(
            f"The variation of {listed(names)} within units is under a millionth of its size, too little "
            "to fit several quantiles jointly without a penalty. Centre it, or use panel(joint=False) or "
            "a larger lambda_."
        )
