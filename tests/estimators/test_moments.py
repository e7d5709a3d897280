"""Quantiles via moments against Stata's mmqreg, dense algebra and known truths."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyrqpd import Analytic, DataError, panel, rqpd, simulate_panel, true_slope
from pyrqpd.estimators.samples import Sample
from tests.cautions import allows, expects
from tests.conftest import ROOT
from tests.panels import frame

STATA = ROOT.parent / "shared" / "reference" / "mmqreg"
CASES = [("fe1", tau) for tau in (25, 50, 90)] + [("fe2", 50), ("nofe", 50)]
TAUS = [0.2, 0.77]
pytestmark = allows("negative-scales")


@pytest.mark.parametrize("kind", ["gls", "robust", "cluster"])
@pytest.mark.parametrize(("effects", "tau"), CASES)
def test_statas_coefficients_and_errors(effects, tau, kind):
    if not STATA.exists():
        pytest.skip("mmqreg's output is other people's work, and is not in ../shared/reference")
    recorded, data = (
        json.loads((STATA / "stata.json").read_text()),
        pd.read_csv(STATA / "panel.csv"),
    )
    ids = {"fe1": "| id", "fe2": "| id + t", "nofe": ""}[effects]
    fit = rqpd(
        f"y ~ x1 + x2 + ax1 {ids}",
        panel("mm", tau / 100),
        data.query("id != 61") if effects == "nofe" else data,
    )
    summary = fit.summary(Analytic(kind, "id" if kind == "cluster" else None))
    tables = [
        table.to_numpy()[[1, 2, 3, 0], :2]
        for table in (summary.location, summary.scale, summary.coefficients)
    ]
    values, errors = np.vstack(tables).T
    cov = np.array(recorded[f"{effects}_{kind}_{tau}"]["e(V)"]["data"])
    assert_allclose(values, recorded[f"{effects}_gls_{tau}"]["e(b)"]["data"][0], rtol=1e-8)
    assert_allclose(errors, np.sqrt(cov.diagonal()), rtol=1e-8)
    assert_allclose(summary.cov, np.roll(cov[8:, 8:], 1, axis=(0, 1)), rtol=1e-8)


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    frame = simulate_panel(60, 8, zeta=0.5, rng=1).assign(
        firm=rng.integers(0, 25, 480), w=rng.integers(1, 4, 480)
    )
    return frame.assign(y=frame.y + np.sin(frame.firm) + frame.t / 3)


def by_dummies(data, weights):
    A = np.column_stack([data.x, pd.get_dummies(data[["id", "t", "firm"]].astype(str))]).astype(float)
    solve = np.linalg.pinv(A * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    b = solve @ data.y
    g = solve @ np.abs(data.y - A @ b)
    return b[0], g[0], A @ b, A @ g


@pytest.mark.parametrize("dense_levels", [0, 400])
def test_three_weighted_effects_are_those_of_dummies(data, dense_levels, monkeypatch):
    monkeypatch.setattr("pyrqpd.solver.absorption._DENSE_LEVELS", dense_levels)
    fit = rqpd("y ~ x | id + t + firm", panel("mm", TAUS), data, weights="w")
    b, g, location, scale = by_dummies(data, data.w.to_numpy())
    repeated = np.sort(np.repeat((data.y - location) / scale, data.w))
    q = repeated[(np.array(TAUS) * len(repeated)).astype(int)]
    assert_allclose(
        [fit.location["x"], fit.scale["x"], *fit.params.loc["x"]], [b, g, *(b + q * g)], rtol=1e-8
    )
    assert_allclose(fit.predict(data), location[:, None] + scale[:, None] * q, atol=1e-7)


def test_more_levels_than_dummies_could_have():
    rng = np.random.default_rng(1)
    data = simulate_panel(8000, 6, rng=1).assign(firm=rng.integers(0, 6000, 48_000))
    fit = rqpd("y ~ x | id + firm", panel("mm"), data.assign(y=data.y + 5 * np.sin(data.firm)))
    assert_allclose(fit.params.loc["x"], 1, atol=0.01)
    assert "singletons dropped" in fit.call


def test_the_covariance_across_quantiles_is_the_bootstraps():
    fit = rqpd("y ~ x | id", panel("mm", TAUS), simulate_panel(300, 20, zeta=0.5, rng=1))
    formula, draws = (fit.summary(se, R=400, rng=1).cov.iloc[1::2, 1::2] for se in ("analytic", "boot"))
    assert_allclose(formula, draws, rtol=0.25, atol=0.1 * draws.iat[0, 0])


def test_the_analytic_covariance_is_the_spread_of_estimates_under_skewed_errors():
    """The intercept shows the noise of q, in which the noise of the location and of the scale cancels."""
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 2, 2000)
    responses = x + (1 + x / 2) * rng.gamma(3, size=(500, 2000))
    fit = rqpd("y ~ x", panel("mm", [0.1, 0.9]), {"x": x - 1, "y": responses[0]})
    spread = fit._estimate.model.solve(Sample(responses[:, None])).beta.std(axis=0).T
    for kind in ("robust", "gls"):
        fits = (rqpd("y ~ x", fit.panel, {"x": x - 1, "y": y}) for y in responses[:6])
        assert_allclose(np.mean([one.summary(Analytic(kind)).bse for one in fits], axis=0), spread, rtol=0.12)


def test_the_jackknife_corrects_g_and_q_from_odd_and_even_periods(data):
    whole, odd, even = (
        rqpd("y ~ x | id", panel("mm", 0.9), data, time="t", subset=rows)
        for rows in (None, "t %% 2 == 1", "t %% 2 == 0")
    )
    g, q = (
        2 * part(whole) - (part(odd) + part(even)) / 2
        for part in (lambda f: f.scale["x"], lambda f: (f.coef.iloc[1] - f.location["x"]) / f.scale["x"])
    )
    assert whole.summary(debias=True, R=5, rng=1).params.loc["x", 0.9] == pytest.approx(
        whole.location["x"] + q * g
    )


@allows("correction-misfit")
@pytest.mark.parametrize("method", ["mm", "canay"])
def test_short_panels_warn_and_the_simulation_removes_their_bias(method):
    fit, truth = (
        rqpd("y ~ x | id", panel(method, 0.9), simulate_panel(3000, 5, zeta=0.5, rng=1)),
        true_slope(0.9, zeta=0.5),
    )
    with expects("short-units"):
        fit.summary(R=20, rng=1)
    found = fit.summary(bsmethod="pairs", debias="simulation", R=5, rng=1).params[0.9]
    assert abs(found["x"] - truth) < 0.4 * abs(fit.coef["x[0.9]"] - truth)
    level = 6 * truth + 1.2816  # the true quantile at the mean of x
    assert abs(found @ [1, 6] - level) < 0.5 * abs(fit.params[0.9] @ [1, 6] - level)


def test_negative_scales_are_counted(data):
    data = data.assign(y=data.y * data.x**2)
    negative = (by_dummies(data, np.ones(480))[3] < 0).sum()
    with expects("negative-scales") as heard:
        fit = rqpd("y ~ x | id + t + firm", panel("mm"), data)
    assert str(heard["negative-scales"]).startswith(f"{negative} of the 480 fitted scales")
    assert "scales are negative" in str(fit.summary("analytic"))
    assert rqpd("y ~ x | id + t + firm", panel("pfe"), data).diagnostics.empty


def test_units_of_two_rows_are_refused_or_flagged_and_longer_ones_give_the_scale():
    rng = np.random.default_rng(1)
    data = frame([2] * 4000 + [20] * 100, rng).assign(x=lambda d: rng.uniform(0, 2, len(d)))
    data = data.assign(y=data.a + (1 + data.x) * rng.normal(size=len(data)))
    with pytest.raises(DataError, match="three rows or more"):
        rqpd("y ~ x | id", panel("mm"), data, subset="id < 4000")
    with expects("two-row-units"):
        assert rqpd("y ~ x | id", panel("mm"), data).scale["x"] < 0.4
    longer = rqpd("y ~ x | id", panel("mm"), data, subset="id >= 4000")
    assert longer.scale["x"] == pytest.approx(np.sqrt(2 / np.pi), abs=0.15)


@pytest.mark.parametrize("se", ["analytic", Analytic("robust"), Analytic("gls"), "boot"], ids=str)
def test_equal_slopes_is_the_test_of_the_scale(se):
    data = simulate_panel(100, 10, zeta=0.03, rng=2).assign(z=np.random.default_rng(1).normal(size=1000))
    summary = rqpd("y ~ x + z | id", panel("mm", [0.1, 0.25, 0.5, 0.75, 0.9]), data).summary(se, rng=1)
    assert summary.test_equal_slopes().df == 2
    t = summary.scale.loc["x", "t value"]
    assert summary.test_equal_slopes("x").statistic == pytest.approx(t**2, rel=0.3 if se == "boot" else 1e-9)


@pytest.mark.parametrize("ids", ["id", "id + t"])
@pytest.mark.parametrize(
    "arguments", [{"se": "analytic"}, {"se": Analytic("robust")}, {"bsmethod": "pairs"}], ids=str
)
def test_an_average_units_quantile_has_the_error_of_its_spread(ids, arguments):
    """Large unit effects dominate it in one design, and the noise of a year's effect in the other."""
    rng, new, found = np.random.default_rng(1), {"id": [0], "t": [3], "x": [0.5]}, []
    for _ in range(70):
        data = frame([10] * 50, rng)
        data = data.assign(x=data.x - data.a / 2, y=data.y - 1.5 * data.a + 3 * data.a * (ids == "id"))
        fit = rqpd(f"y ~ x | {ids}", panel("mm", 0.6), data)
        found.append(fit.predict(new, effects=False).iat[0, 0])
    table = fit.summary(R=100, rng=1, **arguments).predict(new, effects=False)
    assert table["estimate"].iat[0, 0] == pytest.approx(found[-1])
    assert table["std_error"].iat[0, 0] == pytest.approx(np.std(found), rel=0.3)


