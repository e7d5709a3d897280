"""Which kernel solves a batch."""

from __future__ import annotations

import functools
import importlib
import importlib.util
from dataclasses import dataclass, replace

import numpy as np

from pyrqpd.solver import forgone, indicators, layout, numba_cache
from pyrqpd.solver.near import cost, search, thinning
from pyrqpd.solver.near.backend import NUMPY, Backend
from pyrqpd.solver.problem import Batch, Limits, Problem, Solution, Solver
from pyrqpd.solver.wide.equations import is_wide

BACKENDS = ("auto", "numpy", "numba", "r")

#: NumPy work, in seconds, that repays importing Numba and loading its kernels.
_LOAD_SECONDS = 1.5
#: NumPy work, in seconds, that repays compiling them.
_COMPILE_SECONDS = 25.0
#: The work of earlier processes counts this many times, as a script is likely to be run as often again.
_RERUNS = 2
#: Work is recorded for later processes in amounts of at least this many seconds.
_LEAST_RECORD = 0.25
#: With more columns than this, period dummies aside, BLAS beats the vector lanes.
_MOST_COLUMNS = 40
_OLDEST_NUMBA = 0, 61


@dataclass
class Spent:
    """The seconds that "auto" has left to NumPy in this process, of work that suits Numba."""

    seconds: float = 0.0
    #: How many of them `forgone` has been told.
    recorded: float = 0.0


spent = Spent()


def solve(backend: str, problem: Problem, batch: Batch, limits: Limits) -> Solution:
    """Solve every member of the batch."""
    guessed = batch.guess is not None and limits.presolve
    backend = choose(backend, problem, len(batch), guessed=guessed)
    kernel = importlib.import_module(f"pyrqpd.solver.{backend}_kernel").solve
    if backend == "r" or not limits.presolve:
        return kernel(problem, batch, limits)
    if thinning.is_long(problem):
        members = (batch[i : i + 1] for i in range(len(batch)))
        return Solution.join([_solve_long(backend, kernel, problem, member, limits) for member in members])
    if guessed and cost.pays(problem):
        return search.solve(near_backend(backend), kernel, problem, batch, limits)
    return kernel(problem, batch, limits)


def _solve_long(backend: str, kernel: Solver, problem: Problem, member: Batch, limits: Limits) -> Solution:
    """The search runs in NumPy, which needs no copy of X."""
    if member.guess is None:
        member = replace(
            member, guess=thinning.guess(functools.partial(solve, backend), problem, member, limits)
        )
    if member.guess is None:
        return kernel(problem, member, limits)
    return search.solve(NUMPY, kernel, problem, member, limits)


def near_backend(backend: str) -> Backend:
    """The steps near a guess, for "numpy" or "numba"."""
    return importlib.import_module("pyrqpd.solver.numba_near").NUMBA if backend == "numba" else NUMPY


def check(backend: str) -> None:
    """Refuse a backend that is unknown or not installed."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(map(repr, BACKENDS))}; got {backend!r}.")
    if backend == "numba" and (fault := numba_fault()):
        raise ImportError(f"backend='numba' cannot run: {fault}. Or use backend='numpy'.")
    if backend == "r":
        importlib.import_module("rcompat.session").require("quantreg")


def choose(backend: str, problem: Problem, solves: int, *, guessed: bool = False) -> str:
    """Resolve "auto" for a job of so many solves, which may start from a guess.

    Small jobs add up, so a loop of them moves to Numba once they would have repaid it together.
    """
    if backend != "auto":  # a fit may have been saved where Numba works, and opened where it does not
        return "numpy" if backend == "numba" and numba_fault() else backend
    if solves < 4 or not _suits_numba(problem):
        return "numpy"
    seconds = spent.seconds + solves * numpy_seconds(problem, guessed=guessed)
    if seconds > _LOAD_SECONDS and (numba_cache.is_filled() or _repays_compiling(seconds)):
        return "numpy" if numba_fault() else "numba"
    spent.seconds = seconds
    return "numpy"


def _repays_compiling(seconds: float) -> bool:
    """Whether this process's work does, together with that of earlier ones. If not, it is recorded.

    Only processes that would repay loading the kernels get here, since no other would gain from them.
    """
    if seconds + _RERUNS * max(forgone.recall() - spent.recorded, 0) > _COMPILE_SECONDS:
        forgone.forget()  # so that a compiler which fails is not tried in every run
        return True
    unrecorded = seconds - spent.recorded
    if unrecorded >= _LEAST_RECORD and importlib.util.find_spec("numba"):
        forgone.record(unrecorded)
        spent.recorded = seconds
    return False


def _suits_numba(problem: Problem) -> bool:
    if thinning.is_long(problem) or is_wide(problem):
        return False
    order = problem.n_units if layout.has_few_units(problem) else len(problem.taus) * problem.X.shape[1]
    return indicators.n_dense(problem) <= _MOST_COLUMNS and order <= layout.LANE_ORDER


def numpy_seconds(problem: Problem, *, guessed: bool = False) -> float:
    """A rough time for one solve in NumPy."""
    (n, p), n_taus, n_units = problem.X.shape, len(problem.taus), problem.n_units
    if is_wide(problem):
        return 1e-9 * (5000 * n * n_taus + 0.25 * (n_taus * p) ** 3)
    system = n_units * n_taus * p * (n_units if layout.has_few_units(problem) else n_taus * p)
    full = 1e-9 * ((n * n_taus + n_units) * (500 + 60 * indicators.n_dense(problem)) + 0.7 * system)
    return full * cost.SHARE if guessed and cost.pays(problem) else full


@functools.cache
def numba_fault() -> str:
    """Why the compiled kernels cannot run, and what to do; empty if they can. This loads or compiles them."""
    try:
        numba = importlib.import_module("numba")
        if tuple(map(int, numba.__version__.split(".")[:2])) < _OLDEST_NUMBA:
            return f"Numba {numba.__version__} is too old. Run `pip install -U numba`"
        if numba.config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set. Unset it"
        trial = Problem(np.ones((200, 1)), None, np.array([0.5]), np.ones(1))
        batch = Batch(np.arange(200.0)[None, None], guess=np.array([[99.0]]))
        kernel = importlib.import_module("pyrqpd.solver.numba_kernel").solve
        kernel(trial, batch, Limits())
        search.solve(near_backend("numba"), kernel, trial, batch, Limits())
    except Exception as error:  # a broken compiler can raise anything
        if "cannot cache" in str(error) or isinstance(error, PermissionError):
            return "Numba has no folder to cache in. Set NUMBA_CACHE_DIR to one that you may write to"
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        return f"it needs a Numba that works ({cause}). Run `pip install -U numba llvmlite`"
    return ""
