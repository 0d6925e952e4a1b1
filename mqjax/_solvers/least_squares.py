"""Squared loss: one QR to a square factor, a first-order start, then the active-set method.

Linear constraints are met by the method of multipliers. Each becomes a heavy row with a nonnegative slack, so every
round is again a nonnegative least-squares problem.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mqjax._numerics import linalg
from mqjax._numerics.elementary import matmul
from mqjax._runtime.loops import until_done
from mqjax._solvers import active_set
from mqjax._solvers.active_set import Nonnegative
from mqjax._solvers.first_order import rough_solution
from mqjax._solvers.options import Solver
from mqjax._solvers.problem import Problem, Solution, by_precision, positive_or_one
from mqjax._solvers.status import Status

_MAX_ROUNDS = 40


def default_tolerance(dtype: jnp.dtype) -> float:
    return by_precision(dtype, 1e-9, 1e-4)


def _compress(problem: Problem) -> Nonnegative:
    # Smoothness rows may be huge, and Householder's QR likes its large rows first.
    root, smooth = jnp.sqrt(problem.weights), jnp.sqrt(problem.smoothness) * problem.penalty
    plain = problem.unique is not None and not len(problem.bounds)
    ridge = jnp.diag(jnp.sqrt(problem.ridge + problem.tie_break if plain else problem.ridge))
    q, factor = linalg.qr(jnp.concatenate([smooth, root[:, None] * problem.matrix, ridge]))
    target = matmul(root * problem.target, q[len(smooth) : len(smooth) + len(root)])
    size = (problem.weights * problem.target**2).sum()
    tie_break = None if plain else problem.tie_break
    return Nonnegative(factor, target, problem.linear, tie_break, problem.allowed, problem.signed, size)


def solve(problem: Problem, options: Solver, start: Array | None = None) -> Solution:
    reduced = _compress(problem)
    unit, worth = reduced.normalised()
    if start is None:
        start = worth * rough_solution(
            options.backend, unit.factor, unit.target, unit.linear, unit.allowed, unit.signed
        )
    if len(problem.bounds):
        result, status, multipliers = _constrained(problem, reduced, start, options.max_steps)
    else:
        result = active_set.solve(unit, start / worth, options.max_steps)
        result, multipliers = result._replace(x=result.x * worth), problem.bounds
        status = jnp.where(result.optimal, Status.OK, Status.STEP_LIMIT)
    checked = result.optimality <= (options.tolerance or default_tolerance(problem.dtype))
    status = jnp.where((status == Status.OK) & ~checked, Status.STEP_LIMIT, status).astype(jnp.int32)
    influence = 2 * problem.residual(result.x)
    return Solution(result.x, status, result.optimality, influence, None, multipliers, result.strength)


class _Round(NamedTuple):
    result: active_set.Result
    shift: Array  # the multipliers, in the units of the bounds
    engaged: Array  # constraints join only once violated, so that a loose one costs no digits
    stiffness: Array
    error: Array
    rounds: Array
    status: Array
    done: Array


def _largest_norm(reduced: Nonnegative) -> Array:
    return positive_or_one(jnp.sqrt((reduced.factor**2).sum(0).max()))


def _round(max_steps: int | None, constants: tuple[Nonnegative, Array, Array], state: _Round) -> _Round:
    reduced, rows, bounds = constants
    assert reduced.tie_break is not None
    count, dtype = len(bounds), bounds.dtype
    eps, size = float(jnp.finfo(dtype).eps), _largest_norm(reduced)
    heavy = jnp.where(state.engaged, state.stiffness * size, 0)
    goal = jnp.where(state.engaged, bounds, 0) + state.shift
    zeros, corner = jnp.zeros(count, dtype), jnp.zeros((len(state.result.x), count), dtype)
    unit, worth = Nonnegative(
        jnp.block([[-jnp.eye(count, dtype=dtype), heavy[:, None] * rows], [corner, reduced.factor]]),
        jnp.concatenate([heavy * goal, reduced.target]),
        None if reduced.linear is None else jnp.concatenate([zeros, reduced.linear]),
        jnp.concatenate([zeros, reduced.tie_break]),
        jnp.concatenate([state.engaged, reduced.allowed]),
        jnp.concatenate([zeros > 0, reduced.signed]),
        reduced.size,
    ).normalised()
    slack = heavy * jnp.maximum(matmul(rows, state.result.x) - goal, 0)
    result = active_set.solve(unit, jnp.concatenate([slack, state.result.x]) / worth, max_steps)
    x = (result.x * worth)[count:]

    shortfall = bounds - matmul(rows, x)
    shift = jnp.where(state.engaged & (result.x[:count] == 0), jnp.maximum(state.shift + shortfall, 0), 0)
    magnitude = 1 + jnp.where(jnp.isfinite(bounds), jnp.abs(bounds), 0) + matmul(jnp.abs(rows), jnp.abs(x))
    error = (jnp.maximum(shortfall, jnp.abs(shift - state.shift)) / magnitude).max()
    joining = ~state.engaged & (shortfall > 4 * eps * magnitude)
    slow = ~joining.any() & (error > state.error / 10)
    stiffest = state.stiffness >= eps**-0.55
    close = (error <= by_precision(dtype, 1e-10, 1e-5)) & ~joining.any()
    met = close & (slow | (error <= by_precision(dtype, 1e-13, 5e-7)))
    # Rows this heavy leave only the least violation that any x can reach.
    hopeless = slow & stiffest & (error > 0.9 * state.error) & ~close
    status = jnp.where(result.optimal & met, Status.OK, Status.STEP_LIMIT)
    status = jnp.where(result.optimal & hopeless, Status.INFEASIBLE, status).astype(jnp.int32)
    done = met | hopeless | ~result.optimal | (state.rounds + 1 >= _MAX_ROUNDS)
    growth = jnp.where(slow & ~stiffest & ~done, by_precision(dtype, 30, 5), 1).astype(dtype)
    return _Round(
        result._replace(x=x, optimality=jnp.maximum(result.optimality, error)),
        shift / growth**2,
        state.engaged | joining,
        state.stiffness * growth,
        jnp.where(joining.any(), jnp.inf, error),
        state.rounds + 1,
        status,
        done,
    )


def _constrained(
    problem: Problem, reduced: Nonnegative, start: Array, max_steps: int | None
) -> tuple[active_set.Result, Array, Array]:
    dtype, zeros, count = problem.dtype, jnp.zeros_like(problem.bounds), jnp.zeros((), jnp.int32)
    stiffness, unknown = jnp.asarray(jnp.finfo(dtype).eps ** -0.2, dtype), jnp.asarray(jnp.inf, dtype)
    first = _Round(
        active_set.Result(start, count > 0, unknown, unknown),
        zeros,
        zeros > 0,
        stiffness,
        unknown,
        count,
        count,
        count > 0,
    )
    rows = jnp.where(problem.allowed, problem.constraints, 0)
    last = until_done(partial(_round, max_steps), (reduced, rows, problem.bounds), first, lanes=128)
    return last.result, last.status, 2 * (last.stiffness * _largest_norm(reduced)) ** 2 * last.shift
