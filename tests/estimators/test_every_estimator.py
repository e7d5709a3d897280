"""What every estimator must do. A new one needs only its row in CALLS."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from pyrqpd import CheckpointError, DataError, panel, rqpd
from pyrqpd.estimators import ESTIMATORS
from pyrqpd.estimators.estimate import fit_model
from pyrqpd.estimators.pooled import Pooled
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.inference.bootstrap import Run, bootstrap
from pyrqpd.inference.corrections import CORRECTIONS, Plain
from pyrqpd.inference.covariance import as_formula, formula_errors
from pyrqpd.inference.schemes import SCHEMES, as_scheme
from tests.cautions import allows, expects

#: The formula and the options. Uneven quantiles and penalties keep the optimum from being flat.
CALLS = {
    "pfe": ("y ~ x + z | id", {"lambda_": 0.37}),
    "pfe alone": ("y ~ x + z | id", {"lambda_": 0.37, "joint": False}),
    "pfe unpenalized": ("y ~ x + z | id", {"lambda_": 0, "tau_intercepts": True}),
    "pfe instrumented": ("y ~ z | id | x ~ v", {"lambda_": 0.37}),
    "cre": ("y ~ x + z | id | x", {}),
    "pooled": ("y ~ x + z | id", {}),
    "pooled without an id": ("y ~ x + z", {}),
    "pooled instrumented": ("y ~ z | id | x ~ v", {}),
    "canay": ("y ~ x + z | id", {}),
    "mm": ("y ~ x + z | id", {}),
    "mm without an id": ("y ~ x + z", {}),
    "mm with two factors": ("y ~ x + z | id + t", {}),
}
TAUS = (0.23, 0.71)
ERRORS = (*SCHEMES, "kernel", "analytic")
every = pytest.mark.parametrize("name", CALLS)
pytestmark = allows("negative-scales")


def response(name, data, rng):
    """y = a + x + (1 + x) u / 2. An estimator without fixed effects gets a = 0."""
    has_effects = name.startswith(("pfe", "canay", "mm")) and "without" not in name
    return data.a * has_effects + data.x + (1 + data.x) * rng.normal(size=len(data)) / 2


def true_slopes():
    """Of x and z, by tau."""
    return np.array([1 + special.ndtri(TAUS) / 2, [0, 0]])


def sample(name, n_units=40, periods=9, seed=5):
    """An unbalanced panel with weights, in which v instruments x."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(periods - 3, periods + 1, n_units)
    unit, n = np.repeat(np.arange(n_units), sizes), sizes.sum()
    x, z, noise = rng.uniform(0, 3, n), *rng.normal(size=(2, n))
    data = pd.DataFrame({"id": unit + 1, "x": x, "z": z, "v": x + noise / 2, "w": rng.uniform(0.5, 2, n)})
    data = data.assign(t=data.groupby("id").cumcount(), a=rng.normal(size=n_units)[unit])
    return data.assign(y=response(name, data, rng))


def fitted(name, data=None, taus=TAUS, more="", **arguments):
    formula, options = CALLS[name]
    chosen, data = panel(name.split()[0], taus, **options), sample(name) if data is None else data
    return rqpd(formula.replace("z", f"z{more}"), chosen, data, **{"weights": "w"} | arguments)


def slopes(fit):
    return fit.params.loc[["x", "z"]].to_numpy()


def errors(fit, kind, draws):
    """The standard errors of `slopes`, as a summary has them, but without its slow check of the bias."""
    estimate, column = fit._estimate, fit._recipe.column
    if kind in SCHEMES:
        found = bootstrap(estimate, as_scheme(kind), column, Plain(), Run(draws, 1, 1)).review.errors
    else:
        found = np.sqrt(formula_errors(estimate, as_formula(kind), column).cov.diagonal())
    return found.reshape(fit.params.shape[::-1]).T[fit.params.index.get_indexer(["x", "z"])]


def supported(fit):
    return [kind for kind in ERRORS if kind in fit._estimate.model.traits.supports]


def typical(ratios):
    return np.exp(np.log(ratios).mean())


def tolerance(name):
    """A search ends within a hundredth of a standard error."""
    return 2e-3 if "instrumented" in name else 1e-5


def test_all_the_registered_estimators_are_here():
    assert {one.split()[0] for one in CALLS} == set(ESTIMATORS)
    assert all(isinstance(fitted(name)._estimate.model, ESTIMATORS[name.split()[0]]) for name in CALLS)


@every
def test_it_finds_slopes_that_move_with_tau(name):
    assert_allclose(slopes(fitted(name, sample(name, 250, 50))), true_slopes(), atol=0.07)


@every
def test_each_fitted_quantile_has_its_share_of_the_rows_below_it(name):
    data = sample(name, 30, 60)
    assert_allclose(np.average(fitted(name, data).resid < 0, axis=0, weights=data.w), TAUS, atol=0.02)


