"""Quantiles of Student's t and of the normal distribution, as functions of the logit.

With t = √ν sinh(u), the density of u is proportional to cosh(u)^−ν. Its tail mass comes from a fixed quadrature
rule, which has no cancellation at any ν and is differentiable in ν to every order. For constant ν the inverse is
tabulated once, from the same rule.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import gauss_legendre, half_line
from mqjax._numerics.roots import find_root, implicit_root

_NORMAL_DF = 1e200  # Student's t equals the normal to rounding here, at every level that a `Level` can hold
_PIECES_PER_UNIT = 10
_PIECES = 210  # covers depths up to e²¹, beyond which the tabulated ratio is 1 to rounding
_LOG_2 = math.log(2)


def _log_cosh(u: Any, xp: Any) -> Any:
    small = u < 1
    near = xp.log1p(2 * xp.sinh(xp.where(small, u, 0) / 2) ** 2)
    return xp.where(small, near, u - _LOG_2 + xp.log1p(xp.exp(-2 * u)))


def _outward_rule(tilt: Any, rate: Any, xp: Any) -> tuple[Any, Any]:
    """log(cosh(u + s) / cosh(u)) at nodes s ≥ 0, and their weights, for an integrand that falls like cosh^−rate.

    `tilt` is tanh(u) ≥ 0.
    """
    far = 45 / xp.maximum(rate * tilt, 45 / (45 / rate + xp.sqrt(90 / rate)))
    s, weights = half_line(far / (30 + far), far, 40 if tilt.dtype == np.float32 else 72, xp)
    tilt, small = tilt[..., None], s < 1
    near = xp.where(small, s, 0)
    drop = xp.where(
        small,
        xp.log1p(2 * xp.sinh(near / 2) ** 2 + tilt * xp.sinh(near)),
        s + xp.log((1 + tilt) / 2 + (1 - tilt) / 2 * xp.exp(-2 * s)),
    )
    return drop, weights


def _mills_ratio(u: Any, df: Any, xp: Any) -> Any:
    """The mass beyond u ≥ 0 over the density at u."""
    drop, weights = _outward_rule(xp.tanh(u), df, xp)
    return (weights * xp.exp(-df[..., None] * drop)).sum(-1)


def student_tail_moment(tilt: Array, df: Array) -> Array:
    """∫ (1 − p) t dp beyond the level with tanh(u) = `tilt` ≥ 0, over peak² · cosh(u)^(1 − 2ν). It needs ν > 1/2.

    By parts it is the mean, over that tail, of ∫ t dp up to each point, which has a closed form.
    """
    slower = jnp.where(df < 1, df - 1, 0)  # moved between the two factors, so that neither overflows
    drop, weights = _outward_rule(tilt, df + slower, jnp)
    df, slower = df[..., None], slower[..., None]
    inner = df * drop * elementary.exprel((1 - df + 2 * slower) * drop)
    return (jnp.sqrt(df) * weights * jnp.exp(-(df + slower) * drop) * inner).sum(-1)


def _half_mass(df: Any, xp: Any) -> Any:
    return _mills_ratio(xp.zeros_like(df), df, xp)


def _logit(u: Any, df: Any, xp: Any) -> Any:
    """The logit of the level of u ≥ 0."""
    half = _half_mass(df, xp)
    log_q = xp.log(_mills_ratio(u, df, xp) / (2 * half)) - df * _log_cosh(u, xp)
    central = u * xp.sqrt(1 + df) < 0.5  # here the mass is counted from the median, to keep relative accuracy
    near = xp.where(central, u, 0)
    nodes, weights = (array.astype(u.dtype) for array in gauss_legendre(8))
    mass = near * (weights * xp.exp(-df[..., None] * _log_cosh(near[..., None] * nodes, xp))).sum(-1) / half
    return xp.where(central, xp.log1p(2 * mass / (1 - mass)), xp.log1p(-xp.exp(log_q)) - log_q)


def _angle(rise: Any, xp: Any) -> Any:
    """The u with log cosh(u) = rise."""
    return rise + xp.log1p(xp.sqrt(-xp.expm1(-2 * rise)))


@lru_cache(maxsize=1024)
def _table(df: float, degree: int) -> np.ndarray:
    """Polynomial pieces, in log(1 + depth), of radius / depth: shape (degree + 1, pieces), highest power first.

    depth² = −log(4pq) and radius² = ν log cosh(u). Their ratio is smooth at the median and tends to 1.
    """
    nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)) / 2
    depth = np.expm1((np.arange(_PIECES) + 0.5 + nodes[:, None]) / _PIECES_PER_UNIT)
    shape = np.asarray(df)

    def misfit(log_ratio: np.ndarray) -> np.ndarray:
        logit = _logit(_angle((depth * np.exp(log_ratio)) ** 2 / df, np), shape, np)
        return np.log(2 * _log_cosh(logit / 2, np) / depth**2) / 2

    before, now = np.zeros_like(depth), np.full_like(depth, -0.1)
    error_before = misfit(before)
    for _ in range(20):  # the secant method
        error = misfit(now)
        moving = (np.abs(error) > 4e-15) & (np.abs(error - error_before) > 4e-15)
        if not moving.any():
            break
        step = np.divide(error * (now - before), error - error_before, out=np.zeros_like(now), where=moving)
        before, error_before, now = now, error, now - step
    return np.linalg.solve(np.vander(nodes), np.exp(now))


def _distance(level: Level) -> tuple[Array, Array]:
    """The side of the median, and the logit's distance from it."""
    side = jnp.where(level.logit < 0, -1, 1).astype(level.dtype)
    return side, side * level.logit


