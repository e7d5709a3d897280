"""Results that must not change, or must change in a known way, when the data do."""

import copy
import random

import numpy as np
import pandas as pd
import pytest

from pyrqpd import ConvergenceWarning, DataError, panel, rqpd, sfn_control
from tests.cautions import allows

MODELS = {
    "joint": ("y ~ x + z | id", panel(taus=[0.3, 0.62], lambda_=0.7)),
    "separate": ("y ~ x + z | id", panel(taus=[0.3, 0.62], lambda_=0.7, joint=False)),
    "free": ("y ~ x + z | id", panel(taus=[0.3, 0.62], lambda_=0, tau_intercepts=True)),
    "cre": ("y ~ x + z | id | x", panel("cre", taus=[0.3, 0.62])),
}
pytestmark = allows("wild-dependence")


@pytest.fixture(params=MODELS)
def fit(request):
    formula, options = MODELS[request.param]
    return lambda data: rqpd(formula, options, data)


def draws(fit, scheme):
    return fit.summary(bsmethod=scheme, R=6, rng=1).draws


def test_row_order_changes_nothing(fit, toy):
    data = toy.query("k != 3")
    plain, shuffled = fit(data), fit(data.sample(frac=1, random_state=0))
    pd.testing.assert_series_equal(plain.coef, shuffled.coef, atol=1e-7)
    pd.testing.assert_frame_equal(plain.resid, shuffled.resid.loc[data.index], atol=1e-7)
    for scheme in ("wild", "wxy", "pairs"):
        pd.testing.assert_frame_equal(draws(plain, scheme), draws(shuffled, scheme), atol=1e-5)


@pytest.mark.parametrize(
    "relabel", [lambda i: -1.5 * i, lambda i: f"unit {i * 7 % 41}", lambda i: pd.Timestamp(2000 - i, 1, 1)]
)
def test_relabelled_ids_change_nothing(fit, toy, relabel):
    plain, other = fit(toy), fit(toy.assign(id=toy.id.map(relabel)))
    pd.testing.assert_frame_equal(plain.params, other.params, atol=1e-7)
    np.testing.assert_allclose(
        other.effects.loc[[relabel(i) for i in plain.effects.index]], plain.effects, atol=1e-7
    )


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_equivariance_to_the_scale_of_y(fit, toy, scale):
    plain, scaled = fit(toy), fit(toy.assign(y=toy.y * scale))
    assert scaled.objective / scale == pytest.approx(plain.objective, rel=1e-7)
    # These optima are flat, and another stopping point moves a solution a little along its face.
    np.testing.assert_allclose(scaled.coef / scale, plain.coef, atol=1e-4)
    np.testing.assert_allclose(draws(scaled, "wild") / scale, draws(plain, "wild"), atol=1e-3)
    np.testing.assert_allclose(
        scaled.summary("kernel").cov / scale**2, plain.summary("kernel").cov, atol=1e-5
    )
    np.testing.assert_allclose(
        fit(toy.assign(y=toy.y * scale * 4)).coef / 4, scaled.coef, rtol=0, atol=1e-9 * scale
    )


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_equivariance_to_the_scale_of_x(fit, toy, scale):
    plain, scaled = fit(toy), fit(toy.assign(z=toy.z * scale))
    np.testing.assert_allclose(scaled.params.loc["z"] * scale, plain.params.loc["z"], atol=1e-7)
    np.testing.assert_allclose(
        draws(scaled, "wild")["z[0.3]"] * scale, draws(plain, "wild")["z[0.3]"], atol=1e-6
    )


def test_adding_x_times_g_adds_g(fit, toy):
    plain, shifted = fit(toy), fit(toy.assign(y=toy.y + 3 * toy.x - 50 * toy.z))
    np.testing.assert_allclose(
        (shifted.params - plain.params).loc[["x", "z"]], [[3, 3], [-50, -50]], atol=1e-6
    )
    np.testing.assert_allclose(
        draws(shifted, "wild")["x[0.3]"] - 3, draws(plain, "wild")["x[0.3]"], atol=1e-5
    )


@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_are_repeated_rows(name, toy):
    formula, options = MODELS[name]
    weighted, repeated = (
        rqpd(formula, options, toy, weights="k"),
        rqpd(formula, options, toy.loc[toy.index.repeat(toy.k)]),
    )
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-8)
    for scheme in ("wxy", "pairs"):
        np.testing.assert_allclose(
            draws(weighted, scheme)["x[0.3]"], draws(repeated, scheme)["x[0.3]"], atol=1e-4
        )


