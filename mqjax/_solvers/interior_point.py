"""Every other loss: Mehrotra's primal-dual interior-point method, then an exact projection onto the face it found.

Each residual is split as in `Loss._split`, and those parts are eliminated, so a step solves one system in x alone.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mqjax._numerics import linalg
from mqjax._numerics.elementary import finite_or_zero, matmul
from mqjax._runtime.loops import select, until_done
from mqjax._solvers import least_squares
from mqjax._solvers.losses import Loss
from mqjax._solvers.options import Solver
from mqjax._solvers.problem import Problem, Solution, by_precision, positive_or_one
from mqjax._solvers.status import Status

_MAX_STEPS = 150
_LANE_ENTRIES = 2**19


class _Cone(NamedTuple):
    """One array for each family of nonnegative variables. The same form holds their duals and their steps."""

    over: Array  # the positive part of each residual
    under: Array
    x: Array
    slack: Array


class _Point(NamedTuple):
    primal: _Cone
    dual: _Cone
    influence: Array


class _Setting(NamedTuple):
    problem: Problem
    q: Array  # matrix = q @ r, so that the normal equations don't square the columns' collinearity
    r: Array
    mass: _Cone  # each variable's weight in the barrier; 0 where there is no bound
    floor: Array  # an objective this small counts as zero


class _State(NamedTuple):
    point: _Point
    error: Array
    damping: Array  # shortens the next try after a step that made things worse
    steps: Array
    done: Array


def default_tolerance(dtype: Any) -> float:
    return by_precision(dtype, 1e-7, 1e-3)


def _each(function: Any, *cones: _Cone) -> _Cone:
    return _Cone(*map(function, *cones))


def _total(mass: _Cone, values: _Cone) -> Array:
    return sum((m * value).sum() for m, value in zip(mass, values, strict=True))  # type: ignore[return-value]


def _slopes(loss: Loss, part: Array) -> tuple[Any, Any]:
    """The first and second derivative of the cost of one part of a residual."""
    cost, power, _ = loss._split
    if power == 1:
        return cost, 0.0
    second = cost * power * part ** (power - 2)
    return second * part, second * (power - 1)


def _infeasibility(loss: Loss, setting: _Setting, point: _Point) -> tuple[_Cone, Array, Array]:
    """What is left of stationarity in each variable, of the residuals' split, and of the constraints."""
    problem, mass, (primal, dual, influence) = setting.problem, setting.mass, point
    gradient = problem.gradient(primal.x, influence, mass.slack * dual.slack) + 2 * problem.tie_break * primal.x
    stationarity = _Cone(
        _slopes(loss, primal.over)[0] - influence - dual.over,
        _slopes(loss, primal.under)[0] + influence - dual.under,
        jnp.where(problem.allowed, gradient - mass.x * dual.x, 0),
        jnp.zeros_like(primal.slack),
    )
    split = problem.residual(primal.x) - primal.over + primal.under - loss._split[2] * influence
    unmet = jnp.where(mass.slack > 0, matmul(problem.constraints, primal.x) - primal.slack - problem.bounds, 0)
    return stationarity, split, unmet


def _yardstick(loss: Loss, setting: _Setting, x: Array) -> Array:
    """The objective that errors are measured against. A far outlier must not hide an unconverged body."""
    problem = setting.problem
    residual = problem.residual(x)
    residual = jnp.clip(residual, -10, 10) if loss._split[1] == 1 else residual
    return (problem.weights * loss(residual)).sum() + problem.penalties(x) + setting.floor


def _error(loss: Loss, setting: _Setting, point: _Point) -> Array:
    """The duality gap, plus a first-order bound on what infeasibility adds to it, relative to the objective."""
    (stationarity, split, unmet), (primal, dual, influence) = _infeasibility(loss, setting, point), point
    eps = jnp.finfo(split.dtype).eps

    def beyond_rounding(value: Array, size: Array) -> Array:
        return jnp.maximum(jnp.abs(value) - 4 * eps * size, 0)

    rows = beyond_rounding(split, primal.over + primal.under) * jnp.abs(influence)
    rows += beyond_rounding(stationarity.over, jnp.abs(influence)) * primal.over
    rows += beyond_rounding(stationarity.under, jnp.abs(influence)) * primal.under
    gap = _total(setting.mass, _each(jnp.multiply, primal, dual)) + (setting.problem.weights * rows).sum()
    gap += (jnp.abs(stationarity.x) * (jnp.abs(primal.x) + 0.01)).sum()
    return gap / _yardstick(loss, setting, primal.x) + jnp.abs(unmet).sum()


