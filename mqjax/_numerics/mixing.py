"""Weighted sums of columns, in which a column of weight zero has no effect even if it is infinite.

It has none on the derivatives either, but for the one in its own weight, where it is capped.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mqjax._numerics import elementary
from mqjax._numerics.elementary import finite_or_zero
from mqjax._runtime.defaults import with_defaults


def mix(weights: Array, columns: Array) -> Array:
    """Σ weights · columns. The shapes are (columns,) and (columns, points), and the result has (points,)."""
    return _weighted_sum(weights[:, None], columns)


def mix_logs(terms: list[tuple[Array, Array]]) -> Array:
    """log Σ weights · exp(logs), over axis 0 of several pairs of weights and logarithms."""
    tops = [jnp.where(weights > 0, logs, -jnp.inf).max(0) for weights, logs in lax.stop_gradient(terms)]
    top = functools.reduce(jnp.maximum, tops)
    regular = jnp.isfinite(top)  # otherwise the largest term is 0 or infinite, and is the answer
    shift = jnp.where(regular, top, 0)
    total = sum(_weighted_sum(weights, elementary.exp(logs - shift)) for weights, logs in terms)
    return jnp.where(regular, jnp.log(jnp.where(regular, total, 1)) + shift, top)


@jax.custom_jvp
def _weighted_sum(weights: Array, columns: Array) -> Array:
    return elementary.times(weights, columns).sum(0)


@functools.partial(_weighted_sum.defjvp, symbolic_zeros=True)
@with_defaults
def _weighted_sum_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    weights, columns = primals
    of_weights, of_columns = tangents
    # The derivatives of a huge column would overflow, and zero times that is NaN.
    cap = float(jnp.finfo(columns.dtype).max) ** 0.5
    is_shielded = (weights == 0) & (jnp.abs(columns) > cap)

    changes = []
    if not isinstance(of_weights, SymbolicZero):
        finite = finite_or_zero(columns)
        changes.append(of_weights * jnp.where(is_shielded, lax.stop_gradient(jnp.clip(finite, -cap, cap)), finite))
    if not isinstance(of_columns, SymbolicZero):
        change = finite_or_zero(weights) * jnp.where(is_shielded, 0, of_columns)
        changes.append(jnp.where(is_shielded, 0, change))  # XLA's CPU library is slow to sum a bare product
    return _weighted_sum(weights, columns), sum(changes[1:], start=changes[0]).sum(0)
