"""How many workers a bootstrap gets, of what kind, and in what batches."""

from __future__ import annotations

import math
import multiprocessing
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from pyrqpd.estimators.base import Model, is_presolved
from pyrqpd.replicates.job import Statistic
from pyrqpd.solver import backends, footprint
from pyrqpd.system import memory

#: Replicates times stacked rows in one batch.
BATCH_ROWS = 400_000
_LANES = 4
#: The work, in seconds, that repays one more thread, and one more process.
_THREAD_SECONDS, _PROCESS_SECONDS = 0.15, 1.5
#: From this many entries of X on, NumPy holds the GIL briefly and copies of X are dear.
_LARGE_PANEL = 5_000_000
#: An interpreter with NumPy, SciPy and pandas loaded.
_PROCESS_BYTES = 150e6
#: Time for a solve, relative to the NumPy kernel's.
_PACE = {"numba": 0.25, "r": 8.0}


@dataclass(frozen=True)
class Plan:
    """`backend` is joblib's, or None for work in the calling thread."""

    batch: int
    workers: int = 1
    backend: Any = None

    @property
    def shares_memory(self) -> bool:
        """Whether the workers see the caller's arrays."""
        return self.backend is None or _uses_threads(self.backend)

    @property
    def is_cluster(self) -> bool:
        """Whether the workers are Dask's."""
        return _is_dask(self.backend)

    def batches(self, first: int, count: int) -> Iterator[range]:
        """Consecutive replicates. Batches shrink towards the end, so that workers finish together."""
        grain = _LANES if self.batch >= _LANES else 1
        while first < count:
            share = max((count - first) / (2 * self.workers), min(self.batch, count / self.workers) / 8)
            size = self.batch if self.workers == 1 else min(self.batch, grain * math.ceil(share / grain))
            yield range(first, min(first + size, count))
            first += size


