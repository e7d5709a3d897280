"""The half-panel jackknife."""

import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks.studies.corrections import dynamic_panel
from pyrqpd import DataError, ModelWarning, Wild, panel, rqpd, simulate_panel, true_slope
from pyrqpd.system.streams import as_source, uniforms_at
from rcompat import RRandom
from tests.cautions import allows, expects
from tests.panels import frame

OPTIONS = panel(taus=[0.3, 0.62], lambda_=0.7)


def by_hand(data, options=OPTIONS, **more):
    """From fits of the first and last halves, as the manual defines them."""
    data = data.sort_values(["id", "t"])
    size, place = data.groupby("id").t.transform("size"), data.groupby("id").cumcount()
    length = np.minimum(size, np.maximum(size // 2, 2))
    parts = data, data[place < length], data[place >= size - length]
    whole, first, last = (
        rqpd("y ~ x + z | id", options, part, **more).params.T.to_numpy().ravel() for part in parts
    )
    kept = (place < length)[size > 1].mean()
    return whole + kept / (1 - kept) * (whole - (first + last) / 2)


def debiased(fit, **options):
    return fit.summary(**{"bsmethod": "wild", "R": 4, "rng": 1, "debias": True} | options)


@pytest.mark.parametrize("options", [OPTIONS, panel(taus=[0.3, 0.62], lambda_=0, joint=False)])
@pytest.mark.parametrize("rows", ["t > 0", "k != 3 and (id > 2 or t == 1)"])
@allows("jackknife-overshoots", "extreme-quantiles")
def test_the_estimate_extrapolates_from_the_halves_in_time(toy, rows, options):
    data = toy.query(rows).sample(frac=1, random_state=0)
    fit = rqpd("y ~ x + z | id", options, data, time="t")
    summary = debiased(fit)
    np.testing.assert_allclose(summary.tidy().estimate, by_hand(data, options), atol=1e-5)
    assert "debiased" in str(summary)
    assert not np.allclose(summary.tidy().estimate, fit.coef[: fit.params.size], atol=0.01)


def test_every_replicate_is_corrected_too(toy):
    fit = rqpd("y ~ x + z | id", OPTIONS, toy, time="t")
    weighted = debiased(fit, bsmethod="wxy", rng=RRandom(1)).draws.iloc[0]
    np.testing.assert_allclose(
        weighted, by_hand(toy.assign(e=RRandom(1).rexp(41).repeat(5)), weights="e"), atol=1e-5
    )

    one = panel(taus=0.3, lambda_=0.7)
    fit = rqpd("y ~ x + z | id", one, toy, time="t")
    y = (
        Wild(correction="leave-one-out")
        .bind(fit._estimate, None)
        .sample(uniforms_at(as_source(1), 0, (1, 205)))
        .y
    )
    error = by_hand(toy.assign(y=y[0, 0]), one) - fit.params[0.3]
    np.testing.assert_allclose(debiased(fit).draws.iloc[0], by_hand(toy, one) + error, atol=1e-5)


def test_the_estimate_depends_on_neither_the_seed_nor_the_row_order(toy):
    one = debiased(rqpd("y ~ x + z | id", OPTIONS, toy))
    other = debiased(rqpd("y ~ x + z | id", OPTIONS, toy.sample(frac=1, random_state=0)), rng=2)
    pd.testing.assert_series_equal(
        one.tidy().estimate, pickle.loads(pickle.dumps(other)).tidy().estimate, atol=1e-6
    )


def test_most_of_the_bias_goes():
    errors = []
    for seed in range(1, 5):
        data = simulate_panel(6000, 5, zeta=0.5, errors="chi2", rng=seed)
        fit = rqpd("y ~ x | id", panel(taus=0.75, lambda_=0.3), data)
        values = fit.coef["x[0.75]"], debiased(fit, R=2).coefficients.loc["x[0.75]", "Value"]
        errors.append(np.array(values) - true_slope(0.75, **data.attrs))
    plain, corrected = np.mean(errors, axis=0)
    assert plain < -0.15 and abs(corrected) < 0.09


def test_a_likely_overshoot_is_warned_of(toy):
    with pytest.warns(ModelWarning, match="overshoot"):
        assert "overshoot" in str(debiased(rqpd("y ~ x | id", panel(taus=0.75, lambda_=0.1), toy)))
    assert "overshoot" not in str(debiased(rqpd("y ~ x | id", panel(taus=0.5, lambda_=0.1), toy)))


def test_columns_that_a_half_cannot_identify_are_left_alone_and_named(toy):
    fit = rqpd("y ~ x + I(t > 3) | id", OPTIONS, toy, time="t")
    with pytest.warns(ModelWarning, match=r"Not debiased.*I\(t > 3\)|only by period"):
        table = debiased(fit).coefficients["Value"]
    assert table["I(t > 3)TRUE[0.3]"] == fit.coef["I(t > 3)TRUE[0.3]"]
    assert abs(table["x[0.3]"] - fit.coef["x[0.3]"]) > 1e-3


@allows("not-debiased")
@pytest.mark.parametrize("formula", ["y ~ x | id + t", "y ~ x + D | id", "y ~ x | id"])
def test_predictions_do_not_depend_on_the_origin_of_x(formula):
    data = simulate_panel(60, 6, zeta=0.5, rng=1).assign(D=lambda d: (d.id % 2) * (d.t > 3) * 1.0)
    found = []
    for one in (data, data.assign(x=data.x + 2000, D=data.D - 50)):
        summary = rqpd(formula, OPTIONS, one, time="t").summary(bsmethod="pairs", debias=True, R=9, rng=1)
        found.append(summary.predict(one.head(6), effects=False))
    np.testing.assert_allclose(*found, atol=1e-3)


def test_refusals(toy):
    with pytest.raises(DataError, match=r"too short.*41 of the 41 units"):
        debiased(rqpd("y ~ x | id", data=toy, subset="t <= 3"))
    with pytest.raises(DataError, match="no slope to correct"):
        debiased(rqpd("y ~ I(t > 3) | id", data=toy, time="t"))
    with pytest.raises(ValueError, match="It has no unit effects"):
        debiased(rqpd("y ~ x | id | x", panel("cre"), toy))


@pytest.fixture
def unbalanced():
    """A treatment from period 6 on. Two short units alone make it vary within a half."""
    data = simulate_panel(100, 10, rng=1).query("not (id == 1 and t <= 2) and not (id == 2 and t >= 9)")
    return data.assign(D=((data.id <= 50) & (data.t > 5)) * 1.0)


def test_a_correction_never_rests_on_a_few_unbalanced_units(unbalanced):
    fit = rqpd("y ~ x + D | id", panel(taus=0.5, lambda_=0.1), unbalanced, time="t")
    with pytest.warns(ModelWarning, match="Not debiased.*'D'"):
        assert debiased(fit).coefficients.loc["D[0.5]", "Value"] == fit.coef["D[0.5]"]


def test_uncorrected_dummies_cost_no_replicates(unbalanced):
    fit = rqpd("y ~ x | id + t", panel(taus=0.5, lambda_=0.5), unbalanced, time="t")
    with pytest.warns(ModelWarning, match="Not debiased"):
        summary = debiased(fit, bsmethod="pairs", R=20)
    assert summary.converged
    assert 0.005 < summary.draws["x[0.5]"].std(skipna=False) < 0.05


@allows("negative-scales", "few-effective-clusters")
def test_the_moments_need_three_rows_in_a_half_and_keep_shorter_units_whole():
    rng = np.random.default_rng(1)
    data = frame([4] * 400 + [10] * 1200, rng).assign(x=lambda d: 1 + np.tanh(rng.normal(size=len(d))))
    data["y"] = data.a + data.x + (1 + data.x) * rng.normal(size=len(data))
    options = panel("mm", [0.5, 0.84])
    with pytest.raises(DataError, match=r"takes 6 rows.*debias='simulation'"):
        debiased(rqpd("y ~ x | id", options, data, subset="id < 400"), bsmethod="pairs")
    found = debiased(rqpd("y ~ x | id", options, data, time="t"), bsmethod="pairs", R=2).params.loc["x"]
    np.testing.assert_allclose(found, [1, 2], atol=0.08)


def test_it_is_the_remedy_for_a_lagged_response():
    data = dynamic_panel(1000, 10, 0.5, np.random.default_rng(1))
    with expects("lagged-response") as heard:
        fit = rqpd("y ~ x | id", panel(taus=0.5, lambda_=0), data, time="t")
    assert "debias='jackknife'" in str(heard["lagged-response"]) and fit.params.iat[0, 0] < 0.36
    corrected = debiased(fit, bsmethod="pairs", R=2)
    assert corrected.params.iat[0, 0] == pytest.approx(0.5, abs=0.04)
    assert corrected.diagnostics.code.tolist() == ["check-skipped"]
