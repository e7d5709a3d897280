"""Every container and column type gives the clean frame's design."""

import decimal
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyrqpd.data import prepare
from pyrqpd.system import saved

FORMULA = "y ~ x * g + flag + log(k + 1) + gaps + lag(z) + factor(t) + day | name"


def polars(data):
    return pytest.importorskip("polars").from_pandas(data)


def arrow(data):
    return pytest.importorskip("pyarrow").Table.from_pandas(data, preserve_index=False)


def polars_types(data):
    pl = pytest.importorskip("polars")
    types = {"g": pl.Enum(["a", "b", "c"]), "name": pl.Categorical, "day": pl.Date, "k": pl.UInt8}
    return polars(data).cast(types)


def arrow_types(data):
    pa = pytest.importorskip("pyarrow")
    table = arrow(data.astype({"g": "category"}).assign(day=data.day.dt.date))
    assert pa.types.is_date(table["day"].type)
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def excel(data):
    pytest.importorskip("openpyxl")
    data.to_excel(file := io.BytesIO(), index=False)
    return pd.read_excel(file)


def stata(data):
    data = data.assign(flag=data.flag.map({True: "TRUE", False: "FALSE"}), g=data.g.astype("category"))
    data.fillna({"flag": "FALSE"}).to_stata(file := io.BytesIO(), write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), order_categoricals=False)


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow columns": arrow_types,
    "objects": lambda d: d.astype(object),
    "categorical": lambda d: d.astype({"g": "category", "name": "category"}),
    "decimals": lambda d: d.assign(x=d.x.map(decimal.Decimal)),
    "sparse": lambda d: d.astype({"gaps": pd.SparseDtype(float)}),
    "time zone": lambda d: d.assign(day=d.day.dt.tz_localize("Asia/Tokyo")),
    "multi-index": lambda d: d.set_index(["name", "day"]),
    "duplicated index": lambda d: d.set_axis([0] * len(d)),
    "unused duplicate columns": lambda d: pd.concat([d, d.x.rename("u"), d.z.rename("u")], axis=1),
    "dict of arrays": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of series": lambda d: dict(d.items()),
    "records": lambda d: d.to_records(),
    "polars": polars,
    "polars types": polars_types,
    "arrow": arrow,
    "excel": excel,
    "stata": stata,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_frames_design(design, frame, form):
    data = frame[["y", "x", "z", "g", "flag", "k", "gaps", "t", "day", "name"]]
    data = data.assign(g=data.g.mask(data.x > 2), k=data.k.mask(data.x < -2))
    if form not in ("excel", "stata"):  # Neither keeps a logical column that has missing values.
        data["flag"] = data.flag.astype(object).mask(data.y > 3, None)
    expected = design(FORMULA, data, time="day")
    made, recipe = prepare(FORMULA, FORMS[form](data), time="day", scope={})
    assert (made.columns, made.n_dropped) == (expected.columns, expected.n_dropped)
    assert list(made.effect_names) == list(expected.effect_names)
    assert_allclose(made.X, expected.X, rtol=1e-15)
    assert_array_equal(made.y, expected.y)
    assert_array_equal(recipe.column("name"), made.units[made.unit_of_row])
    assert_array_equal(recipe.new_rows(data).X[recipe.kept], made.in_data_order(made.X))


def test_small_types_do_not_overflow(columns, frame):
    small = frame.assign(k=(frame.k * 20).astype(np.uint8), x=frame.x.astype(np.float32))
    X = columns("y ~ I(k^2) + I(-k) + k:t + I(x * 1e40) | id", small)
    k = frame.k * 20
    assert_allclose(X.iloc[:, 1:], np.c_[k**2, -k, small.x.astype(float) * 1e40, k * frame.t])


def test_a_fixed_offset_of_pytz_is_saved_without_pytz():
    days = pd.date_range("2020-01-01", periods=2, tz=pytest.importorskip("pytz").FixedOffset(120))
    data = pickle.dumps(saved.encode(days, {}))
    assert b"pytz" not in data
    assert saved.load_saved(1, pickle.loads(data)).astype(str).equals(days.astype(str))
