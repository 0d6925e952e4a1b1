"""The regression of one series' targets on the basis, centred so that the constant drops out of least squares."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._fit.targets import Terms
from mqjax._fit.weighting import Weighting
from mqjax._numerics.elementary import finite_or_zero, matmul
from mqjax._solvers.problem import Unique, positive_or_one
from mqjax.bases import _generic
from mqjax.bases._basis import Basis
from mqjax.bases._custom import Custom


class Design(NamedTuple):
    """The part that series with the same levels share."""

    constant: Array  # the constant's column, orthogonal to the others
    matrix: Array
    weights: Array
    means: Array  # what centring took from each column
    usable: Array  # the columns that are finite at every level
    terms: Array
    unique: Unique | None = None


class Response(NamedTuple):
    target: Array
    mean: Array  # what centring took from it
    unexplained: Array  # any sum of squares that compressing the rows left out


def rounding_sizes(basis: Basis) -> np.ndarray:
    """The size against which each column's rounding is judged. Built-in ones are standardised; others may be tiny."""
    return np.concatenate([np.full(len(part), 0.0 if isinstance(part, Custom) else 1.0) for part in basis._parts])


def varies(low: Any, high: Any, sizes: Any, eps: float, xp: Any) -> Any:
    """Whether a column with these extremes is more than a constant and its rounding error."""
    return high - low > 32 * eps * xp.maximum(xp.maximum(xp.abs(low), xp.abs(high)), sizes)


def regress(basis: Basis, terms: Terms, values: Array, weighting: Weighting, centre: bool) -> tuple[Design, Response]:
    """`centre` is for squared loss. Under the others, a mean would let one outlier cost every value its digits."""
    dtype, weights = values.dtype, weighting.weights
    present = (terms.multiplicity if weighting.whiten else weights)[:, None] > 0
    columns = _generic.values(basis, terms.level.at(None)).T
    usable = (jnp.isfinite(columns * columns) | ~present).all(0)
    columns = jnp.where(usable, finite_or_zero(columns), 0)
    low, high = (lax.stop_gradient(sign * jnp.where(present, sign * columns, jnp.inf).min(0)) for sign in (1, -1))
    moving = varies(low, high, rounding_sizes(basis).astype(dtype), float(jnp.finfo(dtype).eps), jnp)

    # A first, plain centring keeps the digits of a column with a large mean, and zeroes a constant one exactly.
    share = jnp.where(present[:, 0], terms.multiplicity if weighting.whiten else weights, 0)
    means = matmul(share, columns) / positive_or_one(share.sum())
    columns, constant = jnp.where(moving & present, columns - means, 0), jnp.ones_like(values)
    # A weighting that ignores shifts leaves loc open. The residuals are then made to average zero.
    shift = jnp.zeros((), dtype)
    if weighting.whiten:
        shift = jnp.where(weighting.ignores_shift, matmul(share, values) / positive_or_one(share.sum()), 0)
        constant, values = (weighting.whiten(each[:, None])[:, 0] for each in (constant, values))
        constant = jnp.where(weighting.ignores_shift, 0, constant)
        columns = weighting.whiten(columns)
    average = weights * constant / positive_or_one((weights * constant**2).sum())
    if weighting.whiten:
        tilt = matmul(average, columns)
        means, columns = means + tilt, columns - constant[:, None] * tilt
    mean = matmul(average, values) if centre else jnp.zeros((), dtype)
    design = Design(constant, columns, weights, means, usable, present.sum().astype(dtype))
    return design, Response(values - mean * constant, mean + shift, jnp.zeros((), dtype))
