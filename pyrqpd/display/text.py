"""A fit and its summary as rqpd prints them, less the final newline, and as a notebook shows them."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from rcompat import printing

_DECIMALS = 5


def plain(name: str) -> str:
    """A name without the backticks that a formula needs."""
    return name.replace("`", "")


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


def titled_table(title: str, table: pd.DataFrame) -> str:
    """A further table, in the style of the coefficients'."""
    values = _rounded(table.to_numpy(dtype=float))
    return f"{title}:\n{printing.formatted_matrix_text(values, table.index, table.columns)}"


def _rounded(values: ArrayLike) -> NDArray[np.float64]:
    array = np.asarray(values, dtype=float)
    return np.reshape([printing.round_decimals(x, _DECIMALS) for x in array.ravel().tolist()], array.shape)


def _table_text(table: pd.DataFrame) -> str:
    values = _rounded(table.to_numpy(dtype=float))
    if len(table) == 1:  # rqpd prints a lone row as a vector, without the coefficient's name.
        return printing.named_cells_text(printing.format_numbers(values), table.columns)
    return printing.formatted_matrix_text(values, table.index, table.columns)


def html(call: str, table: pd.DataFrame, notes: Iterable[str]) -> str:
    """The call, the table and the notes, all escaped. The classes keep MathJax from reading `$`."""
    head = "".join(f"<th>{escape(str(name))}</th>" for name in [table.columns.name or "", *table.columns])
    rows = "".join(
        f"<tr><th>{escape(str(name))}</th>{''.join(f'<td>{value:.5g}</td>' for value in values)}</tr>\n"
        for name, values in zip(table.index, table.to_numpy(), strict=True)
    )
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">\n<p><code>{escape(call)}</code></p>\n'
        f"<table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{rows}</tbody>\n</table>\n"
        + "".join(f"<p>{escape(note)}</p>\n" for note in notes)
        + "</div>"
    )
