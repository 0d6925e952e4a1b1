"""Sorting along the last axis. XLA's CPU sort is some 30 times slower than NumPy's, so a CPU may call out to that."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._runtime import blocks, sharding
from mqjax._runtime.callback import call_back
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.loops import varying_like

_MIN_CALLBACK_LENGTH = 32  # XLA sorts shorter rows in less time than a callback takes


def on_host_if_cpu(host: Callable[[np.ndarray], Any], native: Callable[[Array], Any], x: Array, allowed: bool) -> Any:
    """`host(x)` in a callback when compiled for a CPU, else `native(x)`. `host` must accept leading batch axes."""
    # A callback would gather a partitioned batch on one device, and can deadlock with the collectives that do so.
    if not allowed or x.shape[-1] < _MIN_CALLBACK_LENGTH or sharding.is_partitioned(x):
        return native(x)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), jax.eval_shape(native, x))

    def call(x: Array) -> Any:
        return varying_like(call_back(host, shapes, x), x)

    return lax.platform_dependent(x, cpu=call, default=lambda x: varying_like(native(x), x))


def _by_rows(function: Callable[[np.ndarray], np.ndarray], dtype: Any, x: np.ndarray) -> np.ndarray:
    rows = x.reshape(-1, x.shape[-1])
    result = np.empty(rows.shape, dtype)

    def task(block: slice) -> None:
        result[block] = function(rows[block])

    blocks.for_rows(task, len(rows), blocks.rows_in_cache(rows.shape[1]))
    return result.reshape(x.shape)


def argsort(x: Array, callbacks: bool, stable: bool = False) -> Array:
    """The order that sorts x, with NaN last."""
    host = partial(_by_rows, partial(np.argsort, stable=stable), np.int32)
    return on_host_if_cpu(host, lambda x: jnp.argsort(x).astype(jnp.int32), lax.stop_gradient(x), callbacks)


def permute(x: Array, order: Array) -> Array:
    return x.at[order].get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def sort(x: Array, callbacks: bool) -> Array:
    """A vector in increasing order, with NaN last. Tied values share out their ranks in some fixed order."""
    return on_host_if_cpu(partial(_by_rows, np.sort, x.dtype), jnp.sort, x, callbacks)


@sort.defjvp
@with_defaults
def _sort_jvp(callbacks: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    order = argsort(primals[0], callbacks)
    return permute(primals[0], order), permute(tangents[0], order)
