"""What people type after years of R or statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyrqpd import Fit, FormulaError, ModelWarning, compare_with_r, panel, rqpd, select_lambda

ONE = panel(taus=0.3, lambda_=0.7)


def test_abbreviations_work_or_name_our_spelling(toy):
    fit = rqpd("y ~ x | id", ONE, toy)
    for call, meant in (
        (lambda: panel(tau=0.5), "taus"),
        (lambda: panel(**{"lambda": 0}), "lambda_"),
        (lambda: fit.summary(cov=True), "covariance"),
        (lambda: fit.summary(seed=1), "rng"),
        (lambda: rqpd("y ~ x | id", data=toy, **{"na.action": "omit"}), "na_action"),
    ):
        with pytest.raises(TypeError, match=f"Write {meant}="):
            call()
    assert panel("cre", [0.1, 0.9], [0.25, 0.5, 0.25]) == panel("cre", [0.1, 0.9])


def test_a_summary_has_statsmodels_names(toy):
    fit = rqpd("y ~ x | id", data=toy)
    summary = fit.summary(R=20, rng=1)
    pd.testing.assert_frame_equal(summary.params, fit.params)
    assert [summary.bse.loc["x", 0.75], summary.pvalues.loc["x", 0.75]] == summary.coef.loc["x[0.75]"].iloc[
        1::2
    ].tolist()
    with pytest.warns(ModelWarning, match="a 5% interval. For 95%, use 0.95"):
        summary.conf_int(0.05)


@pytest.mark.parametrize(
    "taus", [np.arange(0.1, 1, 0.1), np.linspace(0.1, 0.9, 7)], ids=["arange", "linspace"]
)
def test_computed_quantiles_are_found_as_printed_and_as_given(toy, taus):
    fit = rqpd("y ~ x | id", panel(taus=taus), toy)
    summary = fit.summary(R=3, rng=1)
    for given, label in zip(taus, fit.panel.labels, strict=True):
        for table in (fit.params, summary.params, pickle.loads(pickle.dumps(fit)).params):
            assert table[given]["x"] == table.loc["x", float(label)] == fit.coef[f"x[{label}]"]
    assert fit.resid[list(taus[1:3])].shape == (205, 2) and b"pyrqpd" not in pickle.dumps(fit.params)
    assert len(taus) == 7 or len(summary.tidy().query("tau == 0.3")) == 2


def test_limits_are_stated(toy):
    with pytest.raises(ValueError, match="limit is 1,000"):
        panel(taus=np.linspace(0.01, 0.99, 5000))
    assert len(panel(taus=np.linspace(0.01, 0.99, 5000), joint=False).taus) == 5000
    for options in ({"folds": 10**9}, {"grid": np.arange(1e6)}):
        with pytest.raises(ValueError, match="limit is 1,000"):
            select_lambda("y ~ x | id", data=toy, **options)


FACTORS = ["y ~ x + g | id", "y ~ x + g - 1 | id", "y ~ x | id + g"]


@pytest.mark.parametrize("formula", FACTORS)
def test_without_a_penalty_a_factors_baseline_changes_nothing(toy, formula):
    options = panel(taus=[0.22, 0.51, 0.83], lambda_=0)
    fit, renamed = (rqpd(formula, options, one) for one in (toy, toy.assign(g=toy.g.replace("a", "z"))))
    assert_allclose(fit.predict(toy), renamed.fittedvalues, atol=1e-5)
    kept = rqpd("y ~ x + g | id", panel(taus=options.taus, lambda_=0, tau_intercepts=True), toy)
    assert fit.objective == pytest.approx(kept.objective, rel=1e-8)


@pytest.mark.quantreg
@pytest.mark.parametrize("formula", FACTORS)
def test_r_confirms_that_and_sees_a_fit_that_lacks_the_last_level(toy, formula, monkeypatch):
    assert compare_with_r(rqpd(formula, panel(lambda_=0), toy)).ok
    monkeypatch.setattr("pyrqpd.estimators.penalized._shares_free_effects", lambda panel: False)
    with pytest.warns(ModelWarning):
        lacking = rqpd(formula, panel(lambda_=0), toy)
    assert isinstance(lacking, Fit) and compare_with_r(lacking).verdict == "different"


@pytest.mark.quantreg
@pytest.mark.parametrize(
    "terms",
    [
        "lead(x) + lead(z, 2)",
        "ns(x)",
        "ns(x, df = 4)",
        "splines::ns(x, knots = c(0, 1))",
        "ns(x, df = 3, Boundary.knots = c(-1, 1.5))",
        "bs(x, df = 5, Boundary.knots = c(-1, 1.5))",
        "bs(x, knots = 0, Boundary.knots = c(-9, 9))",
        "x + offset(z) + offset(log(firm.size))",
    ],
)
def test_lead_ns_and_offset_are_rs(toy, terms):
    assert compare_with_r(rqpd(f"y ~ {terms} | id", ONE, toy, time="t")).verdict == "same"


@pytest.mark.parametrize("term", ["ns(count, {})", "ns(-count, {})"])
def test_a_default_knot_on_the_boundary_moves_inside(toy, term):
    data = toy.assign(count=np.floor(np.exp(toy.z - 0.1)))
    assert data["count"].quantile([1 / 3, 2 / 3]).tolist() == [0, 1]
    knots = "knots = -c(1/8, 1)" if "-" in term else "knots = c(1/8, 1)"
    default, given = (rqpd(f"y ~ {term.format(k)} | id", ONE, data) for k in ("df = 3", knots))
    np.testing.assert_allclose(default.params, given.params)


def test_an_option_of_panel_given_to_rqpd_is_pointed_there(toy):
    for name, meant in (("taus", "taus"), ("tau", "taus"), ("lambda_", "lambda_"), ("method", "method")):
        with pytest.raises(TypeError, match=rf"rqpd\(formula, panel\({meant}="):
            rqpd("y ~ x | id", data=toy, **{name: 1})


def test_a_panel_says_how_it_treats_the_effects():
    for options, expected in (
        (panel(), (True, True, False)),
        (panel(lambda_=0, joint=False), (True, False, True)),
        (panel("cre", lambda_=0), (False, False, False)),
        (panel("mm"), (True, False, True)),
    ):
        assert (options.has_effects, options.shares_effects, options.unpenalized) == expected


def test_natural_splines_are_straight_beyond_the_data(toy):
    fit = rqpd("y ~ ns(x, 3) | id", ONE, toy)
    found = fit.predict({"id": [1] * 3, "x": toy.x.max() + np.array([0, 5, 10])})[0.3]
    assert found[0] == pytest.approx(fit.predict(toy.assign(id=1))[0.3][toy.x.idxmax()])
    assert found[2] - found[1] == pytest.approx(found[1] - found[0])


def test_an_offset_is_in_every_fitted_value(toy):
    fit, net = rqpd("y ~ x + offset(z) | id", ONE, toy), rqpd("I(y - z) ~ x | id", ONE, toy)
    summary = fit.summary(bsmethod="pairs", R=3, rng=1)
    for found in (
        fit.fittedvalues,
        fit.predict(),
        fit.predict(toy),
        pickle.loads(pickle.dumps(fit)).predict(toy),
    ):
        assert_allclose(found[0.3], net.fittedvalues[0.3] + toy.z)
    assert_allclose(summary.predict(toy, effects=False)["estimate"], fit.predict(toy, effects=False))
    new = toy.head(5).assign(id=99)
    assert_allclose(fit.predict(new, observed=new)[0.3], net.predict(new, observed=new)[0.3] + new.z)
    with pytest.raises(FormulaError, match="interaction"):
        rqpd("y ~ x * offset(z) | id", ONE, toy)


def test_a_users_own_lead_or_ns_is_still_theirs(toy):
    lead = ns = np.tanh  # noqa: F841
    assert_allclose(
        rqpd("y ~ lead(x) + ns(z) | id", ONE, toy).params, rqpd("y ~ tanh(x) + tanh(z) | id", ONE, toy).params
    )
