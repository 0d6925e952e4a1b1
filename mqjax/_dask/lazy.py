"""Data that Dask holds, as pieces for its workers. Nothing is computed here."""

from __future__ import annotations

import itertools
from collections.abc import Container

import numpy as np

from mqjax._data import cubes
from mqjax._data.arrays import as_real
from mqjax._data.groups import Partitioned
from mqjax._data.labels import Names, names_in
from mqjax._data.layouts import sample_axis
from mqjax._data.pairing import check_aligned, laid_out_like
from mqjax._data.tables import is_dask
from mqjax._runtime.types import SampleAxis, UserInput

_BLOCK_BYTES = 2**25  # a fit of a block needs up to ten times as much


def is_array(y: UserInput) -> bool:
    """A Dask array, a DataArray on one, or a groupby of such a DataArray."""
    if cubes.is_groupby(y):
        y = next(iter(y))[1]
    return (cubes.is_cube(y) or is_dask(y)) and hasattr(type(y), "chunks") and y.chunks is not None


def is_lazy(y: UserInput) -> bool:
    return isinstance(y, Partitioned) or is_dask(y) or is_array(y)


def samples_last(y: UserInput, axis: SampleAxis, sample_weight: UserInput) -> tuple[list[UserInput], Names | None]:
    """Dask arrays of the values and of any weights, with the samples on the last axis; and the series' names."""
    import dask.array as da

    axis = sample_axis(y, y.shape, cubes.numbered_axis(y, axis))
    arrays = [da.moveaxis(y.data if cubes.is_cube(y) else y, axis, -1)]
    if sample_weight is not None:
        weights = laid_out_like(y, sample_weight, "sample_weight")
        check_aligned(y, weights, "y", "sample_weight", axis)
        weights = weights.data if cubes.is_cube(weights) else weights
        weights = da.asarray(weights if is_dask(weights) else np.asarray(as_real(weights, "sample_weight")))
        if weights.shape not in (y.shape, arrays[0].shape[-1:]):
            raise ValueError(f"sample_weight must have y's shape {y.shape}, or one count for each of a series' values.")
        weights = da.moveaxis(weights, axis, -1) if weights.ndim > 1 else weights
        arrays.append(da.broadcast_to(weights, arrays[0].shape))
    return arrays, names_in(y, axis)


def _chunks_of(array: UserInput, whole: Container[int]) -> tuple[tuple[int, ...], ...]:
    """Blocks of bounded size that span these axes. The array's own are kept if they do."""
    is_spanned = all(count == 1 for axis, count in enumerate(array.numblocks) if axis in whole)
    if is_spanned and np.prod(array.chunksize) * array.dtype.itemsize <= _BLOCK_BYTES:
        return array.chunks
    wanted = {axis: -1 if axis in whole else "auto" for axis in range(array.ndim)}
    return array.rechunk(wanted, block_size_limit=_BLOCK_BYTES).chunks


def slices_of(array: UserInput, whole: Container[int]) -> list[list[slice]]:
    """For each axis, where the blocks of `blocks_of` lie along it."""
    edges = [np.cumsum([0, *sizes]).tolist() for sizes in _chunks_of(array, whole)]
    return [[slice(*ends) for ends in itertools.pairwise(along)] for along in edges]


def blocks_of(arrays: list[UserInput], whole: Container[int]) -> list[np.ndarray]:
    """For each array, a grid of its blocks as `_chunks_of` the first has them.

    Dask's other way to recut, "p2p", buffers a gigabyte on each worker, and can't spill that to disk.
    """
    import dask

    chunks = _chunks_of(arrays[0], whole)
    method = dask.config.get("array.rechunk.method", None) or "tasks"
    return [array.rechunk(chunks, method=method).to_delayed() for array in arrays]


def partitions_of(y: UserInput, sample_weight: UserInput) -> list[UserInput]:
    """Each partition as a delayed tuple: its values, any weights or None, and then the columns that group them.

    The columns go into one expression. Computed apart, as after a join, their rows might come in different orders.
    """
    import dask
    import dask.dataframe as dd

    values, by = (y.values, y.by) if isinstance(y, Partitioned) else (y, [])
    if type(values).__name__.endswith("GroupBy"):
        raise TypeError(
            "y is a grouped Dask table. Name its columns, as in mq.grouped(table['price'], table['state'])."
        )
    keys = _as_list(by)
    for column in (values, *keys) if sample_weight is None else (values, *keys, sample_weight):
        if not isinstance(column, dd.Series | dd.DataFrame) or column.npartitions != values.npartitions:
            raise TypeError("With Dask, the values, by and sample_weight must all be columns of one Dask table.")

    with dask.config.set({"optimization.tune.active": False}):  # which would join files, and renumber the partitions
        together = dd.map_partitions(
            _as_tuple, values, sample_weight, *keys, meta=(None, object), enforce_metadata=False
        )
        return together.to_delayed()


def _as_list(by: UserInput) -> list[UserInput]:
    return list(by) if isinstance(by, list | tuple) else [by]


def _as_tuple(*columns: UserInput) -> tuple[UserInput, ...]:
    return columns


def order_of_categories(y: UserInput, labels: np.ndarray | None) -> list[int] | None:
    """The positions of the groups' labels in the order that they have in memory, if any key is categorical.

    Dask may not know the categories, so they are read from the first partition.
    """
    import pandas as pd

    if not isinstance(y, Partitioned) or labels is None:
        return None
    keys = _as_list(y.by)
    columns = [column for key in keys for column in ([key] if key.ndim == 1 else [key[name] for name in key.columns])]
    if all(column.dtype != "category" for column in columns):
        return None
    table = pd.DataFrame(labels.tolist() if len(columns) > 1 else {0: labels})
    for level, column in enumerate(columns):
        if column.dtype == "category":
            table[level] = column.partitions[0].compute().cat.categories.get_indexer(table[level])
    return table.sort_values(list(table.columns)).index.tolist()
