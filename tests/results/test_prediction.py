"""Predictions, their intervals and the pseudo-R2."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pyrqpd import DataError, ModelWarning, panel, rqpd, simulate_panel
from pyrqpd.estimators.estimate import fitted_values
from pyrqpd.system.streams import uniforms_at
from rcompat.random import RRandom
from tests.cautions import allows

PENALIZED = {"joint": panel(lambda_=0.7), "separate": panel(lambda_=0.7, joint=False)}
FREE = {
    "one tau": panel(taus=0.3, lambda_=0),
    "free separate": panel(lambda_=0, joint=False),
    "free intercepts": panel(lambda_=0, tau_intercepts=True),
}
WITH_EFFECTS = PENALIZED | FREE

pytestmark = allows("few-clusters")


def models(chosen):
    return pytest.mark.parametrize("options", chosen.values(), ids=chosen)


def rho(u, tau):
    return u * (tau - (u < 0))


@models(WITH_EFFECTS | {"cre": panel("cre")})
def test_training_rows_in_any_order_give_the_fitted_values(toy, options):
    formula = "y ~ poly(x, 2) + g | name + t" + " | z" * (options.method == "cre")
    fit = rqpd(formula, options, toy.sample(frac=1, random_state=1))
    new = toy.sample(7, random_state=2).drop(columns="y")
    untouched = new.copy()
    pd.testing.assert_frame_equal(fit.predict(new), fit.fittedvalues.loc[new.index], atol=1e-10)
    pd.testing.assert_frame_equal(fit.predict(), fit.fittedvalues, atol=1e-10)
    pd.testing.assert_frame_equal(new, untouched)


@models(PENALIZED)
def test_seen_unseen_and_incomplete_rows(toy, options):
    fit = rqpd("y ~ x | id", options, toy)
    new = pd.DataFrame({"id": [3, 99, None, 3], "x": [2, 2, 2, np.nan]}, index=list("abcd"))
    line, found = fit.params.T @ [1, 2], fit.predict(new)
    assert_allclose(found.loc[["a", "b"]], [line + fit.effects.loc[3], line])
    assert found.loc[["c", "d"]].isna().all(axis=None)
    assert_allclose(fit.predict(new, effects=False).iloc[:3], [line] * 3)


def test_cre_takes_the_means_of_an_unseen_unit_from_its_rows(toy):
    fit = rqpd("y ~ x | id | z", panel("cre"), toy)
    found = fit.predict({"id": [99, 99], "x": [1.0, 2.0], "z": [1.0, 4.0]})
    assert_allclose(found, np.array([[1, 1, 2.5], [1, 2, 2.5]]) @ fit.params)


@models(FREE)
def test_an_unseen_unit_is_an_error_without_a_penalty(toy, options):
    with pytest.raises(DataError, match=r"not seen: 99.*observed="):
        rqpd("y ~ x | id", options, toy).predict({"id": [1, 99], "x": [0.0, 0.0]})


@pytest.mark.parametrize("weights", [None, "k1"])
@models(WITH_EFFECTS)
def test_effects_from_a_few_rows_minimise_the_objective(toy, options, weights):
    data = toy.assign(k1=toy.k + 0.5)
    held = data[(data.id > 35) & (data.t <= 1 + data.id % 4)].sample(frac=1, random_state=1)
    fit = rqpd("y ~ x | name", options, data[data.id <= 35], weights=weights)
    line = fit.predict(held, effects=False)
    effects = fit.predict(held, observed=held[::-1]) - line
    taus = np.array(options.taus)
    for _, rows in held.groupby("name"):
        residuals, mass = rows[["y"]].to_numpy() - line.loc[rows.index].to_numpy(), rows.get(weights, 1)

        def objective(alpha, residuals=residuals, mass=mass):
            losses = (rho(residuals - alpha, taus).T * np.asarray(mass)).sum(axis=1)
            return (losses @ options.tauw if options.joint else losses) + options.lambda_ / 2 * abs(alpha)

        best = np.min([objective(kink) for kink in [0, *residuals.ravel()]], axis=0)
        assert_allclose(objective(effects.loc[rows.index[0]].to_numpy()), best, atol=1e-10)


def test_observed_rows_serve_their_own_unit_only(toy):
    fit = rqpd("y ~ x | id", panel(taus=0.5, lambda_=0.1), toy)
    observed = {"id": [77, 77, 77, 77, None], "x": [0.0] * 5, "y": [5, 6, 9, np.nan, 100]}
    found = fit.predict({"id": ["88", "77"], "x": [0.0, 0.0]}, observed=observed)
    assert_allclose(found[0.5], [fit.params.iloc[0, 0], 6])


def test_refusals(toy):
    fit = rqpd("y ~ x + g | id", data=toy)
    with pytest.raises(DataError, match="zz"):
        fit.predict(toy.assign(g="zz"))
    with pytest.raises(DataError, match="has not seen, but it holds 1"):
        fit.predict(toy, observed=toy)
    with pytest.raises(DataError, match="no complete row"):
        fit.predict(toy, observed=toy.assign(id=99, y=np.nan))
    with pytest.raises(ValueError, match="effects=True"):
        fit.predict(toy, observed=toy, effects=False)


def test_rearrangement_follows_the_taus_in_any_order(toy):
    fit = rqpd("y ~ x | id", panel(taus=[0.9, 0.1, 0.5]), toy)
    new = {"id": [1, 1], "x": [-1e3, 1e3]}
    plain, ordered = fit.predict(new)[[0.1, 0.5, 0.9]], fit.predict(new, rearrange=True)[[0.1, 0.5, 0.9]]
    assert (np.diff(plain) < 0).any()
    assert_allclose(ordered, np.sort(plain))


def test_pseudo_r2_against_a_search_over_constants(toy):
    mass = toy.k.to_numpy() + 0.5
    fit = rqpd("y ~ x | id", panel(taus=[0.9, 0.2]), toy, weights=mass)
    for tau in (0.9, 0.2):
        baseline = min(mass @ rho(toy.y - constant, tau) for constant in toy.y)
        assert fit.pseudo_r2[tau] == pytest.approx(1 - mass @ rho(fit.resid[tau], tau) / baseline)


@pytest.fixture(scope="module")
def long():
    return simulate_panel(8, 21, rng=1)


@models(WITH_EFFECTS)
def test_errors_with_effects_are_the_spread_of_the_refitted_quantiles(long, options):
    fit = rqpd("y ~ x | id", options, long)
    summary = fit.summary(bsmethod="wild", R=12, rng=1)
    job = summary._bootstrap.job
    uniforms = uniforms_at(summary._bootstrap.source, 0, (12, len(long)))
    refits = job.estimate.model.solve(job.resampler.sample(uniforms))
    assert_allclose(refits.beta.reshape(12, -1), summary.draws, atol=1e-5)
    quantiles = [
        fitted_values(job.estimate.model.design, *pair).T
        for pair in zip(refits.beta, refits.alpha, strict=True)
    ]
    found = summary.predict(long[::-1], level=0.8)[::-1]
    assert_allclose(found["std_error"], np.std(quantiles, axis=0, ddof=1), atol=1e-5)
    assert_allclose(found["upper"], fit.fittedvalues + stats.norm.ppf(0.9) * found["std_error"])
    assert_allclose(found["lower"] + found["upper"], 2 * found["estimate"])


def test_r_stream_is_drawn_again_from_its_start(long):
    summary = rqpd("y ~ x | id", data=long).summary(bsmethod="wild", R=12, rng=RRandom(1))
    found = summary.predict({"id": [4, None], "x": [0.0, 0.0]})
    assert found.iloc[1].isna().all()
    assert_allclose(np.sqrt(summary._effect_moments.variance[0]), summary.coefficients["Std. Error"][6:])


@pytest.mark.parametrize("options", [panel(), panel("cre")], ids=["pfe", "cre"])
def test_errors_without_effects_are_the_spread_of_the_draws(long, options):
    fit = rqpd("y ~ x | id" + " | x" * (options.method == "cre"), options, long)
    summary, x = fit.summary(R=12, bsmethod="pairs", rng=1), np.array([1, 3, 3])[: len(fit.params)]
    found = summary.predict({"id": [99], "x": [3.0]}, effects=False).iloc[0]
    assert_allclose(found["estimate"], x @ fit.params)
    assert_allclose(found["std_error"], (summary.draws.to_numpy().reshape(12, 3, -1) @ x).std(axis=0, ddof=1))


def test_intervals_that_would_be_too_narrow_are_refused(long):
    fit = rqpd("y ~ x | id", data=long)
    wild = fit.summary(bsmethod="wild", R=5, rng=1)
    with pytest.raises(ValueError, match="Only the wild bootstrap"):
        fit.summary(R=5, rng=1).predict()
    for summary in (wild, fit.summary(R=5, rng=1)):
        with pytest.raises(ValueError, match="only the pairs"):
            summary.predict(effects=False)
    with pytest.raises(ValueError, match="kernel"):
        rqpd("y ~ x | id", FREE["free intercepts"], long).summary("kernel").predict(effects=False)
    with pytest.raises(DataError, match="not seen: 99"):
        wild.predict({"id": [99], "x": [1.0]})
    with pytest.raises(ValueError, match="debiased"):
        fit.summary(bsmethod="wild", debias=True, R=5, rng=1).predict()


@pytest.mark.parametrize(
    ("options", "message"),
    [(panel(taus=0.9, lambda_=0.1), "fewer than 50 rows"), (panel(lambda_=3), "smaller lambda_")],
)
@allows("wild-short-units")
def test_intervals_known_to_fall_short_warn(long, options, message):
    with pytest.warns(ModelWarning, match=message):
        rqpd("y ~ x | id", options, long).summary(bsmethod="wild", R=5, rng=1).predict()
