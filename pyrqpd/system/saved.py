"""The format of pickles: plain data under stable names. docs/architecture.md defines it."""

from __future__ import annotations

import copyreg
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

VERSION = 2
T = TypeVar("T")
Fields = dict[str, Any]
_PLAIN = {str, int, float, bool, type(None)}


class Kind(NamedTuple):
    """How one class, or one constant, becomes named fields and back."""

    target: Any
    save: Callable[[Any], Fields]
    load: Callable[..., Any]


KINDS: dict[str, Kind] = {}
_NAMES: dict[int, str] = {}


def register(name: str, target: Any, save: Any = None, load: Any = None) -> None:
    """Give a class, with its subclasses in other libraries, or a constant its name in pickles."""

    def bare(**fields: Any) -> Any:
        made = object.__new__(target) if isinstance(target, type) else target
        if fields:
            vars(made).update(fields)
        return made

    if name in KINDS and repr(KINDS[name].target) != repr(target):
        raise ValueError(f"The kind {name!r} is taken by {KINDS[name].target}.")
    KINDS[name], _NAMES[id(target)] = Kind(target, save or fields_of, load or bare), name


def kind(name: str, *, public: bool = False) -> Callable[[T], T]:
    """`register` as a decorator. A `public` class is one that users pickle; the others are its parts."""

    def decorate(target: Any) -> Any:
        register(name, target, getattr(target, "_save", None), getattr(target, "_load", None))
        if public:
            copyreg.pickle(target, lambda thing: (load_saved, (VERSION, encode(thing, {}))))
            target.__copy__ = lambda thing: KINDS[name].load(**vars(thing))
        return target

    return decorate


def fields_of(thing: object) -> Fields:
    """An object's attributes, without those that it only caches."""
    cached = {name for name in vars(thing) if isinstance(getattr(type(thing), name, None), cached_property)}
    return {name: value for name, value in vars(thing).items() if name not in cached}


def encode(thing: Any, seen: dict[int, Any]) -> Any:
    """Lists, dicts and arrays, in which each object is a pair of its kind and its fields."""
    if type(thing) in _PLAIN or (isinstance(thing, np.ndarray) and _is_plain(thing)):
        return thing
    if id(thing) not in seen:
        seen[id(thing)] = _encode(thing, seen), thing  # held, so that its id is not used again
    return seen[id(thing)][0]


def _is_plain(array: np.ndarray) -> bool:
    return array.dtype != object or set(map(type, array.flat)) <= _PLAIN


def _encode(thing: Any, seen: dict[int, Any]) -> Any:
    if type(thing) is list:
        return [encode(item, seen) for item in thing]
    if type(thing) is dict:
        return {key: encode(item, seen) for key, item in thing.items()}
    if id(thing) in _NAMES and not isinstance(thing, type):
        return _NAMES[id(thing)], {}
    package = type(thing).__module__.partition(".")[0]
    for owner in type(thing).__mro__ if package == "pandas" else [type(thing)]:
        if name := _NAMES.get(id(owner)):
            return name, encode(KINDS[name].save(thing), seen)
    if package in ("polars", "pyarrow"):
        return "column", encode(KINDS["column"].save(thing), seen)
    if package in ("pyrqpd", "rcompat", "pandas"):
        raise pickle.PicklingError(f"pyrqpd has no saved form for {type(thing).__name__}.")
    return thing


def load_saved(version: int, state: Any) -> Any:
    """What every pickle of pyrqpd calls to open itself."""
    if version > VERSION:
        raise pickle.UnpicklingError(
            f"This pickle has format version {version}, and this pyrqpd reads up to version {VERSION}. "
            "Upgrade pyrqpd."
        )
    return _decode(state, {})


load_saved.__module__ = "pyrqpd"


def _decode(state: Any, seen: dict[int, Any]) -> Any:
    if type(state) is list:
        return [_decode(item, seen) for item in state]
    if type(state) is dict:
        return {key: _decode(item, seen) for key, item in state.items()}
    if type(state) is tuple and id(state) not in seen:
        seen[id(state)] = KINDS[state[0]].load(**_decode(state[1], seen))
    return seen[id(state)] if type(state) is tuple else state


for _container in (tuple, set, frozenset):
    register(
        _container.__name__, _container, lambda c: {"items": list(c)}, lambda items, c=_container: c(items)
    )
register(
    "objects",
    np.ndarray,
    lambda array: {"items": array.ravel().tolist(), "shape": array.shape},
    lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
)
