"""A summary's numbers as tidy rows, and as the columns of maketables' plug-in protocol."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyrqpd.display import latex
from pyrqpd.system import saved

_TIDY = {"Value": "estimate", "Std. Error": "std_error", "t value": "statistic", "Pr(>|t|)": "p_value"}
_TOKENS = dict(zip([*_TIDY.values(), "lower", "upper"], ["b", "se", "t", "p", "ci95l", "ci95u"], strict=True))


@saved.kind("table column", public=True)
@dataclass(frozen=True, eq=False)
class Column:
    """One quantile, or the mean effect, as a model that `maketables.ETable` can read."""

    heading: str
    response: str
    #: Term by maketables' tokens: b, se, t, p, ci95l and ci95u.
    table: pd.DataFrame
    statistics: dict[str, int | str]

    def escaped(self) -> Column:
        """This column with its names written for LaTeX."""
        return replace(self, response=latex.escape(self.response), table=self.table.rename(latex.escape))

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.table.rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self.response

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in self.statistics if key != "se_type"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"tau": "Quantile", "n_units": "Units", "lambda": "Lambda"}

    def __maketables_stat__(self, key: str) -> int | str | None:
        return self.statistics.get(key)


@dataclass(frozen=True, eq=False)
class Exhibit:
    """One summary's share of a table."""

    title: str
    columns: list[Column]
    notes: list[str]
    #: The name of the bias correction, or nothing.
    correction: str
    #: The rows of each term of the formula.
    terms: Mapping[str, list[str]]
    #: The factors after the id, and the rows that they make.
    factors: list[str]
    dummies: list[str]
    #: Whether the intercepts are only differences between quantiles.
    has_centred_intercept: bool = False


def coefficients(values: np.ndarray, errors: np.ndarray, names: pd.Index, df: float) -> pd.DataFrame:
    """R's coefficient table, with two-sided p-values from the t law."""
    with np.errstate(divide="ignore", invalid="ignore"):
        t = values / errors
    p = 2 * special.stdtr(df if df > 0 else np.nan, -np.abs(t))
    return pd.DataFrame({"Value": values, "Std. Error": errors, "t value": t, "Pr(>|t|)": p}, index=names)


def tidy(table: pd.DataFrame, bounds: np.ndarray) -> pd.DataFrame:
    """R's coefficient table and its intervals, with the index as columns."""
    return table.rename(columns=_TIDY).assign(lower=bounds[:, 0], upper=bounds[:, 1]).reset_index()


def columns(
    response: str,
    rows: pd.DataFrame,
    mean: pd.DataFrame | None,
    r2: Mapping[float, float],
    facts: dict[str, Any],
) -> list[Column]:
    """A column for each tau of the tidy `rows`, then one for the tidy `mean` if there is one."""
    found = [
        Column(
            f"\N{GREEK SMALL LETTER TAU} = {tau:.6g}",
            response,
            _tokens(rows[rows["tau"] == tau]),
            {"tau": f"{tau:.6g}", **facts, "pseudo_r2": f"{r2[tau]:.3f}"},
        )
        for tau in r2
    ]
    if mean is not None:
        statistics = {"tau": "Mean"} | {key: facts[key] for key in ("N", "n_units") if key in facts}
        statistics["se_type"] = "clustered by unit" if "n_units" in facts else "robust"
        found.append(Column("Mean", response, _tokens(mean), statistics))
    return found


def _tokens(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.set_index("term")[list(_TOKENS)].rename(columns=_TOKENS)
