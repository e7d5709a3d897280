"""Build a fitted model's columns for new data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyrqpd.data.clock import Clock
from pyrqpd.data.columns import Columns, evaluate_columns, sum_of_offsets
from pyrqpd.data.cre import Correlated
from pyrqpd.data.frames import Table, read_table
from pyrqpd.data.grouping import Groups, Times, group_rows
from pyrqpd.data.labels import blanks_as_missing
from pyrqpd.data.lags import Lags, Timeline
from pyrqpd.data.lookup import row_vector, unknown_variable
from pyrqpd.data.parts import Parts
from pyrqpd.data.training_data import Isolated
from pyrqpd.data.variables import positive_weights, refuse_undefined, row_ids
from pyrqpd.errors import DataError
from pyrqpd.solver.problem import Matrix
from pyrqpd.system import saved
from rcompat.formula import Evaluator, Memory
from rcompat.formula.convert import to_value
from rcompat.formula.errors import some
from rcompat.formula.levels import as_factor, locate
from rcompat.formula.syntax import Name, Node
from rcompat.formula.values import Factor, Floats, Rows, Value


@dataclass(frozen=True, eq=False)
class NewRows:
    """New data as the model sees them, in their own row order."""

    #: The columns of `Design.X`, with NaN where an input is missing.
    X: Matrix
    #: Each row's position in `Design.units`, or -1 if its id is unseen or missing.
    unit: Rows
    #: Each row's id.
    ids: pd.Index
    y: Floats | None
    index: pd.Index
    #: Row by one: the offsets, which `y` is net of.
    offset: Floats | float = 0.0
    #: Each row's level in each absorbed factor, or -1 if it is missing.
    factors: tuple[Rows, ...] = ()

    @property
    def unseen(self) -> np.ndarray:
        """Which rows have all their inputs, and a unit that the fit does not know."""
        return (self.unit < 0) & ~self.ids.isna() & _is_complete(self.X)

    def with_columns(self, columns: Rows) -> NewRows:
        """The rows on some of their columns. A row that lacks an input stays incomplete."""
        X, incomplete = self.X[:, columns], np.flatnonzero(~_is_complete(self.X))
        if isinstance(X, np.ndarray):
            X[incomplete] = np.nan
        elif len(incomplete):
            entries = np.full(len(incomplete), np.nan), (incomplete, np.zeros_like(incomplete))
            X = X + sparse.csr_array(entries, shape=X.shape)
        return replace(self, X=X)


def _is_complete(X: Matrix) -> Any:
    return np.isfinite(X).all(axis=1) if isinstance(X, np.ndarray) else np.isfinite(X @ np.zeros(X.shape[1]))


def list_units(ids: pd.Index) -> str:
    """The first few distinct ids, for a message."""
    return some(ids.unique()[:6].tolist())


@saved.kind("learned")
@dataclass(frozen=True, eq=False)
class Learned:
    """All that the training data settled."""

    parts: Parts
    columns: Columns
    memory: Memory
    functions: Isolated
    units: pd.Index
    #: The CRE columns, a row for each unit.
    by_unit: Floats | None
    clock: Clock | None
    #: The columns of "time" and "weights", where the model has them; `None` for a bare vector.
    roles: dict[str, str | None]
    #: The levels of the factors after the id, where those are absorbed.
    levels: tuple[pd.Index, ...] = ()


def build_rows(learned: Learned, newdata: Any, response: bool) -> NewRows:
    """Build the rows as the training data were built."""
    data, parts, columns = _NewData(learned, read_table(newdata)), learned.parts, learned.columns
    needed = columns.regressors.variables
    values = data.values([node for node in parts.regressors.variables if node.text in needed])
    factors: dict[str, Value] = {
        k: blanks_as_missing(as_factor(v)) for k, v in data.values([*parts.factors.variables]).items()
    }
    y = data.values([parts.response])[parts.response.text].floats().copy() if response else None
    values, factors = _excuse_incomplete_rows(columns, values, factors)
    ids = data.ids
    if parts.unit is None:  # a new row is a new unit
        unit = np.full(len(ids), -1, np.intp)
    else:
        unit = ids.spread(locate(ids.levels, learned.units), np.intp(-1))
    by_unit, source = (
        (None, None) if columns.correlated is None else data.correlated(columns.correlated, unit)
    )
    X = columns.build(values, factors, np.arange(len(unit)), by_unit, source)
    rows = NewRows(X, unit, _labels(ids).rename(parts.unit_name), y, data.table.index)
    pairs = zip(map(as_factor, factors.values()), learned.levels, strict=False)
    rows = replace(rows, factors=tuple(_known_levels(factor, levels, X) for factor, levels in pairs))
    offset = sum_of_offsets(parts, data.values(parts.regressors.offsets), slice(None))
    return (
        rows if offset is None else replace(rows, y=None if y is None else y - offset, offset=offset[:, None])
    )


def _known_levels(factor: Factor, levels: pd.Index, X: Matrix) -> Rows:
    codes = factor.spread(locate(factor.levels, levels), np.intp(-1))
    if (unseen := (codes < 0) & ~factor.missing() & _is_complete(X)).any():
        names = some(factor.labels[i] for i in np.unique(factor.codes[unseen]))
        raise DataError(f"{factor.name} has levels that the model was not fitted on: {names}.")
    return codes


def _labels(ids: Factor) -> pd.Index:
    if not ids.missing().any():
        return ids.levels[ids.codes]
    return pd.Index(np.append(ids.levels.to_numpy(object), [None])[ids.codes], dtype=object)


def read_weights(learned: Learned, newdata: Any) -> Floats:
    """The observation weights of new data, and zero where they are missing."""
    table = read_table(newdata)
    weights = _NewData(learned, table).role("weights")
    return np.where(positive_weights(weights, ~weights.missing(), table.index), weights.floats(), 0.0)


def _excuse_incomplete_rows(
    columns: Columns, values: dict[str, Value], factors: dict[str, Value]
) -> tuple[dict[str, Value], dict[str, Value]]:
    """An unseen level is no error in a row that has no prediction anyway, such as a lag's first year."""
    masks = [value.missing() for value in (*values.values(), *factors.values())]
    if not masks or not (incomplete := np.logical_or.reduce(masks)).any():
        return values, factors
    return columns.regressors.without_unseen(values, incomplete), columns.dummies.without_unseen(
        factors, incomplete
    )


