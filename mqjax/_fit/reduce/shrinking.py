"""Shrinking one complete, traced series to its coefficients on the factor Q of a shared design.

JAX can do that, and on a CPU the host does it faster, in a callback. The two have the same derivatives.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._fit.reduce import on_host
from mqjax._fit.reduce.designs import Factored
from mqjax._fit.reduce.ranks import rank_series
from mqjax._fit.reduce.regression import Response, project
from mqjax._fit.reduce.spread import Spread
from mqjax._numerics.elementary import divide
from mqjax._runtime import callback, sorting
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.types import EitherArray
from mqjax._solvers.status import Status

_QUARTERS = (0, 0.25, 0.75, 1)  # the shares of the ranks at which a scale is read


class _Shrunk(NamedTuple):
    response: Response
    spread: Spread
    has_iqr: Array  # whether that is the scale, which its derivative needs to know


def in_jax(factors: Factored, y: Array, callbacks: bool) -> tuple[Response, Spread]:
    ranked = rank_series(y, None, False, callbacks)
    values = ranked.in_fixed_units()
    if factors.root is not None:
        values *= factors.root.astype(y.dtype)
    coefficients, unexplained = project(values, jnp.asarray(factors.q, y.dtype))
    # It is 1. Taking the scale's derivative here, and not on every value, saves several passes over them.
    ratio = divide(lax.stop_gradient(ranked.spread.scale), ranked.spread.scale)
    return Response(*_target_and_mean(ratio * coefficients, len(y)), ratio**2 * unexplained), ranked.spread


def _target_and_mean(coefficients: Array, length: int) -> tuple[Array, Array]:
    """The first column of Q is the constant's."""
    return coefficients * (np.arange(len(coefficients)) > 0), coefficients[0] / length**0.5


def _linear_summaries(factors: Factored) -> np.ndarray:
    """The matrix that takes sorted values to their IQR, their range, and then their coefficients on Q."""
    ranks = np.arange(len(factors.q))
    lowest, first, third, highest = (np.maximum(1 - np.abs(ranks - share * ranks[-1]), 0) for share in _QUARTERS)
    weighted = factors.q if factors.root is None else factors.root[:, None] * factors.q
    return np.column_stack([third - first, highest - lowest, weighted])


def _linear_changes(factors: Factored, y: Array, dy: Array, shrunk: _Shrunk) -> tuple[Array, Array, Array]:
    """The derivatives of the target, the mean and the scale. All three follow from one product."""
    response, spread, has_iqr = shrunk
    changes = sorting.product_by_rank(dy, y, _linear_summaries(factors))
    changes = jnp.where(spread.status == Status.OK, changes, 0)
    of_scale = jnp.where(spread.constant, 0, jnp.where(has_iqr, changes[0], changes[1]))
    of_target, of_mean = _target_and_mean(changes[2:], len(y))
    return (
        divide(of_target - response.target * of_scale, spread.scale),
        divide(of_mean - response.mean * of_scale, spread.scale),
        of_scale,
    )


def _has_iqr(y: EitherArray, xp: ModuleType) -> Array:
    first, third = xp.quantile(y, xp.asarray([0.25, 0.75], y.dtype), axis=-1)
    return third > first


def by_callback(factors: Factored, y: Array) -> tuple[Response, Spread]:
    def fill(outputs: _Shrunk, rows: np.ndarray) -> None:
        lengths = on_host.count_values(rows, False)
        response, spread = on_host.shrink(lambda _: [factors], factors.q.shape[1], rows, lengths)
        has_iqr = np.asarray(spread.scale < spread.highest - spread.lowest)
        # A scale that equals the range may be the IQR as well. Only those few rows are looked at again.
        is_unclear = ~has_iqr & ~spread.constant & (spread.status == Status.OK.value)
        has_iqr[is_unclear] = _has_iqr(rows[is_unclear], np)
        callback.store(outputs, _Shrunk._make((response, spread, has_iqr)))

    def portable(y: Array) -> _Shrunk:
        return _Shrunk(*in_jax(factors, y, callbacks=False), _has_iqr(y, jnp))

    @jax.custom_jvp
    def shrink(y: Array) -> _Shrunk:
        return callback.on_host_if_cpu(fill, portable, y)

    @shrink.defjvp
    @with_defaults
    def shrink_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Shrunk, _Shrunk]:
        shrunk = shrink(*primals)
        target, mean, scale = _linear_changes(factors, *primals, *tangents, shrunk)
        # Only the objective needs the rest. Where its derivative isn't asked for, the compiler drops this line.
        _, (of_response, of_spread) = jax.jvp(lambda y: in_jax(factors, y, True), primals, tangents)
        of_response = of_response._replace(target=target, mean=mean)
        return shrunk, _Shrunk._make((of_response, of_spread._replace(scale=scale), np.zeros((), jax.dtypes.float0)))

    response, spread, _ = shrink(y)
    return response, spread
