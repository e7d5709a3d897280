"""Periods, lags and differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyrqpd.errors import DataError
from rcompat.formula import FormulaError
from tests.cautions import allows

CALENDARS = {
    "years": np.arange(1990, 2004),
    "every fifth year": np.arange(1950, 2020, 5),
    "months as fractions": np.round(2000 + np.arange(14) / 12, 3),
    **{
        frequency: pd.date_range("2019-10-28", periods=14, freq=frequency)
        for frequency in ["YS", "YE", "BYE", "2YS", "QS", "QE", "BQE", "MS", "ME", "BME", "W", "4W", "D", "h"]
    },
    "days over a change of clocks": pd.date_range("2021-03-22", periods=14, tz="Europe/Paris"),
    "hours over a change of clocks": pd.date_range("2021-10-31", periods=14, freq="h", tz="Europe/Paris"),
    "python dates": pd.date_range("2019-01-01", periods=14, freq="MS").date,
    "periods": pd.period_range("2019Q3", periods=14, freq="Q"),
    "categories": pd.Categorical(list("nmlkjihgfedcba"), list("nmlkjihgfedcba"), ordered=True),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_neighbours_differ_by_one_and_gaps_by_more(design, frame, calendar):
    periods = np.array([0, 1, 2, 7, 13])
    made = design("y ~ x | id", frame.assign(when=CALENDARS[calendar][periods[frame.t - 1]]), time="when")
    assert_array_equal(made.time, np.tile(periods, 41))
    assert_array_equal(made.y, frame.sort_values(["id", "t"]).y)


def shifted(data, column, k):
    lookup = data.set_index(["id", "t"])[column]
    return pd.Series(lookup.reindex(pd.MultiIndex.from_arrays([data.id, data.t - k])).to_numpy(), data.index)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(x)", lambda d: shifted(d, "x", 1)),
        ("lag(gaps, 2)", lambda d: shifted(d, "gaps", 2)),
        ("lag(k, k = -1)", lambda d: shifted(d, "k", -1)),
        ("lag(x, 0)", lambda d: d.x),
        ("lag(h)", lambda d: shifted(d.assign(p=1.0 * (d.h == "p")), "p", 1)),
        ("lag(flag)", lambda d: shifted(d.assign(p=1.0 * d.flag), "p", 1)),
        ("diff(x)", lambda d: d.x - shifted(d, "x", 1)),
        ("diff(x, 2)", lambda d: d.x - shifted(d, "x", 2)),
        ("lag(diff(x))", lambda d: shifted(d, "x", 1) - shifted(d, "x", 2)),
    ],
)
@allows("period-gaps")
def test_lags_stay_within_units_and_respect_gaps(columns, frame, term, expected):
    data = frame[frame.k != 3]
    X, wanted = columns(f"y ~ {term} | id", data, time="t"), expected(data).dropna()
    assert_array_equal(X.index, wanted.index)
    assert_array_equal(X.iloc[:, 1], wanted)


def test_lags_reach_rows_outside_the_subset(columns, frame):
    X = columns("y ~ lag(x) | id", frame, time="t", subset="t >= 4")
    assert_array_equal(X["lag(x)"], shifted(frame, "x", 1)[frame.t >= 4])


def test_lags_need_time(design, frame):
    with pytest.raises(FormulaError, match="need time="):
        design("y ~ diff(x) | id", frame)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (lambda d: d.t.mask((d.id == 7) & (d.t == 2), 3), r"duplicate \(id, when\) pairs.*\(7, 3\)"),
        (lambda d: d.t.astype(str), "when .* must hold numbers, dates"),
        (lambda d: np.sqrt(d.t), "when .* equal steps"),
        (lambda d: d.t.map({1: 202011, 2: 202012, 3: 202101, 4: 202102, 5: 202103}), "dates as digits"),
        (lambda d: 1 / (d.t - 1), "when has infinite"),
        (lambda d: d.t * np.nan, "when is missing in every row"),
    ],
)
def test_times_that_cannot_be_used(design, frame, time, message):
    with pytest.raises(DataError, match=message):
        design("y ~ lag(x) | id", frame.assign(when=time), time="when")


def test_duplicates_count_only_among_the_rows_used(design, frame):
    doubled = pd.concat([frame.assign(copy=1), frame.assign(copy=2)])
    assert len(design("y ~ x | id", doubled, time="t", subset="copy == 2").y) == len(frame)
    with pytest.raises(DataError, match="duplicate"):
        design("y ~ x | id", doubled, time="t")
