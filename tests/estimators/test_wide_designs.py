"""A model with hundreds of dummies is held sparse, and gives what its dense matrix gives."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from pyrqpd import DataError, Weighted, compare_with_r, panel, rqpd
from pyrqpd.data import columns
from pyrqpd.solver.wide import equations
from tests.cautions import allows, expects

pytestmark = allows("few-effective-clusters")


def workers(units=150, firms=25, periods=5, seed=1):
    """The slope at tau is 1 + 0.3 qnorm(tau)."""
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(units * periods), periods)
    spell = np.cumsum((t == 0) | (rng.random(len(t)) < 0.4)) - 1
    firm = rng.integers(0, firms, len(t))[spell]
    x, z, e = rng.uniform(0, 4, len(t)), *rng.normal(size=(2, len(t)))
    y = rng.normal(size=units)[unit] + rng.normal(size=firms)[firm] + x + (1 + 0.3 * x) * e
    data = {"id": unit, "t": t, "firm": firm, "x": x, "z": x + z, "y": y, "w": rng.lognormal(0, 0.3, len(t))}
    return pd.DataFrame(data).sample(frac=1, random_state=1)


@pytest.fixture
def both_ways(monkeypatch):
    """Run something with a factor of 25 levels counted as wide, and then not."""

    def run(work):
        with monkeypatch.context() as patch:
            patch.setattr(columns, "WIDE", 10)
            patch.setattr(equations, "WIDE", 10)
            wide = work()
        return wide, work()

    return run


MODELS = {
    "penalized": ("y ~ x | id + firm", panel(taus=0.3, lambda_=0.37), {}),
    "free": ("y ~ x | id + firm + t", panel(taus=0.43, lambda_=0), {"weights": "w"}),
    "joint": ("y ~ factor(firm) + x | id", panel(taus=[0.27, 0.61], lambda_=0.37), {"time": "t"}),
    "crossed": ("y ~ x + z:factor(firm) | id", panel(taus=[0.3, 0.6], lambda_=0.37, joint=False), {}),
    "tuned": ("y ~ x | id + firm", panel(taus=0.3, lambda_="cv"), {"weights": "w"}),
    "pooled": ("y ~ x | id + firm", panel("pooled", 0.37), {"weights": "w"}),
    "canay": ("y ~ x | id + firm", panel("canay", 0.37), {}),
    "instruments": ("y ~ 1 | id + firm | x ~ z", panel(taus=0.37, lambda_=0.37), {"weights": "w"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_is_that_of_the_dense_matrix(both_ways, name):
    (formula, options, more), data = MODELS[name], workers()
    new = data.head(9).astype({"firm": float})
    new.loc[new.index[0], "firm"], new.loc[new.index[1], "x"] = np.nan, np.nan

    def work():
        fit = pickle.loads(pickle.dumps(rqpd(formula, options, data, **more)))
        assert fit._design.is_wide == (columns.WIDE == 10 and name not in ("pooled", "canay", "instruments"))
        with pytest.raises(DataError, match="not fitted on: '99'"):
            fit.predict(new.assign(firm=99))
        return fit.coef, fit.X, fit.predict(new), fit.predict(), fit.resid, fit.objective

    wide, dense = both_ways(work)
    assert wide[0].index.equals(dense[0].index)
    assert wide[2].isna().all(axis=1).tolist() == [True] * 2 + [False] * 7
    for ours, theirs in zip(wide, dense, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


SUMMARIES = {
    "wxy": {},
    "pairs": {"bsmethod": "pairs"},
    "wild": {"bsmethod": "wild"},
    "two clusters": {"bsmethod": Weighted(cluster=["id", "firm"])},
    "kernel": {"se": "kernel"},
    "jackknife": {"debias": True},
}


@pytest.mark.parametrize("name", ["free", "joint"])
@pytest.mark.parametrize("scheme", SUMMARIES)
@allows("jackknife-overshoots", "not-debiased", "short-unit-intervals")
def test_a_summary_is_that_of_the_dense_matrix(both_ways, name, scheme):
    (formula, options, more), data = MODELS[name], workers()

    def work():
        summary = rqpd(formula, options, data, **more).summary(R=4, rng=1, **SUMMARIES[scheme])
        found = [summary.params, summary.bse, summary.mean_effect.iloc[:, :2]]
        if scheme == "wild":
            found += [
                summary.predict(data.head()),
                summary.conf_int(method="studentized").filter(like="x[", axis=0),
            ]
        return found, [note for note in summary.notes if "biased, by" not in note]

    (wide, said), (dense, notes) = both_ways(work)
    assert said == notes
    for ours, theirs in zip(wide, dense, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_resamples_that_lose_a_level_keep_their_slopes(both_ways):
    data = workers()
    data.loc[(data.id < 2) & (data.t == 0), "firm"] = 99
    for options in (panel(taus=0.5), panel(taus=0.5, lambda_=0)):
        wide, dense = both_ways(
            lambda o=options: rqpd("y ~ x | id + firm", o, data).summary(R=20, bsmethod="pairs", rng=1).draws
        )
        assert 0 < wide["firm99[0.5]"].isna().sum() < 10 and wide.isna().equals(dense.isna())
        np.testing.assert_allclose(wide["x[0.5]"], dense["x[0.5]"], atol=1e-2, equal_nan=False)


def test_a_checkpoint_passes_between_the_dense_and_the_sparse_matrix(both_ways, tmp_path):
    def work():
        fit = rqpd("y ~ x | id + firm", panel(taus=0.5), workers())
        return fit.summary(R=4, rng=1, checkpoint=tmp_path / "run").draws

    pd.testing.assert_frame_equal(*both_ways(work), check_exact=True)


@pytest.mark.quantreg
def test_r_agrees(both_ways):
    formula, options, _ = MODELS["penalized"]
    assert all(both_ways(lambda: compare_with_r(rqpd(formula, options, workers())).ok))


def test_the_bias_of_short_units_is_told_and_removed():
    fit = rqpd("y ~ x | id + firm", panel(taus=0.9, lambda_=0), workers(4000, 210, periods=4))
    with expects("short-units") as heard:
        plain = fit.summary(R=4, rng=1)
    assert "'x[0.9]'" in str(heard["short-units"])
    truth, corrected = 1 + 0.3 * 1.2816, fit.summary(R=2, rng=1, debias="simulation")
    before, after = (one.params.loc["x", 0.9] - truth for one in (plain, corrected))
    assert before < -0.09 and abs(after) < abs(before) / 3


def test_unlinked_groups_lose_their_redundant_dummies_and_keep_the_slope():
    data = workers(1500, periods=5).assign(cell=lambda d: d.id % 50 * 5 + d.t)
    with expects("absorbed"):
        free = rqpd("y ~ x | id + cell", panel(taus=0.3, lambda_=0), data)
    small = rqpd("y ~ x | id + cell", panel(taus=0.3, lambda_=0.001), data)
    assert free.params.loc["x", 0.3] == pytest.approx(small.params.loc["x", 0.3], abs=0.005)


def test_no_dense_matrix_of_the_dummies_is_made():
    data = workers(8000, 600)
    tracemalloc.start()
    try:
        fit = rqpd("y ~ x | id + firm", panel(taus=0.5), data)
        fit.predict(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.converged and peak < 8 * len(data) * 600 / 4