def test_the_unit_of_the_weights_is_that_of_lambda(toy):
    one = rqpd("y ~ x | id", panel(taus=0.3, lambda_=0.7), toy, weights="firm.size")
    other = rqpd("y ~ x | id", panel(taus=0.3, lambda_=700), toy, weights=toy["firm.size"] * 1000)
    np.testing.assert_allclose(draws(one, "wild"), draws(other, "wild"), atol=1e-5)


def test_separate_quantiles_are_single_fits_on_shared_uniforms(toy):
    both = rqpd(*MODELS["separate"], toy)
    for tau in both.panel.taus:
        alone = rqpd("y ~ x + z | id", panel(taus=tau, lambda_=0.7), toy)
        np.testing.assert_allclose(both.effects[tau], alone.effects[tau], atol=1e-9)
        np.testing.assert_allclose(both.coef[f"id7[{tau}]"], alone.coef["id7"], atol=1e-9)
        for scheme in ("wild", "wxy"):
            np.testing.assert_allclose(
                draws(both, scheme).filter(like=f"[{tau}]"), draws(alone, scheme), atol=1e-7
            )


def test_intercept_differences_are_the_limit_of_a_small_penalty(toy):
    formula, options = MODELS["free"]
    free, near = rqpd(formula, options, toy), rqpd(formula, panel(taus=options.taus, lambda_=1e-5), toy)
    np.testing.assert_allclose(free.params.loc[["x", "z"]], near.params.loc[["x", "z"]], atol=1e-4)
    assert free.objective == pytest.approx(near.objective, abs=1e-3)
    assert free.params.loc["(Intercept)"].sum() == pytest.approx(0, abs=1e-12)


def test_the_data_and_global_random_state_are_left_alone(toy):
    before, state = toy.copy(deep=True), (copy.deepcopy(np.random.get_state()[1:3]), random.getstate())  # noqa: NPY002
    rqpd("y ~ x | id", panel(lambda_="cv"), toy).summary(bsmethod="wild", R=4, debias=True)
    pd.testing.assert_frame_equal(toy, before)
    np.testing.assert_equal((np.random.get_state()[1:3], random.getstate()), state)  # noqa: NPY002


def test_failure_to_converge_is_told_in_the_fit_and_in_the_replicates(toy):
    needed = rqpd("y ~ x | id", data=toy).it
    with pytest.warns(ConvergenceWarning, match="did not converge in 3 iterations"):
        assert "did not converge" in str(rqpd("y ~ x | id", data=toy, control={"maxiter": 2}))
    fit = rqpd("y ~ x | id", data=toy, control=sfn_control(maxiter=needed - 1))
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 60 replicates did not converge"):
        summary = fit.summary(R=60, rng=1)
    assert fit.converged and not summary.converged
    assert "replicates did not converge" in str(summary)


def test_a_joint_fit_beyond_double_precision_is_refused(toy):
    data = toy.assign(x=toy.x + 1e8 * toy.w)
    with pytest.raises(DataError, match=r"'x' within units.*joint=False"):
        rqpd(*MODELS["free"], data)
    alone = panel(taus=[0.3, 0.62], lambda_=0, joint=False)
    np.testing.assert_allclose(
        rqpd("y ~ x + z | id", alone, data).params, rqpd("y ~ x + z | id", alone, toy).params, atol=1e-5
    )


def test_separate_quantiles_have_the_degrees_of_freedom_of_single_fits(toy):
    taus = [0.1, 0.25, 0.5, 0.75, 0.9]
    summary = rqpd("y ~ x | id", panel(taus=taus, lambda_=0.1, joint=False), toy).summary(R=4, rng=1)
    assert summary.rdf == 205 - max(
        rqpd("y ~ x | id", panel(taus=tau, lambda_=0.1), toy).rank for tau in taus
    )


def test_a_penalty_is_either_felt_or_refused(toy):
    def fit(weight, lambda_=1):
        return rqpd(
            "y ~ x + w | id",
            panel(taus=[0.3, 0.62], lambda_=lambda_),
            toy,
            weights=np.full(205, weight),
            rng=1,
        )

    np.testing.assert_allclose(fit(9e5).params, fit(1e3).params, atol=1e-3)
    np.testing.assert_allclose(fit(1e10, "cv").params, fit(1, "cv").params, atol=1e-3)
    with pytest.raises(DataError, match="divide the weights by their mean"):
        fit(1e10)
