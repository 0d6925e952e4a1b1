"""From a normal score z to its level Φ(z), far into both tails. `student.normal_quantile` is the way back."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

LOG_SQRT_2PI = math.log(2 * math.pi) / 2
_MILLS_TERMS = 8  # of the series for a far tail, which is then exact in float64 from where JAX begins to use it


def log_density(score: Array) -> Array:
    return -(score**2) / 2 - LOG_SQRT_2PI


def log_mass_below(score: Array) -> Array:
    return special.log_ndtr(score, series_order=_MILLS_TERMS)


def logit_of_log(log_p: Array) -> Array:
    """The logit of a level under 1, from its logarithm."""
    return log_p - jnp.log(-jnp.expm1(log_p))


def logit_of_score(score: Array) -> Array:
    side = jnp.where(score < 0, 1, -1).astype(score.dtype)  # not `abs`, whose derivative at 0 would mix both sides
    return side * logit_of_log(log_mass_below(side * score))
