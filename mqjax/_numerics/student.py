"""Quantiles of Student's t and of the normal distribution, as functions of the logit.

With t = √ν sinh(u), the density of the *angle* u is proportional to cosh(u)^−ν. Its tail mass comes from a fixed
quadrature rule, which has no cancellation at any ν and is differentiable in ν to every order. For a traced ν that mass
is inverted by a root search. For constant ν the inverse is tabulated once, from the same rule.

The table relates two measures of the distance from the median:

    depth² = −log(4pq), of the level;    radius² = ν log cosh(u), of the quantile.

Their ratio is smooth at the median and tends to 1 in the tails, so short polynomials match it everywhere.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import NEGLIGIBLE_DROP, ArrayT, decay_node_count, gauss_legendre, half_line
from mqjax._numerics.roots import find_root, implicit_root
from mqjax._runtime.types import EitherArray

_NORMAL_DF = 1e200  # Student's t equals the normal to rounding here, at every level that a `Level` can hold
_PIECES_PER_UNIT = 10  # of log(1 + depth)
_PIECES = 210  # covers depths up to e²¹, beyond which the tabulated ratio is 1 to rounding
_TABLE_STEPS = 20  # the most secant steps for an entry of the table
_TABLE_NOISE = 4e-15  # a misfit, or a change in it, that is only the rounding of float64
_LOG_2 = math.log(2)
# The Taylor coefficients of log cosh(x) / x², from that of x¹⁴ down to that of x².
_LOG_COSH_SERIES = (-929569 / 10216206000, 10922 / 42567525, -691 / 935550, 31 / 14175, -17 / 2520, 1 / 45, -1 / 12)


def normal_quantile(level: Level) -> Array:
    side, _ = _side_and_distance(level)
    return math.sqrt(2) * side * _radius(level, np.asarray(_NORMAL_DF))


def student_quantile(level: Level, df: EitherArray) -> tuple[Array, Array]:
    """The quantile t as (bounded, rise), with t = bounded · exp(rise), so that neither overflows.

    The density at t is its peak times exp(−(ν + 1) · rise). `df` has shape (columns, 1), and the results have
    (columns, points). A NumPy `df` is read from a table.
    """
    side, distance = _side_and_distance(level)
    if isinstance(df, np.ndarray):
        radius = _radius(level, df)
        rise = radius**2 * (1 / df).astype(level.dtype)
        return side * radius * jnp.sqrt(2 * elementary.exprel(-2 * rise)), rise  # sinh² = cosh² · (1 − cosh⁻²)
    guess = _angle(_depth(level) ** 2 / df, jnp)  # the radius never exceeds the depth by much
    parameters = (df, distance)
    root = find_root(_residual, parameters, start=0.9 * guess, lower=0.0, upper=4 * guess, unit=0.0)
    u = implicit_root(_residual, parameters, root)
    return side * jnp.sqrt(df) * jnp.tanh(u), _log_cosh(u, jnp)


def student_log_peak(df: ArrayT) -> ArrayT:
    """The log density at 0."""
    xp: ModuleType = np if isinstance(df, np.ndarray) else jnp
    return -xp.log(2 * xp.sqrt(df) * _half_mass(df, xp))


def student_tail_moment(tilt: Array, df: Array) -> Array:
    """∫ (1 − p) t dp beyond the level with tanh(u) = `tilt` ≥ 0, over peak² · cosh(u)^(1 − 2ν). It needs ν > 1/2.

    By parts it is the mean, over that tail, of ∫ t dp up to each point, which has a closed form.
    """
    slower = jnp.where(df < 1, df - 1, 0)  # moved between the two factors, so that neither overflows
    drop, weights = _outward_rule(tilt, df + slower, jnp)
    df = df[..., None]
    slower = slower[..., None]
    inner_integral = df * drop * elementary.exprel((1 - df + 2 * slower) * drop)
    return (jnp.sqrt(df) * weights * jnp.exp(-(df + slower) * drop) * inner_integral).sum(-1)


# From an angle to its level, by quadrature.


def _log_cosh(u: ArrayT, xp: ModuleType) -> ArrayT:
    """For u ≥ 0, with no cancellation near 0 and no overflow."""
    small = u < 1
    near = xp.log1p(2 * xp.sinh(xp.where(small, u, 0) / 2) ** 2)
    far = u - _LOG_2 + xp.log1p(xp.exp(-2 * u))
    return xp.where(small, near, far)


def _angle(rise: ArrayT, xp: ModuleType) -> ArrayT:
    """The u with log cosh(u) = rise."""
    return rise + xp.log1p(xp.sqrt(-xp.expm1(-2 * rise)))


def _outward_rule(tilt: ArrayT, rate: ArrayT, xp: ModuleType) -> tuple[ArrayT, ArrayT]:
    """log(cosh(u + s) / cosh(u)) at nodes s ≥ 0, and their weights, for an integrand that falls like cosh^−rate.

    `tilt` is tanh(u) ≥ 0. The nodes are on a new last axis.
    """
    # The integrand has died out by the time that either its first slope, or its curvature from u = 0, says so.
    far_from_median = NEGLIGIBLE_DROP / rate + xp.sqrt(2 * NEGLIGIBLE_DROP / rate)
    far = NEGLIGIBLE_DROP / xp.maximum(rate * tilt, NEGLIGIBLE_DROP / far_from_median)
    s, weights = half_line(far / (30 + far), far, decay_node_count(tilt.dtype), xp)

    # The ratio is cosh(s) + tilt · sinh(s).
    tilt = tilt[..., None]
    small = s < 1
    near = xp.where(small, s, 0)
    near_drop = xp.log1p(2 * xp.sinh(near / 2) ** 2 + tilt * xp.sinh(near))
    far_drop = s + xp.log((1 + tilt) / 2 + (1 - tilt) / 2 * xp.exp(-2 * s))
    return xp.where(small, near_drop, far_drop), weights


def _mills_ratio(u: ArrayT, df: ArrayT, xp: ModuleType) -> ArrayT:
    """The mass beyond u ≥ 0 over the density at u."""
    drop, weights = _outward_rule(xp.tanh(u), df, xp)
    return (weights * xp.exp(-df[..., None] * drop)).sum(-1)


def _half_mass(df: ArrayT, xp: ModuleType) -> ArrayT:
    """∫ cosh(u)^−ν over u ≥ 0."""
    return _mills_ratio(xp.zeros_like(df), df, xp)


def _central_mass(u: ArrayT, df: ArrayT, xp: ModuleType) -> ArrayT:
    """∫ cosh^−ν from 0 to a small u."""
    nodes, weights = gauss_legendre(8, u.dtype)
    kernel = xp.exp(-df[..., None] * _log_cosh(u[..., None] * nodes, xp))
    return u * (weights * kernel).sum(-1)


def _logit(u: ArrayT, df: ArrayT, xp: ModuleType) -> ArrayT:
    """The logit of the level of u ≥ 0."""
    half = _half_mass(df, xp)
    log_q = xp.log(_mills_ratio(u, df, xp) / (2 * half)) - df * _log_cosh(u, xp)
    from_tail = xp.log1p(-xp.exp(log_q)) - log_q

    central = u * xp.sqrt(1 + df) < 0.5  # here the mass is counted from the median, to keep relative accuracy
    excess = _central_mass(xp.where(central, u, 0), df, xp) / half  # p − q
    from_median = xp.log1p(2 * excess / (1 - excess))
    return xp.where(central, from_median, from_tail)


def _residual(u: Array, parameters: tuple[Array, Array]) -> Array:
    df, distance = parameters
    return _logit(u, df, jnp) - distance


# From a level to its radius, by table.


def _side_and_distance(level: Level) -> tuple[Array, Array]:
    """The side of the median, as ±1, and the logit's distance from it."""
    side = jnp.where(level.logit < 0, -1, 1).astype(level.dtype)
    return side, side * level.logit


