"""What follows from the basis protocol for any basis: values and slopes at the ends, and integrals by quadrature."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.quadrature import LogitRule, segment_rule, upper_tail_rule
from mqjax.bases._preimage import Root, Run, Sought, Span

if TYPE_CHECKING:
    from mqjax.bases._basis import Basis

NODES_PER_INTEGRAL = 80  # about as many as `integral` takes for each level
_NEGLIGIBLE_LOGIT = 800.0  # the mass beyond it underflows in float64
_LARGE_VALUE = 1e3  # a larger value is scaled in logarithms, since its product may outlast a factor that underflows
TAIL_DROP = 100  # a tail's rule runs until its integrand's logarithm has fallen this far
_SETTLED_DIGITS = 0.4  # a log slope has reached its limit if two probes agree to this share of the float's digits


def values(basis: Basis, level: Level) -> Array:
    """B(p), at 0 and 1 too."""
    lower, upper = basis._ends(level.dtype)
    return jnp.where(level.is_zero, lower, jnp.where(level.is_one, upper, basis._value(level)))


def end_probes(dtype: DTypeLike) -> np.ndarray:
    """Two very deep logits in each tail: the nearer pair, and then the farther one."""
    return np.array([-1, 1, -2, 2], dtype) * (64 if dtype == jnp.float32 else 512)


def end_log_slopes(probes: Array) -> Array:
    """The limits of log B′ at 0 and at 1, as (columns, 2), from how it moves between the `end_probes`."""
    near = probes[:, :2]
    far = probes[:, 2:]
    settled = jnp.abs(far - near) < jnp.finfo(probes.dtype).eps ** _SETTLED_DIGITS
    return jnp.where(settled, far, jnp.where(far > near, jnp.inf, -jnp.inf))


def first_level(dtype: DTypeLike) -> Level:
    """p = 0, as (1, 1)."""
    return Level.from_logit(jnp.full((1, 1), -logit_limit(dtype), dtype))


def every_level(dtype: DTypeLike) -> Span:
    limit = jnp.asarray(logit_limit(dtype), dtype)
    return Span(-limit, limit)


def rising_preimage(basis: Basis, weight: Array, sought: Sought) -> tuple[Root, Run]:
    """`Basis._preimage` of a column that is smooth and rises throughout. It is flat only if its weight is 0."""
    dtype = weight.dtype
    largest = jnp.finfo(dtype).max
    value = jnp.clip(sought.value / weight, -largest, largest)
    level, log_slope = basis._inverse_and_slope(value[None])
    lowest, highest = basis._ends(dtype)
    is_inside = (weight > 0) & (value >= lowest[0]) & (value <= highest[0])
    is_flat = (weight == 0) & (sought.low <= 0) & (sought.high >= 0)
    piece = jnp.zeros_like(value, jnp.int32)
    everywhere = every_level(dtype)
    root = Root(level.logit[0], jnp.log(weight) + log_slope[0], piece, everywhere, is_inside)
    return root, Run(everywhere, piece, is_flat)


def scaled_values(basis: Basis, level: Level, log_factor: Array) -> Array:
    """B(p) · exp(log_factor), right even where B overflows or the factor underflows."""
    value = basis._integrand(level)
    if basis._is_bounded:
        return value * elementary.exp(log_factor)
    magnitude = jnp.abs(value)
    large = magnitude > _LARGE_VALUE
    log_finite = jnp.log(jnp.where(large & jnp.isfinite(value), magnitude, 1))
    log_magnitude = jnp.where(jnp.isinf(value), _log_power_tail(basis, level), log_finite)
    scaled = elementary.exp(log_factor + jnp.where(large, log_magnitude, 0))
    return elementary.times(jnp.where(large, jnp.sign(value), value), scaled)


def _log_power_tail(basis: Basis, level: Level) -> Array:
    """log |B| where a power tail has overflowed. There it is its slope times the tail's mass over its index."""
    if basis._locates_itself:  # the derivative of a whole distribution's slope would take most of the time to compile
        basis, level = lax.stop_gradient((basis, level))
    lower, upper = basis._tail_indices(level.dtype)
    index = jnp.where(level.logit < 0, lower, upper)
    log_mass = jnp.minimum(level.log_p, level.log_q)
    return basis._log_slope(level) + log_mass - jnp.log(jnp.where(index > 0, index, 1))


def integral(basis: Basis, level: Level, order: int, upper: bool) -> Array:
    """`Basis._integral` by quadrature: from the level to the next breakpoint, whole segments, and then the tail.

    A lower integral is reflected, so that the logits here always rise towards the end that is integrated to.
    """
    side = 1 if upper else -1
    start = jnp.clip(side * level.logit, -_NEGLIGIBLE_LOGIT, _NEGLIGIBLE_LOGIT)
    cuts = jnp.sort(jnp.append(side * basis._breakpoints(level.dtype), 0))
    index = basis._tail_indices(level.dtype)[int(upper)]
    exists = index < order
    decay_rate = jnp.where(exists, order - index, 1)

    ahead = cuts > start[..., None]
    rules = [_first_segment_and_tail(start, cuts, ahead, reach=TAIL_DROP / decay_rate)]
    if len(cuts) > 1:
        rules.append(segment_rule(cuts[None, :-1], cuts[None, 1:]))

    def totals(rules: list[LogitRule]) -> list[Array]:
        """Sums over the last axis of rules of shape (1 or columns, intervals, nodes), from one evaluation."""
        nodes, log_weight = jax.tree.map(
            lambda *fields: jnp.hstack([each.reshape(len(each), -1) for each in fields]), *rules
        ).in_p()
        log_factor = jnp.where(exists, log_weight + (order - 1) * nodes.log_q, -jnp.inf)
        terms = scaled_values(basis, nodes if upper else nodes.reflect(), log_factor)
        shapes = [rule.log_weight.shape[1:] for rule in rules]
        parts = jnp.split(terms, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
        return [part.reshape(len(terms), *shape).sum(-1) for part, shape in zip(parts, shapes, strict=True)]

    # Many columns share the segments' nodes, and are cheaper to evaluate there apart.
    total, *segments = totals(rules) if len(basis) == 1 else [totals([rule])[0] for rule in rules]
    return total + sum(jnp.where(ahead[..., :-1], each[:, None], 0).sum(-1) for each in segments)


def _first_segment_and_tail(start: Array, cuts: Array, ahead: Array, reach: Array) -> LogitRule:
    """From each `start` to the next cut `ahead` of it, and from the last cut to the end: (columns, points, nodes).

    They are one rule, so that the basis is evaluated once for both.
    """
    past_all = start >= cuts[-1]
    next_cut = jnp.where(past_all, start, jnp.where(ahead, cuts, cuts[-1]).min(-1))
    tail_nodes = 40 if start.dtype == jnp.float32 else 80
    tail = upper_tail_rule(jnp.where(past_all, start, cuts[-1]), reach, tail_nodes)

    def side_by_side(of_segment: Array, of_tail: Array) -> Array:
        for_each_column = jnp.broadcast_to(of_segment, (*of_tail.shape[:2], of_segment.shape[2]))
        return jnp.concatenate([for_each_column, of_tail], axis=-1)

    return jax.tree.map(side_by_side, segment_rule(start, next_cut), tail)
