"""Sorting along the last axis. XLA's CPU sort is some 30 times slower than NumPy's, so a CPU may call out to that."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BLOCK_VALUES = 2**18  # small enough to stay in cache, and large enough that threads seldom wait for the interpreter
_MIN_CALLBACK_LENGTH = 32  # XLA sorts shorter rows in less time than a callback takes


def for_row_blocks(task: Callable[[slice], None], rows: int, length: int) -> None:
    """Run a NumPy task over blocks of rows, on every core that the process may use."""
    step = max(1, _BLOCK_VALUES // max(length, 1))
    blocks = [slice(start, start + step) for start in range(0, rows, step)]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(cores, len(blocks) // 2)
    if workers <= 1:
        for block in blocks:
            task(block)
        return
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(task, blocks))


def thin_matmul(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`, a few rows at a time, so that BLAS starts no threads to compete with those of the blocks."""
    whole = len(rows) // 8 * 8
    if not whole or matrix.size > 2**15:
        return rows @ matrix
    result = np.empty((len(rows), matrix.shape[1]), rows.dtype)
    np.matmul(rows[:whole].reshape(-1, 8, len(matrix)), matrix, out=result[:whole].reshape(-1, 8, matrix.shape[1]))
    result[whole:] = rows[whole:] @ matrix
    return result


def on_host_if_cpu(host: Callable[[np.ndarray], Any], native: Callable[[Array], Any], x: Array, allowed: bool) -> Any:
    """`host(x)` in a callback when compiled for a CPU, else `native(x)`. `host` must accept leading batch axes."""
    if not allowed or x.shape[-1] < _MIN_CALLBACK_LENGTH:
        return native(x)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), jax.eval_shape(native, x))

    def call(x: Array) -> Any:
        return jax.pure_callback(lambda x: host(np.asarray(x)), shapes, x, vmap_method="expand_dims")

    return lax.platform_dependent(x, cpu=call, default=native)


def _by_rows(function: Callable[[np.ndarray], np.ndarray], dtype: Any, x: np.ndarray) -> np.ndarray:
    rows = x.reshape(-1, x.shape[-1])
    result = np.empty(rows.shape, dtype)

    def task(block: slice) -> None:
        result[block] = function(rows[block])

    for_row_blocks(task, *rows.shape)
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
def _sort_jvp(callbacks: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    order = argsort(primals[0], callbacks)
    return permute(primals[0], order), permute(tangents[0], order)
