"""Data that Dask holds, as pieces for its workers. Nothing is computed here."""

from __future__ import annotations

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
    return (cubes.is_cube(y) or is_dask(y)) and getattr(
        y, "chunks" if hasattr(type(y), "chunks") else "", None
    ) is not None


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


def chunks_of(array: UserInput, whole: Container[int]) -> tuple[tuple[int, ...], ...]:
    """Blocks of bounded size that span these axes. The array's own are kept if they do."""
    is_spanned = all(count == 1 for axis, count in enumerate(array.numblocks) if axis in whole)
    if is_spanned and np.prod(array.chunksize) * array.dtype.itemsize <= _BLOCK_BYTES:
        return array.chunks
    wanted = {axis: -1 if axis in whole else "auto" for axis in range(array.ndim)}
    return array.rechunk(wanted, block_size_limit=_BLOCK_BYTES).chunks


def blocks_of(arrays: list[UserInput], whole: Container[int]) -> list[np.ndarray]:
    """For each array, a grid of its blocks as `chunks_of` the first has them."""
    chunks = chunks_of(arrays[0], whole)
    return [array.rechunk(chunks).to_delayed() for array in arrays]


def partitions_of(y: UserInput, sample_weight: UserInput) -> tuple[list, list[list], list | None]:
    """Of the values, of each column that groups them, and of any weights."""
    values, by = (y.values, y.by) if isinstance(y, Partitioned) else (y, [])
    if type(values).__name__.endswith("GroupBy"):
        raise TypeError(
            "y is a grouped Dask table. Name its columns, as in mq.grouped(table['price'], table['state'])."
        )
    keys = list(by) if isinstance(by, list | tuple) else [by]
    for other in keys if sample_weight is None else [*keys, sample_weight]:
        if not (is_dask(values) and is_dask(other) and other.npartitions == values.npartitions):
            raise TypeError("With Dask, the values, by and sample_weight must all be columns of one Dask table.")
    weights = None if sample_weight is None else list(sample_weight.to_delayed())
    return list(values.to_delayed()), [list(key.to_delayed()) for key in keys], weights