def _compliance(loss: Loss, point: _Point) -> tuple[Array, Array]:
    """How far each part of a residual moves for a unit of influence."""
    primal, dual, _ = point
    over, under = (
        part / (price + part * _slopes(loss, part)[1])
        for part, price in ((primal.over, dual.over), (primal.under, dual.under))
    )
    return over, under


def _newton_factor(setting: _Setting, point: _Point, stiffness: Array, soft_slack: Array, damping: Array) -> Array:
    """The triangular factor of the system in x. A refused step may be a failed factorisation, so it adds jitter."""
    problem, mass, q = setting.problem, setting.mass, setting.q
    gram = linalg.weighted_gram(q, problem.weights * stiffness)
    jitter = 16 * jnp.finfo(gram.dtype).eps / damping * jnp.diag(gram) + jnp.finfo(gram.dtype).tiny ** 0.5
    data = matmul(linalg.cholesky(gram + jnp.diag(jitter)), setting.r)
    limits = jnp.sqrt(mass.slack * point.dual.slack / soft_slack)[:, None] * problem.constraints
    barrier = mass.x * point.dual.x / jnp.where(mass.x > 0, point.primal.x, 1)
    diagonal = jnp.where(problem.allowed, jnp.sqrt(barrier + 2 * (problem.ridge + problem.tie_break)), 1)
    rows = [limits, data, jnp.sqrt(2 * problem.smoothness) * problem.penalty, jnp.diag(diagonal)]
    return linalg.triangle(jnp.concatenate(rows))


def _step(loss: Loss, limit: int, tolerance: float, setting: _Setting, state: _State) -> _State:
    problem, mass, point = setting.problem, setting.mass, state.point
    primal, dual, _ = point
    safe_x = jnp.where(mass.x > 0, primal.x, 1)
    stationarity, split, unmet = _infeasibility(loss, setting, point)
    give_over, give_under = _compliance(loss, point)
    # A rigid row or constraint would swamp the others in rounding error, so each gives a little, within one step.
    yardstick = _yardstick(loss, setting, primal.x)
    give = by_precision(problem.dtype, 1e-10, 0) * jnp.minimum(problem.weights.sum() / yardstick, 1)
    stiffness, soft_slack = 1 / (give_over + give_under + loss._split[2] + give), primal.slack + give * dual.slack
    factor = _newton_factor(setting, point, stiffness, soft_slack, state.damping)
    products = _each(jnp.multiply, primal, dual)

    def direction(change: _Cone) -> _Point:
        """The Newton step that changes each product of a variable and its dual by `change`."""
        push_over = change.over / primal.over - stationarity.over
        push_under = change.under / primal.under - stationarity.under
        goal = split - give_over * push_over + give_under * push_under
        right = matmul(problem.weights * stiffness * goal, problem.matrix) - stationarity.x + mass.x * change.x / safe_x
        right += matmul(mass.slack * (change.slack - dual.slack * unmet) / soft_slack, problem.constraints)
        x = linalg.solve_factored(factor, jnp.where(problem.allowed, right, 0))
        influence = stiffness * (goal - matmul(problem.matrix, x))
        slack = primal.slack * (matmul(problem.constraints, x) + unmet) + give * change.slack
        slack = jnp.where(mass.slack > 0, slack / soft_slack, 0)
        move = _Cone(give_over * (push_over + influence), give_under * (push_under - influence), x, slack)
        prices = _each(
            lambda m, c, z, d, v: jnp.where(m > 0, (c - z * d) / v, 0),
            mass,
            change,
            dual,
            move,
            primal._replace(x=safe_x),
        )
        return _Point(move, prices, influence)

    def room(move: _Point) -> Array:
        """The inverse of the longest step that keeps everything nonnegative."""
        pairs = zip(mass, primal, move.primal, dual, move.dual, strict=True)
        shares = [jnp.where(m > 0, jnp.maximum(-dv / v, -dz / z), 0).max(initial=0) for m, v, dv, z, dz in pairs]
        return jnp.stack(shares).max()

    def advance(move: _Point, length: Array) -> _Point:
        return jax.tree.map(lambda old, change: old + length * change, point, move)

    probe = direction(_each(jnp.negative, products))
    ahead = advance(probe, 1 / jnp.maximum(room(probe), 1))
    gap = _total(mass, products)
    shrink = (_total(mass, _each(jnp.multiply, ahead.primal, ahead.dual)) / gap) ** 2
    # Keep the gap from closing far ahead of the infeasibility, which a curved loss renews at every step.
    excess = state.error * yardstick
    centre = jnp.clip(jnp.maximum(shrink, excess / gap / 1e3), 1e-4, 0.9) * gap / sum(m.sum() for m in mass)
    move = direction(_each(lambda now, dv, dz: centre - now - dv * dz, products, probe.primal, probe.dual))
    length = 1 / jnp.maximum(room(move) / 0.995, 1)
    if (power := loss._split[1]) > 2:  # Newton's model holds only while the largest part grows by a modest factor
        largest = jnp.where(mass.over > 0, jnp.maximum(primal.over, primal.under), 0).max()
        growth = jnp.where(mass.over > 0, jnp.maximum(move.primal.over, move.primal.under), 0).max()
        length = jnp.minimum(length, 2 / power * largest / positive_or_one(growth) + (growth <= 0))
    new = advance(move, length * state.damping)
    # Rows of weight zero don't limit the step, so they stay where they are.
    absent = mass.over == 0
    parts = [
        side._replace(over=jnp.where(absent, 1, side.over), under=jnp.where(absent, 1, side.under))
        for side in (new.primal, new.dual)
    ]
    new = _Point(parts[0], parts[1], jnp.where(absent, 0, new.influence))

    error = _error(loss, setting, new)
    spent = (state.error <= tolerance) & ~(error < state.error)  # rounding has taken over
    refused = spent | ~(error * _yardstick(loss, setting, new.primal.x) <= 2 * excess)
    error, damping = jnp.where(refused, state.error, error), jnp.where(refused, state.damping / 4, 1)
    done = spent | (damping < 1e-4) | (error <= tolerance / by_precision(error.dtype, 1e6, 1e3))
    return _State(select(refused, point, new), error, damping, state.steps + 1, done | (state.steps + 1 >= limit))


