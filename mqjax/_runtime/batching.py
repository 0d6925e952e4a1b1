"""Lifting code written for one member and a vector of points to batches of any shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shape = tuple[int, ...]


def broadcast_shapes(**shapes: Shape) -> Shape:
    """`np.broadcast_shapes`, with the arguments' names in its error."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"These shapes must broadcast together: {listed}. Add or align an axis.") from None


def map_members(function: Callable[..., Any], tree: Any, batch_shape: Shape, *shared: Any) -> Any:
    """`function(member, *shared)` for each member of a tree whose leaves all start with `batch_shape`."""
    if not batch_shape:
        return function(tree, *shared)
    results = jax.vmap(lambda member: function(member, *shared))(flatten(tree, batch_shape))
    return unflatten(results, batch_shape)


def flatten(tree: Any, batch_shape: Shape) -> Any:
    size = math.prod(batch_shape)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(batch_shape) :]), tree)


def unflatten(tree: Any, batch_shape: Shape) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]), tree)


def outer(function: Callable[..., Array], tree: Any, batch_shape: Shape, points: tuple[Array, ...]) -> Array:
    """Every point for every member: shape `points.shape + batch_shape`, then any further axes of the result."""
    results = map_members(function, tree, batch_shape, *(array.ravel() for array in points))
    results = jnp.moveaxis(results, len(batch_shape), 0)
    return results.reshape(points[0].shape + results.shape[1:])


def elementwise(function: Callable[..., Array], tree: Any, batch_shape: Shape, points: tuple[Array, ...]) -> Array:
    """Points broadcast against members. Each member still gets all of its points in one vector."""
    shape = broadcast_shapes(argument=points[0].shape, batch_shape=batch_shape)
    padded = (1,) * (len(shape) - len(batch_shape)) + batch_shape
    own = [axis for axis, size in enumerate(padded) if size != 1]
    order = own + [axis for axis, size in enumerate(padded) if size == 1]
    members, count = math.prod(batch_shape), math.prod(shape[axis] for axis in order[len(own) :])
    rows = tuple(jnp.broadcast_to(array, shape).transpose(order).reshape(members, count) for array in points)
    if batch_shape:
        results = jax.vmap(function)(flatten(tree, batch_shape), *rows)
    else:
        results = function(tree, *(row[0] for row in rows))
    return results.reshape([shape[axis] for axis in order]).transpose(sorted(range(len(order)), key=order.__getitem__))


def in_chunks(function: Callable[[Any], Any], items: Any, limit: int) -> Any:
    """`function(items)`, on at most `limit` leading entries at a time. Padding repeats the last entry."""
    size = len(jax.tree.leaves(items)[0])
    if size <= limit:
        return function(items)
    count = -(-size // limit)
    chunk = -(-size // count)

    def split(leaf: Array) -> Array:
        padding = [(0, count * chunk - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(count, chunk, *leaf.shape[1:])

    results = lax.map(function, jax.tree.map(split, items))
    return jax.tree.map(lambda leaf: leaf.reshape(count * chunk, *leaf.shape[2:])[:size], results)
