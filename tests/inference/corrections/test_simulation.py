"""`debias="simulation"` against known truths and invariances; the warning of bias; uniform bands."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from benchmarks.studies import simulation as study
from pyrqpd import DataError, ModelWarning, Pairs, Weighted, panel, rqpd, simulate_panel, true_slope
from rcompat import RRandom

pytestmark = pytest.mark.filterwarnings("error:In units this short")
OPTIONS = panel(taus=[0.13, 0.88], lambda_=0.37)


def debiased(fit, **arguments):
    return fit.summary(**{"bsmethod": "pairs", "debias": "simulation", "R": 8, "rng": 1} | arguments)


def estimates(fit):
    return debiased(fit).tidy().set_index(["term", "tau"]).estimate


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    frame = simulate_panel(80, 6, zeta=0.5, rng=1).assign(z=rng.normal(size=480), w=rng.uniform(0.5, 2, 480))
    return frame[rng.random(480) > 0.2].assign(g=lambda d: d.id // 4, v=lambda d: np.sin(d.id))


@pytest.mark.parametrize(
    ("kind", "periods", "penalty", "fit"),
    [
        ("paper", 5, "0", "single"),
        ("paper", 3, "0.1", "single"),
        ("serial", 5, "0.1", "single"),
        ("outliers", 5, "0.1", "single"),
        ("unit scales", 5, "0.1", "single"),
        ("ragged", 5, "0.1", "single"),
        ("weights", 5, "0.1", "single"),
        ("many columns", 5, "0.1", "single"),
        ("one tail", 5, "0.1", "single"),
        ("serial", 4, "0", "joint"),
    ],
)
def test_most_of_a_large_bias_is_removed(kind, periods, penalty, fit):
    cell = {
        "data": kind,
        "N": 3000,
        "T": periods,
        "tau": 0.9,
        "penalty": penalty,
        "fit": fit,
        "errors": "normal",
    }
    fitted, truth = study.fitted(cell, np.random.default_rng(1)), study.slope(cell, 0.9)
    error = debiased(fitted, R=3).coefficients.loc["x[0.9]", "Value"] - truth
    assert abs(fitted.coef["x[0.9]"] - truth) > 0.06 and abs(error) < 0.45 * abs(
        fitted.coef["x[0.9]"] - truth
    )


def test_the_level_and_a_column_constant_within_units_are_corrected_too():
    rng = np.random.default_rng(1)
    a, v = np.repeat(rng.normal(size=(2, 4000)), 4, axis=1)
    x = rng.uniform(0, 4, 16_000)
    y = a + v + x + (2 + x / 2 + np.tanh(v / 3)) * rng.normal(size=16_000)
    fit = rqpd(
        "y ~ x + v | id",
        panel(taus=0.95, lambda_=0.05),
        {"id": np.arange(16_000) // 4, "x": x, "v": v, "y": y},
    )
    new = pd.DataFrame({"id": 0, "x": [0.0, 4, 2], "v": [0.0, 0, 1]})
    truth = new.v + new.x + (2 + new.x / 2 + np.tanh(new.v / 3)) * special.ndtri(0.95)
    assert abs(fit.predict(new, effects=False)[0.95] - truth).max() > 1
    assert_allclose(debiased(fit).predict(new, effects=False)["estimate"][0.95], truth, atol=0.25)


@pytest.mark.filterwarnings("ignore:For units this short")
@pytest.mark.parametrize("scheme", ["pairs", "wxy"])
def test_the_errors_include_the_noise_of_the_correction(scheme):
    options, rows = panel(taus=0.9, lambda_=0.1), []
    for seed in range(80):
        fit = rqpd("y ~ x | id", options, simulate_panel(100, 4, zeta=0.5, rng=seed))
        rows.append(
            [fit.coef.iloc[1], *debiased(fit, bsmethod=scheme, R=16, rng=seed).coefficients.iloc[1, :2]]
        )
    plain, value, error = np.transpose(rows)
    assert value.std() > 1.2 * plain.std() and 0.8 < error.mean() / value.std() < 1.25
    assert abs(value.mean() - true_slope(0.9, zeta=0.5)) < 0.4 * value.std()


@pytest.mark.parametrize("time", [None, "t"])
def test_row_order_labels_and_the_seed_do_not_move_the_estimate(data, time):
    other = data.sample(frac=1, random_state=1).assign(id=lambda d: "u" + (d.id * 37 % 101).astype(str))
    first, second = (
        rqpd("y ~ x + z + v | id", OPTIONS, one, weights="w", time=time) for one in (data, other)
    )
    assert_allclose(debiased(first).tidy().estimate, debiased(second, rng=2).tidy().estimate, atol=1e-4)


def test_it_follows_the_scale_of_y_and_the_origin_scale_and_order_of_x(data):
    usual = estimates(rqpd("y ~ x + z | id", OPTIONS, data, time="t"))
    moved = data.assign(y=1e4 * (data.y + 3 * data.z), x=(data.x + 2000) / 10)
    found = estimates(rqpd("y ~ z + x | id", OPTIONS, moved, time="t")) / 1e4
    assert_allclose(found["x"] / 10, usual["x"], atol=2e-3)
    assert_allclose(found["z"] - 3, usual["z"], atol=2e-3)
    assert_allclose(found["(Intercept)"] + 200 * found["x"], usual["(Intercept)"], atol=2e-2)


@pytest.mark.parametrize("scheme", [Pairs("g"), Weighted("g")], ids=str)
@pytest.mark.filterwarnings("ignore:The standard errors of 'v'")
def test_workers_checkpoints_and_pickles_keep_the_draws(data, scheme, tmp_path):
    fit = rqpd("y ~ x + v | id", OPTIONS, data, time="t", backend="numpy")
    whole = debiased(fit, bsmethod=scheme, R=13, n_jobs=1)
    debiased(fit, bsmethod=scheme, R=5, checkpoint=tmp_path / "draws")
    resumed = debiased(fit, bsmethod=scheme, R=13, checkpoint=tmp_path / "draws", n_jobs=2)
    for other in (resumed, pickle.loads(pickle.dumps(whole))):
        pd.testing.assert_frame_equal(other.draws, whole.draws, check_exact=True)
        assert str(other) == str(whole) and other.bias.equals(whole.bias)
    assert_allclose(fit.coef[:6] - whole.bias["bias"], whole.tidy().estimate)


def test_crossed_clusters_work():
    fit = rqpd("y ~ x | id", OPTIONS, simulate_panel(40, 24, zeta=0.5, rng=1), time="t")
    ratio = (
        debiased(fit, bsmethod=Pairs(["id", "t"]), R=60).tidy().std_error
        / debiased(fit, R=60).tidy().std_error
    )
    assert ratio.between(0.6, 1.8).all()


def test_refusals_and_the_warning_for_dependence_without_time(data):
    with pytest.raises(DataError, match="too short"):
        debiased(rqpd("y ~ x | id", OPTIONS, data, subset="t < 3"))
    with pytest.raises(DataError, match="no slope"):
        debiased(rqpd("y ~ v | id", OPTIONS, data))
    with pytest.raises(ValueError, match="'jackknife', 'simulation'"):
        debiased(rqpd("y ~ x | id", OPTIONS, data), debias="simulate")
    serial = study.simulate(
        {"data": "serial", "N": 300, "T": 5, "errors": "normal"}, np.random.default_rng(1)
    )[0]
    with pytest.warns(ModelWarning, match="with time="):
        debiased(rqpd("y ~ x | id", OPTIONS, serial))
    debiased(rqpd("y ~ x | id", OPTIONS, serial, time="t"))


def test_true_is_the_jackknife(data):
    fit = rqpd("y ~ x | id", panel(taus=0.5), data)
    assert debiased(fit, debias=True).draws.equals(debiased(fit, debias="jackknife").draws)


@pytest.mark.parametrize("arguments", [{"bsmethod": "pairs", "R": 30}, {"se": "kernel"}], ids=str)
def test_a_large_bias_is_measured_and_flagged_and_the_remedy_is_quiet(arguments):
    fit = rqpd("y ~ x | id", panel(taus=0.9, lambda_=0), simulate_panel(1000, 5, zeta=0.5, rng=1))
    with pytest.warns(ModelWarning, match=r"'x\[0.9\]' are biased.*debias='simulation'"):
        bias, error = fit.summary(**arguments, rng=1).bias.loc["x[0.9]"]
    assert abs(bias - (fit.coef["x[0.9]"] - true_slope(0.9, zeta=0.5))) < 3 * error < abs(bias)
    assert debiased(fit).notes == ["Estimates are debiased by simulation."]


def test_units_of_two_rows_are_flagged_too():
    fit = rqpd("y ~ x | id", panel(taus=0.9, lambda_=0), simulate_panel(1000, 2, zeta=0.5, rng=1))
    with pytest.warns(ModelWarning, match="biased.*two rows allow no correction"):
        assert fit.summary(R=20, rng=1).bias.iat[0, 0] < -0.3


def test_fits_without_bias_are_seldom_flagged(recwarn):
    for seed in range(40):
        rqpd("y ~ x | id", panel(taus=0.9, lambda_=0), simulate_panel(150, 5, rng=seed)).summary(
            R=30, rng=seed
        )
    assert len(recwarn) <= 4


def test_measuring_the_bias_takes_nothing_from_a_stream(data, monkeypatch):
    fit, streams = rqpd("y ~ x | id", panel(taus=0.5), data), [RRandom(1), RRandom(1)]
    measured = fit.summary(R=5, rng=streams[0])
    assert measured.bias is not None
    monkeypatch.setattr("pyrqpd.inference.diagnostics.bias.is_measurable", lambda model: False)
    assert fit.summary(R=5, rng=streams[1]).draws.equals(measured.draws)
    assert (streams[0].state == streams[1].state).all()


def test_a_uniform_band_holds_the_stated_share_of_the_draws(data):
    summary = debiased(rqpd("y ~ x + z | id", panel(taus=[0.2, 0.4, 0.6, 0.8], lambda_=0.3), data), R=100)
    band = summary.conf_int(0.9, uniform=True)
    inside = (summary.draws >= band.lower) & (summary.draws <= band.upper)
    assert inside.filter(like="z[").all(axis=1).sum() == 90
    assert (band.lower < summary.conf_int(0.9).lower).all()
    with pytest.raises(ValueError, match="widens normal"):
        summary.conf_int(method="basic", uniform=True)


def test_a_kernels_band_is_that_of_correlated_normal_numbers():
    summary = rqpd("y ~ x | id", panel(lambda_=0.1), simulate_panel(30, 40, rng=1)).summary("kernel")
    half, cov = (
        summary.conf_int(0.9, uniform=True).diff(axis=1).upper.iloc[1::2] / 2,
        summary.cov.iloc[1::2, 1::2],
    )
    assert stats.multivariate_normal(cov=cov).cdf(half, lower_limit=-half) == pytest.approx(0.9, abs=0.01)


def test_the_plot_draws_the_uniform_band(data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    summary = debiased(rqpd("y ~ x | id", OPTIONS, data), R=40)
    (ax,) = summary.plot("x", uniform=True)
    assert (
        ax.collections[0].get_paths()[0].vertices[:, 1].max()
        == summary.conf_int(uniform=True).upper["x[0.88]"]
    )
    assert "95% uniform band" in ax.get_legend_handles_labels()[1]
    pyplot.close("all")
