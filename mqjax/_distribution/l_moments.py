"""Unbiased sample L-moments (Hosking, 1990).

Each is a weighted sum of the sorted values, whose coefficients are a discrete Legendre polynomial of their ranks. A
value that is repeated takes the average coefficient of its run of ranks, so counts cost no more than single values.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def sorted_l_moments(sorted_values: Array, counts: ArrayLike, m: int) -> Array:
    """Sample L-moments along the last axis, each value repeated `counts` times: shape `batch_shape + (m,)`.

    A value of count 0 is absent: it may be NaN, and may sit anywhere. The r-th L-moment is NaN if the counts sum to
    less than r, and all are NaN if a value that is present is not finite.
    """
    values, repeats = jnp.broadcast_arrays(sorted_values, jnp.asarray(counts, sorted_values.dtype))
    finite = jnp.isfinite(values)
    usable = (finite | (repeats == 0)).all(-1, keepdims=True)
    values = jnp.where(finite & (repeats > 0), values, 0)
    total = repeats.sum(-1, keepdims=True)
    shares = repeats / jnp.where(total > 0, total, 1)
    # The coefficients of the higher moments sum to zero, so centring changes nothing but their rounding.
    centre = lax.stop_gradient((shares * values).sum(-1))
    terms = shares * (values - centre[..., None])
    higher = [(terms * coefficients).sum(-1) for coefficients in _coefficients(repeats, total, m)]
    moments = jnp.stack([centre + terms.sum(-1), *higher], axis=-1)
    return jnp.where(usable & (total > np.arange(m)), moments, jnp.nan)


def _coefficients(repeats: Array, total: Array, m: int) -> list[Array]:
    """For L-moments 2 to m, the discrete Legendre polynomial averaged over the ranks that each value occupies.

    Its sum over the first k of n ranks is −k (n − k) / (n − 1) · H(t), where t = 2k / n − 1 and H is a Hahn polynomial.
    The average is a divided difference of that, which H's recurrence gives with no cancellation.
    """
    n = jnp.where(total > 1, total, 2)
    cumulative = jnp.cumsum(repeats, axis=-1)
    first = (2 * (cumulative - repeats) - n) / n  # t before each run of ranks
    last = (2 * cumulative - n) / n  # and after it
    # H is large at t = ±1, so it is evaluated at the end of each run of ranks that is nearer the middle.
    is_low = first + last < 0
    inner = jnp.where(is_low, last, first)
    outer = jnp.where(is_low, first, last)

    zero = jnp.zeros_like(first)
    hahn = zero + 1  # H(inner)
    difference = zero  # (H(outer) − H(inner)) / (outer − inner)
    hahn_before = difference_before = zero  # the same, one degree lower
    coefficients = []
    for degree in range(m - 1):
        coefficients.append(n / (2 * (n - 1)) * ((first + last) * hahn - (1 - outer**2) * difference))
        ahead, behind = _hahn_recurrence(n, degree)
        next_difference = ahead * (outer * difference + hahn) - behind * difference_before
        next_hahn = ahead * inner * hahn - behind * hahn_before
        difference_before, difference = difference, next_difference
        hahn_before, hahn = hahn, next_hahn
    return coefficients


def _hahn_recurrence(n: Array, r: int) -> tuple[Array, Array]:
    """The factors in Hᵣ₊₁(t) = ahead · t · Hᵣ(t) − behind · Hᵣ₋₁(t). They stay finite where n is too small for it."""
    divisor = (r + 3) * jnp.where(n - 2 > r, n - 2 - r, 1)
    ahead = (2 * r + 3) * n / divisor
    behind = r * (n + r + 1) / divisor
    return ahead, behind
