"""Columns that unpenalized effects absorb are dropped, and the rest is fitted."""

import numpy as np
import pandas as pd
import pytest

from pyrqpd import DataError, options, panel
from pyrqpd.data import columns, prepare
from pyrqpd.estimators import ESTIMATORS, absorbed, checks, resamples
from pyrqpd.estimators.estimate import fit_model
from pyrqpd.estimators.samples import Sample
from pyrqpd.solver.wide import equations
from tests.cautions import allows, expects
from tests.panels import frame

FREE = panel(taus=0.43, lambda_=0)
WITH_EFFECTS = {"pfe": FREE, "canay": panel("canay", 0.43), "mm": panel("mm", 0.43)}


@pytest.fixture
def workers():
    """Three workers are alone in their firms, and the other firms are small."""
    rng = np.random.default_rng(1)
    data = frame([5] * 100, rng)
    firm = np.where(rng.random(500) < 0.15, rng.integers(0, 30, 500), rng.integers(0, 30, 100)[data.id])
    firm = np.where(data.id < 3, 50 + data.id, firm)
    return data.assign(firm=firm, g=data.id % 2, age=data.t + data.id % 7, gdp=np.sin(data.t))


@pytest.fixture(params=["dense", "sparse"])
def storage(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(columns, "WIDE", 10)
        monkeypatch.setattr(equations, "WIDE", 10)


def build(formula, chosen, data):
    estimator = ESTIMATORS[chosen.method]
    design, recipe = prepare(formula, data, scope={}, **estimator.reading(chosen))
    model = absorbed.without_absorbed(estimator.of(design, chosen, options.as_control(None), "numpy"))
    checks.check(model)
    return model, recipe.without(model.design.absorbed)


def slope(model):
    return fit_model(model).beta[0, model.design.columns.index("x")]


@pytest.mark.parametrize("method", WITH_EFFECTS)
@pytest.mark.parametrize(
    "typed, meant, dropped",
    [
        ("y ~ g + x + a | id", "y ~ x | id", ("g", "a")),
        ("y ~ gdp + age + x | id + t", "y ~ x | id + t", ("gdp", "age")),
        ("y ~ x + t + age | id", "y ~ x + t | id", ("age",)),
    ],
)
def test_the_model_is_that_without_the_absorbed_columns(workers, method, typed, meant, dropped):
    with expects("absorbed") as heard:
        model, recipe = build(typed, WITH_EFFECTS[method], workers)
    other, other_recipe = build(meant, WITH_EFFECTS[method], workers)
    assert model.design.absorbed == dropped and model.design.columns == other.design.columns
    assert ("identified only relative" in str(heard["absorbed"])) == (
        "t + age" in typed and "gdp" not in typed
    )
    assert slope(model) == slope(other) and recipe.terms == other_recipe.terms
    np.testing.assert_array_equal(recipe.new_rows(workers).X, other_recipe.new_rows(workers).X)


def test_period_effects_absorb_under_a_penalty_too_and_penalized_ones_do_not(workers):
    with expects("absorbed"):
        assert build("y ~ x + g + gdp | id + t", panel(), workers)[0].design.absorbed == ("gdp",)


@pytest.mark.parametrize("method", WITH_EFFECTS)
def test_mistakes_are_still_refused(workers, method):
    with pytest.raises(DataError, match=r"'I\(2 \* x\)' is a combination of 'x'"):
        build("y ~ g + x + I(2 * x) | id + t", WITH_EFFECTS[method], workers)
    with pytest.raises(DataError, match=r"absorb.*'g'"):
        build("y ~ g | id + t", WITH_EFFECTS[method], workers)


@allows("absorbed")
def test_unlinked_firms_cost_only_dummies_whatever_their_labels(workers, storage):
    model, recipe = build("y ~ x | id + firm", FREE, workers)
    assert {"firm50", "firm51", "firm52"} <= set(model.design.absorbed) <= set(model.design.dummies)
    relabelled, _ = build("y ~ x | id + firm", FREE, workers.assign(firm=-workers.firm))
    assert slope(model) == pytest.approx(slope(relabelled), abs=1e-6)
    # A missing firm must not pass for the baseline because the column that marks it was dropped.
    new = recipe.without(("firm1",)).new_rows(workers.head(2).assign(firm=[np.nan, 50]))
    assert np.isnan(new.X @ np.ones(new.X.shape[1])).tolist() == [True, False]


@allows("absorbed")
@pytest.mark.parametrize("chosen", [FREE, panel(taus=0.43, lambda_=0.37)], ids=["free", "penalized"])
def test_a_resample_that_misses_a_firm_keeps_its_slope(workers, storage, chosen):
    model, _ = build("y ~ x | id + firm", chosen, workers)
    counts = np.random.default_rng(0).multinomial(100, [0.01] * 100, 3).astype(float)
    sample = Sample(model.design.y[None, None], counts, counts)
    lost, j = resamples.lost_columns(model, sample), model.design.columns.index("x")
    assert lost.any() and not lost[:, j].any()
    for times, found, missed in zip(counts.astype(int), model.solve(sample).beta, lost, strict=True):
        drawn = pd.concat(
            workers[workers.id == i].assign(id=k) for k, i in enumerate(np.arange(100).repeat(times))
        )
        assert found[0, j] == pytest.approx(slope(build("y ~ x | id + firm", chosen, drawn)[0]), abs=1e-6)
        absent = {f"firm{k}" for k in set(workers.firm) - set(drawn.firm)} & set(model.design.columns)
        assert absent <= set(np.array(model.design.columns)[missed])


@allows("absorbed")
def test_a_resample_that_misses_a_slope_loses_everything(workers):
    model, _ = build("y ~ x + rare | id + firm", FREE, workers.assign(rare=(workers.id == 9) * workers.t))
    counts = np.ones((2, 100))
    counts[1, 9] = 0
    lost = resamples.lost_columns(model, Sample(model.design.y[None, None], counts, counts))
    assert not lost[0].any() and lost[1].all()
