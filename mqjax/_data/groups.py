"""A long table: one column of values, and the label of the series that each belongs to."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._data import columns
from mqjax._data.arrays import as_real, private
from mqjax._data.labels import Names, names_of_index
from mqjax._data.padding import check_padding
from mqjax._runtime.pytree import is_traced


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Grouped:
    """A column split into labelled series. `mq.grouped` makes one, and it is accepted wherever samples are."""

    column: Any  # as given
    values: Any  # as real numbers
    groups: np.ndarray  # each row's series, or −1 for a row that belongs to none
    names: Names

    def __repr__(self) -> str:
        return f"<{len(self.groups):,} values in {len(self.names.labels):,} groups>"

    def rows(self) -> np.ndarray:
        """The rows of each series, in their order in the table and padded with −1."""
        order = np.argsort(self.groups, kind="stable")[np.count_nonzero(self.groups < 0) :]
        sizes = np.bincount(self.groups[order], minlength=len(self.names.labels))
        check_padding(len(sizes), int(sizes.max(initial=0)), len(order))
        rows = np.full((len(sizes), sizes.max(initial=0)), -1)
        rows[np.arange(rows.shape[1]) < sizes[:, None]] = order
        return rows


def gather(column: Any, rows: np.ndarray, fill: float) -> Any:
    """A column laid out as `Grouped.rows` says."""
    xp = jnp if isinstance(column, jax.Array) else np
    return xp.where(rows < 0, fill, column[rows])


def grouped(values: Any, by: Any) -> Grouped:
    """Split a column of a long table into one series for each label. Pass the result as `y` to any function.

    The series come in the sorted order of their labels, or in a categorical's own order, without its unused
    categories. `sample_weight` is then a column of the same table.

    Args:
        values: A column of numbers. It may be traced.
        by: A column of labels of the same length, with none missing. For several such columns pass a table, or a list
            of them: each label is then a tuple.

    >>> fit = mq.fit(mq.grouped([5, 1, 7, 2, 9, 3], by=["b", "a", "b", "a", "b", "a"]), bases.Uniform())
    >>> print(fit.labels, fit.dist.quantile(0.5).round())
    ['a' 'b'] [2. 7.]
    """
    if isinstance(values, str) or isinstance(by, str) or (columns.is_frame(values) and values.shape[1] != 1):
        raise TypeError("grouped takes the columns themselves, as in mq.grouped(table['price'], by=table['state']).")
    numbers = as_real(values, "values")
    if numbers.ndim != 1:
        raise ValueError(f"values must be one column, but has shape {numbers.shape}. Flatten it, and by with it.")
    keys = _key_columns(by)
    coded = [_encode(key, len(numbers)) for key in keys]
    for key in keys:
        check_aligned(values, key, "values", "by")
    groups, labels = coded[0]
    if len(keys) > 1:
        for codes, own in coded[1:]:
            _, first, groups = np.unique(groups * len(own) + codes, return_index=True, return_inverse=True)
        labels = list(zip(*([own[code] for code in codes[first]] for codes, own in coded), strict=True))
    return Grouped(_kept(values), private(numbers), groups, Names(labels, map(columns.column_name, keys)))


def _kept(column: Any) -> Any:
    """The column as it is now. Its mask is read later, when the groups are laid out."""
    return column.copy() if isinstance(column, np.ma.MaskedArray) else column


def from_pandas(groupby: Any) -> Grouped:
    """The groups of a `SeriesGroupBy`, in its own order and under its own `dropna` and `observed`."""
    sizes = groupby.size()
    if columns.is_frame(sizes):  # as_index=False
        sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
    numbers = groupby.ngroup().fillna(-1).to_numpy(dtype=np.int64)
    # pandas numbers only the groups that have rows.
    kept = numbers >= 0
    groups = np.full(len(numbers), -1)
    groups[kept] = np.flatnonzero(sizes.to_numpy())[np.unique(numbers[kept], return_inverse=True)[1]]
    return Grouped(groupby.obj, as_real(groupby.obj, "y"), groups, names_of_index(sizes.index))


def check_aligned(first: Any, second: Any, first_name: str, second_name: str) -> None:
    """Refuse pandas objects that position would pair differently from pandas' own alignment."""
    if not all(columns.library_of(each) == "pandas" and hasattr(each, "axes") for each in (first, second)):
        return
    for one, other in zip(first.axes, second.axes, strict=False):
        if len(one) == len(other) and not one.equals(other) and set(one) == set(other):
            raise ValueError(
                f"{first_name} and {second_name} have the same pandas labels in different orders, and are paired by "
                "position. Reindex one like the other, or pass .to_numpy() if position is what you mean."
            )


