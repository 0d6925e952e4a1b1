"""The forms that people hold samples in, each laid out as one rectangular array."""

from __future__ import annotations

import operator
from collections.abc import Mapping, ValuesView
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._data import columns
from mqjax._data.arrays import as_real, float_dtype, to_jax
from mqjax._data.groups import Grouped, check_aligned, from_pandas, gather
from mqjax._data.labels import Names, names_in, names_of_index
from mqjax._data.padding import check_padding
from mqjax._runtime.pytree import is_traced


class Layout(NamedTuple):
    values: Any
    axis: int  # along which the samples lie
    gaps: np.ndarray | None = None  # where NaN stands for padding or for a masked entry
    labels: Names | None = None
    lengths: list[int] | None = None  # of the series, if they came one by one
    table: Grouped | None = None  # if they came as a long table


class Pieces(NamedTuple):
    """The series of an input that doesn't hold them as one array. For one that does, every field is None."""

    table: Grouped | None = None
    series: list[Any] | None = None
    labels: Names | None = None


def find_pieces(y: Any) -> Pieces:
    if _is_plain_array(y):
        return Pieces()
    if (table := _long_table(y)) is not None:
        return Pieces(table=table, labels=table.names)
    series, labels = _separate_series(y)
    return Pieces(series=series, labels=labels)


def _is_plain_array(y: Any) -> bool:
    return isinstance(y, jax.Array) or (type(y) is np.ndarray and y.dtype != object)


def lay_out(y: Any, axis: Any, pieces: Pieces) -> Layout:
    if _is_plain_array(y):
        return Layout(as_real(y, "y"), _sample_axis(y, y.shape, axis))
    table, series, labels = pieces
    if table is not None:
        refuse_axis(axis, pieces)
        rows = table.rows()
        gaps = rows < 0
        if isinstance(table.column, np.ma.MaskedArray):
            gaps |= np.ma.getmaskarray(table.column)[rows]
        return Layout(gather(table.values, rows, np.nan), 1, gaps if gaps.any() else None, table.names, table=table)
    if series is not None and (not isinstance(y, list | tuple) or _is_ragged(series)):
        refuse_axis(axis, pieces)
        lengths = list(map(len, series))
        check_padding(len(lengths), max(lengths, default=0), sum(lengths))
        return Layout(_pad(series, "y", labels, np.nan), 1, _gaps(series, lengths), labels, lengths)
    values = as_real(y, "y")
    axis = _sample_axis(y, values.shape, axis)
    if series is None:
        return Layout(values, axis, _mask(y), names_in(y, axis) if values.ndim == 1 or columns.is_frame(y) else None)
    return Layout(values, axis, _mask(y), labels if (values.ndim, axis) == (2, 1) else None)


def lay_out_counts(sample_weight: Any, y: Any, layout: Layout) -> Any:
    """The counts in the shape of `layout.values`, if they came in y's own form. Padding has count 0."""
    if (table := layout.table) is not None:
        return gather(counts_of_table(sample_weight, table), table.rows(), 0.0)
    sample_weight = in_order_of(y, sample_weight)
    if not (layout.axis == 1 and columns.is_frame(y) and columns.is_column(sample_weight)):
        check_aligned(y, sample_weight, "y", "sample_weight")
    series, labels = separate_counts(sample_weight, layout.lengths)
    if series is not None and layout.lengths is not None:
        return _pad(series, "sample_weight", labels, 0.0)
    return as_real(sample_weight if series is None else series, "sample_weight")


def counts_of_table(sample_weight: Any, table: Grouped) -> Any:
    if isinstance(sample_weight, Grouped) or type(sample_weight).__name__.endswith("GroupBy"):
        raise TypeError("With grouped values, sample_weight is a plain column of the same table. Don't group it.")
    check_aligned(table.column, sample_weight, "y", "sample_weight")
    counts = as_real(sample_weight, "sample_weight")
    if counts.shape != table.groups.shape:
        raise ValueError(
            f"With grouped values, sample_weight must be a column with one count for each of the table's "
            f"{len(table.groups)} rows, but has shape {counts.shape}."
        )
    return counts


def in_order_of(y: Any, sample_weight: Any) -> Any:
    if not isinstance(sample_weight, Mapping):
        return sample_weight
    if not isinstance(y, Mapping) or y.keys() != sample_weight.keys():
        raise ValueError("sample_weight can be a dict only if y is a dict with the same keys.")
    return {label: sample_weight[label] for label in y}


def separate_counts(sample_weight: Any, lengths: list[int] | None) -> tuple[list[Any] | None, Names | None]:
    series, labels = _separate_series(sample_weight)
    if series is not None and lengths == list(map(len, series)):
        return series, labels
    if len(set(lengths or ())) > 1 or (series is not None and (lengths is not None or _is_ragged(series))):
        raise ValueError("With a ragged batch, sample_weight must be a list of series with the same lengths as y's.")
    return series, labels


