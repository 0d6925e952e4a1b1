"""The `by` of `mq.grouped`: columns of labels, each turned into its distinct labels and a code for every row."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from mqjax._data import columns
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import UserInput


class Coded(NamedTuple):
    codes: np.ndarray  # each row's position among the labels
    labels: list[Hashable]  # distinct, and sorted if they can be


def key_columns(by: UserInput) -> list[UserInput]:
    """The columns of a table, of a pandas MultiIndex or of a list of columns; or else `by` itself, as the only one."""
    if is_traced(by):
        raise TypeError("by sets the shape of the batch, so it can't be traced. Close over it, outside jit.")
    if columns.is_frame(by):
        keys = columns.columns_of(by)
    elif columns.library_of(by) == "pandas" and getattr(by, "nlevels", 1) > 1:
        keys = [by.get_level_values(level) for level in range(by.nlevels)]
    elif isinstance(by, list | tuple) and by and all(map(_is_key_column, by)):
        keys = list(by)
    else:
        keys = [by]
    if not keys:
        raise ValueError("by is a table with no columns. Pass at least one column of labels.")
    return keys


def _is_key_column(item: UserInput) -> bool:
    """A tuple is not one: it is a label."""
    return isinstance(item, list) or len(getattr(item, "shape", ())) > 0


def encode(key: UserInput, length: int) -> Coded:
    """One column, which must hold this many labels."""
    _check(key, length)
    library = columns.library_of(key)
    if library == "pandas":
        return _encode_pandas(key)
    if library == "polars":
        return _encode_objects(key.to_list(), distinct=key.unique().sort().to_list())
    if not isinstance(key, list | tuple):
        key = np.asarray(key)
    if isinstance(key, list | tuple) or key.dtype == object:
        return _encode_objects(key)
    distinct, codes = np.unique(key, return_inverse=True)
    is_time = distinct.dtype.kind in "Mm"  # `tolist` would turn the finest of these into integers
    return Coded(codes, list(distinct) if is_time else distinct.tolist())


def combine(keys: list[Coded]) -> Coded:
    """Several columns as one, whose labels are the tuples that occur, in the order of the first column and so on."""
    if len(keys) == 1:
        return keys[0]
    codes = keys[0].codes
    for key in keys[1:]:  # renumbering at each step keeps the codes from overflowing
        _, first_rows, codes = np.unique(codes * len(key.labels) + key.codes, return_index=True, return_inverse=True)
    parts = [[key.labels[code] for code in key.codes[first_rows]] for key in keys]
    return Coded(codes, list(zip(*parts, strict=True)))


def _check(key: UserInput, length: int) -> None:
    shape = (len(key),) if isinstance(key, list | tuple) else np.shape(key)
    if shape != (length,):
        raise ValueError(
            f"by must hold one label for each of the {length} values, but has shape {shape}. For several columns of "
            "labels, pass a table or a list of columns."
        )
    if missing := _count_missing(key):
        title = columns.column_name(key)
        name = "by" if title is None else f"by (column {title!r})"
        raise ValueError(f"{name} has no label in {missing} of {length} rows. Drop those rows, or give them a label.")


def _count_missing(key: UserInput) -> int:
    """Nulls, masked entries, and labels that differ from themselves, as NaN and NaT do."""
    library = columns.library_of(key)
    if library == "pandas":
        return int(key.isna().sum())
    if library == "polars":
        return int((key.fill_nan(None) if key.dtype.is_float() else key).null_count())
    if np.ma.is_masked(key):
        return int(np.ma.count_masked(key))
    if not isinstance(key, list | tuple):
        key = np.asarray(key)
    if isinstance(key, list | tuple) or key.dtype == object:
        return sum(columns.is_null(type(item)) or bool(item != item) for item in key)
    return int(np.count_nonzero(key != key))


def _encode_pandas(key: UserInput) -> Coded:
    """A Series, an Index or one of pandas' own arrays."""
    codes, distinct = (key.array if hasattr(key, "axes") else key).factorize()
    with contextlib.suppress(TypeError):  # labels that can't be compared stay in order of first appearance
        order = distinct.argsort()
        distinct = distinct[order]
        codes = np.argsort(order)[codes]
    return Coded(codes.astype(np.int64), distinct.tolist())


def _encode_objects(items: UserInput, distinct: list[UserInput] | None = None) -> Coded:
    """Python objects. `distinct` gives their order, if their library has one of its own."""
    try:
        if distinct is None:
            distinct = list(dict.fromkeys(items))
            with contextlib.suppress(TypeError):
                distinct = sorted(distinct)
        position = {label: n for n, label in enumerate(distinct)}
    except TypeError as error:
        raise TypeError(f"by must hold labels such as numbers, text, dates or tuples of them ({error}).") from error
    return Coded(np.fromiter(map(position.__getitem__, items), np.int64, len(items)), distinct)
