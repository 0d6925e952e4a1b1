"""Unbiased sample L-moments (Hosking, 1990)."""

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
    centre = lax.stop_gradient((shares * values).sum(-1))
    terms = shares * (values - centre[..., None])
    higher = [(terms * each).sum(-1) for each in _coefficients(repeats, total, m)]
    moments = jnp.stack([centre + terms.sum(-1), *higher], axis=-1)
    return jnp.where(usable & (total > np.arange(m)), moments, jnp.nan)


def _coefficients(repeats: Array, total: Array, m: int) -> list[Array]:
    """For L-moments 2 to m, the discrete Legendre polynomial averaged over the ranks that each value occupies.

    Its sum over the first k of n ranks is −k (n − k) / (n − 1) · H(t), where t = 2k / n − 1 and H is a Hahn polynomial.
    The average is a divided difference of that, which H's recurrence gives with no cancellation.
    """
    n = jnp.where(total > 1, total, 2)
    cumulative = jnp.cumsum(repeats, axis=-1)
    first, last = (2 * (cumulative - repeats) - n) / n, (2 * cumulative - n) / n
    # H is large at t = ±1, so it is evaluated at the end of each run of ranks that is nearer the middle.
    inner, outer = jnp.where(first + last < 0, last, first), jnp.where(first + last < 0, first, last)
    zero = jnp.zeros_like(first)
    hahn, hahn_before, difference, difference_before = zero + 1, zero, zero, zero
    coefficients = []
    for r in range(m - 1):
        coefficients.append(n / (2 * (n - 1)) * ((first + last) * hahn - (1 - outer**2) * difference))
        divisor = (r + 3) * jnp.where(n - 2 > r, n - 2 - r, 1)
        ahead, behind = (2 * r + 3) * n / divisor, r * (n + r + 1) / divisor
        difference, difference_before = ahead * (outer * difference + hahn) - behind * difference_before, difference
        hahn, hahn_before = ahead * inner * hahn - behind * hahn_before, hahn
    return coefficients
