"""The best subset of columns that a search has found so far, and how a solved subset is judged against it."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mqjax._solvers.losses import Loss
from mqjax._solvers.problem import Problem, Solution, by_precision
from mqjax._solvers.status import Status

_LEAST_GAIN = (1e-10, 1e-5)  # relative, in float64 and float32; without it, rounding would keep every tie alive


class Incumbent(NamedTuple):
    subset: Array  # (terms,), padded with `problem.size`, which stands for no column
    objective: Array  # infinite until a feasible subset is found
    proven: Array  # False once a solve has failed or the budget has run out, since a better subset may have been missed

    def offer(self, subset: Array, objective: Array, sound: Array) -> Incumbent:
        """Keep the better of the two subsets. `sound` is whether the solves behind the offer can be relied on."""
        return Incumbent(
            subset=jnp.where(objective < self.objective, subset, self.subset),
            objective=jnp.minimum(objective, self.objective),
            proven=self.proven & sound,
        )

    def may_lose_to(self, bound: Array) -> Array:
        """Whether subsets with this lower bound on their objective are worth a look."""
        return bound < self.objective * (1 - by_precision(bound.dtype, *_LEAST_GAIN))


def judge(problem: Problem, loss: Loss, solution: Solution) -> tuple[Array, Array]:
    """A solution's objective, which is infinite unless it is optimal, and whether that can be relied on."""
    optimal = solution.status == Status.OK
    objective = jnp.where(optimal, problem.objective(loss, solution.x), jnp.inf)
    return objective, optimal | (solution.status == Status.INFEASIBLE)