def test_absorbed_years_stay_in_a_prediction_without_the_units_effects(data):
    data = data.assign(y=data.y + data.t**2)
    absorbed, dummies = (
        rqpd(f, panel("mm", TAUS), data) for f in ("y ~ x | id + t", "y ~ x + factor(t) | id")
    )
    assert_allclose(absorbed.predict(effects=False), dummies.predict(effects=False), atol=1e-8)
    for arguments in ({"se": "analytic"}, {"R": 20, "rng": 1}):
        one, other = (fit.summary(**arguments).predict(effects=False) for fit in (absorbed, dummies))
        assert_allclose(one, other, atol=1e-8)
    with pytest.raises(ValueError, match="no unit links"):
        unlinked = rqpd("y ~ x | id + t", panel("mm"), data.assign(t=data.t + 100 * (data.id > 30)))
        unlinked.summary("analytic").predict(effects=False)


@pytest.mark.parametrize("kind", ["robust", "gls"])
def test_errors_for_independent_rows_warn_in_short_units_where_clustered_ones_hold(kind):
    fit = rqpd("y ~ x | id", panel("mm", 0.5), frame([3] * 2000, np.random.default_rng(1)))
    with expects("analytic-short-units"):
        small = fit.summary(Analytic(kind)).location.loc["x", "Std. Error"]
    right = 1 / np.sqrt(2 * 2000)
    assert small < 0.87 * right
    assert fit.summary("analytic").location.loc["x", "Std. Error"] == pytest.approx(right, rel=0.06)


