"""What every estimator must do. A new one needs only its row in CALLS."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyrqpd import CheckpointError, DataError, panel, rqpd, simulate_panel
from pyrqpd.estimators import ESTIMATORS
from pyrqpd.estimators.estimate import fit_model
from pyrqpd.estimators.samples import Sample
from pyrqpd.inference.corrections import CORRECTIONS
from pyrqpd.inference.schemes import SCHEMES

#: The formula and the options. Uneven quantiles and penalties keep the optimum from being flat.
CALLS = {
    "pfe": ("y ~ x + z | id", {"lambda_": 0.37}),
    "pfe alone": ("y ~ x + z | id", {"lambda_": 0.37, "joint": False}),
    "pfe unpenalized": ("y ~ x + z | id", {"lambda_": 0, "tau_intercepts": True}),
    "pfe instrumented": ("y ~ z | id | x ~ v", {"lambda_": 0.37}),
    "cre": ("y ~ x + z | id | x", {}),
    "pooled": ("y ~ x + z | id", {}),
    "canay": ("y ~ x + z | id", {}),
    "mm": ("y ~ x + z | id", {}),
    "mm with two factors": ("y ~ x + z | id + t", {}),
}
pytestmark = [
    pytest.mark.parametrize("name", CALLS),
    pytest.mark.filterwarnings("ignore::pyrqpd.ModelWarning"),
]


def sample(n_units=40):
    rng = np.random.default_rng(5)
    data = simulate_panel(n_units, 9, rng=rng)
    data = data[data.t <= rng.integers(6, 10, n_units)[data.id - 1]]
    return data.assign(
        z=rng.normal(size=len(data)), w=rng.uniform(0.5, 2, len(data)), v=data.x + rng.normal(size=len(data))
    )


def fitted(name, data=None, **arguments):
    formula, options = CALLS[name]
    chosen = panel(name.split()[0], [0.37, 0.61], **options)
    return rqpd(formula, chosen, sample() if data is None else data, **{"weights": "w"} | arguments)


def tolerance(name):
    """A search starts from its own data's first stage, and ends within a part of a standard error."""
    return 0.03 if "instrumented" in name else 1e-5


def test_it_is_among_the_registered_estimators_and_all_of_those_are_here(name):
    assert {one.split()[0] for one in CALLS} == set(ESTIMATORS)
    assert isinstance(fitted(name)._estimate.model, ESTIMATORS[name.split()[0]])


def test_it_finds_known_slopes(name):
    slopes = fitted(name, sample(600)).params.loc[["x", "z"]]
    assert_allclose(slopes, [[1, 1], [0, 0]], atol=0.07)


def test_it_names_each_coefficient_once(name):
    fit = fitted(name)
    assert fit.coef.index.is_unique and fit.coef["z[0.61]"] == fit.params.loc["z", 0.61]


def test_a_batch_is_its_members_fitted_one_by_one(name):
    model, rng = fitted(name)._estimate.model, np.random.default_rng(1)
    ys = model.design.y + rng.normal(size=(3, len(model.design.y)))
    for y, beta in zip(ys, model.solve(Sample(ys[:, None])).beta, strict=True):
        assert_allclose(
            beta, fit_model(replace(model, design=replace(model.design, y=y))).beta, atol=tolerance(name)
        )


def test_a_samples_weights_multiply_the_rows_weights(name):
    data, by_unit = sample(), np.random.default_rng(1).exponential(size=40)
    model = fitted(name)._estimate.model
    found = model.solve(Sample(model.design.y[None, None], by_unit[None])).beta[0]
    weighted = replace(model.design, weights=(data.w * by_unit[data.id - 1]).to_numpy())
    assert_allclose(found, fit_model(replace(model, design=weighted)).beta, atol=tolerance(name))


def test_row_order_and_id_labels_change_nothing(name):
    data = sample().sample(frac=1, random_state=1).assign(id=lambda d: "u" + (d.id * 7 % 41).astype(str))
    assert_allclose(fitted(name, data).params, fitted(name).params, atol=1e-5)


def test_it_predicts_its_fitted_values_also_after_pickling(name):
    fit, data = fitted(name), sample()
    for one in (fit, pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(one.predict(data), fit.fittedvalues)
    assert_allclose(fit.fittedvalues + fit.resid, np.column_stack([data.y, data.y]))


def test_collinear_columns_are_named(name):
    with pytest.raises(DataError, match=r"'[xz]' is a combination of '[xz]'"):
        fitted(name, sample().assign(z=lambda d: 2 * d.x))


@pytest.mark.parametrize("debias", [False, *CORRECTIONS])
@pytest.mark.parametrize("scheme", SCHEMES)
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
    table = fit.summary(bsmethod=scheme, debias=debias, R=30, rng=1).tidy().query("term == 'x'")
    assert table.std_error.between(0.01, 0.12).all() and (abs(table.estimate - 1) < 4 * table.std_error).all()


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
        changed = {"pfe instrumented": "v", "mm with two factors": "t"}.get(name, "z")
        fitted(name, sample().assign(**{changed: lambda d: d[changed] % 4})).summary(R=7, **arguments)


def test_missing_values_drop_their_rows(name):
    data = sample()
    holed = fitted(name, data.assign(z=data.z.mask(data.index == 4)))
    assert holed.n_dropped == 1 and holed.params.equals(fitted(name, data.drop(4)).params)
    assert holed.predict(data.head(2).assign(z=[np.nan, 1]))[0.37].isna().tolist() == [True, False]


def test_its_summary_tests_plots_and_makes_tables(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pytest.importorskip("maketables")
    summary = fitted(name).summary(bsmethod="pairs", R=20, rng=1)
    assert summary.wald_test("x = 0").pvalue < 1e-6 and summary.test_equal_slopes("x").df == 1
    assert summary.mean_effect.loc["x", "Value"] == pytest.approx(1, abs=0.1)
    assert len(summary.plot(["x", "z"])) == 2 and f"{summary.params.loc['x', 0.37]:.3f}" in summary.to_latex()
    assert summary.predict(sample().head(3), effects=False).notna().all(axis=None)
    pyplot.close("all")
