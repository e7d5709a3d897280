"""Which kernel solves a batch."""

from __future__ import annotations

import functools
import hashlib
import importlib
import os
from importlib import resources
from pathlib import Path

from pyrqpd.solver import presolve
from pyrqpd.solver.problem import Batch, Limits, Problem, Solution

BACKENDS = ("auto", "numpy", "numba", "r")

#: NumPy work, in seconds, that repays importing Numba and loading its kernel, or compiling it.
_LOAD_SECONDS, _COMPILE_SECONDS = 1.5, 25.0
#: With more slopes than this, BLAS beats the vector lanes at forming the normal equations.
_MOST_SLOPES = 40
_FOLDER = resources.files("pyrqpd.solver")


def solve(backend: str, problem: Problem, batch: Batch, limits: Limits) -> Solution:
    """Solve every member of the batch."""
    backend = choose(backend, problem, len(batch))
    kernel = importlib.import_module(f"pyrqpd.solver.{backend}_kernel").solve
    return (
        kernel(problem, batch, limits) if backend == "r" else presolve.solve(kernel, problem, batch, limits)
    )


def check(backend: str) -> None:
    """Refuse a backend that is unknown or not installed."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(map(repr, BACKENDS))}; got {backend!r}.")
    if backend == "numba" and not _numba_imports():
        raise ImportError("backend='numba' needs Numba: run `pip install numba`, or use backend='numpy'.")
    if backend == "r":
        importlib.import_module("rcompat.session").require("quantreg")


def choose(backend: str, problem: Problem, solves: int) -> str:
    """Resolve "auto" for a job of so many solves.

    The choice ignores what the process has loaded already, so that a call repeats to the last bit.
    """
    if backend != "auto":
        return backend
    seconds = solves * numpy_seconds(problem)
    suits = (
        solves >= 4 and len(problem.taus) * problem.X.shape[1] <= _MOST_SLOPES and not presolve.pays(problem)
    )
    repays = seconds > _COMPILE_SECONDS or (seconds > _LOAD_SECONDS and _is_compiled())
    return "numba" if suits and repays and _numba_imports() else "numpy"


def numpy_seconds(problem: Problem) -> float:
    """A rough time for one solve by the NumPy kernel."""
    (n, p), n_taus = problem.X.shape, len(problem.taus)
    return 1e-9 * (
        (n * n_taus + problem.n_units) * (500 + 60 * p) + 0.7 * problem.n_units * (n_taus * p) ** 2
    )


def _numba_imports() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError:  # absent, or built for another NumPy
        return False
    return True


@functools.cache
def numba_name() -> str:
    """The kernel's name in Numba's disk cache. It holds a hash of the files that it is compiled from."""
    try:
        parts = sorted((_FOLDER / "compiled").iterdir(), key=lambda part: part.name)
        sources = [_FOLDER / "numba_kernel.py", _FOLDER / "rules.py", *parts]
        text = b"".join(source.read_bytes() for source in sources if source.name.endswith(".py"))
    except OSError:  # a frozen program has no sources, and Numba watches its executable
        text = b""
    return "solve_" + hashlib.sha256(text).hexdigest()[:16]


def _is_compiled() -> bool:
    """Whether Numba's disk cache holds the current kernel, found out without importing Numba."""
    pattern, elsewhere = f"numba_kernel.{numba_name()}*.nbi", os.environ.get("NUMBA_CACHE_DIR")
    folder, within = (elsewhere, "*") if elsewhere else (str(_FOLDER), "__pycache__")
    return any(Path(folder).glob(f"{within}/{pattern}"))
