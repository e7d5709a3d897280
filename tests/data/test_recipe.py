"""New data, the training data's columns, and pickling."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyrqpd.data import prepare
from pyrqpd.errors import DataError
from rcompat.session import function

STATEFUL = (
    "log(firm.size) ~ poly(x, 3) + scale(z) * g + I(w - mean(w)) + cut(x, 3) + relevel(factor(k), '3') + o"
    " + as.numeric(factor(name)) + as.numeric(h) + I(o > 'mid') + factor(g, labels = c(3, 2, 1)) + bs(z, 4)"
    " + I(x * np.std(x)^power) + interaction(g, flag) | as.factor(id) + t | x"
)


def revived(recipe):
    return pickle.loads(pickle.dumps(recipe))


@pytest.mark.parametrize("rows", [[], [0], [9, 3, 3], slice(None)])
def test_some_training_rows_get_their_training_columns(frame, rows):
    made, recipe = prepare(STATEFUL, frame, cre="m", scope={"np": np, "power": 2})
    new = frame.iloc[rows].astype({"o": object, "h": object, "k": float, "id": float, "g": "category"})
    for version in (recipe, revived(revived(recipe))):
        result = version.new_rows(new, response=True)
        assert_allclose(result.X, made.in_data_order(made.X)[rows], atol=1e-14)
        assert_allclose(result.y, np.log(new["firm.size"]))
        assert_array_equal(made.units[result.unit], new.id)
        assert_array_equal(result.ids, new.id)
        assert result.index.equals(new.index)


@pytest.mark.quantreg
def test_transforms_extrapolate_as_in_r(frame):
    formula, new = "y ~ poly(x, 3) + scale(z) + bs(w, df = 5)", frame[["x", "z", "w"]][:20] * 3
    expected = function("""function(text, data, new) {
      bs <- splines::bs
      suppressWarnings(model.matrix(delete.response(terms(model.frame(as.formula(text), data))), new))
    }""")(formula, frame, new)
    recipe = prepare(f"{formula} | id", frame, scope={})[1]
    assert_allclose(recipe.new_rows(new.assign(id=1)).X, expected, rtol=1e-9, atol=1e-12)


def test_missing_inputs_and_unseen_units(frame):
    recipe = prepare("y ~ x + g + flag | name", frame, scope={})[1]
    new = {
        "x": [1, None, 3],
        "g": [None, "b", "c"],
        "flag": [True, False, None],
        "name": ["u02", "new", None],
    }
    result = recipe.new_rows(new)
    nan = np.nan
    assert_array_equal(result.X, [[1, 1, nan, nan, 1], [1, nan, 1, 0, 0], [1, 3, 0, 1, nan]])
    assert list(result.unit) == [1, -1, -1]
    assert list(result.ids[:2]) == ["u02", "new"] and pd.isna(result.ids[2])
    assert result.y is None


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("g", {"g": "d"}, "g has levels that the model was not fitted on: 'd'"),
        ("h", {"h": "unused"}, "not fitted on: 'unused'"),
        ("factor(t)", {"t": 6}, "not fitted on: '6'"),
        ("as.numeric(factor(t))", {"t": 6}, "not fitted on: '6'"),
        ("factor(g, labels = 1:3)", {"g": "d"}, "not fitted on: 'd'"),
        ("x", {"x": "1,5"}, "x holds text"),
        ("x", {"x": pd.Timestamp("2020")}, "x holds dates"),
        ("log(t)", {"t": 0}, "log of zero"),
        ("v", {}, "no column v in the new data"),
    ],
)
def test_new_data_that_do_not_fit(frame, term, change, message):
    recipe = prepare(f"y ~ {term} | id", frame, scope={"v": frame.x})[1]
    with pytest.raises(DataError, match=message):
        recipe.new_rows(frame.assign(**change))


def test_a_level_that_only_incomplete_rows_have_is_no_error(frame):
    recipe = prepare("y ~ lag(x) | id + t", frame, time="t", scope={})[1]
    assert_array_equal(np.isnan(recipe.new_rows(frame).X).any(axis=1), frame.t == 1)


def test_numbers_stored_as_categories_in_new_data_stay_numbers(frame):
    recipe = prepare("y ~ as.numeric(v) | id", frame.assign(v=frame.t * 10), scope={})[1]
    assert_array_equal(recipe.new_rows({"id": [1], "v": pd.Categorical([30])}).X, [[1, 30]])


@pytest.mark.parametrize("cre", ["m", "ad"])
def test_seen_units_keep_their_cre_columns_and_unseen_ones_get_their_own(columns, frame, cre):
    formula, options = "y ~ x | id | z + g", {"cre": cre, "time": "t", "weights": frame["firm.size"]}
    recipe = prepare(formula, frame, subset="id > 9", scope={}, **options)[1]
    changed = frame.assign(z=frame.z.mask(frame.id > 9, 99))
    assert_allclose(recipe.new_rows(changed).X, columns(formula, frame, **options), atol=1e-15)
    assert np.isnan(recipe.new_rows(frame[:2].assign(id=[None, 77], z=np.nan)).X[:, 2:]).all()


def test_lags_in_new_data_use_the_training_step(frame):
    recipe = prepare("y ~ lag(x) | id", frame, time="day", scope={})[1]
    new = pd.DataFrame({"id": 1, "x": [1.0, 2, 3], "day": ["2021-01-01", "2021-01-03", "2021-01-05"]})
    assert np.isnan(recipe.new_rows(new).X[:, 1]).all()
    new.loc[2, "day"] = "2021-01-02"
    assert_array_equal(recipe.new_rows(new).X[:, 1], [np.nan, 3, 1])
    with pytest.raises(DataError, match="column named 'day'"):
        recipe.new_rows(new.drop(columns="day"))
    with pytest.raises(DataError, match="time= as a column's name"):
        prepare("y ~ lag(x) | id", frame, time=-frame.t, scope={})[1].new_rows(frame)


def test_columns_and_variables_outlive_changes_to_the_data(frame):
    knots, before = np.array([-9.0, 0, 9]), frame.copy()
    made, recipe = prepare("y~cut(gaps,knots)+df$k|id", frame, scope={"knots": knots, "df": frame})
    frame.loc[:, ["w", "gaps", "k"]] = 0
    knots[1] = 1
    assert recipe.formula == "y ~ cut(gaps, knots) + df$k | id"
    assert_array_equal(recipe.kept, np.flatnonzero(before.gaps.notna()))
    for spec in ("w", before.w, before.w.tolist()):
        assert_array_equal(recipe.column(spec), before.w[made.index[made.position]])
    variables = revived(recipe).variables()
    assert set(variables) == {"y", "gaps", "knots", "df$k", "id"}
    assert_array_equal(variables["gaps"], before.gaps)
    assert_array_equal(variables["df$k"], before.k)
    assert list(variables["knots"]) == [-9, 0, 9]
    with pytest.raises(DataError, match="index of the vector"):
        recipe.column(before.w.sort_index())


def test_a_pickle_keeps_only_named_columns_and_those_constant_within_units(frame):
    noise = pd.DataFrame(np.random.default_rng(0).random((len(frame), 200)), frame.index).add_prefix("n")
    odd = {"lists": [[i] for i in range(len(frame))], "code": [lambda: 0] * len(frame)}
    recipe = prepare("y ~ gaps | id", frame.join(noise).assign(**odd), time="t", scope={"big": noise})[1]
    assert len(pickle.dumps(recipe)) < noise.to_numpy().nbytes / 8
    for name in ("w", "name", "gaps", "t", "id"):
        assert_array_equal(revived(recipe).column(name), recipe.column(name))
    for name, message in (("n1", "left out"), ("lists", "left out"), ("code", "did not survive")):
        with pytest.raises(DataError, match=message):
            revived(recipe).column(name)


def test_a_lambda_costs_a_pickle_only_its_new_rows(frame):
    recipe = revived(prepare("y ~ twice(x) | id", frame, scope={"twice": lambda x: 2 * x})[1])
    assert_array_equal(recipe.variables()["x"], frame.x)
    with pytest.raises(DataError, match="twice did not survive pickling"):
        recipe.new_rows(frame)
