"""A fit and its summary as a notebook shows them."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import pandas as pd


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
