"""The entry to the solvers: pick a kernel from the problem's form, run it, and give its answer a derivative.

| Form | Kernel |
|---|---|
| At most `max_terms` columns | `subsets` |
| Many columns | `working_set`, around one of the next two |
| Squared loss | `least_squares` |
| Any other loss | `interior_point` |

A CPU first tries pivoting, which is several times faster: `tableau` for squared loss, and on independent columns
`bounded_tableau` for constraints and `simplex` for absolute loss. The general kernels finish what those can't certify.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._numerics.elementary import finite_or_zero
from mqjax._runtime import device
from mqjax._runtime.loops import varying_like
from mqjax._runtime.vmapping import redo_where
from mqjax._solvers import bounded_tableau, simplex, subsets, tableau, working_set
from mqjax._solvers.derivative import differentiable
from mqjax._solvers.losses import Loss, is_absolute, is_squared
from mqjax._solvers.options import Solver
from mqjax._solvers.problem import Problem, Solution
from mqjax._solvers.status import Status


class Method(NamedTuple):
    """What is known about a problem before tracing."""

    loss: Loss
    options: Solver
    working_size: int  # the most columns that are solved for at once
    counted: np.ndarray  # the columns that `max_terms` covers. The others are a spline's, and most of them get used
    max_terms: int | None
    is_constrained: bool
    is_quadratic: bool  # whether there is a smoothness or a ridge
    is_mild: bool  # whether the smoothness is known to be small enough for a Gram matrix
    is_unique: bool  # whether the columns are known to be independent
    finishes: bool  # False leaves it to the caller to ask again if pivoting fails, which saves compiling for that

    @property
    def selects(self) -> bool:
        return self.max_terms is not None and self.max_terms < self.counted.sum()

    @property
    def pivots(self) -> bool:
        options = self.options
        is_default = options.tolerance is None and options.max_steps is None and options.backend == "admm"
        is_small = not self.selects and len(self.counted) <= tableau.MAX_COLUMNS
        if is_squared(self.loss):
            has_kernel = self.is_unique or not self.is_constrained
        else:
            has_kernel = is_absolute(self.loss) and self.is_unique and not self.is_constrained
        return is_default and is_small and has_kernel and device.is_cpu()


def solve(problem: Problem, method: Method, start: Array | None = None) -> Solution:
    """Only the result's x has a derivative."""
    fixed, start = lax.stop_gradient((problem, start))
    if method.pivots:
        by_gram = is_squared(method.loss) and method.is_unique and method.is_mild and not method.is_constrained
        return _with_derivative(problem, _by_pivoting(method, fixed, start), by_gram)
    if method.selects:
        columns, solution = _best_subset(fixed, method)
    else:
        columns, solution = working_set.solve(fixed, method.loss, method.options, method.working_size, start)
        if method.working_size >= problem.size:
            return _with_derivative(problem, solution)
        solution = solution._replace(x=solution.x[columns])
    return _with_derivative(problem.take(columns), solution).spread(columns, problem.size)


def _by_pivoting(method: Method, problem: Problem, start: Array | None) -> Solution:
    def general(problem: Problem, start: Array | None) -> Solution:
        return varying_like(working_set.solve_dense(problem, method.loss, method.options, start), problem)

    def pivoting(problem: Problem, start: Array | None) -> Solution:
        if method.is_constrained:
            solution = bounded_tableau.solve(problem)
        elif is_squared(method.loss):
            solution = tableau.solve(problem, start, ~method.counted)
        else:
            solution = simplex.solve(problem, method.is_quadratic)
        # The plain tableau, in float64, goes further than the general kernel could in float32.
        is_last_word = is_squared(method.loss) and not method.is_constrained and problem.dtype == np.float32
        if method.finishes and not is_last_word:
            has_failed = solution.status != Status.OK
            guess = None if method.is_constrained else finite_or_zero(solution.x)
            solution = redo_where(has_failed, general, (problem, guess), solution)
        return varying_like(solution, problem)

    if problem.dtype == np.float64:
        return pivoting(problem, start)
    return device.cpu_or_else(pivoting, general, problem, start)


def _best_subset(problem: Problem, method: Method) -> tuple[Array, Solution]:
    """The columns that the search chose, and the solution on them."""
    assert method.max_terms is not None
    loss, options = method.loss, method.options
    columns, is_proven = subsets.search(problem, loss, options, method.counted, method.max_terms, method.working_size)
    if not len(columns):
        columns = jnp.array([problem.size])
    solution = working_set.solve_dense(problem.take(columns), loss, options, jnp.zeros(len(columns), problem.dtype))
    # A search that ran out before it met the constraints has not shown that nothing can.
    is_unproven = ~is_proven & (solution.status != Status.STEP_LIMIT)
    status = jnp.where(is_unproven, Status.SUBSET_UNPROVEN, solution.status).astype(jnp.int32)
    x = jnp.where(solution.status == Status.INFEASIBLE, jnp.nan, solution.x)
    return columns, solution._replace(x=x, status=status)


def _with_derivative(problem: Problem, solution: Solution, by_gram: bool = False) -> Solution:
    """Where there is no answer, x becomes 0 so that no NaN reaches a derivative, and `optimality` becomes NaN."""
    is_finite = jnp.isfinite(solution.x).all()
    is_usable = is_finite & (solution.status != Status.INFEASIBLE)
    is_explained = (solution.status == Status.INFEASIBLE) | (solution.status == Status.SUBSET_UNPROVEN)
    clean = solution._replace(
        x=jnp.where(is_usable, solution.x, 0),
        status=jnp.where(is_finite | is_explained, solution.status, Status.NON_FINITE).astype(jnp.int32),
        optimality=jnp.where(is_usable, solution.optimality, jnp.nan),
        influence=jnp.where(is_usable, solution.influence, 0),
        multipliers=jnp.where(is_usable, solution.multipliers, 0),
    )
    return clean._replace(x=differentiable(by_gram, problem, clean))
