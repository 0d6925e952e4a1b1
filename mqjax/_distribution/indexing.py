"""Picking members from a batch, by position or by label. It serves distributions and fits alike."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.arrays import private
from mqjax._data.axes import without_fixed_levels
from mqjax._data.labels import Labels
from mqjax._distribution import finding
from mqjax._runtime import batching
from mqjax._runtime.defaults import where_data_lie
from mqjax._runtime.light import numpy_or_compiled
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.sharding import automatically
from mqjax._runtime.types import EitherArray, Shape, Tree, UserInput


class Indexed(abc.ABC):
    """A batch whose members can be picked. Brackets take labels and positions alike, but no integer that is both."""

    _labels: Labels | None

    @property
    @abc.abstractmethod
    def _shape(self) -> Shape: ...

    @abc.abstractmethod
    def _at(self, index: UserInput) -> Self:
        """At a NumPy index."""

    def __getitem__(self, index: UserInput) -> Self:
        return self._at(finding.in_brackets(index, self._labels))

    def sel(self, labels: UserInput = None, **by_axis: UserInput) -> Self:
        """Select by label, even if that is an integer. A slice includes both of its ends.

        Args:
            labels: One label, a list or a slice; a tuple of those, one for each axis; or a dict, as for `by_axis`.
            by_axis: The same, under the name of a dimension, or of a column that the series were grouped by.

        >>> fit = mq.fit({2021: [1, 2, 4], 0: [0, 5, 6]}, bases.Uniform())
        >>> print(fit.sel(0).labels, fit.isel(0).labels)
        0 2021
        """
        if by_axis or isinstance(labels, Mapping):
            return self._at(finding.by_title(_titled(labels, by_axis), self._labels, self._shape, are_labels=True))
        return self._at(finding.by_label(labels, self._labels, self._shape))

    def isel(self, positions: UserInput = None, **by_axis: UserInput) -> Self:
        """Select by position, as NumPy does, or along dimensions by their names. See `sel`."""
        if by_axis or isinstance(positions, Mapping):
            return self._at(finding.by_title(_titled(positions, by_axis), self._labels, self._shape, are_labels=False))
        return self._at(finding.by_position(positions, self._labels))


def _titled(given: UserInput, by_axis: dict[str, UserInput]) -> dict[UserInput, UserInput]:
    if not isinstance(given, Mapping | None):
        raise TypeError("Give a key for each axis by its name, or one key with no name, but not both.")
    return {**(given or {}), **by_axis}


def index_labelled(
    tree: Tree, labels: Labels | None, batch_shape: Shape, index: UserInput
) -> tuple[Tree, Labels | None]:
    """`index_batch`, and the labels that are left."""
    if labels is None:
        return index_batch(tree, batch_shape, index), None
    # The names stay out of the program, or each new set of them would compile it again.
    chosen, positions = index_batch((tree, labels.positions), batch_shape, index)
    return chosen, without_fixed_levels(labels._replace(positions=positions))


@where_data_lie
def index_batch(tree: Tree, batch_shape: Shape, index: UserInput) -> Tree:
    """Index the batch axes of every leaf. An index out of range raises, where JAX would clamp it."""
    parts = index if isinstance(index, tuple) else (index,)
    count = math.prod(batch_shape)
    if is_traced(parts):
        key = tuple(private(part) if isinstance(part, list | np.ndarray) else part for part in parts)
        positions: EitherArray = jnp.arange(count).reshape(batch_shape)[key]
    else:
        key = tuple(np.asarray(part) if isinstance(part, jax.Array) else part for part in parts)
        positions = np.array(np.arange(count).reshape(batch_shape)[key])
    return _take(tree, positions, batch_shape=batch_shape)


@numpy_or_compiled("batch_shape")
def _take(tree: Tree, positions: Array, batch_shape: Shape) -> Tree:
    def take(tree: Tree, positions: Array) -> Tree:
        return jax.tree.map(lambda leaf: leaf[positions], batching.flatten(tree, batch_shape))

    return automatically(take, tree, positions)
