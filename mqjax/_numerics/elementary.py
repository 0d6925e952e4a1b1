"""Elementary functions that stay accurate near 0, and whose derivatives stay finite where their values overflow.

A masked branch still multiplies its zero cotangent by its partial derivatives, so one infinite partial turns a
whole gradient into NaN. These functions have zero derivative wherever their value is infinite.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._runtime.defaults import with_defaults


def matmul(a: Any, b: Any) -> Array:
    """`a @ b` at full precision: accelerators otherwise round float32 factors to fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def exp(x: Array) -> Array:
    overflows = x > math.log(jnp.finfo(x.dtype).max) - 1e-4  # the margin covers the rounding of the limit itself
    return jnp.where(overflows, jnp.inf, jnp.exp(jnp.where(overflows, 0, x)))


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of a nonnegative number."""
    positive = x >= jnp.finfo(x.dtype).tiny
    return jnp.where(positive, jnp.log(jnp.where(positive, x, 1)), -jnp.inf)


@log.defjvp
@with_defaults
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    positive = x >= jnp.finfo(x.dtype).tiny
    return log(x), dx * divide(positive.astype(x.dtype), jnp.where(positive, x, 1))


@jax.custom_jvp
def times(a: Array, b: Array) -> Array:
    """`a * b`, where zero times infinity is zero."""
    return jnp.where((a == 0) | (b == 0), 0, a * b)


@times.defjvp
@with_defaults
def _times_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    return times(a, b), da * finite_or_zero(b) + finite_or_zero(a) * db


@jax.custom_jvp
def divide(a: Array, b: Array) -> Array:
    """`a / b`. JAX's own derivative squares `b`, which underflows for a small probability."""
    return a / b


@divide.defjvp
@with_defaults
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    ratio = divide(a, b)
    return ratio, (da - finite_or_zero(ratio) * db) / b


def _series_or(x: Array, coefficients: list[float], direct: Any) -> Array:
    """A power series for |x| < 0.1, where the `direct` form or its derivatives would cancel."""
    small = jnp.abs(x) < 0.1
    near, series = jnp.where(small, x, 0), jnp.zeros_like(x)
    for coefficient in reversed(coefficients[: 6 if x.dtype == jnp.float32 else None]):
        series = series * near + coefficient
    return jnp.where(small, series, direct(jnp.where(small, -0.5, x)))


def exprel(x: Array) -> Array:
    """(eˣ − 1) / x, smooth through 0."""
    return _series_or(x, [1 / math.factorial(n + 1) for n in range(10)], lambda x: jnp.expm1(x) / x)


def box_cox(log_x: Array, power: Any, log_scale: Any = 0.0) -> Array:
    """scale · (x^power − 1) / power, smooth through power = 0. It overflows only if the result does."""
    if isinstance(power, np.ndarray) and ((power != 0) & (np.abs(power) < 1e-4)).any():
        power = jnp.asarray(power, log_x.dtype)  # its product with a small log_x may underflow
    if isinstance(power, np.ndarray):  # a constant needs no series for its derivative
        zero = power == 0
        half = jnp.expm1(jnp.minimum((power / 2).astype(log_x.dtype) * log_x, math.log(jnp.finfo(log_x.dtype).max) - 9))
        factor = jnp.exp(log_scale) / np.where(zero, 2, power).astype(log_x.dtype)
        return factor * jnp.where(zero, log_x, half) * (half + 2)
    exponent = power * log_x
    grows = exponent > 0
    bounded = log_x * exprel(jnp.where(grows, -exponent, exponent))
    root = exp((jnp.where(grows, exponent, 0) + log_scale) / 2)
    return times(times(root, bounded), root)
