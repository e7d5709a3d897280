"""Find, match and drop the levels of factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .spelling import spell_number
from .values import Dates, Factor, Logical, Number, Rows, Value, labels_of


def recode(codes: NDArray[np.signedinteger], new_of_old: NDArray[np.signedinteger]) -> NDArray[np.int32]:
    """Translate codes through a table, keeping -1."""
    return np.append(new_of_old, -1).astype(np.int32)[codes]


def text_factor(codes: NDArray[np.signedinteger], distinct: pd.Index) -> Factor:
    """Make text from unsorted values. Levels sort by code point, and those that read alike are one."""
    labels = labels_of(distinct)
    position = dict(zip(labels, range(len(labels)), strict=True))
    rank = {label: i for i, label in enumerate(sorted(position))}
    new_of_old = np.array([rank[label] for label in labels], np.intp)
    return Factor(recode(codes, new_of_old), distinct[[position[label] for label in rank]], is_text=True)


def text_from(labels: list[str], codes: NDArray[np.signedinteger] | None = None) -> Factor:
    """Make text from strings, or from positions among them."""
    return text_factor(np.arange(len(labels)) if codes is None else codes, pd.Index(labels, dtype=object))


def as_factor(value: Value) -> Factor:
    """Give each distinct value a level, in sorted order. A factor is returned as it is."""
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        codes, levels = np.where(value.missing(), -1, value.floats()).astype(np.int8), pd.Index([False, True])
    elif isinstance(value, Dates):
        codes, levels = pd.factorize(value.stamps, sort=True)
    elif isinstance(value, Number) and value.data.dtype.kind in "iu":
        data = value.data if value.absent is None else pd.arrays.IntegerArray(value.data, value.absent)
        codes, distinct = pd.factorize(data, sort=True)
        levels = pd.Index(np.asarray(distinct, value.data.dtype))
    else:
        codes, levels = _float_levels(value.floats())
    return Factor(codes, levels, name=value.name, per_row=value.per_row, faults=value.faults)


def _float_levels(data: NDArray[np.float64]) -> tuple[NDArray, pd.Index]:
    """Fractions that agree to 15 digits share a level, as they share a label."""
    codes, distinct = pd.factorize(data, sort=True)
    fractional = distinct != np.floor(distinct)
    if fractional.any():
        distinct[fractional] = [float(f"{number:.15g}") for number in distinct[fractional].tolist()]
        distinct, merged = np.unique(distinct, return_inverse=True)
        return recode(codes, merged), pd.Index(distinct)
    return codes, pd.Index(distinct)


def used_levels(factor: Factor, rows: Rows | None = None) -> Rows:
    """The positions of the levels that occur."""
    seen = np.zeros(len(factor.levels) + 1, bool)
    seen[factor.codes if rows is None else factor.codes[rows]] = True
    return np.flatnonzero(seen[:-1])


def keep_levels(factor: Factor, positions: Rows) -> Factor:
    """Keep some levels, in the order given. Elements of other levels become NA."""
    if np.array_equal(positions, np.arange(len(factor.levels))):
        return factor
    new_of_old = np.full(len(factor.levels), -1)
    new_of_old[positions] = np.arange(len(positions))
    return replace(factor, codes=recode(factor.codes, new_of_old), levels=factor.levels[positions])


def drop_unused(factor: Factor) -> Factor:
    """Keep the levels that occur."""
    return keep_levels(factor, used_levels(factor))


def locate(levels: pd.Index, table: pd.Index) -> Rows:
    """The position of each level in a table of distinct ones, or -1. As in R, 7 matches "7"."""
    if levels is table:
        return np.arange(len(levels))
    if levels.dtype.kind in "iuf" and table.dtype.kind in "iuf":
        return table.get_indexer(levels)
    if isinstance(levels, pd.DatetimeIndex) and isinstance(table, pd.DatetimeIndex):
        return table.get_indexer(levels)
    position = {label: i for i, label in enumerate(_spelt_out(table))}
    return np.array([position.get(label, -1) for label in _spelt_out(levels)], np.intp)


def _spelt_out(levels: pd.Index) -> list[str]:
    """Labels with 100000 in full, since one missing value turns a column of integers into floats."""
    if levels.dtype.kind != "f":
        return labels_of(levels)
    return [f"{x + 0.0:.0f}" if x.is_integer() else spell_number(x) for x in levels.tolist()]


def extend_levels(factor: Factor, known: pd.Index) -> Factor:
    """Number the levels as in `known`, with any others after them."""
    new_of_old = locate(factor.levels, known)
    unseen = new_of_old < 0
    new_of_old[unseen] = len(known) + np.arange(unseen.sum())
    levels = known.append(factor.levels[unseen]) if unseen.any() else known
    return replace(factor, codes=recode(factor.codes, new_of_old), levels=levels, is_text=False)
