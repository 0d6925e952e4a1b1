"""Reading the features of a regression: a table, a dict of columns, a matrix, or one vector."""

from __future__ import annotations

import collections
import datetime
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from mqjax._data import tables, text
from mqjax._data.arrays import as_real
from mqjax._data.cubes import is_cube
from mqjax._data.labels import Names, listed, names_of_index
from mqjax._data.pairing import check_aligned
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, UserInput

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")


class Features(NamedTuple):
    """What a model was fitted on. Features without names are called by their positions."""

    names: Names
    are_named: bool
    are_times: tuple[str | bool, ...]  # "dates", "durations" or False. A stored True is either

    def title(self, position: int) -> str:
        return str(self.names.labels[position]) if self.are_named else f"x{position}"

    def quoted(self, position: int) -> str:
        """For a message."""
        return f"x's column {self.title(position)!r}"

    def positions(self, names: UserInput, argument: str) -> list[int]:
        """Of features that are given as one name, a list of names or positions, or a mask."""
        given = [names] if isinstance(names, str | int) else list(names)
        if len(given) == len(self.are_times) and all(isinstance(each, bool | np.bool_) for each in given):
            return [position for position, is_chosen in enumerate(given) if is_chosen]
        return [self.position(name, argument) for name in given]

    def position(self, name: UserInput, argument: str) -> int:
        """Of a feature that is given by its name, or by its position."""
        known = self.names.labels.tolist()
        if isinstance(name, bool | np.bool_):
            raise ValueError(f"{argument} takes names, or a mask with one entry for each of x's {len(known)} columns.")
        if name in known:
            return known.index(name)
        if isinstance(name, int | np.integer) and 0 <= name < len(known):
            return int(name)
        raise ValueError(f"{argument} names {name!r}, which is no column of x. Those are {listed(known)}.")


def _named_columns(x: UserInput) -> dict[Hashable, UserInput] | None:
    if isinstance(x, Mapping):
        for name, column in x.items():
            check_aligned(indexed_like(x), column, "x's first column", f"its column {name!r}")
        return dict(x)
    if isinstance(x, list) and x and all(isinstance(row, Mapping) for row in x):
        return {name: np.fromiter((row.get(name) for row in x), object) for name in collections.ChainMap(*x[::-1])}
    if is_cube(x) and x.ndim == 2 and x.dims[1] in x.indexes:
        return {name: x[:, n] for n, name in enumerate(x.indexes[x.dims[1]])}
    if not tables.is_table(x):
        return None if (name := tables.name_of(x)) is None else {name: x}
    names = tables.column_names(x)
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"x has several columns named {repeated[0]!r}. Columns are matched by name, so rename them.")
    return dict(zip(names, tables.columns_of(x), strict=True))


def indexed_like(x: UserInput) -> UserInput:
    """What has the pandas index of x's rows: x itself, or a dict's first pandas column. None if nothing has."""
    candidates = x.values() if isinstance(x, Mapping) else [x]
    return next((each for each in candidates if tables.index_of(each) is not None), None)


def row_names(x: UserInput, shape: tuple[int, ...]) -> Names | None:
    """The pandas index of rows that were read in this shape."""
    indexed = indexed_like(x)
    return names_of_index(tables.index_of(indexed)) if indexed is not None and shape == (len(indexed),) else None


def _as_array(x: UserInput) -> EitherArray:
    """Numbers if it holds only numbers, and otherwise objects."""
    if isinstance(x, jax.Array) or is_traced(x):
        return as_real(x, "x")
    if type(x).__module__.startswith("scipy.sparse"):
        raise TypeError("x is a sparse matrix, and only dense features are supported. Pass x.toarray().")
    try:
        return as_real(x, "x")
    except TypeError:
        return tables.values_of(x)


def training_columns(x: UserInput, rows: int) -> tuple[Features, list[UserInput]]:
    """Every column of x, which has one row for each value of y. None has no columns."""
    named = _named_columns(x)
    if named == {} and tables.is_table(x):
        raise ValueError(f"x {text.NO_COLUMNS}. For a model with no features, pass x=None.")
    if named is None and tables.as_column(x) is not None:
        found = [x]
    elif named is None:
        array = np.empty((rows, 0)) if x is None else _as_array(x)
        if array.ndim not in (1, 2):
            raise ValueError(f"x must be (rows, features) or one vector, but has shape {array.shape}.")
        found = [array] if array.ndim == 1 else [array[:, n] for n in range(array.shape[1])]
    else:
        found = list(named.values())
    for column in found:
        if shape_of(column) != (rows,):
            raise ValueError(
                f"x must have one row for each of y's {rows:,} values, but a column of it has shape "
                f"{shape_of(column)}. The order is (y, x), and x is (rows, features)."
            )
    names = Names(range(len(found)) if named is None else named)
    return Features(names, are_named=named is not None, are_times=tuple(map(_holds_times, found))), found


def shape_of(column: UserInput) -> tuple[int, ...]:
    return np.shape(column) if tables.as_column(column) is None else (len(column),)


