"""The one way in for tables and columns. narwhals reads those of pandas, Polars and Arrow, and imports none of them."""

from __future__ import annotations

from collections.abc import Hashable

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow

from mqjax._data.cubes import is_cube
from mqjax._runtime.types import UserInput

_LISTED = (nw.Categorical, nw.Enum, nw.Int128, nw.UInt128)  # for NumPy, Arrow would fill a category's nulls with others


def is_pandas(value: UserInput, kind: str) -> bool:
    """Whether it is of pandas' class of this name."""
    return (pd := get_pandas()) is not None and isinstance(value, getattr(pd, kind))


def is_dask(value: UserInput) -> bool:
    return type(value).__module__.startswith("dask")


def as_table(value: UserInput) -> nw.DataFrame | None:
    """None for anything else. A pandas table's columns are numbered, since narwhals refuses a name that recurs."""
    if (arrow := get_pyarrow()) and isinstance(value, arrow.RecordBatch):
        value = arrow.table(value)
    if arrow and isinstance(value, arrow.Table):  # which keeps pandas' unnamed index as a column
        value = value.drop_columns([name for name in value.column_names if name.startswith("__index_level_")])
    if is_pandas(value, "DataFrame") and not value.columns.is_unique:
        value = value.set_axis(range(value.shape[1]), axis=1)
    table = nw.from_native(value, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        call = "compute" if is_dask(value) else "collect"
        raise TypeError(f"A lazy {type(value).__name__} holds no values yet. Pass its .{call}().")
    return table if isinstance(table, nw.DataFrame) else None


def as_column(value: UserInput) -> nw.Series | None:
    """None for anything else."""
    if (arrow := get_pyarrow()) and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    if (pd := get_pandas()) and isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        value = pd.Series(value.to_flat_index() if isinstance(value, pd.Index) else value)
    column = nw.from_native(value, allow_series=True, pass_through=True)
    return column if isinstance(column, nw.Series) else None


def is_table(value: UserInput) -> bool:
    return as_table(value) is not None


def index_of(value: UserInput) -> UserInput:
    """The labels of the rows, which only pandas and xarray have. None for anything else."""
    if is_cube(value):
        return value.indexes.get(value.dims[0]) if value.ndim else None
    value = value.to_native() if isinstance(value, nw.Series | nw.DataFrame) else value
    return value.index if is_pandas(value, "DataFrame") or is_pandas(value, "Series") else None


def column_names(table: UserInput) -> list[UserInput]:
    return table.columns.tolist() if is_pandas(table, "DataFrame") else as_table(table).columns  # type: ignore[union-attr]


def columns_of(table: UserInput) -> list[UserInput]:
    return list(as_table(table).iter_columns())  # type: ignore[union-attr]


def name_of(value: UserInput) -> Hashable:
    """None for a column without a name, and for anything that is not a column."""
    column = as_column(value)
    return None if column is None or column.name == "" else column.name


def is_categorical(value: UserInput) -> bool:
    """Whether its type declares it so."""
    return (column := as_column(value)) is not None and column.dtype in (nw.Categorical, nw.Enum)


def values_of(value: UserInput) -> np.ndarray:
    """Of a column or an array: numbers, NumPy's dates in UTC or durations, and otherwise Python objects."""
    column = as_column(value)
    if column is not None:
        return np.fromiter(column.to_list(), object) if column.dtype in _LISTED else column.to_numpy()
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.array(None), np.ma.getdata(value).astype(object))
    return np.asarray(value) if hasattr(value, "dtype") else np.array(value, object)


def is_null(kind: type) -> bool:
    """Whether this is the type of None, `pd.NA` or `np.ma.masked`."""
    return kind is type(None) or kind.__name__ in ("NAType", "MaskedConstant")


def is_missing(item: UserInput) -> bool:
    """NaN and NaT differ from themselves."""
    return is_null(type(item)) or (item != item) is True or (item != item) is np.True_
