"""Exact nonnegative least squares: the method of Lawson and Hanson, from any feasible start.

Each step takes one Householder QR of the factor, with the columns in use first. No Gram matrix is formed, so
collinear columns cost half as many digits, and the gradient of every other column comes out already projected.

A small ridge, the tie-break, keeps every step nonsingular and picks the optimum of least norm. Its bias is then
removed by the proximal method: the ridge is recentred on each optimum, and weakened, until the answer stops moving.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mqjax._numerics.elementary import matmul
from mqjax._numerics.loops import until_done
from mqjax._solvers.problem import by_precision, positive_or_one

_LANE_ENTRIES = 2**16  # of the factors that advance together


class Nonnegative(NamedTuple):
    """min ‖factor @ x − target‖² + linear · x."""

    factor: Array
    target: Array
    linear: Array | None
    tie_break: Array
    allowed: Array
    signed: Array
    size: Array  # the sum of squares beside which the tie-break's bias must vanish

    def normalised(self) -> tuple[Nonnegative, Array]:
        """The same problem with columns and target of unit length, and what one unit of its x is worth."""
        norms = positive_or_one(jnp.sqrt((self.factor**2).sum(0) + self.tie_break))
        length = positive_or_one(jnp.sqrt((self.target**2).sum()))
        unit = self._replace(
            factor=self.factor / norms,
            target=self.target / length,
            linear=None if self.linear is None else self.linear / (norms * length),
            tie_break=self.tie_break / norms**2,
            size=self.size / length**2,
        )
        return unit, length / norms


class _State(NamedTuple):
    x: Array  # feasible throughout
    free: Array
    centre: Array  # of the ridge
    strength: Array  # the share of the tie-break that is in force
    recentred: Array
    caution: Array  # how many roundings a gradient must exceed; it grows whenever noise is caught misleading us
    steps: Array
    optimal: Array
    done: Array


class Result(NamedTuple):
    x: Array
    optimal: Array  # whether the method ended by itself
    optimality: Array  # the largest violation of the optimality conditions, checked apart from the iteration
    strength: Array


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

    ridge = jnp.sqrt(state.strength * problem.tie_break)
    data = jnp.concatenate([arrange(problem.factor.T), problem.target[None]])
    anchors = jnp.concatenate([jnp.where(order[:, None] == index, ridge, 0), (ridge * state.centre)[None]])
    packed = jnp.linalg.qr(jnp.concatenate([data, anchors], axis=1).T, mode="raw")[0]
    leftover, packed = packed[size, size], packed[:, :size]
    rotated, target, used = jnp.where(index <= index[:, None], packed[:size], 0), packed[size], index < count
    triangle = jnp.where(used[:, None], rotated, index == index[:, None])

    residual, cost = jnp.where(used, 0, target), jnp.zeros_like(target)
    if problem.linear is not None:
        cost = arrange(problem.linear) / 2
        residual += _solve_triangle(triangle, jnp.where(used, cost, 0), transposed=True)
    goal = _solve_triangle(triangle, jnp.where(used, target - residual, 0))
    descent = (rotated * residual).sum(1) - cost
    novelty = jnp.sqrt((jnp.where(used, 0, rotated) ** 2).sum(1))  # a column's distance from those in use
    goal, descent, novelty = arrange(jnp.stack([goal, descent, novelty], axis=1), place).T
    misfit = (residual**2).sum() + leftover**2

    bounded = state.free & ~problem.signed
    reach = _reach(state.x, goal, bounded & (goal <= 4 * eps))
    share = reach.min()
    feasible = share > 1
    noise = state.caution * eps * (jnp.sqrt(misfit) + novelty)
    gain = jnp.where(problem.allowed & ~state.free & (descent > noise), descent, 0)
    settled = feasible & (gain.max() == 0)
    free = jnp.where(feasible, state.free | ((index == gain.argmax()) & ~settled), state.free & (reach > share))
    x = jnp.where(feasible, goal, jnp.where(free, state.x + jnp.minimum(share, 1) * (goal - state.x), 0))
    x = jnp.where(problem.signed, x, jnp.maximum(x, 0))

    # What is left to gain is at most the geometric mean of this pull and the ridge's cost at the true optimum.
    pull = ((ridge * (x - state.centre)) ** 2).sum()
    negligible = by_precision(x.dtype, 1e-13, 1e-9) * (problem.size + 100 * misfit)
    optimal = settled & ((pull <= negligible) | (state.strength < 1e-9))
    again = settled & ~optimal
    misled = (share == 0) | (state.steps > 5 * size + 20)
    return _State(
        x=x,
        free=free,
        centre=jnp.where(again, x, state.centre),
        strength=jnp.where(again & state.recentred, state.strength / 10, state.strength),
        recentred=state.recentred | again,
        caution=jnp.where(misled, 2 * state.caution, state.caution),
        steps=state.steps + 1,
        optimal=optimal,
        done=optimal | (state.steps + 1 >= limit) | jnp.isnan(x).any(),
    )


def solve(problem: Nonnegative, start: Array, max_steps: int | None) -> Result:
    """Solve a normalised problem from a feasible start."""
    size = len(start)
    free = problem.allowed & (problem.signed | (start > 0))
    x, no = jnp.where(free, start, 0), jnp.zeros((), bool)
    one = jnp.ones((), start.dtype)
    first = _State(x, free, jnp.zeros_like(x), one, no, 2 * one, jnp.zeros((), jnp.int32), no, no)
    last = until_done(partial(_step, max_steps or 8 * size + 100), problem, first, max(4, _LANE_ENTRIES // size**2))

    gradient = matmul(matmul(problem.factor, last.x) - problem.target, problem.factor)
    gradient += last.strength * problem.tie_break * (last.x - last.centre)
    gradient = gradient if problem.linear is None else gradient + problem.linear / 2
    violation = jnp.where(problem.signed | (last.x > 0), jnp.abs(gradient), jnp.maximum(-gradient, 0))
    return Result(last.x, last.optimal, jnp.where(problem.allowed, violation, 0).max(), last.strength)
