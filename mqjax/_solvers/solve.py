"""The entry to the solvers: choose a method, run it, and give its answer a derivative."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._solvers import subsets, working_set
from mqjax._solvers.derivative import differentiable
from mqjax._solvers.losses import Loss
from mqjax._solvers.options import Solver
from mqjax._solvers.problem import Problem, Solution
from mqjax._solvers.status import Status


class Method(NamedTuple):
    """What is known about a problem before tracing."""

    loss: Loss
    options: Solver
    working_size: int  # the most columns that are solved for at once
    counted: np.ndarray  # the columns that `max_terms` covers
    max_terms: int | None


def solve(problem: Problem, method: Method, start: Array | None = None) -> Solution:
    """Only the result's x has a derivative."""
    fixed, start = lax.stop_gradient((problem, start))
    loss, options, working_size, counted, max_terms = method
    if max_terms is not None and max_terms < counted.sum():
        columns, proven = subsets.search(fixed, loss, options, counted, max_terms, working_size)
        columns = columns if len(columns) else jnp.array([problem.size])
        solution = working_set.solve_dense(fixed.take(columns), loss, options, jnp.zeros(len(columns), fixed.dtype))
        # A search that ran out before it met the constraints has not shown that nothing can.
        unproven = ~proven & (solution.status != Status.STEP_LIMIT)
        status = jnp.where(unproven, Status.SUBSET_UNPROVEN, solution.status).astype(jnp.int32)
        solution = solution._replace(
            x=jnp.where(solution.status == Status.INFEASIBLE, jnp.nan, solution.x), status=status
        )
    else:
        columns, solution = working_set.solve(fixed, loss, options, working_size, start)
        if working_size >= problem.size:
            return _attach(problem, solution)
        solution = solution._replace(x=solution.x[columns])
    return _attach(problem.take(columns), solution).spread(columns, problem.size)


def _attach(problem: Problem, solution: Solution) -> Solution:
    """Where there is no answer, x becomes 0 so that no NaN reaches a derivative, and `optimality` becomes NaN."""
    finite = jnp.isfinite(solution.x).all()
    usable = finite & (solution.status != Status.INFEASIBLE)
    explained = (solution.status == Status.INFEASIBLE) | (solution.status == Status.SUBSET_UNPROVEN)
    clean = solution._replace(
        x=jnp.where(usable, solution.x, 0),
        status=jnp.where(finite | explained, solution.status, Status.NON_FINITE).astype(jnp.int32),
        optimality=jnp.where(usable, solution.optimality, jnp.nan),
        influence=jnp.where(usable, solution.influence, 0),
        multipliers=jnp.where(usable, solution.multipliers, 0),
    )
    return clean._replace(x=differentiable(problem, clean))
