"""The best of some float64 scores and its position, in one reduction.

Nonnegative floats order as their bits do. So a position can take the place of the last bits, and ride along. That is
several times faster than `argmax` on a CPU, and works inside `in_float64`.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax


def _spare_bits(scores: Array) -> int:
    return (1 << (len(scores) - 1).bit_length()) - 1


def _pack(scores: Array) -> Array:
    positions = lax.broadcasted_iota(jnp.int64, scores.shape, 0)
    return lax.bitcast_convert_type(scores, jnp.int64) & ~_spare_bits(scores) | positions


def greatest(scores: Array) -> tuple[Array, Array]:
    """Along the first axis: the position of the greatest score, and that score without its last bits."""
    best = _pack(scores).max(0)
    spare = _spare_bits(scores)
    return (best & spare).astype(jnp.int32), lax.bitcast_convert_type(best & ~spare, jnp.float64)


def position_of_least(scores: Array) -> Array:
    return (_pack(scores).min(0) & _spare_bits(scores)).astype(jnp.int32)
