"""Reading pandas' rolling and expanding windows as a batch: one series for each row, and for each column of a table.

A window is only a start and a length. Its values are gathered when its group is fitted, and then let go, so the memory
that a fit needs doesn't grow with the product of the rows and the window.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mqjax._data import tables
from mqjax._data.arrays import as_real, float_dtype
from mqjax._data.labels import Names, names_of_grid, names_of_index
from mqjax._runtime.types import Shape, UserInput

_GROUP_VALUES = 2**21  # gathered at once: 16 MB in float64
_LENGTH_RATIO = 4  # the most by which padding may multiply a window. Each further length may compile a program
_SMALL_GROUP = 2**16  # values, padding included, that are not worth dividing


class Windows(NamedTuple):
    """`starts` and `lengths` are flat, in the order of the batch."""

    values: np.ndarray  # the columns end to end, and then as many NaN as the longest window holds
    starts: np.ndarray
    lengths: np.ndarray  # 0 for a window with fewer values than `min_periods`
    shape: Shape
    names: Names
    extremes: np.ndarray  # of each column, before any rounding

    def groups(self) -> list[np.ndarray]:
        """The positions of windows of like length, the longest first. One empty window stands for them all."""
        order = np.argsort(-self.lengths, kind="stable")[: np.count_nonzero(self.lengths) + 1]
        groups = []
        while len(order):
            longest = max(self.lengths[order[0]], 1)
            taken = order[: max(_GROUP_VALUES // longest, 1)]
            if len(taken) * longest > _SMALL_GROUP:
                lengths = self.lengths[taken]
                taken = taken[(_LENGTH_RATIO * lengths >= longest) | (lengths == 0)]
            groups.append(taken)
            order = order[len(taken) :]
        return groups

    def gather(self, positions: np.ndarray) -> np.ndarray:
        """These windows as rows, padded with NaN."""
        lengths = self.lengths[positions]
        longest = lengths.max(initial=1)
        rows = sliding_window_view(self.values, longest)[self.starts[positions]]
        short = np.flatnonzero(lengths < longest)
        rows[short] = np.where(np.arange(longest) < lengths[short, None], rows[short], np.nan)
        return rows


def windows_of(y: UserInput) -> Windows | None:
    """None if y is not one of pandas' window objects."""
    if "pandas.core.window." not in type(y).__module__ + type(y).__mro__[1].__module__:
        return None
    _refuse_other_windows(y)
    table = y.obj
    on = _column_rolled_on(y)
    index = table.index if y.on is None else y.on if on is None else table.set_index(on).index
    table = _selected(y, table if on is None else table.drop(columns=on))
    numbers = np.asarray(as_real(table, "y"))
    with np.errstate(over="ignore"):  # a value that overflows is flagged by the fit
        values = numbers.astype(float_dtype(numbers)).reshape(len(table), math.prod(table.shape[1:]))
    first, lengths = _bounds(y, index)
    index = index[:: y.step or 1]

    # As in pandas, missing values don't count towards `min_periods`.
    known = np.cumsum(np.vstack([np.zeros(values.shape[1], int), ~np.isnan(values)]), axis=0)
    is_enough = known[first + lengths] - known[first] >= _min_periods(y)
    starts = first[:, None] + len(values) * np.arange(values.shape[1])
    end_to_end = np.concatenate([values.T.ravel(), np.full(lengths.max(initial=1), np.nan, values.dtype)])
    if table.ndim == 1:
        names = names_of_index(index)
    else:
        names = names_of_grid([index.name, table.columns.name], [index.tolist(), table.columns.tolist()])
    extremes = np.stack([each.reduce(numbers, 0, initial=np.nan) for each in (np.fmin, np.fmax)], axis=-1)
    counted = (lengths[:, None] * is_enough).ravel()
    return Windows(end_to_end, starts.ravel(), counted, (len(index), *table.shape[1:]), names, extremes)


def _refuse_other_windows(y: UserInput) -> None:
    kind = type(y).__name__
    if "groupby" in kind.lower():
        raise TypeError(
            "y is a window within groups. Give each group a column, as unstack() does, and roll that table."
        )
    if kind not in ("Rolling", "Expanding"):
        raise TypeError(
            "y is a weighted window, and only plain rolling and expanding ones are read. For one window, pass its "
            "values with sample_weight."
        )
    if _column_rolled_on(y) is not None and y.on not in getattr(y.obj, "columns", ()):
        raise TypeError(f"y rolls on {y.on!r}, which it no longer holds. Use table.set_index({y.on!r})[name].rolling.")


def _column_rolled_on(y: UserInput) -> UserInput:
    return None if tables.is_pandas(y.on, "Index") else y.on


def _selected(y: UserInput, table: UserInput) -> UserInput:
    """`table.rolling(9)["a"]` still holds the whole table. Only its windows show which columns were asked for."""
    window = next(iter(y), None)
    if table.ndim == 1 or window is None:
        return table
    if window.ndim == 1:
        return table[window.name]
    names = [name for name in window.columns if name != _column_rolled_on(y)]
    return table if names == list(table.columns) else table[names]


def _bounds(y: UserInput, index: UserInput) -> tuple[np.ndarray, np.ndarray]:
    """Each window's first row and its length. pandas finds them, by rolling over the rows' own numbers."""
    import pandas as pd

    if isinstance(y.window, pd.api.indexers.BaseIndexer):  # before pandas 3, `min` errs if its windows ever go back
        bounds = y.window.get_window_bounds(len(index), y.min_periods, y.center, y.closed, y.step)
        starts, stops = np.clip(bounds, 0, len(index))
        return starts, np.maximum(stops - starts, 0)
    rows = pd.Series(np.arange(len(index)), index)
    if type(y).__name__ == "Expanding":
        rolled = rows.expanding(min_periods=0)
    else:
        rolled = rows.rolling(y.window, min_periods=0, center=y.center, closed=y.closed, step=y.step)
    return rolled.min().fillna(0).to_numpy(int), rolled.count().to_numpy(int)


def _min_periods(y: UserInput) -> int:
    """pandas' default is a whole window if that is a number of rows, and else one value."""
    if y.min_periods is not None:
        return y.min_periods
    return int(y.window) if isinstance(y.window, int | np.integer) else getattr(y.window, "window_size", 1)
