"""A batch's labels, axis by axis: for finding a label, and for checking what is paired with the batch."""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from mqjax._data import columns, cubes
from mqjax._data.labels import Labels, Names, label_batch, listed
from mqjax._data.warning import warn_caller
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import UserInput


class LabelledAxis(NamedTuple):
    title: Hashable
    labels: list[Hashable]

    def __str__(self) -> str:
        return f"[{listed(self.labels)}]"


class _Numbered(LabelledAxis):
    """pandas' default index, which usually says nothing of which entry is which."""


def axes_of(labels: Labels | None) -> list[LabelledAxis | None]:
    """One entry for each batch axis, and None for an axis without labels. It is empty if there are none to read."""
    if labels is None or is_traced(labels) or not labels.positions.ndim or (array := labels.read()) is None:
        return []
    if not array.size:
        return []
    titles = labels.names.titles
    if array.ndim == 1:
        return [LabelledAxis(titles[0] if len(titles) == 1 else None, array.tolist())]
    axes: list[LabelledAxis | None] = []
    for axis in range(array.ndim):
        line = np.moveaxis(array, axis, -1)[(0,) * (array.ndim - 1)].tolist()
        if labels.names.grid is None:
            is_labelled = len(set(map(repr, line))) > 1 or (len(line) == 1 and axis == array.ndim - 1)
            axes.append(LabelledAxis(titles[0] if len(titles) == 1 else None, line) if is_labelled else None)
            continue
        level = _level_along(line, axis - array.ndim + len(titles))
        axes.append(None if level is None else LabelledAxis(titles[level], [label[level] for label in line]))
    return axes


def axes_of_names(names: Names) -> list[LabelledAxis | None]:
    """Of series that were just read. A single name may be a lone series' own, and then labels no axis."""
    return axes_of(label_batch(names, names.grid or names.labels.shape)) if len(names.labels) > 1 else []


def _level_along(line: list[tuple[Hashable, ...]], usual: int) -> int | None:
    """The entry of a grid's labels that changes along a line. On a line of one label, that is the `usual` one."""
    if len(line) == 1:
        return usual if usual >= 0 else None
    changing = [level for level, values in enumerate(zip(*line, strict=True)) if len(set(map(repr, values))) > 1]
    return changing[0] if len(changing) == 1 else None


def without_fixed_levels(labels: Labels | None) -> Labels | None:
    """After indexing has removed some axes of a grid, the labels of the others. One series keeps its whole label."""
    if labels is None or labels.names.grid is None or is_traced(labels) or not labels.positions.size:
        return labels
    array = labels.read()
    if not 0 < labels.positions.ndim < len(labels.names.titles):
        return labels
    levels = list(zip(labels.names.titles, zip(*array.flat, strict=True), strict=True))
    kept = [(title, values) for title, values in levels if any(value != values[0] for value in values)]
    if len(kept) != array.ndim:
        return labels
    titles, values = zip(*kept, strict=True)
    names = Names(values[0], titles) if len(kept) == 1 else Names(zip(*values, strict=True), titles, array.shape)
    return label_batch(names, array.shape)


# Finding labels.


def _is_label(key: UserInput) -> bool:
    """Whatever NumPy could take as an index keeps that meaning."""
    if isinstance(key, slice):
        return _is_label(key.start) or _is_label(key.stop)
    if isinstance(key, list | tuple):
        return any(map(_is_label, key))
    if key is None or key is ... or isinstance(key, int | range | jax.Array):
        return False
    if columns.library_of(key) == "pandas" and type(key).__name__.endswith("Index"):  # a table's own rows
        return key.dtype != bool
    return getattr(getattr(key, "dtype", None), "kind", "O") not in "biu"


def has_label(labels: Labels | None, label: UserInput) -> bool:
    """On any axis. Here an integer is a label too."""
    for axis in axes_of(labels):
        with contextlib.suppress(KeyError):
            _find(axis, label)
            return True
    return False


def by_position(key: UserInput, labels: Labels | None) -> UserInput:
    """An index of the batch, with each label in it replaced by its position."""
    if not _is_label(key):
        if hasattr(key, "to_numpy"):  # a mask or positions from pandas or xarray
            check_paired(labels if key.dtype == bool else None, key, "The mask")
            return key.to_numpy()
        return key
    axes = axes_of(labels)
    if not any(axes):
        raise TypeError(f"This batch has no labels that can be read here, so index it by position, not by {key!r}.")
    if isinstance(key, tuple) and len(key) == len(axes) > 1:
        try:
            return tuple(_find(axis, part) if _is_label(part) else part for axis, part in zip(axes, key, strict=True))
        except KeyError:
            pass  # the tuple may be one label
    for before, axis in enumerate(axes):
        try:
            return (*[slice(None)] * before, _find(axis, key))
        except KeyError:
            continue
    known = " and ".join(str(axis) for axis in axes if axis)
    raise KeyError(f"No series is labelled {key!r}. The labels are {known}.")


