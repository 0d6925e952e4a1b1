"""Roots of increasing functions, elementwise, and their implicit derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._runtime.defaults import with_defaults

# Bisection alone takes 61 steps to shrink the widest bracket to an ulp, and at worst every second step bisects.
_MAX_STEPS = 128

Residual = Callable[[Array, Any], Array]


class _Search(NamedTuple):
    x: Array
    previous: Array
    previous_value: Array
    lower: Array
    upper: Array
    earlier_move: Array
    done: Array
    steps: Array


def with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The value and derivative of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def find_root(
    residual: Residual,
    parameters: Any,
    start: Array,
    lower: Any,
    upper: Any,
    *,
    known: tuple[Array, Array] | None = None,
    unit: Any = 1.0,
    noise: Any = 0.0,
) -> Array:
    """Where the increasing `residual(x, parameters)` changes sign, by secant steps inside a shrinking bracket.

    Secant steps need no derivative, which halves the code to compile, and per evaluation they beat Newton's.
    `known` is a point near `start` with its residual. The root is resolved to rounding relative to `unit + |x|`, or
    until the residual is within `noise` of zero. It has no derivative: `implicit_root` gives it one.
    """
    fixed = lax.stop_gradient((parameters, start, lower, upper, known or (start, jnp.nan), unit, noise))
    parameters, start, lower, upper, (previous, previous_value), unit, noise = fixed
    eps = float(jnp.finfo(start.dtype).eps)

    def step(search: _Search) -> _Search:
        x, value = search.x, residual(search.x, parameters)
        below, above = jnp.where(value <= 0, x, search.lower), jnp.where(value <= 0, search.upper, x)
        size, last_move, inward = unit + jnp.abs(x), jnp.abs(x - search.previous), jnp.where(value <= 0, 1, -1)
        move = jnp.abs(value) * (last_move / jnp.abs(value - search.previous_value))
        inside = (move <= above - below) & (move > 0)
        # The next error is about move · last_move / reach², and any singularity lies at an end of the first bracket.
        reach = jnp.minimum(jnp.minimum(x - lower, upper - x), jnp.maximum(unit, jnp.abs(x) / 16))
        converged = inside & (last_move <= reach / 64) & (move * last_move <= eps * size * reach)
        stuck = (jnp.abs(value) <= noise) | (above - below <= 4 * eps * size) | jnp.isnan(value)

        # With no point to draw a secant through, take a short step to get one.
        probing = last_move == 0
        move = jnp.where(probing, jnp.minimum(size, above - below) / 32, move)
        trusted = converged | probing | (inside & (move <= search.earlier_move / 3))
        secant = x + inward * jnp.where(converged, move, jnp.maximum(move, 2 * eps * size))
        # Across many orders of magnitude, bisect the exponent.
        near, far = jnp.minimum(jnp.abs(below), jnp.abs(above)), jnp.where(below + above < 0, below, above)
        geometric = jnp.sign(far) * jnp.sqrt((unit + near) * jnp.abs(far))
        wide = (jnp.abs(far) > 4 * (unit + near)) & (unit + near > 0)
        middle = jnp.where(wide, geometric, below / 2 + above / 2)

        new = jnp.where(search.done | (stuck & ~converged), x, jnp.where(trusted, secant, middle))
        earlier_move = jnp.where(search.steps < 2, jnp.inf, last_move)
        return _Search(new, x, value, below, above, earlier_move, search.done | converged | stuck, search.steps + 1)

    # Every carry derives from the parameters, so that it varies over the same devices as they do.
    leaves = jax.tree.leaves(parameters)
    zero = sum((jnp.zeros_like(leaf, dtype=start.dtype, shape=()) for leaf in leaves), jnp.zeros_like(start))
    floats = (zero + each for each in (start, previous, previous_value, lower, upper, jnp.inf))
    first = _Search(*floats, zero > 0, jnp.zeros_like(zero, dtype=jnp.int32, shape=()))  # type: ignore[call-arg]
    return lax.while_loop(lambda search: ~search.done.all() & (search.steps < _MAX_STEPS), step, first).x


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(residual: Residual, parameters: Any, root: Array) -> Array:
    """`root`, with derivatives of every order from `residual(root, parameters) = 0`; zero where that is flat."""
    return root


@implicit_root.defjvp
@with_defaults
def _implicit_root_jvp(residual: Residual, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters = primals[0]
    root = implicit_root(residual, *primals)
    _, slope = with_slope(lambda x: residual(x, parameters), root)
    _, shift = jax.jvp(lambda parameters: residual(root, parameters), (parameters,), (tangents[0],))
    regular = (slope >= jnp.finfo(root.dtype).tiny) & jnp.isfinite(slope)
    return root, jnp.where(regular, -shift / jnp.where(regular, slope, 1), 0)
