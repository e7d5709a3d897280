"""Named objects that pickle one by one, so that one failure does not spoil the rest."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pyrqpd.errors import DataError


class _Packed(NamedTuple):
    """An object's pickle, or why it has none."""

    payload: bytes | None
    problem: str = ""


class Store(Mapping[str, Any]):
    """After pickling, each item is loaded on first use; one that was lost raises an error only then."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> Any:
        item = self._items[name]
        if isinstance(item, _Packed):
            item = self._items[name] = _unpack(name, item)
        return item

    def __contains__(self, name: object) -> bool:
        return name in self._items

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __reduce__(self) -> tuple[type[Store], tuple[dict[str, _Packed]]]:
        return Store, ({name: _pack(item) for name, item in self._items.items()},)


def _pack(item: Any) -> _Packed:
    if isinstance(item, _Packed):
        return item
    try:
        return _Packed(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
    except Exception as error:  # An object's own pickling code can raise anything.
        return _Packed(None, str(error))


def _unpack(name: str, packed: _Packed) -> Any:
    problem = packed.problem
    if packed.payload is not None:
        try:
            return pickle.loads(packed.payload)
        except Exception as error:
            problem = str(error)
    raise DataError(
        f"{name} did not survive pickling ({problem}). Fit the model again. "
        "A function survives if it is defined with `def` in a module that can be imported."
    )