@dataclass(frozen=True)
class Work:
    """A bootstrap's size: `count` replicates, of which `done` are finished already."""

    model: Model
    statistic: Statistic
    count: int
    done: int = 0

    @property
    def seconds(self) -> float:
        """A rough time for the rest, on one core."""
        problems = self.model.problems
        solves = (self.count - self.done) * self.statistic.solves * self.model.traits.solves * len(problems)
        guessed = self.model.control.presolve and self.model.backend != "r"
        return (
            solves * backends.numpy_seconds(problems[0], guessed=guessed) * _PACE.get(self.model.backend, 1.0)
        )

    @property
    def batch(self) -> int:
        """Replicates to solve together: whole sets of vector lanes, except where that gains nothing."""
        model = self.model
        size = BATCH_ROWS // (len(model.design.y) * len(model.panel.taus))
        if model.backend == "numba":
            # Smaller samples reuse memory instead of faulting in new pages, which matters at Numba's pace.
            # Eight sets of lanes still spread the cost of a call.
            size = min(size, max(size // 4, 8 * _LANES))
        if size < _LANES:
            return _LANES if model.backend == "numba" and not is_presolved(model) else 1
        return _LANES if model.backend == "r" else size - size % _LANES

    @property
    def result_bytes(self) -> float:
        """The draws, the copies that a summary makes of them, and their covariance."""
        slopes = len(self.model.panel.taus) * len(self.model.design.columns)
        width = slopes + self._effects * getattr(self.statistic, "with_effects", False)
        return 24.0 * self.count * (width + 1) + 16 * slopes**2

    def bytes(self, plan: Plan) -> float:
        """The peak on this machine, beyond what the fit holds already."""
        model, members = self.model, min(plan.batch, self.count)
        n, n_taus = len(model.design.y), len(model.panel.taus)
        p = model.design.X.size / n  # the size of a sparse X counts its entries
        solve = footprint.of_solve(model.problems[0], model.backend, model.control, members)
        worker = solve.working + 8 * members * (n * (n_taus + 2) + 4 * self._effects)
        if plan.is_cluster:
            return self.result_bytes + 16 * n * (p + 2 * n_taus)
        if plan.shares_memory:
            return self.result_bytes + plan.workers * worker
        shipped = 8 * n * (p + 2 * n_taus + 3)
        return self.result_bytes + shipped + plan.workers * (_PROCESS_BYTES + solve.cached + worker)

    @property
    def _effects(self) -> int:
        return len(self.model.problems) * self.model.geometry.n_units


def check_n_jobs(n_jobs: object) -> None:
    """Refuse what is not a number of workers."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            "n_jobs must be a whole number of workers, -1 for all cores (-2 for all but one), or None to "
            f"let the library choose; got {n_jobs!r}."
        )


def check_memory(work: Work, vectors: int = 0) -> None:
    """Refuse a bootstrap that would not fit even one replicate at a time.

    `vectors` counts the arrays, tau by row, that the scheme has yet to make.
    """
    model, n = work.model, len(work.model.design.y)
    need = work.bytes(Plan(1)) + 8 * vectors * n * len(model.panel.taus)
    leaner = "" if model.backend == "numpy" else "backend='numpy', or "
    fix = "Lower R." if work.result_bytes > need / 2 else f"Fit with {leaner}fewer quantiles or rows."
    memory.require(need, f"A bootstrap of R={work.count:,} on {n:,} rows", fix)


def make_plan(work: Work, n_jobs: int | None) -> Plan:
    """Use the workers asked for, or as many as pay and fit. Batches shrink where memory is short."""
    check_memory(work)
    backend, workers = _choose_workers(work, n_jobs)
    workers = min(workers, work.count - work.done)
    for tried in range(workers, 0, -1):
        plan = Plan(work.batch, tried, backend) if tried > 1 else Plan(work.batch)
        for smaller in (plan, replace(plan, batch=min(plan.batch, _LANES)), replace(plan, batch=1)):
            if memory.fits(work.bytes(smaller)):
                return smaller
        if n_jobs is not None:
            fix = "Lower n_jobs, or leave it at None to get as many workers as fit."
            memory.require(work.bytes(smaller), f"A bootstrap on {tried} workers", fix)
    return Plan(1)


def _choose_workers(work: Work, n_jobs: int | None) -> tuple[Any, int]:
    """A joblib backend and a number of workers: the caller's, else those of `parallel_config`, else ours."""
    is_short = work.seconds < 2 * _THREAD_SECONDS
    if n_jobs == 1 or (n_jobs is None and is_short and "joblib" not in sys.modules):
        return None, 1
    from joblib.parallel import LokyBackend, get_active_backend

    backend, configured = get_active_backend()
    if _is_dask(backend):
        from pyrqpd.replicates.dask_workers import is_worker

        stays = n_jobs is None and (configured == 1 or is_worker())
        # A cluster may have no workers yet, and grow once it has tasks.
        return (None, 1) if stays else (backend, max(2, sum(backend.client.nthreads().values())))
    is_nested = bool(backend.nesting_level) or multiprocessing.parent_process() is not None
    if work.model.backend == "r":
        if _uses_threads(backend) and backend.effective_n_jobs(2) > 1:  # R allows one thread only
            backend = LokyBackend(nesting_level=backend.nesting_level)
    elif isinstance(backend, LokyBackend) and _suits_threads(work):
        backend = get_active_backend(prefer="threads")[0]  # still Loky, if the user named that
    if wanted := n_jobs or configured:
        return backend, backend.effective_n_jobs(int(wanted))
    repaid = int(work.seconds / (_THREAD_SECONDS if _uses_threads(backend) else _PROCESS_SECONDS))
    if repaid < 2 or is_nested or work.model.backend == "r":
        return None, 1
    return backend, min(repaid, backend.effective_n_jobs(-1))


def _suits_threads(work: Work) -> bool:
    return work.model.backend == "numba" or work.model.design.X.size >= _LARGE_PANEL


def _uses_threads(backend: Any) -> bool:
    return bool(getattr(backend, "uses_threads", False))


def _is_dask(backend: Any) -> bool:
    return isinstance(backend, getattr(sys.modules.get("joblib._dask"), "DaskDistributedBackend", ()))
