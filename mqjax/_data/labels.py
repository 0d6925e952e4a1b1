"""What the data call their series, and how a fit carries that through JAX's transformations."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, ClassVar, final

import numpy as np
from jax import Array

from mqjax._data import cubes, tables
from mqjax._runtime.light import as_jax
from mqjax._runtime.pytree import Pytree, is_traced
from mqjax._runtime.types import Shape, UserInput

if TYPE_CHECKING:
    import pandas as pd

_LABELS_SHOWN = 6


@final
class Names:
    """The labels of some series, in order, and the titles of the columns that they came from.

    With several titles each label is a tuple. It compares by value, so that it can sit in a tree's structure.
    """

    grid: Shape | None = None  # if each title has an axis of its own, their lengths

    def __init__(
        self, labels: Iterable[Hashable], titles: Iterable[Hashable] = (None,), grid: Shape | None = None
    ) -> None:
        self.grid = grid
        self.labels = np.fromiter(labels, object)
        self.titles = tuple(titles)

    @functools.cached_property
    def _key(self) -> str:
        # Text tells 1 from 1.0 and True, and makes NaN equal to itself.
        return repr((self.titles, self.grid, self.labels.tolist()))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Names) and self._key == other._key)

    def __repr__(self) -> str:
        return f"Names({np.array2string(self.labels, threshold=6)})"


@final
class Labels(Pytree):
    """Each series' position among the names. That is a leaf, so whatever reorders a batch reorders its labels too."""

    _static: ClassVar[tuple[str, ...]] = ("names",)
    names: Names
    positions: Array

    def __init__(self, names: Names, positions: Array) -> None:
        self._set(names=names, positions=positions)

    def read(self) -> UserInput:
        """The labels as the caller gave them: an object array of the batch's shape, or one label; or None."""
        if is_traced(self.positions):
            raise TypeError("Labels are Python objects, so they can't be read under jit or vmap. Read them outside.")
        positions = np.asarray(self.positions)
        if positions.dtype.kind != "i" or ((positions < 0) | (positions >= len(self.names.labels))).any():
            return None  # arithmetic on the leaves, such as a mean over the batch, leaves no series to name
        return self.names.labels[positions]


def listed(labels: Sequence[Hashable]) -> str:
    """The first few, for a message."""
    return ", ".join([*map(repr, labels[:_LABELS_SHOWN]), *["..."] * (len(labels) > _LABELS_SHOWN)])


def label_batch(names: Names, batch_shape: Shape) -> Labels:
    """The names, along the last batch axis, or the last few for a grid. A single name labels every entry."""
    positions: np.ndarray = (
        np.zeros((), np.int32) if len(names.labels) == 1 else np.arange(len(names.labels), dtype=np.int32)
    )
    if names.grid is not None:
        positions = np.reshape(positions, names.grid)
    return Labels(names, as_jax(positions, batch_shape))


def names_of_index(index: pd.Index) -> Names:
    """From a pandas index."""
    return Names(index.tolist(), index.names)


def names_of_grid(titles: Sequence[Hashable], axes: Sequence[Sequence[Hashable]]) -> Names:
    """From the labels of each of several axes."""
    if len(axes) == 1:
        return Names(axes[0], titles)
    return Names(itertools.product(*axes), titles, grid=tuple(map(len, axes)))


def names_in(y: UserInput, sample_axis: int) -> Names | None:
    """The labels of the series in a table, a column or a DataArray, whose samples lie along `sample_axis`."""
    if cubes.is_cube(y):
        others = [name for axis, name in enumerate(y.dims) if axis != sample_axis]
        if others:
            return names_of_grid(others, [cubes.coordinates(y, name) for name in others])
        return None if y.name is None else Names([y.name])
    if tables.is_table(y):
        if tables.index_of(y) is not None:
            return names_of_index(y.columns if sample_axis == 0 else y.index)
        return Names(tables.column_names(y)) if sample_axis == 0 else None
    name = tables.name_of(y)
    return None if name is None else Names([name])