@every
def test_every_kind_of_error_matches_the_true_spread(name):
    rng, data = np.random.default_rng(1), sample(name, 60, 16)
    fit = fitted(name, data)
    others = np.array([response(name, data, rng) for _ in range(80)])
    spread = fit._estimate.model.solve(Sample(others[:, None])).beta.std(axis=0, ddof=1)
    spread = spread.T[fit.params.index.get_indexer(["x", "z"])]
    for kind in supported(fit):
        ratios = errors(fit, kind, 40) / spread
        assert 0.8 < typical(ratios) < 1.3 and ((ratios > 0.55) & (ratios < 1.7)).all(), (kind, ratios)


@every
def test_what_it_does_not_declare_is_refused(name):
    fit = fitted(name)
    traits, method = fit._estimate.model.traits, name.split()[0]
    calls = {
        "kernel": lambda: fit.summary("kernel"),
        "analytic": lambda: fit.summary("analytic"),
        "lambda": lambda: rqpd(CALLS[name][0], panel(method, lambda_=0.37), sample(name)),
        "observed": lambda: fit.predict(observed=sample(name)),
        "plot_effects": fit.plot_effects,
    }
    for feature in calls.keys() - traits.supports:
        with pytest.raises(ValueError, match="does not apply"):
            calls[feature]()


@functools.cache
def before_the_nudges(name):
    fit = fitted(name, sample(name, 50, 12))
    return slopes(fit), {kind: errors(fit, kind, 16) for kind in supported(fit)}


@every
@pytest.mark.parametrize("nudge", ["mirror y", "shift and rescale"])
def test_estimates_and_errors_are_equivariant(name, nudge):
    data, (before, errors_before) = sample(name, 50, 12), before_the_nudges(name)
    if nudge == "mirror y":
        fit, factor = fitted(name, data.assign(y=-data.y), [1 - tau for tau in TAUS]), -1
    else:
        moved = data.assign(y=300 + 50 * data.y, x=data.x / 10 + 2, z=1000 - 40 * data.z, v=7 - data.v)
        fit, factor = fitted(name, moved), np.array([[500], [-50 / 40]])
    assert_allclose(slopes(fit) / factor, before, atol=10 * tolerance(name))
    for kind, expected in errors_before.items():
        ratios = errors(fit, kind, 16) / np.abs(factor) / expected
        # The wild scheme's weights, and those of rows that are their own units, then go to other rows.
        is_redrawn = kind == "wild" and (nudge == "mirror y" or "without" not in name)
        assert_allclose(
            typical(ratios) if is_redrawn else ratios, 1, rtol=0.45 if is_redrawn else 0.02, err_msg=kind
        )


@every
@pytest.mark.parametrize("nudge", ["drop a unit", "add noise", "add a quantile", "one wild y"])
def test_a_nudge_moves_estimates_and_errors_little(name, nudge):
    data, (before, errors_before) = sample(name, 50, 12), before_the_nudges(name)
    wild = data.assign(y=data.y.mask(data.index == 7, 1e5))
    if nudge == "one wild y" and name.startswith(("canay", "mm")):  # these begin with least squares
        with expects("outlier") as heard:
            fitted(name, wild.iloc[::-1])
        assert "index 7 " in str(heard["outlier"])
        return
    fit = {
        "drop a unit": lambda: fitted(name, data[data.id != 50]),
        "add noise": lambda: fitted(name, data.assign(n=np.sin(data.index**2)), more=" + n"),
        "add a quantile": lambda: fitted(name, data, [*TAUS, 0.47]),
        "one wild y": lambda: fitted(name, wild),
    }[nudge]()
    is_exact = nudge == "add a quantile" and name not in ("pfe", "pfe unpenalized")  # those share effects
    moves = np.abs(slopes(fit)[:, :2] - before) / errors_before["pairs"]
    assert moves.max() < (0.02 if is_exact else 1), moves
    for kind, expected in errors_before.items():
        ratio = typical(errors(fit, kind, 16)[:, :2] / expected)
        assert ratio == pytest.approx(1, rel=0.05 if is_exact else 0.45), kind


class LeastSquares(Pooled):
    """An impostor, which ignores tau. It declares all that a pooled fit does."""

    def solve(self, sample, guess=None):
        X, n_taus = self.design.X, len(self.panel.taus)
        beta = [np.linalg.solve(X.T * w @ X, X.T @ (w * y)) for y, w in sample.members(self.design)]
        none = np.zeros((len(beta), n_taus, 0))
        return Coefficients(
            np.stack([beta] * n_taus, axis=1), none, np.zeros(len(beta), int), np.ones(len(beta), bool)
        )


@pytest.mark.parametrize(
    ("check", "arguments"),
    [
        (test_it_finds_slopes_that_move_with_tau, ()),
        (test_each_fitted_quantile_has_its_share_of_the_rows_below_it, ()),
        (test_every_kind_of_error_matches_the_true_spread, ()),
        (test_a_nudge_moves_estimates_and_errors_little, ("one wild y",)),
    ],
    ids=["slopes", "shares", "errors", "nudge"],
)
def test_least_squares_in_disguise_fails_this_suite(check, arguments, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "pooled", LeastSquares)
    monkeypatch.setitem(CALLS, "pooled impostor", CALLS["pooled"])
    assert np.ptp(fitted("pooled impostor").params.loc["x"]) == 0
    with pytest.raises(AssertionError):
        check("pooled impostor", *arguments)


