"""The variables and functions of the code that called the library."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any


def caller_scope(depth: int = 1) -> Mapping[str, object]:
    """The variables of the caller of the function that calls this; `depth=2` goes one call further up."""
    frame = sys._getframe(depth + 1)
    names: list[Any] = [frame.f_locals]
    # A comprehension has a frame of its own, which lacks the variables of the function around it.
    while frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>") and frame.f_back is not None:
        frame = frame.f_back
        names.append(frame.f_locals)
    return ChainMap(*names, frame.f_globals)


def find_function(scope: Mapping[str, object], name: str) -> Callable[..., Any] | None:
    """The caller's function `name`, which may be a public one of a module, such as `np.log`."""
    first, *path = [name] if name in scope else name.split(".")
    found = scope.get(first)
    for attribute in path:
        is_public = isinstance(found, ModuleType) and not attribute.startswith("_")
        found = getattr(found, attribute, None) if is_public else None
    return found if callable(found) else None
