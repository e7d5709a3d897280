"""Every estimator, and the errors by formula, on real panels: on placebos, and beside the bootstrap."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.studies import real_panels
from benchmarks.studies.engine import BACKEND, Cell, Record, Study
from pyrqpd import Fit, panel, rqpd
from pyrqpd.inference.bootstrap import Run, bootstrap
from pyrqpd.inference.corrections import Plain
from pyrqpd.inference.covariance import FormulaErrors, as_formula, formula_errors
from pyrqpd.inference.schemes import Pairs

PANELS = ["wagepan", "airfare", "crime4", "mathpnl"]
#: The options of `panel`. Those that end in "IV" take x as the instrument of d.
ESTIMATORS = {
    "penalized": {},
    "fixed effects": {"lambda_": 0, "joint": False},
    "pooled": {"method": "pooled"},
    "canay": {"method": "canay"},
    "mm": {"method": "mm"},
    "fixed effects IV": {"lambda_": 0},
    "pooled IV": {"method": "pooled"},
}
TAU = 0.75
#: Canay has no formula, and gets bootstrap errors in this share of the samples.
_BOOTSTRAPPED = 0.2


def treated(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A placebo x, and a d that follows both x and the response. Neither has any effect."""
    data = real_panels.placebo(data, rng)
    rank = (data.y - data.groupby("id").y.transform("mean")).rank(pct=True)
    return data.assign(d=data.x + rank + rng.normal(size=len(data)) / 4)


def fitted(estimator: str, data: pd.DataFrame, taus: object = TAU, others: str = "1") -> Fit:
    """With period effects. The placebo is x or, with instruments, d."""
    formula = f"y ~ {others} | id + t | d ~ x" if estimator.endswith("IV") else f"y ~ {others} + x | id + t"
    return rqpd(formula, panel(taus=taus, **ESTIMATORS[estimator]), data, backend=BACKEND)


def by_formula(fit: Fit) -> FormulaErrors:
    """Those of a summary, without its check of the bias, which would take most of the time."""
    options = as_formula("analytic" if fit.panel.method == "mm" else "kernel")
    return formula_errors(fit._estimate, options, fit._recipe.column)


def by_pairs(fit: Fit, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The same for the pairs bootstrap's standard errors."""
    return bootstrap(fit._estimate, Pairs(), fit._recipe.column, Plain(), Run(draws, rng, 1)).review.errors


def _placebo(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    data, records = treated(real_panels.load(cell["panel"], cell["response"]), rng), []
    for estimator in ESTIMATORS:
        fit = fitted(estimator, data)
        at = fit.coef.index.get_loc(f"{'d' if estimator.endswith('IV') else 'x'}[{TAU}]")
        if estimator != "canay":
            error = np.sqrt(by_formula(fit).cov[at, at])
        else:
            error = by_pairs(fit, draws, rng)[at] if rng.random() < _BOOTSTRAPPED else np.nan
        value = fit.coef.iloc[at]
        covers = float(abs(value) < 1.645 * error) if np.isfinite(error) else np.nan
        records.append({"method": estimator, "error": value, "se": error, "normal90": covers})
    return records


def _kernel(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    """The kernel's errors over the pairs bootstrap's. `error` is the mean log of those without a caution."""
    name, records = cell["panel"], []
    data = real_panels.load(name, cell["response"])
    terms = real_panels.SOURCES[name].regressors
    if name == "crime4":  # in levels, two counties hold most of the variation in police per head
        data, terms = data.assign(polpc=np.exp(data.lpolpc)), ("prbarr", "polpc")
    for estimator in ("penalized", "fixed effects", "pooled"):
        options = panel(taus=[0.1, 0.25, 0.5, 0.75, 0.9], **ESTIMATORS[estimator])
        fit = rqpd(f"y ~ {' + '.join(terms)} | id + t", options, data, backend=BACKEND)
        kernel, pairs = fit.summary("kernel"), by_pairs(fit, draws, rng)
        of_errors = kernel.diagnostics.code.str.match("kernel-|few-effective-clusters")
        flagged = set(kernel.diagnostics.terms[of_errors].explode())
        ratios = pd.Series(np.sqrt(np.diag(kernel.cov)) / pairs, kernel.cov.index)
        columns = ratios.index.str.partition("[").get_level_values(0)
        is_slope, is_flagged = columns.isin(terms), ratios.index.isin(flagged) | columns.isin(flagged)
        quiet = ratios[is_slope & ~is_flagged]
        records.append(
            {
                "method": estimator,
                "error": np.log(quiet).mean(),
                "quiet": len(quiet),
                "flagged": ratios[is_slope & is_flagged].notna().sum(),
                "withheld": ratios[is_slope].isna().sum(),
                "lowest": quiet.min(),
                "highest": quiet.max(),
            }
        )
    return records


_CELLS = real_panels.CELLS[real_panels.CELLS.panel.isin(PANELS)].reset_index(drop=True)
STUDIES = [
    Study("estimator-placebos", _CELLS, _placebo, samples=200, draws=25, block=25),
    Study("kernel", _CELLS, _kernel, samples=1, draws=100, block=1),
]


def estimator_placebos(read: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
    found = read("estimator-placebos")
    columns = {
        "bias / sd": found.bias / found.sd,
        "median error / sd": found.median_se / found.sd,
        "coverage of 90%": found.normal90,
    }
    groups = pd.DataFrame(columns).groupby(found.method.rename("estimator"))
    return (
        groups.agg(lambda values: f"{values.min():z.2f} to {values.max():z.2f}")
        .loc[[*ESTIMATORS]]
        .reset_index()
    )


def kernel(read: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
    groups = (
        read("kernel").rename(columns={"method": "estimator", "quiet": "not flagged"}).groupby("estimator")
    )
    table = groups[["withheld", "flagged", "not flagged"]].sum().astype(int)
    table["their lowest ratio"] = groups.lowest.min().map("{:.2f}".format)
    table["their highest"] = groups.highest.max().map("{:.2f}".format)
    return table.reset_index()


#: For docs/estimators.md.
TABLES = [estimator_placebos, kernel]
