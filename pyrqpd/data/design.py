"""A model's data as arrays, grouped by unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyrqpd.solver.problem import Matrix
from pyrqpd.solver.wide import matrix
from pyrqpd.system import saved

INTERCEPT = "(Intercept)"


@saved.kind("design")
@dataclass(frozen=True, eq=False)
class Design:
    """The rows that a model uses, in *design order*.

    Units follow R's sorted levels. Within a unit, rows follow `time` where there is one and the
    data's order otherwise. No array shares memory with the user's data.
    """

    y: NDArray[np.float64]
    #: Rows by columns: column-major, or sparse if the design is wide. It holds the CRE columns and the
    #: dummies of further factors, not the effects.
    X: Matrix
    #: R's column names. An intercept comes first.
    columns: tuple[str, ...]
    response: str
    #: Unit i owns rows `starts[i]:starts[i + 1]`; none is empty.
    starts: NDArray[np.intp]
    #: The ids as the user has them, named by the id expression as R prints it.
    units: pd.Index
    #: R's names of the effects, such as `as.factor(id)7`.
    effect_names: pd.Index
    #: The user's index on the rows that were kept, in the data's order.
    index: pd.Index
    #: Design row j is `index[position[j]]`.
    position: NDArray[np.intp]
    #: Positive observation weights.
    weights: NDArray[np.float64] | None = None
    #: Whole period numbers: neighbouring periods differ by 1, and a gap by more.
    time: NDArray[np.int64] | None = None
    #: Rows left out for missing values or a weight of zero.
    n_dropped: int = 0
    #: The sum of the formula's offsets, which `y` is net of.
    offset: NDArray[np.float64] | None = None
    #: Whether some columns are one factor's contrasts, so that an intercept would complete its levels.
    has_factor: bool = False
    #: Whether the ids are text that R would put in another order in an English locale.
    sorts_otherwise: bool = False
    #: The data's ordered categories that got polynomial contrasts by default.
    polynomial: tuple[str, ...] = ()
    #: Each row's level in the factors after the id, where those are absorbed and have no dummies in `X`.
    factors: tuple[NDArray[np.intp], ...] = ()
    #: Rows, among `n_dropped`, that were alone in their unit or level.
    n_singletons: int = 0
    #: Row by instrument, the instruments' names, and the column of `X` that they stand for.
    instruments: NDArray[np.float64] | None = None
    instrument_names: tuple[str, ...] = ()
    endogenous: str | None = None
    #: False if the formula names no units. Each row is then its own, in the data's order.
    has_id: bool = True
    #: The dummies that the factors after the id make. They are fixed effects, and not slopes.
    dummies: tuple[str, ...] = ()
    #: The formula's columns that are not in `X`, because unpenalized effects absorb them.
    absorbed: tuple[str, ...] = ()

    @cached_property
    def sizes(self) -> NDArray[np.intp]:
        """The number of rows of each unit."""
        return np.diff(self.starts)

    @cached_property
    def typical_length(self) -> float:
        """The length of the unit that holds the median degree of freedom within units."""
        return float(np.quantile(self.sizes, 0.5, method="inverted_cdf", weights=self.sizes - 1 + 1e-9))

    @property
    def unit_of_row(self) -> NDArray[np.intp]:
        """The number of each row's unit."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def row_weights(self) -> NDArray[np.float64]:
        """The observation weights, or ones if there are none."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def mean_weight(self) -> float:
        """The weight of an average row."""
        return 1.0 if self.weights is None else float(self.weights.mean())

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is the intercept."""
        return self.columns[:1] == (INTERCEPT,)

    @property
    def is_dummy(self) -> NDArray[np.bool_]:
        """By column: whether it belongs to a factor after the id."""
        dummies = set(self.dummies)
        return np.array([name in dummies for name in self.columns], bool)

    @property
    def is_wide(self) -> bool:
        """Whether X is sparse."""
        return not isinstance(self.X, np.ndarray)

    @property
    def full_columns(self) -> NDArray[np.intp]:
        """All columns but the dummies that make a design wide."""
        return matrix.full_and_thin(self.X)[0] if self.is_wide else np.arange(len(self.columns))

    def dense(self, *fix: str) -> Design:
        """The design with X as an array. `fix` is the advice if memory cannot hold that."""
        return replace(self, X=matrix.dense(self.X, *fix)) if self.is_wide else self

    def narrow(self) -> Design:
        """The design on its full columns."""
        return self.with_columns(self.full_columns).dense() if self.is_wide else self

    def in_data_order(self, values: Matrix) -> Matrix:
        """Put an array whose first axis is in design order back in the data's order."""
        if not isinstance(values, np.ndarray):
            return values[np.argsort(self.position)]
        restored = np.empty_like(values)
        restored[self.position] = values
        return restored

    def take(self, keep: NDArray[np.bool_]) -> Design:
        """The design on some of its rows, without the units that lose all theirs."""
        sizes = np.add.reduceat(keep, self.starts[:-1], dtype=np.intp)
        present, rows = sizes > 0, np.flatnonzero(keep)
        in_data = self.in_data_order(keep)
        return replace(
            self,
            y=self.y[rows],
            X=self.X[rows] if self.is_wide else self.X.T.take(rows, axis=1).T,
            starts=np.r_[0, np.cumsum(sizes[present])],
            units=self.units[present],
            effect_names=self.effect_names[present],
            index=self.index[in_data],
            position=np.cumsum(in_data)[self.position[rows]] - 1,
            weights=None if self.weights is None else self.weights[rows],
            factors=tuple(codes[rows] for codes in self.factors),
            instruments=None if self.instruments is None else self.instruments[rows],
            offset=None if self.offset is None else self.offset[rows],
            time=None if self.time is None else self.time[rows],
        )

    def with_columns(self, columns: NDArray[np.intp]) -> Design:
        """The design with some of its columns."""
        X = self.X[:, columns] if self.is_wide else self.X.T[columns].T
        return replace(self, X=X, columns=tuple(self.columns[j] for j in columns))

    @cached_property
    def rank(self) -> NDArray[np.intp]:
        """Each row's place when units are sorted within by time, then by X, then by y.

        Random numbers are handed out in this order, so that the data's row order changes nothing.
        """
        order, group = np.arange(len(self.y)), self.unit_of_row
        tied = np.arange(len(self.y))
        slopes = islice(matrix.each_column(self.X), int(self.has_intercept), None)
        for key in chain([] if self.time is None else [self.time], slopes, [self.y]):
            values = key[order[tied]]
            by_key = np.lexsort((values, group))
            order[tied], values = order[tied][by_key], values[by_key]
            is_new = np.r_[True, (np.diff(group) != 0) | (np.diff(values) != 0), True]
            still = ~(is_new[:-1] & is_new[1:])
            tied, group = tied[still], np.cumsum(is_new[:-1])[still]
            if not len(tied):
                break
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        return rank
