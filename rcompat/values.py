"""Copying values between Python and R. `r` is always a started `rpy2.rinterface`.

Going in, scalars, arrays, Series and lists of like scalars become atomic vectors, other lists become
lists, dicts become named lists, and DataFrames become data frames without their index. Categoricals become
factors, dates `Date`, timestamps `POSIXct`, durations `difftime`, and missing values `NA`.

Coming back, numbers and logicals are always arrays, of length one for R's scalars, and are floats with NaN
if they hold an `NA`. Text and factors are lists of str or None, named lists and data frames are dicts,
and other lists are lists. Of the attributes of an atomic vector, only the dimensions are kept.
"""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_NA_INTEGER = -(2**31)
_NA_REAL = np.array(0x7FF00000000007A2, dtype=np.uint64).view(np.float64)
_SCALARS = (str, int, float, np.generic, datetime.date, datetime.timedelta)
_NUMBERS = {"integer": np.int64, "floating": float, "mixed-integer-float": float, "decimal": float}
_ATOMIC = {"boolean", "string", "date", "datetime", "datetime64", "timedelta", "timedelta64", *_NUMBERS}


def to_r(value: Any, r: Any) -> Any:
    """Copy a Python value into R."""
    if value is None:
        return r.NULL
    if isinstance(value, pd.DataFrame):
        return _frame(value, r)
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _column(pd.Series(value), r)
    if isinstance(value, np.ndarray):
        return _array(value, r)
    if isinstance(value, _SCALARS):
        return _array(np.array([value], dtype=object if isinstance(value, str) else None), r)
    if isinstance(value, Mapping):
        items = r.ListSexpVector([to_r(item, r) for item in value.values()])
        return _with(items, r, names=[str(name) for name in value]) if value else items
    if isinstance(value, list | tuple | range):
        if pd.api.types.infer_dtype(list(value)) in _ATOMIC:
            return _column(pd.Series(value, dtype=object), r)
        return r.ListSexpVector([to_r(item, r) for item in value])
    raise TypeError(f"A {type(value).__name__} cannot be passed to R. Convert it to an array, list or dict.")


def from_r(value: Any, r: Any) -> Any:
    """Copy an R value into Python."""
    kind = value.typeof.name
    if kind == "NILSXP":
        return None
    if kind == "STRSXP":
        return [None if item is r.NA_Character else str(item) for item in value]
    if kind == "VECSXP":
        items = [from_r(item, r) for item in value]
        names = from_r(r.baseenv["names"](value), r)
        return items if names is None else dict(zip(names, items, strict=True))
    if kind not in ("REALSXP", "INTSXP", "LGLSXP"):
        raise TypeError(f"R returned a {kind}, which has no Python form. Return vectors or lists of them.")
    if "factor" in value.rclass:
        return from_r(r.baseenv["as.character"](value), r)
    array = _numbers_from_r(value, kind)
    shape = from_r(r.baseenv["dim"](value), r)
    return array if shape is None else array.reshape(shape, order="F")


def _numbers_from_r(value: Any, kind: str) -> np.ndarray:
    dtype = np.float64 if kind == "REALSXP" else np.int32
    array = np.frombuffer(value.memoryview().tobytes("A"), dtype) if len(value) else np.empty(0, dtype)
    missing = np.isnan(array) if kind == "REALSXP" else array == _NA_INTEGER
    if missing.any():  # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        return np.where(missing, np.nan, array)
    return array.astype({"REALSXP": float, "INTSXP": np.int64, "LGLSXP": bool}[kind])


def _with(vector: Any, r: Any, **attributes: Any) -> Any:
    for name, value in attributes.items():
        vector = r.baseenv["attr<-"](vector, name.removesuffix("_").replace("_", "."), to_r(value, r))
    return vector


def _frame(frame: pd.DataFrame, r: Any) -> Any:
    columns = r.ListSexpVector([_column(column, r) for _, column in frame.items()])
    names = np.array([str(name) for name in frame.columns], dtype=object)
    return _with(columns, r, names=names, row_names=np.arange(1, len(frame) + 1), class_="data.frame")


def _array(array: np.ndarray, r: Any) -> Any:
    flat = array.ravel(order="F")
    if array.dtype.kind in "fiub":
        vector = _numbers(flat, np.zeros(flat.size, dtype=bool), r)
    else:
        vector = _column(pd.Series(flat), r)
    return _with(vector, r, dim=array.shape) if array.ndim > 1 else vector


def _numbers(values: np.ndarray, missing: np.ndarray, r: Any) -> Any:
    if values.dtype.kind == "b":
        return r.baseenv["as.logical"](_numbers(values.astype(np.int32), missing, r))
    if values.dtype.kind in "iu":
        largest = max(-int(values.min(initial=0)), int(values.max(initial=0)))
        if largest > 2**53:
            raise ValueError(f"R cannot hold integers as large as {largest} exactly. Convert them to text.")
        if largest < 2**31:
            return _filled(r.IntSexpVector, np.where(missing, _NA_INTEGER, values.astype(np.int32)))
    return _filled(r.FloatSexpVector, np.where(missing, _NA_REAL, values.astype(float)))


def _filled(vector_type: Any, values: np.ndarray) -> Any:
    return vector_type.from_memoryview(memoryview(values.data)) if values.size else vector_type([])


def _column(column: pd.Series, r: Any) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _factor(column, r)
    missing = column.isna().to_numpy()
    kind = pd.api.types.infer_dtype(column[~missing])
    if kind == "boolean" or kind in _NUMBERS:
        values = np.zeros(
            len(column), dtype=np.uint64 if column.dtype.kind == "u" else _NUMBERS.get(kind, bool)
        )
        values[~missing] = column[~missing].to_numpy()
        return _numbers(values, missing, r)
    if kind in ("string", "empty"):
        return r.StrSexpVector(
            [r.NA_Character if m else str(v) for v, m in zip(column, missing, strict=True)]
        )
    if kind in _ATOMIC:
        return _times(column, kind, r)
    raise TypeError(
        f"Column {column.name!r} holds {kind} values, which R has no vector for. "
        "Convert it to numbers, text, logicals or dates."
    )


def _factor(column: pd.Series, r: Any) -> Any:
    codes = column.cat.codes.to_numpy(dtype=np.int64)
    categories = column.cat.categories
    if categories.inferred_type not in _ATOMIC:
        categories = categories.map(str)
    levels = from_r(r.baseenv["as.character"](_column(pd.Series(categories), r)), r)
    classes = ["ordered", "factor"] if column.cat.ordered else "factor"
    return _with(_numbers(codes + 1, codes < 0, r), r, levels=np.array(levels, dtype=object), class_=classes)


def _times(column: pd.Series, kind: str, r: Any) -> Any:
    if kind.startswith("timedelta"):
        return _with(
            _column(pd.to_timedelta(column).dt.total_seconds(), r), r, class_="difftime", units="secs"
        )
    seconds = (pd.to_datetime(column, utc=True) - pd.Timestamp("1970-01-01", tz="UTC")).dt.total_seconds()
    if kind == "date":
        return _with(_column(seconds / 86400, r), r, class_="Date")
    zone = getattr(column.dtype, "tz", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC"
    return _with(_column(seconds, r), r, class_=["POSIXct", "POSIXt"], tzone=name)
