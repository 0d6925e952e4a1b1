"""Quantiles of the gamma and beta distributions, differentiable in their shapes to every order.

Each is solved for its `offset`: the distance of log(x), or of logit(x), from the mode of its log-concave density.
The mass beyond an offset over the density there, its *Mills ratio*, comes from a fixed quadrature rule, and so does the
normalising constant. That avoids the cancellation between log-gamma terms at large shapes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from mqjax._numerics.quadrature import NEGLIGIBLE_DROP, decay_node_count, half_line
from mqjax._numerics.roots import find_root, implicit_root

_FAR_OFFSET = 30  # beyond it the beta's kernel is computed without exp(offset), which would go on to overflow

_Shapes: TypeAlias = tuple[Array, ...]  # (k,) for the gamma and (a, b) for the beta


class _OffsetDensity(NamedTuple):
    log_kernel: Callable[[Array, _Shapes], Array]  # the log density, less its value at the mode
    mills_ratio: Callable[[Array, Array, _Shapes], Array]  # of (offset, whether the upper tail is meant, shapes)


def gamma_offset(logit: Array, k: Array) -> tuple[Array, Array]:
    """log(x / k) at the Gamma(k) quantile x, and the log density of log(x) there."""
    drop_below, drop_above = _greatest_drops(logit)
    below = drop_below / k
    above = drop_above / k
    lower = -below - jnp.sqrt(2 * below)
    upper = jnp.log1p(above + jnp.sqrt(2 * above))
    return _solve(_GAMMA, (k,), logit, lower, upper, width=lax.rsqrt(k))


def beta_offset(logit: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """logit(x) − log(a / b) at the Beta(a, b) quantile x, and the log density of logit(x) there."""
    drop_below, drop_above = _greatest_drops(logit)
    variance = 1 / a + 1 / b
    lower = -drop_below / a - 2 * jnp.sqrt(drop_below * variance)
    upper = drop_above / b + 2 * jnp.sqrt(drop_above * variance)
    return _solve(_BETA, (a, b), logit, lower, upper, width=jnp.sqrt(variance))


def _greatest_drops(logit: Array) -> tuple[Array, Array]:
    """Bounds on how far the log density can have fallen at the quantile, below and above the mode (Chernoff's)."""
    return 1 + jnp.maximum(-logit, 0), 1 + jnp.maximum(logit, 0)


def _solve(
    density: _OffsetDensity, shapes: _Shapes, logit: Array, lower: Array, upper: Array, width: Array
) -> tuple[Array, Array]:
    """The offset at each level, and the log density there. All the arrays broadcast together.

    The offset lies between `lower` and `upper`. `width` is that of the density around its mode.
    """
    log_mass = _log_total_mass(density, shapes, mode=jnp.zeros_like(width))
    residual = partial(_residual, density)
    parameters = (shapes, log_mass, logit)
    # The first guess is the mode for the median, and nears the bound on its side far out in a tail.
    start = jnp.where(logit < 0, lower, upper) * jnp.abs(logit) / (jnp.abs(logit) + 4)
    root = find_root(residual, parameters, start, 2 * lower, upper + jnp.minimum(upper, 1), unit=jnp.minimum(width, 1))
    offset = implicit_root(residual, parameters, root)
    return offset, density.log_kernel(offset, shapes) - log_mass


def _log_total_mass(density: _OffsetDensity, shapes: _Shapes, mode: Array) -> Array:
    """The kernel is 1 at the mode, so its integral is the sum of the two Mills ratios there."""
    both_tails = jnp.array([False, True])
    ratios = density.mills_ratio(mode[..., None], both_tails, tuple(shape[..., None] for shape in shapes))
    return jnp.log(ratios.sum(-1))


def _residual(density: _OffsetDensity, offset: Array, parameters: tuple[_Shapes, Array, Array]) -> Array:
    """The logit of the offset's level, less the one wanted. It integrates the tail that leads away from the mode."""
    shapes, log_mass, logit = parameters
    upper = offset >= 0
    log_tail = density.log_kernel(offset, shapes) + jnp.log(density.mills_ratio(offset, upper, shapes)) - log_mass
    outward_logit = jnp.log(-jnp.expm1(log_tail)) - log_tail
    return jnp.where(upper, outward_logit, -outward_logit) - logit


def _decay_rule(rate: Array, bend: Array, curvature: Array, feature: Array) -> tuple[Array, Array]:
    """Nodes s ≥ 0 and weights, on a new last axis, for ∫ exp(−f(s)) ds.

    f starts with slope `rate` and `curvature`, and ends with slope `rate + bend`. Its finest detail is `feature` wide.
    """
    rate, bend, curvature, feature = lax.stop_gradient((rate, bend, curvature, feature))
    far_by_rate = NEGLIGIBLE_DROP / jnp.abs(rate)
    far_by_bend = 2 * NEGLIGIBLE_DROP / bend + jnp.sqrt(2 * NEGLIGIBLE_DROP / curvature)
    far = jnp.minimum(far_by_rate, far_by_bend)
    near = jnp.minimum(far / 30, feature)
    return half_line(near, far, decay_node_count(rate.dtype))


def _gamma_kernel(offset: Array, shapes: _Shapes) -> Array:
    (k,) = shapes
    return k * (offset - jnp.expm1(offset))


def _gamma_mills(offset: Array, upper: Array, shapes: _Shapes) -> Array:
    """The upper tail is integrated over x (1 + s), and the lower one over x exp(−s)."""
    (k,) = shapes
    x = k * jnp.exp(offset)
    bend = jnp.where(upper, k, x)
    s, weights = _decay_rule(rate=k * jnp.expm1(offset), bend=bend, curvature=bend, feature=jnp.ones_like(x))
    x = x[..., None]
    k = k[..., None]
    above = (k - 1) * jnp.log1p(s) - x * s
    below = -k * s - x * jnp.expm1(-s)
    return (weights * jnp.exp(jnp.where(upper[..., None], above, below))).sum(-1)


def _as_upper_tail(offset: Array, upper: Array, shapes: _Shapes) -> tuple[Array, Array, Array]:
    """The offset, a and b. The lower tail of Beta(a, b) is the upper one of Beta(b, a), reflected."""
    a, b = shapes
    return jnp.where(upper, offset, -offset), jnp.where(upper, a, b), jnp.where(upper, b, a)


def _beta_kernel(offset: Array, shapes: _Shapes) -> Array:
    """a log(x / mode) + b log((1 − x) / (1 − mode)), with each logarithm in the form that doesn't cancel."""
    distance, a, b = _as_upper_tail(offset, offset >= 0, shapes)
    mode = a / (a + b)
    rest = b / (a + b)

    fall = rest * jnp.expm1(-distance)  # mode / x − 1
    is_gentle = fall > -0.5
    log_gentle_fall = jnp.log1p(jnp.where(is_gentle, fall, 0))
    log_fall = jnp.where(is_gentle, log_gentle_fall, jnp.log(mode + rest * jnp.exp(-distance)))

    is_near = distance < _FAR_OFFSET
    rise = mode * jnp.expm1(jnp.where(is_near, distance, 0))  # (1 − mode) / (1 − x) − 1
    log_rise = jnp.where(is_near, jnp.log1p(rise), distance + log_fall)
    return -a * log_fall - b * log_rise


def _beta_mills(offset: Array, upper: Array, shapes: _Shapes) -> Array:
    """The tail is integrated over 1 − (1 − x) exp(−s)."""
    distance, a, b = _as_upper_tail(offset, upper, shapes)
    bend = b * jnp.exp(-distance)
    odds = bend / a  # (1 − x) / x
    s, weights = _decay_rule(rate=b - bend, bend=bend, curvature=bend * (1 + odds), feature=1 / (1 + odds))
    exponent = (a - 1)[..., None] * jnp.log1p(-odds[..., None] * jnp.expm1(-s)) - b[..., None] * s
    return (1 + odds) * (weights * jnp.exp(exponent)).sum(-1)


_GAMMA = _OffsetDensity(_gamma_kernel, _gamma_mills)
_BETA = _OffsetDensity(_beta_kernel, _beta_mills)
