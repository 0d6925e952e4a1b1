"""One series' regression, penalties and constraints as one problem, and its solution as a distribution.

The problem's variables are θ = weights / scale; then, unless least squares has centred it away, an intercept; then
any helpers that the constraints need.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.constraints import Context, Support, inequalities
from mqjax._fit.regression import Design, Response
from mqjax._fit.result import Fit, Record
from mqjax._fit.settings import Settings, neighbour_differences, spline_columns
from mqjax._fit.targets import Spread
from mqjax._numerics.elementary import divide, finite_or_zero, matmul
from mqjax._runtime.loops import varying_like
from mqjax._solvers.losses import is_squared
from mqjax._solvers.problem import Problem, by_precision, positive_or_one
from mqjax._solvers.solve import Method, solve
from mqjax._solvers.status import Status
from mqjax.bases._basis import Basis

_DENSE_COLUMNS = 256  # more than this many, splines apart, are solved for on a working set
_WORKING_COLUMNS = 64


class Series(NamedTuple):
    design: Design
    response: Response
    spread: Spread
    l_moments: Callable[[int], Array] | None = None


def tie_break(squares: Any, design: Design, xp: Any = jnp) -> Any:
    """The ridge that picks the optimum of least ‖θ‖, given the columns' squared norms.

    Rounding moves the choice among equal optima by about eps / ridge, so the ridge stands well above eps. Removing
    its bias costs steps, so it fades for a long series, which has no ties to break, and never swamps a tiny column.
    """
    dtype = squares.dtype
    total, terms = (design.weights * design.constant**2).sum(), xp.maximum(design.terms, 1)
    fade = xp.minimum(2 * len(design.means) / terms, 1) ** 2
    ridge = by_precision(dtype, 2e-10, 1e-5) * xp.where(total > 0, total, 1) / terms * fade
    most = by_precision(dtype, 10, 1e-2) if design.unique is None else by_precision(dtype, 1e-22, 1e-10)
    ridge = xp.where(squares > 0, xp.clip(ridge, (8 * np.finfo(dtype).eps) ** 2 * squares, most * squares), ridge)
    return ridge if xp is np else lax.stop_gradient(ridge)


def is_rounding(theta: Any, share: Any) -> Any:
    """Whether a weight with this share of the target's length is noise. On a column with no mean, any would matter."""
    return (share < by_precision(theta.dtype, 1e-11, 1e-6)) & (theta < by_precision(theta.dtype, 1e-9, 1e-5))


def _nonnegative(penalty: Array) -> Array:
    return jnp.where(penalty >= 0, finite_or_zero(penalty), 0)


def _pose(basis: Basis, settings: Settings, series: Series) -> tuple[Problem, Array, Array]:
    """The problem, the status if it needs no solving to tell, and whether a constraint rules out a column."""
    design, response, spread, l_moments = series
    dtype, size = response.target.dtype, len(basis)
    intercept = bool(settings.constraints) or not is_squared(settings.loss)
    valid = settings.in_range() & basis._valid()
    missing = impossible = jnp.zeros((), bool)
    usable, rows, bounds = design.usable, jnp.zeros((0, size + intercept), dtype), jnp.zeros(0, dtype)
    if settings.constraints:
        stated = inequalities(settings.constraints, Context(basis, dtype, l_moments))  # type: ignore[arg-type]
        usable, valid, missing, impossible = (
            usable & stated.usable,
            valid & stated.valid,
            stated.missing,
            stated.impossible,
        )
        # loc = centre + scale · (mean + intercept − means · θ)
        of_loc, bounded = stated.matrix[:, :1], jnp.isfinite(stated.bounds)
        rows = jnp.concatenate(
            [stated.matrix[:, 1 : 1 + size] - of_loc * design.means, of_loc, stated.matrix[:, 1 + size :]], 1
        )
        from_centre = finite_or_zero(stated.bounds) - of_loc[:, 0] * spread.centre
        bounds = divide(from_centre, spread.scale) - of_loc[:, 0] * response.mean
        largest = jnp.where(of_loc != 0, jnp.abs(of_loc), jnp.abs(rows).max(1, keepdims=True))
        unit = lax.stop_gradient(positive_or_one(largest))
        rows, bounds = rows / unit, jnp.where(bounded & (spread.status == Status.OK), bounds / unit[:, 0], -jnp.inf)

    extra = rows.shape[1] - size
    matrix = design.matrix
    if extra:
        matrix = jnp.pad(jnp.concatenate([matrix, design.constant[:, None]], axis=1), ((0, 0), (0, extra - 1)))
    differences = np.zeros((0, size)) if settings.smoothness is None else neighbour_differences(basis)
    penalty = np.pad(differences, ((0, 0), (0, extra))).astype(dtype)
    smoothness = jnp.zeros((), dtype) if settings.smoothness is None else _nonnegative(settings.smoothness)
    squares = matmul(design.weights, matrix**2) + smoothness * (penalty**2).sum(0)
    signed = np.arange(size + extra) == size
    # With nothing to give it weight, a constant column stays at exactly 0.
    allowed = jnp.pad(usable, (0, extra), constant_values=True) & ((squares > 0) | (rows != 0).any(0))
    ridge = tie_break(squares, design)
    problem = Problem(
        matrix=matrix,
        target=response.target,
        weights=design.weights,
        penalty=jnp.asarray(penalty),
        smoothness=smoothness,
        ridge=jnp.zeros_like(squares) if settings.l2 is None else jnp.pad(_nonnegative(settings.l2), (0, extra)),
        linear=None if settings.l1 is None else jnp.pad(_nonnegative(settings.l1), (0, extra)),
        allowed=allowed,
        signed=signed & allowed,
        constraints=rows,
        bounds=bounds,
        tie_break=jnp.where(signed, 1e-6 * ridge, ridge),
        unique=design.unique,
    )
    status = jnp.select(
        [spread.status != Status.OK, ~jnp.asarray(valid), (design.terms == 0) & ~spread.constant, missing, impossible],
        [spread.status, Status.INVALID_ARGUMENT, Status.EMPTY, Status.NON_FINITE, Status.INFEASIBLE],
        Status.OK,
    )
    return problem, status.astype(jnp.int32), (design.usable & ~usable).any()


