"""Turning an index of a batch into positions: by label, by position, or as brackets do, by whichever the key is."""

from __future__ import annotations

import contextlib
import datetime
import functools
from collections.abc import Hashable, Iterable, Mapping

import jax
import numpy as np

from mqjax._data import cubes, tables
from mqjax._data.axes import LabelledAxis, are_equal, axes_of
from mqjax._data.labels import Labels
from mqjax._data.pairing import check_paired
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import Shape, UserInput


def _is_label(key: UserInput) -> bool:
    """Whatever NumPy could take as an index keeps that meaning."""
    if isinstance(key, slice):
        return _is_label(key.start) or _is_label(key.stop)
    if isinstance(key, list | tuple):
        return any(_is_label(each) and not isinstance(each, bool) for each in key)
    if isinstance(key, bool) or tables.is_pandas(key, "Index"):  # the second is a table's own rows
        return True
    if key is None or key is ... or isinstance(key, int | range | jax.Array):
        return False
    return np.asarray(_plain(key)).dtype.kind not in "biu"


def _plain(key: UserInput) -> UserInput:
    return tables.values_of(key) if cubes.is_cube(key) or tables.as_column(key) is not None else key


def identity(label: UserInput) -> tuple[Hashable, ...]:
    """What is equal for one label from any library, and sorts as labels do. Missing ones are equal, and last."""
    if isinstance(label, tuple):
        return False, tuple(map(identity, label))
    if tables.is_missing(label):
        return (True,)
    if type(label) is datetime.date or isinstance(label, np.datetime64):
        time = np.datetime64(label).astype("M8[us]")  # the finest that Python's own dates hold
        return False, time.item() if time == np.datetime64(label) else label
    return False, label


def check_same_columns(titles: Iterable[tuple[Hashable, ...]], whose: str) -> None:
    """Of several groupings. Months and quarters share labels, so only their names tell them apart."""
    distinct = list(dict.fromkeys(titles))
    if any(len(set(level) - {None}) > 1 for level in zip(*distinct, strict=False)):
        raise ValueError(
            f"{whose} are grouped by different columns, or in different orders: {distinct}. If they are the same, give "
            "them the same names."
        )


def has_label(labels: Labels | None, label: UserInput) -> bool:
    """On any axis. Here an integer is a label too."""
    for axis in axes_of(labels):
        with contextlib.suppress(KeyError):
            _find(axis, label)
            return True
    return False


def in_brackets(key: UserInput, labels: Labels | None) -> UserInput:
    """Integers are positions, unless they are labels of other positions too."""
    if not _is_label(key):
        return _unless_ambiguous(by_position(key, labels), labels)
    if isinstance(key, tuple) and len(key) == len(axes := axes_of(labels)) > 1:
        with contextlib.suppress(KeyError):  # the tuple may be one label
            found = tuple(_find(axis, part) if _is_label(part) else part for axis, part in zip(axes, key, strict=True))
            _unless_ambiguous(tuple(slice(None) if _is_label(part) else part for part in key), labels)
            return found
    return _on_any_axis(key, labels)


def _unless_ambiguous(key: UserInput, labels: Labels | None) -> UserInput:
    parts = [part for part in (key if isinstance(key, tuple) else (key,)) if part is not None]
    if labels is None or is_traced(parts):
        return key
    axes = axes_of(labels)
    rest = next((n for n, part in enumerate(parts) if part is ...), len(parts))
    for axis, part in [*zip(axes, parts[:rest], strict=False), *zip(axes[::-1], parts[:rest:-1], strict=False)]:
        if axis:
            _refuse_integer_labels(axis, part)
    return key


def _refuse_integer_labels(axis: LabelledAxis, part: UserInput) -> None:
    """Of one axis's part of an index, if it holds an integer that labels a series at another position."""
    length = len(axis.labels)
    if isinstance(part, slice):  # which holds positions, so only an end beyond them can be a label
        part = [end for end in (part.start, part.stop) if end is not None and end > length]
    if np.asarray(part).dtype.kind not in "iu":
        return
    firsts = (label[0] if isinstance(label, tuple) else label for label in axis.labels)
    integers = {label for label in firsts if type(label) is int or isinstance(label, np.integer)}
    for n in filter(integers.__contains__, np.ravel(part).tolist()):
        if n not in range(-length, length) or not are_equal(axis.labels[n], n):
            error = ValueError if abs(n) < length else IndexError
            raise error(f"{n} in brackets is a position, but it labels another series. Use .sel({n}) or .isel.")


def by_position(key: UserInput, labels: Labels | None) -> UserInput:
    """A mask with labels of its own must have the batch's."""
    plain = _plain(key)
    if plain is not key and plain.dtype == bool:
        check_paired(labels, key, "The mask")
    return plain


