"""Turn Python's containers into R's vectors, and back."""

from __future__ import annotations

import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd

from .errors import FormulaError, OperandError
from .levels import text_factor
from .values import Dates, Factor, Logical, Matrix, Number, Value

_SCALARS = (str, numbers.Number, np.generic, datetime.date, datetime.timedelta, pd.Period)
_VECTORS = (list, tuple, range, np.ndarray, pd.Index, pd.api.extensions.ExtensionArray)
_INFERRED = {
    "integer": "Int64",
    "boolean": "boolean",
    **dict.fromkeys(["floating", "mixed-integer-float", "decimal"], "float"),
    **dict.fromkeys(["date", "datetime", "datetime64"], "date"),
}


def to_pandas(thing: Any, name: str) -> Any:
    """Return a scalar as it is, a vector as a Series and a matrix as a DataFrame."""
    if isinstance(thing, (pd.Series, pd.DataFrame, *_SCALARS)):
        return thing
    if isinstance(thing, np.ndarray) and thing.ndim != 1:
        if thing.ndim > 2:
            raise FormulaError(f"{name} has {thing.ndim} dimensions; a variable has one or two.")
        return pd.DataFrame(thing, columns=range(1, thing.shape[1] + 1)) if thing.ndim else thing[()]
    if isinstance(thing, pd.MultiIndex):
        thing = thing.to_flat_index()
    if isinstance(thing, list | tuple | set | frozenset):
        # Left to itself, pandas would round long integers that have a None among them.
        return pd.Series(list(thing), dtype=object)
    if isinstance(thing, _VECTORS):
        return pd.Series(thing, copy=False)
    return _from_narwhals(thing, name)


def _from_narwhals(thing: Any, name: str) -> pd.Series:
    import narwhals as nw

    if type(thing).__module__.startswith("pyarrow") and hasattr(thing, "type"):
        return pd.Series(pd.arrays.ArrowExtensionArray(thing))
    column = nw.from_native(thing, series_only=True, pass_through=True)
    if not isinstance(column, nw.Series):
        raise FormulaError(f"{name} is of type {type(thing).__name__}, not a column or a number.")
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(thing.dtype.categories)))
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy()))
    if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
        column = column.dt.replace_time_zone(None)
    return pd.Series(column.to_numpy(), copy=False)


def to_value(thing: Any, name: str) -> Value:
    """Read a scalar, vector or matrix. Plain numeric columns are not copied."""
    thing = to_pandas(thing, name)
    if isinstance(thing, pd.DataFrame):
        value = _from_frame(thing, name)
    else:
        value = _from_series(thing if isinstance(thing, pd.Series) else pd.Series([thing]), name)
    value.name = name
    return value


def _from_frame(frame: pd.DataFrame, name: str) -> Value:
    columns = [to_value(column, name) for _, column in frame.items()]
    if not columns:
        raise OperandError(f"{name} has no columns.")
    if len(columns) == 1:
        return columns[0]
    return Matrix(np.array([column.floats() for column in columns]).T, tuple(map(str, frame.columns)))


def _from_series(series: pd.Series, name: str) -> Value:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Factor(series.array.codes, dtype.categories, bool(dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return _from_series(series.array.__arrow_array__().to_pandas(), name)
    if isinstance(dtype, pd.PeriodDtype):
        return Factor(*pd.factorize(series, sort=True))
    if isinstance(dtype, pd.SparseDtype):
        return _from_series(series.sparse.to_dense(), name)
    if dtype.kind in "biuf":
        return _from_numbers(series)
    if dtype.kind == "M":
        return Dates(pd.DatetimeIndex(series))
    if dtype.kind == "m":
        return Number(np.asarray(pd.TimedeltaIndex(series) / pd.Timedelta(days=1)))
    if dtype.kind == "c":
        raise OperandError(f"{name} holds complex numbers; use their real part or modulus.")
    return _from_objects(series, name)


def _from_numbers(series: pd.Series) -> Number:
    dtype = series.dtype
    kind = Logical if dtype.kind == "b" else Number
    if isinstance(dtype, np.dtype):
        return kind(series.to_numpy())
    if dtype.kind == "f":
        return Number(series.to_numpy(np.float64, na_value=np.nan))
    return kind(
        series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0)), series.isna().to_numpy()
    )


def _from_objects(series: pd.Series, name: str) -> Value:
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise OperandError(f"{name} holds lists or other containers; give it one value a row.") from None
    objects = distinct.to_numpy(object)
    if not len(objects):
        return Number(np.full(len(series), np.nan))
    inferred = _INFERRED.get(pd.api.types.infer_dtype(objects))
    try:
        if inferred == "float":
            return Number(objects.astype(float)).take(codes)
        if inferred == "date":
            return Dates(pd.DatetimeIndex(objects)).take(codes)
        if inferred is not None:
            return _from_numbers(pd.Series(objects, dtype=inferred)).take(codes)
    except (OverflowError, TypeError, ValueError):
        pass  # Integers past 64 bits and dates in mixed zones still serve as labels.
    return text_factor(codes, pd.Index(objects, dtype=object, tupleize_cols=False))


def to_python(value: Value) -> Any:
    """What a Python function receives: a copy as a Series or matrix, or a scalar."""
    if isinstance(value, Matrix):
        return value.data.copy()
    if isinstance(value, Factor):
        series = pd.Series(pd.Categorical.from_codes(value.codes, value.levels, value.ordered), copy=True)
        series = series.astype(object) if value.is_text else series
    elif isinstance(value, Dates):
        series = pd.Series(value.stamps, copy=True)
    else:
        is_boolean = isinstance(value, Logical) and not value.missing().any()
        series = pd.Series(value.floats().astype(bool if is_boolean else float))
    if value.per_row or len(value) != 1:
        return series
    (single,) = series.tolist()
    return int(single) if isinstance(single, float) and single.is_integer() else single
