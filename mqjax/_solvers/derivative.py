"""The one derivative rule of every solver: differentiate the optimality conditions on the face where it ended.

Columns at zero stay at zero, and constraints that bind stay binding. At a degenerate point that is one of the
one-sided derivatives. The tie-break keeps the system nonsingular, so the result is always finite.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mqjax._numerics import linalg
from mqjax._numerics.elementary import matmul
from mqjax._runtime.defaults import with_defaults
from mqjax._solvers.problem import Problem, Solution


@jax.custom_jvp
def differentiable(problem: Problem, solution: Solution) -> Array:
    """`solution.x`, as a function of the problem."""
    return solution.x


@jax.custom_jvp
def _once(x: Array) -> Array:
    return x


@_once.defjvp
def _once_jvp(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "A fit has second derivatives only under squared loss with no constraints. Take first derivatives, or "
        "differentiate the fitted distribution in its own parameters."
    )


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


@differentiable.defjvp
@with_defaults
def _differentiable_jvp(primals: tuple[Problem, Solution], tangents: tuple[Problem, Any]) -> tuple[Array, Array]:
    problem, solution = primals
    x, dtype = differentiable(problem, solution), problem.dtype
    smooth = solution.curvature is None and not len(problem.bounds)
    point = x if smooth else _once(x)
    free = problem.allowed & (problem.signed | (solution.x > 0))
    root = _root(problem.weights if solution.curvature is None else problem.weights * solution.curvature)
    data, penalty = root[:, None] * problem.matrix, _root(problem.smoothness) * problem.penalty
    tie_break = solution.strength * problem.tie_break
    ridge = jnp.sqrt(problem.ridge + tie_break)
    # A binding constraint is a row so heavy that it holds to within the error of a derivative.
    size = jnp.sqrt(jnp.where(free, (data**2).sum(0) + (penalty**2).sum(0), 0).max()) if len(problem.bounds) else 0
    heavy = jnp.where(solution.multipliers > 0, jnp.finfo(dtype).eps ** -0.3 * size, 0).astype(dtype)

    rows = jnp.concatenate([heavy[:, None] * problem.constraints, data, penalty, jnp.diag(ridge)])
    outer, factor = linalg.qr(rows)
    inner, triangle = linalg.qr(jnp.concatenate([jnp.where(free, factor, 0), jnp.diag(~free).astype(dtype)]))

    inverse = jnp.where(free[:, None] & free, linalg.invert_triangle(triangle), 0)

    def damped(gradient: Array) -> Array:
        return matmul(inverse, matmul(gradient, inverse))

    influence = solution.influence
    if solution.curvature is None:
        # The residual of the problem with its tie-break still in: with fewer rows than columns, that small residual
        # is what turns the least-norm solution as the columns turn.
        influence = 2 * problem.residual(point - damped(tie_break * point))

    def conditions(problem: Problem) -> tuple[Array, Array]:
        bounds = jnp.where(heavy > 0, problem.bounds, 0)
        misfit = jnp.concatenate(
            [heavy * (bounds - matmul(problem.constraints, point)), root * problem.residual(point)]
        )
        return misfit, problem.gradient(point, influence, solution.multipliers)

    misfit, gradient = jax.jvp(conditions, (problem,), (tangents[0],))[1]
    change = matmul(inverse, matmul(matmul(misfit, outer[: len(misfit)]), inner[: len(x)])) - damped(gradient / 2)
    if solution.curvature is None:
        change += damped(tie_break * change)  # as the solver removes the tie-break's bias
    return x, change
