"""Recognising the containers that hold series one by one: lists, dicts, columns of lists and long tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, ValuesView
from typing import NamedTuple

import jax
import narwhals.stable.v2 as nw
import numpy as np
from jax.typing import DTypeLike

from mqjax._data import cubes, tables
from mqjax._data.arrays import as_real, float_dtype
from mqjax._data.groups import Grouped, Partitioned, from_pandas
from mqjax._data.labels import Names, names_of_index
from mqjax._data.windows import Windows, windows_of
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, SampleAxis, UserInput


class Contents(NamedTuple):
    """What a container holds: a long table, a list of series, or windows. For anything else, every field is None."""

    table: Grouped | None = None
    series: list[UserInput] | None = None
    labels: Names | None = None
    windows: Windows | None = None

    def refuse_axis(self, axis: SampleAxis) -> None:
        """Series that come one by one have no axis to choose."""
        if axis in (None, -1, 1):
            return
        listed = "A ragged batch" if self.labels is None else "A labelled batch"
        what = "A grouped column" if self.table is not None else listed if self.windows is None else "A rolling window"
        raise ValueError(f"{what} is a list of series, so axis must be None, but got {axis!r}.")


def is_plain_array(y: UserInput) -> bool:
    return isinstance(y, jax.Array) or (type(y) is np.ndarray and y.dtype != object)


def is_ragged(series: list[UserInput]) -> bool:
    return len(set(map(len, series))) > 1


def unpack(y: UserInput) -> Contents:
    """Find the series of y, without reading the values of a list."""
    if is_plain_array(y):
        return Contents()
    cubes.refuse_other_xarray(y)
    if (windows := windows_of(y)) is not None:
        return Contents(labels=windows.names, windows=windows)
    table = long_table(y, "y")
    return separate_series(y) if table is None else Contents(table=table, labels=table.names)


def long_table(y: UserInput, name: str) -> Grouped | None:
    """None if it is not a grouped column."""
    if isinstance(y, Grouped):
        return y
    if type(y).__name__ == "Sketch":
        raise TypeError(
            "Only mq.autofit takes a sketch. For a stated model, give its fit's quantiles to mq.fit_quantiles."
        )
    if isinstance(y, Partitioned) or (tables.is_dask(y) and not hasattr(type(y), "chunks")):
        raise TypeError("Only mq.autofit and mq.Sketch take Dask columns. Here, pass their .compute().")
    kind = type(y).__name__
    if kind == "SeriesGroupBy":
        return from_pandas(y)
    if kind.endswith("Resampler"):
        raise TypeError(f"{name} is a resampler. Group by the period, as in series.groupby([pd.Grouper(freq='ME')]).")
    if kind.endswith("GroupBy"):
        raise TypeError(f"{name} is a grouped table. Name its columns: mq.grouped(table['price'], by=table['state']).")
    return None


def separate_series(y: UserInput) -> Contents:
    """The series of a dict, a column of lists or a list, and their labels."""
    if isinstance(y, Mapping):
        return _from_mapping(y)
    if (column := tables.as_column(y)) is not None:
        return _from_column(column)
    if isinstance(y, ValuesView):
        y = list(y)
    is_listed = isinstance(y, list | tuple) or (isinstance(y, np.ndarray) and y.dtype == object and y.ndim == 1)
    if is_listed and _holds_only_series(y):
        return Contents(series=list(y), labels=_distinct_names(y))
    return Contents()


def _is_series(item: UserInput) -> bool:
    if type(item) is np.ndarray:
        return item.ndim > 0
    return hasattr(item, "__len__") and getattr(item, "ndim", 1) != 0 and not isinstance(item, str | bytes)


def _holds_only_series(items: UserInput) -> bool:
    return len(items) > 0 and all(map(_is_series, items))


def _from_mapping(y: Mapping[object, UserInput]) -> Contents:
    for label, item in y.items():
        if not _is_series(item):
            raise TypeError(f"y must hold a series of real numbers under each label, but {label!r} holds {item!r}.")
    return Contents(series=list(y.values()), labels=Names(y))


def _from_column(column: nw.Series) -> Contents:
    """In a column of lists, a null is an empty series."""
    if column.dtype not in (nw.List, nw.Array, nw.Object) or (rows := tables.values_of(column)).dtype != object:
        return Contents()
    if column.dtype != nw.Object:
        rows = [[] if tables.is_null(type(row)) else row for row in rows]  # type: ignore[assignment]
    if not _holds_only_series(rows):
        return Contents()
    index = tables.index_of(column)
    return Contents(series=list(rows), labels=None if index is None else names_of_index(index))


def _distinct_names(series: Sequence[UserInput]) -> Names | None:
    """The columns' own names, if all differ. Pieces of one column all bear its name, which then labels nothing."""
    if tables.name_of(series[0]) is None:
        return None
    names = [tables.name_of(row) for row in series]
    distinct = set(names)
    return Names(names) if None not in distinct and len(distinct) == len(names) else None


def real_rows(series: list[UserInput], name: str, labels: Names | None) -> tuple[list[EitherArray], DTypeLike]:
    """Each series as real numbers, and the precision that they share: single only if every one is."""
    keys = range(len(series)) if labels is None else labels.labels
    rows = [
        row if type(row) is np.ndarray and row.dtype.kind in "fi" else as_real(row, f"{name}[{key!r}]")
        for key, row in zip(keys, series, strict=True)
    ]
    if any(row.ndim != 1 for row in rows):
        raise ValueError(f"A ragged {name} must be a list of one-dimensional series. Flatten the batch into one list.")
    is_single = all(row.dtype.kind == "f" and row.dtype.itemsize <= 4 for row in rows if len(row))
    if is_traced(rows):
        return rows, float_dtype(*rows) if is_single else float
    return rows, np.float32 if is_single else np.float64
