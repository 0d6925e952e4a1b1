"""The likelihood of values that are known only to lie in an interval."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mqjax._distribution.inversion import Position, invert
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._numerics import elementary
from mqjax._runtime import batching
from mqjax._runtime.defaults import compiled


class Place(NamedTuple):
    """Where a value falls in a distribution."""

    log_cdf: Array
    log_sf: Array
    log_prob: Array


@compiled()
def locate(dist: MixtureQuantile, x: Array) -> Place:
    """All three from one inversion, broadcast against the batch."""

    def finish(position: Position, _: Array) -> Array:
        level = position.level
        tails = jnp.where(level.is_zero, -jnp.inf, level.log_p), jnp.where(level.is_one, -jnp.inf, level.log_q)
        return jnp.stack([*tails, position.log_prob], axis=-1)

    def one(member: Member, x: Array) -> Array:
        member, valid = member.checked()
        known = ~jnp.isnan(x)
        return jnp.where((valid & known)[:, None], invert(member, jnp.where(known, x, member.loc), finish), jnp.nan)

    def field(index: Array) -> Array:
        return batching.elementwise(lambda member, x: one(member, x)[:, index], whole, whole.loc.shape, (x,))

    whole = Member(dist.basis, dist.loc, dist.weights).whole(dtype=x.dtype)
    return Place(*jax.vmap(field)(jnp.arange(3)))  # only the last indexing is batched, so the inversion is shared


def log_mass(first: Place, last: Place, width: Array) -> Array:
    """log (F(last) − F(first)) for two values `width` apart, from whichever tail keeps more digits."""
    lower_tail = last.log_cdf < first.log_sf
    large = jnp.where(lower_tail, last.log_cdf, first.log_sf)
    small = jnp.where(lower_tail, first.log_cdf, last.log_sf)
    both = jnp.isfinite(large) & jnp.isfinite(small)
    share = jnp.where(both, -jnp.expm1(jnp.where(both, small, 0) - jnp.where(both, large, 0)), 1)
    # Across a very short interval that difference is mostly rounding, and the density is as good as constant.
    short = (share < jnp.finfo(share.dtype).eps ** (1 / 3)) & (jnp.abs(first.log_prob - last.log_prob) < 0.02)
    by_density = (first.log_prob + last.log_prob) / 2 + elementary.log(jnp.where(short, width, 1))
    return jnp.where(short, by_density, large + elementary.log(share))


@compiled()
def censored_log_prob(dist: MixtureQuantile, lower: Array, upper: Array) -> Array:
    """log P(lower < X ≤ upper), and `log_prob` where the two are equal. NaN where `lower` is the greater."""
    first, last = locate_pair(dist, lower, upper)
    width = elementary.finite_or_zero(upper) - elementary.finite_or_zero(lower)
    value = jnp.where(lower == upper, last.log_prob, log_mass(first, last, width))
    return jnp.where(lower <= upper, value, math.nan)


def locate_pair(dist: MixtureQuantile, lower: Array, upper: Array) -> tuple[Place, Place]:
    shape = jnp.broadcast_shapes(lower.shape, upper.shape, dist.batch_shape)
    both = locate(dist, jnp.stack([jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)]))
    return Place(*(field[0] for field in both)), Place(*(field[1] for field in both))
