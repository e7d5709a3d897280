"""A fit and its summary as text, laid out as rqpd prints them. `print` adds the final newline."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from rcompat import printing

_DECIMALS = 5


def fit_text(call: str, coef: pd.Series, nobs: int, rdf: int) -> str:
    """The call, the coefficients without the unit effects, and the degrees of freedom."""
    values = printing.named_vector_text(coef.to_numpy(dtype=float), coef.index)
    return f"Call:\n{call}\n\nCoefficients:\n{values}\n\nDegrees of freedom: {nobs} total; {rdf} residual"


def summary_text(call: str, taus: ArrayLike, tauw: ArrayLike | None, table: pd.DataFrame) -> str:
    """The call, the quantiles, their weights if the model has any, and the table without the unit effects."""
    parts = [f"\nCall: {call}", f"taus: {printing.vector_text(_rounded(taus))}"]
    if tauw is not None:
        parts.append(f"tau weights: {printing.vector_text(_rounded(tauw))}")
    return "\n\n".join([*parts, f"Coefficients:\n{_table_text(table)}"])


def _rounded(values: ArrayLike) -> NDArray[np.float64]:
    array = np.asarray(values, dtype=float)
    return np.reshape([printing.round_decimals(x, _DECIMALS) for x in array.ravel().tolist()], array.shape)


def _table_text(table: pd.DataFrame) -> str:
    values = _rounded(table.to_numpy(dtype=float))
    if len(table) == 1:  # rqpd prints a lone row as a vector, without the coefficient's name.
        return printing.named_cells_text(printing.format_numbers(values), table.columns)
    return printing.formatted_matrix_text(values, table.index, table.columns)
