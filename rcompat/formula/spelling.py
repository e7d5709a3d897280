"""How R writes numbers, names and strings inside the name of a term."""

from __future__ import annotations

import math
import re

NAME = r"(?:[^\W\d_]|\.(?!\d))[\w.]*"
KEYWORDS = frozenset({"if", "else", "for", "while", "repeat", "function", "in", "next", "break"})
MISSING = frozenset({"NA", "NA_real_", "NA_integer_", "NA_character_"})
_RESERVED = KEYWORDS | MISSING | {"TRUE", "FALSE", "NULL", "NaN", "Inf"}
_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"}


def spell_number(value: float) -> str:
    """Write up to 15 significant digits, in scientific notation only where that is shorter.

    >>> spell_number(100000.0), spell_number(0.1 + 0.2)
    ('1e+05', '0.3')
    """
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    if value == int(value) and abs(value) < 1e5:
        return str(int(value))
    mantissa, exponent = f"{value:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(len(mantissa.partition(".")[2]) - int(exponent), 0)
    return min(f"{value:.{decimals}f}", f"{mantissa}e{exponent}", key=len)


def spell_string(text: str, quote: str = '"') -> str:
    """Quote and escape text."""
    return quote + text.translate(str.maketrans({**_ESCAPES, quote: "\\" + quote})) + quote


def spell_name(name: str) -> str:
    """Put a name in backticks unless R can read it bare."""
    return name if re.fullmatch(NAME, name) and name not in _RESERVED else spell_string(name, "`")