@every
def test_it_names_each_coefficient_once(name):
    fit = fitted(name)
    assert fit.coef.index.is_unique and fit.coef["z[0.71]"] == fit.params.loc["z", 0.71]


@every
def test_a_batch_is_its_members_fitted_one_by_one(name):
    model, rng = fitted(name)._estimate.model, np.random.default_rng(1)
    ys = model.design.y + rng.normal(size=(3, len(model.design.y)))
    for y, beta in zip(ys, model.solve(Sample(ys[:, None])).beta, strict=True):
        assert_allclose(
            beta, fit_model(replace(model, design=replace(model.design, y=y))).beta, atol=tolerance(name)
        )


@every
def test_a_samples_weights_multiply_the_rows_weights(name):
    model = fitted(name)._estimate.model
    by_unit = np.random.default_rng(1).exponential(size=len(model.design.sizes))
    found = model.solve(Sample(model.design.y[None, None], by_unit[None])).beta[0]
    weighted = replace(model.design, weights=model.design.weights * by_unit[model.design.unit_of_row])
    assert_allclose(found, fit_model(replace(model, design=weighted)).beta, atol=tolerance(name))


@every
def test_row_order_and_id_labels_change_nothing(name):
    data = sample(name).sample(frac=1, random_state=1).assign(id=lambda d: "u" + (d.id * 7 % 41).astype(str))
    assert_allclose(fitted(name, data).params, fitted(name).params, atol=1e-5)


@every
def test_it_predicts_its_fitted_values_also_after_pickling(name):
    fit, data = fitted(name), sample(name)
    for one in (fit, pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(one.predict(data), fit.fittedvalues)
    assert_allclose(fit.fittedvalues + fit.resid, np.column_stack([data.y, data.y]))


@every
def test_collinear_columns_are_named(name):
    with pytest.raises(DataError, match=r"'[xz]' is a combination of '[xz]'"):
        fitted(name, sample(name).assign(z=lambda d: 2 * d.x))


@pytest.mark.parametrize("debias", [False, *CORRECTIONS])
@pytest.mark.parametrize("scheme", SCHEMES)
@every
def test_each_scheme_and_correction_works_or_is_refused_by_name(name, scheme, debias):
    fit = fitted(name)
    supports = fit._estimate.model.traits.supports
    if scheme not in supports or (debias and debias not in supports):
        with pytest.raises(ValueError, match=rf"method='{fit.panel.method}'|with instruments"):
            fit.summary(bsmethod=scheme, debias=debias)
        return
    if (scheme, debias) == ("wild", "simulation"):
        with pytest.raises(ValueError, match="bsmethod='wild'"):
            fit.summary(bsmethod=scheme, debias=debias)
        return
    table = fit.summary(bsmethod=scheme, debias=debias, R=12, rng=1, n_jobs=1).tidy().query("term == 'x'")
    assert table.std_error.between(0.04, 0.4).all()
    short_unit_bias = 0.1  # up to a quarter of the slopes' distance from 1, in units of 6 to 9 rows
    assert (abs(table.estimate - true_slopes()[0]) < 4 * table.std_error + short_unit_bias).all()


@every
def test_workers_checkpoints_and_pickles_keep_its_draws(name, tmp_path):
    fit, arguments = (
        fitted(name, backend="numpy"),
        {"bsmethod": "pairs", "rng": 1, "checkpoint": tmp_path / "draws"},
    )
    whole = fit.summary(bsmethod="pairs", R=7, rng=1, n_jobs=1)
    fit.summary(R=3, **arguments)
    resumed = pickle.loads(pickle.dumps(fit)).summary(R=7, n_jobs=2, **arguments)
    assert pickle.loads(pickle.dumps(resumed)).draws.equals(whole.draws)
    with pytest.raises(CheckpointError):
        changed = "v" if "instrumented" in name else "t" if "two factors" in name else "z"
        fitted(name, sample(name).assign(**{changed: lambda d: d[changed] % 3})).summary(R=7, **arguments)


@every
def test_missing_values_drop_their_rows(name):
    data = sample(name)
    holed = fitted(name, data.assign(z=data.z.mask(data.index == 4)))
    assert holed.n_dropped == 1 and holed.params.equals(fitted(name, data.drop(4)).params)
    assert holed.predict(data.head(2).assign(z=[np.nan, 1]))[0.23].isna().tolist() == [True, False]


@every
def test_its_summary_tests_plots_and_makes_tables(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pytest.importorskip("maketables")
    summary = fitted(name).summary(bsmethod="pairs", R=20, rng=1)
    assert summary.wald_test("x = 0").pvalue < 1e-4 and summary.test_equal_slopes("x").df == 1
    assert summary.mean_effect.loc["x", "Value"] == pytest.approx(1, abs=0.25)
    assert len(summary.plot(["x", "z"])) == 2 and f"{summary.params.loc['x', 0.23]:.3f}" in summary.to_latex()
    assert summary.predict(sample(name).head(3), effects=False).notna().all(axis=None)
    pyplot.close("all")
