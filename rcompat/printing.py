"""Numbers, vectors and matrices as R prints them at its default width. No text ends in a newline."""

import math
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

WIDTH = 80

_ESCAPES = {
    "\\": "\\\\",
    "\a": "\\a",
    "\b": "\\b",
    "\t": "\\t",
    "\n": "\\n",
    "\v": "\\v",
    "\f": "\\f",
    "\r": "\\r",
}
_ESCAPE_TABLE = {code: f"\\{code:03o}" for code in (*range(32), 127)} | str.maketrans(_ESCAPES)


def as_character(value: float) -> str:
    """R's `as.character` of a double: up to 15 significant digits.

    >>> as_character(1 / 3), as_character(0.0001), as_character(2.0)
    ('0.333333333333333', '1e-04', '2')
    """
    return format_numbers([value], 15)[0].lstrip()


def round_decimals(value: float, decimals: int) -> float:
    """R's `round`: the nearer of the two candidates as doubles, and the even one if they are as near."""
    if not math.isfinite(value) or value == 0 or decimals + (math.frexp(value)[1] - 0.5) * math.log10(2) > 15:
        return value
    size, unit = abs(value), 10.0**decimals
    steps = math.floor(size * unit)
    below, above = steps / unit, math.ceil(size * unit) / unit
    down = (size - below, steps % 2) <= (above - size, 0)
    return math.copysign(below if down else above, value)


def format_numbers(values: ArrayLike, digits: int = 7) -> list[str]:
    """R's `format`: one layout for all, with the fewest decimals that show each to `digits` digits.

    The notation is fixed unless scientific is narrower.
    """
    if not 1 <= digits <= 15:
        raise ValueError(f"digits must be from 1 to 15, not {digits}.")
    numbers = (np.asarray(values, dtype=float).ravel() + 0.0).tolist()  # Adding zero turns -0 into 0.
    finite = [number for number in numbers if math.isfinite(number)]
    layout, width = _layout(finite, digits) if finite else ("", 0)
    cells = [format(number, layout) if math.isfinite(number) else _special(number) for number in numbers]
    width = max([width, *map(len, cells)])
    return [cell.rjust(width) for cell in cells]


def vector_text(values: ArrayLike, digits: int = 7) -> str:
    """R's `print` of a numeric vector, each line led by the position of its first element."""
    cells = format_numbers(values, digits)
    if not cells:
        return "numeric(0)"
    margin = len(f"[{len(cells)}]")
    step = max(1, (WIDTH - margin) // (len(cells[0]) + 1))
    return "\n".join(
        " ".join([f"[{i + 1}]".rjust(margin), *cells[i : i + step]]) for i in range(0, len(cells), step)
    )


def named_vector_text(values: ArrayLike, names: Iterable[str], digits: int = 7) -> str:
    """R's `print` of a named numeric vector, with each name above its value."""
    cells = format_numbers(values, digits)
    return named_cells_text(cells, names) if cells else "named numeric(0)"


def named_cells_text(cells: Sequence[str], names: Iterable[str]) -> str:
    """R's `print(quote = FALSE)` of a named character vector."""
    rows = _labels(names, len(cells)), _labels(cells, len(cells))
    width = max(display_width(text) for row in rows for text in row)
    step = max(1, WIDTH // (width + 1))
    return "\n".join(
        "".join(_padding(text, width) + text + " " for text in row[i : i + step])
        for i in range(0, len(cells), step)
        for row in rows
    )


def matrix_text(values: ArrayLike, rows: Iterable[str], columns: Iterable[str], digits: int = 7) -> str:
    """R's `print` of a numeric matrix with names: each column has its own layout, flush right."""
    by_column = [format_numbers(column, digits) for column in np.asarray(values, dtype=float).T]
    return _blocks(rows, [_flush_right(column) for column in _headed(by_column, columns)])


def formatted_matrix_text(
    values: ArrayLike, rows: Iterable[str], columns: Iterable[str], digits: int = 7
) -> str:
    """R's `print(format(m), quote = FALSE)`: one layout for the whole matrix, and the columns flush left."""
    by_column = np.reshape(format_numbers(values, digits), np.shape(values)).T.tolist()
    return _blocks(rows, [_flush_left(column) for column in _headed(by_column, columns)])


def display_width(text: str) -> int:
    """The columns that `text` takes on a terminal: two for East Asian wide characters, none for accents."""
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)


def _special(number: float) -> str:
    return "NaN" if math.isnan(number) else "Inf" if number > 0 else "-Inf"


def _layout(numbers: list[float], digits: int) -> tuple[str, int]:
    """The format specification that suits all these finite numbers, and the width it is given."""
    figures, exponents = zip(*(_figures(number, digits) for number in numbers), strict=True)
    decimals = max(0, *(count - 1 - power for count, power in zip(figures, exponents, strict=True)))
    whole = max(
        (x < 0) + _whole_digits(x, power, digits) for x, power in zip(numbers, exponents, strict=True)
    )
    fixed = whole + bool(decimals) + decimals
    most = max(figures)
    scientific = (min(numbers) < 0) + most + (most > 1) + (5 if max(map(abs, exponents)) >= 100 else 4)
    return (f".{decimals}f", fixed) if fixed <= scientific else (f".{most - 1}e", scientific)


def _figures(number: float, digits: int) -> tuple[int, int]:
    """The significant figures left after rounding and dropping zeros, and the power of ten."""
    mantissa, _, power = f"{abs(number):.{digits - 1}e}".partition("e")
    return max(1, len(mantissa.replace(".", "").rstrip("0"))), int(power)


def _whole_digits(number: float, power: int, digits: int) -> int:
    """99960 to three digits is 1e+05, yet takes five places in fixed notation."""
    if power <= 0:
        return 1
    return power + (round(abs(number), max(0, digits - power)) >= 10.0**power)


def _labels(names: Iterable[str], count: int) -> list[str]:
    labels = [str(name).translate(_ESCAPE_TABLE) for name in names]
    if len(labels) != count:
        raise ValueError(f"There are {len(labels)} names for {count} values. Give one name to each.")
    return labels


def _headed(by_column: list[list[str]], names: Iterable[str]) -> list[list[str]]:
    return [[name, *cells] for name, cells in zip(_labels(names, len(by_column)), by_column, strict=True)]


def _padding(text: str, width: int) -> str:
    return " " * (width - display_width(text))


def _flush_left(column: list[str]) -> list[str]:
    width = max(map(display_width, column))
    return [text + _padding(text, width) for text in column]


def _flush_right(column: list[str]) -> list[str]:
    width = max(map(display_width, column))
    return [_padding(text, width) + text for text in column]


def _blocks(rows: Iterable[str], columns: list[list[str]]) -> str:
    """Set columns side by side, starting a new block with the row names whenever a line is full."""
    if not columns:
        raise ValueError("The matrix has no columns, so there is nothing to print.")
    stub = _flush_left(["", *_labels(rows, len(columns[0]) - 1)])
    blocks: list[list[list[str]]] = []
    used = WIDTH
    for column in columns:
        width = display_width(column[0]) + 1
        if used + width >= WIDTH:
            blocks.append([stub])
            used = len(stub[0])
        blocks[-1].append(column)
        used += width
    return "\n".join(" ".join(line) for block in blocks for line in zip(*block, strict=True))
