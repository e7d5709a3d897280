"""Census size, a large second factor, and growth. Each measurement has a process of its own."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.speed.timing import bootstrap_seconds, rqpd_seconds, seconds, sfn_seconds
from pyrqpd import panel, rqpd
from pyrqpd.solver.problem import Batch
from pyrqpd.solver.stacked import stack
from pyrqpd.system import blas

ROWS, UNITS, COVARIATES = 9_580_568, 84_266, 20
MEDIAN = panel(taus=0.5)


def census_like(
    n_rows: int, n_units: int, covariates: int = COVARIATES, *, balanced: bool = False
) -> pd.DataFrame:
    """Lognormal or equal unit sizes, shuffled rows, half the covariates binary, heteroskedastic errors."""
    rng = np.random.default_rng(1)
    shares = rng.lognormal(size=n_units)
    sizes = n_rows // n_units if balanced else 1 + rng.multinomial(n_rows - n_units, shares / shares.sum())
    ids = rng.permutation(np.repeat(np.arange(n_units), sizes))
    alpha = rng.normal(size=n_units)[ids]
    columns = {f"x{j}": rng.normal(size=n_rows) + 0.3 * alpha for j in range(covariates)}
    for column in list(columns.values())[::2]:
        np.greater(column, 0.5, out=column, casting="unsafe")
    y = alpha + (1 + 0.5 * columns["x0"]) * rng.normal(size=n_rows)
    for column in columns.values():
        y += 0.1 * column
    return pd.DataFrame({"id": ids, "y": y, **columns}, copy=False)


def _alone(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@blas.on_one_thread
def _ours() -> dict:
    data = census_like(ROWS, UNITS)
    start = time.perf_counter()
    fit = rqpd("y ~ . | id", MEDIAN, data, backend="numpy")
    row = {"fit s": time.perf_counter() - start, "converged": fit.converged, "peak GB": _peak_bytes() / 1e9}
    X = fit._estimate.model.design.X
    row |= {
        "X GB": X.nbytes / 1e9,
        "one pass over X s": min(seconds(lambda: X @ np.ones(X.shape[1])) for _ in range(3)),
    }
    short, long, again = (bootstrap_seconds(fit, "wild", count) for count in (2, 8, 2))
    replicate = (long - again) / 6
    return row | {
        "wild replicate s": replicate,
        "wild set-up s": short - 2 * replicate,
        "bootstrap peak GB": _peak_bytes() / 1e9,
    }


def _theirs() -> dict:
    data = census_like(ROWS // 10, UNITS // 10)
    formula = f"y ~ {' + '.join(data.columns[2:])} | as.factor(id)"
    took, objective = rqpd_seconds(formula, data, np.array([0.5]), 1, UNITS // 10, COVARIATES + 1)
    row = {"R tenth s": took, "R tenth peak GB": _peak_bytes() / 1e9}
    return row | {"tenth relative excess": rqpd(formula, MEDIAN, data).objective / objective - 1}


def census() -> Iterator[dict]:
    """DataFrame to fit at full size, against R's rqpd at a tenth of it."""
    yield _alone(_ours) | _alone(_theirs)


def _grow(sizes: list[tuple[int, int]], balanced: bool) -> list[dict]:
    """The sizes take turns, so that a slow spell of the machine falls on all of them."""
    frames = (census_like(n_rows, n_units, 5, balanced=balanced) for n_rows, n_units in sizes)
    fits, rows = [partial(rqpd, "y ~ . | id", MEDIAN, data, backend="numpy") for data in frames], []
    for (n_rows, n_units), fit in zip(sizes, fits, strict=True):
        tracemalloc.start()
        iterations = fit().it
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append({"rows": n_rows, "units": n_units, "MB": peak / 1e6, "iterations": iterations})
    times = np.median([[seconds(fit) for fit in fits] for _ in range(5)], axis=0)
    return [row | {"seconds": took} for row, took in zip(rows, times, strict=True)]


def growth() -> Iterator[dict]:
    """Fits with five covariates, as the units get longer, and as they get more numerous."""
    counts = [10**k for k in (4, 5, 6, 7)]
    series = {
        "longer units": ([(n, 1000) for n in counts], False),
        "more units of about 100": ([(n, n // 100) for n in counts], False),
        "more units of about 5": ([(n, n // 5) for n in counts], False),
        "more units of exactly 5": ([(n, n // 5) for n in counts], True),
    }
    for name, arguments in series.items():
        yield from ({"series": name} | row for row in _alone(_grow, *arguments))


def two_factors(kind: str, units: int = 20_000, levels: int = 2000, periods: int = 10) -> pd.DataFrame:
    """Workers who move to a random firm in a fifth of the years, or who stay in a state."""
    rng = np.random.default_rng(1)
    unit, year = np.divmod(np.arange(units * periods), periods)
    if kind == "worker + firm":
        spell = np.cumsum((year == 0) | (rng.random(len(year)) < 0.2)) - 1
        level = rng.integers(0, levels, len(year))[spell]
    else:
        level = rng.integers(0, levels // periods, units)[unit] * periods + year
    effect = rng.normal(size=units)[unit] + rng.normal(size=levels)[level] / 2
    x = rng.normal(size=(5, len(year))) + effect / 2
    y = effect + x.sum(axis=0) + np.exp(0.2 * x[0]) * rng.normal(size=len(year))
    return pd.DataFrame({"id": unit, "level": level, "y": y, **{f"x{j}": one for j, one in enumerate(x)}})


@blas.on_one_thread
def _second_factor(kind: str) -> dict:
    data, start = two_factors(kind), time.perf_counter()
    fit = rqpd("y ~ . | id + level", MEDIAN, data)
    row = {"factors": kind, "fit s": time.perf_counter() - start, "peak GB": _peak_bytes() / 1e9}
    problem, y = fit._estimate.model.problems[0], fit._design.y
    program = stack(problem, Batch(y[None, None], None, np.ones((1, problem.n_units))))
    room = dict.fromkeys(("tmpmax", "nnzlmax", "nsubmax"), 2 * len(fit.params) ** 2)
    return row | {"converged": fit.converged, "R s": sfn_seconds(program, program.y[None], room)}


def second_factor() -> Iterator[dict]:
    """From frame to fit, beside quantreg's solve alone."""
    return (_alone(_second_factor, kind) for kind in ("worker + firm", "state by year"))
