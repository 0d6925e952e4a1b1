"""Between a network's unconstrained outputs and a valid distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mqjax._data.arrays import as_real, require, to_jax
from mqjax._data.probability import argument_dtype
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._numerics.level import Level
from mqjax._runtime.defaults import with_defaults
from mqjax.bases._basis import Basis, check_basis

# Of the mean weight: the default least weight, which barely moves a fit and leaves softplus some slope.
_LEAST_SHARE = 0.01


@with_defaults
def to_distribution(raw: ArrayLike, basis: Basis, *, lower: ArrayLike | None = None) -> MixtureQuantile:
    """The distribution with `loc = raw[..., 0]` and `weights = softplus(raw[..., 1:]) / (len(basis) · log 2)`.

    All zeros gives the average of the columns, which has about unit spread. Weights are kept between the square
    roots of the smallest and the largest float, so that no finite `raw` gives a point mass or an overflow. A row
    with NaN or inf gives a NaN member, and leaves the values and gradients of the others alone.

    Args:
        raw: Any real numbers, of shape `batch_shape + (1 + len(basis),)`. Half precision is raised to float32.
        basis: The columns.
        lower: Where the support starts, such as 0 for positive targets. Every column must then be 0 at p = 0. `loc` is
            `lower`, and `raw[..., 0]` multiplies all the weights instead, by softplus(raw[..., 0]) / log 2.

    >>> mq.nn.to_distribution(jnp.zeros(3), bases.Normal() + bases.Exponential())
    MixtureQuantile(0 + 0.5 * Normal() + 0.5 * Exponential())
    """
    check_basis(basis)
    values = to_jax(as_real(raw, "raw"), argument_dtype(raw, ()))
    if values.shape[-1:] != (1 + len(basis),):
        raise ValueError(
            f"raw needs 1 + len(basis) = {1 + len(basis)} values on its last axis, the location and then one for "
            f"each column, but has shape {values.shape}. Give the network's last layer that many outputs."
        )
    valid = jnp.isfinite(values).all(-1)
    values = jnp.where(valid[..., None], values, 0)
    positive = softplus(values)
    loc = values[..., 0]
    weights = positive[..., 1:] / _divisor(basis)
    if lower is not None:
        check_one_sided(basis)
        loc = to_jax(as_real(lower, "lower"), values.dtype)
        weights *= positive[..., :1] / math.log(2)
    limits = jnp.finfo(values.dtype)
    weights = jnp.clip(weights, limits.tiny**0.5, limits.max**0.5)
    return MixtureQuantile(basis, jnp.where(valid, loc, jnp.nan), weights)


def check_one_sided(basis: Basis) -> None:
    for part in basis._parts:
        if not part._starts_at_zero:
            raise ValueError(
                f"A lower bound needs columns that are 0 at p = 0, but {part.names[0]} is not. Use one-sided ones, "
                "such as LogNormal(0.5) + Exponential() + ISpline(4)."
            )


@with_defaults
def to_raw(dist: MixtureQuantile, min_weight: ArrayLike | None = None) -> Array:
    """The inverse of `to_distribution`, of shape `batch_shape + (1 + len(basis),)`: a way to start from a fit.

    Args:
        dist: Any distribution.
        min_weight: Smaller weights are lifted to this, in the data's units, because softplus has no slope at a
            weight of 0 and so could never learn. By default it is 1% of each member's mean weight.

    >>> basis = bases.Normal() + bases.Exponential()
    >>> raw = mq.nn.to_raw(mq.MixtureQuantile(basis, 5.0, [2.0, 0.0]))
    >>> mq.nn.to_distribution(raw, basis)
    MixtureQuantile(5 + 2 * Normal() + 0.01 * Exponential())
    """
    check_distribution(dist, "dist")
    weights = jnp.broadcast_to(dist.weights, (*dist.batch_shape, len(dist.basis)))
    positive = jnp.maximum(weights, _least_weight(weights, min_weight)) * _divisor(dist.basis)
    loc = jnp.broadcast_to(dist.loc, dist.batch_shape)
    return jnp.concatenate([loc[..., None], _inverse_softplus(positive)], axis=-1)


def _least_weight(weights: Array, min_weight: ArrayLike | None) -> Array:
    if min_weight is None:
        mean = weights.mean(-1, keepdims=True)
        return _LEAST_SHARE * jnp.where(mean == 0, 1, mean)  # a point mass has no scale of its own
    least = to_jax(as_real(min_weight, "min_weight"), weights.dtype)
    require(least, lambda w: (w > 0) & np.isfinite(w), "min_weight must be positive and finite.")
    if least.shape not in ((), weights.shape[-1:]):
        raise ValueError(f"min_weight is one number, or one for each column, but has shape {least.shape}.")
    return least


def softplus(x: Array) -> Array:
    """log(1 + eˣ). In this form its derivative needs no second exponential."""
    return -Level.from_logit(x).log_q


def _inverse_softplus(y: Array) -> Array:
    """log(eʸ − 1), in a form that doesn't overflow."""
    return y + jnp.log(-jnp.expm1(-y))


def _divisor(basis: Basis) -> float:
    """softplus(0) is log 2, so this makes the weights of all-zero outputs sum to 1."""
    return len(basis) * math.log(2)
