"""The forms that people hold samples in, each laid out as one rectangular array."""

from __future__ import annotations

import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mqjax._data import cubes, tables, text
from mqjax._data.arrays import as_real, to_jax
from mqjax._data.containers import Contents, is_plain_array, is_ragged, real_rows
from mqjax._data.groups import Grouped, gather
from mqjax._data.labels import Names, names_in
from mqjax._data.padding import check_padding
from mqjax._data.windows import Windows
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, SampleAxis, Shape, UserInput


class Layout(NamedTuple):
    """The samples as one array, in their own precision, and what their weights need to be laid out alike."""

    values: EitherArray
    axis: int  # along which the samples lie
    gaps: np.ndarray | None = None  # where NaN stands for padding or for a masked entry
    labels: Names | None = None
    lengths: list[int] | None = None  # of the series, if they came one by one
    table: Grouped | None = None  # if they came as a long table


def lay_out(y: UserInput, axis: SampleAxis, contents: Contents) -> Layout:
    """`contents` is `unpack(y)`. A list of series of one length is read as an array, so it may take any `axis`."""
    axis = cubes.numbered_axis(y, axis)
    if is_plain_array(y):
        return Layout(as_real(y, "y"), sample_axis(y, y.shape, axis))
    table, series, labels, windows = contents
    if windows is not None:
        contents.refuse_axis(axis)
        return _of_windows(windows)
    if table is not None:
        contents.refuse_axis(axis)
        return _of_table(table)
    if series is not None and (not isinstance(y, list | tuple) or is_ragged(series)):
        contents.refuse_axis(axis)
        return _of_series(series, labels)
    return _of_rectangle(y, axis, contents)


def _of_table(table: Grouped) -> Layout:
    rows = table.rows()
    gaps = rows < 0
    if isinstance(table.column, np.ma.MaskedArray):
        gaps |= np.ma.getmaskarray(table.column)[rows]
    values = gather(table.values, rows, np.nan)
    return Layout(values, axis=1, gaps=gaps if gaps.any() else None, labels=table.names, table=table)


def _of_windows(windows: Windows) -> Layout:
    check_padding(len(windows.lengths), windows.lengths.max(initial=0), 0)
    rows = windows.gather(np.arange(len(windows.lengths)))
    values = rows.reshape(*windows.shape, rows.shape[1])
    return Layout(values, axis=values.ndim - 1, gaps=np.isnan(values), labels=windows.names)


def _of_series(series: list[UserInput], labels: Names | None) -> Layout:
    lengths = list(map(len, series))
    check_padding(len(lengths), max(lengths, default=0), sum(lengths))
    values = pad_series(series, "y", labels, np.nan)
    return Layout(values, axis=1, gaps=_gaps(series, lengths), labels=labels, lengths=lengths)


def _of_rectangle(y: UserInput, axis: int | None, contents: Contents) -> Layout:
    values = as_real(y, "y")
    if values.shape[1:] == (0,) and tables.is_table(y) and len(values):
        raise ValueError(f"y {text.NO_COLUMNS}.")
    axis = sample_axis(y, values.shape, axis)
    if contents.series is not None:
        rows_are_series = values.ndim == 2 and axis == 1
        labels = contents.labels if rows_are_series else None
    else:
        labels = names_in(y, axis) if values.ndim == 1 or tables.is_table(y) or cubes.is_cube(y) else None
    return Layout(values, axis, gaps=_mask(y), labels=labels)


def pad_series(series: list[UserInput], name: str, labels: Names | None, fill: float) -> EitherArray:
    """The series as real numbers, in rows that are filled out to the longest."""
    rows, dtype = real_rows(series, name, labels)
    length = max(map(len, rows), default=0)
    if is_traced(rows):
        return jnp.stack([jnp.pad(to_jax(row, dtype), (0, length - len(row)), constant_values=fill) for row in rows])
    padded = np.full((len(rows), length), fill, dtype)
    for line, row in zip(padded, rows, strict=True):
        line[: len(row)] = row
    return padded


def _gaps(series: list[UserInput], lengths: list[int]) -> np.ndarray | None:
    """Where the padded rows hold padding or a masked entry; None if they hold neither."""
    gaps = np.arange(max(lengths, default=0), dtype=np.int32) >= np.array(lengths, np.int32)[:, None]
    for n, row in enumerate(series):
        if isinstance(row, np.ma.MaskedArray):
            gaps[n, : len(row)] = np.ma.getmaskarray(row)
    return gaps if gaps.any() else None


def _mask(y: UserInput) -> np.ndarray | None:
    """The mask of a masked array, or of a rectangular list that holds some."""
    if isinstance(y, np.ma.MaskedArray):
        return np.ma.getmaskarray(y)
    if isinstance(y, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, y))):
        return np.array([np.broadcast_to(np.ma.getmask(item), np.shape(item)) for item in y])
    return None


def _default_axis(y: UserInput, shape: Shape) -> int:
    """Down the columns of a table, and else the last. An array of one column is more likely a mistake than a batch."""
    if len(shape) == 2 and tables.is_table(y):
        return 0
    if len(shape) == 2 and shape[1] == 1 and shape[0] > 1:
        raise ValueError(
            f"y has shape {shape}, which would be {shape[0]} series of one value each. Pass axis=0 for one series, "
            "or axis=-1 if that is what you meant."
        )
    return len(shape) - 1


def sample_axis(y: UserInput, shape: Shape, axis: int | None) -> int:
    """The axis along which the samples lie, counted from 0."""
    if not shape:
        raise ValueError("y is a single number, not a series. For one value, pass [y].")
    if axis is None:
        return _default_axis(y, shape)
    try:
        index = operator.index(axis)
    except TypeError:
        raise TypeError(f"axis must be one integer or None, but got {axis!r}.") from None
    if not -len(shape) <= index < len(shape):
        raise ValueError(f"axis={axis} is out of range for y of shape {shape}.")
    return index % len(shape)
