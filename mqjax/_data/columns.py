"""Real numbers from pandas, Polars and Python objects. Neither library is imported: their objects are recognised."""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections.abc import Hashable
from types import UnionType
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from mqjax._runtime.types import UserInput

if TYPE_CHECKING:
    import pandas as pd

_TEXT = "text; convert it to numbers first"
_DATES = "dates or times; convert them to numbers, such as days since a start"
_DURATIONS = "durations; divide them by a unit, such as np.timedelta64(1, 's')"
_COMPLEX = "complex values; pass their real part or their modulus"
_CATEGORIES = "a categorical column; cast it to numbers if its categories are quantities"

NOT_REAL = {"c": _COMPLEX, "M": _DATES, "m": _DURATIONS, "U": _TEXT, "S": _TEXT, "T": _TEXT}  # by NumPy's kind
_POLARS_NOT_REAL = {
    "String": _TEXT,
    "Binary": _TEXT,
    "Categorical": _CATEGORIES,
    "Enum": _CATEGORIES,
    "Date": _DATES,
    "Datetime": _DATES,
    "Time": _DATES,
    "Duration": _DURATIONS,
}
# NumPy would turn each of these into a float without complaint, or complain without naming the cause.
_OBJECTS_NOT_REAL: tuple[tuple[type | UnionType, str], ...] = (
    (str | bytes, _TEXT),
    (datetime.date | datetime.time | np.datetime64, _DATES),
    (datetime.timedelta | np.timedelta64, _DURATIONS),
    (complex | np.complexfloating, _COMPLEX),
)


def library_of(value: object) -> str | None:
    """The name of the library that a table or a column comes from, if that is pandas or Polars."""
    for kind in type(value).__mro__:
        if (package := kind.__module__.partition(".")[0]) in ("pandas", "polars"):
            return package
    return None


def is_frame(value: object) -> bool:
    kind = type(value)  # the attributes of a pandas object include its labels
    return library_of(value) is not None and hasattr(kind, "to_numpy") and hasattr(kind, "columns")


def is_column(value: object) -> bool:
    return library_of(value) is not None and hasattr(type(value), "dtype") and len(getattr(value, "shape", ())) == 1


def column_name(column: object) -> Hashable:
    """None for a column without a name, and for anything that is not a column."""
    name = getattr(column, "name", None) if is_column(column) else None
    return None if isinstance(name, str) and not name else name


def columns_of(frame: UserInput) -> list[UserInput]:
    return frame.get_columns() if library_of(frame) == "polars" else [column for _, column in frame.items()]


def is_null(kind: type) -> bool:
    """Whether this is the type of None, `pd.NA` or `np.ma.masked`."""
    return kind is type(None) or kind.__name__ in ("NAType", "MaskedConstant")


def refuse(name: str, cause: str) -> NoReturn:
    raise TypeError(f"{name} must be real numbers, but got {cause}.")


def refuse_arrow_categories(value: UserInput, name: str) -> None:
    """When Arrow hands a chunked dictionary to NumPy, it fills each null with another of the values."""
    if not type(value).__module__.startswith("pyarrow"):
        return
    types = value.schema.types if hasattr(value, "schema") else [getattr(value, "type", None)]
    if any(str(each).startswith("dictionary") for each in types):
        refuse(name, _CATEGORIES)


def from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """float64 from an array of Python objects, with NaN for None and pandas' NA."""
    kinds = set(map(type, array.flat))
    for group, cause in _OBJECTS_NOT_REAL:
        if any(issubclass(kind, group) for kind in kinds):
            refuse(name, cause)
    nulls = set(filter(is_null, kinds))
    for kind in kinds - nulls:
        if not issubclass(kind, numbers.Real | decimal.Decimal) and not hasattr(kind, "__float__"):
            refuse(name, f"a {kind.__name__}; pass a number or an array of numbers")
    if nulls:
        missing = np.fromiter((type(item) in nulls for item in array.flat), bool, array.size)
        array = np.where(missing.reshape(array.shape), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be real numbers ({error}); pass a number or an array of numbers.") from error


def from_column(column: UserInput, name: str) -> np.ndarray:
    """A float array with NaN for nulls. It is float32 only if the column is, whether or not there are nulls."""
    if (label := column_name(column)) is not None:
        name = f"{name} (column {label!r})"
    return _from_polars(column, name) if library_of(column) == "polars" else _from_pandas(column, name)


def _from_polars(column: UserInput, name: str) -> np.ndarray:
    """A column of fixed-size arrays keeps their axes, after its own."""
    kind = column.dtype.base_type().__name__
    if kind in _POLARS_NOT_REAL:
        refuse(name, _POLARS_NOT_REAL[kind])
    if column.dtype.is_float():
        return column.to_numpy()
    if column.dtype.is_numeric() or kind in ("Boolean", "Null"):
        return column.cast(float).to_numpy()
    if kind == "Array":
        flat = column.reshape((-1,)).alias("")  # `name` has the column's already
        return from_column(flat, name).reshape(len(column), *column.dtype.shape)
    if kind != "Object":
        refuse(name, f"a column of type {column.dtype}; pass a column of numbers")
    return from_objects(column.to_numpy(), name)


def _from_pandas(column: pd.Series, name: str) -> np.ndarray:
    """A column of a NumPy, nullable, Arrow or sparse type."""
    dtype = column.dtype
    if str(dtype).startswith(("category", "dictionary")):
        refuse(name, _CATEGORIES)
    if str(dtype).startswith("period"):
        refuse(name, _DATES)
    if dtype.kind in NOT_REAL:
        refuse(name, NOT_REAL[dtype.kind])
    if dtype.kind not in "biuf":
        return from_objects(column.to_numpy(dtype=object), name)
    is_single = dtype.kind == "f" and getattr(dtype, "subtype", dtype).itemsize <= 4  # a sparse type has a subtype
    precision = np.float32 if is_single else np.float64
    if isinstance(dtype, np.dtype):
        return column.to_numpy(dtype=precision)
    return column.to_numpy(dtype=precision, na_value=np.nan)


def from_frame(frame: UserInput, name: str) -> np.ndarray:
    """The table as (rows, columns)."""
    if library_of(frame) == "pandas":  # thousands of columns are slow to visit one by one
        kinds = {dtype.kind if isinstance(dtype, np.dtype) else "O" for dtype in set(frame.dtypes)}
        if kinds <= set("biuf"):
            return frame.to_numpy(dtype=None if kinds == {"f"} else np.float64)
    columns = [from_column(column, name) for column in columns_of(frame)]
    if any(column.ndim != 1 for column in columns):
        refuse(name, "a table with a column of arrays; pass that column alone")
    return np.stack(columns).T if columns else np.empty((len(frame), 0))
