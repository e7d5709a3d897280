"""Set a table as text that fits the terminal's width and its encoding."""

from __future__ import annotations

import math
import shutil
import sys
import textwrap
from collections.abc import Sequence
from itertools import groupby

import numpy as np

#: Journals print three decimals. A row gets more if its standard errors need them.
_PLACES = 3
#: Beyond so many decimals, or digits before the point, a number gets an exponent.
_MOST_DIGITS = 9
_GAP = 2
_NARROWEST = 40


def numbers(estimates: np.ndarray, errors: np.ndarray) -> tuple[list[str], list[str]]:
    """One row's cells, all to the same place: that of the second digit of the smallest error, or finer."""
    sizes = errors[errors > 0] if (errors > 0).any() else np.abs(estimates[np.abs(estimates) > 0])
    needed = 1 - math.floor(math.log10(sizes.min())) if len(sizes) and np.isfinite(sizes.min()) else _PLACES
    if needed > _MOST_DIGITS or (np.abs(estimates) >= 10**_MOST_DIGITS).any():
        form = ".2e"
    else:
        form = f".{max(needed, _PLACES) if needed >= 0 else 0}f"
    return (
        ["" if np.isnan(value) else f"{value:{form}} " for value in estimates],
        ["" if np.isnan(b) else f"({error:{form}})" for b, error in zip(estimates, errors, strict=True)],
    )


def table(
    titles: Sequence[str],
    headings: Sequence[str],
    rows: Sequence[tuple[str, list[str]]],
    notes: Sequence[str],
) -> str:
    """Each column has its model's title and a heading. Columns that do not fit go into further blocks."""
    width = max(shutil.get_terminal_size().columns - 1, _NARROWEST)
    titles = [_encodable(title) for title in titles]
    labels, cells = [""], [[f"{heading} " for heading in headings]]
    for label, row in rows:
        *leading, last = textwrap.wrap(_encodable(label), width // 3) or [""]
        labels += [*leading, last]
        cells += [[""] * len(row) for _ in leading]
        cells.append([cell if cell.endswith((")", " ")) else f"{cell} " for cell in row])
    margin = max(map(len, labels))
    room = width - margin
    sizes = [_GAP + max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for block in _blocks(titles, sizes, room):
        models = [
            (title, sum(sizes[j] for j in run) - _GAP) for title, run in groupby(block, titles.__getitem__)
        ]
        wrapped = [textwrap.wrap(title, span) for title, span in models]
        for k in range(-max(map(len, wrapped)), 0):
            parts = [one[k] if -k <= len(one) else "" for one in wrapped]
            centred = (part.center(span) for part, (_, span) in zip(parts, models, strict=True))
            lines.append(" " * margin + "".join(" " * _GAP + part for part in centred))
        lines.append(" " * margin + "".join(" " * _GAP + "-" * span for _, span in models))
        for label, row in zip(labels, cells, strict=True):
            lines.append(label.ljust(margin) + "".join(row[j].rjust(sizes[j]) for j in block))
        lines.append("")
    for note in notes:
        lines += textwrap.wrap(_encodable(note), width, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(line.rstrip() for line in lines)


def _blocks(titles: Sequence[str], sizes: list[int], room: int) -> list[list[int]]:
    """The columns of each block. A model is cut only if it is too wide for a block of its own."""
    blocks: list[list[int]] = [[]]
    for _, run in groupby(range(len(titles)), titles.__getitem__):
        model = list(run)
        for part in [model] if sum(sizes[j] for j in model) <= room else [[j] for j in model]:
            if blocks[-1] and sum(sizes[j] for j in blocks[-1] + part) > room:
                blocks.append([])
            blocks[-1] += part
    return blocks


def _encodable(text: str) -> str:
    """The text with an escape for each character that the console cannot print."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
