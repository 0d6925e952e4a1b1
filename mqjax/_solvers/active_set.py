"""Exact nonnegative least squares on a square, nonsingular factor: the method of Lawson and Hanson, from any start.

Each step takes one Householder QR of the factor, with the columns in use first. No Gram matrix is formed, so
collinear columns cost half as many digits, and the gradient of every other column comes out already projected.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mqjax._numerics.elementary import matmul
from mqjax._numerics.loops import until_done
from mqjax._solvers.problem import positive_or_one

_LANE_ENTRIES = 2**16  # of the factors that advance together


class Nonnegative(NamedTuple):
    """min ‖factor @ x − target‖² + linear · x. The factor includes the ridge `tie_break`."""

    factor: Array
    target: Array
    linear: Array | None
    tie_break: Array
    allowed: Array
    signed: Array

    def normalised(self) -> tuple[Nonnegative, Array]:
        """The same problem with columns and target of unit length, and what one unit of its x is worth."""
        norms = positive_or_one(jnp.sqrt((self.factor**2).sum(0)))
        length = positive_or_one(jnp.sqrt((self.target**2).sum()))
        linear = None if self.linear is None else self.linear / (norms * length)
        unit = self._replace(
            factor=self.factor / norms, target=self.target / length, linear=linear, tie_break=self.tie_break / norms**2
        )
        return unit, length / norms


class _State(NamedTuple):
    x: Array  # feasible throughout
    polished: Array  # x, with the tie-break's bias taken out
    free: Array
    caution: Array  # how many roundings a gradient must exceed; it grows whenever noise is caught misleading us
    steps: Array
    optimal: Array
    done: Array


class Result(NamedTuple):
    x: Array
    optimal: Array  # whether the method ended by itself
    optimality: Array  # the largest violation of the optimality conditions, checked apart from the iteration


def _solve_triangle(triangle: Array, right: Array, transposed: bool = False) -> Array:
    """`triangle` holds Rᵀ, which is how LAPACK leaves it."""
    solved = lax.linalg.triangular_solve(triangle, right[None], lower=True, transpose_a=transposed)
    return solved[0]


def _reach(x: Array, goal: Array, blocked: Array) -> Array:
    """For each entry, the share of the way from x to `goal` at which it hits zero."""
    return jnp.where(blocked, jnp.minimum(x / positive_or_one(x - goal), 1), jnp.inf)


def _step(limit: int, problem: Nonnegative, state: _State) -> _State:
    size, eps = len(state.x), float(jnp.finfo(state.x.dtype).eps)
    index = jnp.arange(size, dtype=jnp.int32)
    earlier = (state.free & (index < index[:, None])).sum(1, dtype=jnp.int32)
    count = state.free.sum(dtype=jnp.int32)
    place = jnp.where(state.free, earlier, count + index - earlier)
    order = ((place == index[:, None]) * index).sum(1, dtype=jnp.int32)

    def arrange(array: Array, by: Array = order) -> Array:
        return array.at[by].get(mode="promise_in_bounds", wrap_negative_indices=False)

    columns = jnp.concatenate([arrange(problem.factor.T), problem.target[None]])
    packed, _ = jnp.linalg.qr(columns.T, mode="raw")
    rotated, target, used = jnp.where(index <= index[:, None], packed[:size], 0), packed[size], index < count
    triangle = jnp.where(used[:, None], rotated, index == index[:, None])

    residual, cost = jnp.where(used, 0, target), jnp.zeros_like(target)
    if problem.linear is not None:
        cost = arrange(problem.linear) / 2
        residual += _solve_triangle(triangle, jnp.where(used, cost, 0), transposed=True)
    goal = _solve_triangle(triangle, jnp.where(used, target - residual, 0))
    bias = _solve_triangle(triangle, _solve_triangle(triangle, arrange(problem.tie_break) * goal, transposed=True))
    descent = (rotated * residual).sum(1) - cost
    novelty = jnp.sqrt((jnp.where(used, 0, rotated) ** 2).sum(1))  # a column's distance from those in use
    goal, bias, descent, novelty = arrange(jnp.stack([goal, bias, descent, novelty], axis=1), place).T

    bounded = state.free & ~problem.signed
    reach = _reach(state.x, goal, bounded & (goal <= 2 * eps))
    share = reach.min()
    feasible = share > 1
    noise = state.caution * eps * (jnp.sqrt((residual**2).sum()) + novelty)
    gain = jnp.where(problem.allowed & ~state.free & (descent > noise), descent, 0)
    optimal = feasible & (gain.max() == 0)
    free = jnp.where(feasible, state.free | ((index == gain.argmax()) & ~optimal), state.free & (reach > share))
    x = jnp.where(feasible, goal, jnp.where(free, state.x + jnp.minimum(share, 1) * (goal - state.x), 0))
    x = jnp.where(problem.signed, x, jnp.maximum(x, 0))

    polished = goal + jnp.minimum(_reach(goal, goal + bias, bounded & (goal + bias < 0)).min(), 1) * bias
    polished = jnp.where(problem.signed | (polished > 8 * eps), polished, 0)
    misled = (share == 0) | (state.steps > 5 * size + 20)
    caution, steps = state.caution * jnp.where(misled, 2, 1), state.steps + 1
    done = optimal | (steps >= limit) | jnp.isnan(x).any()
    return _State(x, jnp.where(optimal, polished, x), free, caution, steps, optimal, done)


def solve(problem: Nonnegative, start: Array, max_steps: int | None) -> Result:
    """Solve a normalised problem from a feasible start."""
    size = len(start)
    free = problem.allowed & (problem.signed | (start > 0))
    x, no = jnp.where(free, start, 0), jnp.zeros((), bool)
    first = _State(x, x, free, jnp.full((), 2, start.dtype), jnp.zeros((), jnp.int32), no, no)
    last = until_done(partial(_step, max_steps or 8 * size + 100), problem, first, max(4, _LANE_ENTRIES // size**2))

    gradient = matmul(matmul(problem.factor, last.x) - problem.target, problem.factor)
    gradient = gradient if problem.linear is None else gradient + problem.linear / 2
    violation = jnp.where(problem.signed | (last.x > 0), jnp.abs(gradient), jnp.maximum(-gradient, 0))
    return Result(last.polished, last.optimal, jnp.where(problem.allowed, violation, 0).max())
