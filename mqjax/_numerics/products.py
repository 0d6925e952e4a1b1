"""Sums over the rows of a matrix of which each member of a batch may have its own. It comes as (columns, rows).

On a CPU, XLA's batched product first copies its operands. A short matrix isn't worth that, so its sum is written out,
and fuses with its neighbours. A batch of tall ones would overflow the cache, so they are multiplied one by one.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from mqjax._numerics.elementary import matmul
from mqjax._numerics.linalg import one_at_a_time
from mqjax._runtime import device
from mqjax._runtime.fusion import once

_MOST_WRITTEN_OUT = 32  # rows; each adds a millisecond of compiling


def _is_short(weights: Array) -> bool:
    return 0 < len(weights) <= _MOST_WRITTEN_OUT and device.is_cpu()


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], start=terms[0])


def _rows(transposed: Array, weights: Array) -> list[tuple[Array, Array]]:
    """Each row, with its weight. Iterating over the transpose would copy it."""
    return [(weights[n], transposed[:, n]) for n in range(len(weights))]


def sum_rows(transposed: Array, weights: Array) -> Array:
    """Σ weight · row."""
    if not _is_short(weights):
        return matmul(transposed, weights)
    return once(_total([weight * row for weight, row in _rows(transposed, weights)]))


def column_squares(transposed: Array, weights: Array) -> Array:
    """Σ weight · row²."""
    if not _is_short(weights):
        return matmul(transposed**2, weights)
    return once(_total([weight * row**2 for weight, row in _rows(transposed, weights)]))


@one_at_a_time
def _tall_gram(transposed: Array, weights: Array) -> Array:
    scaled = jnp.sqrt(weights) * transposed  # one operand for both sides saves a copy
    return jnp.inner(scaled, scaled, precision="highest")


def gram(transposed: Array, weights: Array) -> Array:
    """Σ weight · rowᵀ row, for nonnegative weights. It has no reverse-mode derivative."""
    if not _is_short(weights):
        return _tall_gram(transposed, weights)
    return once(_total([jnp.outer(weight * row, row) for weight, row in _rows(transposed, weights)]))
