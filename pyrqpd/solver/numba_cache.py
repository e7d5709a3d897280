"""Numba's disk cache of the kernels, found without importing Numba."""

from __future__ import annotations

import functools
import hashlib
import os
from importlib import resources
from pathlib import Path

_FOLDER = resources.files("pyrqpd.solver")


@functools.cache
def name() -> str:
    """The kernel's name in Numba's disk cache. It holds a hash of the files that it is compiled from."""
    try:
        parts = sorted((_FOLDER / "compiled").iterdir(), key=lambda part: part.name)
        sources = [_FOLDER / "numba_kernel.py", _FOLDER / "rules.py", _FOLDER / "near" / "band.py", *parts]
        text = b"".join(source.read_bytes() for source in sources if source.name.endswith(".py"))
    except OSError:  # a frozen program has no sources, and Numba watches its executable
        text = b""
    return "solve_" + hashlib.sha256(text).hexdigest()[:16]


def is_filled() -> bool:
    """Whether Numba's disk cache holds the current kernel."""
    pattern, elsewhere = f"numba_kernel.{name()}*.nbi", os.environ.get("NUMBA_CACHE_DIR")
    if elsewhere:
        return any(Path(elsewhere).glob(f"*/{pattern}"))
    if os.access(str(_FOLDER), os.W_OK):
        return any(Path(str(_FOLDER)).glob(f"__pycache__/{pattern}"))
    homes = (
        os.environ.get("XDG_CACHE_HOME", "~/.cache"),
        "~/Library/Caches",
        os.environ.get("LOCALAPPDATA", ""),
    )
    folders = [
        Path(os.path.expanduser(home), *within)
        for home in homes
        if home
        for within in (["numba"], ["numba", "Cache"])
    ]
    return any(any(folder.glob(f"solver_*/{pattern}")) for folder in folders)
