"""The likelihood of values that are known only to lie in an interval."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._numerics import elementary
from mqjax._numerics.position import Place, log_mass
from mqjax._runtime.defaults import compiled


def locate(dist: MixtureQuantile, x: Array) -> Place:
    """All three from one inversion, broadcast against the batch."""
    return Place(*dist._probabilities(x, *Place._fields))


@compiled()
def censored_log_prob(dist: MixtureQuantile, lower: Array, upper: Array) -> Array:
    """log P(lower < X ≤ upper), and `log_prob` where the two are equal. NaN where `lower` is the greater."""
    first, last = locate_pair(dist, lower, upper)
    width = elementary.finite_or_zero(upper) - elementary.finite_or_zero(lower)
    value = jnp.where(lower == upper, last.log_prob, log_mass(first, last, width))
    return jnp.where(lower <= upper, value, math.nan)


def both_ends(dist: MixtureQuantile, lower: Array, upper: Array) -> Array:
    """The two on a new first axis, ahead of the batch's."""
    shape = jnp.broadcast_shapes(lower.shape, upper.shape, dist.batch_shape)
    return jnp.stack([jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)])


def locate_pair(dist: MixtureQuantile, lower: Array, upper: Array) -> tuple[Place, Place]:
    """`locate` for both ends of intervals, in one call so that the inversion is compiled once."""
    both = locate(dist, both_ends(dist, lower, upper))
    first = Place(*(field[0] for field in both))
    last = Place(*(field[1] for field in both))
    return first, last