def _key_columns(by: Any) -> list[Any]:
    if is_traced(by):
        raise TypeError("by sets the shape of the batch, so it can't be traced. Close over it, outside jit.")
    if columns.is_frame(by):
        keys = columns.columns_of(by)
    elif columns.library_of(by) == "pandas" and getattr(by, "nlevels", 1) > 1:
        keys = [by.get_level_values(level) for level in range(by.nlevels)]
    elif isinstance(by, list | tuple) and by and all(isinstance(k, list) or len(getattr(k, "shape", ())) for k in by):
        keys = list(by)
    else:
        keys = [by]
    if not keys:
        raise ValueError("by is a table with no columns. Pass at least one column of labels.")
    return keys


def _encode(key: Any, length: int) -> tuple[np.ndarray, list[Any]]:
    """The distinct labels of a column in order, and each row's position among them."""
    shape = (len(key),) if isinstance(key, list | tuple) else np.shape(key)
    if shape != (length,):
        raise ValueError(
            f"by must hold one label for each of the {length} values, but has shape {shape}. For several columns of "
            "labels, pass a table or a list of columns."
        )
    if missing := _count_missing(key):
        name = "by" if (title := columns.column_name(key)) is None else f"by (column {title!r})"
        raise ValueError(f"{name} has no label in {missing} of {length} rows. Drop those rows, or give them a label.")
    library = columns.library_of(key)
    if library == "pandas":
        codes, distinct = key.factorize() if not hasattr(key, "axes") else key.array.factorize()
        with contextlib.suppress(TypeError):  # labels that can't be compared stay in order of first appearance
            order = distinct.argsort()
            codes, distinct = np.argsort(order)[codes], distinct[order]
        return codes.astype(np.int64), distinct.tolist()
    if library == "polars":
        return _encode_objects(key.to_list(), key.unique().sort().to_list())
    if isinstance(key, list | tuple) or (key := np.asarray(key)).dtype == object:
        return _encode_objects(key, None)
    distinct, codes = np.unique(key, return_inverse=True)
    return codes, list(distinct) if distinct.dtype.kind in "Mm" else distinct.tolist()


def _encode_objects(items: Any, distinct: list[Any] | None) -> tuple[np.ndarray, list[Any]]:
    try:
        if distinct is None:
            distinct = list(dict.fromkeys(items))
            with contextlib.suppress(TypeError):
                distinct = sorted(distinct)
        position = {label: n for n, label in enumerate(distinct)}
    except TypeError as error:
        raise TypeError(f"by must hold labels such as numbers, text, dates or tuples of them ({error}).") from error
    return np.fromiter(map(position.__getitem__, items), np.int64, len(items)), distinct


def _count_missing(key: Any) -> int:
    if (library := columns.library_of(key)) == "pandas":
        return int(key.isna().sum())
    if library == "polars":
        return int((key.fill_nan(None) if key.dtype.is_float() else key).null_count())
    if np.ma.is_masked(key):
        return int(np.ma.count_masked(key))
    if isinstance(key, list | tuple) or (key := np.asarray(key)).dtype == object:
        return sum(columns.is_null(type(item)) or bool(item != item) for item in key)
    return int(np.count_nonzero(key != key))
