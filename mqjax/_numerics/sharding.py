"""Running a batched program on each device's own share of a batch, with no communication."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def is_spread(array: Any) -> bool:
    """Whether an array is known to lie on several devices."""
    if isinstance(array, jax.core.Tracer):
        return any(axis is not None for axis in jax.typeof(array).sharding.spec)
    return isinstance(array, jax.Array) and len(array.sharding.device_set) > 1


def batch_sharding(array: Any) -> NamedSharding | None:
    """How an array's rows are divided between devices, if they are. Each row counts as whole."""
    if not is_spread(array):
        return None
    sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
    if not isinstance(sharding, NamedSharding):
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[: array.ndim - 1]))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def on_shards(program: Callable[..., Any], options: Any, sharding: NamedSharding, shared: Any, batched: Any) -> Any:
    """`program(*options, *shared, *batched)`, where every leaf of `batched` and of the result starts with the batch."""
    mesh, spec = sharding.mesh, sharding.spec
    if AxisType.Explicit in mesh.axis_types:
        batched = jax.sharding.reshard(batched, sharding)

    def local(shared: Any, batched: Any) -> Any:
        return program(*options, *shared, *batched)

    return jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False)(
        shared, batched
    )
