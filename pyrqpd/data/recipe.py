"""How a design was made, kept so that new data can be treated the same way."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.data.columns import blaming_the_data
from pyrqpd.data.lookup import row_vector
from pyrqpd.data.new_data import Learned, NewRows, build_rows, read_weights
from pyrqpd.data.training_data import TrainingData
from pyrqpd.system import (
    saved,
    saved_pandas,  # noqa: F401  (registers the kinds of pandas)
)
from rcompat.formula import Layout, Memory, Terms, syntax, values
from rcompat.formula.contrasts import Coding
from rcompat.formula.matrix import Part
from rcompat.formula.values import Floats, Rows

# rcompat knows nothing of saving, so the parts of a formula get their names here.
for _name, _part in {
    **{"constant": syntax.Constant, "name": syntax.Name, "unary": syntax.Unary, "chain": syntax.Chain},
    **{"call": syntax.Call, "terms": Terms, "memory": Memory, "layout": Layout, "part": Part},
    **{"coding": Coding, "number": values.Number, "logical": values.Logical, "dates": values.Dates},
    **{"matrix": values.Matrix, "factor": values.Factor},
}.items():
    saved.register(f"formula {_name}", _part)


@saved.kind("recipe", public=True)
@dataclass(frozen=True, eq=False)
class Recipe:
    """The formula with all that the training data settled. It can be pickled."""

    #: The formula as R prints it.
    formula: str
    #: The user's contrasts, by R's name of each factor.
    contrasts: dict[str, Any]
    _learned: Learned
    _training: TrainingData
    #: The `weights=` and `time=` arguments that were given: a column's name, or a vector.
    _given: dict[str, Any]
    #: The formula's columns that the model has dropped.
    _absorbed: tuple[str, ...] = ()

    def without(self, absorbed: tuple[str, ...]) -> Recipe:
        """The recipe of a design that has dropped these columns."""
        return replace(self, _absorbed=absorbed)

    def _present(self, names: Iterable[str]) -> list[str]:
        absorbed = set(self._absorbed)
        return [name for name in names if name not in absorbed]

    @property
    def n_rows(self) -> int:
        """The number of rows in the data, used or not."""
        return len(self._training.table.index)

    @property
    def kept(self) -> Rows:
        """The positions in the data of the rows that the model uses, ascending."""
        return np.sort(self._training.rows)

    @property
    def expanded_formula(self) -> str:
        """The formula with `.` replaced by the columns that it stands for."""
        return self._learned.parts.expanded

    @property
    def cre_columns(self) -> list[int]:
        """The positions in `Design.X` of the CRE columns."""
        columns = self._learned.columns
        added = () if columns.correlated is None else columns.correlated.names
        names = self._present(columns.names)
        return [names.index(name) for name in self._present(added)]

    @property
    def further_factors(self) -> list[str]:
        """The factors that follow the id."""
        return [node.text for node in self._learned.parts.factors.variables]

    @property
    def dummies(self) -> list[str]:
        """The columns that those factors make."""
        return self._present(self._learned.columns.dummies.names)

    @property
    def terms(self) -> dict[str, list[str]]:
        """The columns of each term of the formula, and of each further factor."""
        columns = self._learned.columns
        terms = (*columns.regressors.terms, *columns.dummies.terms)
        found = {":".join(part.variable for part in term): Layout((term,)).names for term in terms}
        return {term: kept for term, names in found.items() if (kept := self._present(names))}

    @property
    def functions(self) -> frozenset[str]:
        """The names of the caller's functions that the formula uses."""
        return frozenset(self._learned.functions)

    def new_rows(self, newdata: Any, *, response: bool = False) -> NewRows:
        """Build the model's columns for other data, with the training transforms and levels."""
        with blaming_the_data():
            rows = build_rows(self._learned, newdata, response)
        if not self._absorbed:
            return rows
        return rows.with_columns(np.flatnonzero(~np.isin(self._learned.columns.names, self._absorbed)))

    def new_weights(self, newdata: Any) -> np.ndarray:
        """The observation weights of other data, for a model that was fitted with weights."""
        with blaming_the_data():
            return read_weights(self._learned, newdata)

    def column(self, spec: Any) -> np.ndarray:
        """A column of the training data, or a vector aligned with them, on the kept rows in design order."""
        return self._training.column(spec)

    def weights(self) -> Floats | None:
        """The observation weights on all rows, if the model has any."""
        if "weights" not in self._given:
            return None
        return row_vector(self._given["weights"], self._training.table, "weights").floats()

    def periods(self) -> Floats | None:
        """The period numbers on all rows, NaN where the time is missing, if the model has a time."""
        if self._learned.clock is None:
            return None
        return self._learned.clock.periods(
            row_vector(self._given["time"], self._training.table, "time")
        ).floats()

    def variables(self) -> dict[str, Any]:
        """The raw value of each variable that the formula names, on all rows.

        A vector is a Series, a matrix a DataFrame, and `df$col` has that key.
        """
        return {
            name: raw.copy(deep=False) if isinstance(raw, pd.Series | pd.DataFrame) else raw
            for name, raw in self._training.variables.items()
        }
