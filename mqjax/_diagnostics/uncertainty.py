"""Large-sample standard errors: the paper's H / N, which is H₀ / N under optimal weighting."""

from __future__ import annotations

import numbers
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mqjax._distribution.member import Member
from mqjax._fitting.result import Fit, Record, labelled
from mqjax._fitting.sensitivity import linearise
from mqjax._numerics import batching
from mqjax._numerics.defaults import compiled
from mqjax._numerics.elementary import finite_or_zero, matmul
from mqjax._numerics.pytree import is_traced
from mqjax.bases._basis import Basis

_REMEDY = "Use mq.bootstrap, which covers every fit of samples."
_CHUNK_ENTRIES = 2**23


def _check(fit: Any) -> int:
    """Refuse a fit that the formula doesn't cover; else return the number of ranks to lay out."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Standard errors need the result of mq.fit, but got a {type(fit).__name__}.")
    record = fit._record
    if record.settings is None:
        raise ValueError(
            "autofit chooses its own columns, so no formula gives its standard errors. Use mq.bootstrap(key, y) with "
            "no basis, which repeats autofit on resamples."
        )
    if record.length is None:
        raise ValueError("Stated quantiles have no sample size, so no standard errors. Fit samples, or bootstrap them.")
    if reason := record.settings.nonlinearity():
        raise ValueError(f"The formula for standard errors does not hold with {reason}. {_REMEDY}")
    if not is_traced((record.binding, fit.status)) and (binding := np.asarray(record.binding & fit.ok)).any():
        raise ValueError(
            f"The formula for standard errors does not hold where a constraint binds, as in {binding.sum()} of "
            f"{binding.size} series. {_REMEDY}"
        )
    return record.length


def _root(basis: Basis, loc: Array, weights: Array, ok: Array, record: Record, length: int) -> Array:
    """A matrix S with S Sᵀ = the covariance of (loc, *weights)."""
    member, valid = Member(basis, loc, weights).checked()
    level, present, sensitivity = linearise(member, record, length)
    # A sample quantile errs by Q′(p) times a Brownian bridge, which is a sum of independent increments.
    order = jnp.argsort(jnp.where(present, level.logit, jnp.inf))
    level, present = level.at(order), present[order]
    slope = jnp.where(present, jnp.exp(member.inner_log_slope(level.where(present))), 0)
    effect, p, q = sensitivity[:, order] * slope, jnp.where(present, level.p, 1), jnp.where(present, level.q, 0)
    later = jax.lax.cumsum(jnp.pad(effect * q, ((0, 0), (0, 1))), axis=1, reverse=True)
    earlier = jnp.cumsum(jnp.pad(effect * p, ((0, 0), (1, 0))), axis=1)
    step = jnp.maximum(jnp.diff(p, prepend=0, append=1), 0)
    root = (later - earlier) * jax.lax.stop_gradient(jnp.sqrt(step / jnp.maximum(record.spread.total, 1)))
    return jnp.where(valid & ok & ~record.binding, root, jnp.nan)


def _over_series(function: Any, fit: Fit, length: int) -> Array:
    dist, batch = fit.dist, fit.status.shape
    series = batching.flatten((dist.basis, dist.loc, dist.weights, fit.ok, fit._record), batch)
    limit = max(1, _CHUNK_ENTRIES // (length * len(dist.basis)))
    return batching.unflatten(batching.in_chunks(jax.vmap(lambda each: function(*each)), series, limit), batch)


@compiled("length")
def _covariance(fit: Fit, length: int) -> Array:
    def one(*series: Any) -> Array:
        root = _root(*series, length)  # type: ignore[call-arg]
        return matmul(root, root.T)

    return _over_series(one, fit, length)


@compiled("length")
def _quantile_errors(fit: Fit, p: Array, length: int) -> Array:
    def one(basis: Basis, loc: Array, weights: Array, *rest: Any) -> Array:
        rows = jnp.pad(jnp.where(weights > 0, finite_or_zero(basis(p)), 0), ((0, 0), (1, 0)), constant_values=1)
        return jnp.sqrt((matmul(rows, _root(basis, loc, weights, *rest, length)) ** 2).sum(-1))  # type: ignore[call-arg]

    return jnp.moveaxis(_over_series(one, fit, length), -1, 0)


def covariance(fit: Fit) -> Array:
    """The large-sample covariance of `(loc, *weights)`, in the data's units: shape `batch_shape + (1 + K, 1 + K)`.

    It is the paper's H / N, with the fitted Q′ plugged in. A weight at zero is taken as known, so its row is zero.
    Penalties lower the variance, and the bias that they add is not counted. A series that is not `ok` gives NaN.

    It refuses other losses, `max_terms` and binding constraints (under `jit`, those give NaN): use `mq.bootstrap`.
    """
    return _covariance(length=_check(fit), fit=labelled(fit, None))


def quantile_interval(fit: Fit, p: ArrayLike, confidence: float = 0.9) -> tuple[Array, Array]:
    """Pointwise normal confidence limits for Q(p) from `covariance`, each of shape `p.shape + batch_shape`."""
    length = _check(fit)
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise ValueError(f"confidence must be a plain number strictly between 0 and 1, but got {confidence!r}.")
    quantiles = fit.dist.quantile(p)
    errors = _quantile_errors(labelled(fit, None), jnp.asarray(p, quantiles.dtype).ravel(), length).reshape(
        quantiles.shape
    )
    half = NormalDist().inv_cdf((1 + float(confidence)) / 2) * errors
    return quantiles - half, quantiles + half
