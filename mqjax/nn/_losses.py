"""Training losses: each is the mean of a score over the entries that a mask keeps."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mqjax._data.arrays import as_real, require, to_jax
from mqjax._data.pairing import check_paired
from mqjax._data.probability import argument_dtype, with_complement
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._distribution.transport import wasserstein
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.types import Shape
from mqjax.nn._gradients import unless_density_jumps, unless_rounded


@with_defaults
def crps_loss(dist: MixtureQuantile, y: ArrayLike, *, mask: ArrayLike | None = None) -> Array:
    """The mean of `dist.crps(y)`: the loss to try first, since it is finite wherever y falls.

    Args:
        dist: Predictions.
        y: Targets. One of `y.shape` and `dist.batch_shape` must broadcast to the other.
        mask: Booleans that broadcast to that shape. Where they are False, neither the target nor the prediction has
            any effect on the value or the gradient, even if it is NaN. With nothing kept, the loss is 0.

    >>> dist = mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0)
    >>> y = jnp.array([2.0, jnp.nan])
    >>> print(f"{mq.nn.crps_loss(dist, y, mask=~jnp.isnan(y)):.4f}")
    0.3333
    """
    targets, kept = _targets(dist, y, mask)
    return _mean(dist.crps(targets), kept)


@with_defaults
def nll_loss(dist: MixtureQuantile, y: ArrayLike, *, mask: ArrayLike | None = None) -> Array:
    """The negative log-likelihood: the mean of `−dist.log_prob(y)`. Arguments are as in `crps_loss`.

    A target on an atom, or a count, is scored by its mass. The loss is inf if a target is outside the support, so give
    a basis a two-sided column, such as `Logistic()`. Where the density jumps, as it does at the start of an
    `UpperTail`, the loss jumps too, and its gradient is refused.

    >>> dist = mq.MixtureQuantile(bases.Uniform(), loc=0.0, weights=2.0)  # from 0 to 4
    >>> print(f"{mq.nn.nll_loss(dist, [1.0, 3.0]):.3f}")
    1.386
    """
    targets, kept = _targets(dist, y, mask)
    return unless_density_jumps(_mean(-dist.log_prob(targets), kept), dist)


@with_defaults
def pinball_loss(dist: MixtureQuantile, y: ArrayLike, levels: ArrayLike, *, mask: ArrayLike | None = None) -> Array:
    """The mean of max(p·e, (p − 1)·e) with e = y − Q(p), over the targets and over every p in `levels`.

    It needs no root finding. Over evenly spread levels it tends to half the CRPS. It can't train a head for
    counts, whose quantiles have no gradient. Other arguments are as in `crps_loss`.

    >>> dist = mq.MixtureQuantile(bases.Uniform(), loc=0.0, weights=2.0)  # from 0 to 4
    >>> print(f"{mq.nn.pinball_loss(dist, 3.0, levels=0.5):.3f}")
    0.500
    """
    targets, kept = _targets(dist, y, mask)
    p = as_real(levels, "levels")
    if p.ndim > 1 or p.size == 0:
        raise ValueError(f"levels must be one level or a flat, nonempty list of them, but has shape {p.shape}.")
    require(p, lambda p: (p > 0) & (p < 1), "levels are probabilities, strictly between 0 and 1.")
    by_level = dist.quantile(levels).reshape(p.size, *dist.batch_shape)
    quantiles = jnp.moveaxis(by_level, 0, -1)
    error = jnp.where(kept[..., None], targets[..., None] - quantiles, 0)
    below, above = with_complement(p, error.dtype)
    pinball = error * jnp.where(error < 0, -above, below)
    return unless_rounded(_mean(pinball.mean(-1), kept), dist)


@with_defaults
def wasserstein_loss(
    dist: MixtureQuantile, target: MixtureQuantile, q: float = 2, *, mask: ArrayLike | None = None
) -> Array:
    """The mean of ∫ |Q(p) − Q_target(p)|^q dp, which is `mq.wasserstein(dist, target, q) ** q`.

    It is for targets that are whole distributions, such as fits. `mask` is as in `crps_loss`; `mask=fit.ok` leaves
    out the fits that failed.

    >>> dist = mq.MixtureQuantile(bases.Uniform(), loc=0.0, weights=2.0)  # from 0 to 4
    >>> print(f"{mq.nn.wasserstein_loss(dist, dist + 3):.3f}")
    9.000
    """
    check_distribution(dist, "dist")
    check_distribution(target, "target")
    kept = _kept(dist, target.batch_shape, mask)
    distances = jnp.where(kept, wasserstein(dist, target, q), 1)  # the power of a NaN would spoil the gradient
    return unless_rounded(_mean(distances**q, kept), dist)


def _targets(dist: MixtureQuantile, y: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array]:
    """The targets and which of them count, both in the shape of the scores."""
    check_distribution(dist, "dist")
    check_paired(dist._labels, y, "y")
    check_paired(y, mask, "mask", "y")
    values = to_jax(as_real(y, "y"), argument_dtype(y, [dist.loc]))
    kept = _kept(dist, values.shape, mask)
    return jnp.where(kept, values, jnp.nan), kept  # the distribution's methods pass no gradient through a NaN


def _kept(dist: MixtureQuantile, target_shape: Shape, mask: ArrayLike | None) -> Array:
    """The mask in the shape of the scores, once the targets are seen to pair off with the predictions."""
    shape = broadcast_shapes(targets=target_shape, batch_shape=dist.batch_shape)
    if np.prod(shape) not in (np.prod(target_shape), np.prod(dist.batch_shape)):
        raise ValueError(
            f"Targets of shape {target_shape} against predictions of batch shape {dist.batch_shape} would score "
            f"every pair, {shape}. Drop the targets' extra axis, or broadcast them yourself if that is meant."
        )
    check_paired(dist._labels, mask, "mask")
    kept = to_jax(True if mask is None else as_real(np.asarray(mask) if hasattr(mask, "to_numpy") else mask, "mask"))
    if kept.dtype != bool:
        raise TypeError(f"mask must be booleans, True where a target counts, but is {kept.dtype}; pass mask != 0.")
    if broadcast_shapes(mask=kept.shape, scores=shape) != shape:
        raise ValueError(f"mask has shape {kept.shape}, which must broadcast to that of the scores, {shape}.")
    return jnp.broadcast_to(kept, shape)


def _mean(scores: Array, kept: Array) -> Array:
    return jnp.where(kept, scores, 0).sum() / jnp.maximum(kept.sum(), 1).astype(scores.dtype)
