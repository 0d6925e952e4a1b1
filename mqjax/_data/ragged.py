"""Reading a batch in groups of like length, so that one long series doesn't pad the rest.

The series are put end to end in one column, which takes no more room than the data, and each group is gathered from
that. A group is what the padded batch would hold for its series, less the padding that none of them needs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mqjax._data import cubes
from mqjax._data.arrays import to_jax
from mqjax._data.containers import Contents, real_rows, unpack
from mqjax._data.counts import counts_of_table, in_order_of, separate_counts
from mqjax._data.groups import Grouped, gather
from mqjax._data.labels import Names
from mqjax._data.layouts import Layout
from mqjax._data.padding import check_padding, group_by_length, is_wasteful
from mqjax._data.samples import Samples, check_nan_policy, read_padded, refuse_nan, to_samples
from mqjax._data.windows import Windows
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, SampleAxis, Shape, UserInput


class Batch(NamedTuple):
    """All the series of a call. Usually they are one group, of any batch shape, and `positions` is None."""

    groups: Sequence[Samples]
    positions: list[np.ndarray] | None = None  # of each group's series, in the caller's order
    labels: Names | None = None
    windows: Windows | None = None  # if the series are those. The groups' positions are then in the flattened batch

    @property
    def shape(self) -> Shape:
        if self.windows is not None:
            return self.windows.shape
        return self.groups[0].values.shape[:-1] if self.positions is None else (sum(map(len, self.positions)),)

    @property
    def longest(self) -> int:
        return self.groups[0].values.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.groups[0].values.dtype

    def join(self, parts: list[EitherArray], axis: int = 0) -> EitherArray:
        """One array from each group, with its series along `axis`, as one array in the caller's order."""
        if self.positions is None:
            return parts[0]
        xp = jnp if is_traced(parts) else np  # NumPy has nothing to compile
        fitted = np.concatenate(self.positions)
        order = np.full(math.prod(self.shape), len(fitted) - 1)  # an empty window is in no group, but for the last
        order[fitted] = np.arange(len(fitted))
        return xp.take(xp.concatenate(parts, axis), order.reshape(self.shape), axis)

    def padded(self) -> Samples:
        """The whole batch, padded to its longest series."""
        if self.positions is None:
            return self.groups[0]
        check_padding(math.prod(self.shape), self.longest, sum(group.values.size for group in self.groups))

        def whole(parts: list[EitherArray], fill: float) -> EitherArray:
            widths = [((0, 0), (0, self.longest - part.shape[1])) for part in parts]
            pad = module_of(*parts).pad
            return self.join([pad(*each, constant_values=fill) for each in zip(parts, widths, strict=True)])

        values = whole([group.values for group in self.groups], np.nan)
        counts = [group.counts for group in self.groups if group.counts is not None]
        return Samples(values, whole(counts, 0.0) if counts else None, True, None, self.labels)

    def outline(self) -> Samples:
        """What a warning needs of the batch: the labels, and enough values to see if rounding has merged a series."""
        if self.positions is None:
            return self.groups[0]
        if self.windows is not None:  # their columns stand for them, since to gather them again would cost too much
            return Samples(np.empty((*self.shape, 0), self.dtype), None, True, self.windows.extremes, self.labels)
        given = [group.unrounded for group in self.groups if group.unrounded is not None]
        extremes = [np.stack([np.fmin.reduce(rows, -1), np.fmax.reduce(rows, -1)], -1) for rows in given]
        unrounded = np.asarray(self.join(list(extremes))) if given else None
        return Samples(np.empty((*self.shape, 0), self.dtype), None, True, unrounded, self.labels)


class _WindowGroups(Sequence[Samples]):
    """Each group is gathered when it is asked for, and only the last is kept."""

    def __init__(self, windows: Windows, positions: list[np.ndarray]) -> None:
        self.windows = windows
        self.positions = positions
        self.last: tuple[int, Samples] | None = None

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: int) -> Samples:  # type: ignore[override]
        if self.last is None or self.last[0] != index:
            rows = self.windows.gather(self.positions[index])
            self.last = (index, to_samples(Layout(rows, axis=1), None, omit=bool(np.isnan(rows).any())))
        return self.last[1]


