"""Where pyrqpd differs from R's rqpd on purpose: a test for each row of the migration vignette's table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

from pyrqpd import ConvergenceWarning, DataError, ModelWarning, boot_rqpd, panel, rqpd, simulate_panel
from rcompat import RRandom
from tests.cautions import expects

ONE, FREE = panel(taus=0.3, lambda_=0.7), panel(taus=0.3, lambda_=0)
MEANS, PERIODS = panel("cre", taus=0.3), panel("cre", taus=0.3, cre="ad")


@pytest.fixture
def shuffled(toy):
    return toy.sample(frac=1, random_state=0)


def assert_same(one, other):
    assert_allclose(one, other, rtol=0, atol=1e-6)


@pytest.mark.parametrize("unit", ["id", "founded"])
def test_a_numeric_or_date_id_gives_an_effect_for_each_unit(toy, unit):
    fit = rqpd(f"y ~ x | {unit}", ONE, toy.assign(founded=pd.to_datetime(toy.id, unit="D")))
    assert len(fit.effects) == 41
    assert_same(fit.coef, rqpd("y ~ x | as.factor(id)", ONE, toy).coef)


def test_cre_in_any_row_order(toy, shuffled):
    formula = "y ~ x + z | id | x + z"
    assert rqpd(formula, panel("cre", taus=0.25), shuffled).coef["x[0.25]"] == pytest.approx(
        1.1356629, abs=1e-6
    )
    in_order = rqpd(formula, PERIODS, toy).coef
    assert_same(rqpd(formula, PERIODS, shuffled, time="t").coef, in_order)
    assert_same(rqpd(formula, PERIODS, shuffled.sort_values("t")).coef, in_order)


def test_wxy_in_any_row_order(toy, shuffled):
    assert_same(*(rqpd("y ~ x | id", ONE, d).summary(R=10, rng=RRandom(1)).draws for d in (toy, shuffled)))


def test_a_factor_id_with_cre(toy):
    assert_series_equal(
        *(rqpd(f"y ~ x | {unit} | x + z", MEANS, toy).coef for unit in ("as.factor(id)", "id"))
    )


def test_one_cre_variable_keeps_its_name(toy):
    assert list(rqpd("y ~ x | id | x", MEANS, toy).params.index) == ["(Intercept)", "x", "m.x"]


def test_factors_lose_their_first_level_in_cre_columns_and_without_a_penalty(toy):
    assert list(rqpd("y ~ x | id | g", MEANS, toy).params.index) == ["(Intercept)", "x", "m.gb", "m.gc"]
    assert list(rqpd("y ~ x + g | id", FREE, toy).params.index) == ["x", "gb", "gc"]


def test_interactions_follow_the_contrasts(toy):
    X = rqpd("y ~ x * g | id", ONE, toy, contrasts={"g": "contr.helmert"}).X
    assert_same(X[:, 2], toy.g.map({"a": -1, "b": 1, "c": 0}))
    assert_same(X[:, 4:], X[:, [1]] * X[:, 2:4])


def test_ad_on_an_unbalanced_panel(toy):
    with pytest.raises(DataError, match=r"2 has 4.*cre='m'"):
        rqpd("y ~ x | id | x", PERIODS, toy.drop(7))


def test_collinear_columns_are_named(toy):
    with pytest.raises(DataError, match="'both' is a combination of 'x', 'z'"):
        rqpd("y ~ x + z + both | id", ONE, toy.assign(both=toy.x - toy.z))


def test_a_time_invariant_column_without_a_penalty(toy):
    with expects("absorbed"):
        fit = rqpd("y ~ x + w | id", FREE, toy)
    assert_same(fit.params, rqpd("y ~ x | id", FREE, toy).params)


def test_small_regressors(toy):
    small = rqpd("y ~ I(x / 1000) + I(z / 1000) | id", ONE, toy)
    assert_same(small.params[1:] / 1000, rqpd("y ~ x + z | id", ONE, toy).params[1:])


def test_a_tiny_response(toy):
    assert_same(
        rqpd("I(y / 1e8) ~ x + z | id", ONE, toy).params * 1e8, rqpd("y ~ x + z | id", ONE, toy).params
    )


def test_five_quantiles_need_no_workspace():
    fit = rqpd("y ~ x | id", panel(taus=[0.1, 0.25, 0.5, 0.75, 0.9]), simulate_panel(48, 17, rng=1))
    assert fit.converged
    assert_allclose(fit.params.loc["x"], 1, atol=0.2)


def test_no_convergence_is_reported(toy):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not rqpd("y ~ x | id", ONE, toy, control={"maxiter": 2}).converged


def test_several_taus_without_a_penalty(toy):
    with pytest.warns(ModelWarning, match="tau_intercepts=True"):
        as_in_r = rqpd("y ~ x + z | name", panel(lambda_=0), toy)
    assert_same(as_in_r.params.loc["x"], 0.9293244189)
    fit = rqpd("y ~ x + z | name", panel(lambda_=0, tau_intercepts=True), toy)
    assert (np.diff(fit.params.loc["(Intercept)"]) > 0.3).all() and fit.objective < as_in_r.objective - 1


def test_other_numbers_of_taus_get_equal_weights():
    assert panel(taus=0.5).tauw == (1,)
    assert panel(taus=[0.2, 0.4, 0.6, 0.8]).tauw == (0.25,) * 4


def test_panel_may_be_omitted(toy):
    assert rqpd("y ~ x | id", data=toy).panel == panel("pfe", [0.25, 0.5, 0.75], [1, 2, 1], 1)


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"method": "fe"}, "'pfe', 'cre'"),
        ({"cre": "mean"}, "'m', 'crem', 'ad'"),
        ({"lambda_": -1}, "0 or more, or 'cv'"),
        ({"taus": 25}, "between 0 and 1"),
    ],
)
def test_unknown_options_are_refused(options, allowed):
    with pytest.raises(ValueError, match=allowed):
        panel(**options)


def test_units_emptied_by_subset_are_dropped(toy):
    fit = rqpd("y ~ x | as.factor(id)", ONE, toy, subset="id > 3")
    assert list(fit.effects.index) == list(range(4, 42))


def test_dot_leaves_out_the_id(toy):
    assert list(rqpd("y ~ . | id", ONE, toy[["id", "x", "y", "z"]]).params.index) == ["(Intercept)", "x", "z"]


def test_poly_columns_are_named_as_by_lm(toy):
    assert list(rqpd("y ~ poly(z, 2) | id", ONE, toy).params.index[1:]) == ["poly(z, 2)1", "poly(z, 2)2"]


def test_the_covariance_leaves_out_the_effects_and_boot_rqpd_keeps_them(toy):
    fit = rqpd("y ~ x | id", ONE, toy)
    draws = boot_rqpd(fit.ids, fit.X, fit.Z, fit.y, fit.panel, fit.control, R=10, rng=1)
    assert draws.shape == (10, 2 + 41)
    assert_same(fit.summary(covariance=True, R=10, rng=1).cov, np.cov(draws[:, :2].T))
