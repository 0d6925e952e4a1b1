"""Exact nonnegative least squares: the method of Lawson and Hanson, from any feasible start.

A small ridge, the tie-break, keeps every step nonsingular and picks the optimum of least norm. Its bias is then
removed by the proximal method: the ridge is recentred on each optimum, and weakened, until the answer stops moving.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mqjax._numerics.elementary import matmul
from mqjax._runtime.loops import until_done
from mqjax._solvers import face
from mqjax._solvers.problem import by_precision, positive_or_one

_LANES = 32  # their factors fit in a core's cache


class Nonnegative(NamedTuple):
    """min ‖factor @ x − target‖² + linear · x."""

    factor: Array  # upper triangular
    target: Array
    linear: Array | None
    tie_break: Any  # None if the factor includes it, and its bias is too small to need removing
    allowed: Array
    signed: Array
    size: Array  # the sum of squares beside which the tie-break's bias must vanish

    def normalised(self) -> tuple[Nonnegative, Array]:
        """The same problem with columns and target of unit length, and what one unit of its x is worth."""
        norms = positive_or_one(jnp.sqrt((self.factor**2).sum(0) + (0 if self.tie_break is None else self.tie_break)))
        length = positive_or_one(jnp.sqrt((self.target**2).sum()))
        unit = self._replace(
            factor=self.factor / norms,
            target=self.target / length,
            linear=None if self.linear is None else self.linear / (norms * length),
            tie_break=None if self.tie_break is None else self.tie_break / norms**2,
            size=self.size / length**2,
        )
        return unit, length / norms


class _Anchor(NamedTuple):
    centre: Array  # of the ridge
    strength: Array  # the share of the tie-break that is in force
    recentred: Array


class _State(NamedTuple):
    x: Array  # feasible throughout
    free: Array
    anchor: _Anchor | None
    caution: Array  # how many roundings a gradient must exceed; it grows whenever noise is caught misleading us
    steps: Array  # negated once the method has ended by itself
    done: Array


class Result(NamedTuple):
    x: Array
    optimal: Array  # whether the method ended by itself
    optimality: Array  # the largest violation of the optimality conditions, checked apart from the iteration
    strength: Array


def _reach(x: Array, goal: Array, blocked: Array) -> Array:
    """For each entry, the share of the way from x to `goal` at which it hits zero."""
    return jnp.where(blocked, jnp.minimum(x / positive_or_one(x - goal), 1), jnp.inf)


def _step(limit: int, problem: Nonnegative, state: _State) -> _State:
    size, eps = len(state.x), float(jnp.finfo(state.x.dtype).eps)
    anchor = state.anchor
    ridge, centre = (None, None) if anchor is None else (anchor.strength * problem.tie_break, anchor.centre)
    current = face.Face(problem.factor, problem.target, ridge, centre, problem.linear, state.free)
    goal, descent, novelty, misfit = face.solve(current)

    bounded = state.free & ~problem.signed
    reach = _reach(state.x, goal, bounded & (goal <= 4 * eps))
    share = reach.min()
    feasible = share > 1
    noise = state.caution * eps * (jnp.sqrt(misfit) + novelty)
    gain = jnp.where(problem.allowed & ~state.free & (descent > noise), descent, 0)
    settled = feasible & (gain.max() == 0)
    free = jnp.where(
        feasible, state.free | ((jnp.arange(size) == gain.argmax()) & ~settled), state.free & (reach > share)
    )
    x = jnp.where(feasible, goal, jnp.where(free, state.x + jnp.minimum(share, 1) * (goal - state.x), 0))
    x = jnp.where(problem.signed, x, jnp.maximum(x, 0))

    optimal = settled
    if anchor is not None:
        # What is left to gain is at most this pull times the ridge's size beside its column.
        pull = (anchor.strength * problem.tie_break * (x - anchor.centre) ** 2).sum()
        negligible = by_precision(x.dtype, 1e-13, 3e-10) * (problem.size + 100 * misfit)
        optimal &= (pull <= negligible) | (anchor.strength < 1e-9)
        again = settled & ~optimal
        strength = jnp.where(again & anchor.recentred, anchor.strength / 10, anchor.strength)
        anchor = _Anchor(jnp.where(again, x, anchor.centre), strength, anchor.recentred | again)
    caution = jnp.where((share == 0) | (state.steps > 5 * size + 20), 2 * state.caution, state.caution)
    steps = state.steps + 1
    done = optimal | (steps >= limit) | jnp.isnan(misfit)
    return _State(x, free, anchor, caution, jnp.where(optimal, -steps, steps), done)


def solve(problem: Nonnegative, start: Array, max_steps: int | None) -> Result:
    """Solve a normalised problem from a feasible start."""
    size = len(start)
    free = problem.allowed & (problem.signed | (start > 0))
    x, no = jnp.where(free, start, 0), jnp.zeros((), bool)
    one = jnp.ones((), start.dtype)
    anchor = None if problem.tie_break is None else _Anchor(jnp.zeros_like(x), one, no)
    first = _State(x, free, anchor, 2 * one, jnp.zeros((), jnp.int32), no)
    last = until_done(partial(_step, max_steps or 8 * size + 100), problem, first, _LANES)

    gradient = matmul(matmul(problem.factor, last.x) - problem.target, problem.factor)
    if last.anchor is not None:
        gradient += last.anchor.strength * problem.tie_break * (last.x - last.anchor.centre)
    gradient = gradient if problem.linear is None else gradient + problem.linear / 2
    violation = jnp.where(problem.signed | (last.x > 0), jnp.abs(gradient), jnp.maximum(-gradient, 0))
    strength = one if last.anchor is None else last.anchor.strength
    return Result(last.x, last.steps < 0, jnp.where(problem.allowed, violation, 0).max(), strength)
