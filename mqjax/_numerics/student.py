"""Quantiles of Student's t and of the normal distribution, as functions of the logit.

With t = √ν sinh(u), the density of the *angle* u is proportional to cosh(u)^−ν. Its tail mass comes from a fixed
quadrature rule, which has no cancellation at any ν and is differentiable in ν to every order. For a traced ν that mass
is inverted by a root search. For constant ν the inverse is tabulated once, from the same rule.

There are two tables. One holds the *radius* √(ν log cosh u), from which the density follows, and the other the
*factor* t / exp(|logit| / ν). Each is divided by the logit. That leaves it smooth at the median, and like a power of
the logit in the tails, so short polynomials match it everywhere.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mqjax._numerics import elementary, octaves
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import NEGLIGIBLE_DROP, ArrayT, decay_node_count, gauss_legendre, half_line
from mqjax._numerics.roots import find_root, implicit_root
from mqjax._runtime.libraries import module_of
from mqjax._runtime.types import EitherArray

_NORMAL_DF = 1e200  # Student's t equals the normal to rounding here, at every level that a `Level` can hold
_TABLE_STEPS = 20  # the most secant steps for an entry of the table
_TABLE_NOISE = 4e-15  # a misfit, or a change in it, that is only the rounding of float64
_MOST_TABLES = 256  # that are kept, of 50 kB each
_FAR_SECOND_TERM = 2.0**-28  # the third term is about its square
_LOG_2 = math.log(2)


def normal_quantile(level: Level) -> Array:
    return math.sqrt(2) * _look_up(_radius_table, level, np.asarray(_NORMAL_DF))


def student_quantile(level: Level, df: EitherArray) -> tuple[Array, Array]:
    """The quantile t as (bounded, rise), with t = bounded · exp(rise), so that neither overflows.

    The density at t is its peak times exp(−(ν + 1) · rise). `df` has shape (columns, 1), and the results have
    (columns, points). A NumPy `df` is read from a table.
    """
    if isinstance(df, np.ndarray):
        radius = _look_up(_radius_table, level, df)
        rise = radius**2 * (1 / df).astype(level.dtype)
        return radius * jnp.sqrt(2 * elementary.exprel(-2 * rise)), rise  # sinh² = cosh² · (1 − cosh⁻²)
    side, distance = _side_and_distance(level)
    guess = _angle(2 * _log_cosh(distance / 2, jnp) / df, jnp)  # radius² never exceeds −log(4pq) by much
    parameters = (df, distance)
    root = find_root(_residual, parameters, start=0.9 * guess, lower=0.0, upper=4 * guess, unit=0.0)
    u = implicit_root(_residual, parameters, root)
    return side * jnp.sqrt(df) * jnp.tanh(u), _log_cosh(u, jnp)


def tabulated_quantile(level: Level, df: np.ndarray) -> tuple[Array, Array]:
    """For constant ν, t as factor · exp(exponent). It costs a third of `student_quantile`, and tells no density."""
    _, distance = _side_and_distance(level)
    return _look_up(_factor_table, level, df), distance * (1 / df).astype(level.dtype)


def student_log_peak(df: ArrayT) -> ArrayT:
    """The log density at 0."""
    xp = module_of(df)
    return -xp.log(2 * xp.sqrt(df) * _half_mass(df, xp))


def student_tail_moment(tilt: ArrayT, df: ArrayT) -> ArrayT:
    """∫ (1 − p) t dp beyond the level with tanh(u) = `tilt` ≥ 0, over peak² · cosh(u)^(1 − 2ν). It needs ν > 1/2.

    By parts it is the mean, over that tail, of ∫ t dp up to each point, which has a closed form.
    """
    xp = module_of(df)
    exprel = special.exprel if xp is np else elementary.exprel
    slower = xp.where(df < 1, df - 1, 0)  # moved between the two factors, so that neither overflows
    drop, weights = _outward_rule(tilt, df + slower, xp)
    df = df[..., None]
    slower = slower[..., None]
    inner_integral = df * drop * exprel((1 - df + 2 * slower) * drop)
    return (xp.sqrt(df) * weights * xp.exp(-(df + slower) * drop) * inner_integral).sum(-1)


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
    if not isinstance(u, np.ndarray):
        return _mills_by_rule(u, df, xp)
    # Most entries of a table are so far out that two terms of the asymptotic series are exact.
    with np.errstate(all="ignore"):
        second_term = 1 / ((df + 2) * np.sinh(u) ** 2)
        ratio = np.array((1 - second_term) / (df * np.tanh(u)))
    is_near = second_term > _FAR_SECOND_TERM
    ratio[is_near] = _mills_by_rule(u[is_near], np.broadcast_to(df, u.shape)[is_near], np)
    return ratio


def _mills_by_rule(u: ArrayT, df: ArrayT, xp: ModuleType) -> ArrayT:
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


# From a level to its quantile, by table.


def _side_and_distance(level: Level) -> tuple[Array, Array]:
    """The side of the median, as ±1, and the logit's distance from it."""
    side = jnp.where(level.logit < 0, -1, 1).astype(level.dtype)
    return side, side * level.logit


