"""A design and its options as solver problems, and their solutions as one set of coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyrqpd import blas
from pyrqpd.design import Design
from pyrqpd.errors import ConvergenceWarning, warn
from pyrqpd.footprint import check_fit
from pyrqpd.options import Panel
from pyrqpd.solver import backends, presolve
from pyrqpd.solver.problem import Batch, Floats, Ints, Limits, Problem, check_loss


@dataclass(frozen=True, eq=False)
class Sample:
    """Variations of the data to fit. The first axis is the member; one of length 1 is shared."""

    #: Member by tau by row.
    y: Floats
    #: Member by unit: multiplies the unit's rows.
    unit_weights: Floats | None = None
    #: Member by unit: multiplies the unit's penalty.
    penalty_weights: Floats | None = None


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One entry per member of a sample."""

    #: Member by tau by column.
    beta: Floats
    #: Member by problem by unit: one set of effects if the quantiles share them, else one for each.
    alpha: Floats
    iterations: Ints
    converged: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Model:
    """Everything needed to fit, and to fit again on resampled data. `panel.lambda_` is a number."""

    design: Design
    panel: Panel
    control: Limits
    backend: str

    @cached_property
    def problems(self) -> tuple[Problem, ...]:
        """One problem for all quantiles, or one for each."""
        starts = self.design.starts if self.panel.has_effects else None
        whole = Problem(self.design.X, starts, np.array(self.panel.taus), np.array(self.panel.tauw))
        return (whole,) if self.panel.shares_effects else tuple(whole.alone(tau) for tau in self.panel.taus)

    @property
    def names(self) -> list[str]:
        """R's names of the coefficients, without the effects."""
        return [f"{column}[{label}]" for label in self.panel.labels for column in self.design.columns]

    @property
    def effect_names(self) -> pd.Index:
        """R's names of the effects. Quantiles that have their own add their `[tau]`."""
        names = self.design.effect_names
        if len(self.problems) > 1 and self.panel.has_effects:
            return pd.Index([f"{name}[{label}]" for label in self.panel.labels for name in names])
        return names if self.panel.has_effects else names[:0]

    @property
    def tauw(self) -> Floats:
        """Each quantile's weight in the objective."""
        return np.concatenate([problem.tauw for problem in self.problems])

    @property
    def tail_share(self) -> float:
        """The share of a unit's rows on the thinner side of its effect, in the most extreme problem."""
        return float(min(min(p.tauw @ p.taus, p.tauw @ (1 - p.taus)) for p in self.problems))

    @property
    def free_intercepts(self) -> bool:
        """Whether intercepts stand beside unpenalized effects, so that only their differences exist."""
        return self.panel.unpenalized and self.design.has_intercept

    @property
    def is_presolved(self) -> bool:
        """Whether solves go through pooled programs, one member at a time."""
        return self.control.presolve and self.backend != "r" and presolve.pays(self.problems[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.design, self.panel, self.control, self.backend)

    def for_solves(self, count: int) -> Model:
        """This model with its backend settled for a job of `count` refits."""
        backend = backends.choose(self.backend, self.problems[0], count * len(self.problems))
        settled = replace(self, backend=backend)
        settled.__dict__["problems"] = self.problems
        return settled

    def fit(self) -> Estimate:
        """Fit the data."""
        check_fit(self.problems, self.backend, self.control)
        found = self.solve(Sample(self.design.y[None, None]))
        if not found.converged[0]:
            warn(
                f"The solver did not converge in {found.iterations[0]} iterations, so these estimates are "
                "not the optimum. Raise maxiter in sfn_control(), or look for nearly collinear columns.",
                ConvergenceWarning,
            )
        return Estimate(
            self, found.beta[0], found.alpha[0], int(found.iterations[0]), bool(found.converged[0])
        )

    @blas.on_one_thread
    def solve(self, sample: Sample, guess: Floats | None = None) -> Coefficients:
        """Fit every member of a sample. `guess` holds slopes near all of them, tau by column.

        The products are too thin for BLAS threads to pay, and NumPy's and SciPy's pools would fight.
        """
        batch = Batch(sample.y, self.row_weights(sample), self._penalty(sample), guess)
        if self.panel.shares_effects:
            batches = [batch]
        else:
            blocks = [slice(k, k + 1) for k in range(len(self.problems))]
            ys = [sample.y[:, block] if sample.y.shape[1] > 1 else sample.y for block in blocks]
            guesses = [None if guess is None else guess[block] for block in blocks]
            batches = [replace(batch, y=y, guess=near) for y, near in zip(ys, guesses, strict=True)]
        pairs = zip(self.problems, batches, strict=True)
        parts = [backends.solve(self.backend, problem, part, self.control) for problem, part in pairs]
        beta = np.concatenate([part.beta for part in parts], axis=1)
        alpha = np.stack([part.alpha for part in parts], axis=1)
        if self.free_intercepts:
            level = (beta[:, :, 0] * self.tauw).sum(axis=1, keepdims=True)
            beta[:, :, 0] -= level
            alpha += level[:, None]
        iterations = np.max([part.iterations for part in parts], axis=0)
        return Coefficients(beta, alpha, iterations, np.all([part.converged for part in parts], axis=0))

    def row_weights(self, sample: Sample) -> Floats | None:
        """Member by row: the observation weights times the sample's."""
        weights = None if self.design.weights is None else self.design.weights[None]
        if sample.unit_weights is None:
            return weights
        resampled = np.repeat(sample.unit_weights, self.design.sizes, axis=1)
        return resampled if weights is None else resampled * weights

    def fitted(self, beta: Floats, alpha: Floats) -> Floats:
        """Tau by row, for one member's coefficients."""
        fitted = beta @ self.design.X.T
        if self.panel.has_effects:
            fitted += np.repeat(alpha, self.design.sizes, axis=1)
        return fitted

    def _penalty(self, sample: Sample) -> Floats | None:
        n_units = len(self.design.sizes)
        if self.free_intercepts:
            # The objective is flat along the common intercept, so pinning one effect changes nothing else.
            present = np.ones((1, n_units), bool) if sample.unit_weights is None else sample.unit_weights > 0
            return (np.arange(n_units) == present.argmax(axis=1, keepdims=True)) * self.design.mean_weight
        if self.panel.unpenalized or not self.panel.has_effects:
            return None
        weights = np.ones((1, n_units)) if sample.penalty_weights is None else sample.penalty_weights
        return float(self.panel.lambda_) * weights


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

    @property
    def error_code(self) -> int:
        """quantreg's `ierr`: 17 if the solver gave up before its last allowed iteration."""
        return 0 if self.converged or self.iterations > self.model.control.maxiter else 17

    def fitted(self) -> Floats:
        """Tau by row."""
        return self.model.fitted(self.beta, self.alpha)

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
        return float(
            self.model.tauw @ self.losses + float(self.model.panel.lambda_) * np.abs(self.alpha).sum() / 2
        )

    def stacked_residuals(self) -> Floats:
        """R's vector: each tau's weighted residuals in the data's order, then any penalty rows."""
        model, design = self.model, self.model.design
        weighted = (
            self.residuals() * model.tauw[:, None] * (1.0 if design.weights is None else design.weights)
        )
        penalty_rows = (
            -float(model.panel.lambda_) * self.alpha.ravel() if model.panel.lambda_ else np.zeros(0)
        )
        return np.r_[design.in_data_order(weighted.T).T.ravel(), penalty_rows]


def without_intercept(design: Design, options: Panel) -> Design:
    """Drop the intercept where unpenalized effects absorb it."""
    keeps_differences = options.tau_intercepts and options.joint and len(options.taus) > 1
    if not (options.unpenalized and design.has_intercept) or keeps_differences:
        return design
    return replace(design, X=design.X[:, 1:], columns=design.columns[1:])
