"""Bootstrap replicates against quantreg and HiGHS, two cores against one, and fits against rqpd."""

from __future__ import annotations

import importlib.util
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks.speed.timing import rqpd_seconds, seconds, sfn_seconds
from pyrqpd import Fit, Wild, panel, rqpd, simulate_panel
from pyrqpd.solver.problem import Batch
from pyrqpd.solver.stacked import Stacked, stack
from rcompat.session import function, require

SHAPES = [(100, 5, 1), (100, 10, 1), (50, 100, 1), (1000, 10, 5)]
BACKENDS = ["numpy", "numba"] if importlib.util.find_spec("numba") else ["numpy"]
ROUNDS = 9


def fitted(n_units: int, n_periods: int, slopes: int, backend: str) -> Fit:
    """The paper's location design at the median, with an intercept, lambda 0.1 and any further slopes."""
    data = simulate_panel(n_units, n_periods, rng=1)
    others = np.random.default_rng(2).normal(size=(slopes - 1, len(data)))
    data = data.assign(y=data.y + others.sum(axis=0), **{f"z{j}": z for j, z in enumerate(others)})
    return rqpd("y ~ . | id", panel(taus=0.5, lambda_=0.1), data.drop(columns="t"), backend=backend)


def _stacked(fit: Fit, y: np.ndarray) -> Stacked:
    problem = fit._estimate.model.problems[0]
    return stack(problem, Batch(y[None], None, np.full((1, problem.n_units), fit.panel.lambda_)))


def replicates() -> Iterator[dict]:
    """Milliseconds per replicate. Ours is all of `summary(R=400)`; the rounds alternate with R's."""
    for shape in SHAPES:
        fits = {backend: fitted(*shape, backend) for backend in BACKENDS}
        fit = fits["numpy"]
        samples = (
            Wild()
            .bind(fit._estimate, None)
            .sample(np.random.default_rng(3).random((12 if shape[0] > 100 else 60, fit.nobs)))
        )
        responses = np.array([_stacked(fit, y).y for y in samples.y])
        clocks = {"R": partial(sfn_seconds, _stacked(fit, samples.y[0]), responses)}
        for backend, one in fits.items():
            for scheme in ("wild", "wxy"):
                run = partial(one.summary, bsmethod=scheme, R=400, rng=1, n_jobs=1)
                clocks[f"{backend} {scheme}"] = lambda run=run: seconds(run) / 400
        times = pd.DataFrame([{name: clock() for name, clock in clocks.items()} for _ in range(ROUNDS)])
        ratios = times.rdiv(times["R"], axis=0).drop(columns="R")
        row = dict(zip(("units", "periods", "slopes"), shape, strict=True))
        yield (
            row
            | (1000 * times.median()).add_suffix(" ms").to_dict()
            | ratios.median().add_suffix(" ratio").to_dict()
        )


def highs() -> Iterator[dict]:
    """One fit by HiGHS, on the dual program, which suits it best."""
    for shape in SHAPES:
        fit = fitted(*shape, "numpy")
        program = _stacked(fit, fit._estimate.model.design.y[None])
        bounds = np.column_stack([program.tau - 1, program.tau])
        row: dict = dict(zip(("units", "periods", "slopes"), shape, strict=True))
        for method in ("highs-ds", "highs-ipm"):
            solve = partial(
                optimize.linprog,
                -program.y,
                A_eq=program.A.T,
                b_eq=np.zeros(program.A.shape[1]),
                bounds=bounds,
                method=method,
            )
            row[f"{method} ms"] = 1000 * min(seconds(solve) for _ in range(3))
        yield row | {"objective": fit.objective, "relative excess": fit.objective / -solve().fun - 1}


def cores() -> Iterator[dict]:
    """Seconds on one core and on two. The first parallel call of a process starts its workers."""
    for backend in BACKENDS:
        count = 2000 if backend == "numpy" else 6000
        run = partial(fitted(1000, 10, 5, backend).summary, bsmethod="wild", R=count, rng=1)
        first = seconds(partial(run, n_jobs=2))
        one, two = np.median([[seconds(partial(run, n_jobs=n)) for n in (1, 2)] for _ in range(3)], axis=0)
        yield {
            "backend": backend,
            "R": count,
            "one": one,
            "two": two,
            "two, first call": first,
            "ratio": one / two,
            "first call ratio": one / first,
        }


def birth_weight() -> Iterator[dict]:
    """Formula to result on the birth weight panel that ships with rqpd, which must be installed."""
    require("rqpd")
    data = pd.DataFrame(function("function() as.list(rqpd::bwd)")())
    formula = "dbirwt ~ smoke + dmage + agesq + novisit + pretri2 + pretri3 | as.factor(momid3)"
    for n_taus, rounds in ((3, 5), (19, 1), (99, 1)):
        taus, times = np.arange(1, n_taus + 1) / (n_taus + 1), []
        for _ in range(rounds):
            theirs, objective = rqpd_seconds(formula, data, taus, 0.5, data.momid3.nunique(), 7)
            start = time.perf_counter()
            fit = rqpd(formula, panel(taus=taus, lambda_=0.5), data)
            times.append([theirs, time.perf_counter() - start])
        theirs, ours = np.median(times, axis=0)
        yield {
            "taus": n_taus,
            "R s": theirs,
            "pyrqpd s": ours,
            "ratio": theirs / ours,
            "relative excess": fit.objective / objective - 1,
        }
