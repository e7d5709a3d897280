"""A fitted model, as the user sees it."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyrqpd.cautions import as_frame
from pyrqpd.data import Recipe
from pyrqpd.display import plots, text
from pyrqpd.estimators import prediction
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference.bootstrap import Bootstrap, Run, bootstrap
from pyrqpd.inference.corrections import as_correction
from pyrqpd.inference.covariance import FormulaErrors, as_formula, formula_errors
from pyrqpd.inference.covariance.analytic import Analytic
from pyrqpd.inference.covariance.sandwich import Kernel
from pyrqpd.inference.diagnostics import collection
from pyrqpd.inference.schemes import Scheme, as_scheme
from pyrqpd.options import Panel, check_count, check_flag, spelled
from pyrqpd.replicates.runner import check_options
from pyrqpd.results.iv_search import IVSearch
from pyrqpd.results.lambda_selection import LambdaSelection
from pyrqpd.results.quantiles import tau_index
from pyrqpd.results.summary import Summary
from pyrqpd.solver.problem import Floats, Limits
from pyrqpd.solver.stacked import indicators
from pyrqpd.system import saved
from pyrqpd.system.blas import on_one_thread
from pyrqpd.system.streams import Rng

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved.kind("fit", public=True)
class Fit:
    """What `rqpd` returns. Printing it gives R's text. Whatever has a row for each row of the data is in
    the data's order.

    Attributes
    ----------
    call : str
        The call as printed, with a comment if rows were dropped.
    lambda_selection : LambdaSelection or None
        The cross-validation behind ``lambda_="cv"``.
    """

    def __init__(
        self, call: str, estimate: Estimate, recipe: Recipe, selection: LambdaSelection | None
    ) -> None:
        self.call, self.lambda_selection = call, selection
        self._estimate, self._recipe, self._design = estimate, recipe, estimate.model.design

    @property
    def formula(self) -> str:
        """The formula, as R prints it."""
        return self._recipe.formula

    @property
    def panel(self) -> Panel:
        """The model's options. After ``lambda_="cv"`` they hold the lambda that was used."""
        return self._estimate.model.panel

    @property
    def control(self) -> Limits:
        """The solver's limits."""
        return self._estimate.model.control

    @cached_property
    def coef(self) -> pd.Series:
        """The coefficients with R's names and order: each tau's terms, then the unit effects."""
        model, values = self._estimate.model, np.r_[self._estimate.beta.ravel(), self._estimate.alpha.ravel()]
        return pd.Series(values, pd.Index(model.names).append(self._estimate.effect_names))

    @property
    def coefficients(self) -> pd.Series:
        """The same as `coef`."""
        return self.coef

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, term by tau."""
        return self._by_tau(self._estimate.beta.T, pd.Index(self._design.columns, name="term"))

    @property
    def effects(self) -> pd.DataFrame:
        """The unit effects, unit by tau. A joint fit's columns are equal, and a CRE fit has no rows."""
        alpha = self._estimate.alpha
        by_tau = np.broadcast_to(alpha, (len(self.panel.taus), alpha.shape[1]))
        return self._by_tau(by_tau.T, self._design.units[: alpha.shape[1]])

    @property
    def location(self) -> pd.Series:
        """For ``method="mm"``: each term's effect on the mean of the response."""
        return pd.Series(self._estimate.moment("location"), self.params.index, name="location", copy=True)

    @property
    def scale(self) -> pd.Series:
        """For ``method="mm"``: each term's effect on the response's mean absolute deviation."""
        return pd.Series(self._estimate.moment("scale"), self.params.index, name="scale", copy=True)

    @cached_property
    def iv_search(self) -> IVSearch | None:
        """With instruments: their strength, the interval that holds if they are weak, and a plot."""
        return None if self._design.endogenous is None else IVSearch(self._estimate)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted quantiles, row by tau."""
        fitted = self._estimate.fitted() + (0 if self._design.offset is None else self._design.offset)
        return self._by_tau(self._design.in_data_order(fitted.T), self._design.index)

    @property
    def resid(self) -> pd.DataFrame:
        """The response less the fitted quantiles, row by tau."""
        return self._by_tau(self._design.in_data_order(self._estimate.residuals().T), self._design.index)

    @property
    def residuals(self) -> Floats:
        """R's stacked vector: each tau's weighted residuals, then the penalty rows."""
        return self._estimate.stacked_residuals()

    @property
    def X(self) -> Floats:
        """The design matrix, without the unit effects or the CRE columns."""
        return self._design.in_data_order(np.delete(self._design.dense().X, self._recipe.cre_columns, axis=1))

    @property
    def Z(self) -> sparse.csr_array:
        """The unit indicators, or the CRE columns."""
        design = self._design
        if self._estimate.alpha.size:
            return indicators(design.in_data_order(design.unit_of_row), len(design.sizes))
        return sparse.csr_array(design.in_data_order(design.X[:, self._recipe.cre_columns]))

    @property
    def y(self) -> pd.Series:
        """The response, less any offset."""
        return pd.Series(
            self._design.in_data_order(self._design.y), self._design.index, name=self._design.response
        )

    @property
    def ids(self) -> pd.Series:
        """Each row's unit."""
        design = self._design
        return pd.Series(design.units.take(design.in_data_order(design.unit_of_row)), design.index)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design.y)

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values or a weight of zero, or as singletons."""
        return self._design.n_dropped

    @property
    def rank(self) -> int:
        """As in R, the number of coefficients, effects included, that are above `ztol` in size."""
        return sum(
            int((np.abs(part) > self.panel.ztol).sum())
            for part in (self._estimate.beta, self._estimate.alpha)
        )

    @property
    def objective(self) -> float:
        """The minimised objective. For quantiles fitted alone, the sum of theirs."""
        return self._estimate.objective

    @property
    def converged(self) -> bool:
        """Whether the solver reached the optimum."""
        return self._estimate.converged

    @property
    def it(self) -> int:
        """The solver's iterations. For quantiles fitted alone, the most that one took."""
        return self._estimate.iterations

    @property
    def ierr(self) -> int:
        """quantreg's code: 17 after a numerical breakdown, else 0, as in R even if `maxiter` was reached."""
        return self._estimate.error_code

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A row for each caution about the data or the fit: its `code`, its `terms` and its `message`."""
        return as_frame(collection.of_fit(self._estimate))

    @property
    def pseudo_r2(self) -> pd.Series:
        """Koenker and Machado's R1 by tau: the share of the unconditional quantile's check loss that the
        fit, unit effects included, removes."""
        return pd.Series(self._estimate.pseudo_r2, tau_index(self.panel), name="pseudo_r2")

    def predict(
        self, newdata: Any = None, *, effects: bool = True, observed: Any = None, rearrange: bool = False
    ) -> pd.DataFrame:
        """The fitted quantiles, row by tau, on the index of `newdata`. `Summary.predict` adds intervals.

        A row with a missing input is NaN, and an unseen level is an error. An unseen unit has effect zero
        under a penalty and is an error without one. For CRE, its rows in `newdata` give its CRE columns.

        Parameters
        ----------
        newdata
            A frame with the regressors and the id. None means the rows that were fitted.
        effects
            False leaves out the unit effects. CRE columns and the factors after the id stay.
        observed
            Rows of unseen units, with the response and any weights. Each unit's effect then minimises the
            fit's objective, penalty included, at the fitted coefficients; it is the midpoint if many do.
        rearrange
            Whether to sort each row, so that the quantiles do not cross.

        Examples
        --------
        >>> from pyrqpd import rqpd, simulate_panel
        >>> fit = rqpd("y ~ x | id", data=simulate_panel(100, 10, rng=1))
        >>> fit.predict({"id": [1, 101], "x": [2.0, 2.0]}).shape
        (2, 3)
        """
        effects, rearrange = check_flag("effects", effects), check_flag("rearrange", rearrange)
        estimate, model = self._estimate, self._estimate.model
        rows = prediction.new_rows(model.design, self._recipe, newdata)
        if observed is not None:
            model.traits.require("observed")
            if not effects:
                raise ValueError("observed= estimates unit effects, so it needs effects=True.")
        values = (
            prediction.predict(estimate, self._recipe, rows, observed)
            if effects
            else prediction.without_unit_effects(estimate, rows)
        )
        values = values + rows.offset
        if rearrange:  # each row then rises with tau, whatever the order of the taus
            values = np.sort(values, axis=1)[:, np.argsort(np.argsort(self.panel.taus))]
        return self._by_tau(values, rows.index)

    def plot_effects(self, *, ax: Axes | None = None) -> Axes:
        """Plot the unit effects in rising order, on `ax` or a new figure. Returns the axes."""
        self._estimate.model.traits.require("plot_effects")
        return plots.effects(self.effects.iloc[:, : len(self._estimate.alpha)], self.panel.ztol, ax)

    @spelled
    @on_one_thread
    def summary(
        self,
        se: str | Kernel | Analytic = "boot",
        covariance: bool = False,
        R: int = 200,
        bsmethod: str | Scheme = "wxy",
        *,
        rng: Rng = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        debias: bool | str = False,
    ) -> Summary:
        """Standard errors, with intervals and tests built on them.

        Parameters
        ----------
        se
            "boot" for a bootstrap; "kernel", or a `Kernel`, for the sandwich formula; "analytic", or an
            `Analytic`, for the formulas of ``method="mm"``.
        covariance
            Accepted as in R. The summary has its `cov` either way.
        R
            The number of replicates.
        bsmethod
            "wxy" (rqpd's), "wild" or "pairs"; or `Weighted`, `Wild` or `Pairs` with options.
        rng
            A seed, a NumPy Generator, or an `rcompat.RRandom` for R's stream. A seed gives the same draws
            whatever `n_jobs`, and a larger `R` extends them.
        n_jobs
            The number of workers. None lets the library choose; 1 means one core, BLAS included.
        progress
            Whether to show a progress bar. None shows one on long work in a terminal or a notebook.
        checkpoint
            A file in which to save finished replicates. The same call resumes from it.
        debias
            "simulation" measures the bias of short panels on simulated ones, and subtracts it. True, or
            "jackknife", is the half-panel jackknife. The summary then holds the corrected estimates, and its
            errors include the noise of the correction.
        """
        check_flag("covariance", covariance)
        correct = as_correction(debias)
        check_options(n_jobs, progress)
        estimate = self._estimate
        if (formula := as_formula(se)) is not None:
            if debias or checkpoint is not None or bsmethod != "wxy":
                raise ValueError(
                    "se='kernel' and se='analytic' draw nothing, so bsmethod, checkpoint and debias do not "
                    "apply. The kernel's form for dependent data is se=Kernel(dependence=True)."
                )
            source: Bootstrap | FormulaErrors = formula_errors(estimate, formula, self._recipe.column)
        else:
            run = Run(check_count("R", R, 2), rng, n_jobs, progress, checkpoint)
            scheme, correction = as_scheme(bsmethod), correct(estimate, run.count)
            source = bootstrap(estimate, scheme, self._recipe.column, correction, run)
        chose_lambda = self.lambda_selection is not None
        return Summary(self.call, estimate, self._recipe, self._rdf, source, chose_lambda=chose_lambda)

    def __repr__(self) -> str:
        coef = pd.Series(self._estimate.beta.ravel(), self._estimate.model.names)
        printed = text.fit_text(self.call, coef, self.nobs, self._rdf)
        return printed if self.converged else f"{printed}\n\nThe solver did not converge."

    def _repr_html_(self) -> str:
        notes = [f"Degrees of freedom: {self.nobs} total; {self._rdf} residual"]
        notes += [] if self.converged else ["The solver did not converge."]
        return text.html(self.call, self.params, notes)

    @property
    def _rdf(self) -> int:
        """R's residual degrees of freedom. Quantiles with their own effects each have all the rows."""
        if self._estimate.alpha.size <= len(self._design.sizes):
            return self.nobs - self.rank
        by_tau = np.hstack([self._estimate.beta, self._estimate.alpha])
        return self.nobs - int((np.abs(by_tau) > self.panel.ztol).sum(axis=1).max())

    def _by_tau(self, values: Floats, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, tau_index(self.panel), copy=True)
