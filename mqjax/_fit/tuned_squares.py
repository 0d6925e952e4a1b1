"""The tuned path for least squares."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from mqjax._fit.estimator import is_rounding, tie_break
from mqjax._fit.regression import Design, Response
from mqjax._fit.result import Fit
from mqjax._fit.settings import Settings
from mqjax._fit.shared_design import LONG, Recipe, each_factored, factored
from mqjax._fit.summaries import Summarised, in_precision, summarise_block, summarise_traced
from mqjax._fit.targets import Spread
from mqjax._fit.tuned import Outcome, Penalties, assemble, outcome_of
from mqjax._numerics.elementary import matmul
from mqjax._runtime import batching, blocks
from mqjax._runtime.defaults import compiled
from mqjax._runtime.host import call_in_float64, compile_in_float64, eagerly
from mqjax._solvers import tableau
from mqjax._solvers.status import Status
from mqjax._solvers.tableau import System

_DISTINCT = 3e-7  # unit columns with no smaller singular value have no pivot that rounding could explain
_WELL_APART = 1e-4  # and these can all be swept in, and out again, without losing the digits that matter
_MAX_TABLE_ENTRIES = 2**23  # of the factors of all the lengths in one ragged batch
_CHUNKS_A_BLOCK = 16


class Prepared(NamedTuple):
    """With x = norms · θ, the objective is ‖factor @ x − target @ projection‖² and a constant."""

    system: System
    norms: Any
    projection: Any
    means: Any


def _prepare_one(design: Design, penalty: np.ndarray) -> Prepared:
    rows, size = design.matrix.shape
    q, r = scipy.linalg.qr(np.concatenate([penalty, design.matrix]) * design.usable, mode="economic")
    squares = (r**2).sum(0)
    ridge = tie_break(squares, design._replace(unique=None), np)
    norms, projection = np.sqrt(squares + ridge), np.pad(q[len(penalty) :], ((0, size + 1 - rows), (0, 0)))
    factor = r / norms
    smallest = scipy.linalg.svdvals(factor)[-1] if design.terms >= LONG * size else 0
    # Many columns that are well apart are those of a spline, and most of them will be used.
    inverse = np.linalg.inv(factor.T @ factor) if smallest > _WELL_APART and size > 32 else None
    system = System(factor, None if smallest > _DISTINCT else ridge / norms**2, inverse)
    return Prepared(system, norms, projection, design.means)


@functools.lru_cache(maxsize=4)
def _prepare(recipe: Recipe, lengths: tuple[int, ...], penalties: Penalties) -> Prepared:
    """For one length, or else for each along a first axis."""
    penalty = penalties.rows(recipe.basis)
    each = [_prepare_one(factors.design, penalty) for factors in each_factored(recipe, lengths)]
    if len(each) == 1:
        return each[0]
    systems, *rest = zip(*each, strict=True)
    ridges = [np.zeros(len(recipe.basis)) if system.ridge is None else system.ridge for system in systems]
    return Prepared(
        System(np.stack([system.factor for system in systems]), np.stack(ridges), None), *map(np.stack, rest)
    )


def prepare(recipe: Recipe, lengths: tuple[int, ...], penalties: Penalties | None) -> Prepared | None:
    """None if this path doesn't apply."""
    if penalties is None or penalties.l1 is not None or len(lengths) * len(recipe.basis) ** 2 > _MAX_TABLE_ENTRIES:
        return None
    return _prepare(recipe, lengths, penalties)


def _solve_series(prepared: Prepared, response: Response, spread: Spread, dtype: Any) -> Outcome:
    target = matmul(response.target, prepared.projection)
    unit = lax.stop_gradient(jnp.sqrt((target**2).sum()))
    unit += unit == 0
    answer = tableau.solve(prepared.system, target / unit)
    x = answer.x * unit
    x -= lax.stop_gradient(jnp.where(is_rounding(x / prepared.norms, answer.x), x, 0))
    left_out = (response.target**2).sum() - (target**2).sum()
    misfit = ((target - matmul(prepared.system.factor, x)) ** 2).sum() + left_out
    misfit -= lax.stop_gradient(jnp.minimum(misfit, 0))
    solved = x / prepared.norms, misfit, answer.optimality, answer.ok
    return outcome_of(response, spread, prepared.means, solved, dtype, jnp)


