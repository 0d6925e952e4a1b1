"""Sketching data that Dask holds: each partition on a worker, and then the sketches in a tree."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar

from mqjax._data import cubes, lazy
from mqjax._data.groups import grouped
from mqjax._data.labels import Names
from mqjax._runtime import cluster
from mqjax._runtime.types import SampleAxis, UserInput

T = TypeVar("T")

_FAN_IN = 4  # sketches in one merge. More would save little work, and a worker holds them all at once


def over_partitions(
    sketch: Callable[..., T],
    merge: Callable[[list[T]], T],
    y: UserInput,
    axis: SampleAxis,
    sample_weight: UserInput,
    nan_policy: str,
    size: int,
) -> tuple[T, Names | None]:
    """The sketch of the whole; and the names of its series, if its partitions don't carry them."""
    names = None
    keys: list[list] = []
    if lazy.is_array(y):
        y, nan_policy, sample_weight = cubes.ungrouped(y, axis, nan_policy, sample_weight)
        arrays, names = lazy.samples_last(y, axis, sample_weight)
        columns = [list(blocks.ravel()) for blocks in lazy.blocks_of(arrays, whole=range(arrays[0].ndim - 1))]
        values, weights = columns[0], None if sample_weight is None else columns[1]
        axis = -1
    else:
        values, keys, weights = lazy.partitions_of(y, sample_weight)
        if axis not in (None, 0):
            raise ValueError(f"The samples of a Dask table lie down its columns, so axis must be None, not {axis!r}.")

    of_piece = functools.partial(sketch, axis=None if keys else axis, nan_policy=nan_policy, size=size)
    level = [
        cluster.task(_of_partition, of_piece, n, own, weights and weights[n], *(key[n] for key in keys))
        for n, own in enumerate(values)
    ]
    while len(level) > 1:
        level = [cluster.task(merge, level[start : start + _FAN_IN]) for start in range(0, len(level), _FAN_IN)]
    return cluster.compute(level, "Sketching")[0], names


def _of_partition(sketch: Callable[..., T], number: int, values: UserInput, weights: UserInput, *keys: UserInput) -> T:
    try:
        y = grouped(values, keys[0] if len(keys) == 1 else list(keys)) if keys else values
        return sketch(y, sample_weight=weights)
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"In partition {number}: {error}") from None