class _NewData:
    """New data as an environment: columns come from them, and everything else from what was learned."""

    def __init__(self, learned: Learned, table: Table) -> None:
        self.learned, self.table = learned, table
        self.claimed: dict[str, str] = {}

    def variable(self, name: Name) -> Value:
        column = name.key if name.key in self.table else name.name
        if column not in self.table:
            raise unknown_variable(column, self.table.names, "the new data")
        if self.claimed.setdefault(column, name.key) != name.key:
            raise DataError(
                f"The new data need separate columns named {self.claimed[column]} and {name.key}."
            )
        value = to_value(self.table.get(column), name.text)
        value.per_row = True
        return value

    def function(self, name: str) -> Callable[..., Any] | None:
        return self.learned.functions.get(name)

    def values(self, nodes: list[Node]) -> dict[str, Value]:
        n = len(self.table.index)
        values = evaluate_columns(
            Evaluator(self, self.learned.memory, Lags(self.timeline).functions), nodes, n
        )
        for value in values.values():
            refuse_undefined(value, np.ones(n, bool), self.table.index)
        return values

    @cached_property
    def ids(self) -> Factor:
        if (unit := self.learned.parts.unit) is None:
            return row_ids(len(self.table.index))
        return blanks_as_missing(as_factor(Evaluator(self, self.learned.memory)(unit)))

    def role(self, role: str) -> Value:
        name = self.learned.roles[role]
        if name is None:
            raise DataError(f"New data need their own {role}. Fit the model with {role}= as a column's name.")
        if name not in self.table:
            raise DataError(
                f"The model was fitted with {role}=, so the new data need a column named {name!r}."
            )
        return row_vector(name, self.table, role)

    def timeline(self) -> Timeline:
        assert self.learned.clock is not None
        time = self.role("time")
        return self.ids, Times(time, self.learned.clock.periods(time))

    def correlated(self, correlated: Correlated, unit: Rows) -> tuple[Floats, Rows]:
        """The training values, those of unseen units, and a row of NaN; and which of them each row takes."""
        known = self.learned.by_unit
        assert known is not None and self.learned.parts.correlated is not None
        unseen = (unit < 0) & ~self.ids.missing()
        fresh, position = known[:0], np.full(len(self.ids.levels), -1)
        if unseen.any():
            used = correlated.layout.variables
            values = self.values(
                [node for node in self.learned.parts.correlated.variables if node.text in used]
            )
            groups = self.groups(correlated, values, unseen)
            if groups is not None:
                fresh = correlated.by_unit(values, groups)
                position[self.ids.codes[groups.rows[groups.starts[:-1]]]] = len(known) + np.arange(len(fresh))
        stacked = np.vstack([known, fresh, np.full(known.shape[1], np.nan)])
        source = np.where(unit >= 0, unit, self.ids.spread(position, -1))
        return stacked, np.where(source < 0, len(stacked) - 1, source)

    def groups(self, correlated: Correlated, values: dict[str, Value], chosen: np.ndarray) -> Groups | None:
        """Group the chosen rows that have all that the CRE columns need."""
        times = self.timeline()[1] if correlated.periods is not None else None
        weights = (
            self.role("weights") if correlated.n_periods is None and "weights" in self.learned.roles else None
        )
        for value in (*values.values(), None if times is None else times.periods, weights):
            if value is not None:
                chosen = chosen & ~value.missing()
        if not chosen.any():
            return None
        if weights is not None:
            chosen = positive_weights(weights, chosen, self.table.index)
        return group_rows(self.ids, chosen, times, weights)
