import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyrqpd.inference import density
from pyrqpd.inference.density import akj, density_at_zero
from rcompat.session import function

r_akj = function("function(...) quantreg::akj(...)")

SAMPLES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "uniform": lambda rng, n: rng.uniform(-1, 2, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "skewed": lambda rng, n: rng.chisquare(1, n) - 0.4,
    "rounded": lambda rng, n: np.round(3 * rng.normal(size=n)),
    "outliers": lambda rng, n: np.append(rng.normal(size=n - 4), [1e6, 1e6 + 0.1, -1e12, 1e18]),
}


def assert_matches_r(x, **options):
    ours, theirs = akj(x, **options), r_akj(x, **options)
    assert_allclose(ours.h, theirs["h"], rtol=1e-12)
    assert_allclose(ours.dens, theirs["dens"], rtol=1e-10)
    assert_allclose(ours.psi, theirs["psi"], rtol=1e-9, atol=1e-9)
    assert_allclose(ours.score, theirs["score"], rtol=1e-9, atol=1e-9)


def test_recorded_values():
    assert akj([1, 5, 2, 30, -20, 3, 4, 7]).h == pytest.approx(2.6587099032408927, rel=1e-14)
    result = akj([0, 0], z=[0, 1], h=1, alpha=0)
    assert_allclose(result.dens, [0.39894225840659098, 0.24197071117859750], rtol=1e-14)
    assert_allclose([result.psi, result.score], [[0, 1], [1, 1]], atol=1e-14)


@pytest.mark.quantreg
@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize("n", [25, 150, 151, 2000])
def test_equals_quantreg(kind, n):
    x = SAMPLES[kind](np.random.default_rng(n), n)
    assert_matches_r(x, z=[-0.3, 0, 1])
    assert_allclose(density_at_zero(x), r_akj(x, z=0)["dens"], rtol=1e-7)


@pytest.mark.quantreg
def test_the_quartiles_are_quantregs_at_every_size():
    rng = np.random.default_rng(0)
    for n in [*range(2, 40), *range(40, 400, 4), 500, 1000]:
        assert_matches_r(rng.standard_t(2, n), z=0.0)


@pytest.mark.quantreg
@pytest.mark.parametrize("options", [{}, {"h": 0.4}, {"h": 0}, {"alpha": 0}, {"alpha": 1}, {"kappa": 1.5}])
@pytest.mark.parametrize("n", [30, 300])
def test_options_and_weights(options, n):
    rng = np.random.default_rng(1)
    x = np.sort(rng.normal(size=n))
    assert_matches_r(x, **options)
    assert_matches_r(x, p=rng.dirichlet(np.ones(n)), **options)


def test_weights_follow_their_values_and_zero_weights_count_for_nothing():
    x, p = np.array([3.0, -1, 0.5, 900]), np.array([0.2, 0.5, 0.3, 0])
    assert_allclose(akj(x, 0, p, h=1).dens, akj([-1, 0.5, 3], 0, [0.5, 0.3, 0.2], h=1).dens)
    assert x[0] == 3 and p[0] == 0.2


@pytest.mark.parametrize("kind", SAMPLES)
def test_the_binned_pilot_equals_the_exact_sum_on_a_large_sample(kind):
    n, h = 200_000, 0.05
    x = np.sort(SAMPLES[kind](np.random.default_rng(2), n))
    rows = np.r_[:8, 8 : n : n // 20, -8:0]
    exact = [np.exp(-0.5 * ((x - x[i]) / h) ** 2).mean() for i in rows]
    assert_allclose(density._binned_sums(x, np.full(n, 1 / n), h)[rows], exact, rtol=1e-7)


def test_a_large_sample_finds_the_true_density_despite_absurd_outliers():
    x = np.append(np.random.default_rng(3).normal(size=300_000), [1e300, -1e200])
    assert density_at_zero(x) == pytest.approx(1 / np.sqrt(2 * np.pi), rel=0.02)


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1e8])
@pytest.mark.parametrize("n", [40, 4000])
def test_scale_equivariance(scale, n):
    x = np.random.default_rng(4).standard_t(3, n)
    assert density_at_zero(x * scale) * scale == pytest.approx(density_at_zero(x), rel=1e-11)
    assert akj(x * scale, 0).dens[0] * scale == pytest.approx(akj(x, 0).dens[0], rel=1e-7)


def test_ties_fall_back_on_the_sd_and_then_on_infinity():
    x = np.r_[-1, np.zeros(9), 2]
    assert akj(x).h == pytest.approx(0.9 * x.std() * 11**-0.2)
    assert density_at_zero(np.full(7, 0.1)) == np.inf
    with pytest.raises(ValueError, match="All values of x are equal"):
        akj(np.full(7, 0.1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x": []}, "at least one"),
        ({"x": np.eye(2)}, "one vector"),
        ({"x": [1, np.nan]}, "missing"),
        ({"x": [1, 2], "p": [1, 1]}, "sum to 1"),
        ({"x": [1, 2], "kappa": 0}, "kappa > 0"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        akj(**arguments)
