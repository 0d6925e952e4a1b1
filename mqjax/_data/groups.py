"""A long table: one column of values, and the label of the series that each belongs to."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, final

import numpy as np

from mqjax._data import tables, text
from mqjax._data.arrays import as_real, private
from mqjax._data.labels import Names, names_of_index
from mqjax._data.padding import check_padding
from mqjax._data.pairing import check_aligned
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, UserInput

if TYPE_CHECKING:
    from pandas.api.typing import SeriesGroupBy


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Grouped:
    """A column split into labelled series. `mq.grouped` makes one, and it is accepted wherever samples are."""

    column: UserInput  # as given
    values: EitherArray  # as real numbers
    groups: np.ndarray  # each row's series, or −1 for a row that belongs to none
    names: Names
    is_resorted: bool = False  # whether pandas may have sorted the rows, which it leaves no trace of

    def __repr__(self) -> str:
        return f"<{len(self.groups):,} values in {len(self.names.labels):,} groups>"

    def check_beside(self, other: UserInput, name: str) -> None:
        """For another column of the same table."""
        if self.is_resorted and not self.column.index.equals(tables.index_of(other)):
            raise ValueError(
                f"A lone pd.Grouper sorts y's rows, so {name} can't be paired with them. Put it in a list, which keeps "
                "their order: groupby([pd.Grouper(...)])."
            )
        check_aligned(self.column, other, "y", name)

    def sizes(self) -> np.ndarray:
        """How many rows each series has."""
        return np.bincount(self.groups[self.groups >= 0], minlength=len(self.names.labels))

    def order(self) -> np.ndarray:
        """The rows of the first series, then those of the second, and so on. Each keeps its order in the table."""
        unused = np.count_nonzero(self.groups < 0)
        return np.argsort(self.groups, kind="stable")[unused:]

    def rows(self) -> np.ndarray:
        """The rows of each series, as (series, longest), padded with −1."""
        sizes = self.sizes()
        longest = int(sizes.max(initial=0))
        check_padding(len(sizes), longest, int(sizes.sum()))
        rows = np.full((len(sizes), longest), -1)
        rows[np.arange(longest) < sizes[:, None]] = self.order()
        return rows


@dataclasses.dataclass(frozen=True, eq=False)
class Partitioned:
    """What `mq.grouped` makes of Dask columns. Each partition is grouped on its worker."""

    values: UserInput
    by: UserInput


def gather(column: EitherArray, rows: np.ndarray, fill: float) -> EitherArray:
    """The column's entries at these rows, and `fill` for a row of −1."""
    return module_of(column).where(rows < 0, fill, column[rows])


def grouped(values: UserInput, by: UserInput) -> Grouped | Partitioned:
    """Split a column of a long table into one series for each label. Pass the result as `y` to any function.

    The series come in the sorted order of their labels, or in a categorical's own order, without its unused
    categories. `sample_weight` is then a column of the same table.

    Args:
        values: A column of numbers. It may be traced. For `mq.autofit` and `mq.Sketch`, it may be a Dask column.
        by: A column of labels of the same length, with none missing. For several such columns pass a table, or a list
            of them: each label is then a tuple.

    >>> fit = mq.fit(mq.grouped([5, 1, 7, 2, 9, 3], by=["b", "a", "b", "a", "b", "a"]), bases.Uniform())
    >>> print(fit.labels, fit.dist.quantile(0.5).round())
    ['a' 'b'] [2. 7.]
    """
    if tables.is_dask(values):
        return Partitioned(values, by)
    if isinstance(values, str) or isinstance(by, str) or (tables.is_table(values) and values.shape[1] != 1):
        raise TypeError("grouped takes the columns themselves, as in mq.grouped(table['price'], by=table['state']).")
    numbers = as_real(values, "values")
    if numbers.ndim != 1:
        raise ValueError(f"values must be one column, but has shape {numbers.shape}. Flatten it, and by with it.")
    keys = _key_columns(by)
    coded = [_encode(key, len(numbers)) for key in keys]
    for key in keys:
        for other, name in ((values, "values"), (keys[0], "by's first column")):
            check_aligned(other, key, name, "by")
    groups, labels = coded[0] if len(coded) == 1 else _combined(coded)
    return Grouped(_kept(values), private(numbers), groups, Names(labels, titles=map(tables.name_of, keys)))


