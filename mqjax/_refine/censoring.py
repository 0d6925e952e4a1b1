"""The likelihood of values that are known only to lie in an interval."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._numerics import elementary
from mqjax._runtime.defaults import compiled

_FLAT_LOG_DENSITY = 0.02  # across an interval where the log density changes by less, its mean stands for it


class Place(NamedTuple):
    """Where a value falls in a distribution."""

    log_cdf: Array
    log_sf: Array
    log_prob: Array


def locate(dist: MixtureQuantile, x: Array) -> Place:
    """All three from one inversion, broadcast against the batch."""
    return Place(*dist._probabilities(x, *Place._fields))


def log_mass(first: Place, last: Place, width: Array) -> Array:
    """log (F(last) − F(first)) for two values `width` apart, from whichever tail keeps more digits."""
    lower_tail = last.log_cdf < first.log_sf
    large = jnp.where(lower_tail, last.log_cdf, first.log_sf)
    small = jnp.where(lower_tail, first.log_cdf, last.log_sf)
    # The mass is exp(large) · (1 − exp(small − large)). Infinities are masked first, to keep NaN from the gradient.
    finite = jnp.isfinite(large) & jnp.isfinite(small)
    log_ratio = jnp.where(finite, small, 0) - jnp.where(finite, large, 0)
    share = jnp.where(finite, -jnp.expm1(log_ratio), 1)
    by_difference = large + elementary.log(share)

    # Across a very short interval that difference is mostly rounding, and the density is as good as constant. The two
    # errors, eps / share and about share², meet at the cube root of eps.
    cancels = share < jnp.finfo(share.dtype).eps ** (1 / 3)
    short = cancels & (jnp.abs(first.log_prob - last.log_prob) < _FLAT_LOG_DENSITY)
    by_density = (first.log_prob + last.log_prob) / 2 + elementary.log(jnp.where(short, width, 1))
    return jnp.where(short, by_density, by_difference)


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
