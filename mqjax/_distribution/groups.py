"""The distributions that `barycenter`, `mix` and `total` reduce to one: a batch, some of its axes, or a list."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.lib.array_utils import normalize_axis_tuple

from mqjax._data.arrays import as_real, float_dtype, require, to_jax
from mqjax._data.axes import LabelledAxis, axes_of
from mqjax._data.labels import Labels, label_batch, names_of_grid
from mqjax._data.pairing import axes_in, check_axes
from mqjax._data.tables import is_table
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._numerics import elementary
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, Shape, UserInput

Distributions: TypeAlias = MixtureQuantile | Sequence[MixtureQuantile]
Axis: TypeAlias = int | tuple[int, ...] | None


class Group(NamedTuple):
    """Results have the members on their last axis, after the `batch` axes that remain."""

    pieces: list[MixtureQuantile]  # each of shape (*batch, some of the members)
    shape: Shape  # as the caller sees it
    axes: tuple[int, ...]  # of that shape, which hold the members
    labels: Labels | None = None  # of that shape
    names: list[Hashable] | None = None  # of the items of a list, if each is one labelled distribution

    @property
    def batch(self) -> Shape:
        return self.pieces[0].batch_shape[:-1]

    @property
    def size(self) -> int:
        return math.prod(self.shape[axis] for axis in self.axes)

    @property
    def dtype(self) -> np.dtype:
        return self.pieces[0].weights.dtype

    def split(self, numbers: EitherArray) -> list[tuple[Member, EitherArray]]:
        """Each piece, with its own part of an array of shape (*batch, members)."""
        stops = np.cumsum([piece.batch_shape[-1] for piece in self.pieces])[:-1]
        parts = _split(numbers, tuple(stops.tolist())) if len(stops) else [numbers]
        members = [Member(piece.basis, piece.loc, piece.weights) for piece in self.pieces]
        return list(zip(members, parts, strict=True))

    def check_order(self, value: UserInput, name: str, is_whole: bool) -> None:
        """Of a value that lies along the whole shape, or else along the members' axes."""
        if self.names and any(axis and set(axis.labels) & set(self.names) for axis in axes_in(value)[-1:]):
            check_axes([LabelledAxis(None, self.names)], axes_in(value), name, "the list")
        own = axes_of(self.labels)
        check_axes(own if is_whole else [own[axis] for axis in self.axes if own], axes_in(value), name)

    def check_matrix(self, matrix: UserInput, weights: UserInput) -> None:
        """Its labels name the members even if the batch has none, so the weights must follow them too."""
        self.check_order(matrix, "dependence", is_whole=False)
        if is_table(matrix):
            check_axes(axes_in(matrix)[1:], axes_in(matrix)[:1], "The index of dependence", "its header")
        of_matrix, of_weights = axes_in(matrix)[-1:], axes_in(weights)
        if len(of_weights) == len(self.shape):
            of_weights = [of_weights[axis] for axis in self.axes]
        is_named = any(axis and list(axis.labels) != list(range(self.size)) for axis in of_matrix)
        if is_named and len(self.axes) == 1:
            check_axes(of_matrix, of_weights, "weights")

    def named(self, result: MixtureQuantile) -> MixtureQuantile:
        """The result, with the labels of the axes that remain, if they all have some."""
        left = [own for axis, own in enumerate(axes_of(self.labels)) if axis not in self.axes]
        kept = [own for own in left if own]
        if not kept or len(kept) < len(left):
            return result
        names = names_of_grid([own.title for own in kept], [own.labels for own in kept])
        return result._labelled(label_batch(names, self.batch))

    def shares(self, weights: ArrayLike | None) -> Array:
        """Of shape (*batch, members). They sum to 1, or are NaN if traced weights were bad."""
        given = self._one_a_member(weights)
        require(given, lambda share: (share >= 0) & np.isfinite(share), "weights must be finite and nonnegative.")
        largest = given.max(-1, keepdims=True)
        require(largest.max(initial=0), lambda top: top > 0, "There must be at least one member of positive weight.")
        # Dividing first keeps weights such as likelihoods, which the working precision may not hold.
        xp = module_of(given)
        largest = xp.where(largest > 0, largest, 1)
        relative = given / largest if xp is np else elementary.divide(given, largest)
        return _normalised(to_jax(relative, self.dtype), (*self.batch, self.size))

    def factors(self, weights: ArrayLike | None) -> EitherArray:
        """Of shape (*batch, members), and of either sign."""
        given = self._one_a_member(weights)
        require(given, np.isfinite, "weights must be finite.")
        return module_of(given).broadcast_to(given.astype(self.dtype), (*self.batch, self.size))

    def _one_a_member(self, weights: ArrayLike | None) -> EitherArray:
        """With the members on the last axis, in floats."""
        given = np.ones(self.shape) if weights is None else as_real(weights, "weights") * 1.0
        own = tuple(self.shape[axis] for axis in self.axes)
        if given.shape not in (self.shape, own):
            along = "" if own == self.shape else f", or that of the axes reduced, {own}"
            raise ValueError(
                f"weights must have the batch's shape {self.shape}{along}, one share a member, but has {given.shape}."
            )
        self.check_order(weights, "weights", is_whole=given.shape == self.shape)
        return _members_last(given, self.shape, self.axes) if given.shape == self.shape else given.reshape(-1)


