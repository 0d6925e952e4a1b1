"""A long table: one column of values, and the label of the series that each belongs to."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, final

import numpy as np

from mqjax._data import columns, keys
from mqjax._data.arrays import as_real, private
from mqjax._data.labels import Names, names_of_index
from mqjax._data.padding import check_padding
from mqjax._runtime.libraries import module_of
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

    def __repr__(self) -> str:
        return f"<{len(self.groups):,} values in {len(self.names.labels):,} groups>"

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


def gather(column: EitherArray, rows: np.ndarray, fill: float) -> EitherArray:
    """The column's entries at these rows, and `fill` for a row of −1."""
    return module_of(column).where(rows < 0, fill, column[rows])


def grouped(values: UserInput, by: UserInput) -> Grouped:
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
    key_columns = keys.key_columns(by)
    coded = [keys.encode(key, len(numbers)) for key in key_columns]
    for key in key_columns:
        check_aligned(values, key, "values", "by")
    groups, labels = keys.combine(coded)
    names = Names(labels, titles=map(columns.column_name, key_columns))
    return Grouped(_kept(values), private(numbers), groups, names)


def _kept(column: UserInput) -> UserInput:
    """The column as it is now. Its mask is read later, when the groups are laid out."""
    return column.copy() if isinstance(column, np.ma.MaskedArray) else column


def from_pandas(groupby: SeriesGroupBy) -> Grouped:
    """The groups of a `SeriesGroupBy`, in its own order and under its own `dropna` and `observed`."""
    sizes = groupby.size()
    if columns.is_frame(sizes):  # as_index=False
        sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
    numbers = groupby.ngroup().fillna(-1).to_numpy(dtype=np.int64)
    is_kept = numbers >= 0
    # pandas numbers only the groups that have rows.
    _, among_nonempty = np.unique(numbers[is_kept], return_inverse=True)
    groups = np.full(len(numbers), -1)
    groups[is_kept] = np.flatnonzero(sizes.to_numpy())[among_nonempty]
    return Grouped(groupby.obj, as_real(groupby.obj, "y"), groups, names_of_index(sizes.index))


def check_aligned(first: UserInput, second: UserInput, first_name: str, second_name: str) -> None:
    """Refuse pandas objects that position would pair differently from pandas' own alignment."""
    if not all(columns.library_of(each) == "pandas" and hasattr(each, "axes") for each in (first, second)):
        return
    for one, other in zip(first.axes, second.axes, strict=False):
        if len(one) == len(other) and not one.equals(other) and set(one) == set(other):
            raise ValueError(
                f"{first_name} and {second_name} have the same pandas labels in different orders, and are paired by "
                "position. Reindex one like the other, or pass .to_numpy() if position is what you mean."
            )