def _start(loss: Loss, setting: _Setting) -> _Point:
    problem = setting.problem
    x = jnp.where(setting.mass.x > 0, 1 / jnp.maximum(problem.allowed.sum(), 1), 0).astype(problem.dtype)
    residual = jnp.where(problem.weights > 0, problem.residual(x), 0)
    over, under = jnp.maximum(residual, 0) + 1, jnp.maximum(-residual, 0) + 1
    slopes = [jnp.broadcast_to(_slopes(loss, part)[0], part.shape).astype(problem.dtype) for part in (over, under)]
    product = (problem.weights * (slopes[0] + slopes[1])).sum() / (2 * positive_or_one(problem.weights.sum()))
    slack = jnp.where(setting.mass.slack > 0, jnp.abs(matmul(problem.constraints, x) - problem.bounds), 0) + 1
    primal = _Cone(over, under, x, slack)
    dual = _each(lambda value: product / positive_or_one(value), primal)
    return _Point(primal, dual, (slopes[0] - dual.over - slopes[1] + dual.under) / 2)


def _prepare(loss: Loss, problem: Problem) -> tuple[_Setting, Array]:
    """Columns scaled to a mean absolute entry of 1, and what a unit of the scaled x is worth."""
    dtype, total = problem.dtype, positive_or_one(problem.weights.sum())
    spread = matmul(problem.weights, jnp.abs(problem.matrix)) / total
    worth = 1 / jnp.where(problem.allowed, positive_or_one(spread), jnp.inf)
    binding = jnp.isfinite(problem.bounds)
    scaled = problem._replace(
        matrix=problem.matrix * worth,
        penalty=problem.penalty * worth,
        ridge=problem.ridge * worth**2,
        linear=None if problem.linear is None else problem.linear * worth,
        constraints=problem.constraints * worth,
        # An equality leaves no interior, so every bound gives a little. The final projection takes that back.
        bounds=jnp.where(binding, problem.bounds - by_precision(dtype, 1e-11, 1e-6), 0),
        # Only a column of zeros, which a constraint may want, has nothing else to keep it finite.
        tie_break=jnp.where(spread > 0, 0, problem.tie_break * by_precision(dtype, 1e-2, 1e-1)),
    )
    share = total / (4 * problem.size)
    bounded = (problem.allowed & ~problem.signed).astype(dtype)
    mass = _Cone(problem.weights, problem.weights, share * bounded, share * binding.astype(dtype))
    floor = total * loss(jnp.asarray(by_precision(dtype, 1e-2, 3e-2), dtype))
    q, r = linalg.qr(jnp.where(problem.weights[:, None] > 0, scaled.matrix, 0))
    return _Setting(scaled, q, r, mass, floor), worth


