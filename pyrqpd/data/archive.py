"""What a fitted model keeps of its training data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.errors import DataError
from rcompat.formula.convert import to_pandas
from rcompat.formula.values import Rows

from .source import unknown_variable
from .store import Store
from .table import Table, check_alignment, length


@dataclass(frozen=True, eq=False)
class Archive:
    """The frame, uncopied. Pickling keeps only the named columns and those constant within units."""

    table: Table
    #: The raw values of the formula's variables.
    variables: Store
    #: The data's row for each design row.
    rows: Rows
    starts: Rows
    #: The columns given as `weights=` and `time=`.
    named: tuple[str, ...] = ()
    #: Set by pickling: the columns that are constant within units, a value for each.
    per_unit: Store | None = None
    left_out: frozenset[str] = frozenset()

    def column(self, spec: Any) -> np.ndarray:
        """A column, or a vector aligned with the data, in design order."""
        index = self.table.index
        if not isinstance(spec, str):
            if length(spec) != len(index):
                raise DataError(
                    f"A column's name is needed, or a value for each of the {len(index):,} rows of the data."
                )
            check_alignment(spec, index, "the vector")
            return _pick(to_pandas(spec, "the vector"), self.rows)
        if self.per_unit is not None and spec in self.per_unit:
            return np.repeat(self.per_unit[spec], np.diff(self.starts))
        if spec in self.table:
            return _pick(self.table.get(spec), self.rows)
        if spec in self.variables and length(self.variables[spec]) == len(index):
            return _pick(self.variables[spec], self.rows)
        if spec in self.left_out:
            raise DataError(
                f"The column {spec!r} was left out when the fit was pickled, because it varies within units "
                "or cannot be read. Pass its values instead of its name."
            )
        raise unknown_variable(spec, [*self.table.names, *(self.per_unit or ()), *self.variables])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self if self.per_unit is not None else self._slimmed())

    def _slimmed(self) -> Archive:
        unused = [name for name in self.table.keys if name not in self.variables and name not in self.named]
        per_unit = {name: values for name in unused if (values := self._unit_values(name)) is not None}
        named: Mapping[str, Any] = Store({name: self.table.get(name) for name in self.named})
        table = Table(named, {name: name for name in named}, self.table.index)
        return replace(
            self, table=table, per_unit=Store(per_unit), left_out=frozenset(unused) - set(per_unit)
        )

    def _unit_values(self, name: str) -> np.ndarray | None:
        try:
            column = self.table.get(name)
            # The first few units rule out most columns at little cost.
            for starts in (self.starts[:20], self.starts):
                values = _pick(column, self.rows[: starts[-1]])
                codes = pd.factorize(values)[0]
                if not np.array_equal(codes, np.repeat(codes[starts[:-1]], np.diff(starts))):
                    return None
        except (TypeError, ValueError, NotImplementedError):
            return None
        return values[self.starts[:-1]]


def _pick(column: Any, rows: Rows) -> np.ndarray:
    if not isinstance(column, pd.Series):
        raise DataError("One column is needed, with a value for each row.")
    picked = column.array.take(rows)
    if picked.dtype.kind in "iu" and picked.isna().any():
        return picked.to_numpy(object)
    return np.asarray(picked)
