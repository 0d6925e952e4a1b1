"""Wide problems, by column generation: solve on a few columns, price the rest, swap in the most promising, and repeat.

Columns in use rank first for the next working set, so the objective doesn't rise while they fit in it. The answer is
optimal for the whole problem once no column outside has a negative gradient.
"""

from __future__ import annotations

from functools import partial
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
_STALL_COST = _MAX_ROUNDS // 10  # in rounds, so that ten without progress end the search
_STALL_ROUNDINGS = 4  # an objective that falls by no more has not moved
_NOTHING_MISSED = (1e-13, 1e-7)  # in float64 and float32: a gain this near rounding isn't worth another round


class _PricingState(NamedTuple):
    columns: Array  # the working set
    solution: Solution  # its x covers every column
    gradient: Array  # relative, of every column
    objective: Array  # infinite while the working set can't meet the constraints
    rounds: Array
    done: Array


def solve_dense(problem: Problem, loss: Loss, options: Solver, start: Array | None = None) -> Solution:
    """Solve on every column at once. Only the active-set method has a use for `start`."""
    if is_squared(loss):
        return least_squares.solve(problem, options, start)
    return interior_point.solve(problem, loss, options)


def solve(problem: Problem, loss: Loss, options: Solver, size: int, start: Array | None) -> tuple[Array, Solution]:
    """The last working set of `size` columns, and the solution, with x on every column."""
    if size >= problem.size:
        return jnp.arange(problem.size), solve_dense(problem, loss, options, start)
    loss_at_zero = (problem.weights * loss(problem.target)).sum()
    first = varying_like(_first_state(problem, loss, size, start), problem)
    last = lax.while_loop(lambda state: ~state.done, partial(_round, problem, loss, options, loss_at_zero), first)
    return last.columns, last.solution


def _first_state(problem: Problem, loss: Loss, size: int, start: Array | None) -> _PricingState:
    """Nothing is solved yet, so the first columns are priced by the squared loss's gradient at the start."""
    x = jnp.zeros(problem.size, problem.dtype) if start is None else start
    zero = jnp.zeros((), jnp.int32)
    one = jnp.ones((), problem.dtype)
    unsolved = Solution(
        x=x,
        status=zero,
        optimality=one,
        influence=2 * problem.residual(x),
        curvature=None if is_squared(loss) else jnp.zeros_like(problem.target),
        multipliers=jnp.zeros_like(problem.bounds),
        strength=one,
    )
    return _PricingState(
        columns=jnp.arange(size, dtype=jnp.int32),
        solution=unsolved,
        gradient=problem.relative_gradient(unsolved),
        objective=jnp.asarray(jnp.inf, problem.dtype),
        rounds=zero,
        done=zero > 0,
    )


def _round(problem: Problem, loss: Loss, options: Solver, loss_at_zero: Array, state: _PricingState) -> _PricingState:
    """Solve on a new working set, and price the columns that it leaves out."""
    columns = _choose_columns(problem, state.solution.x, state.gradient, len(state.columns))
    solution = solve_dense(problem.take(columns), loss, options, state.solution.x[columns])
    solution = solution.spread(columns, problem.size)
    infeasible = solution.status == Status.INFEASIBLE
    objective = jnp.where(infeasible, jnp.inf, problem.objective(loss, solution.x))

    # To first order, what the best column left out could still gain, relative to the objective at x = 0.
    gradient = problem.relative_gradient(solution)
    steepest_outside = jnp.where(problem.allowed, -gradient, 0).at[columns].set(0).max()
    relative_residual = jnp.minimum(jnp.sqrt(objective / positive_or_one(loss_at_zero)), 1)
    missed = steepest_outside * jnp.where(infeasible, 1, relative_residual)

    # Within the tolerance, rounds go on for as long as they still gain.
    rounding = _STALL_ROUNDINGS * float(jnp.finfo(problem.dtype).eps) * state.objective
    stalled = (objective >= state.objective - rounding) & ~infeasible
    good_enough = (missed <= _tolerance(problem, loss, options)) & (stalled | infeasible)
    converged = (missed <= by_precision(problem.dtype, *_NOTHING_MISSED)) | good_enough

    solution = solution._replace(
        status=jnp.where(converged, solution.status, Status.STEP_LIMIT).astype(jnp.int32),
        optimality=jnp.maximum(solution.optimality, missed),
    )
    rounds = state.rounds + jnp.where(stalled, _STALL_COST, 1)
    done = converged | (rounds >= _MAX_ROUNDS) | jnp.isnan(missed)
    return _PricingState(columns, solution, gradient, objective, rounds, done)


def _choose_columns(problem: Problem, x: Array, gradient: Array, size: int) -> Array:
    """`size` indices: the columns in use, then those along which the objective falls most steeply."""
    promise = jnp.where(problem.allowed, -jnp.tanh(gradient), -jnp.inf)
    in_use = problem.signed | (x > 0)
    return jnp.lexsort((-promise, ~in_use))[:size].astype(jnp.int32)


def _tolerance(problem: Problem, loss: Loss, options: Solver) -> float:
    default = least_squares.default_tolerance if is_squared(loss) else interior_point.default_tolerance
    return options.tolerance or default(problem.dtype)
