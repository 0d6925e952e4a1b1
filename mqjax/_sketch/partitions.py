"""Sketching data that Dask holds: each partition on a worker, and then the sketches in a tree."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar

from mqjax._dask import cluster, lazy
from mqjax._data import cubes
from mqjax._data.groups import grouped
from mqjax._data.labels import Names
from mqjax._runtime.types import SampleAxis, UserInput

T = TypeVar("T")

_PLACE = "In partition"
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
    if lazy.is_array(y):
        y, nan_policy, sample_weight = cubes.ungrouped(y, axis, nan_policy, sample_weight)
        arrays, names = lazy.samples_last(y, axis, sample_weight)
        grids = lazy.blocks_of(arrays, whole=range(arrays[0].ndim - 1))
        pieces: list[UserInput] = list(zip(*(grid.ravel() for grid in grids), strict=True))
        axis = -1
    elif axis in (None, 0):
        pieces, axis = lazy.partitions_of(y, sample_weight), None
    else:
        raise ValueError(f"The samples of a Dask table lie down its columns, so axis must be None, not {axis!r}.")

    of_piece = functools.partial(sketch, axis=axis, nan_policy=nan_policy, size=size)
    level = [cluster.task(_sketch_partition, of_piece, number, piece) for number, piece in enumerate(pieces)]
    while len(level) > 1:
        level = [cluster.task(merge, level[start : start + _FAN_IN]) for start in range(0, len(level), _FAN_IN)]
    try:
        return cluster.compute(level, "Sketching")[0], names
    except Exception as error:
        if str(error).startswith(_PLACE) or (number := cluster.first_failure(pieces)) is None:
            raise
        raise ValueError(f"{_PLACE} {number}, which Dask can't read: {type(error).__name__}: {error}") from error


def _sketch_partition(sketch: Callable[..., T], number: int, piece: tuple[UserInput, ...]) -> T:
    values, weights, *keys = (*piece, None) if len(piece) == 1 else piece
    try:
        y = grouped(values, keys[0] if len(keys) == 1 else keys) if keys else values
        return sketch(y, sample_weight=weights)
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"{_PLACE} {number}: {error}") from None
