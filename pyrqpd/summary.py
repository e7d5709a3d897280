"""Standard errors, intervals and tests of a fit."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pyrqpd import text
from pyrqpd.inference import wald
from pyrqpd.inference.hypotheses import Parser
from pyrqpd.inference.mean_effect import mean_effect
from pyrqpd.inference.uncertainty import Bootstrap, troubles
from pyrqpd.model import Estimate
from pyrqpd.options import Panel, check_choice, check_number
from pyrqpd.solver.problem import Floats

_METHODS = ("normal", "basic", "percentile", "studentized")


class Summary:
    """What `Fit.summary` returns. Printing it gives R's text.

    Attributes
    ----------
    cov : DataFrame
        The covariance of the coefficients, without the unit effects.
    draws : DataFrame or None
        Replicate by coefficient, without the unit effects. None for ``se="kernel"``.
    rdf : int
        The degrees of freedom of the p-values: `nobs` less the fit's `rank`.
    converged : bool
        Whether the fit and all its replicates reached their optimum.
    """

    def __init__(self, call: str, estimate: Estimate, rdf: int, spread: Bootstrap | Floats) -> None:
        self.call, self.rdf, self._estimate = call, rdf, estimate
        self._names = pd.Index(estimate.model.names)
        self._values = estimate.beta.ravel()
        self._bootstrap = spread if isinstance(spread, Bootstrap) else None
        self.draws: pd.DataFrame | None = None
        self.converged = estimate.converged
        if isinstance(spread, Bootstrap):
            draws = spread.replicates.draws
            self.draws = pd.DataFrame(draws, columns=self._names, copy=True).rename_axis("replicate")
            self.converged &= bool(spread.replicates.converged.all())
            centred = draws[spread.usable] - draws[spread.usable].mean(axis=0)
            spread = centred.T @ centred / (len(centred) - 1)
        self._cov = spread
        self.cov = pd.DataFrame(spread, self._names, self._names, copy=True)

    @property
    def panel(self) -> Panel:
        """The fit's options."""
        return self._estimate.model.panel

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._estimate.model.design.y)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """R's table: a row for each entry of the fit's `coef`, so the unit effects come last."""
        effects = self._estimate.alpha.ravel()
        errors = (
            np.full(len(effects), np.nan)
            if self._bootstrap is None
            else self._bootstrap.replicates.effect_errors()
        )
        names = self._names.append(self._estimate.model.effect_names)
        return self._table(np.r_[self._values, effects], np.r_[self._errors, errors], names)

    @cached_property
    def mean_effect(self) -> pd.DataFrame:
        """The least-squares fixed-effects estimate of each term, with errors clustered by unit.

        The p-values have one degree of freedom fewer than there are units. Terms that the effects absorb
        are NaN. For ``method="cre"`` it is least squares on the model's columns.
        """
        found, n_units = mean_effect(self._estimate.model), len(self._estimate.model.design.sizes)
        return self._table(
            found["Value"].to_numpy(), found["Std. Error"].to_numpy(), found.index, n_units - 1
        )

    def conf_int(self, level: float = 0.95, method: str = "normal") -> pd.DataFrame:
        """Confidence intervals, in columns `lower` and `upper`.

        Parameters
        ----------
        level
            The coverage, between 0 and 1.
        method
            "normal": the estimate and a normal quantile times its standard error. "percentile": quantiles
            of the draws. "basic": those reflected about the estimate. "studentized": the bootstrap-t with
            kernel standard errors; its first use draws the same samples again to find them.
        """
        bounds = self._interval(np.eye(len(self._names), len(self._names) + 1), level, method)
        return pd.DataFrame(bounds, self._names, ["lower", "upper"])

    def linear_combination(
        self, expressions: str | Iterable[str], level: float = 0.95, method: str = "normal"
    ) -> pd.DataFrame:
        """Estimate expressions such as ``"x[0.75] - x[0.25]"``, with standard errors and intervals.

        An expression whose names lack their `[tau]` gives a row for each quantile.
        """
        if method == "studentized":
            raise ValueError("Studentized intervals are for single coefficients; use method='basic' here.")
        blocks, names = [], []
        for expression in _texts(expressions):
            blocks.append(self._parser().expression(expression))
            many = len(blocks[-1]) > 1
            names += [f"({expression})[{label}]" for label in self.panel.labels] if many else [expression]
        rows = np.vstack(blocks)
        values, cov = wald.combine(rows, self._values, self._cov)
        table = self._table(values, np.sqrt(np.abs(cov.diagonal())), pd.Index(names))
        table[["lower", "upper"]] = self._interval(rows, level, method)
        return table

    def wald_test(self, hypotheses: str | Iterable[str]) -> wald.WaldTest:
        """Test linear hypotheses jointly, within and across quantiles.

        Write them over R's coefficient names: ``"x[0.25] = x[0.75]"``, ``"x[0.5] + 2 * z[0.5] = 1"``, a
        list of such, or one text with commas. A name without its `[tau]` means at every quantile.
        """
        texts = _texts(hypotheses)
        return self._test(texts, np.vstack([self._parser().equations(one) for one in texts]))

    def test_equal_slopes(self, terms: str | Iterable[str] | None = None) -> wald.WaldTest:
        """Test that slopes are the same at all quantiles: those named, or all but the intercept."""
        design, n_taus = self._estimate.model.design, len(self.panel.taus)
        slopes = design.columns[design.has_intercept :]
        if n_taus < 2 or not slopes:
            raise ValueError("test_equal_slopes needs a fit with a slope, at two or more taus.")
        chosen = slopes if terms is None else _texts(terms)
        picked = [design.columns.index(check_choice("each term", term, design.columns)) for term in chosen]
        weights = np.kron(np.diff(np.eye(n_taus), axis=0), np.eye(len(design.columns))[picked])
        hypothesis = f"equal slopes across quantiles for {', '.join(chosen)}"
        return self._test((hypothesis,), np.column_stack([weights, np.zeros(len(weights))]))

    @property
    def notes(self) -> list[str]:
        """What a reader must know beyond the table. They are printed below it."""
        notes = [] if self._estimate.converged else ["The fit did not converge."]
        if self._bootstrap is not None:
            notes += [message for _, message in troubles(self._bootstrap)]
        elif np.isnan(self._errors).any():
            notes.append("The kernel formula does not cover terms that are constant within units.")
        return notes

    def __repr__(self) -> str:
        tauw = self.panel.tauw if self.panel.shares_effects else None
        table = self._table(self._values, self._errors, self._names)
        return "\n\n".join([text.summary_text(self.call, self.panel.taus, tauw, table), *self.notes])

    @property
    def _errors(self) -> Floats:
        return np.sqrt(np.abs(self._cov.diagonal()))

    def _parser(self) -> Parser:
        return Parser(self._estimate.model.design.columns, self.panel.taus)

    def _table(self, values: Floats, errors: Floats, names: pd.Index, df: int | None = None) -> pd.DataFrame:
        df = self.rdf if df is None else df
        with np.errstate(divide="ignore", invalid="ignore"):
            t = values / errors
        p = 2 * special.stdtr(df if df > 0 else np.nan, -np.abs(t))
        return pd.DataFrame({"Value": values, "Std. Error": errors, "t value": t, "Pr(>|t|)": p}, index=names)

    def _test(self, hypotheses: tuple[str, ...], rows: Floats) -> wald.WaldTest:
        n_draws = None if self._bootstrap is None else int(self._bootstrap.usable.sum())
        return wald.wald_test(hypotheses, rows, self._values, self._cov, n_draws)

    def _interval(self, rows: Floats, level: float, method: str) -> Floats:
        """Lower and upper bounds for linear combinations, each a row of weights and a constant."""
        if not 0 < check_number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        weights, tails = rows[:, :-1], np.array([1 - level, 1 + level]) / 2
        values = (weights @ self._values + rows[:, -1])[:, None]
        if check_choice("method", method, _METHODS) == "normal":
            variances = (weights @ np.nan_to_num(self._cov) * weights).sum(axis=1)
            variances[weights[:, np.isnan(self._errors)].any(axis=1)] = np.nan
            return values + np.outer(np.sqrt(np.abs(variances)), special.ndtri(tails))
        if self._bootstrap is None:
            raise ValueError(f"The {method} interval needs draws; use se='boot', or method='normal'.")
        errors = self._bootstrap.replicates.draws - self._values
        if method == "studentized":
            errors = errors * self._bootstrap.studentizing
        quantiles = np.quantile(errors[self._bootstrap.usable] @ weights.T, tails, axis=0).T
        return values + quantiles if method == "percentile" else values - quantiles[:, ::-1]


def _texts(given: str | Iterable[str]) -> tuple[str, ...]:
    texts = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not texts:
        raise ValueError("The list is empty; give at least one entry.")
    return texts