def _key_columns(by: UserInput) -> list[UserInput]:
    """The columns of a table, of a pandas MultiIndex or of a list of columns; or else `by` itself, as the only one."""
    if is_traced(by):
        raise TypeError("by sets the shape of the batch, so it can't be traced. Close over it, outside jit.")
    if tables.is_table(by):
        if not (keys := tables.columns_of(by)):
            raise ValueError("by is a table with no columns. Pass at least one column of labels.")
        return keys
    if tables.is_pandas(by, "Index"):
        return [by.get_level_values(level) for level in range(by.nlevels)]
    is_listed = isinstance(by, list | tuple) and len(by) > 0
    return list(by) if is_listed and all(map(_is_key_column, by)) else [by]


def _is_key_column(item: UserInput) -> bool:
    """A tuple is not one: it is a label."""
    return isinstance(item, list) or len(getattr(item, "shape", ())) > 0 or tables.as_column(item) is not None


def _encode(key: UserInput, length: int) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's position among the distinct labels, and those labels, sorted if they can be."""
    name = "by" if (title := tables.name_of(key)) is None else f"by (column {title!r})"
    column = tables.as_column(key)
    values = np.fromiter(key, object) if isinstance(key, list | tuple) else tables.values_of(key)
    if values.shape != (length,):
        raise ValueError(
            f"by must hold one label for each of the {length} values, but has shape {values.shape}. For several "
            "columns of labels, pass a table or a list of columns."
        )
    if values.dtype == object:
        codes, labels = _encode_objects(values.tolist(), column)
    else:
        distinct, codes = np.unique(values, return_inverse=True)
        labels = list(distinct) if distinct.dtype.kind in "Mm" else distinct.tolist()  # `tolist` may give integers
        if column is not None and distinct.dtype.kind in "Mm":  # the column's own keep their time zone
            labels = column[np.unique(codes, return_index=True)[1]].to_list()
    if missing := [code for code, label in enumerate(labels) if tables.is_missing(label)]:
        count = np.isin(codes, missing).sum()
        raise ValueError(f"{name} has no label in {count} of {length} rows. Drop those rows, or give them a label.")
    if column is not None and values.dtype.kind in "OUT" and not tables.is_categorical(column):
        text.refuse_misspelt(labels, name, "make the column categorical")
    return codes, labels


def _encode_objects(items: list[UserInput], column: UserInput) -> tuple[np.ndarray, list[Hashable]]:
    try:
        labels = list(dict.fromkeys(items))
    except TypeError as error:
        raise TypeError(f"by must hold labels such as numbers, text, dates or tuples of them ({error}).") from error
    if tables.is_categorical(column) and not column.null_count():
        labels = column.unique().sort().to_list()
    else:
        with contextlib.suppress(TypeError):  # labels that can't be compared stay in order of first appearance
            labels = sorted(labels)
    position = {label: n for n, label in enumerate(labels)}
    return np.fromiter(map(position.__getitem__, items), np.int64, len(items)), labels


def _combined(keys: list[tuple[np.ndarray, list[Hashable]]]) -> tuple[np.ndarray, list[Hashable]]:
    """Several columns as one, whose labels are the tuples that occur, in the order of the first column and so on."""
    groups = keys[0][0]
    for codes, labels in keys[1:]:  # renumbering at each step keeps the codes from overflowing
        _, first_rows, groups = np.unique(groups * len(labels) + codes, return_index=True, return_inverse=True)
    return groups, list(zip(*([labels[code] for code in codes[first_rows]] for codes, labels in keys), strict=True))


def _kept(column: UserInput) -> UserInput:
    """The column as it is now. Its mask is read later, when the groups are laid out."""
    return column.copy() if isinstance(column, np.ma.MaskedArray) else column


def from_pandas(groupby: SeriesGroupBy) -> Grouped:
    """The groups of a `SeriesGroupBy`, in its own order and under its own `dropna` and `observed`."""
    sizes = groupby.size()
    if tables.is_table(sizes):  # as_index=False
        sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
    numbers = groupby.ngroup().fillna(-1).to_numpy(dtype=np.int64)
    is_kept = numbers >= 0
    # pandas numbers only the groups that have rows.
    _, among_nonempty = np.unique(numbers[is_kept], return_inverse=True)
    groups = np.full(len(numbers), -1)
    groups[is_kept] = np.flatnonzero(sizes.to_numpy())[among_nonempty]
    if sizes.index.nlevels > 1 and not sizes.all():  # pandas 2 then numbers its groups in another order
        for group, rows in zip(sizes.index.get_indexer(list(groupby.indices)), groupby.indices.values(), strict=True):
            groups[rows] = np.where(is_kept[rows], group, -1)
    is_resorted = tables.is_pandas(groupby.keys, "Grouper") and groupby.keys.sort
    return Grouped(groupby.obj, as_real(groupby.obj, "y"), groups, names_of_index(sizes.index), is_resorted)