def _depth(level: Level) -> Array:
    """√−log(4pq), smooth on each side of the median. Near it that is √(2 log cosh(logit / 2)), by its series."""
    _, distance = _side_and_distance(level)
    central = distance < 0.5
    near = jnp.where(central, distance, 0)
    series = jnp.zeros_like(near)
    for coefficient in _LOG_COSH_SERIES:
        series = (series + coefficient) * near**2 / 4  # log cosh(x) / x² − 1/2, at x = distance / 2
    far_square = jnp.where(central, 1, -level.log_p - level.log_q - 2 * _LOG_2)
    return jnp.where(central, near * jnp.sqrt(0.25 + series / 2), jnp.sqrt(far_square))


def _radius(level: Level, df: np.ndarray) -> Array:
    """Look up √(ν log cosh u), for a column of constant ν."""
    degree = 4 if level.dtype == jnp.float32 else 8
    tables = np.concatenate([_table(float(each), degree) for each in df.ravel()], axis=1)
    table_starts = (_PIECES * np.arange(df.size, dtype=np.int32)).reshape(df.shape)

    depth = _depth(level)
    position = jnp.minimum(jnp.log1p(depth) * _PIECES_PER_UNIT, _PIECES - 0.5)
    piece = jnp.clip(position.astype(jnp.int32), 0, _PIECES - 1)
    from_middle = position - piece.astype(level.dtype) - 0.5
    index = piece + table_starts

    ratio = jnp.zeros_like(from_middle)
    for row in tables.astype(level.dtype):  # Horner's rule
        coefficient = jnp.asarray(row).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ratio = ratio * from_middle + coefficient
    return depth * ratio


@lru_cache(maxsize=1024)
def _table(df: float, degree: int) -> np.ndarray:
    """Polynomial pieces, in log(1 + depth), of radius / depth: shape (degree + 1, pieces), highest power first.

    Each interpolates the ratio at Chebyshev points, in a variable that runs from −1/2 to 1/2 across the piece.
    """
    nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)) / 2
    depth = np.expm1((np.arange(_PIECES) + 0.5 + nodes[:, None]) / _PIECES_PER_UNIT)

    def misfit(log_ratio: np.ndarray) -> np.ndarray:
        radius = depth * np.exp(log_ratio)
        logit = _logit(_angle(radius**2 / df, np), np.asarray(df), np)
        square_depth_reached = 2 * _log_cosh(logit / 2, np)
        return np.log(square_depth_reached / depth**2) / 2

    log_ratio = _secant_root(misfit, before=np.zeros_like(depth), now=np.full_like(depth, -0.1))
    return np.linalg.solve(np.vander(nodes), np.exp(log_ratio))


def _secant_root(misfit: Callable[[np.ndarray], np.ndarray], before: np.ndarray, now: np.ndarray) -> np.ndarray:
    """The secant method from two guesses, elementwise. It is in NumPy, because tables are built during tracing."""
    error_before = misfit(before)
    for _ in range(_TABLE_STEPS):
        error = misfit(now)
        moving = (np.abs(error) > _TABLE_NOISE) & (np.abs(error - error_before) > _TABLE_NOISE)
        if not moving.any():
            break
        step = np.divide(error * (now - before), error - error_before, out=np.zeros_like(now), where=moving)
        before = now
        error_before = error
        now = now - step
    return now
