"""How a factor becomes columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import FormulaError, OperandError, some
from .limits import MAX_DEGREE
from .values import Floats, labels_of

_NAMES = ("contr.treatment", "contr.SAS", "contr.sum", "contr.helmert", "contr.poly")


@dataclass(frozen=True, eq=False)
class Coding:
    """Columns for a factor: those of `matrix`, or else indicators of the levels from `first` on."""

    suffixes: tuple[str, ...]
    matrix: Floats | None = None
    first: int = 0

    def column(self, j: int, codes: NDArray[np.signedinteger]) -> NDArray:
        """Column `j` for rows with these levels."""
        return codes == self.first + j if self.matrix is None else self.matrix[:, j][codes]


def indicators(labels: list[str]) -> Coding:
    """One column for every level."""
    return Coding(tuple(labels))


def contrast(name: str, labels: list[str], choice: Any) -> Coding:
    """The coding of a factor under one of R's named contrasts, or a matrix with a row for each level."""
    if not isinstance(choice, str):
        return _from_matrix(name, labels, choice)
    choice = choice.replace("_", ".")
    if choice not in _NAMES:
        raise FormulaError(
            f"The contrasts of {name} must be a matrix or one of {some(_NAMES)}, not {choice!r}."
        )
    if choice == "contr.treatment":
        return Coding(tuple(labels[1:]), first=1)
    if choice == "contr.SAS":
        return Coding(tuple(labels[:-1]))
    return _from_formulaic(name, len(labels), choice)


def _from_formulaic(name: str, count: int, choice: str) -> Coding:
    from formulaic.transforms.contrasts import HelmertContrasts, PolyContrasts, SumContrasts

    suffixes = [str(j) for j in range(1, count)]
    if choice == "contr.poly":
        if count - 1 > MAX_DEGREE:
            raise OperandError(
                f"{name} has {count} levels, too many for polynomial contrasts. "
                f"Write factor({name}, ordered = FALSE) for dummies."
            )
        suffixes = [".L", ".Q", ".C", *(f"^{j}" for j in range(4, count))][: count - 1]
    scheme = {"contr.sum": SumContrasts, "contr.helmert": HelmertContrasts, "contr.poly": PolyContrasts}[
        choice
    ]
    return Coding(tuple(suffixes), np.asarray(scheme().get_coding_matrix(list(range(count))), float))


def _from_matrix(name: str, labels: list[str], given: Any) -> Coding:
    if isinstance(given, pd.Series):
        given = given.to_frame(1 if given.name is None else given.name)
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise FormulaError(f"The contrasts of {name} must be a matrix or one of {some(_NAMES)}.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != len(labels) or not 0 < matrix.shape[1] < len(labels):
        raise FormulaError(
            f"The contrasts of {name} need a row for each of its {len(labels)} levels ({some(labels)}) "
            f"and fewer columns than rows; their shape is {matrix.shape}."
        )
    if not np.isfinite(matrix).all():
        raise FormulaError(f"The contrasts of {name} have missing or infinite entries.")
    if not isinstance(given, pd.DataFrame):
        return Coding(tuple(str(j + 1) for j in range(matrix.shape[1])), matrix)
    if not isinstance(given.index, pd.RangeIndex) and labels_of(given.index) != labels:
        raise FormulaError(
            f"The rows of the contrasts of {name} must be its levels in order: {some(labels)}."
        )
    unnamed = isinstance(given.columns, pd.RangeIndex)
    return Coding(tuple(str(j + 1 if unnamed else label) for j, label in enumerate(given.columns)), matrix)
