"""Solving on the entries near a guess must give the optimum of the whole program."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from pyrqpd import panel, rqpd, simulate_panel
from pyrqpd.solver import backends, numpy_kernel
from pyrqpd.solver.near import cost, search
from pyrqpd.solver.near.entries import Members
from pyrqpd.solver.problem import Batch, Limits, Problem, Solution
from tests.solver.problems import KINDS, highs_optimum, make, objective

#: Ties leave no band that is both narrow and complete. In the last two, close taus have the same slopes.
MAY_FALL_BACK = {"bad guess", "tied", "binary", "exact", "singletons", "huge"}
PANELS = ["dummies", "rare dummy", "pinned", "flat dummies", "missing level", "long", "bad guess"]


@pytest.fixture(params=["numpy", "numba"])
def backend(request):
    pytest.importorskip(request.param)
    return backends.near_backend(request.param)


def unsolved(problem, batch, limits):
    """Stands for the full solve, to show who needed it."""
    return Solution.empty(problem, len(batch))


def panel_of(kind):
    """Unbalanced units with period dummies."""
    rng = np.random.default_rng(PANELS.index(kind))
    sizes = {"long": rng.integers(1, 300, 14), "flat dummies": np.full(300, 6)}.get(
        kind, rng.integers(1, 7, 500)
    )
    starts, unit = np.r_[0, np.cumsum(sizes)], np.repeat(np.arange(len(sizes)), sizes)
    period, n = (np.arange(len(unit)) - starts[unit]) % 6, len(unit)
    X = np.column_stack([np.ones(n), rng.normal(size=n), period[:, None] == np.arange(1, 6)])
    if kind == "rare dummy":
        X = np.column_stack([X, np.arange(n) % 500 == 7])
    y = (
        X.sum(axis=1)
        + rng.normal(size=len(sizes))[unit]
        + rng.lognormal(size=len(sizes))[unit] * rng.normal(size=n)
    )
    taus, counts = np.array([0.3, 0.8]), rng.poisson(1, len(sizes)).astype(float)
    weights, penalty = None, np.full((1, len(sizes)), 0.5)
    if kind == "pinned":
        penalty = np.eye(1, len(sizes), 3)
    elif kind == "flat dummies":
        X, taus, penalty = X[:, 1:], np.array([0.5]), None
    elif kind == "missing level":
        counts[sizes == 6] = 0
        weights, penalty = counts[None, unit], penalty * counts
    return Problem(X, starts, taus, np.full(len(taus), 1 / len(taus))), Batch(y[None, None], weights, penalty)


@functools.cache
def case(kind):
    """A program, with the slopes of a reweighted one as its guess, and its optimum by HiGHS."""
    problem, batch = (
        panel_of(kind) if kind in PANELS else make(kind, 1, n_units=120 if kind == "many_taus" else 250)
    )
    weights = np.random.default_rng(0).exponential(size=(1, len(problem.X)))
    guess = numpy_kernel.solve(problem, replace(batch, weights=weights), Limits()).beta[0]
    return problem, replace(batch, guess=guess + 50 * (kind == "bad guess")), highs_optimum(problem, batch)


@pytest.mark.parametrize("kind", [*KINDS, *PANELS])
def test_the_objective_is_the_optimum_of_highs(backend, kind):
    problem, batch, best = case(kind)
    fallback = numpy_kernel.solve if kind in MAY_FALL_BACK else unsolved
    found = search.solve(backend, fallback, problem, batch, Limits())
    assert found.converged.all()
    reached = objective(problem, batch, found.beta[0], found.alpha[0])
    assert reached == pytest.approx(best, rel=1e-7 if kind == "tiny" else 1e-8, abs=1e-8 * (kind == "exact"))


@pytest.mark.parametrize(
    "kind", ["flat", "tied", "singletons", "weighted", "zero_weights", "unpenalized", "long"]
)
def test_a_profile_has_the_best_effects_for_its_slopes(backend, kind):
    problem, batch, _ = case(kind)
    beta = batch.guess @ np.linalg.inv(problem.derived(search.Entries).transform).T
    with np.errstate(all="ignore"):
        profile, effects = backend.profiler(problem, Members.of(problem, batch)).with_effects(beta[None])
    net = replace(batch, y=batch.y - batch.guess @ problem.X.T)
    best = highs_optimum(replace(problem, X=problem.X[:, :0]), net)
    assert profile.objective[0] == pytest.approx(best, rel=1e-10)
    for alpha in (effects, profile.effects, profile.effects + profile.stretch):
        assert objective(problem, batch, batch.guess, alpha[0]) == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize("fault", ["step", "dual"])
def test_the_proof_refuses_what_is_not_the_optimum(backend, fault):
    problem, batch, _ = case("ordinary")

    def solve_band(problem, band, size, score, *limits):
        if fault == "dual":  # the optimum for another linear term: all signs hold, and the dual is infeasible
            optimum = backend.solve_band(problem, band, size, score + 1e-3, *limits)
            return replace(optimum, score=optimum.score - 1e-3)
        optimum = backend.solve_band(problem, band, size, score, *limits)
        return replace(optimum, step=optimum.step + 1e-4)

    faulty = replace(backend, solve_band=solve_band)
    assert not search.solve(faulty, unsolved, problem, batch, Limits()).converged.any()


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_search_follows_the_scale_of_the_response(backend, scale):
    problem, batch, best = case("dummies")
    scaled = replace(batch, y=scale * batch.y, guess=scale * batch.guess)
    found = search.solve(backend, unsolved, problem, scaled, Limits())
    assert objective(problem, scaled, found.beta[0], found.alpha[0]) == pytest.approx(scale * best, rel=1e-7)


def varied(kind):
    problem, batch, _ = case(kind)
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(7, len(problem.taus), len(problem.X))) * np.arange(7)[:, None, None]
    weights = rng.poisson(1, (7, problem.n_units)).repeat(problem.sizes, axis=1) if problem.n_units else None
    return problem, replace(batch, y=batch.y + noise, weights=weights if weights is None else 1.0 * weights)


@pytest.mark.parametrize("kind", ["ordinary", "tied", "plain", "flat dummies", "pinned"])
def test_a_member_is_the_same_to_the_bit_in_any_batch(backend, kind):
    problem, many = varied(kind)
    together = search.solve(backend, numpy_kernel.solve, problem, many, Limits())
    for members in (slice(0, 1), slice(2, 7)):
        apart = search.solve(backend, numpy_kernel.solve, problem, many[members], Limits())
        np.testing.assert_array_equal(apart.beta, together.beta[members])
        np.testing.assert_array_equal(apart.alpha, together.alpha[members])


def test_a_member_that_breaks_down_harms_no_other(backend):
    problem, many = varied("ordinary")
    y = many.y.copy()
    y[1], y[3] = 1e300 * y[1], np.nan
    sound, mixed = (
        search.solve(backend, unsolved, problem, replace(many, y=one), Limits()) for one in (many.y, y)
    )
    assert sound.converged[[0, 2, 4]].all() and not mixed.converged[3]
    np.testing.assert_array_equal(mixed.beta[[0, 2, 4, 5, 6]], sound.beta[[0, 2, 4, 5, 6]])


@pytest.mark.parametrize("kind", ["flat", "flat dummies"])
def test_both_backends_end_at_the_same_point_of_a_flat_optimum(kind):
    pytest.importorskip("numba")
    problem, many = varied(kind)
    one, other = (
        search.solve(backends.near_backend(name), unsolved, problem, replace(many, weights=None), Limits())
        for name in ("numpy", "numba")
    )
    np.testing.assert_allclose(one.beta, other.beta, atol=1e-5)
    np.testing.assert_allclose(one.alpha, other.alpha, atol=1e-5)


def test_effects_on_flat_stretches_stay_near_those_of_the_full_solve(backend):
    problem, batch, _ = case("flat dummies")
    near, full = (
        search.solve(backend, unsolved, problem, batch, Limits()),
        numpy_kernel.solve(problem, batch, Limits()),
    )
    ordered = np.sort((batch.y[0, 0] - problem.X @ full.beta[0, 0]).reshape(-1, 6))
    low, high = ordered[:, 2], ordered[:, 3]
    from_near, from_middle = (
        np.abs(full.alpha[0] - alpha).mean() for alpha in (near.alpha[0], (low + high) / 2)
    )
    assert from_near < from_middle


def test_the_iteration_limit_still_holds(backend):
    problem, batch, _ = case("ordinary")
    assert not search.solve(backend, numpy_kernel.solve, problem, batch, Limits(maxiter=2)).converged.any()


@pytest.mark.parametrize("scheme", ["wild", "wxy", "pairs"])
def test_a_bootstrap_is_the_same_with_and_without_presolve(scheme, monkeypatch):
    data, options = simulate_panel(301, 11, zeta=0.5, rng=1), panel(taus=[0.37, 0.63], lambda_=0.31)
    searched, solve = [], search.solve
    monkeypatch.setattr(search, "solve", lambda *given: searched.append(given[-1].presolve) or solve(*given))
    fits = [
        rqpd("y ~ x | id", options, data, control={"presolve": on}, backend="numpy") for on in (True, False)
    ]
    assert not searched, "the fit itself keeps R's iterates"
    draws = [fit.summary(bsmethod=scheme, R=4, rng=1, n_jobs=1).draws.filter(like="x[") for fit in fits]
    assert searched and all(searched)
    np.testing.assert_allclose(*draws, atol=1e-5)


def test_small_models_stay_on_the_full_solve():
    assert not any(cost.pays(make(kind, 0, n_units=60)[0]) for kind in KINDS)