def _method(basis: Basis, settings: Settings, variables: int) -> Method:
    counted = np.pad(~spline_columns(basis), (0, variables - len(basis)))
    dense = counted.sum() <= _DENSE_COLUMNS or settings.l2 is not None
    working = variables if dense else int((~counted).sum()) + _WORKING_COLUMNS
    return Method(settings.loss, settings.solver, working, counted, settings.max_terms)


def _solve(basis: Basis, settings: Settings, series: Series, start: Array | None, **record: Any) -> tuple[Fit, Array]:
    problem, status, excluding = _pose(basis, settings, series)
    solution = solve(problem, _method(basis, settings, problem.size), start)
    design, response, spread, _ = series
    size = len(basis)
    point_mass = spread.constant & (problem.bounds <= 0).all()  # then exactly that, whatever an iteration left over
    dropped = point_mass
    if not settings.constraints:
        sizes = solution.x * problem.column_norms() / positive_or_one(jnp.linalg.norm(response.target))
        dropped |= is_rounding(solution.x, sizes) & ~problem.signed
    x = solution.x - lax.stop_gradient(jnp.where(dropped, solution.x, 0))
    offset = response.mean + x[size : size + 1].sum() - matmul(design.means, x[:size])
    member = Member(basis, spread.centre + spread.scale * offset, spread.scale * x[:size])
    for constraint in settings.constraints:
        if isinstance(constraint, Support):
            member = constraint._snap(member, by_precision(x.dtype, 1e-9, 3e-5) * spread.scale)
    objective = problem.objective(settings.loss, x) + response.unexplained

    solved = jnp.isfinite(objective) & jnp.isfinite(member.loc) & jnp.isfinite(member.weights).all()
    answered = (status == Status.OK) & (point_mass | ~jnp.isnan(solution.optimality)) & solved
    outcome = jnp.where(point_mass, Status.OK, jnp.where(solved, solution.status, Status.NON_FINITE))
    loc, weights, objective = (jnp.where(answered, each, jnp.nan) for each in (member.loc, member.weights, objective))
    fit = Fit(
        dist=MixtureQuantile(basis, loc, weights),
        status=jnp.where(status == Status.OK, outcome, status).astype(jnp.int32),
        objective=objective,
        optimality=jnp.where(answered, jnp.where(point_mass, 0, solution.optimality), jnp.nan),
        _record=Record(
            settings=settings._replace(constraints=()),
            spread=spread,
            binding=excluding | (solution.multipliers > 0).any(),
            **record,
        ),
    )
    return fit, lax.stop_gradient(x)


def estimate(basis: Basis, settings: Settings, series: Series, path: Array | None, **record: Any) -> Fit:
    """The fit, or with `path` one fit for each of its rows as `l1`, each started from the one before."""
    if path is None:
        return _solve(basis, settings, series, None, **record)[0]

    def step(start: Array, l1: Array) -> tuple[Array, Fit]:
        fit, x = _solve(basis, settings._replace(l1=l1), series, start, **record)
        return x, fit

    start = jnp.zeros(_pose(basis, settings, series)[0].size, path.dtype)
    return lax.scan(step, varying_like(start, series[:3], path), path)[1]


def pilot_weights(basis: Basis, settings: Settings, series: Series) -> Array:
    """θ of the unconstrained fit, which optimal weighting takes its slopes from."""
    settings = settings._replace(constraints=(), max_terms=None)
    problem = _pose(basis, settings, series)[0]
    return solve(problem, _method(basis, settings, problem.size)).x
