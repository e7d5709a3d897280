"""Standard errors, intervals and tests of a fit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pyrqpd.cautions import Caution, as_frame, warn
from pyrqpd.data import Recipe
from pyrqpd.display import layout, plots, tables
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference import equal_slopes, intervals, wald
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.bootstrap import Bootstrap
from pyrqpd.inference.covariance import FormulaErrors, formula_errors
from pyrqpd.inference.covariance.analytic import Analytic
from pyrqpd.inference.diagnostics import collection
from pyrqpd.inference.diagnostics.bias import BiasCheck
from pyrqpd.inference.hypotheses import Parser
from pyrqpd.inference.mean_effect import mean_effect
from pyrqpd.inference.residuals import resolution
from pyrqpd.options import Panel, check_choice, check_flag, spelled
from pyrqpd.results import prediction, presentation
from pyrqpd.results.quantiles import tau_index
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved
from pyrqpd.system.version import VERSION

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved.kind("summary", public=True)
class Summary:
    """What `Fit.summary` returns. Printing it gives R's text and, for a call that R cannot make, the
    source of the standard errors and the `notes`.

    Attributes
    ----------
    rdf : int
        The degrees of freedom of the p-values: `nobs` less the fit's `rank` or, with ``joint=False``,
        less the largest rank of one quantile.
    converged : bool
        Whether the fit and all its replicates reached their optimum.
    version : str or None
        The release of pyrqpd that computed it. None for a summary stored before 0.2.0.
    """

    #: Older pickles lack these.
    version: str | None = None
    _formula: FormulaErrors | None = None
    _chose_lambda: bool | None = None

    def __init__(
        self,
        call: str,
        estimate: Estimate,
        recipe: Recipe,
        rdf: int,
        source: Bootstrap | FormulaErrors,
        *,
        chose_lambda: bool = False,
    ) -> None:
        self.call, self.rdf, self._estimate, self._recipe = call, rdf, estimate, recipe
        self.version, self.converged, self._chose_lambda = VERSION, estimate.converged, chose_lambda
        if isinstance(source, Bootstrap):
            self.converged &= source.converged and bool(source.replicates.converged.all())
            self._values, self._cov = source.values, source.covariance
        else:
            self._values, self._cov, self._formula = estimate.beta.ravel(), source.cov, source
        self._bootstrap = source if isinstance(source, Bootstrap) else None
        warn(*self._own_cautions)  # the fit has warned of its own

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients, without the unit effects."""
        return pd.DataFrame(self._assessed.covariance, self._names, self._names, copy=True)

    @cached_property
    def draws(self) -> pd.DataFrame | None:
        """Replicate by coefficient, without the unit effects. None for errors from a formula."""
        if self._bootstrap is None:
            return None
        draws = self._bootstrap.replicates.draws
        return pd.DataFrame(draws, columns=self._names, copy=True).rename_axis("replicate")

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
        errors = np.full(len(effects), np.nan)
        # The replicates of a correction may be those of a separate or less penalized fit, with other effects.
        if self._bootstrap is not None and self._bootstrap.job.estimate.model.panel == self.panel:
            errors = self._bootstrap.replicates.effect_errors()
        if self._assessed.review.pinned.any() or not self._mirrors_r:
            errors[errors <= resolution(self._estimate).max()] = np.nan
        names = self._names.append(self._estimate.effect_names)
        return self._table(np.r_[self._values, effects], np.r_[self._assessed.errors, errors], names)

    @property
    def coef(self) -> pd.DataFrame:
        """The same as `coefficients`."""
        return self.coefficients

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, after any correction: term by tau, as `Fit.params` is."""
        return self._by_tau(self._values)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, term by tau."""
        return self._by_tau(self._assessed.errors)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values of R's table, term by tau."""
        return self._by_tau(
            self._table(self._values, self._assessed.errors, self._names).iloc[:, 3].to_numpy()
        )

    @property
    def location(self) -> pd.DataFrame:
        """For ``method="mm"``: the location's table. Beside a bootstrap, its errors are `Analytic()`'s."""
        return self._moments(0, "location")

    @property
    def scale(self) -> pd.DataFrame:
        """The same for the scale, without any correction of its bias."""
        return self._moments(1, "scale")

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

    @property
    def bias(self) -> pd.DataFrame | None:
        """The `bias` of the fit's coefficients, with the `std_error` of that.

        Under ``debias="simulation"`` it is the fit's distance from the corrected estimates. Otherwise it is
        a rough measure of the same. None for a model without unit effects or slopes within units, or with
        under ten units.
        """
        if (found := self._bias_check.total) is None:
            return None
        return pd.DataFrame({"bias": found.estimate, "std_error": found.std_error}, self._names)

    @spelled
    def conf_int(self, level: float = 0.95, method: str = "normal", *, uniform: bool = False) -> pd.DataFrame:
        """Confidence intervals, in columns `lower` and `upper`.

        Parameters
        ----------
        level
            The coverage, between 0 and 1.
        method
            "normal": the estimate and a normal quantile times its standard error. "percentile": quantiles
            of the draws. "basic": those reflected about the estimate. "studentized": the bootstrap-t with
            kernel standard errors; its first use draws the same samples again to find them.
        uniform
            Whether to widen the normal intervals until each term's cover at all quantiles at once.
        """
        if check_flag("uniform", uniform):
            if method != "normal":
                raise ValueError(f"uniform=True widens normal intervals; leave out method={method!r}.")
            bounds = intervals.uniform_band(self._assessed, level)
        else:
            each = np.eye(len(self._names), len(self._names) + 1)
            bounds = intervals.pointwise(self._assessed, each, level, method)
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
            blocks.append(Parser(self._terms(None), self.panel.taus).expression(expression))
            many = len(blocks[-1]) > 1
            names += [f"({expression})[{label}]" for label in self.panel.labels] if many else [expression]
        rows = np.vstack(blocks)
        values, _ = wald.combine(rows, self._values, self._cov)
        table = self._table(values, self._assessed.combined_errors(rows), pd.Index(names))
        table[["lower", "upper"]] = intervals.pointwise(self._assessed, rows, level, method)
        return table

    def wald_test(self, hypotheses: str | Iterable[str]) -> wald.WaldTest:
        """Test linear hypotheses jointly, within and across quantiles.

        Write them over R's coefficient names: ``"x[0.25] = x[0.75]"``, ``"x[0.5] + 2 * z[0.5] = 1"``, a
        list of such, or one text with commas. A name without its `[tau]` means at every quantile, and a term
        with several columns, such as ``"year[0.5]"``, means each of them.
        """
        texts = _texts(hypotheses)
        return self._test(texts, np.vstack([self._parser().equations(one) for one in texts]))

    def test_equal_slopes(self, terms: str | Iterable[str] | None = None) -> wald.WaldTest:
        """Test that slopes are the same at all quantiles.

        The default `terms` are all but the intercept and the dummies of the factors after the id. For
        ``method="mm"`` it is the test of the scale. Where the clusters or the replicates are too few for
        every difference between quantiles, it tests one trend in tau for each term, and says so.
        """
        design = self._estimate.model.design
        slopes = design.columns[design.has_intercept :]
        if len(self.panel.taus) < 2 or not slopes:
            raise ValueError("test_equal_slopes needs a fit with a slope, at two or more taus.")
        default = [name for name in slopes if name not in self._recipe.dummies] or list(slopes)
        chosen = default if terms is None else layout.terms([self._exhibit(False)], terms)
        return equal_slopes.equal_slopes_test(self._assessed, self._recipe.column, chosen)

    def tidy(self, level: float = 0.95, method: str = "normal", *, uniform: bool = False) -> pd.DataFrame:
        """A row for each term and tau, without the unit effects. The interval is that of `conf_int`.

        Examples
        --------
        >>> from pyrqpd import rqpd, simulate_panel
        >>> summary = rqpd("y ~ x | id", data=simulate_panel(30, 5, rng=1)).summary(R=20, rng=1)
        >>> summary.tidy().columns.tolist()
        ['term', 'tau', 'estimate', 'std_error', 'statistic', 'p_value', 'lower', 'upper']
        """
        keys = pd.MultiIndex.from_product([self.panel.taus, self._terms(None)], names=["tau", "term"])
        table = self._table(self._values, self._assessed.errors, keys.swaplevel())
        return tables.tidy(table, self.conf_int(level, method, uniform=uniform).to_numpy())

    def predict(self, newdata: Any = None, level: float = 0.95, *, effects: bool = True) -> pd.DataFrame:
        """Fitted quantiles with pointwise normal intervals. They cover the quantile, not a new response.

        The columns are `estimate`, `std_error`, `lower` and `upper`, each by tau.

        Parameters
        ----------
        newdata
            As in `Fit.predict`.
        level
            The coverage, between 0 and 1.
        effects
            True: the quantile of a unit that was fitted, with the noise of its effect. This needs
            ``bsmethod="wild"``, whose samples are drawn again on first use. False: the regressors' part
            alone. Under a penalty that is the quantile of a unit with effect zero, and it needs
            ``bsmethod="pairs"``. A CRE fit has no effects, so both are the same.
        """
        return prediction.with_intervals(
            self._assessed,
            self._recipe,
            newdata,
            level,
            check_flag("effects", effects),
            lambda: self._effect_moments,
        )

    def plot(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        level: float = 0.95,
        method: str = "normal",
        uniform: bool = False,
        mean_effect: bool = True,
        labels: Mapping[str, str] | None = None,
        ax: Axes | Iterable[Axes] | None = None,
    ) -> np.ndarray:
        """Plot each coefficient across quantiles. Returns a flat array of axes, one for each term.

        Parameters
        ----------
        terms
            The terms to show. The default is all but the dummies of the factors after the id.
        level, method, uniform
            Those of the band, as in `conf_int`.
        mean_effect
            Whether to add `Summary.mean_effect` and its normal interval as horizontal lines.
        labels
            Titles, by term.
        ax
            Matplotlib axes, one for each term. The default is a new figure.
        """
        mean = self._tidy_mean(level) if check_flag("mean_effect", mean_effect) else None
        paths, band = {"Estimate": self.tidy(level, method, uniform=uniform)}, plots.band_name(level, uniform)
        chosen = layout.terms([self._exhibit(False)], terms) if self._names.size else []
        return plots.coefficients(paths, mean, chosen, labels or {}, band, ax, self.notes)

    def plot_draws(
        self, names: str | Iterable[str] | None = None, *, ax: Axes | Iterable[Axes] | None = None
    ) -> np.ndarray:
        """Plot histograms of the draws. Returns a flat array of axes, one for each coefficient.

        `names` are coefficients, such as ``"x[0.5]"``, or terms, which stand for all their quantiles.
        """
        if self.draws is None:
            raise ValueError("se='kernel' and se='analytic' have no draws to plot; use se='boot'.")
        chosen = self._names.tolist() if names is None else []
        for name in () if names is None else _texts(names):
            is_whole = name in self._names
            chosen += [name] if is_whole else [f"{self._terms(name)[0]}[{k}]" for k in self.panel.labels]
        return plots.draws(self.draws[chosen], pd.Series(self._values, self._names)[chosen], ax, self.notes)

    def to_list(self, *, mean_effect: bool = False, latex: bool = False) -> list[tables.Column]:
        """The columns of a `maketables.ETable`: one for each quantile, and if asked the mean effect.

        maketables writes names into LaTeX as they are, so pass ``latex=True`` to have them escaped.
        """
        mean = self._tidy_mean(0.95) if check_flag("mean_effect", mean_effect) else None
        found = presentation.columns(self._assessed, self.tidy(), mean)
        return [column.escaped() for column in found] if check_flag("latex", latex) else found

    def to_latex(self, *, mean_effect: bool = False, **options: Any) -> str:
        """A LaTeX table with a column for each quantile. It needs the packages booktabs and graphicx.

        Parameters
        ----------
        mean_effect
            Whether to add a column for `Summary.mean_effect`.
        **options
            `caption`, `label`, `file_name`, `labels` (titles by name), and `keep` and `drop` (names, terms or
            regular expressions). Also `maketables.ETable`'s options for content, such as `coef_fmt`,
            `digits`, `signif_code` and `notes`. All text is escaped.
        """
        return layout.to_latex([self._exhibit(mean_effect)], options)

    def to_html(self, *, mean_effect: bool = False, **options: Any) -> str:
        """The table of `to_latex`, in HTML."""
        return layout.to_html([self._exhibit(mean_effect)], options)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A row for each caution, the fit's included: its `code`, its `terms` and its `message`."""
        return as_frame(self._all_cautions)

    @property
    def notes(self) -> list[str]:
        """What a reader must know beyond the table. LaTeX and HTML tables carry them all."""
        return presentation.notes(self._assessed, self._all_cautions)

    @cached_property
    def _assessed(self) -> Assessment:
        source = self._bootstrap or self._formula or FormulaErrors(self._cov)
        return Assessment(self._estimate, self._values, self._cov, source)

    @cached_property
    def _bias_check(self) -> BiasCheck:
        return BiasCheck(self._assessed)

    @cached_property
    def _own_cautions(self) -> list[Caution]:
        return collection.of_summary(self._assessed, self._bias_check, self.rdf)

    @cached_property
    def _all_cautions(self) -> list[Caution]:
        return [*collection.still_standing(self._assessed), *self._own_cautions]

    @property
    def _mirrors_r(self) -> bool:
        chose_lambda = self._chose_lambda
        if chose_lambda is None:  # an older pickle has kept this in its call alone
            chose_lambda = "lambda_='cv'" in self.call.rpartition("panel(")[2]
        return not chose_lambda and presentation.is_possible_in_r(self._assessed, self._recipe)

    def __repr__(self) -> str:
        table = self._table(self._values, self._assessed.errors, self._names)
        if self._mirrors_r:
            return presentation.text_of_r(self.call, self._assessed, table, self._all_cautions)
        return presentation.full_text(self.call, self._assessed, self._recipe, table, self.notes)

    def _repr_html_(self) -> str:
        table = self._table(self._values, self._assessed.errors, self._names)
        return presentation.html(self.call, self._assessed, table, self.notes)

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self._estimate.model.names)

    @cached_property
    def _effect_moments(self) -> prediction.EffectMoments:
        assert self._bootstrap is not None
        return prediction.effect_moments(self._bootstrap)

    def _moments(self, row: int, name: str) -> pd.DataFrame:
        values = self._estimate.moment(name)
        errors = (self._formula or formula_errors(self._estimate, Analytic(), self._recipe.column)).of_moments
        assert errors is not None
        return self._table(values, errors[row], pd.Index(self._terms(None), name="term"))

    def _by_tau(self, values: Floats) -> pd.DataFrame:
        terms = pd.Index(self._terms(None), name="term")
        return pd.DataFrame(
            values.reshape(self._estimate.beta.shape).T, terms, tau_index(self.panel), copy=True
        )

    def _terms(self, terms: str | Iterable[str] | None) -> list[str]:
        columns = self._estimate.model.design.columns
        if terms is None:
            return list(columns)
        return [check_choice("each term", term, columns) for term in _texts(terms)]

    def _tidy_mean(self, level: float) -> pd.DataFrame:
        table = self.mean_effect.dropna(subset="Value")
        offsets = np.outer(table["Std. Error"], special.ndtri(intervals.tails(level)))
        return tables.tidy(table, table[["Value"]].to_numpy() + offsets)

    def _parser(self) -> Parser:
        return Parser(self._estimate.model.design.columns, self.panel.taus, self._recipe.terms)

    def _exhibit(self, mean_effect: bool) -> tables.Exhibit:
        columns = self.to_list(mean_effect=mean_effect)
        return presentation.exhibit(self._assessed, self._recipe, columns, self.notes)

    def _table(self, values: Floats, errors: Floats, names: pd.Index, df: int | None = None) -> pd.DataFrame:
        return tables.coefficients(values, errors, names, self.rdf if df is None else df)

    def _test(self, hypotheses: tuple[str, ...], rows: Floats) -> wald.WaldTest:
        return wald.wald_test(
            hypotheses, rows, self._values, self._assessed.covariance, self._assessed.review
        )


def _texts(given: str | Iterable[str]) -> tuple[str, ...]:
    texts = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not texts:
        raise ValueError("The list is empty; give at least one entry.")
    return texts
