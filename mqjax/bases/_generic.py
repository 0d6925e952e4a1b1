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
    """`Basis._integral` by quadrature: segments from the level to the last breakpoint, then the tail."""
    side = 1 if upper else -1
    start = jnp.clip(side * level.logit, -_NEGLIGIBLE_LOGIT, _NEGLIGIBLE_LOGIT)
    cuts = jnp.sort(jnp.append(side * basis._breakpoints(level.dtype), 0))
    cuts = jnp.where(start[..., None] >= cuts, start[..., None], cuts)
    edges = jnp.concatenate([start[..., None], cuts], axis=-1)
    index = basis._tail_indices(level.dtype)[int(upper)]
    exists = index < order
    reach = 100 / jnp.where(exists, order - index, 1)  # the integrand decays at the rate order − index
    body = segment_rule(edges[..., :-1], edges[..., 1:])
    tail = upper_tail_rule(cuts[..., -1], reach, 40 if level.dtype == jnp.float32 else 80)

    def merge(inner: Array, outer: Array) -> Array:
        inner = jnp.broadcast_to(inner.reshape(*inner.shape[:2], -1), (*outer.shape[:2], inner[0, 0].size))
        return jnp.concatenate([inner, outer], axis=-1).reshape(len(outer), -1)

    rule: Rule = jax.tree.map(merge, body, tail)
    log_factor = jnp.where(exists, rule.log_weight + (order - 1) * rule.level.log_q, -jnp.inf)
    terms = scaled_values(basis, rule.level if upper else rule.level.reflect(), log_factor)
    return terms.reshape(len(terms), start.shape[1], -1).sum(-1)
