"""The one kind of caution: a stable code, the terms that it concerns, and a message.

docs/diagnostics.md lists every code with its cause and its remedy.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from inspect import currentframe

import pandas as pd

from pyrqpd.errors import ConvergenceWarning, DataWarning, ModelWarning, PyrqpdWarning
from pyrqpd.system import saved

#: The class of each code's warning. A code that is not here gives a ModelWarning.
_CATEGORIES: dict[str, type[PyrqpdWarning]] = {
    "not-converged": ConvergenceWarning,
    "correction-not-converged": ConvergenceWarning,
    "alike-labels": DataWarning,
    "baseline": DataWarning,
    "day-and-month": DataWarning,
    "id-order": DataWarning,
    "id-precision": DataWarning,
    "missing-id": DataWarning,
    "missing-label": DataWarning,
    "numbers-as-text": DataWarning,
    "ordered-factor": DataWarning,
    "period-gaps": DataWarning,
    "self-interaction": DataWarning,
    "singletons": DataWarning,
    "checkpoint-not-saved": PyrqpdWarning,
    "checkpoint-set-aside": PyrqpdWarning,
    "latex-characters": PyrqpdWarning,
    "unknown-term": PyrqpdWarning,
}
#: These qualify a result without putting its slopes in doubt, so they are listed and never warned of.
_NOTES = frozenset({"check-skipped", "intercept-error", "no-degrees-of-freedom", "no-kernel-error"})

_record: ContextVar[list[Caution] | None] = ContextVar("cautions", default=None)


@saved.kind("caution")
@dataclass(frozen=True)
class Caution:
    """Something that the reader of a result must be told."""

    code: str
    #: The cause and the remedy, in whole sentences.
    text: str
    #: The terms or coefficients that it concerns. There are none if it concerns the whole result.
    terms: tuple[str, ...] = ()

    @property
    def message(self) -> str:
        """The text, ended by the code."""
        return f"{self.text} [{self.code}]"


def warn(*cautions: Caution) -> None:
    """Issue each as a warning that points at the first line outside this package."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "pyrqpd":
        frame, level = frame.f_back, level + 1
    record = _record.get()
    for caution in cautions:
        if record is not None:
            if caution in record:
                continue
            record.append(caution)
        if caution.code not in _NOTES:
            warning = _CATEGORIES.get(caution.code, ModelWarning)(caution.message)
            warning.code = caution.code
            warnings.warn(warning, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[Caution]]:
    """Keep the cautions that arise while data are read, since they cannot be worked out again later."""
    record: list[Caution] = []
    token = _record.set(record)
    try:
        yield record
    finally:
        _record.reset(token)


def as_frame(cautions: Iterable[Caution]) -> pd.DataFrame:
    """The table that users get as `diagnostics`."""
    rows = [(caution.code, caution.terms, caution.message) for caution in cautions]
    return pd.DataFrame(rows, columns=["code", "terms", "message"])
