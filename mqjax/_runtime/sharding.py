"""Batches that lie on several devices."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from mqjax._runtime.defaults import compiled
from mqjax._runtime.types import EitherArray, Tree

T = TypeVar("T")


def is_spread(array: object) -> bool:
    """Whether an array is known to lie on several devices."""
    if isinstance(array, jax.core.Tracer):
        return any(axis is not None for axis in jax.typeof(array).sharding.spec)
    return isinstance(array, jax.Array) and len(array.sharding.device_set) > 1


def is_partitioned(array: jax.Array) -> bool:
    """Whether the compiler will divide the work on a traced array between devices."""
    mesh = jax.typeof(array).sharding.mesh
    return any(
        size > 1 and kind != AxisType.Manual for size, kind in zip(mesh.axis_sizes, mesh.axis_types, strict=True)
    )


def automatically(function: Callable[..., T], *arguments: Tree) -> T:
    """`function(*arguments)`, left to the compiler to divide even if the arguments' types state their sharding."""
    for leaf in jax.tree.leaves(arguments):
        if not isinstance(leaf, jax.Array):
            continue
        mesh = jax.typeof(leaf).sharding.mesh
        if AxisType.Explicit in mesh.axis_types:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)
    return function(*arguments)


def batch_sharding(array: EitherArray) -> NamedSharding | None:
    """How an array's rows are divided between devices, if they are. Each row counts as whole."""
    if isinstance(array, np.ndarray) or not is_spread(array):
        return None
    sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
    if not isinstance(sharding, NamedSharding):
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[: array.ndim - 1]))


@compiled("program", "options", "sharding")
def on_shards(program: Callable[..., T], options: tuple, sharding: NamedSharding, shared: Tree, batched: Tree) -> T:
    """`program(*options, *shared, *batched)`, with no communication. `batched` and the result start with the batch."""
    if AxisType.Explicit in sharding.mesh.axis_types:
        batched = jax.sharding.reshard(batched, sharding)

    def local(shared: Tree, batched: Tree) -> T:
        return program(*options, *shared, *batched)

    specs = (PartitionSpec(), sharding.spec)
    divided = jax.shard_map(local, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False)
    return divided(shared, batched)
