"""A long panel, which starts from the fit of a sample, must end at the optimum of the full program."""

import numpy as np
import pytest

from pyrqpd import panel, rqpd, simulate_panel
from pyrqpd.estimators.base import is_presolved
from pyrqpd.solver import backends, numpy_kernel
from pyrqpd.solver.near import thinning
from pyrqpd.solver.problem import Batch, Limits, Problem
from tests.solver.problems import objective


def long_panel(case):
    rng = np.random.default_rng(5)
    sizes = rng.integers(1, 60, 900) if case == "many units" else rng.integers(1, 800, 60)
    unit, n = np.repeat(np.arange(len(sizes)), sizes), sizes.sum()
    X = np.column_stack([np.ones(n), rng.normal(size=n), rng.random(n) < 0.3])
    if case == "rare dummy":
        X[:, 2] = np.arange(n) % 700 == 0
    y = X.sum(axis=1) + rng.normal(size=len(sizes))[unit] + (1 + X[:, 2]) * rng.standard_t(3, n)
    taus = np.array({"joint": [0.9, 0.05], "flat": [0.5]}.get(case, [0.1]))
    starts, penalty, weights = np.r_[0, np.cumsum(sizes)], np.full((1, len(sizes)), 0.7), None
    if case == "flat":
        X, penalty = X[:, 1:], None
    elif case == "plain":
        starts = penalty = None
    elif case == "zero weights":
        counts = rng.poisson(1, len(sizes))
        weights, penalty = counts[None, unit] * rng.exponential(size=n), penalty * counts
    guess = np.full((len(taus), X.shape[1]), 3.0) if case == "bad guess" else None
    y = np.round(y) if case == "tied" else y
    return Problem(X, starts, taus, np.full(len(taus), 1 / len(taus))), Batch(
        y[None, None], weights, penalty, guess
    )


SEARCHED = ["ordinary", "many units", "joint", "flat", "plain", "zero weights"]


@pytest.mark.parametrize("case", [*SEARCHED, "rare dummy", "tied", "bad guess"])
def test_the_optimum_is_that_of_the_full_solve(case, monkeypatch):
    monkeypatch.setattr(thinning, "MIN_ROWS", 15_000)
    monkeypatch.setattr(thinning, "_ENOUGH_UNITS", 50)
    problem, batch = long_panel(case)
    rows, kernel = [], numpy_kernel.solve
    monkeypatch.setattr(numpy_kernel, "solve", lambda *given: rows.append(len(given[0].X)) or kernel(*given))
    searched, full = backends.solve("numpy", problem, batch, Limits()), kernel(problem, batch, Limits())
    assert thinning.is_long(problem) and searched.converged.all()
    if case in SEARCHED:
        assert max(rows) < 0.1 * len(problem.X)
    found, best = (objective(problem, batch, s.beta[0], s.alpha[0]) for s in (searched, full))
    assert found == pytest.approx(best, abs=2e-6)


def test_presolve_can_be_switched_off(monkeypatch):
    monkeypatch.setattr(thinning, "MIN_ROWS", 15_000)
    problem, batch = long_panel("flat")
    found = backends.solve("numpy", problem, batch, Limits(presolve=False))
    np.testing.assert_array_equal(found.alpha, numpy_kernel.solve(problem, batch, Limits()).alpha)


@pytest.mark.parametrize("scheme", ["wild", "wxy", "pairs"])
def test_a_bootstrap_is_the_same_with_and_without_presolve(scheme, monkeypatch):
    monkeypatch.setattr(thinning, "MIN_ROWS", 15_000)
    data, options = (
        simulate_panel(101, 199, zeta=0.5, rng=1),
        panel(taus=[0.13, 0.87], lambda_=0.3, joint=False),
    )
    fits = [rqpd("y ~ x | id", options, data, control={"presolve": on}) for on in (True, False)]
    assert is_presolved(fits[0]._estimate.model)
    np.testing.assert_allclose(
        *(fit.summary(bsmethod=scheme, R=3, rng=1).draws.filter(like="x[") for fit in fits), atol=1e-5
    )
