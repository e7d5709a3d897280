"""Both kernels against HiGHS, and against themselves in other batches."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from pyrqpd.solver import layout, numpy_kernel
from pyrqpd.solver.problem import Batch, Limits, Problem
from tests.solver.problems import KINDS, highs_optimum, make, objective


def reached(kernel, problem, batch):
    solution = kernel(problem, batch, Limits())
    assert solution.converged.all()
    return objective(problem, batch, solution.beta[0], solution.alpha[0])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "exact"])
def test_the_objective_is_the_optimum_of_highs(kernel, kind):
    for seed in range(6):
        problem, batch = make(kind, seed)
        assert reached(kernel, problem, batch) == pytest.approx(
            highs_optimum(problem, batch), rel=1e-7, abs=0
        )


@pytest.mark.parametrize("scale", [0, 1e-8, 1, 1e8])
def test_an_exact_fit_is_found(kernel, scale):
    problem, batch = make("exact", 1)
    solution = kernel(problem, replace(batch, y=batch.y * scale), Limits())
    assert solution.converged.all()
    np.testing.assert_allclose(solution.beta, scale, rtol=1e-9, atol=1e-15 * (scale == 0))


def test_effects_alone_are_the_units_quantiles(kernel):
    y = np.random.default_rng(0).normal(size=(12, 7))
    problem = Problem(np.zeros((84, 0)), np.arange(13) * 7, np.array([0.5]), np.ones(1))
    solution = kernel(problem, Batch(y.reshape(1, 1, -1)), Limits())
    np.testing.assert_allclose(solution.alpha[0], np.median(y, axis=1), atol=1e-6)


def test_hundreds_of_flat_optima_all_converge(kernel):
    problem, batch = make("flat", 0, n_units=100)
    y = batch.y + np.random.default_rng(0).normal(size=(400, 1, 1000))
    many = replace(batch, y=y, penalty=np.full((1, 100), 0.1))
    solution = kernel(problem, many, Limits())
    assert solution.converged.all()
    slowest = solution.iterations.argmax()
    one = many[slowest : slowest + 1]
    found = objective(problem, one, solution.beta[slowest], solution.alpha[slowest])
    assert found == pytest.approx(highs_optimum(problem, one), rel=1e-7)


@pytest.mark.parametrize("kind", ["ordinary", "flat", "tied", "plain", "unpenalized", "many_taus"])
def test_a_member_is_the_same_to_the_bit_in_any_batch(kernel, kind):
    problem, batch = make(kind, 2)
    rng, n = np.random.default_rng(1), len(problem.X)
    y = batch.y + rng.integers(0, 3, size=(11, len(problem.taus), n))
    many = replace(batch, y=y, weights=rng.exponential(size=(11, n)))
    together = kernel(problem, many, Limits())
    for members in (slice(0, 1), slice(3, 6), slice(5, 11)):
        apart = kernel(problem, many[members], Limits())
        np.testing.assert_array_equal(apart.beta, together.beta[members])
        np.testing.assert_array_equal(apart.alpha, together.alpha[members])
    found = objective(problem, many[7:8], together.beta[7], together.alpha[7])
    assert found == pytest.approx(highs_optimum(problem, many[7:8]), rel=1e-7)


@pytest.mark.parametrize(("taus", "columns"), [([0.5], 1), ([0.5], 2), ([0.25, 0.75], 1), ([0.25, 0.75], 2)])
@pytest.mark.parametrize("sizes", [[8200, 8250], [9000, *[50] * 30], [*[2] * 8300, 3]])
def test_long_buckets_are_the_same_to_the_bit_in_any_batch(kernel, sizes, taus, columns):
    rng, starts = np.random.default_rng(0), np.r_[0, np.cumsum(sizes)]
    problem = Problem(rng.normal(size=(starts[-1], columns)), starts, np.array(taus), np.ones(len(taus)))
    many = Batch(rng.normal(size=(3, 1, starts[-1])), None, np.ones((1, len(sizes))))
    together, apart = (kernel(problem, batch, Limits(maxiter=3)) for batch in (many, many[2:]))
    np.testing.assert_array_equal(apart.alpha, together.alpha[2:])


def test_the_iteration_limit_is_reported_member_by_member(kernel):
    problem, batch = make("ordinary", 0)
    many = replace(batch, y=batch.y + np.random.default_rng(0).standard_cauchy((9, 1, len(problem.X))))
    needed = kernel(problem, many, Limits()).iterations
    limited = kernel(problem, many, Limits(maxiter=needed.min() - 1))
    assert needed.max() > needed.min()
    np.testing.assert_array_equal(limited.converged, needed == needed.min())
    np.testing.assert_array_equal(limited.iterations, needed.min())


@pytest.mark.parametrize("kind", ["ordinary", "flat", "unpenalized", "plain"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_breakdown_is_not_convergence_and_spares_the_other_members(kernel, kind, bad):
    problem, batch = make(kind, 0)
    y = np.repeat(batch.y, 9, axis=0)
    y[1, 0, 0] = bad
    np.testing.assert_array_equal(kernel(problem, replace(batch, y=y), Limits()).converged, np.arange(9) != 1)


@pytest.mark.parametrize("between", [1e3, 1e5])
def test_a_regressor_that_varies_mostly_between_units(kernel, between):
    for seed in range(4):
        problem, batch = make("unpenalized", seed)
        X = problem.X.copy()
        X[:, 0] += between * np.repeat(1 + np.arange(problem.n_units) % 3, problem.sizes)
        shifted = Problem(X, problem.starts, problem.taus, problem.tauw)
        assert reached(kernel, shifted, batch) == pytest.approx(highs_optimum(shifted, batch), rel=1e-7)


@pytest.mark.parametrize(
    "kind", ["ordinary", "singletons", "zero_weights", "unpenalized", "plain", "many_taus"]
)
@pytest.mark.parametrize("one_tau", [False, True])
def test_sections_take_the_steps_of_the_whole(kind, one_tau, monkeypatch):
    whole, batch = make(kind, 1, n_units=400)
    whole = whole.alone(0.3) if one_tau else whole
    y = batch.y + np.random.default_rng(0).normal(size=(5, 1, len(whole.X)))
    batch = replace(batch, y=y)
    expected = [numpy_kernel.solve(whole, batch, Limits(maxiter=maxiter)) for maxiter in (3, 100)]
    monkeypatch.setattr(layout, "SECTION_SIZE", 200)
    monkeypatch.setattr(layout, "_PRODUCT_TABLE_SIZE", 0)
    split = replace(whole)
    early, late = (numpy_kernel.solve(split, batch, Limits(maxiter=maxiter)) for maxiter in (3, 100))
    assert len(whole.derived(layout.layouts)) == 1 < len(split.derived(layout.layouts))
    np.testing.assert_allclose(early.beta, expected[0].beta, atol=1e-8)
    np.testing.assert_allclose(early.alpha, expected[0].alpha, atol=1e-8)
    np.testing.assert_array_equal(late.iterations, expected[1].iterations)
    np.testing.assert_allclose(late.beta, expected[1].beta, atol=1e-5)


def test_a_unit_longer_than_a_section_stays_whole(monkeypatch):
    monkeypatch.setattr(layout, "SECTION_SIZE", 20)
    rng, starts = np.random.default_rng(0), np.array([0, 3, 203, 205, 300])
    problem = Problem(rng.normal(size=(300, 2)), starts, np.array([0.3]), np.ones(1))
    batch = Batch(rng.normal(size=(1, 1, 300)))
    assert reached(numpy_kernel.solve, problem, batch) == pytest.approx(
        highs_optimum(problem, batch), rel=1e-7
    )


def test_the_users_numpy_settings_are_restored():
    before = np.getbufsize(), np.geterr()
    numpy_kernel.solve(*make("ordinary", 0), Limits())
    assert (np.getbufsize(), np.geterr()) == before


def test_memory_is_linear_in_the_units():
    peaks = []
    for n_units in (1000, 10_000):
        problem, batch = make("flat", 0, n_units)
        tracemalloc.start()
        numpy_kernel.solve(problem, batch, Limits(maxiter=1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_samples_that_lack_some_periods_have_the_slope_of_the_rest(kernel, tau):
    rng, period = np.random.default_rng(0), np.tile(np.arange(8), 41)
    X = np.column_stack([rng.normal(size=len(period)) + period, period[:, None] == np.arange(1, 8)])
    problem = Problem(X, np.arange(42) * 8, np.array([tau]), np.ones(1))
    y, counts = X[:, 0] + rng.normal(size=len(X)), rng.multinomial(8, np.full(8, 1 / 8), 20)
    many = Batch(y[None, None], counts[:, period].astype(float))
    found = kernel(problem, many, Limits())
    assert found.converged.all()
    for i in range(len(many)):
        reached = objective(problem, many[i : i + 1], found.beta[i], found.alpha[i])
        assert reached == pytest.approx(highs_optimum(problem, many[i : i + 1]), rel=1e-7)
