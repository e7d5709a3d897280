"""The wild bootstrap: its weights, its residuals, and whether it covers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from benchmarks.studies.dependence import autoregressive_panel
from pyrqpd import DataError, ModelWarning, Wild, akj, panel, rqpd, simulate_panel, true_slope
from pyrqpd.inference import residuals
from pyrqpd.inference.schemes.weight_laws import LAWS, check_assumptions
from tests.cautions import allows


def bound(fit, **options):
    return Wild(**options).bind(fit._estimate, None)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("tau", [0.15, 0.3, 0.5, 0.75, 0.85])
def test_our_laws_meet_assumptions_a1_to_a3(name, tau):
    u = np.random.default_rng(0).random(10_000)
    w = LAWS[name](u, tau)
    np.testing.assert_array_equal(w < 0, u < tau)
    assert 0.04 < np.abs(w).min() < np.abs(w).max() + 1e-9 < 2.25
    for ends in ((0, tau), (tau, 1)):
        assert integrate.quad(lambda p: 1 / abs(LAWS[name](np.array(p), tau)), *ends)[0] == pytest.approx(0.5)
    check_assumptions(LAWS[name], tau)


def test_the_continuous_law_has_density_abs_w():
    w = LAWS["continuous"]((np.arange(200_000) + 0.5) / 200_000, 0.3)
    assert (w.min(), w.max()) == pytest.approx((-0.85, 1.65), abs=1e-4)
    assert ((w > 1.2) & (w < 1.5)).mean() == pytest.approx((1.5**2 - 1.2**2) / 2, abs=1e-4)


@pytest.mark.parametrize(
    ("weights", "tau", "message"),
    [
        ("continuous", 0.1, "1/8 <= tau <= 7/8"),
        (lambda u, tau: np.where(u < 1 - tau, -2 * tau, 2 - 2 * tau), 0.3, "A1"),
        (lambda u, tau: u - tau, 0.3, "A2"),
        (lambda u, tau: np.sign(u - tau), 0.3, "A3"),
        (lambda u, tau: 1.0, 0.3, "one weight for each"),
        ("mammen", 0.3, "'two-point', 'continuous'"),
    ],
)
def test_unfit_laws_are_refused(toy, weights, tau, message):
    with pytest.raises(ValueError, match=message):
        rqpd("y ~ x | id", panel(taus=tau), toy).summary(bsmethod=Wild(weights), R=4)


def test_a_users_law_is_used_and_pickles(toy):
    fit = rqpd("y ~ x | id", data=toy)
    own = fit.summary(bsmethod=Wild(lambda u, tau: np.where(u < tau, -2 * tau, 2 - 2 * tau)), R=8, rng=1)
    usual = fit.summary(bsmethod="wild", R=8, rng=1)
    again = pickle.loads(pickle.dumps(own))
    np.testing.assert_allclose(
        again.conf_int(method="studentized"), usual.conf_int(method="studentized"), atol=1e-6
    )
    assert not np.allclose(fit.summary(bsmethod=Wild("continuous"), R=8, rng=1).draws, usual.draws, atol=1e-3)


@pytest.mark.parametrize("weights", [None, "firm.size"])
@allows("wild-short-units", "wild-dependence")
def test_the_correction_uses_the_leverage_of_the_dummy_design(toy, weights):
    data = toy.query("k != 3")
    fit = rqpd("y ~ x + w + t + I(t + id) | id", panel(taus=0.3), data, weights=weights)
    root = np.sqrt(np.ones(len(data)) if weights is None else data[weights].to_numpy())
    dummy = np.hstack([fit.X, fit.Z.toarray()]) * root[:, None]
    h = np.diag(dummy @ np.linalg.pinv(dummy, rtol=1e-10))
    u = fit.resid[0.3].where(fit.resid[0.3].abs() > 1e-6, 0).to_numpy()
    expected = np.abs(u + h * (0.3 - (u < 0)) / akj(u, 0).dens[0])
    np.testing.assert_allclose(bound(fit).magnitude[0], expected, atol=1e-6)
    np.testing.assert_allclose(bound(fit, correction=False).magnitude[0], np.abs(u), atol=1e-6)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.75])
def test_leave_one_out_measures_from_the_other_rows(toy, tau):
    model = rqpd("y ~ 1 | id", panel(taus=tau), toy.query("k != 3"))._estimate.model
    y, unit = model.design.y, model.design.unit_of_row
    found = y[None].copy()
    residuals.leave_one_out(model, found)
    for j in np.flatnonzero(model.design.sizes[unit] > 2):
        others = np.sort(y[(unit == unit[j]) & (np.arange(len(y)) != j)])
        ranks = np.linspace(*np.clip(tau * len(others) + np.array([-1, 1]), 0, len(others) - 1e-9), 20_001)
        assert found[0, j] == pytest.approx(y[j] - others[ranks.astype(int)].mean(), abs=1e-3)


def coverage(tau, samples, **options):
    rng, hits = np.random.default_rng(3), []
    for _ in range(samples):
        fit = rqpd("y ~ x | id", panel(taus=tau, lambda_=0), simulate_panel(40, 5, rng=rng))
        summary = fit.summary(bsmethod=Wild(**options), R=50, rng=rng)
        hits.append(abs(fit.coef.iloc[0] - 1) / summary.coefficients.iat[0, 1])
    return np.mean(np.array(hits) < special.ndtri(0.95))


@allows("wild-dependence")  # a false alarm, once in some hundred samples
def test_intervals_cover_with_the_correction_and_not_without():
    assert 0.85 <= coverage(0.5, 150) <= 0.97
    assert coverage(0.5, 150, correction=False) < 0.83


def test_intervals_cover_away_from_the_median():
    """Swapped probabilities would centre the resampled errors on the wrong quantile, and the basic
    interval far from the truth."""
    rng, hits = np.random.default_rng(4), []
    for _ in range(60):
        data = simulate_panel(10, 30, zeta=0.5, rng=rng)
        summary = rqpd("y ~ x | id", panel(taus=0.75, lambda_=0), data).summary(
            bsmethod="wild", R=50, rng=rng
        )
        lower, upper = summary.conf_int(0.9, "basic").iloc[0]
        hits.append(lower <= true_slope(0.75, zeta=0.5) <= upper)
    assert np.mean(hits) >= 0.75


def test_quantiles_correlate_as_theory_says():
    fit = rqpd("y ~ x | id", panel(lambda_=0.1, joint=False), simulate_panel(10, 400, rng=1))
    found = fit.summary(bsmethod="wild", R=300, rng=1).draws.filter(like="x[").corr().to_numpy()
    np.testing.assert_allclose([found[0, 1], found[1, 2], found[0, 2]], [3**-0.5, 3**-0.5, 1 / 3], atol=0.13)


def test_the_threshold_moves_small_effects_into_the_residuals(toy):
    fit = rqpd("y ~ x | id", panel(taus=0.3, lambda_=0.1), toy)
    effects = fit.effects[0.3].loc[toy.id].to_numpy()
    kept = np.where(np.abs(effects) >= 0.5, effects, 0)
    assert 0 < (kept == 0).mean() < 1
    scheme = bound(fit, threshold=0.5, correction=False)
    np.testing.assert_allclose(scheme.centre[0], fit.X @ fit.params[0.3] + kept, atol=1e-12)
    np.testing.assert_allclose(scheme.magnitude[0], np.abs(toy.y - scheme.centre[0]), atol=1e-5)


@pytest.mark.parametrize(("periods", "scale"), [(8, 1), (8, 1000), (64, 1)])
def test_the_default_threshold_follows_the_scale_of_y_and_shrinks_with_t(periods, scale):
    data = simulate_panel(100, periods, errors="t3", rng=1)
    fit = rqpd("y ~ x | id", panel(taus=0.3, lambda_=0.1), data.assign(y=data.y * scale))
    explicit = bound(fit, threshold=stats.iqr(fit.resid, scale="normal") / (2 * periods ** (1 / 3))).centre
    np.testing.assert_array_equal(bound(fit, threshold=True).centre, explicit)
    assert 0.05 < (explicit != bound(fit).centre).mean() < 0.5


@pytest.mark.parametrize(
    ("rho", "periods", "tau"), [(0, 6, 0.5), (0.5, 8, 0.5), (0.5, 50, 0.25), (-0.4, 20, 0.5)]
)
def test_the_copula_recovers_the_errors_autocorrelation(rho, periods, tau):
    rng = np.random.default_rng(0)
    data = autoregressive_panel(12_000 // periods, periods, rho, rng).sample(frac=0.9, random_state=0)
    copula = bound(rqpd("y ~ x | id", panel(taus=tau, lambda_=0.1), data, time="t"), dependence=True).copula
    assert copula.rho == pytest.approx(rho, abs=0.06)


def test_dependent_uniforms_are_uniform_and_respect_gaps():
    rng = np.random.default_rng(0)
    data = autoregressive_panel(6, 300, 0.6, rng).query("not 2 <= t <= 4")
    copula = bound(rqpd("y ~ x | id", panel(taus=0.5), data, time="t"), dependence=True).copula
    u = copula.couple(rng.random((3000, len(data))))
    assert all(stats.kstest(u[:, j], "uniform").pvalue > 0.001 for j in (0, 1, 2, 150, 296))
    found = np.corrcoef(special.ndtri(u[:, [0, 1, 2, 296, 297]]).T)
    np.testing.assert_allclose(
        [found[0, 1], found[1, 2], found[3, 4]], [copula.rho, copula.rho**4, 0], atol=0.06
    )


def test_dependent_weights_widen_the_errors_as_theory_says():
    rho, lags = 0.7, np.arange(1, 60)
    fit = rqpd(
        "y ~ x | id", panel(taus=0.5), autoregressive_panel(20, 150, rho, np.random.default_rng(1)), time="t"
    )
    errors = [
        fit.summary(bsmethod=Wild(dependence=on), R=200, rng=1).coefficients.iat[1, 1] for on in (True, False)
    ]
    assert errors[0] / errors[1] == pytest.approx(
        np.sqrt(1 + 4 / np.pi * rho**lags @ np.arcsin(rho**lags)), rel=0.15
    )


def test_dependence_needs_time_and_long_enough_units(toy):
    with pytest.raises(ValueError, match="time="):
        rqpd("y ~ x | id", data=toy).summary(bsmethod=Wild(dependence=True))
    with pytest.raises(DataError, match="4 rows or more"):
        rqpd("y ~ x | id", data=toy, time="t", subset="t <= 3").summary(bsmethod=Wild(dependence=True))
    summary = rqpd("y ~ x | id", data=toy, time="t").summary(bsmethod=Wild(dependence=True), R=4, rng=1)
    with pytest.raises(ValueError, match="not into a unit's own effect"):
        summary.predict()


@allows("wild-dependence")
def test_known_failures_are_warned_of(toy):
    tied = rqpd("y ~ x | id", panel(taus=0.5), toy.assign(y=(toy.y > 1.5) * 1.0))
    with pytest.warns(ModelWarning, match="Ties"):
        tied.summary(bsmethod="wild", R=4, rng=1)
    data = simulate_panel(200, 5, rng=1)
    with pytest.warns(ModelWarning, match="share a sign"):
        rqpd("y ~ x | id | x", panel("cre"), data).summary(bsmethod="wild", R=4, rng=1)
    unit_level = rqpd("y ~ x + w | id", data=toy)
    for scheme in ("wild", "wxy"):
        with pytest.warns(ModelWarning, match="'w' are too small.*pairs"):
            unit_level.summary(bsmethod=scheme, R=4, rng=1)
    assert isinstance(unit_level.summary(bsmethod="pairs", R=4, rng=1).draws, pd.DataFrame)
