"""Unconstrained minimisation: optax's L-BFGS directions, with a line search that survives kinks and infinities.

optax's own line searches interpolate, which fails beyond the edge of a support, where the objective is infinite.
This one brackets a weak Wolfe step (Lewis and Overton, 2013). It shares one loop with the outer iteration, so the
objective is compiled once, and a batch never waits for one member's line search.

Each pass of that loop evaluates one trial step. It then either narrows the bracket, or moves and starts a new line.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._numerics.elementary import matmul

if TYPE_CHECKING:
    import optax

_Pytree = TypeVar("_Pytree")

_MEMORY = 20  # the past steps from which L-BFGS estimates curvature
_MAX_TRIALS = 24  # in one line search
_PATIENCE = 10  # line searches in a row without progress
_GROWTH = 4  # the factor between trial steps, until there is one too short and one too long to bisect
_NOISE_ROUNDINGS = 8  # values closer than this can't be ranked

# The weak Wolfe conditions, as shares of the slope at the start of the line.
_SUFFICIENT_DECREASE = 1e-4  # the value must fall at this rate, or the step is too long
_CURVATURE = 0.9  # the slope must flatten to this, or the step is too short
_MOST_REBOUND = 0.8  # a parabola whose slope has turned upward by no more than this has gone down

# At a kink the gradient never vanishes. A search that stalls with one larger than this has met a wall instead.
_KINK_GRADIENT = 0.05


class Minimum(NamedTuple):
    x: Array
    converged: Array


class _Evaluation(NamedTuple):
    x: Array
    value: Array
    gradient: Array


class _LineSearch(NamedTuple):
    direction: Array
    step: Array  # the next to try
    short: Array  # the longest step known to be too short
    long: Array  # the shortest step known to be too long
    trials: Array


class _Descent(NamedTuple):
    point: _Evaluation  # where the present line starts
    line: _LineSearch
    memory: optax.ScaleByLBFGSState
    idle: Array  # line searches in a row without progress
    evaluations: Array


def minimise(objective: Callable[[Array], Array], start: Array, max_steps: int, *, progress: float) -> Minimum:
    """A local minimum of an objective whose values and arguments are of order 1, in at most `max_steps` evaluations.

    `start` is a vector. A line search that gains less than `progress` counts as idle.
    """
    tolerance = 2e-5 if start.dtype == jnp.float32 else 1e-8  # on the gradient; about its rounding error in float32

    def unfinished(state: _Descent) -> Array:
        hopeless = (state.evaluations > 0) & ~jnp.isfinite(state.point.value)
        steep = _steepness(state.point) > tolerance
        return steep & (state.idle < _PATIENCE) & (state.evaluations < max_steps) & ~hopeless

    first = _first_state(start)
    last = lax.while_loop(unfinished, partial(_step, objective, progress, first), first)
    stalled = last.idle >= _PATIENCE
    return Minimum(last.point.x, converged=_steepness(last.point) <= jnp.where(stalled, _KINK_GRADIENT, tolerance))


def _lbfgs() -> optax.GradientTransformation:
    import optax

    return optax.scale_by_lbfgs(_MEMORY)


def _first_state(start: Array) -> _Descent:
    """The first line has no direction, so its first trial only evaluates the start."""
    # Every leaf is made from `start`, so that under `shard_map` it varies between devices as `start` does.
    zero = jnp.zeros_like(start, shape=())
    count = jnp.zeros_like(start, jnp.int32, shape=())
    nowhere = jnp.zeros_like(start)
    memory = jax.tree.map(lambda leaf: leaf + (count if leaf.dtype == jnp.int32 else zero), _lbfgs().init(start))
    return _Descent(
        point=_Evaluation(start, value=zero + jnp.inf, gradient=nowhere),
        line=_LineSearch(nowhere, step=zero + 1, short=zero, long=zero + jnp.inf, trials=count),
        memory=memory._replace(weights_memory=memory.weights_memory.astype(start.dtype)),
        idle=count,
        evaluations=count,
    )


def _step(objective: Callable[[Array], Array], progress: float, blank: _Descent, state: _Descent) -> _Descent:
    """Evaluate one trial. `blank` is the first state, which supplies a fresh bracket and an empty memory."""
    x = state.point.x + state.line.step * state.line.direction
    trial = _Evaluation(x, *jax.value_and_grad(objective)(x))
    lower, wolfe = _test_step(state.point, state.line, trial)
    still_searching = state._replace(line=_narrow(state.line, lower))

    reached = _choose(lower, trial, state.point)
    # Only a Wolfe step is sure to keep the estimate of curvature positive. After any other, start it afresh.
    ascent, memory = _lbfgs().update(reached.gradient, _choose(wolfe, state.memory, blank.memory), reached.x)
    moved = state._replace(
        point=reached,
        line=blank.line._replace(direction=-ascent),
        memory=memory,
        idle=_count_idle(state, reached, wolfe, progress),
    )

    line_ends = wolfe | (state.line.trials >= _MAX_TRIALS)
    return _choose(line_ends, moved, still_searching)._replace(evaluations=state.evaluations + 1)


def _test_step(point: _Evaluation, line: _LineSearch, trial: _Evaluation) -> tuple[Array, Array]:
    """Whether the trial is low enough, and whether it is a weak Wolfe step: low enough, and not too short."""
    slope_before = matmul(point.gradient, line.direction)
    slope_after = matmul(trial.gradient, line.direction)
    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.gradient).all()
    by_value = trial.value <= point.value + _SUFFICIENT_DECREASE * line.step * slope_before
    # Once values differ only by rounding, slopes still tell whether the step went down (Hager and Zhang, 2005).
    by_slope = (trial.value <= point.value + _noise(point.value)) & (slope_after <= -_MOST_REBOUND * slope_before)
    lower = finite & (by_value | by_slope)
    return lower, lower & (slope_after >= _CURVATURE * slope_before)


def _narrow(line: _LineSearch, lower: Array) -> _LineSearch:
    """The bracket after a trial that was no Wolfe step: too short if it was `lower`, and otherwise too long."""
    short = jnp.where(lower, line.step, line.short)
    long = jnp.where(lower, line.long, line.step)
    inside = jnp.where(short > 0, (short + long) / 2, long / _GROWTH)
    step = jnp.where(jnp.isinf(long), _GROWTH * short, inside)
    # The last trial returns to a step known to be lower, so that a failed search keeps what it gained.
    step = jnp.where(line.trials == _MAX_TRIALS - 1, short, step)
    return _LineSearch(line.direction, step, short, long, line.trials + 1)


def _count_idle(state: _Descent, reached: _Evaluation, wolfe: Array, progress: float) -> Array:
    """A line search that fails as well as gains nothing uses half the patience: one fresh start is allowed."""
    least_gain = jnp.maximum(progress, _noise(state.point.value) / _NOISE_ROUNDINGS)
    gained = state.point.value - reached.value > least_gain
    return jnp.where(gained, 0, state.idle + jnp.where(wolfe, 1, _PATIENCE // 2))


def _noise(value: Array) -> Array:
    return _NOISE_ROUNDINGS * float(jnp.finfo(value.dtype).eps) * (1 + jnp.abs(value))


def _steepness(point: _Evaluation) -> Array:
    return jnp.where(jnp.isfinite(point.value), jnp.abs(point.gradient).max(), jnp.inf)


def _choose(condition: Array, first: _Pytree, second: _Pytree) -> _Pytree:
    """`first` if `condition`, else `second`, whose dtypes it keeps as a loop's state must."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), first, second)