def _holds_times(column: UserInput) -> str | bool:
    times = None if is_traced(column) else as_times(column)
    return times is not None and not np.isnat(times).all() and ("dates" if times.dtype.kind == "M" else "durations")


def matching_columns(x: UserInput, features: Features) -> tuple[list[UserInput], tuple[int, ...]]:
    """The columns that a model was fitted on, and the shape of the rows. A year is not taken for a date."""
    found, shape = _matched(x, features)
    for position, (column, were_times) in enumerate(zip(found, features.are_times, strict=True)):
        are_times = _holds_times(column)
        if is_traced(column) or are_times == were_times or (are_times and were_times is True):
            continue
        if any(value is not None for value in _objects(column)):
            wanted = {True: "dates or durations", False: "no dates or durations"}.get(were_times, were_times)  # type: ignore[arg-type]
            raise TypeError(f"{features.quoted(position)} held {wanted} in the fit. Pass it in the same type now.")
    return found, shape


def _matched(x: UserInput, features: Features) -> tuple[list[UserInput], tuple[int, ...]]:
    """By name if both have names, and otherwise by position."""
    wanted = features.names.labels.tolist()
    is_one_row = len(wanted) > 1 and tables.is_pandas(x, "Series") and features.are_named
    named = dict(x.items()) if is_one_row else _named_columns(x)
    if named is None or (tables.as_column(x) is not None and not is_one_row and not features.are_named):
        return _by_position(_as_array(x), len(wanted))
    if not features.are_named:
        if len(named) != len(wanted):
            raise ValueError(f"The model was fitted on {len(wanted)} features, but x has {len(named)}.")
        wanted = list(named)
    if missing := [name for name in wanted if name not in named]:
        raise ValueError(f"x lacks the columns {listed(missing)}. It has {listed(list(named))}.")
    shapes = {f"column {name!r}": shape_of(named[name]) for name in wanted or named}
    return [named[name] for name in wanted], broadcast_shapes(**shapes)


def _by_position(array: EitherArray, count: int) -> tuple[list[UserInput], tuple[int, ...]]:
    """A vector is the values of one feature, or else one row."""
    if count == 1 and array.ndim <= 1:
        return [array], array.shape
    if array.shape[-1:] != (count,):
        raise ValueError(
            f"The model was fitted on {count} features, so x must be (rows, {count}), but has shape {array.shape}."
        )
    return [array[..., n] for n in range(count)], array.shape[:-1]


def _objects(column: UserInput) -> list[object]:
    """Flat, with None for every kind of missing value."""
    values = tables.values_of(column).ravel()
    if values.dtype.kind in "Mm":  # NumPy would give nanoseconds as integers
        values = values.astype(f"{values.dtype.kind}8[us]")
    return [None if type(value) is not str and tables.is_missing(value) else value for value in values.tolist()]


def is_categorical(column: UserInput) -> bool:
    """Whether a column holds text or declared categories. Numbers, booleans, dates and durations are quantities."""
    if tables.is_categorical(column):
        return True
    values = tables.values_of(column)
    return values.dtype.kind in "OUST" and any(isinstance(value, str | bytes) for value in values.flat)


def check_text(column: UserInput, name: str, otherwise: str) -> None:
    """For a column that is taken for categories only because it holds text. `otherwise` says how to insist."""
    if not tables.is_categorical(column):
        levels = [level for level in dict.fromkeys(_objects(column)) if level is not None]
        text.refuse_quantities(levels, name, otherwise)
        text.refuse_misspelt(levels, name, otherwise)


def as_categories(column: UserInput, name: str) -> list[object]:
    """A flat list, in which None is a missing value."""
    if is_traced(column):
        raise TypeError(f"{name} holds categories, which can't be traced. Call predict outside jit and grad.")
    return _objects(as_times(column) if _holds_times(column) else column)


def as_quantities(column: UserInput, name: str) -> EitherArray:
    """Floats, with NaN for a missing value. Dates and durations become days, since 1970 in UTC."""
    times = None if is_traced(column) else as_times(column)
    if times is not None:
        return np.asarray((times - _EPOCH if times.dtype.kind == "M" else times) / _DAY)
    numbers = as_real(column, "x" if tables.name_of(column) is not None else name)  # a column names itself
    return numbers if numbers.dtype.kind == "f" else module_of(numbers).asarray(numbers, float)


def as_times(column: UserInput) -> np.ndarray | None:
    """NumPy's dates or durations, if the column holds either."""
    array = tables.values_of(column)
    if array.dtype.kind != "O":
        return array.astype(f"{array.dtype.kind}8[us]") if array.dtype.kind in "Mm" else None
    values = [getattr(value, "start_time", value) for value in _objects(array)]  # a pandas Period has one
    known = next((value for value in values if value is not None), _EPOCH)  # NaT alone is a missing date
    if not isinstance(known, datetime.date | np.datetime64 | datetime.timedelta | np.timedelta64):
        return None
    dtype = "M8[us]" if isinstance(known, datetime.date | np.datetime64) else "m8[us]"
    return np.array([_in_utc(value) for value in values], dtype).reshape(array.shape)


def _in_utc(value: object) -> object:
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.astimezone(datetime.UTC).replace(tzinfo=None)
    return value
