"""Fixed quadrature rules for singular ends and long tails (Takahasi and Mori's double exponential maps)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from mqjax._numerics import elementary
from mqjax._numerics.level import Level

# An integrand that decays like exp(−rate·s) is resolved for every rate above 40 / _TAIL_REACH.
_TAIL_REACH = 1e9
_TAIL_NODES = 288
# Between breakpoints, nodes are spread in asinh(logit / _LOGIT_SCALE): evenly in the body, geometrically beyond.
_LOGIT_SCALE = 3.0
# The search for rough spots follows this many cells at a time, and samples each at this many levels.
ROUGH_CELLS, ROUGH_NODES = 240, 17


class Rule(NamedTuple):
    """∫ f(p) dp ≈ Σ exp(log_weight) · f(level), summed over the last axis."""

    level: Level
    log_weight: Array


@cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def half_line(near: Any, far: Any, count: int, xp: Any = jnp) -> tuple[Any, Any]:
    """Nodes and weights, on a new last axis, for ∫₀^∞ of a function that varies on scales from `near` to `far`."""
    first = -3.5  # the first node is 1e-16 of `near`
    step = (xp.log(far / near)[..., None] - first) / (count - 1)
    t = first + step * xp.arange(count, dtype=step.dtype)
    nodes = near[..., None] * xp.exp(t - xp.exp(-t))
    return nodes, nodes * (1 + xp.exp(-t)) * step


def upper_tail_rule(start: Array, reach: Array, count: int) -> Rule:
    """From the logit `start` ≥ 0 up to p = 1, for an integrand that has died out `reach` logits further on."""
    reach = lax.stop_gradient(reach)
    nodes, weights = half_line(jnp.ones_like(reach), reach, count)
    level = Level.from_logit(start[..., None] + nodes)
    return Rule(level, jnp.log(weights) + level.log_p + level.log_q)


def segment_rule(start: Array, stop: Array) -> Rule:
    """Between two logits. The integrand may be singular at both, and must be smooth in between."""
    t, step = np.linspace(-3.1, 3.1, 37 if start.dtype == jnp.float32 else 73, retstep=True)
    inner = np.pi / 2 * np.sinh(t)
    fraction = jnp.asarray((1 + np.tanh(inner)) / 2, start.dtype)
    weights = jnp.asarray(step * np.pi / 4 * np.cosh(t) / np.cosh(inner) ** 2, start.dtype)
    low, high = (jnp.arcsinh(end / _LOGIT_SCALE)[..., None] for end in (start, stop))
    position = low + (high - low) * fraction
    level = Level.from_logit(_LOGIT_SCALE * jnp.sinh(position))
    log_jacobian = elementary.log(high - low) + jnp.log(_LOGIT_SCALE * jnp.cosh(position) * weights)
    return Rule(level, log_jacobian + level.log_p + level.log_q)


def unit_interval_rule(breakpoints: Array) -> Rule:
    """Over all of (0, 1), split at the median and at the given logits."""
    cuts = jnp.sort(jnp.append(breakpoints, 0))
    reach = jnp.asarray(_TAIL_REACH, cuts.dtype)
    lower = upper_tail_rule(-cuts[0], reach, _TAIL_NODES)
    pieces = (
        Rule(lower.level.reflect().at(slice(None, None, -1)), lower.log_weight[::-1]),
        segment_rule(cuts[:-1], cuts[1:]),
        upper_tail_rule(cuts[-1], reach, _TAIL_NODES),
    )
    fields = zip(*((*piece.level, piece.log_weight) for piece in pieces), strict=True)
    *level, log_weight = (jnp.concatenate([array.ravel() for array in field]) for field in fields)
    return Rule(Level(*level), log_weight)


def rough_spots(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Logits, within ±16, at the jumps, kinks and sharp bends of a float64 function of p, for a rule to be cut at.

    Every cell in which a polynomial fails to match the function is halved. If there are too many, the worst are.
    """
    nodes = (1 - np.cos(np.linspace(0, np.pi, ROUGH_NODES))) / 2
    to_last_coefficients = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * nodes - 1, ROUGH_NODES - 1))[-3:].T
    starts, width, found = np.arange(-16, 16, 2) + 0.0123, 2.0, []  # offset, to keep round levels off the cells' edges
    for depth in range(42):
        levels = special.expit(starts[:, None] + width * nodes)
        values = function(levels.ravel()).reshape(levels.shape)
        values = np.where(np.isfinite(values), values, 0)
        rounding = 1e-15 * (1 + np.exp(starts)) * np.ptp(values, axis=1) / width  # what rounding p does to them
        misfit = np.abs(values @ to_last_coefficients).max(1)
        rough = misfit > 1e-9 * np.abs(values).max(1) + rounding
        if depth:  # a rough cell whose halves are both smooth needs one cut, between them
            found.extend(starts[1::2][~rough[::2] & ~rough[1::2]])
        width /= 2
        worst = np.argsort(-(misfit * levels[:, 0] * (1 - levels[:, 0]))[rough])[: ROUGH_CELLS // 2]
        starts = (starts[rough][worst, None] + [0, width]).ravel()
        if not starts.size:
            break
    return np.unique([*found, *starts[1::2]])