def test_few_clusters_warn_and_the_wald_test_allows_for_them():
    fit = rqpd("y ~ x | id", panel("mm", 0.5), frame([30] * 12, np.random.default_rng(1)))
    with expects("few-clusters"):
        summary = fit.summary("analytic")
    value, error = summary.params.loc["x", 0.5], summary.bse.loc["x", 0.5]
    assert summary.wald_test(f"x = {value + 2.15 * error}").pvalue > 0.05


def test_without_an_id_it_is_the_fit_of_one_unit(data):
    bare = rqpd("y ~ x", panel("mm", TAUS), data, weights="w")
    one = rqpd("y ~ x | one", panel("mm", TAUS), data.assign(one=1), weights="w")
    assert_allclose(bare.predict({"x": [1.0, 3.0]}), one.predict({"x": [1.0, 3.0], "one": [1, 1]}))
    assert_allclose(bare.summary("analytic").cov, one.summary(Analytic("robust")).cov)
    assert_allclose(bare.summary(R=200, rng=1).bse, bare.summary("analytic").bse, rtol=0.25)
    assert bare.effects.empty


def test_refusals(data):
    fit = rqpd("y ~ x | id + t", panel("mm"), data)
    for formula, words in (
        ("y ~ t | id + t", "absorb 't'"),
        ("y ~ I(id^2) | id", "absorb"),
        ("y ~ x - 1", "intercept"),
        ("y ~ x - 1 | id", "intercept"),
    ):
        with pytest.raises(DataError, match=words):
            rqpd(formula, panel("mm"), data)
    for new, words in (
        ({"id": [99], "t": [1]}, "not seen: 99"),
        ({"id": [1], "t": [9]}, "not fitted on: '9'"),
    ):
        with pytest.raises(DataError, match=words):
            fit.predict(new | {"x": [1.0]})
    with pytest.raises(ValueError, match="needs method='mm'"):
        rqpd("y ~ x | id", data=data).summary("analytic")
    with pytest.raises(ValueError, match="no penalty"):
        panel("mm", lambda_=0.5)
    assert not hasattr(rqpd("y ~ x | id", data=data), "scale")