def _project(problem: Problem, factor: Array, x: Array, allowed: Array, options: Solver) -> Solution:
    """The fit nearest to x that uses only `allowed` columns and meets the constraints. Of equal fits, the smallest."""
    rows = jnp.concatenate([factor, jnp.sqrt(problem.smoothness) * problem.penalty])
    costly = (problem.ridge > 0) | (False if problem.linear is None else problem.linear > 0)
    norms = jnp.sqrt((rows**2).sum(0))
    anchor = jnp.where(costly, 1e-2 * positive_or_one(norms), 0)  # a column with a price of its own stays put
    rows = jnp.concatenate([rows, jnp.diag(anchor)])
    nearest = problem._replace(
        matrix=rows,
        target=matmul(rows, x),
        weights=jnp.ones(len(rows), x.dtype),
        penalty=problem.penalty[:0],
        ridge=jnp.zeros_like(x),
        linear=None,
        allowed=allowed,
    )
    return least_squares.solve(nearest, Solver(tolerance=options.tolerance), start=x)


def _curvature(loss: Loss, setting: _Setting, point: _Point, residual: Array) -> Array:
    cost, power, softness = loss._split
    dtype = residual.dtype
    rigid = by_precision(dtype, 1e10, 1e5)
    if power > 1:
        return jnp.minimum(_slopes(loss, jnp.abs(residual) + jnp.finfo(dtype).eps)[1] / 2, rigid)
    # The barrier's own curvature, made negligible, decides the directions in which the optimum is not unique.
    stiffness = 1 / sum(_compliance(loss, point), softness)
    faint = by_precision(dtype, 1e-4, 1e-1) * stiffness
    if softness:
        return jnp.where(jnp.abs(residual) < cost / 2, 1, faint)
    typical = _yardstick(loss, setting, point.primal.x) / positive_or_one(setting.problem.weights.sum())
    return jnp.where(stiffness * typical > 1, rigid, faint)


def solve(problem: Problem, loss: Loss, options: Solver) -> Solution:
    tolerance = options.tolerance or default_tolerance(problem.dtype)
    setting, worth = _prepare(loss, problem)
    start, steps = _start(loss, setting), jnp.zeros((), jnp.int32)
    first = _State(start, _error(loss, setting, start), jnp.ones((), problem.dtype), steps, steps > 0)
    step = partial(_step, loss, options.max_steps or _MAX_STEPS, tolerance)
    last = until_done(step, setting, first, lanes=max(2, _LANE_ENTRIES // problem.matrix.size))
    (primal, dual, influence), converged = last.point, last.error <= tolerance

    # Of each variable and its dual, one is vanishing. Compare them on the scale of the objective.
    yardstick = _yardstick(loss, setting, primal.x)
    price = _each(lambda mass, dual: mass * dual / yardstick, setting.mass, dual)
    needed = problem.allowed & (problem.signed | (primal.x > price.x) | ~converged)
    rough = primal.x * worth
    factor = setting.r / positive_or_one(worth) * jnp.sqrt(problem.weights.mean())
    exact = _project(problem, factor, jnp.where(converged | (len(problem.bounds) == 0), rough, 0), needed, options)

    loss_of_fit = (problem.weights * (loss(problem.residual(exact.x)) - loss(problem.residual(rough)))).sum()
    cost = jnp.maximum(loss_of_fit + problem.penalties(exact.x) - problem.penalties(rough), 0) / yardstick
    projected = (exact.status == Status.OK) & ((last.error + cost <= tolerance) | ~converged)
    x = jnp.where(projected, exact.x, rough)
    infeasible = ~converged & (exact.status == Status.INFEASIBLE)
    status = jnp.where(converged, Status.OK, jnp.where(infeasible, Status.INFEASIBLE, Status.STEP_LIMIT))
    multipliers = jnp.where(price.slack > primal.slack, setting.mass.slack * dual.slack, 0)
    return Solution(
        x,
        status.astype(jnp.int32),
        last.error + jnp.where(projected, cost, 0),
        jnp.where(infeasible, 0, finite_or_zero(influence)),
        finite_or_zero(_curvature(loss, setting, last.point, problem.residual(x))),
        jnp.where(infeasible, exact.multipliers, finite_or_zero(multipliers)),
        exact.strength,
    )
