"""Calling NumPy from a compiled program without losing float64.

`with jax.enable_x64(True)` holds for one thread, and a large program runs its callbacks on another. There JAX would
round 64-bit arguments and results to 32 bits. So they cross as pairs of 32-bit words, which no setting touches.
That costs a pass over the data, and is left out when 64-bit types are on for the whole process.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array, lax

_WORD = np.dtype(np.uint32)


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize > _WORD.itemsize


def _shape_in_words(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*like.shape, 2), _WORD) if _is_wide(like.dtype) else like


def _to_words(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array[..., None]).view(_WORD) if _is_wide(array.dtype) else array


def _from_words(words: Array, like: jax.ShapeDtypeStruct) -> Array:
    return lax.bitcast_convert_type(words, like.dtype) if _is_wide(like.dtype) else words


def _every_thread_has_x64() -> bool:
    with ThreadPoolExecutor(1) as pool:  # a new thread sees the global setting, and none of the caller's contexts
        return pool.submit(jax.dtypes.canonicalize_dtype, np.float64).result() == np.float64


def call_back(host: Callable[[np.ndarray], Any], shapes: Any, x: Array) -> Any:
    """`host(x)`, which returns a tree of arrays with these `shapes`. Under `vmap` it gets further leading axes."""
    dtype = x.dtype
    if not _is_wide(dtype) or _every_thread_has_x64():
        return jax.pure_callback(lambda given: host(np.asarray(given)), shapes, x, vmap_method="expand_dims")

    def in_words(words: Array) -> Any:
        return jax.tree.map(_to_words, host(np.asarray(words).view(dtype)[..., 0]))

    sent = lax.bitcast_convert_type(x, _WORD)
    received = jax.pure_callback(in_words, jax.tree.map(_shape_in_words, shapes), sent, vmap_method="expand_dims")
    return jax.tree.map(_from_words, received, shapes)