class _EndToEnd(NamedTuple):
    """The series, one after another. Each field has shape (values,)."""

    values: EitherArray
    masked: np.ndarray
    counts: EitherArray | None


@with_defaults
def read_batch(y: UserInput, axis: SampleAxis, nan_policy: str, sample_weight: UserInput, scales: bool = True) -> Batch:
    """As `read_samples`, but in groups of like length if padding to the longest series would be wasteful."""
    y, nan_policy, sample_weight = cubes.ungrouped(y, axis, nan_policy, sample_weight)
    omit = check_nan_policy(nan_policy)
    contents = unpack(y)
    if contents.windows is not None and sample_weight is None and contents.windows.lengths.size:
        contents.refuse_axis(axis)
        positions = contents.windows.groups()
        return Batch(_WindowGroups(contents.windows, positions), positions, contents.labels, contents.windows)
    lengths = _lengths(contents)
    if lengths is None or not is_wasteful(lengths):
        samples = read_padded(y, contents, axis, omit, sample_weight, scales)
        return Batch([samples], labels=samples.labels)

    contents.refuse_axis(axis)
    positions = group_by_length(lengths)
    for own in positions:
        check_padding(len(own), int(lengths[own].max()), int(lengths[own].sum()))
    if contents.table is None:
        column = _from_list(y, contents, sample_weight)
    else:
        column = _from_table(contents.table, sample_weight)
    if not omit:
        _refuse_nan(column)
    starts = np.cumsum(lengths) - lengths
    groups = [_gather_group(column, starts[own], lengths[own], omit, scales) for own in positions]
    return Batch(groups, positions, contents.labels)


def _lengths(contents: Contents) -> np.ndarray | None:
    if contents.table is not None:
        return contents.table.sizes()
    return None if contents.series is None else np.fromiter(map(len, contents.series), np.int64)


def _from_table(table: Grouped, sample_weight: UserInput) -> _EndToEnd:
    order = table.order()
    counts = None if sample_weight is None else counts_of_table(sample_weight, table)[order]
    return _EndToEnd(table.values[order], _mask_of(table.column)[order], counts)


def _from_list(y: UserInput, contents: Contents, sample_weight: UserInput) -> _EndToEnd:
    series = contents.series or []
    values = _concatenate(series, "y", contents.labels)
    masked = np.concatenate([_mask_of(row) for row in series])
    if sample_weight is None:
        return _EndToEnd(values, masked, None)
    sample_weight = in_order_of(y, sample_weight, "sample_weight")
    _, counts, labels, _ = separate_counts(sample_weight, list(map(len, series)))
    return _EndToEnd(values, masked, _concatenate(counts or [], "sample_weight", labels))


def _concatenate(series: list[UserInput], name: str, labels: Names | None) -> EitherArray:
    rows, dtype = real_rows(series, name, labels)
    if is_traced(rows):
        return jnp.concatenate([to_jax(row, dtype) for row in rows])
    return np.concatenate([np.asarray(row, dtype) for row in rows])


def _mask_of(row: UserInput) -> np.ndarray:
    return np.ma.getmaskarray(row) if isinstance(row, np.ma.MaskedArray) else np.zeros(len(row), bool)


def _refuse_nan(column: _EndToEnd) -> None:
    """Each group would refuse its own, but the message should count those of the whole batch."""
    if column.counts is not None:
        refuse_nan(column.counts, "sample_weight")
    if not is_traced(column.values):
        refuse_nan(np.where(column.masked, 0, column.values), "y", column.counts)


def _gather_group(column: _EndToEnd, starts: np.ndarray, lengths: np.ndarray, omit: bool, scales: bool) -> Samples:
    """The series that start at these places, as rows. Empty series get one entry of padding."""
    offsets = np.arange(max(lengths.max(), 1))
    rows = np.where(offsets < lengths[:, None], starts[:, None] + offsets, -1)
    layout = Layout(gather(column.values, rows, np.nan), axis=1, gaps=(rows < 0) | column.masked[rows])
    counts = None if column.counts is None else gather(column.counts, rows, 0.0)
    return to_samples(layout, counts, omit, scales)
