"""The weighted sum of many splines, each with its own knots, as one spline on a fixed number of knots.

This is Schoenberg's approximation, whose control points are values of the sum. It rises wherever the sum does, so the
result is still a quantile function. Some knots go where the members' knots are dense, and the rest where columns rise.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._distribution.member import Member
from mqjax._numerics.level import Level
from mqjax._runtime.defaults import compiled
from mqjax.bases._spline import AnchoredSpline, ISpline

_KNOTS_BY_DENSITY = 4096  # the error falls as the square of their number, and is then about 1e-5 of the spread
_KNOTS_BY_RISE = 1024  # for a leap in one member, as to an outlier, which the others give no knots to


@compiled()
def on_common_knots(splines: ISpline, weights: Array) -> Member:
    """The sum over a flat batch of splines, whose `weights` have shape (members, columns)."""
    knots = _common_knots(*lax.stop_gradient((splines, weights)))
    values, rises = _summed_at(_control_levels(knots, splines.order), splines, weights)
    anchor = jnp.argmin(jnp.abs(values))  # counting outward from the value nearest 0 costs the fewest digits
    spline = AnchoredSpline(knots, splines.order, anchor[None].astype(knots.dtype))
    return Member(spline, loc=values[anchor], weights=rises)


def _summed_at(levels: Level, splines: ISpline, weights: Array) -> tuple[Array, Array]:
    """The sum's values at these levels, and its rises from each to the next.

    The rises have a sum of their own: taken from the summed values, they would be mostly rounding.
    """

    def add_member(sums: tuple[Array, Array], member: Member) -> tuple[tuple[Array, Array], None]:
        summed_values, summed_rises = sums
        values = jnp.where(member.basis._valid(), member.collapsed().offset(levels), jnp.nan)
        rises = jnp.maximum(jnp.diff(values), 0)
        return (summed_values + values, summed_rises + rises), None

    members = Member(splines, jnp.zeros_like(weights[:, 0]), weights)
    zeros = jnp.zeros_like(levels.p)
    sums, _ = lax.scan(add_member, (zeros, zeros[1:]), members)
    return sums


def _control_levels(knots: Array, order: int) -> Level:
    """The level that each control point of a spline belongs to: the mean of its `order` knots."""
    padded = jnp.pad(knots, order, constant_values=(0, 1))
    count = len(knots) + order + 1
    windows = jnp.stack([padded[first : first + count] for first in range(order)])
    return Level.from_pair(windows.mean(0), (1 - windows).mean(0))


def _common_knots(splines: ISpline, weights: Array) -> Array:
    by_density = _where_knots_are_dense(jnp.asarray(splines.knots, weights.dtype))
    by_rise = _where_columns_rise(splines, weights)
    knots = jnp.sort(jnp.concatenate([by_density, by_rise]))
    return _strictly_increasing(jnp.maximum(knots, np.finfo(knots.dtype).tiny))


def _where_knots_are_dense(knots: Array) -> Array:
    """Evenly spaced in the order of all the members' knots."""
    pooled = jnp.pad(jnp.sort(knots.ravel()), 1, constant_values=(0, 1))
    position = np.linspace(0, len(pooled) - 1, _KNOTS_BY_DENSITY + 2)[1:-1]
    before = position.astype(np.int32)
    share = (position - before).astype(pooled.dtype)
    return pooled[before] + share * (pooled[before + 1] - pooled[before])


def _where_columns_rise(splines: ISpline, weights: Array) -> Array:
    """Within the spans of the columns. Each gets them by the root of its weight, as the error falls by their square."""
    knots = jnp.asarray(splines.knots, weights.dtype)
    padded = jnp.pad(knots, ((0, 0), (splines.order, splines.order)), constant_values=(0, 1))
    kept = np.array(splines._kept)
    starts = padded[:, kept].ravel()
    stops = padded[:, kept + splines.order].ravel()

    # Lay the columns' claims end to end, and place the knots evenly along them.
    claims = jnp.cumsum(jnp.pad(jnp.sqrt(weights.ravel()), (1, 0)))
    evenly = (np.arange(_KNOTS_BY_RISE) + 0.5) / _KNOTS_BY_RISE
    places = claims[-1] * evenly.astype(weights.dtype)
    column = jnp.clip(jnp.searchsorted(claims, places) - 1, 0, weights.size - 1)
    share = jnp.nan_to_num((places - claims[column]) / (claims[column + 1] - claims[column]), nan=0.5)
    return starts[column] + share * (stops[column] - starts[column])


def _strictly_increasing(knots: Array) -> Array:
    """Positive floats are in the order of their bits, so this moves ties one float apart, and keeps them below 1."""
    integer = np.int32 if knots.dtype == np.float32 else np.int64
    ranks = np.arange(len(knots), dtype=integer)
    highest = np.ones((), knots.dtype).view(integer) - len(knots)
    # Integers increase strictly if they never decrease once their ranks are taken off.
    lowered = lax.cummax(lax.bitcast_convert_type(knots, integer) - ranks)
    return lax.bitcast_convert_type(jnp.minimum(lowered, highest) + ranks, knots.dtype)