def _find(axis: LabelledAxis | None, key: UserInput) -> UserInput:
    """A position for a label that occurs once, and otherwise several."""
    if axis is None:
        raise KeyError(key)
    if not isinstance(key, tuple) and (isinstance(key, list) or np.ndim(key) == 1):
        return np.array([position for each in key for position in np.ravel(_find(axis, each))], int)
    if isinstance(axis.labels[0], datetime.date) or type(axis.labels[0]).__name__ == "Period":
        with contextlib.suppress(ImportError, KeyError):
            return _find_dates(axis, key)
    if isinstance(key, slice):
        return _between(axis, key)
    if found := [position for position, label in enumerate(axis.labels) if _are_equal(label, key)]:
        return found[0] if len(found) == 1 else np.array(found)
    start = key if isinstance(key, tuple) else (key,)
    if found := [n for n, label in enumerate(axis.labels) if isinstance(label, tuple) and label[: len(start)] == start]:
        return np.array(found)
    raise KeyError(key)


def _find_dates(axis: LabelledAxis, key: UserInput) -> UserInput:
    """As pandas finds them, so that "2024-03" is all of March."""
    import pandas as pd

    try:
        dates = pd.Index(axis.labels) if isinstance(axis.labels[0], pd.Period) else pd.DatetimeIndex(axis.labels)
        if isinstance(key, slice):
            return np.arange(len(dates))[dates.slice_indexer(key.start, key.stop, key.step)]
        return np.arange(len(dates))[dates.get_loc(str(key) if type(key) is datetime.date else key)]
    except (TypeError, ValueError, pd.errors.InvalidIndexError):
        raise KeyError(key) from None


def _between(axis: LabelledAxis, key: slice) -> np.ndarray:
    """Both ends are included, as in pandas."""
    step = key.step or 1
    lowest, highest = (key.start, key.stop) if step > 0 else (key.stop, key.start)
    first = 0 if lowest is None else np.min(_find(axis, lowest))
    last = len(axis.labels) - 1 if highest is None else np.max(_find(axis, highest))
    return np.arange(first, last + 1)[::step]


def _are_equal(first: UserInput, second: UserInput) -> bool:
    """NaN equals itself, and pandas' NA is never asked for its truth."""
    if isinstance(first, tuple) != isinstance(second, tuple):  # a NumPy scalar would compare with each entry
        return False
    is_equal = first == second
    return is_equal is True or is_equal is np.True_ or repr(first) == repr(second)


# Checking what is paired with a batch.


def axes_in(value: UserInput) -> list[LabelledAxis | None]:
    """A dimension without coordinates has a title and no labels."""
    if cubes.is_cube(value):
        return [
            LabelledAxis(name, cubes.coordinates(value, name) if name in value.indexes else []) for name in value.dims
        ]
    if columns.library_of(value) == "pandas" and hasattr(value, "axes"):
        return [(_Numbered if _is_default(index) else LabelledAxis)(None, index.tolist()) for index in value.axes]
    return [None, LabelledAxis(None, list(value.columns))] if columns.is_frame(value) else []


def _is_default(index: UserInput) -> bool:
    return type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1


def batch_axes_in(value: UserInput, rank: int) -> list[LabelledAxis | None]:
    """Of a value that has this many axes of its own for each series."""
    axes = axes_in(value)
    return axes[: max(len(axes) - rank, 0)]


def check_paired(labels: Labels | None, value: UserInput, name: str) -> None:
    """Refuse a value whose own labels disagree with those of the batch that it broadcasts against."""
    if labels is not None and (given := axes_in(value)):
        check_axes(axes_of(labels), given, name)


def check_names(labels: Labels | None, names: Names | None, name: str) -> None:
    """The same, for series that were read with these names."""
    if labels is not None and names is not None:
        check_axes(axes_of(labels), axes_of_names(names), name)


def check_axes(own: Sequence[LabelledAxis | None], given: Sequence[LabelledAxis | None], name: str) -> None:
    """The two are lined up from the end, as in broadcasting."""
    titles = [None if axis is None else axis.title for axis in own]
    for from_end, axis in enumerate(reversed(given), start=1):
        mine = own[-from_end] if from_end <= len(own) else None
        if axis and axis.title is not None and axis.title in titles and (not mine or mine.title != axis.title):
            raise ValueError(
                f"{name} has {axis.title!r} on another axis than the batch, whose own are {tuple(titles)}. Transpose "
                "it so that those come last, in that order."
            )
        if axis and mine and len(axis.labels) == len(mine.labels):
            _check_order(mine, axis, name)


def _check_order(own: LabelledAxis, given: LabelledAxis, name: str) -> None:
    if all(map(_are_equal, own.labels, given.labels)):
        return
    if isinstance(given, _Numbered) and set(own.labels) != set(given.labels):
        return
    cause = f"{name} is labelled {given}, but the batch is labelled {own}, and they would be paired by position."
    if set(own.labels) & set(given.labels):
        raise ValueError(f"{cause} Put it in the batch's order, or pass .to_numpy() if position is what you mean.")
    warn_caller(f"{cause} Pass .to_numpy() if that is what you mean.")
