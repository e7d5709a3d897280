"""R's kinds of vector. Their arrays may be views of the user's data and are never written to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import FormulaError, OperandError, some
from .spelling import spell_number

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
Rows = NDArray[np.intp]


@dataclass(eq=False, kw_only=True)
class Value:
    """The value of an expression."""

    #: The expression, for messages.
    name: str = ""
    #: Whether there is one element for each row of the data.
    per_row: bool = False
    #: Elements that are not finite because an operation was undefined, by a description of it.
    faults: Mapping[str, Mask] = field(default_factory=dict)

    def __len__(self) -> int:
        raise NotImplementedError

    def missing(self) -> Mask:
        """Where the value is NA or NaN."""
        return np.isnan(self.floats())

    def floats(self) -> Floats:
        """The value as numbers, with NaN for NA."""
        raise NotImplementedError

    def take(self, rows: Rows) -> Self:
        """Pick elements; position -1 gives NA."""
        faults = {cause: mask[rows] & (rows >= 0) for cause, mask in self.faults.items()}
        return replace(self._take(rows), faults=faults)

    def _take(self, rows: Rows) -> Self:
        raise NotImplementedError


@dataclass(eq=False)
class Number(Value):
    """Numbers in the data's own type. Integers mark NA in `absent`, so that long ids stay exact."""

    data: NDArray
    absent: Mask | None = None

    def __len__(self) -> int:
        return len(self.data)

    def missing(self) -> Mask:
        if self.data.dtype.kind == "f":
            return np.isnan(self.data)
        return np.zeros(len(self), bool) if self.absent is None else self.absent

    def floats(self) -> Floats:
        data = self.data.astype(np.float64, copy=False)
        return data if self.absent is None else np.where(self.absent, np.nan, data)

    def _take(self, rows: Rows) -> Self:
        if self.data.dtype.kind == "f":
            return replace(self, data=np.where(rows < 0, np.nan, self.data[rows]))
        return replace(self, data=self.data[rows], absent=self.missing()[rows] | (rows < 0))


class Logical(Number):
    """TRUE, FALSE or NA: a number in arithmetic and a factor as a term."""


@dataclass(eq=False)
class Dates(Value):
    """Dates or times. As numbers they are days since 1970."""

    stamps: pd.DatetimeIndex

    def __len__(self) -> int:
        return len(self.stamps)

    def floats(self) -> Floats:
        return (self.stamps.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")

    def _take(self, rows: Rows) -> Self:
        return replace(self, stamps=self.stamps[rows].where(rows >= 0))


@dataclass(eq=False)
class Matrix(Value):
    """Several numeric columns that enter a model together."""

    data: Floats
    columns: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.data)

    def missing(self) -> Mask:
        return np.asarray(np.isnan(self.data).any(axis=1))

    def floats(self) -> Floats:
        raise FormulaError(f"{self.name} has {len(self.columns)} columns, where one is needed.")

    def _take(self, rows: Rows) -> Self:
        return replace(self, data=np.where(rows[:, None] < 0, np.nan, self.data[rows]))


@dataclass(eq=False)
class Factor(Value):
    """Positions in `levels`, or -1 for NA. With `is_text`, text that nobody declared a factor."""

    codes: NDArray[np.signedinteger]
    levels: pd.Index
    ordered: bool = False
    is_text: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def labels(self) -> list[str]:
        """The levels as R writes them."""
        return labels_of(self.levels)

    def missing(self) -> Mask:
        return self.codes < 0

    def floats(self) -> Floats:
        if not self.is_text:
            raise OperandError(
                f"{self.name} is a factor ({some(self.labels)}), where numbers are needed. "
                "If its levels are numbers, write as.numeric(as.character(...))."
            )
        unread = [label for label in self.labels if np.isnan(read_number(label))]
        raise OperandError(
            f"{self.name} holds text ({some(unread or self.labels)}), where numbers are needed. Convert it "
            "with pandas.to_numeric, or read the file with decimal=, thousands= and na_values=."
        )

    def spread(self, per_level: Sequence[object] | NDArray, if_missing: object) -> NDArray:
        """Give each element the entry of its level."""
        return np.append(np.asarray(per_level, dtype=np.asarray(if_missing).dtype), [if_missing])[self.codes]

    def _take(self, rows: Rows) -> Self:
        return replace(self, codes=np.where(rows < 0, -1, self.codes[rows]))


def labels_of(levels: pd.Index) -> list[str]:
    """Write values as R's `as.character` does."""
    if isinstance(levels, pd.DatetimeIndex):
        whole_days = (levels == levels.normalize()).all()
        return list(levels.strftime("%Y-%m-%d" if whole_days else "%Y-%m-%d %H:%M:%S"))
    if levels.dtype.kind in "iu":
        return list(map(str, levels.tolist()))
    return [level if type(level) is str else _label(level) for level in levels.tolist()]


def _label(level: object) -> str:
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    if isinstance(level, bytes):
        return level.decode(errors="backslashreplace")
    return spell_number(float(level)) if isinstance(level, float | np.floating) else str(level)


def read_number(text: str) -> float:
    """The number that text spells, or NaN."""
    try:
        return float(text) if text.isascii() and "_" not in text else np.nan
    except ValueError:
        return np.nan


def common_length(*values: Value) -> int:
    """The length of an elementwise result. Only single values are recycled."""
    longer = [value for value in values if value.per_row or len(value) != 1]
    for value in longer[1:]:
        if len(value) != len(longer[0]):
            raise FormulaError(
                f"{longer[0].name} has {len(longer[0])} values but {value.name} has {len(value)}. "
                "To test against several values, use %in%."
            )
    return len(longer[0]) if longer else 1
