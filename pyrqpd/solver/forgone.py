"""The time that `backend="auto"` has left to NumPy while Numba's kernels were not compiled.

It is kept in the user's cache folder, so that a script which is run again and again comes to repay the
compiling. Only speed depends on it, so a folder that cannot be used is passed over in silence.
"""

from __future__ import annotations

import contextlib
import os
import sys
from pathlib import Path

from pyrqpd.solver import numba_cache

#: What can go wrong: the file, its text, or finding the home folder.
_FAULTS = OSError, ValueError, RuntimeError


def recall() -> float:
    """The seconds that all processes have recorded."""
    try:
        return sum(map(float, _file().read_text(encoding="ascii").split()))
    except ValueError:
        forget()
    except _FAULTS:
        pass
    return 0.0


def record(seconds: float) -> None:
    """Append a line, which processes can do side by side."""
    with contextlib.suppress(*_FAULTS):
        _file().parent.mkdir(parents=True, exist_ok=True)
        with _file().open("a", encoding="ascii") as file:
            file.write(f"{seconds:.3f}\n")


def forget() -> None:
    """Start from nothing."""
    with contextlib.suppress(*_FAULTS):
        _file().unlink()


def _file() -> Path:
    """Each version of the kernels has its own, since each must be compiled."""
    return _folder() / f"{numba_cache.name()}.txt"


def _folder() -> Path:
    if chosen := os.environ.get("PYRQPD_CACHE_DIR"):
        return Path(chosen)
    if caches := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(caches, "pyrqpd")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "pyrqpd"
