"""A distribution conditioned on low ≤ X ≤ high.

The bounds are inverted once, into a `Window`. A level u of the truncated distribution is then the level
P(X < low) + u · P(low ≤ X ≤ high) of the whole one. Levels stay in logarithms, so the window may be far out in a tail.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mqjax._distribution.member import Member, heavy_columns
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.moments import unless_divergent
from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.mixing import mix
from mqjax._numerics.position import Place, log_mass
from mqjax._numerics.quadrature import Rule, unit_interval_rule
from mqjax._refine.censoring import both_ends, locate, locate_pair
from mqjax._runtime import batching
from mqjax._runtime.defaults import compiled
from mqjax._runtime.types import Shape
from mqjax.bases import _generic


class Window(NamedTuple):
    """The part of a distribution that is kept. Everything is NaN for a member that has no mass there."""

    low: Array
    high: Array
    first: Place  # just below `low`, so that an atom at `low` is kept
    last: Place
    log_mass: Array


class _LogMasses(NamedTuple):
    """The log probabilities of the three stretches that a window divides the line into."""

    below: Array
    above: Array
    inside: Array


@compiled()
def window(dist: MixtureQuantile, low: Array, high: Array) -> Window:
    """Locate the bounds, either of which may be infinite. They broadcast against the batch."""
    bounds = both_ends(dist, low, high)
    log_cdf, log_sf, log_prob, *below = dist._probabilities(bounds, *Place._fields, "log_cdf_below", "log_sf_below")
    first = Place(below[0][0], below[1][0], log_prob[0])
    last = Place(log_cdf[1], log_sf[1], log_prob[1])
    mass = log_mass(first, last, _width(low, high))
    has_mass = (low < high) & (mass > -jnp.inf)
    return Window(low, high, first, last, jnp.where(has_mass, mass, jnp.nan))


def _width(start: Array, stop: Array) -> Array:
    """`log_mass` reads this only for a very short interval, so an infinite end need only stay out of derivatives."""
    return elementary.finite_or_zero(stop) - elementary.finite_or_zero(start)


def _member(dist: MixtureQuantile, dtype: DTypeLike, batch_shape: Shape = ()) -> Member:
    return Member(dist.basis, dist.loc, dist.weights).whole(batch_shape, dtype)


@compiled()
def log_prob(dist: MixtureQuantile, kept: Window, x: Array) -> Array:
    outside = (x < kept.low) | (x > kept.high)
    return jnp.where(outside, -jnp.inf, dist.log_prob(x)) - kept.log_mass


@compiled()
def log_cdf(dist: MixtureQuantile, kept: Window, x: Array) -> Array:
    width = _width(kept.low, x)
    up_to_x = jnp.where(x < kept.low, -jnp.inf, log_mass(kept.first, locate(dist, x), width))
    up_to_x = jnp.where(x >= kept.high, kept.log_mass, up_to_x)
    return jnp.minimum(up_to_x - kept.log_mass, 0)


@compiled()
def censored(dist: MixtureQuantile, kept: Window, lower: Array, upper: Array) -> Array:
    """log P(lower < X ≤ upper) inside the window, and the log density where the two are equal."""
    start = jnp.maximum(lower, kept.low)
    stop = jnp.minimum(upper, kept.high)
    first, last = locate_pair(dist, start, stop)
    # An interval that begins before the window includes any atom at its lower end.
    first = jax.tree.map(lambda of_window, own: jnp.where(lower < kept.low, of_window, own), kept.first, first)
    mass = log_mass(first, last, _width(start, stop))
    value = jnp.where(start > stop, -jnp.inf, jnp.where(lower == upper, last.log_prob, mass))
    return jnp.where(lower <= upper, value, jnp.nan) - kept.log_mass


def _log_masses(kept: Window) -> _LogMasses:
    """With harmless stand-ins where the window is empty."""
    masses = _LogMasses(below=kept.first.log_cdf, above=kept.last.log_sf, inside=kept.log_mass)
    return jax.tree.map(lambda mass: jnp.where(jnp.isnan(kept.log_mass), -1, mass), masses)


def _outer_logit(masses: _LogMasses, level: Level) -> Array:
    """The logit, in the whole distribution, of a level of the truncated one."""
    floor = -2 * logit_limit(level.dtype)  # finite, and below the logarithm of any level
    log_p = jnp.logaddexp(jnp.maximum(masses.below, floor), masses.inside + level.log_p)
    log_q = jnp.logaddexp(jnp.maximum(masses.above, floor), masses.inside + level.log_q)
    return log_p - log_q


@compiled()
def icdf(dist: MixtureQuantile, kept: Window, p: Array, q: Array) -> Array:
    """The truncated quantile at the level p = 1 − q, which broadcasts against the batch."""
    valid = (p >= 0) & (q >= 0)
    level = Level.from_pair(jnp.where(valid, p, 0.5), jnp.where(valid, q, 0.5))
    return jnp.where(valid, at_logit(dist, kept, level.logit), jnp.nan)


@compiled()
def at_logit(dist: MixtureQuantile, kept: Window, logit: Array) -> Array:
    value = dist._at_logit(_outer_logit(_log_masses(kept), Level.from_logit(logit)))
    return jnp.where(jnp.isnan(kept.log_mass), jnp.nan, jnp.clip(value, kept.low, kept.high))


@compiled("power")
def moment(dist: MixtureQuantile, kept: Window, power: int) -> Array:
    """The mean if `power` is 1, and the variance if it is 2."""

    def one(pair: tuple[Member, _LogMasses]) -> Array:
        member, masses = pair
        return _moment(member, masses, power)

    shape = kept.log_mass.shape
    valid = ~jnp.isnan(kept.log_mass)
    members = _member(dist, kept.log_mass.dtype, shape)
    return jnp.where(valid, batching.map_members(one, (members, _log_masses(kept)), shape), jnp.nan)


class _Integrand(NamedTuple):
    """For the integral of one power of Q − loc over the window."""

    offsets: Array  # at the rule's nodes, times that power's root of the rule's weights
    diverges_below: Array
    diverges_above: Array


def _moment(member: Member, masses: _LogMasses, power: int) -> Array:
    """For one member, by quadrature over the levels of the truncated distribution."""
    member, _ = member.checked()
    rule = _rule_in_window(member, masses)
    level = Level.from_logit(_outer_logit(masses, rule.level)).at(None)

    def integrand(order: int) -> _Integrand:
        lower, upper = heavy_columns(member, order)
        # Only a tail that the window leaves open can diverge.
        lower = lower & (masses.below == -jnp.inf)
        upper = upper & (masses.above == -jnp.inf)
        log_scale = jnp.where(lower | upper, -jnp.inf, rule.log_weight / order)
        used = member.weights[:, None] != 0
        offsets = mix(member.weights, _generic.scaled_values(member.basis, level, log_scale))
        return _Integrand(offsets, (used & lower).any(), (used & upper).any())

    first = integrand(1)
    if power == 1:
        return unless_divergent(member.loc + first.offsets.sum(), first.diverges_below, first.diverges_above)
    second = integrand(2)
    deviations = second.offsets - first.offsets.sum() * jnp.exp(rule.log_weight / 2)
    variance = (deviations**2).sum()
    has_no_mean = first.diverges_below & first.diverges_above
    is_infinite = second.diverges_below | second.diverges_above
    return jnp.where(has_no_mean, jnp.nan, jnp.where(is_infinite, jnp.inf, variance))


def _rule_in_window(member: Member, masses: _LogMasses) -> Rule:
    """A rule over the truncated levels, cut at the median and the basis's kinks wherever those fall in the window."""
    kinks = Level.from_logit(jnp.append(member.basis._breakpoints(member.dtype), 0))
    before = lax.stop_gradient(kinks.p - jnp.exp(masses.below))
    after = lax.stop_gradient(kinks.q - jnp.exp(masses.above))
    inside = (before > 0) & (after > 0)
    return unit_interval_rule(jnp.where(inside, jnp.log(before / after), 0))
