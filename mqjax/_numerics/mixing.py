"""Weighted sums of columns, in which a column of weight zero has no effect even if it is infinite.

It has none on the derivatives either, but for the one in its own weight, where it is capped.
"""

from __future__ import annotations

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mqjax._numerics import elementary
from mqjax._numerics.elementary import finite_or_zero
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.fusion import once

Terms: TypeAlias = list[tuple[Array, Array]]  # weights and their columns, for each part of a basis


def mix(weights: Array, columns: Array) -> Array:
    """Σ weights · columns. The shapes are (columns,) and (columns, points), and the result has (points,)."""
    return mix_parts([(weights, columns)])


def mix_parts(terms: Terms) -> Array:
    """The sum of several `mix`es."""
    return _weighted_sum([(weights[:, None], columns) for weights, columns in terms])


def mix_logs(terms: Terms) -> Array:
    """log Σ weights · exp(logs), over axis 0 of several pairs of weights and logarithms."""
    top = _largest_log(lax.stop_gradient(terms))
    regular = jnp.isfinite(top)  # otherwise the largest term is 0 or infinite, and is the answer
    shift = jnp.where(regular, top, 0)
    total = _weighted_sum([(weights, elementary.exp(logs - shift)) for weights, logs in terms])
    return jnp.where(regular, jnp.log(jnp.where(regular, total, 1)) + shift, top)


@jax.jit
def _largest_log(terms: Terms) -> Array:
    """Of those that have weight."""
    tops = [jnp.where(weights > 0, logs, -jnp.inf).max(0) for weights, logs in terms]
    return once(functools.reduce(jnp.maximum, tops))


@jax.custom_jvp
@jax.jit
def _weighted_sum(terms: Terms) -> Array:
    """Each pair's weights broadcast to the shape of its columns."""
    sums = []
    for weights, columns in terms:
        total = elementary.times(weights, columns).sum(0)
        is_costly_to_copy = len(columns) > 1 and len(terms) > 1  # into every loop that reads the whole sum
        sums.append(once(total) if is_costly_to_copy else total)
    return functools.reduce(jnp.add, sums)


@functools.partial(_weighted_sum.defjvp, symbolic_zeros=True)
@with_defaults
def _weighted_sum_jvp(primals: tuple[Terms], tangents: tuple[Terms]) -> tuple[Array, Array]:
    changes = []
    for (weights, columns), (of_weights, of_columns) in zip(*primals, *tangents, strict=True):
        shield = _Shield.of(*lax.stop_gradient((weights, columns)))
        of_terms = []
        if not isinstance(of_weights, SymbolicZero):
            of_terms.append(of_weights * shield.tamed(columns))
        if not isinstance(of_columns, SymbolicZero):
            change = finite_or_zero(weights) * shield.zeroed(of_columns)
            of_terms.append(shield.zeroed(change))  # XLA's CPU library is slow to sum a bare product
        if of_terms:
            changes.append(functools.reduce(jnp.add, of_terms).sum(0))
    return _weighted_sum(*primals), functools.reduce(jnp.add, changes)


class _Shield(NamedTuple):
    """Against a huge column of weight zero: its derivatives would overflow, and zero times that is NaN."""

    is_up: Array
    is_replaced: Array  # where it is up, and wherever else the column isn't finite
    stand_in: Array

    @staticmethod
    @jax.jit
    def of(weights: Array, columns: Array) -> _Shield:
        cap = float(jnp.finfo(columns.dtype).max) ** 0.5  # the product of two numbers under it is finite
        is_up = (weights == 0) & (jnp.abs(columns) > cap)
        return _Shield(is_up, is_up | ~jnp.isfinite(columns), jnp.clip(finite_or_zero(columns), -cap, cap))

    def tamed(self, columns: Array) -> Array:
        """The columns as derivatives in their weights."""
        return lax.select(self.is_replaced, self.stand_in, columns)

    def zeroed(self, change: Array) -> Array:
        return lax.select(self.is_up, lax.full_like(self.stand_in, 0), change)
