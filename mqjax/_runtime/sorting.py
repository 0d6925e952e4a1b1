"""Sorting a vector. XLA's CPU sort is some 30 times slower than NumPy's, so a CPU may call out to that."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._runtime import blocks
from mqjax._runtime.callback import on_host_if_cpu
from mqjax._runtime.defaults import with_defaults


def _by_blocks(function: Callable[[np.ndarray], np.ndarray], dtype: np.dtype, rows: np.ndarray) -> np.ndarray:
    result = np.empty(rows.shape, dtype)

    def task(block: slice) -> None:
        result[block] = function(rows[block])

    blocks.for_rows(task, len(rows), blocks.rows_in_cache(rows.shape[1]))
    return result


def _stable_order(rows: np.ndarray) -> np.ndarray:
    """`np.argsort(rows, stable=True)` for rows with no NaN, several times faster.

    Each value's position replaces the last bits of its float64 form, so that a plain sort carries it along.
    """
    length = rows.shape[1]
    spare = (1 << (length - 1).bit_length()) - 1
    keys = np.add(rows, 0.0, dtype=np.float64).view(np.int64)  # adding 0 makes −0 equal to 0
    keys ^= (keys >> 63) & np.iinfo(np.int64).max  # negative floats now order as their bits do
    keys &= ~spare
    keys |= np.arange(length)
    keys.sort()
    order = keys & spare
    # Two values that differ only in those bits may be out of order.
    keys -= order
    for row in np.flatnonzero((keys[:, 1:] == keys[:, :-1]).any(1)):
        if (np.diff(rows[row, order[row]]) < 0).any():
            order[row] = np.argsort(rows[row], stable=True)
    return order


def _order_on_host(rows: np.ndarray) -> np.ndarray:
    if np.isnan(rows.sum()):
        return np.argsort(rows, stable=True)
    return _stable_order(rows)


def argsort(x: Array, callbacks: bool) -> Array:
    """The order that sorts x, with NaN last. Equal values keep their order."""

    def portable(x: Array) -> Array:
        return jnp.argsort(x).astype(jnp.int32)

    host = partial(_by_blocks, np.errstate(all="ignore")(_order_on_host), np.dtype(np.int32))
    x = lax.stop_gradient(x)
    return on_host_if_cpu(host, portable, x) if callbacks else portable(x)


def permute(x: Array, order: Array) -> Array:
    return x.at[order].get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def sort(x: Array, callbacks: bool) -> Array:
    """x in increasing order, with NaN last."""
    return on_host_if_cpu(partial(_by_blocks, np.sort, x.dtype), jnp.sort, x) if callbacks else jnp.sort(x)


@sort.defjvp
@with_defaults
def _sort_jvp(callbacks: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    order = argsort(primals[0], callbacks)
    return permute(primals[0], order), permute(tangents[0], order)