def _long_table(y: Any) -> Grouped | None:
    if isinstance(y, Grouped):
        return y
    if columns.library_of(y) is None:
        return None
    kind = type(y).__name__
    if kind == "SeriesGroupBy":
        return from_pandas(y)
    if kind.endswith(("GroupBy", "Resampler")):
        raise TypeError("y is a grouped table. Name its columns, as in mq.grouped(table['price'], by=table['state']).")
    if kind == "LazyFrame":
        raise TypeError("y is a LazyFrame, which holds no values yet. Pass y.collect().")
    return None


def _is_series(item: Any) -> bool:
    if type(item) is np.ndarray:
        return item.ndim > 0
    return hasattr(item, "__len__") and getattr(item, "ndim", 1) != 0 and not isinstance(item, str | bytes)


def _separate_series(y: Any) -> tuple[list[Any] | None, Names | None]:
    """The series of a container that holds them one by one, and their labels; or else None."""
    if isinstance(y, Mapping):
        for label, item in y.items():
            if not _is_series(item):
                raise TypeError(f"y must hold a series of real numbers under each label, but {label!r} holds {item!r}.")
        return list(y.values()), Names(y)
    if isinstance(y, ValuesView):
        y = list(y)
    elif columns.is_column(y):
        if str(y.dtype).startswith("List"):
            return [[] if row is None else row for row in y], None
        if str(y.dtype).startswith(("object", "list", "large_list")) and len(y) and all(map(_is_series, y)):
            return list(y), names_of_index(y.index) if hasattr(y, "axes") else None
    listed = isinstance(y, list | tuple) or (isinstance(y, np.ndarray) and y.dtype == object and y.ndim == 1)
    if not listed or not len(y) or not all(map(_is_series, y)):
        return None, None
    if columns.column_name(y[0]) is None:
        return list(y), None
    names = [columns.column_name(row) for row in y]
    # Pieces of one column all bear its name, which then labels nothing.
    return list(y), Names(names) if None not in set(names) and len(set(names)) == len(names) else None


def _is_ragged(series: list[Any]) -> bool:
    return len(set(map(len, series))) > 1


def refuse_axis(axis: Any, pieces: Pieces) -> None:
    if axis not in (None, -1, 1):
        listed = "A ragged batch" if pieces.labels is None else "A labelled batch"
        what = listed if pieces.table is None else "A grouped column"
        raise ValueError(f"{what} is a list of series, so axis must be None, but got {axis!r}.")


def real_rows(series: list[Any], name: str, labels: Names | None) -> tuple[list[Any], Any]:
    """Each series as real numbers, and the precision that they share."""
    keys = range(len(series)) if labels is None else labels.labels
    rows = [
        row if type(row) is np.ndarray and row.dtype.kind in "fi" else as_real(row, f"{name}[{key!r}]")
        for key, row in zip(keys, series, strict=True)
    ]
    if any(row.ndim != 1 for row in rows):
        raise ValueError(f"A ragged {name} must be a list of one-dimensional series. Flatten the batch into one list.")
    single = all(row.dtype.kind == "f" and row.dtype.itemsize <= 4 for row in rows if len(row))
    if is_traced(rows):
        return rows, float_dtype(*rows) if single else float
    return rows, np.float32 if single else np.float64


def _pad(series: list[Any], name: str, labels: Names | None, fill: float) -> Any:
    rows, dtype = real_rows(series, name, labels)
    length = max(map(len, rows), default=0)
    if is_traced(rows):
        return jnp.stack([jnp.pad(to_jax(row, dtype), (0, length - len(row)), constant_values=fill) for row in rows])
    padded = np.full((len(rows), length), fill, dtype)
    for line, row in zip(padded, rows, strict=True):
        line[: len(row)] = row
    return padded


def _gaps(series: list[Any], lengths: list[int]) -> np.ndarray | None:
    gaps = np.arange(max(lengths, default=0), dtype=np.int32) >= np.array(lengths, np.int32)[:, None]
    for n, row in enumerate(series):
        if isinstance(row, np.ma.MaskedArray):
            gaps[n, : len(row)] = np.ma.getmaskarray(row)
    return gaps if gaps.any() else None


def _mask(y: Any) -> np.ndarray | None:
    """The mask of a masked array, or of a rectangular list that holds some."""
    if isinstance(y, np.ma.MaskedArray):
        return np.ma.getmaskarray(y)
    if isinstance(y, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, y))):
        return np.array([np.broadcast_to(np.ma.getmask(item), np.shape(item)) for item in y])
    return None


def _sample_axis(y: Any, shape: tuple[int, ...], axis: Any) -> int:
    if not shape:
        raise ValueError("y is a single number, not a series. For one value, pass [y].")
    if axis is None:
        if len(shape) == 2 and hasattr(y, "columns"):
            return 0
        if len(shape) == 2 and shape[1] == 1 and shape[0] > 1:
            raise ValueError(
                f"y has shape {shape}, which would be {shape[0]} series of one value each. Pass axis=0 for one series, "
                "or axis=-1 if that is what you meant."
            )
        return len(shape) - 1
    try:
        index = operator.index(axis)
    except TypeError:
        raise TypeError(f"axis must be one integer or None, but got {axis!r}.") from None
    if not -len(shape) <= index < len(shape):
        raise ValueError(f"axis={axis} is out of range for y of shape {shape}.")
    return index % len(shape)