def _look_up(table_of: Callable[[float, np.dtype], np.ndarray], level: Level, df: np.ndarray) -> Array:
    """The logit, times a function of its size that is tabulated for each ν."""
    tables = np.stack([table_of(float(each), level.dtype) for each in df.ravel()])
    _, distance = _side_and_distance(level)
    return level.logit * octaves.look_up(tables.reshape(df.shape + tables.shape[1:]), distance + octaves.START)


def _distances(dtype: np.dtype) -> np.ndarray:
    """The sizes of the logits that a table is made from."""
    return octaves.nodes(dtype) - octaves.START


@lru_cache(maxsize=_MOST_TABLES)
def _radius_table(df: float, dtype: np.dtype) -> np.ndarray:
    return octaves.tabulate(np.sqrt(df * _rises(df, dtype)) / _distances(dtype), dtype)


@lru_cache(maxsize=_MOST_TABLES)
def _factor_table(df: float, dtype: np.dtype) -> np.ndarray:
    distance = _distances(dtype)
    u = _angle(_rises(df, dtype), np)
    # This is ν · rise − distance, from the tail's mass, since the difference itself would cancel.
    excess = np.log(_mills_ratio(u, np.asarray(df), np) / (2 * _half_mass(np.asarray(df), np)))
    excess += np.log1p(np.exp(-distance))
    return octaves.tabulate(np.sqrt(df) * np.tanh(u) * np.exp(excess / df) / distance, dtype)


@lru_cache(maxsize=_MOST_TABLES)
def _rises(df: float, dtype: np.dtype) -> np.ndarray:
    """log cosh u at the `_distances`. The search is in its ratio to −log(4pq) / ν, which is near 1."""
    square = 2 * _log_cosh(_distances(dtype) / 2, np)  # −log(4pq)

    def misfit(log_ratio: np.ndarray, square: np.ndarray) -> np.ndarray:
        logit = _logit(_angle(square * np.exp(2 * log_ratio) / df, np), np.asarray(df), np)
        return np.log(2 * _log_cosh(logit / 2, np) / square) / 2

    return square * np.exp(2 * _secant_root(misfit, square)) / df


def _secant_root(misfit: Callable[[np.ndarray, np.ndarray], np.ndarray], parameter: np.ndarray) -> np.ndarray:
    """For each parameter, the root near 0 of `misfit(x, parameter)`, whose slope is about 1.

    It is in NumPy, because tables are built during tracing. Each step works only on the entries that still move.
    """
    roots = np.zeros_like(parameter)
    error = misfit(roots, parameter)
    slope = np.ones_like(parameter)
    moving = np.abs(error) > _TABLE_NOISE
    for _ in range(_TABLE_STEPS):
        if not moving.any():
            break
        step = -error[moving] / slope[moving]
        roots[moving] += step
        reached = misfit(roots[moving], parameter[moving])
        change = reached - error[moving]
        error[moving] = reached
        slope[moving] = change / step
        moving[moving] = (np.abs(reached) > _TABLE_NOISE) & (np.abs(change) > _TABLE_NOISE)
    return roots
