"""One move of Mehrotra's predictor–corrector method, on the barrier problem of `barrier.py`.

The predictor is the Newton step straight to the optimum. How far it gets sets the target on the central path, and the
corrector aims there with the predictor's second-order error taken out. Both share one factorisation: the residuals'
parts, the slacks and all duals are eliminated, which leaves a system in x alone.

No move reaches a bound, so every variable that has one, and its dual, stays positive.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mqjax._numerics import linalg
from mqjax._numerics.elementary import matmul
from mqjax._solvers.barrier import Barrier, Cone, Infeasibility, PrimalDual, compliance, each, infeasibility, yardstick
from mqjax._solvers.problem import by_precision, positive_or_one

_TO_BOUNDARY = 0.995  # the share of the way to the nearest bound that a move may go
_CENTRING_RANGE = (1e-4, 0.9)  # of the share of the gap that a move aims to keep: never none, and never all
_MOST_LEAD = 1e3  # how many times smaller than the whole error the gap may aim to be
_JITTER_ROUNDINGS = 16  # on a Gram matrix's diagonal, so that rounding leaves it positive definite
_GIVE = (1e-10, 0)  # in float64 and float32: the least compliance of a row or constraint


class _NewtonSystem(NamedTuple):
    """The optimality conditions, linearised at a point and reduced to x."""

    left: Infeasibility
    over_compliance: Array  # (rows,), as are the next two
    under_compliance: Array
    stiffness: Array  # the change in a row's influence for a unit change in its residual
    give: Array
    soft_slack: Array  # (constraints,): each slack, kept from vanishing by `give`
    factor: Array  # (columns, columns): the triangular factor of the system in x


def propose(barrier: Barrier, point: PrimalDual, excess: Array, damping: Array) -> PrimalDual:
    """The next point.

    Args:
        excess: The point's error, in the objective's units.
        damping: The share of the move to make. It is below 1 after a refused move.
    """
    system = _linearise(barrier, point, damping)
    products = point.products()
    predictor = _direction(barrier, point, system, each(jnp.negative, products))
    centre = _central_product(barrier, point, predictor, excess)
    change = each(lambda now, second_order: centre - now - second_order, products, predictor.products())
    corrector = _direction(barrier, point, system, change)
    length = _step_length(barrier, point, corrector)
    return _reset_absent_rows(barrier, _advance(point, corrector, length * damping))


def _linearise(barrier: Barrier, point: PrimalDual, damping: Array) -> _NewtonSystem:
    problem = barrier.problem
    over, under = compliance(barrier.loss, point)
    # A rigid row or constraint would swamp the others in rounding error, so each gives a little, within one step.
    inverse_mean_loss = problem.weights.sum() / yardstick(barrier, point.primal.x)
    give = by_precision(problem.dtype, *_GIVE) * jnp.minimum(inverse_mean_loss, 1)
    stiffness = 1 / (over + under + barrier.loss._split.softness + give)
    soft_slack = point.primal.slack + give * point.dual.slack
    factor = _factorise(barrier, point, stiffness, soft_slack, damping)
    return _NewtonSystem(infeasibility(barrier, point), over, under, stiffness, give, soft_slack, factor)


def _factorise(barrier: Barrier, point: PrimalDual, stiffness: Array, soft_slack: Array, damping: Array) -> Array:
    """The triangular factor of the system in x, by a QR of the square roots of its four terms."""
    problem = barrier.problem
    mass = barrier.mass
    gram = linalg.weighted_gram(barrier.q, problem.weights * stiffness)
    precision = jnp.finfo(gram.dtype)
    # A refused move may have been a failed factorisation, so damping also adds jitter.
    jitter = _JITTER_ROUNDINGS * precision.eps / damping * jnp.diag(gram) + precision.tiny**0.5
    data_rows = matmul(linalg.cholesky(gram + jnp.diag(jitter)), barrier.r)

    constraint_rows = jnp.sqrt(mass.slack * point.dual.slack / soft_slack)[:, None] * problem.constraints
    smoothness_rows = jnp.sqrt(2 * problem.smoothness) * problem.penalty
    bound_curvature = mass.x * point.dual.x / _divisors(barrier, point).x
    diagonal = jnp.where(problem.allowed, jnp.sqrt(bound_curvature + 2 * (problem.ridge + problem.tie_break)), 1)
    return linalg.triangle(jnp.concatenate([constraint_rows, data_rows, smoothness_rows, jnp.diag(diagonal)]))


def _direction(barrier: Barrier, point: PrimalDual, system: _NewtonSystem, change: Cone) -> PrimalDual:
    """The Newton step to feasibility that changes each product of a variable and its dual by `change`."""
    problem = barrier.problem
    mass = barrier.mass
    left = system.left
    divisors = _divisors(barrier, point)

    # Eliminate the residuals' parts and the slacks, and solve for x.
    push_over = change.over / divisors.over - left.stationarity.over
    push_under = change.under / divisors.under - left.stationarity.under
    row_goal = left.split - system.over_compliance * push_over + system.under_compliance * push_under
    slack_pull = mass.slack * (change.slack - point.dual.slack * left.constraints) / system.soft_slack
    right = matmul(problem.weights * system.stiffness * row_goal, problem.matrix) - left.stationarity.x
    right += mass.x * change.x / divisors.x
    right += matmul(slack_pull, problem.constraints)
    x = linalg.solve_factored(system.factor, jnp.where(problem.allowed, right, 0))

    # Substitute back.
    influence = system.stiffness * (row_goal - matmul(problem.matrix, x))
    slack = point.primal.slack * (matmul(problem.constraints, x) + left.constraints) + system.give * change.slack
    primal = Cone(
        over=system.over_compliance * (push_over + influence),
        under=system.under_compliance * (push_under - influence),
        x=x,
        slack=jnp.where(mass.slack > 0, slack / system.soft_slack, 0),
    )
    dual = each(_dual_step, mass, change, divisors, point.dual, primal)
    return PrimalDual(primal, dual, influence)


def _dual_step(mass: Array, change: Array, value: Array, dual: Array, step: Array) -> Array:
    """From the linearised product: value · dual_step + dual · step = change."""
    return jnp.where(mass > 0, (change - dual * step) / value, 0)


def _divisors(barrier: Barrier, point: PrimalDual) -> Cone:
    """The primal variables, with 1 for the entries of x that have no bound, since those may be 0."""
    return point.primal._replace(x=jnp.where(barrier.mass.x > 0, point.primal.x, 1))


def _central_product(barrier: Barrier, point: PrimalDual, predictor: PrimalDual, excess: Array) -> Array:
    """The value that the corrector aims at for every product. The further the predictor gets, the smaller it is."""
    longest = 1 / jnp.maximum(_crowding(barrier, point, predictor), 1)
    gap = barrier.gap(point)
    centring = (barrier.gap(_advance(point, predictor, longest)) / gap) ** 2
    # Keep the gap from closing far ahead of the infeasibility, which a curved loss renews at every step.
    centring = jnp.maximum(centring, excess / gap / _MOST_LEAD)
    total_mass = sum(mass.sum() for mass in barrier.mass)
    return jnp.clip(centring, *_CENTRING_RANGE) * gap / total_mass


def _step_length(barrier: Barrier, point: PrimalDual, move: PrimalDual) -> Array:
    length = 1 / jnp.maximum(_crowding(barrier, point, move) / _TO_BOUNDARY, 1)
    power = barrier.loss._split.power
    if power <= 2:
        return length
    # Newton's model of a high power holds only while the largest part grows by a modest factor.
    largest = _largest_part(barrier, point.primal)
    growth = _largest_part(barrier, move.primal)
    trusted = 2 / power * largest / positive_or_one(growth) + (growth <= 0)  # at least 1 if nothing grows
    return jnp.minimum(length, trusted)


def _largest_part(barrier: Barrier, cone: Cone) -> Array:
    return jnp.where(barrier.mass.over > 0, jnp.maximum(cone.over, cone.under), 0).max()


def _crowding(barrier: Barrier, point: PrimalDual, move: PrimalDual) -> Array:
    """The inverse of the longest step that keeps everything nonnegative."""

    def of_family(mass: Array, value: Array, step: Array, dual: Array, dual_step: Array) -> Array:
        share_used = jnp.maximum(-step / value, -dual_step / dual)
        return jnp.where(mass > 0, share_used, 0).max(initial=0)

    return jnp.stack(each(of_family, barrier.mass, point.primal, move.primal, point.dual, move.dual)).max()


def _advance(point: PrimalDual, move: PrimalDual, length: Array) -> PrimalDual:
    return jax.tree.map(lambda value, step: value + length * step, point, move)


def _reset_absent_rows(barrier: Barrier, point: PrimalDual) -> PrimalDual:
    """Rows of weight zero don't limit the step, so they could leave the cone. Keep them at a harmless place."""
    absent = barrier.mass.over == 0

    def reset(cone: Cone) -> Cone:
        return cone._replace(over=jnp.where(absent, 1, cone.over), under=jnp.where(absent, 1, cone.under))

    return PrimalDual(reset(point.primal), reset(point.dual), jnp.where(absent, 0, point.influence))
