"""Number the periods of a panel, so that neighbours differ by one and gaps by more."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyrqpd.cautions import Caution, warn
from pyrqpd.errors import DataError
from pyrqpd.system import saved
from rcompat.formula.errors import some
from rcompat.formula.levels import as_factor, locate, used_levels
from rcompat.formula.operators import as_dates
from rcompat.formula.values import Factor, Floats, Number, Value, labels_of

#: How far from a whole step a time may lie: enough for months typed as 2001.083.
_TOLERANCE = 0.02
#: Stata's year has 52 weeks from 1 January, of which the last has eight or nine days.
_STATA_WEEK, _WEEKS = "Stata week", 52
_DATE_UNITS = ("Y", "M", "D", "us", _STATA_WEEK)


@saved.kind("clock")
@dataclass(frozen=True, eq=False)
class Clock:
    """Period number = (reading - origin) / step."""

    #: What a reading is: "number", "category", a Period's frequency, or one of the units of dates.
    unit: str
    origin: float
    step: float
    categories: pd.Index | None = None

    def periods(self, time: Value) -> Number:
        """The period number of each row."""
        factor = as_factor(as_dates(time) if self.unit in _DATE_UNITS else time)
        used = used_levels(factor)
        steps = (
            _readings(factor.levels[used], self.unit, self.categories, time.name) - self.origin
        ) / self.step
        uneven = ~(np.abs(steps - np.round(steps)) <= _TOLERANCE)
        if uneven.any() or len(np.unique(np.round(steps))) < len(steps):
            raise DataError(
                f"The times in {time.name} ({some(labels_of(factor.levels[used]))}) are not on a grid of "
                "equal steps, the same in all data. Number the periods, or make them ordered categories."
            )
        per_level = np.zeros(len(factor.levels), np.int64)
        per_level[used] = np.round(steps)
        return Number(factor.spread(per_level, np.int64(0)), factor.missing(), name=time.name, per_row=True)


def find_clock(time: Value) -> Clock:
    """The step is the longest that fits all times: 5 for 1990, 1995 and 2005."""
    factor = as_factor(time)
    levels = factor.levels[used_levels(factor)]
    if not len(levels):
        raise DataError(f"The time variable {time.name} is missing in every row.")
    if isinstance(levels, pd.DatetimeIndex):
        since_1970 = levels.tz_localize(None) - pd.Timestamp(0)
        if (abs(since_1970) < pd.Timedelta(seconds=1)).all() and not since_1970.floor("us").is_unique:
            raise DataError(
                f"The times in {time.name} all lie in the first second of 1970, as when pandas.to_datetime "
                "reads numbers as nanoseconds. Give the original numbers as time=."
            )
        unit = _calendar_unit(levels.sort_values())
    elif isinstance(levels, pd.PeriodIndex):
        unit = f"period {levels.freqstr}"
    elif factor.ordered:
        return Clock("category", 0, 1, factor.levels)
    else:
        unit = "number"
    readings = np.sort(_readings(levels, unit, None, time.name))
    if not np.isfinite(readings).all():
        raise DataError(f"The time variable {time.name} has infinite values; correct or remove them.")
    return Clock(unit, readings[0], _step(readings))


def _readings(levels: pd.Index, unit: str, categories: pd.Index | None, name: str) -> NDArray:
    if categories is not None:
        positions = locate(levels, categories)
        return np.where(positions < 0, np.nan, positions)
    if isinstance(levels, pd.DatetimeIndex) and unit == _STATA_WEEK:
        return _stata_weeks(levels)
    if isinstance(levels, pd.DatetimeIndex) and unit in _DATE_UNITS:
        naive = levels.tz_convert(None) if unit == "us" and levels.tz else levels.tz_localize(None)
        return naive.to_numpy().astype(f"datetime64[{unit}]").astype(np.int64)
    if isinstance(levels, pd.PeriodIndex) and unit == f"period {levels.freqstr}":
        return levels.asi8
    if not len(levels) or (levels.dtype.kind in "biuf" and unit == "number"):
        return levels.to_numpy(float)
    raise DataError(
        f"The time variable {name} ({some(labels_of(levels))}) must hold numbers, dates, periods or ordered "
        "categories, the same in all data. " + _conversion(labels_of(levels), name)
    )


def _stata_weeks(dates: pd.DatetimeIndex) -> Floats:
    """NaN for a date that does not begin one of Stata's weeks."""
    week, day = np.divmod(dates.day_of_year.to_numpy() - 1, 7)
    return np.where((day == 0) & (week < _WEEKS), dates.year.to_numpy() * _WEEKS + week, np.nan)


def _step(readings: Floats) -> float:
    gaps = np.diff(readings)
    if not len(gaps):
        return 1
    if (gaps == np.round(gaps)).all():
        return int(np.gcd.reduce(gaps.astype(np.int64)))
    # The span measures the step more exactly than one rounded gap does.
    return float(gaps.sum() / np.round(gaps / gaps.min()).sum())


def _calendar_unit(dates: pd.DatetimeIndex) -> str:
    """Months and years have unequal lengths, so dates that follow them are counted in them."""
    local = dates.tz_localize(None)
    days = np.diff(local.to_numpy().astype("datetime64[D]")).astype(np.int64)
    if not len(days):
        return "D"
    if days.min() == 0 or len(set(local.time)) > 1:
        return "us"
    if local.day.nunique() == 1 or local.is_month_end.all():
        return "M"
    if np.gcd.reduce(days) == days.min():
        return "D"
    if np.isfinite(_stata_weeks(local)).all():
        return _STATA_WEEK
    for unit, shortest in (("Y", 330), ("M", 25)):
        if days.min() >= shortest and np.diff(local.to_numpy().astype(f"datetime64[{unit}]")).all():
            return unit
    return "D"


