"""Calling NumPy from a compiled program on a CPU.

`buffer_callback` lends NumPy the program's own memory, where `pure_callback` copies it. It is experimental, so only
this file knows of it, and falls back on the other.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from mqjax._runtime import device, sharding
from mqjax._runtime.loops import varying_like
from mqjax._runtime.types import Tree

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    buffer_callback = None  # type: ignore[assignment]

T = TypeVar("T")
OnHost = Callable[[np.ndarray], Tree]  # from a matrix of rows to a tree of arrays, each with an entry for every row

_WORD = np.dtype(np.uint32)
_SHORTEST_ROW = 16  # XLA sorts a shorter one in less time than NumPy takes to begin


def _lending(host: OnHost, shapes: Tree, row: Array) -> Tree:
    length = len(row)

    def fill(_: object, outputs: Tree, given: np.ndarray) -> None:
        rows = np.asarray(given).reshape(-1, length)
        if not len(rows):
            return
        results = host(rows)
        for output, result in zip(jax.tree.leaves(outputs), jax.tree.leaves(results), strict=True):
            with np.errstate(over="ignore"):
                np.asarray(output).reshape(result.shape)[...] = result

    return buffer_callback(fill, shapes, vmap_method="expand_dims")(row)


def _copying(host: OnHost, shapes: Tree, row: Array) -> Tree:
    """`jax.enable_x64` holds for one thread, and a callback may run on another, where JAX would round 64-bit values.

    So they cross as pairs of 32-bit words, which no setting touches.
    """
    dtype = row.dtype
    length = len(row)

    def is_wide(like: jax.ShapeDtypeStruct) -> bool:
        return like.dtype.itemsize > _WORD.itemsize

    def shape_in_words(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*like.shape, 2), _WORD) if is_wide(like) else like

    def from_words(words: Array, like: jax.ShapeDtypeStruct) -> Array:
        return lax.bitcast_convert_type(words, like.dtype) if is_wide(like) else words

    @np.errstate(over="ignore")
    def in_words(words: Array) -> Tree:
        def to_words(result: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
            array = result.astype(like.dtype, order="C").reshape(words.shape[:-1] + like.shape)
            return array[..., None].view(_WORD) if is_wide(like) else array

        return jax.tree.map(to_words, host(np.asarray(words).view(dtype).reshape(-1, length)), shapes)

    sent = lax.bitcast_convert_type(row, _WORD).ravel()
    received = jax.pure_callback(in_words, jax.tree.map(shape_in_words, shapes), sent, vmap_method="expand_dims")
    return jax.tree.map(from_words, received, shapes)


def pays(row: Array) -> bool:
    """Whether to hand a traced row to the host.

    A callback would gather a partitioned batch on one device, and can deadlock with the collectives that do so.
    """
    return device.is_cpu() and len(row) >= _SHORTEST_ROW and not sharding.is_partitioned(row)


def on_host_if_cpu(host: OnHost, portable: Callable[[Array], T], row: Array) -> T:
    """What `portable(row)` would give, from the host where that pays. Under `vmap` the host gets all rows at once.

    The host's results are rounded to the types of the portable ones. It must not call JAX, which can deadlock.
    """
    assert row.ndim == 1, "The host would cut a matrix into rows of the wrong length. Use vmap."
    if not pays(row):
        return portable(row)
    portable = jax.jit(portable)  # so that it is traced once
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), jax.eval_shape(portable, row))
    call = _copying if buffer_callback is None else _lending
    return device.cpu_or_else(
        lambda row: varying_like(call(host, shapes, row), row), lambda row: varying_like(portable(row), row), row
    )