def _solve_packed(dtype: Any, prepared: Prepared, packed: Array) -> Outcome:
    mean, unexplained, centre, scale = packed[:4]
    spread = Spread._make([None] * len(Spread._fields))._replace(
        centre=centre, scale=scale, status=jnp.int32(Status.OK)
    )
    outcome = _solve_series(prepared, Response(packed[4:], mean, unexplained), spread, dtype)
    return in_precision(outcome, dtype)


@functools.lru_cache(maxsize=8)
def _solver_of_one(recipe: Recipe, length: int, penalties: Penalties) -> Callable[[np.ndarray], Outcome]:
    prepared = _prepare(recipe, (length,), penalties)
    solve = compile_in_float64(_solve_packed, (recipe.dtype,), prepared, np.zeros(len(recipe.basis) + 5))
    return functools.partial(solve, eagerly(lambda: jax.device_put(prepared)))


def fit_one_on_host(recipe: Recipe, penalties: Penalties, settings: Settings, y: np.ndarray) -> Fit | None:
    """One complete series, in as few calls as can be, because they cost more than the arithmetic. None if not ok."""
    (factors,) = factored(recipe, y.shape)
    response, spread = summarise_block(factors, 1 + len(factors.design.means), y)
    if spread.status:
        return None
    packed = np.concatenate([(*response[1:], spread.centre, spread.scale), response.target])
    outcome = _solver_of_one(recipe, len(y), penalties)(packed)
    # The rest is built while that runs.
    spread = Spread._make(np.asarray(each, y.dtype if each.dtype.kind == "f" else None) for each in spread)
    fit = assemble(recipe.basis, settings, outcome, spread, np.zeros((), bool), len(y))
    return None if np.asarray(outcome.status) else fit


def _solve_block(system: System, targets: Array) -> Array:
    answer = tableau.solve_batch(system, targets)
    return jnp.column_stack([answer.x, answer.misfit, answer.optimality, answer.ok])


def solve_on_host(prepared: Prepared, summarised: Summarised, dtype: Any) -> Outcome:
    _, index, response, spread = summarised
    count, size = len(response.target), prepared.norms.shape[-1]
    step = tableau.lanes_for(size) * _CHUNKS_A_BLOCK // (1 if index is None else 2)
    order = None if index is None else np.argsort(index, kind="stable")  # like lengths take like steps

    def task(block: slice) -> tuple[np.ndarray, ...]:
        own, rows = prepared, np.asarray(response.target)[block if order is None else order[block]]
        used = len(rows)
        rows = rows if used == step else np.pad(rows, ((0, step - used), (0, 0)))
        if order is not None and index is not None:
            own = jax.tree.map(operator.itemgetter(np.resize(index[order[block]], step)), prepared)
        targets = (rows[:, None] @ own.projection)[:, 0]
        squares = np.vecdot(targets, targets)
        length = np.sqrt(squares + (squares == 0))[:, None]
        answer = np.asarray(call_in_float64(_solve_block, own.system, targets / length))
        misfit = answer[:, size] * squares + np.maximum(np.vecdot(rows, rows) - squares, 0)
        theta = answer[:, :size] * length / own.norms
        theta[is_rounding(theta, answer[:, :size])] = 0
        return theta[:used], misfit[:used], answer[:used, -2], answer[:used, -1] > 0

    solved, means = blocks.map_rows(task, count, step), prepared.means
    if order is not None:
        back = np.argsort(order)
        solved, means = tuple(array[back] for array in solved), means[index]
    with np.errstate(all="ignore"):
        return outcome_of(response, spread, means, solved, dtype, np)


@compiled("recipe")
def fit_traced(recipe: Recipe, prepared: Prepared, settings: Settings, y: Array) -> Fit:
    """For float64 series with no missing value, on a design with no ties."""
    length = y.shape[-1]
    (factors,) = factored(recipe, [length])

    def one(y: Array) -> Fit:
        response, spread = summarise_traced(factors, y, settings.solver.callbacks)
        outcome = _solve_series(prepared, response, spread, y.dtype)
        return assemble(recipe.basis, settings, outcome, spread, jnp.zeros((), bool), length)

    return batching.map_members(one, y, y.shape[:-1])
