"""Unconstrained minimisation: optax's L-BFGS directions, with a line search that survives kinks and infinities.

optax's own line searches interpolate, which fails beyond the edge of a support, where the objective is infinite.
This one brackets a weak Wolfe step (Lewis and Overton, 2013). It shares one loop with the outer iteration, so the
objective is compiled once, and a batch never waits for one member's line search.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._numerics.elementary import matmul

_MEMORY = 20
_MAX_TRIALS = 24  # in one line search
_PATIENCE = 10  # line searches in a row without progress
# At a kink the gradient never vanishes. A search that stalls with one larger than this has met a wall instead.
_KINK_GRADIENT = 0.05


class Minimum(NamedTuple):
    x: Array
    converged: Array


class _Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array


class _Line(NamedTuple):
    direction: Array
    step: Array
    short: Array  # the longest step known to be too short
    long: Array  # the shortest step known to be too long
    trials: Array


class _State(NamedTuple):
    point: _Point
    line: _Line
    memory: Any
    idle: Array
    steps: Array


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), first, second)


def minimise(objective: Callable[[Array], Array], start: Array, max_steps: int, *, progress: float) -> Minimum:
    """A local minimum of an objective whose values and arguments are of order 1, in at most `max_steps` evaluations.

    A line search that gains less than `progress` counts as idle.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs(_MEMORY)
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance = 2e-5 if start.dtype == jnp.float32 else 1e-8  # on the gradient; about its rounding error in float32
    zero, count = jnp.zeros_like(start, shape=()), jnp.zeros_like(start, jnp.int32, shape=())
    blank = jax.tree.map(lambda leaf: leaf + (count if leaf.dtype == jnp.int32 else zero), lbfgs.init(start))
    blank = blank._replace(weights_memory=blank.weights_memory.astype(start.dtype))

    def new_line(direction: Array) -> _Line:
        return _Line(direction, zero + 1, zero, zero + jnp.inf, count)

    def step(state: _State) -> _State:
        point, line = state.point, state.line
        x = point.x + line.step * line.direction
        trial = _Point(x, *jax.value_and_grad(objective)(x))
        before, after = matmul(point.gradient, line.direction), matmul(trial.gradient, line.direction)
        noise = 8 * eps * (1 + jnp.abs(point.value))
        # Once values differ only by rounding, slopes still tell whether the step went down (Hager and Zhang, 2005).
        level = (trial.value <= point.value + noise) & (after <= -0.8 * before)
        finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.gradient).all()
        lower = finite & ((trial.value <= point.value + 1e-4 * line.step * before) | level)
        wolfe, exhausted = lower & (after >= 0.9 * before), line.trials >= _MAX_TRIALS

        short, long = jnp.where(lower, line.step, line.short), jnp.where(lower, line.long, line.step)
        length = jnp.where(jnp.isinf(long), 4 * short, jnp.where(short > 0, (short + long) / 2, long / 4))
        length = jnp.where(line.trials == _MAX_TRIALS - 1, short, length)
        searching = state._replace(line=_Line(line.direction, length, short, long, line.trials + 1))

        reached = _choose(lower, trial, point)
        direction, memory = lbfgs.update(reached.gradient, _choose(wolfe, state.memory, blank), reached.x)
        gained = point.value - reached.value > jnp.maximum(progress, noise / 8)
        idle = jnp.where(gained, 0, state.idle + jnp.where(wolfe, 1, _PATIENCE // 2))
        moved = _State(reached, new_line(-direction), memory, idle, state.steps)
        return _choose(wolfe | exhausted, moved, searching)._replace(steps=state.steps + 1)

    def steepness(state: _State) -> Array:
        return jnp.where(jnp.isfinite(state.point.value), jnp.abs(state.point.gradient).max(), jnp.inf)

    def unfinished(state: _State) -> Array:
        hopeless = (state.steps > 0) & ~jnp.isfinite(state.point.value)
        return (steepness(state) > tolerance) & (state.idle < _PATIENCE) & (state.steps < max_steps) & ~hopeless

    origin = jnp.zeros_like(start)  # the first step has no direction, and only evaluates the start
    first = _State(_Point(start, zero + jnp.inf, origin), new_line(origin), blank, count, count)
    last = lax.while_loop(unfinished, step, first)
    return Minimum(last.point.x, steepness(last) <= jnp.where(last.idle >= _PATIENCE, _KINK_GRADIENT, tolerance))
