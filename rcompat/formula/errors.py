"""What goes wrong in a formula."""

from collections.abc import Iterable
from itertools import islice


class FormulaError(ValueError):
    """The formula is malformed, unsupported, or names something that does not exist."""


class OperandError(FormulaError):
    """The formula is well formed, but the values of a variable do not suit it."""


def some(items: Iterable[object], limit: int = 5) -> str:
    """List the first few items for a message, with text in quotes."""
    first = list(islice(items, limit + 1))
    shown = [repr(str(item)[:60]) if isinstance(item, str) else str(item) for item in first[:limit]]
    return ", ".join(shown + ["..."] * (len(first) > limit))