def _depth(level: Level) -> Array:
    """√−log(4pq), smooth on each side of the median."""
    _, distance = _distance(level)
    central = distance < 0.5
    near = jnp.where(central, distance, 0)
    series = jnp.zeros_like(near)
    for coefficient in (
        -929569 / 10216206000,
        10922 / 42567525,
        -691 / 935550,
        31 / 14175,
        -17 / 2520,
        1 / 45,
        -1 / 12,
    ):
        series = (series + coefficient) * near**2 / 4  # log cosh(x) / x² − 1/2, at x = distance / 2
    far = jnp.where(central, 1, -level.log_p - level.log_q - 2 * _LOG_2)
    return jnp.where(central, near * jnp.sqrt(0.25 + series / 2), jnp.sqrt(far))


def _radius(level: Level, df: np.ndarray) -> Array:
    """Look up √(ν log cosh u), for a column of constant ν."""
    degree = 4 if level.dtype == jnp.float32 else 8
    tables = np.stack([_table(float(each), degree) for each in df.ravel()], axis=1).reshape(degree + 1, -1)
    depth = _depth(level)
    position = jnp.minimum(jnp.log1p(depth) * _PIECES_PER_UNIT, _PIECES - 0.5)
    piece = jnp.clip(position.astype(jnp.int32), 0, _PIECES - 1)
    offset = position - piece.astype(level.dtype) - 0.5
    index = piece + (_PIECES * np.arange(df.size, dtype=np.int32)).reshape(df.shape)
    ratio = jnp.zeros_like(offset)
    for row in tables.astype(level.dtype):
        ratio = ratio * offset + jnp.asarray(row).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return depth * ratio


def normal_quantile(level: Level) -> Array:
    return math.sqrt(2) * _distance(level)[0] * _radius(level, np.asarray(_NORMAL_DF))


def _residual(u: Array, parameters: tuple[Array, Array]) -> Array:
    df, distance = parameters
    return _logit(u, df, jnp) - distance


def student_log_peak(df: Any) -> Any:
    """The log density at 0."""
    xp = np if isinstance(df, np.ndarray) else jnp
    return -xp.log(2 * xp.sqrt(df) * _half_mass(df, xp))


def student_quantile(level: Level, df: Any) -> tuple[Array, Array]:
    """The quantile t as (bounded, rise), with t = bounded · exp(rise). A NumPy `df` is read from a table.

    The density at t is its peak times exp(−(ν + 1) · rise).
    """
    side, distance = _distance(level)
    if isinstance(df, np.ndarray):
        radius = _radius(level, df)
        rise = radius**2 * (1 / df).astype(level.dtype)
        return side * radius * jnp.sqrt(2 * elementary.exprel(-2 * rise)), rise  # sinh² = cosh² · (1 − cosh⁻²)
    guess = _angle(_depth(level) ** 2 / df, jnp)  # the radius never exceeds the depth by much
    parameters = (df, distance)
    root = find_root(_residual, parameters, 0.9 * guess, 0.0, 4 * guess, unit=0.0)
    u = implicit_root(_residual, parameters, root)
    return side * jnp.sqrt(df) * jnp.tanh(u), _log_cosh(u, jnp)
