"""Formulas that name no units, and the dropping of singletons."""

import pickle

import numpy as np
import pandas as pd
import pytest

from pyrqpd.data import prepare
from rcompat.formula import FormulaError


@pytest.mark.parametrize("options", [{}, {"absorb_factors": True}, {"drop_singletons": True}])
def test_each_row_is_its_own_unit(frame, options):
    design, recipe = prepare("y ~ x + gaps + g", frame, allow_no_id=True, scope={}, **options)
    used = frame.dropna(subset="gaps")
    assert not design.has_id and (design.sizes == 1).all() and design.n_singletons == 0
    assert design.index.equals(used.index) and design.n_dropped == len(frame) - len(used)
    np.testing.assert_array_equal(design.y, used.y)
    new = pickle.loads(pickle.dumps(recipe)).new_rows(used[["x", "gaps", "g"]])
    np.testing.assert_array_equal(new.X, design.X)
    assert (new.unit == -1).all()


def test_instruments_dots_and_variables_of_the_caller(frame):
    design, _ = prepare("y ~ . | x ~ z", frame[["y", "x", "z", "w"]], allow_no_id=True, scope={})
    assert design.columns == ("(Intercept)", "w", "x")
    assert (design.endogenous, design.instrument_names) == ("x", ("z",))
    design, _ = prepare("a ~ b", None, allow_no_id=True, scope={"a": [1.0, 2, 4], "b": [1.0, 3, 2]})
    assert design.X[:, 1].tolist() == [1, 3, 2]


def test_a_formula_with_an_id_reads_as_before(frame):
    design, _ = prepare("y ~ x | id", frame, allow_no_id=True, scope={})
    assert design.has_id and len(design.sizes) == frame.id.nunique()


def test_what_needs_an_id_says_so(frame):
    with pytest.raises(FormulaError, match=r"no bar.*'pooled'.*'mm'"):
        prepare("y ~ x", frame, scope={})
    with pytest.raises(FormulaError, match=r"no id.*'pooled'"):
        prepare("y ~ 1 | x ~ z", frame, scope={})
    with pytest.raises(FormulaError, match="within units, and the formula names none"):
        prepare("y ~ lag(x)", frame, allow_no_id=True, time="t", scope={})


def test_singletons_are_dropped_in_turn_and_the_dummies_stay():
    data = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2, 3, 4, 4], "f": list("ababababc")})
    data = data.assign(y=np.arange(9.0) ** 2, x=np.sin(np.arange(9)))
    design, _ = prepare("y ~ x | id + f", data, drop_singletons=True, scope={})
    assert design.index.tolist() == [0, 1, 2, 3, 4, 5] and design.n_singletons == design.n_dropped == 3
    assert design.columns == ("(Intercept)", "x", "fb") and design.factors == ()
