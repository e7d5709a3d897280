"""Data as people's files have them give the clean result, or a message whose advice leads to it."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyrqpd import DataError, DataWarning, FormulaError, ModelWarning, panel, rqpd, simulate_panel
from rcompat import RRandom
from tests.cautions import allows, expects

OPTIONS = panel(taus=0.37, lambda_=0.3)


@pytest.fixture
def data():
    return simulate_panel(12, 6, rng=1).round(2).assign(union=lambda d: (d.x > 6) * 1)


def slopes(data, formula="y ~ lag(x) | id", **arguments):
    return rqpd(formula, OPTIONS, data, time="t", **arguments).params.to_numpy()


MONTHS = pd.date_range("2001-10-01", periods=6, freq="MS")
TIMES = {
    "quarters with a point": [2001.3, 2001.4, 2002.1, 2002.2, 2002.3, 2002.4],
    "quarters as digits": [20013, 20014, 20021, 20022, 20023, 20024],
    "quarters as text": ["2001q3", "2001q4", "2002q1", "2002q2", "2002q3", "2002q4"],
    "months with a point": [2001.10, 2001.11, 2001.12, 2002.01, 2002.02, 2002.03],
    "months as digits": MONTHS.year * 100 + MONTHS.month,
    "months as Stata prints them": [f"{day.year}m{day.month}" for day in MONTHS],
    "days as digits": MONTHS.strftime("%Y%m%d").astype(int),
    "day first": MONTHS.strftime("%d/%m/%Y"),
    "month first": MONTHS.strftime("%m/%d/%Y"),
    "ISO text": MONTHS.strftime("%Y-%m-%d"),
    "day and month swapped": pd.to_datetime(MONTHS.strftime("%d/%m/%Y")),
    "Excel": (MONTHS - pd.Timestamp("1899-12-30")).days,
    "Stata days": (MONTHS - pd.Timestamp("1960-01-01")).days,
}
#: Valid times can look like these, so they only get a caution.
GUESSES = {"quarters with a point", "months with a point", "day and month swapped", "Excel", "Stata days"}


@pytest.mark.parametrize("kind", TIMES)
def test_the_advice_on_coded_times_works_to_the_letter(data, kind):
    clean, data = slopes(data), data.assign(t=np.asarray(TIMES[kind])[data.t - 1])
    with pytest.raises((DataError, DataWarning)) as error:  # a caution is an error in the tests
        slopes(data)
    assert (error.type is DataWarning) == (kind in GUESSES)
    exec(re.search("`(.*)`", str(error.value))[1], {"pandas": pd, "data": data})
    assert_allclose(slopes(data), clean)


def test_numbers_read_as_nanoseconds_are_named(data):
    with pytest.raises(DataError, match="nanoseconds"):
        slopes(data.assign(t=pd.to_datetime(200109 + data.t)))


def test_rows_lost_to_gaps_are_counted_and_numbering_the_periods_keeps_them(data):
    with pytest.warns(DataWarning, match="missing in 12 of the rows because of gaps in t.*number them"):
        slopes(data.assign(t=data.t + (data.t > 3)))
    with pytest.warns(DataWarning, match="missing in 1 of the rows.* id 1 at 2"):
        slopes(data.drop(index=2), "y ~ lead(x) | id")


def stata(data, **options):
    file = io.BytesIO()
    labels = {"union": {0: "no", 1: "yes"}, "t": {t: f"wave {t}" for t in range(1, 8)}}
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def test_statas_value_labels(data):
    clean = slopes(data, "y ~ union | id")
    with pytest.warns(DataWarning, match="read_stata.*factor\\(union, ordered = FALSE\\)"):
        assert "union is ordered" in rqpd("y ~ union | id", OPTIONS, stata(data)).call
    assert_allclose(slopes(stata(data), "y ~ factor(union, ordered = FALSE) | id"), clean)
    assert_allclose(rqpd("y ~ union | id", OPTIONS, stata(data, order_categoricals=False)).params, clean)
    for subset in ("union != 1", "union %in% c(0, 1)", "t > 2"):
        with pytest.raises(DataError, match="convert_categoricals=False"):
            slopes(stata(data), subset=subset)
    assert rqpd("y ~ x | id", OPTIONS, stata(data), subset="union != 'yes'").nobs == (data.union == 0).sum()
    with pytest.warns(DataWarning, match="'wave 2', 'wave 4'.*convert_categoricals=False"):
        slopes(stata(data[data.t != 3]))


def test_a_stray_id_is_named_though_lags_drop_its_row(data):
    data = data.assign(id="u" + data.id.astype(str))
    stray = data.assign(id=data.id.mask(data.index == 5, "u1 "))
    with pytest.warns(DataWarning, match="only by spaces"):
        slopes(stray)
    assert_allclose(slopes(stray.assign(id=stray.id.str.strip().str.lower())), slopes(data))


@pytest.mark.parametrize("pattern", ["{} kg", "{}kg", "EUR {}", "{} m2", "R${}", "{} km/h"])
def test_numbers_with_units(data, pattern):
    text = data.assign(x=data.x.map(pattern.format))
    with pytest.raises(DataWarning, match=r"arrived as text with a unit.*\[numbers-as-text\]") as error:
        slopes(text)
    unit = re.search("remove '(.*)' with", str(error.value))[1]
    assert_allclose(slopes(text.assign(x=pd.to_numeric(text.x.str.replace(unit, "")))), slopes(data))


def test_numbered_names_and_a_few_classes_stay_factors():
    data = simulate_panel(30, 12, rng=1).assign(
        a=lambda d: "wave " + d.t.astype(str), b=lambda d: (d.x // 5).astype(str) + " years"
    )
    assert len(slopes(data, "y ~ a + b | id")) > 12


@pytest.mark.parametrize("culprit", ["#DIV/0!", "K200"])
def test_the_values_that_made_a_column_text_are_quoted(data, culprit):
    text = data.assign(x=data.x.astype(str).mask(data.t == 6, culprit))
    with pytest.raises(DataError, match=f"because of values such as '{culprit}', and"):
        slopes(text)
    mended = pd.read_csv(io.StringIO(text.to_csv(index=False)), na_values=[culprit])
    assert_allclose(slopes(mended), slopes(data))


def test_a_title_above_the_header(data):
    text = "Wages,,,,\n" + data.to_csv(index=False)
    with pytest.raises(DataError, match="skiprows="):
        slopes(pd.read_csv(io.StringIO(text)))
    assert_allclose(slopes(pd.read_csv(io.StringIO(text), skiprows=1)), slopes(data))


def test_another_baseline_in_an_english_locale(data):
    data["race"] = np.array(["White", "black", "other"])[data.index % 3]
    with pytest.warns(DataWarning, match="'White' here, and 'black' in R") as caught:
        slopes(data, "y ~ race | id")
    term = re.search(r"relevel\(.*?\)", str(caught[0].message))[0]
    assert rqpd(f"y ~ {term} | id", OPTIONS, data).params.index[1].endswith("White")


def test_other_draws_in_an_english_locale(data):
    names = np.array([*"ABCDEFGHI", "Uganda", "UK", "USA"])
    named = data.assign(id=names[data.id - 1])
    rqpd("y ~ x | id", OPTIONS, named).summary(R=3, rng=1)
    with expects("id-order"):
        rqpd("y ~ x | id", OPTIONS, named).summary(R=3, rng=RRandom(1))
    named["id"] = pd.Categorical(named.id, categories=sorted(set(named.id), key=str.casefold))
    assert_allclose(
        *(rqpd("y ~ x | id", OPTIONS, one).summary(R=3, rng=RRandom(1)).draws for one in (named, data))
    )


def test_messages_name_the_real_cause_and_a_fix_that_works(data):
    data = data.assign(day=MONTHS[data.t - 1], year=2000 + data.t, age=20 + data.id + data.t)
    with pytest.raises(FormulaError, match="calendar unit") as error:
        slopes(data, "y ~ cut(day, 'month') | id")
    exec(re.search(r"data\[.*\('M'\)", str(error.value))[0], {"data": data})
    assert len(slopes(data, "y ~ period | id")) == 6
    with pytest.raises(DataError, match="far from zero"):
        slopes(data, "y ~ year + I(year^2) + I(year^3) | id")
    assert len(slopes(data, "y ~ poly(year, 3) | id")) == len(
        slopes(data, "y ~ year + I((year - 2000)^2) + I((year - 2000)^3) | id")
    )
    with pytest.raises(FormulaError, match="stats::lag"):
        rqpd("y ~ lag(x) | id", OPTIONS, data)
    with pytest.warns(ModelWarning, match="combination of columns|by period|fewer than 5|few rows") as caught:
        rqpd("y ~ age + year | id", OPTIONS, data).summary(R=30, rng=1)
    assert any("combination of columns" in str(one.message) for one in caught)


def test_a_measurement_as_the_id():
    data = simulate_panel(200, 5, rng=1)
    with pytest.warns(DataWarning, match="alone in their unit"):
        rqpd("y ~ x | z", OPTIONS, data.assign(z=data.x.round(3)))


@pytest.mark.parametrize("pattern", ["{}th", "{}A", "E{}.0"])
def test_codes_that_look_like_measurements_are_still_a_factor(pattern):
    data = simulate_panel(30, 12, rng=1).assign(code=lambda d: (d.t + 9).map(pattern.format))
    with expects("numbers-as-text"):
        guessed = slopes(data, "y ~ code | id")
    assert_allclose(guessed, slopes(data, "y ~ factor(code) | id"))


@allows("period-gaps")
def test_days_of_early_january_keep_their_lags(data):
    days = pd.to_datetime([f"{year}-01-0{day}" for year in (2001, 2002) for day in (1, 2, 3)])
    with expects("day-and-month"):
        found = slopes(data.assign(t=days[data.t - 1]))
    assert_allclose(found, slopes(data.assign(t=data.t + 9 * (data.t > 3))))


def test_times_of_a_fraction_of_a_second_are_valid(data):
    assert_allclose(slopes(data.assign(t=pd.to_datetime(data.t, unit="ms"))), slopes(data))


@pytest.mark.parametrize("year", [2003, 2004])
def test_statas_weeks_run_on_across_a_new_year(data, year):
    weeks = [pd.Timestamp(year + k // 52, 1, 1) + pd.Timedelta(weeks=k % 52) for k in range(49, 55)]
    weekly, file = data.assign(t=pd.DatetimeIndex(weeks)[data.t - 1]), io.BytesIO()
    weekly.to_stata(file, write_index=False, convert_dates={"t": "tw"})
    read = pd.read_stata(io.BytesIO(file.getvalue()))
    assert_allclose(slopes(read), slopes(data))
    fit = rqpd("y ~ lag(x) | id", OPTIONS, read, time="t")
    assert_allclose(fit.predict(read).dropna(), fit.fittedvalues)


def test_an_id_with_a_stray_full_stop_is_named_and_codes_are_not(data):
    named = data.assign(id="County " + data.id.map(lambda i: chr(64 + i)))
    stray = named.assign(id=named.id.mask(named.index == 5, "County A."))
    with expects("alike-labels") as heard:
        slopes(stray)
    assert "'County A.'" in str(heard["alike-labels"])
    assert_allclose(slopes(stray.replace({"County A.": "County A"})), slopes(data))
    slopes(data.assign(id=data.id.astype(str).replace({"1": "1.1", "2": "1.2"})))


@pytest.mark.parametrize("term", ["factor(union)", "as.factor(union)", "lag(union)"])
def test_a_labelled_column_is_doubted_inside_a_call_too(data, term):
    with expects("ordered-factor") as heard:
        slopes(stata(data), f"y ~ {term} | id")
    remedy = re.search(r"write (factor.*FALSE\))", str(heard["ordered-factor"]))[1]
    assert_allclose(slopes(stata(data), f"y ~ {remedy} | id"), slopes(data, f"y ~ {term} | id"))
    slopes(stata(data), "y ~ ordered(union) | id")


def test_codes_of_which_only_some_are_labels_get_a_caution(data):
    data["kids"] = pd.Categorical(np.array(["0", "1", "2+"])[data.index % 3])
    with expects("numbers-as-text"):
        found = slopes(data, subset="kids %in% c(0, 1, 2)")
    assert_allclose(found, slopes(data, subset="kids %in% c('0', '1')"))


@pytest.mark.parametrize("terms", ["x + x:x", "x * x", "x + x^2", "x + (x):(x)"])
def test_a_square_that_vanishes_as_in_r_is_named(data, terms):
    with expects("self-interaction") as heard:
        assert_allclose(slopes(data, f"y ~ {terms} | id"), slopes(data, "y ~ x | id"))
    remedy = re.search(r"I\(.*?\)", str(heard["self-interaction"]))[0]
    assert len(slopes(data, f"y ~ x + {remedy} | id")) == 3
    slopes(data, "y ~ (x + t)^2 + I(x * x) | id")


@pytest.mark.parametrize("terms", ["x | id + year", "x + factor(year) | id"])
def test_year_dummies_are_period_dummies_with_several_rows_in_a_year(terms):
    data = simulate_panel(30, 20, rng=1).assign(year=lambda d: (d.t - 1) // 5)
    rqpd(f"y ~ {terms}", OPTIONS, data).summary(R=20, rng=1, bsmethod="pairs")
    with expects("period-shocks"):
        rqpd("y ~ x + year | id", OPTIONS, data).summary(R=20, rng=1, bsmethod="pairs")