def by_label(key: UserInput, labels: Labels | None, shape: Shape) -> UserInput:
    """One label, or several, on any axis; or a tuple with an entry for each axis."""
    if isinstance(key, tuple) and len(key) == len(axes := axes_of(labels)) > 1:
        with contextlib.suppress(KeyError):
            return _crossed({n: _find(axes[n], part) for n, part in enumerate(key)}, shape)
    return _on_any_axis(key, labels)


def by_title(keys: Mapping[UserInput, UserInput], labels: Labels | None, shape: Shape, are_labels: bool) -> UserInput:
    """A key for each of some axes, or for some of the columns that make up one axis's labels."""
    axes = axes_of(labels)
    if are_labels and labels is not None and len(axes) == 1 and axes[0] and len(labels.names.titles) > 1:
        columns = dict(zip(labels.names.titles, map(list, zip(*axes[0].labels, strict=True)), strict=True))
        if keys.keys() <= columns.keys():
            found = [np.ravel(_find(LabelledAxis(title, columns[title]), key)) for title, key in keys.items()]
            kept = functools.reduce(np.intersect1d, found)
            return kept[0] if len(kept) == 1 and len(keys) == len(columns) else kept
    places = {axis.title: n for n, axis in enumerate(axes) if axis}
    if unknown := keys.keys() - places.keys():
        raise KeyError(f"No axis is called {unknown.pop()!r}. The batch's are {list(places)}.")
    return _crossed({places[t]: _find(axes[places[t]], key) if are_labels else key for t, key in keys.items()}, shape)


def _crossed(keys: dict[int, UserInput], shape: Shape) -> UserInput:
    """Each key picks along its own axis, as in xarray. NumPy would pair two lists off."""
    positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    for axis in sorted(keys, reverse=True):
        positions = positions[(*[slice(None)] * axis, _plain(keys[axis]))]
    return np.unravel_index(positions, shape)


def _on_any_axis(key: UserInput, labels: Labels | None) -> UserInput:
    axes = axes_of(labels)
    if not any(axes):
        raise TypeError(f"This batch has no labels that can be read here, so index it by position, not by {key!r}.")
    for before, axis in enumerate(axes):
        with contextlib.suppress(KeyError):
            return (*[slice(None)] * before, _find(axis, key))
    raise KeyError(f"No series is labelled {key!r}. The labels are {' and '.join(str(axis) for axis in axes if axis)}.")


def _find(axis: LabelledAxis | None, key: UserInput) -> UserInput:
    """A position for a label that occurs once, and otherwise several."""
    if axis is None:
        raise KeyError(key)
    if not isinstance(key, tuple) and (isinstance(key, list) or np.ndim(key) == 1):
        keys = column.to_list() if (column := tables.as_column(key)) is not None else _plain(key)
        return np.array([position for each in keys for position in np.ravel(_find(axis, each))], int)
    if isinstance(axis.labels[0], datetime.date) or type(axis.labels[0]).__name__ == "Period":
        with contextlib.suppress(ImportError, KeyError):
            return _find_dates(axis, key)
    if isinstance(key, slice):
        return _between(axis, key)
    key = np.asarray(key).item() if cubes.is_cube(key) else key
    if found := [position for position, label in enumerate(axis.labels) if are_equal(label, key)]:
        return found[0] if len(found) == 1 else np.array(found)
    start = key if isinstance(key, tuple) else (key,)
    if found := [n for n, label in enumerate(axis.labels) if isinstance(label, tuple) and label[: len(start)] == start]:
        return np.array(found)
    if isinstance(key, float) and float(np.float32(key)) != key:  # as the coordinates of a file may be
        return _find(axis, float(np.float32(key)))
    raise KeyError(f"{key!r} is not among {axis}" + ("" if axis.title is None else f" of {axis.title!r}"))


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
    if sign := _direction(axis.labels):  # the ends then need be no labels
        values = sign * np.array(axis.labels)
        is_inside = np.ones(len(values), bool)
        if lowest is not None:
            is_inside &= values >= sign * lowest
        if highest is not None:
            is_inside &= values <= sign * highest
        return np.flatnonzero(is_inside)[::step]
    first = 0 if lowest is None else np.min(_find(axis, lowest))
    last = len(axis.labels) - 1 if highest is None else np.max(_find(axis, highest))
    return np.arange(first, last + 1)[::step]


def _direction(labels: list[Hashable]) -> int:
    """1 for numbers that rise, −1 for numbers that fall, and 0 for any other labels."""
    if not all(isinstance(label, int | float) for label in labels):
        return 0
    steps = np.diff(np.array(labels))
    return 1 if (steps > 0).all() else -1 if (steps < 0).all() else 0
