"""pandas objects as saved fields, which open under any pandas, with or without pyarrow."""

from __future__ import annotations

from contextlib import suppress
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.system.saved import Fields, register
from rcompat.formula.convert import to_pandas

_HAS_STR = int(pd.__version__.split(".")[0]) >= 3


def _values(holder: pd.Series | pd.Index) -> Any:
    return holder.to_numpy() if isinstance(holder.dtype, np.dtype) else holder.array


def _zone(zone: Any) -> Any:
    """A time zone without pytz, which may be absent where this is opened."""
    if type(zone).__module__.partition(".")[0] != "pytz":
        return zone
    return zone.zone or timezone(zone.utcoffset(None))  # a fixed offset has no name


def _save_array(array: Any) -> Fields:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {"dtype": "category", "data": array.codes, "detail": (dtype.categories, dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"dtype": "zoned", "data": array.tz_convert(None).to_numpy(), "detail": _zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"dtype": "period", "data": array.asi8, "detail": array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return {"dtype": "interval", "data": (array.left, array.right), "detail": dtype.closed}
    if isinstance(dtype, pd.ArrowDtype):
        plain = array.__arrow_array__().to_pandas(integer_object_nulls=True)
        return {"dtype": "arrow", "data": _values(plain), "detail": str(dtype)}
    if isinstance(dtype, pd.StringDtype):
        name = "string" if dtype.na_value is pd.NA else "str"
        return {"dtype": name, "data": array.to_numpy(object, na_value=None)}
    if hasattr(dtype, "numpy_dtype") and dtype.kind in "biuf":
        filled = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return {"dtype": "nullable", "data": filled, "detail": array.isna()}
    return {"dtype": "numpy", "data": np.asarray(array)}


def _load_array(dtype: str, data: Any, detail: Any = None) -> Any:
    match dtype:
        case "category":
            return pd.Categorical.from_codes(data, *detail)
        case "zoned":
            return pd.DatetimeIndex(data, tz="UTC").tz_convert(detail).array
        case "period":
            return pd.PeriodIndex.from_ordinals(data, freq=detail).array
        case "interval":
            return pd.arrays.IntervalArray.from_arrays(*data, closed=detail)
        case "nullable":
            masked = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
            return masked.get(data.dtype.kind, pd.arrays.IntegerArray)(data, detail)
        case "arrow":
            with suppress(ImportError, NameError, NotImplementedError, TypeError, ValueError):
                return pd.array(data, detail)
    return pd.array(data, dtype) if dtype == "string" or (dtype == "str" and _HAS_STR) else data


def _save_series(series: pd.Series) -> Fields:
    return {"values": _values(series), "index": series.index, "name": series.name}


def _load_series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _save_frame(frame: pd.DataFrame) -> Fields:
    return {
        "values": [_values(one) for _, one in frame.items()],
        "index": frame.index,
        "names": frame.columns,
    }


def _load_frame(values: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    frame = pd.DataFrame({j: _load_series(one, rows) for j, one in enumerate(values)}, rows)
    return frame.set_axis(index).set_axis(names, axis=1)


register("array", pd.api.extensions.ExtensionArray, _save_array, _load_array)
register("series", pd.Series, _save_series, _load_series)
register("frame", pd.DataFrame, _save_frame, _load_frame)
register(
    "index",
    pd.Index,
    lambda index: {"values": _values(index), "name": index.name},
    lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
)
register(
    "range",
    pd.RangeIndex,
    lambda index: {name: getattr(index, name) for name in ("start", "stop", "step", "name")},
    pd.RangeIndex,
)
register(
    "levels",
    pd.MultiIndex,
    lambda index: {name: list(getattr(index, name)) for name in ("levels", "codes", "names")},
    pd.MultiIndex,
)
# A polars or Arrow vector has no index, and so opens as an array.
register(
    "column", object(), lambda one: {"values": _values(to_pandas(one, "A vector"))}, lambda values: values
)
register("NA", pd.NA)
register("NaT", pd.NaT)
for _scalar in (pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval):
    register(
        _scalar.__name__.lower() + " scalar",
        _scalar,
        lambda one: {"alone": pd.Index([one])},
        lambda alone: alone[0],
    )
