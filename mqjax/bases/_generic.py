"""What follows from the basis protocol for any basis: values and slopes at the ends, and integrals by quadrature."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import Rule, segment_rule, upper_tail_rule

if TYPE_CHECKING:
    from mqjax.bases._basis import Basis

_NEGLIGIBLE_LOGIT = 800.0  # the mass beyond it underflows in float64


def values(basis: Basis, level: Level) -> Array:
    """B(p), at 0 and 1 too."""
    lower, upper = basis._ends(level.dtype)
    return jnp.where(level.is_zero, lower, jnp.where(level.is_one, upper, basis._value(level)))


def end_probes(dtype: Any) -> np.ndarray:
    """Two very deep logits in each tail."""
    return np.array([-1, 1, -2, 2], dtype) * (64 if dtype == jnp.float32 else 512)


def end_log_slopes(probes: Array) -> Array:
    """The limits of log B′ at 0 and at 1, as (columns, 2), from how it moves between the `end_probes`."""
    near, far = probes[:, :2], probes[:, 2:]
    settled = jnp.abs(far - near) < jnp.finfo(probes.dtype).eps ** 0.4
    return jnp.where(settled, far, jnp.where(far > near, jnp.inf, -jnp.inf))


def scaled_values(basis: Basis, level: Level, log_factor: Array) -> Array:
    """B(p) · exp(log_factor), right even where B overflows or the factor underflows."""
    value = basis._value(level)
    magnitude = jnp.abs(value)
    lower, upper = basis._tail_indices(level.dtype)
    index = jnp.where(level.logit < 0, lower, upper)
    # A power tail that has overflowed equals its slope times the tail mass over its index, to rounding.
    log_mass = jnp.minimum(level.log_p, level.log_q)
    far = basis._log_slope(level) + log_mass - jnp.log(jnp.where(index > 0, index, 1))
    large = magnitude > 1e3
    log_magnitude = jnp.where(jnp.isinf(value), far, jnp.log(jnp.where(large & jnp.isfinite(value), magnitude, 1)))
    scaled = elementary.exp(log_factor + jnp.where(large, log_magnitude, 0))
    return elementary.times(jnp.where(large, jnp.sign(value), value), scaled)


def integral(basis: Basis, level: Level, order: int, upper: bool) -> Array:
    """`Basis._integral` by quadrature: from the level to the next breakpoint, whole segments, and then the tail."""
    side = 1 if upper else -1
    start = jnp.clip(side * level.logit, -_NEGLIGIBLE_LOGIT, _NEGLIGIBLE_LOGIT)
    cuts = jnp.sort(jnp.append(side * basis._breakpoints(level.dtype), 0))
    ahead, past_all = cuts > start[..., None], start >= cuts[-1]
    following = jnp.where(past_all, start, jnp.where(ahead, cuts, cuts[-1]).min(-1))
    index = basis._tail_indices(level.dtype)[int(upper)]
    exists = index < order
    reach = 100 / jnp.where(exists, order - index, 1)  # the integrand decays at the rate order − index

    def totals(rule: Rule) -> Array:
        """Sums over the last axis of a rule of shape (1 or columns, intervals, nodes)."""
        nodes, log_weight = jax.tree.map(lambda field: field.reshape(len(field), -1), rule)
        log_factor = jnp.where(exists, log_weight + (order - 1) * nodes.log_q, -jnp.inf)
        terms = scaled_values(basis, nodes if upper else nodes.reflect(), log_factor)
        return terms.reshape(len(terms), *rule.log_weight.shape[1:]).sum(-1)

    def merge(inner: Array, outer: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(inner, (*outer.shape[:2], inner.shape[2])), outer], axis=-1)

    tail = upper_tail_rule(jnp.where(past_all, start, cuts[-1]), reach, 40 if level.dtype == jnp.float32 else 80)
    total = totals(jax.tree.map(merge, segment_rule(start, following), tail))
    if len(cuts) > 1:
        whole = totals(segment_rule(cuts[None, :-1], cuts[None, 1:]))
        total += jnp.where(ahead[..., :-1], whole[:, None], 0).sum(-1)
    return total
