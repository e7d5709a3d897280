"""A fitted model, as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pyrqpd.cautions import Caution
from pyrqpd.data.design import Design
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.solver.footprint import check_fit
from pyrqpd.solver.problem import Floats, check_loss
from pyrqpd.system import saved


def fit_model(model: Model) -> Estimate:
    """Fit the data."""
    check_fit(model.problems, model.backend, model.control)
    found = model.solve(Sample(model.design.y[None, None]))
    extra = {name: values[0] for name, values in found.extra.items()}
    iterations, converged = int(found.iterations[0]), bool(found.converged[0])
    return Estimate(model, found.beta[0], found.alpha[0], iterations, converged, extra)


def fitted_values(design: Design, beta: Floats, alpha: Floats) -> Floats:
    """x'beta(tau) + alpha, tau by row, for one member's coefficients."""
    fitted = beta @ design.X.T
    if alpha.size:
        fitted += np.repeat(alpha, design.sizes, axis=1)
    return fitted


@saved.kind("estimate")
@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted model, as arrays in design order."""

    model: Model
    #: Tau by column.
    beta: Floats
    #: Problem by unit.
    alpha: Floats
    iterations: int
    converged: bool
    #: Whatever else the estimator found, by name.
    extra: dict[str, Floats] | None = None
    #: The cautions that arose while the data were read and lambda was chosen.
    recorded: tuple[Caution, ...] = ()

    @property
    def error_code(self) -> int:
        """quantreg's `ierr`: 17 if the solver gave up before its last allowed iteration."""
        return 0 if self.converged or self.iterations > self.model.control.maxiter else 17

    @property
    def effect_names(self) -> pd.Index:
        """R's names of the effects. Where each quantile has its own, they end in its `[tau]`."""
        names = self.model.design.effect_names[: self.alpha.shape[1]]
        if len(self.alpha) == 1 or names.empty:
            return names
        return pd.Index([f"{name}[{label}]" for label in self.model.panel.labels for name in names])

    @property
    def further_effects(self) -> list[Floats]:
        """Tau by level, for each absorbed factor after the id."""
        return [(self.extra or {})[f"factor {j}"] for j in range(len(self.model.design.factors))]

    def moment(self, name: str) -> Floats:
        """The coefficients of the "location" or of the "scale", for an estimator that has them."""
        if "location" not in self.model.traits.supports:
            raise AttributeError(self.model.traits.refusal("location"))
        return (self.extra or {})[name]

    def as_batch(self) -> Coefficients:
        """The fit as the only member of a sample."""
        extra = {name: values[None] for name, values in (self.extra or {}).items()}
        return Coefficients(self.beta[None], self.alpha[None], np.zeros(1, np.intp), np.ones(1, bool), extra)

    def fitted(self) -> Floats:
        """Tau by row."""
        fitted = fitted_values(self.model.design, self.beta, self.alpha)
        for codes, effects in zip(self.model.design.factors, self.further_effects, strict=True):
            fitted += effects[:, codes]
        return fitted

    def residuals(self) -> Floats:
        """Tau by row."""
        fitted = self.fitted()
        return np.subtract(self.model.design.y, fitted, out=fitted)

    @cached_property
    def losses(self) -> Floats:
        """The check loss at each tau, with observation weights and without `tauw`."""
        weights = 1.0 if self.model.design.weights is None else self.model.design.weights
        pairs = zip(self.residuals(), self.model.panel.taus, strict=True)
        return np.array([(check_loss(block, tau) * weights).sum() for block, tau in pairs])

    @property
    def objective(self) -> float:
        """The minimised objective, summed over problems."""
        return float(self.model.tauw @ self.losses + self.model.penalty * np.abs(self.alpha).sum() / 2)

    def stacked_residuals(self) -> Floats:
        """R's vector: each tau's weighted residuals in the data's order, then any penalty rows."""
        model, design = self.model, self.model.design
        weighted = (
            self.residuals() * model.tauw[:, None] * (1.0 if design.weights is None else design.weights)
        )
        penalty_rows = -model.penalty * self.alpha.ravel() if model.penalty else np.zeros(0)
        return np.r_[design.in_data_order(weighted.T).T.ravel(), penalty_rows]

    @property
    def pseudo_r2(self) -> Floats:
        """By tau, one less the fit's check loss over that of the weighted unconditional quantile."""
        design, taus = self.model.design, self.model.panel.taus
        weights = design.row_weights
        quantiles = np.quantile(design.y, taus, method="inverted_cdf", weights=weights)
        baseline = [weights @ check_loss(design.y - q, tau) for q, tau in zip(quantiles, taus, strict=True)]
        return 1 - self.losses / np.array(baseline)
