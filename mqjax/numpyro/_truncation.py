"""A distribution conditioned on low ≤ X ≤ high. Levels stay in logarithms, so the window may be far out in a tail."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mqjax._distribution import pointwise
from mqjax._distribution.inversion import survey
from mqjax._distribution.member import Member, heavy_columns, mix
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.moments import unless_divergent
from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.quadrature import unit_interval_rule
from mqjax._refine.censoring import Place, locate, locate_pair, log_mass
from mqjax._runtime import batching
from mqjax._runtime.defaults import compiled
from mqjax.bases import _generic


class Window(NamedTuple):
    """The part of a distribution that is kept. Everything is NaN for a member that has no mass there."""

    low: Array
    high: Array
    first: Place  # just below `low`, so that an atom at `low` is kept
    last: Place
    log_mass: Array


@compiled()
def window(dist: MixtureQuantile, low: Array, high: Array) -> Window:
    first, last = locate_pair(dist, low, high)
    member = _member(dist, low.dtype)
    atom = batching.elementwise(_atom_mass, member, member.loc.shape, (low,))
    some = atom > 0
    below = jnp.exp(jnp.where(some, first.log_cdf, 0)) - atom
    below = jnp.where(below > 4 * jnp.finfo(low.dtype).eps * atom, below, 0)
    first = Place(
        jnp.where(some, elementary.log(below), first.log_cdf),
        jnp.where(some, jnp.log1p(-jnp.where(some, below, 0)), first.log_sf),
        first.log_prob,
    )
    mass = log_mass(first, last, elementary.finite_or_zero(high) - elementary.finite_or_zero(low))
    return Window(low, high, first, last, jnp.where((low < high) & (mass > -jnp.inf), mass, jnp.nan))


def _member(dist: MixtureQuantile, dtype: Any, batch_shape: tuple[int, ...] = ()) -> Member:
    return Member(dist.basis, dist.loc, dist.weights).whole(batch_shape, dtype)


def _atom_mass(member: Member, x: Array) -> Array:
    member, _ = member.checked()
    atoms = survey(member, jnp.zeros(0, member.dtype)).atoms
    slack = 4 * jnp.finfo(member.dtype).eps * jnp.abs(atoms.offset)
    hits = (x[:, None] >= member.loc + (atoms.offset - slack)) & (x[:, None] <= member.loc + (atoms.offset + slack))
    return jnp.where(hits, atoms.mass, 0).sum(-1)


@compiled()
def log_prob(dist: MixtureQuantile, kept: Window, x: Array) -> Array:
    return jnp.where((x < kept.low) | (x > kept.high), -jnp.inf, dist.log_prob(x)) - kept.log_mass


@compiled()
def cdf(dist: MixtureQuantile, kept: Window, x: Array) -> Array:
    width = elementary.finite_or_zero(x) - elementary.finite_or_zero(kept.low)
    log_share = jnp.where(x < kept.low, -jnp.inf, log_mass(kept.first, locate(dist, x), width))
    return jnp.exp(jnp.minimum(jnp.where(x >= kept.high, kept.log_mass, log_share) - kept.log_mass, 0))


@compiled()
def censored(dist: MixtureQuantile, kept: Window, lower: Array, upper: Array) -> Array:
    start, stop = jnp.maximum(lower, kept.low), jnp.minimum(upper, kept.high)
    first, last = locate_pair(dist, start, stop)
    first = Place(*(jnp.where(lower < kept.low, *pair) for pair in zip(kept.first, first, strict=True)))
    mass = log_mass(first, last, elementary.finite_or_zero(stop) - elementary.finite_or_zero(start))
    value = jnp.where(start > stop, -jnp.inf, jnp.where(lower == upper, last.log_prob, mass))
    return jnp.where(lower <= upper, value, jnp.nan) - kept.log_mass


def _log_parts(kept: Window) -> tuple[Array, Array, Array]:
    """The log probabilities below, above and inside the window, with harmless stand-ins where it is empty."""
    parts = kept.first.log_cdf, kept.last.log_sf, kept.log_mass
    below, above, inside = (jnp.where(jnp.isnan(kept.log_mass), -1, part) for part in parts)
    return below, above, inside


def _outer_logit(log_below: Array, log_above: Array, log_kept: Array, level: Level) -> Array:
    """The logit, in the whole distribution, of a level of the truncated one."""
    floor = -2 * logit_limit(level.dtype)
    log_p = jnp.logaddexp(jnp.maximum(log_below, floor), log_kept + level.log_p)
    log_q = jnp.logaddexp(jnp.maximum(log_above, floor), log_kept + level.log_q)
    return log_p - log_q


@compiled()
def icdf(dist: MixtureQuantile, kept: Window, p: Array, q: Array) -> Array:
    def one(member: Member, logit: Array) -> Array:
        return pointwise.quantile(member.checked()[0], Level.from_logit(logit))

    valid = (p >= 0) & (q >= 0) & ~jnp.isnan(kept.log_mass)
    level = Level.from_pair(jnp.where(valid, p, 0.5), jnp.where(valid, q, 0.5))
    logit = _outer_logit(*_log_parts(kept), level)
    member = _member(dist, p.dtype)
    value = batching.elementwise(one, member, member.loc.shape, (logit,))
    return jnp.where(valid, jnp.clip(value, kept.low, kept.high), jnp.nan)


@compiled("power")
def moment(dist: MixtureQuantile, kept: Window, power: int) -> Array:
    """The mean if `power` is 1, and the variance if it is 2."""
    shape = kept.log_mass.shape
    valid = ~jnp.isnan(kept.log_mass)
    members = (_member(dist, kept.log_mass.dtype, shape), _log_parts(kept))
    return jnp.where(
        valid, batching.map_members(lambda each: _moment(each[0], each[1], power), members, shape), jnp.nan
    )


def _moment(member: Member, parts: tuple[Array, Array, Array], power: int) -> Array:
    log_below, log_above, log_kept = parts
    member, _ = member.checked()
    kinks = Level.from_logit(jnp.append(member.basis._breakpoints(member.dtype), 0))
    before, after = lax.stop_gradient((kinks.p - jnp.exp(log_below), kinks.q - jnp.exp(log_above)))
    rule = unit_interval_rule(jnp.where((before > 0) & (after > 0), jnp.log(before / after), 0))
    level = Level.from_logit(_outer_logit(log_below, log_above, log_kept, rule.level)).at(None)

    def terms(order: int) -> tuple[Array, Array, Array]:
        """Offsets times the order-th root of the rule's weights, and whether that power diverges in each open tail."""
        lower, upper = heavy_columns(member, order)
        lower, upper = lower & (log_below == -jnp.inf), upper & (log_above == -jnp.inf)
        log_scale = jnp.where(lower | upper, -jnp.inf, rule.log_weight / order)
        used = member.weights[:, None] != 0
        offsets = mix(member.weights, _generic.scaled_values(member.basis, level, log_scale))
        return offsets, (used & lower).any(), (used & upper).any()

    offsets, lower, upper = terms(1)
    if power == 1:
        return unless_divergent(member.loc + offsets.sum(), lower, upper)
    roots, wide_below, wide_above = terms(2)
    variance = ((roots - offsets.sum() * jnp.exp(rule.log_weight / 2)) ** 2).sum()
    return jnp.where(lower & upper, jnp.nan, jnp.where(wide_below | wide_above, jnp.inf, variance))
