"""Quantiles of the gamma and beta distributions, differentiable in their shapes to every order.

Each is solved for its `offset`: the distance of log(x), or of logit(x), from the mode of its log-concave density.
The mass beyond an offset, over the density there, comes from a fixed quadrature rule, and so does the normalising
constant. That avoids the cancellation between log-gamma terms at large shapes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mqjax._numerics.quadrature import half_line
from mqjax._numerics.roots import find_root, implicit_root

_DROP = 45.0  # an integrand is cut off once its logarithm has fallen this far


class _Density(NamedTuple):
    log_kernel: Callable[[Array, Any], Array]  # the log density, less its value at the mode
    mills_ratio: Callable[[Array, Array, Any], Array]  # of (offset, whether the upper tail is meant, shapes)


def _nodes(rate: Array, bend: Array, curvature: Array, feature: Array) -> tuple[Array, Array]:
    """A rule for exp(−f(s)), where f starts with slope `rate` and `curvature`, and ends with slope `rate + bend`."""
    rate, bend, curvature, feature = lax.stop_gradient((rate, bend, curvature, feature))
    far = jnp.minimum(_DROP / jnp.abs(rate), 2 * _DROP / bend + jnp.sqrt(2 * _DROP / curvature))
    return half_line(jnp.minimum(far / 30, feature), far, 40 if rate.dtype == jnp.float32 else 72)


def _gamma_kernel(offset: Array, k: Array) -> Array:
    return k * (offset - jnp.expm1(offset))


def _gamma_mills(offset: Array, upper: Array, k: Array) -> Array:
    x = k * jnp.exp(offset)
    bend = jnp.where(upper, k, x)
    s, weights = _nodes(k * jnp.expm1(offset), bend, bend, jnp.ones_like(x))
    x, k = x[..., None], k[..., None]
    exponent = jnp.where(upper[..., None], (k - 1) * jnp.log1p(s) - x * s, -k * s - x * jnp.expm1(-s))
    return (weights * jnp.exp(exponent)).sum(-1)


def _beta_side(offset: Array, upper: Array, shapes: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Reflect the lower tail into an upper one."""
    a, b = shapes
    return jnp.where(upper, offset, -offset), jnp.where(upper, a, b), jnp.where(upper, b, a)


def _beta_kernel(offset: Array, shapes: tuple[Array, Array]) -> Array:
    distance, a, b = _beta_side(offset, offset >= 0, shapes)
    share, rest = a / (a + b), b / (a + b)
    near = distance < 30
    inner = jnp.where(near, distance, 0)
    fall = rest * jnp.expm1(-distance)
    gentle = fall > -0.5
    log_fall = jnp.where(gentle, jnp.log1p(jnp.where(gentle, fall, 0)), jnp.log(share + rest * jnp.exp(-distance)))
    log_rise = jnp.where(near, jnp.log1p(share * jnp.expm1(inner)), distance + log_fall)
    return -a * log_fall - b * log_rise


def _beta_mills(offset: Array, upper: Array, shapes: tuple[Array, Array]) -> Array:
    distance, a, b = _beta_side(offset, upper, shapes)
    bend = b * jnp.exp(-distance)
    odds = bend / a
    s, weights = _nodes(b - bend, bend, bend * (1 + odds), 1 / (1 + odds))
    exponent = (a - 1)[..., None] * jnp.log1p(-odds[..., None] * jnp.expm1(-s)) - b[..., None] * s
    return (1 + odds) * (weights * jnp.exp(exponent)).sum(-1)


_GAMMA = _Density(_gamma_kernel, _gamma_mills)
_BETA = _Density(_beta_kernel, _beta_mills)


def _residual(density: _Density, offset: Array, parameters: tuple[Any, Array, Array]) -> Array:
    shapes, log_mass, logit = parameters
    upper = offset >= 0
    log_tail = density.log_kernel(offset, shapes) + jnp.log(density.mills_ratio(offset, upper, shapes)) - log_mass
    distance = jnp.log(-jnp.expm1(log_tail)) - log_tail
    return jnp.where(upper, distance, -distance) - logit


def _solve(
    density: _Density, shapes: Any, logit: Array, lower: Array, upper: Array, width: Array
) -> tuple[Array, Array]:
    mode = jnp.zeros_like(width)[..., None]
    both = jnp.array([False, True])
    widened = tuple(shape[..., None] for shape in shapes) if isinstance(shapes, tuple) else shapes[..., None]
    log_mass = jnp.log(density.mills_ratio(mode, both, widened).sum(-1))
    residual, parameters = partial(_residual, density), (shapes, log_mass, logit)
    start = jnp.where(logit < 0, lower, upper) * jnp.abs(logit) / (jnp.abs(logit) + 4)
    root = find_root(residual, parameters, start, 2 * lower, upper + jnp.minimum(upper, 1), unit=jnp.minimum(width, 1))
    offset = implicit_root(residual, parameters, root)
    return offset, density.log_kernel(offset, shapes) - log_mass


def _reach(logit: Array) -> tuple[Array, Array]:
    """Bounds on how far the log density can have fallen at the quantile, below and above the mode (Chernoff's)."""
    return 1 + jnp.maximum(-logit, 0), 1 + jnp.maximum(logit, 0)


def gamma_offset(logit: Array, k: Array) -> tuple[Array, Array]:
    """log(x / k) at the Gamma(k) quantile x, and the log density of log(x) there."""
    below, above = (drop / k for drop in _reach(logit))
    lower, upper = -below - jnp.sqrt(2 * below), jnp.log1p(above + jnp.sqrt(2 * above))
    return _solve(_GAMMA, k, logit, lower, upper, lax.rsqrt(k))


def beta_offset(logit: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """logit(x) − log(a / b) at the Beta(a, b) quantile x, and the log density of logit(x) there."""
    below, above = _reach(logit)
    variance = 1 / a + 1 / b
    lower = -below / a - 2 * jnp.sqrt(below * variance)
    upper = above / b + 2 * jnp.sqrt(above * variance)
    return _solve(_BETA, (a, b), logit, lower, upper, jnp.sqrt(variance))
