"""Elementary functions that stay accurate near 0, and whose derivatives stay finite where their values overflow.

A masked branch still multiplies its zero cotangent by its partial derivatives, so one infinite partial turns a
whole gradient into NaN. These functions have zero derivative wherever their value is infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.types import EitherArray

_OVERFLOW_MARGIN = 1e-4  # covers the rounding of the largest float's logarithm
_SERIES_RADIUS = 0.1
_EXPREL_SERIES = [1 / math.factorial(n + 1) for n in range(10)]  # the first term left out is under 3e-18
_FLOAT32_TERMS = 6  # and of these it is under 2e-10
_SMALL_POWER = 1e-4  # the product of a smaller power with a small logarithm may underflow
_SQUARE_ROOM = 9  # how far below overflow the logarithm of √(x^power) is capped, so that it stays finite when scaled


def matmul(a: EitherArray, b: EitherArray) -> Array:
    """`a @ b` at full precision: accelerators otherwise round float32 factors to fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def within_unit(x: Array) -> Array:
    """x held between 0 and 1. On a bound it keeps its whole derivative, which `clip` would halve."""
    return jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    overflows = x > math.log(jnp.finfo(x.dtype).max) - _OVERFLOW_MARGIN
    return jnp.where(overflows, jnp.inf, jnp.exp(x))


@exp.defjvp
@with_defaults
def _exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = exp(*primals)
    return result, finite_or_zero(result) * tangents[0]


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of a nonnegative number."""
    positive = x >= jnp.finfo(x.dtype).tiny
    return jnp.where(positive, jnp.log(jnp.where(positive, x, 1)), -jnp.inf)


@log.defjvp
@with_defaults
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (dx,) = tangents
    positive = x >= jnp.finfo(x.dtype).tiny
    return log(x), dx * divide(positive.astype(x.dtype), jnp.where(positive, x, 1))


@jax.custom_jvp
@jax.jit
def times(a: Array, b: Array) -> Array:
    """`a * b`, where zero times infinity is zero."""
    factor = jnp.where(b == 0, 0, a)  # XLA would lift a test of `a` alone out of a loop, and compile it apart
    return jnp.where(factor == 0, 0, factor * b)


@partial(times.defjvp, symbolic_zeros=True)
@with_defaults
def _times_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = primals
    pairs = zip(tangents, (b, a), strict=True)
    changes = [change * finite_or_zero(other) for change, other in pairs if not isinstance(change, SymbolicZero)]
    return times(a, b), sum(changes[1:], start=changes[0])


@jax.custom_jvp
@jax.jit
def times_exp(factor: Array, exponent: Array) -> Array:
    """factor · exp(exponent). The exponential comes in two halves, so that it overflows only if the result does."""
    root = exp(exponent / 2)
    return jnp.where((factor == 0) | (root == 0), 0, root * factor * root)


@times_exp.defjvp
@with_defaults
def _times_exp_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    result = times_exp(*primals)
    root = finite_or_zero(exp(primals[1] / 2))
    return result, root * tangents[0] * root + finite_or_zero(result) * tangents[1]


@jax.custom_jvp
def divide(a: Array, b: Array) -> Array:
    """`a / b`. JAX's own derivative squares `b`, which underflows for a small probability."""
    return a / b


@divide.defjvp
@with_defaults
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = primals
    da, db = tangents
    ratio = divide(a, b)
    return ratio, (da - finite_or_zero(ratio) * db) / b


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, with a derivative that divides no more, and that overflows only if it must."""
    return 1 / x


@reciprocal.defjvp
@with_defaults
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = reciprocal(*primals)
    return result, -(tangents[0] * result) * result


def _series_or(x: Array, coefficients: list[float], direct: Callable[[Array], Array]) -> Array:
    """A power series near 0, where the `direct` form or its derivatives would cancel."""
    if x.dtype == jnp.float32:
        coefficients = coefficients[:_FLOAT32_TERMS]
    small = jnp.abs(x) < _SERIES_RADIUS
    near = jnp.where(small, x, 0)
    series = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        series = series * near + coefficient
    return jnp.where(small, series, direct(jnp.where(small, -0.5, x)))


def exprel(x: Array) -> Array:
    """(eˣ − 1) / x, smooth through 0."""
    return _series_or(x, _EXPREL_SERIES, lambda x: jnp.expm1(x) / x)


def box_cox(log_x: Array, power: EitherArray, log_scale: EitherArray | float = 0.0) -> Array:
    """scale · (x^power − 1) / power, smooth through power = 0. It overflows only if the result does."""
    if isinstance(power, np.ndarray):
        has_small_power = ((power != 0) & (np.abs(power) < _SMALL_POWER)).any()
        if not has_small_power:
            return _constant_box_cox(log_x, power, log_scale)
        power = jnp.asarray(power, log_x.dtype)
    exponent = power * log_x
    grows = exponent > 0
    bounded = log_x * exprel(jnp.where(grows, -exponent, exponent))  # a growing x^power is factored out
    return times_exp(bounded, jnp.where(grows, exponent, 0) + log_scale)


def _constant_box_cox(log_x: Array, power: np.ndarray, log_scale: EitherArray | float) -> Array:
    """A constant power needs no series for its derivative. With h = x^(power / 2) − 1, x^power − 1 is h (h + 2)."""
    dtype = log_x.dtype
    is_zero = power == 0
    largest_exponent = math.log(jnp.finfo(dtype).max) - _SQUARE_ROOM
    half = jnp.expm1(jnp.minimum((power / 2).astype(dtype) * log_x, largest_exponent))
    factor = jnp.exp(log_scale) / np.where(is_zero, 2, power).astype(dtype)
    return factor * jnp.where(is_zero, log_x, half) * (half + 2)
