"""Wide problems: solve on a few columns, price the rest, swap in the most promising, and repeat."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mqjax._runtime.loops import varying_like
from mqjax._solvers import interior_point, least_squares
from mqjax._solvers.losses import Loss, is_squared
from mqjax._solvers.options import Solver
from mqjax._solvers.problem import Problem, Solution, by_precision, positive_or_one
from mqjax._solvers.status import Status

_MAX_ROUNDS = 200
_BLOCKS = 24  # neighbours in a dictionary are nearly equal, so the best column of each block is offered first


def solve_dense(problem: Problem, loss: Loss, options: Solver, start: Array | None = None) -> Solution:
    """Solve on every column at once. Only the active-set method has a use for `start`."""
    if is_squared(loss):
        return least_squares.solve(problem, options, start)
    return interior_point.solve(problem, loss, options)


class _Round(NamedTuple):
    columns: Array
    solution: Solution  # its x covers every column
    gradient: Array
    objective: Array
    rounds: Array
    done: Array


def _choose(problem: Problem, x: Array, gradient: Array, size: int) -> Array:
    promise = jnp.where(problem.allowed, -jnp.tanh(gradient), -jnp.inf)
    blocks = jnp.pad(promise, (0, -len(x) % _BLOCKS), constant_values=-jnp.inf).reshape(_BLOCKS, -1)
    leads = ((jnp.arange(blocks.shape[1]) == blocks.argmax(1)[:, None]) & (blocks > 0)).ravel()[: len(x)]
    rank = jnp.where(problem.signed | (x > 0), 3, leads + (promise > 0))
    return jnp.lexsort((-promise, -rank))[:size].astype(jnp.int32)


def solve(problem: Problem, loss: Loss, options: Solver, size: int, start: Array | None) -> tuple[Array, Solution]:
    """The last working set of `size` columns, and the solution, with x on every column."""
    if size >= problem.size:
        return jnp.arange(problem.size), solve_dense(problem, loss, options, start)
    dtype, eps = problem.dtype, float(jnp.finfo(problem.dtype).eps)
    scale = (problem.weights * loss(problem.target)).sum()

    def advance(state: _Round) -> _Round:
        columns = _choose(problem, state.solution.x, state.gradient, size)
        solution = solve_dense(problem.take(columns), loss, options, state.solution.x[columns])
        solution = solution.spread(columns, problem.size)
        gradient = problem.relative_gradient(solution)
        infeasible = solution.status == Status.INFEASIBLE
        objective = jnp.where(infeasible, jnp.inf, problem.objective(loss, solution.x))
        # To first order, what the best column left out could still gain, relative to the objective at x = 0.
        outside = jnp.where(problem.allowed, -gradient, 0).at[columns].set(0).max()
        missed = outside * jnp.where(infeasible, 1, jnp.minimum(jnp.sqrt(objective / positive_or_one(scale)), 1))
        stalled = (objective >= state.objective - 4 * eps * state.objective) & ~infeasible
        tolerance = options.tolerance or (least_squares if is_squared(loss) else interior_point).default_tolerance(
            dtype
        )
        done = (missed <= by_precision(dtype, 1e-13, 1e-7)) | (missed <= tolerance) & (stalled | infeasible)
        status = jnp.where(done, solution.status, Status.STEP_LIMIT).astype(jnp.int32)
        solution = solution._replace(status=status, optimality=jnp.maximum(solution.optimality, missed))
        rounds = state.rounds + jnp.where(stalled, _MAX_ROUNDS // 10, 1)
        return _Round(
            columns, solution, gradient, objective, rounds, done | (rounds >= _MAX_ROUNDS) | jnp.isnan(missed)
        )

    columns = jnp.arange(size, dtype=jnp.int32)
    x = jnp.zeros(problem.size, dtype) if start is None else start
    curvature = None if is_squared(loss) else jnp.zeros_like(problem.target)
    count, one = jnp.zeros((), jnp.int32), jnp.ones((), dtype)
    blank = Solution(x, count, one, 2 * problem.residual(x), curvature, jnp.zeros_like(problem.bounds), one)
    first = _Round(columns, blank, problem.relative_gradient(blank), jnp.asarray(jnp.inf, dtype), count, count > 0)
    last = lax.while_loop(lambda state: ~state.done, advance, varying_like(first, problem))
    return last.columns, last.solution
