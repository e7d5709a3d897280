"""What goes wrong in a formula."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

_listener: ContextVar[Callable[[str, str], None] | None] = ContextVar("doubts", default=None)


class FormulaError(ValueError):
    """The formula is malformed, unsupported, or names something that does not exist."""


class OperandError(FormulaError):
    """The formula is well formed, but the values of a variable do not suit it."""


def some(items: Iterable[object], limit: int = 5) -> str:
    """List the first few items for a message, with text in quotes."""
    first = list(islice(items, limit + 1))
    shown = [repr(str(item)[:60]) if isinstance(item, str) else str(item) for item in first[:limit]]
    return ", ".join([*shown, "..."] if len(first) > limit else shown)


def doubt(text: str, variable: str) -> None:
    """Tell whoever listens that an expression has R's value, which may not be what was meant."""
    if (listener := _listener.get()) is not None:
        listener(text, variable)


@contextmanager
def hearing_doubts(listener: Callable[[str, str], None]) -> Iterator[None]:
    """Call `listener` with the text and the variable of each doubt."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