def _conversion(labels: list[str], name: str) -> str:
    """How to read these times. Where a day could be the month, the one that never changes is the day."""
    column, texts = f"data[{name!r}]", pd.Series(labels[:5000], dtype=object).str.strip()
    if texts.str.fullmatch(r"\d{4}\W?[qQmM]\d\d?").all():
        count = 4 if "q" in texts[0].lower() else 12
        return _advice(column, f"{column}.str.extract(r'(\\d+)\\D+(\\d+)').astype(float).dot([{count}, 1])")
    formats = {}
    for order in (
        "%Y-%m-%d",
        "%Y-%m",
        "%d-%m-%Y",
        "%m-%d-%Y",
        "%m-%Y",
        "%d-%b-%Y",
        "%b-%Y",
        "%d-%m-%y",
        "%m-%d-%y",
    ):
        for written in (order.replace("-", mark) for mark in ("-", "/", ".", " ")):
            if (dates := pd.to_datetime(texts, format=written, errors="coerce")).notna().all():
                formats[written] = (
                    dates.dt.day.nunique() > 1 and not dates.dt.is_month_end.all(),
                    dates.dt.day.max(),
                )
    if not formats:
        return "Convert text with pandas.to_numeric or pandas.to_datetime, or make it an ordered category."
    first, *others = sorted(formats, key=formats.__getitem__)
    doubt = f" Check the order of day and month: {others[0]!r} fits too." if others else ""
    return _advice(column, f"pandas.to_datetime({column}.str.strip(), format={first!r})") + doubt


def _advice(column: str, code: str) -> str:
    return f"Convert it with `{column} = {code}`."


def check_spacing(time: Value) -> None:
    """Look for times that write the calendar in a way that lags would misread."""
    levels, column = as_factor(time).levels, f"data[{time.name!r}]"
    if isinstance(time, Number) and (found := _code(times := np.sort(levels.to_numpy(float)), column)):
        coding, conversion = found
        text = (
            f"The time variable {time.name} seems to code dates as {coding}, so that neighbours in the "
            f"calendar would look far apart. {_advice(column, conversion)}"
        )
        if coding.startswith("digits") and (times % 1 == 0).all():  # such as 202012 and 202101
            raise DataError(text)
        warn(Caution("period-gaps", text, (time.name,)))
    is_dates = isinstance(levels, pd.DatetimeIndex) and levels.year.nunique() > 1 and levels.day.nunique() > 1
    if is_dates and (levels.month == 1).all() and levels.day.max() <= 12:
        swap = f"pandas.to_datetime({column}.dt.strftime('%Y-%d-%m'), format='%Y-%m-%d')"
        warn(
            Caution(
                "day-and-month",
                f"The dates in {time.name} all fall on 1 to 12 January, so day and month may be swapped. "
                f"{_advice(column, swap)} If the dates are right, number the periods instead.",
                (time.name,),
            )
        )
    if isinstance(time, Factor) and time.ordered and levels.dtype.kind == "O":
        numbers = [re.findall(r"\d+", label) for label in time.labels]
        steps = (
            np.diff([float(one[0]) for one in numbers])
            if all(len(one) == 1 for one in numbers)
            else np.zeros(0)
        )
        if len(set(steps)) > 1 and steps.min() > 0:
            after = steps.argmax()
            warn(
                Caution(
                    "period-gaps",
                    f"Lags take the categories of {time.name} as neighbours, also "
                    f"{some(time.labels[after : after + 2])}. If periods lie between those, give time= as "
                    "numbers; read a Stata file with convert_categoricals=False.",
                    (time.name,),
                )
            )


def _code(times: Floats, column: str) -> tuple[str, str] | None:
    """What sorted numbers seem to be, and the expression that numbers their periods."""
    for scale, width, last in ((1, 10, 4), (1, 100, 12), (1, 10_000, 1231), (10, 10, 4), (100, 100, 12)):
        year, rest = np.divmod(np.round(times * scale, 6), width)
        fits = ((year >= 1800) & (year <= 2200) & (rest >= 1) & (rest <= last) & (rest % 1 == 0)).all()
        if fits and len(set(year)) > 1 and len(set(rest)) > 1:
            digits = column if scale == 1 else f"({column} * {scale}).round()"
            code = f"{digits} // {width} * {last} + {digits} % {width}"
            return (
                f"digits, like {times[0]:.10g}",
                code
                if last <= 12
                else f"pandas.to_datetime({column}.astype('Int64').astype('string'), format='%Y%m%d')",
            )
    gaps = np.diff(times)
    if len(gaps) > 1 and gaps.min() >= 28 and _step(times) < 28 and (times % 1 == 0).all():
        for origin, program in (("1899-12-30", "Excel"), ("1960-01-01", "Stata"), ("1970-01-01", "R")):
            if np.abs(times).max() < 80_000:
                dates = pd.to_datetime(times, unit="D", origin=origin)
                if dates.is_month_start.all() or dates.is_month_end.all():
                    return (
                        f"{program}'s counts of days",
                        f"pandas.to_datetime({column}, unit='D', origin={origin!r})",
                    )
    return None
