"""Batches that lie on several devices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from mqjax._runtime.defaults import compiled


def is_spread(array: Any) -> bool:
    """Whether an array is known to lie on several devices."""
    if isinstance(array, jax.core.Tracer):
        return any(axis is not None for axis in jax.typeof(array).sharding.spec)
    return isinstance(array, jax.Array) and len(array.sharding.device_set) > 1


def is_partitioned(array: Any) -> bool:
    """Whether the compiler will divide the work on a traced array between devices."""
    mesh = jax.typeof(array).sharding.mesh
    return any(
        size > 1 and kind != AxisType.Manual for size, kind in zip(mesh.axis_sizes, mesh.axis_types, strict=True)
    )


def automatically(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, left to the compiler to divide even if the arguments' types state their sharding."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and AxisType.Explicit in (mesh := jax.typeof(leaf).sharding.mesh).axis_types:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)
    return function(*arguments)


def batch_sharding(array: Any) -> NamedSharding | None:
    """How an array's rows are divided between devices, if they are. Each row counts as whole."""
    if not is_spread(array):
        return None
    sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
    if not isinstance(sharding, NamedSharding):
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[: array.ndim - 1]))


@compiled("program", "options", "sharding")
def on_shards(program: Callable[..., Any], options: Any, sharding: NamedSharding, shared: Any, batched: Any) -> Any:
    """`program(*options, *shared, *batched)`, with no communication. `batched` and the result start with the batch."""
    mesh, spec = sharding.mesh, sharding.spec
    if AxisType.Explicit in mesh.axis_types:
        batched = jax.sharding.reshard(batched, sharding)

    def local(shared: Any, batched: Any) -> Any:
        return program(*options, *shared, *batched)

    return jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False)(
        shared, batched
    )