@compiled("stops")
def _split(numbers: Array, stops: tuple[int, ...]) -> list[Array]:
    return jnp.split(numbers, stops, -1)


@compiled("shape")
def _normalised(shares: Array, shape: Shape) -> Array:
    total = shares.sum(-1, keepdims=True)
    is_valid = (shares >= 0).all(-1, keepdims=True) & (total > 0)
    return jnp.broadcast_to(jnp.where(is_valid, shares / jnp.where(is_valid, total, 1), jnp.nan), shape)


def _members_last(array: EitherArray, shape: Shape, axes: tuple[int, ...]) -> EitherArray:
    """An array that starts with this shape, with those axes as one after the others."""
    others = [axis for axis in range(len(shape)) if axis not in axes]
    moved = array.transpose(*others, *axes, *range(len(shape), array.ndim))
    size = math.prod(shape[axis] for axis in axes)
    return moved.reshape(*moved.shape[: len(others)], size, *array.shape[len(shape) :])


@compiled("shape", "axes", "dtype")
def _piece(dist: MixtureQuantile, shape: Shape, axes: tuple[int, ...], dtype: np.dtype) -> MixtureQuantile:
    whole = Member(dist.basis, dist.loc, dist.weights).whole(shape, dtype)
    return jax.tree.map(lambda leaf: _members_last(leaf, shape, axes), dist._replace(**whole._asdict()))


def read_group(dist: Distributions, axis: Axis) -> Group:
    if isinstance(dist, list | tuple):
        return _read_list(dist, axis)
    check_distribution(dist, "dist")
    assert isinstance(dist, MixtureQuantile)
    shape = dist.batch_shape
    axes = tuple(range(len(shape))) if axis is None else normalize_axis_tuple(axis, len(shape), "axis")
    group = Group([_piece(dist, shape, axes, dist.weights.dtype)], shape, axes, dist._labels)
    if not group.size:
        raise ValueError(f"There must be at least one member, but the batch has shape {shape}.")
    return group


def _read_list(dists: Sequence[MixtureQuantile], axis: Axis) -> Group:
    """The list is the axis that is reduced. The batches of its items broadcast, and remain."""
    if axis not in (None, 0):
        raise ValueError(f"A list of distributions is reduced along itself, so it takes no axis, but got {axis}.")
    if not dists:
        raise ValueError("There must be at least one member, but the list is empty.")
    for position, dist in enumerate(dists):
        check_distribution(dist, f"Item {position} of the list")
    batch = broadcast_shapes(**{f"item {position}": dist.batch_shape for position, dist in enumerate(dists)})
    dtype = float_dtype(*(dist.weights for dist in dists))
    shape = (len(dists), *batch)
    labelled = [dist._labels for dist in dists if dist._labels is not None and dist.batch_shape]
    for other in labelled[1:]:
        check_axes(axes_of(labelled[0]), axes_of(other), "An item of the list")
    labels = labelled[0]._replace(positions=jnp.broadcast_to(labelled[0].positions, shape)) if labelled else None
    are_named = not batch and all(dist._labels is not None and not is_traced(dist._labels) for dist in dists)
    names = [dist.labels for dist in dists] if are_named else None
    runs = itertools.groupby((_piece(dist, batch, (), dtype) for dist in dists), key=_layout)
    return Group([_joined(list(run), len(batch)) for _, run in runs], shape, (0,), labels, names)


def _layout(dist: MixtureQuantile) -> object:
    """Neighbours in a list that agree in this are one piece, and share their programs."""
    leaves, structure = jax.tree.flatten(dist)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


def _joined(pieces: list[MixtureQuantile], axis: int) -> MixtureQuantile:
    return pieces[0] if len(pieces) == 1 else _concatenated(pieces, axis)


@compiled("axis")
def _concatenated(pieces: list[MixtureQuantile], axis: int) -> MixtureQuantile:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *pieces)
