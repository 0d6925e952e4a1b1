"""The tuned path: least squares on a shared design, with no constraint, and with penalties known before tracing.

All that doesn't depend on the data is factored on the host, so the compiled program is little more than the solver.
For data in main memory it has a fixed size, and runs block by block on every core, in float64.
"""

from __future__ import annotations

import functools
import math
import operator
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fitting.estimator import tie_break
from mqjax._fitting.regression import Design, Response
from mqjax._fitting.result import Fit, Record
from mqjax._fitting.settings import Settings, neighbour_differences
from mqjax._fitting.shared_design import Recipe, factored
from mqjax._fitting.summaries import Summarised, in_precision, summarise_block, summarise_traced
from mqjax._fitting.targets import Spread
from mqjax._numerics import batching, blocks
from mqjax._numerics.elementary import matmul
from mqjax._numerics.host import cpu_device, in_float64
from mqjax._solvers import tableau
from mqjax._solvers.status import Status
from mqjax._solvers.tableau import System
from mqjax.bases._basis import Basis

_MAX_SMOOTHNESS = 1e6  # beyond it a Gram matrix loses the data beside the penalty
_DISTINCT = 3e-7  # unit columns with no smaller singular value have no pivot that rounding could explain
_WELL_APART = 1e-4  # and these can all be swept in, and out again, without losing the digits that matter
_MAX_TABLE_ENTRIES = 2**23  # of the factors of all the lengths in one ragged batch
_CHUNKS_A_BLOCK = 16

_compiling = threading.Lock()  # so that two blocks don't each compile the same program


class Prepared(NamedTuple):
    """With x = norms · θ, the objective is ‖factor @ x − target @ projection‖² and a constant."""

    system: System
    norms: Any
    projection: Any
    means: Any


class Outcome(NamedTuple):
    loc: Any
    weights: Any
    status: Any
    objective: Any
    optimality: Any


def applies(basis: Basis, settings: Settings) -> bool:
    """For a fit that shares its design."""
    solver, penalties = settings.solver, (settings.smoothness, settings.l2)
    return (
        not settings.constraints
        and settings.l1 is settings.max_terms is solver.tolerance is solver.max_steps is None
        and solver.backend == "admm"
        and len(basis) <= tableau.MAX_COLUMNS
        and not any(isinstance(each, jax.core.Tracer) for each in penalties)
        and all(each is None or each.ndim == rank for rank, each in enumerate(penalties))
        and (settings.smoothness is None or float(settings.smoothness) <= _MAX_SMOOTHNESS)
    )


def _prepare_one(design: Design, penalty: np.ndarray) -> Prepared:
    rows, size = design.matrix.shape
    q, r = scipy.linalg.qr(np.concatenate([penalty, design.matrix]) * design.usable, mode="economic")
    squares = (r**2).sum(0)
    ridge = tie_break(squares, design._replace(unique=None), np)
    norms, projection = np.sqrt(squares + ridge), np.pad(q[len(penalty) :], ((0, size + 1 - rows), (0, 0)))
    factor = r / norms
    smallest = scipy.linalg.svdvals(factor)[-1] if design.terms >= 10 * size else 0
    # Many columns that are well apart are those of a spline, and most of them will be used.
    inverse = np.linalg.inv(factor.T @ factor) if smallest > _WELL_APART and size > 32 else None
    system = System(factor, None if smallest > _DISTINCT else ridge / norms**2, inverse)
    return Prepared(system, norms, projection, design.means)


@functools.lru_cache(maxsize=8)
def _prepare(recipe: Recipe, lengths: tuple[int, ...], smoothness: float, l2: tuple[float, ...] | None) -> Prepared:
    """For one length, or else for each along a first axis."""
    ridge = np.diag(np.sqrt(np.zeros(len(recipe.basis)) if l2 is None else l2))
    penalty = np.concatenate([math.sqrt(smoothness) * neighbour_differences(recipe.basis), ridge])
    each = [_prepare_one(factors.design, penalty) for factors in factored(recipe, lengths)]
    if len(each) == 1:
        return each[0]
    systems, *rest = zip(*each, strict=True)
    ridges = [np.zeros(len(ridge)) if system.ridge is None else system.ridge for system in systems]
    return Prepared(
        System(np.stack([system.factor for system in systems]), np.stack(ridges), None), *map(np.stack, rest)
    )


def prepare(recipe: Recipe, lengths: tuple[int, ...], settings: Settings) -> Prepared | None:
    if len(lengths) * len(recipe.basis) ** 2 > _MAX_TABLE_ENTRIES:
        return None
    l2 = None if settings.l2 is None else tuple(settings.l2.tolist())
    return _prepare(recipe, lengths, 0.0 if settings.smoothness is None else float(settings.smoothness), l2)


def _outcome(response: Response, spread: Spread, means: Any, solved: tuple[Any, ...], dtype: Any, xp: Any) -> Outcome:
    theta, misfit, optimality, ok = solved
    loc = spread.centre + spread.scale * (response.mean - (means * theta).sum(-1))
    weights, largest = spread.scale[..., None] * theta, np.finfo(dtype).max
    finite = xp.maximum(xp.abs(loc), weights.max(-1)) <= largest
    status = xp.where(finite, ~ok * Status.STEP_LIMIT.value, Status.NON_FINITE.value)
    status = xp.where(spread.status == 0, status, spread.status).astype(np.int32)
    answered = finite & (spread.status == 0)
    loc, objective, optimality = (
        xp.where(answered, x, np.nan) for x in (loc, misfit + response.unexplained, optimality)
    )
    return Outcome(loc, xp.where(answered[..., None], weights, np.nan), status, objective, optimality)


def assemble(basis: Basis, settings: Settings, outcome: Outcome, spread: Spread, binding: Any, length: int) -> Fit:
    record = Record(settings=settings, spread=spread, binding=binding, length=length, counts=None, pilot=None)
    dist = MixtureQuantile._unchecked(basis=basis, loc=outcome.loc, weights=outcome.weights)
    return Fit(
        dist=dist, status=outcome.status, objective=outcome.objective, optimality=outcome.optimality, _record=record
    )


def _solve_series(prepared: Prepared, response: Response, spread: Spread, dtype: Any) -> Outcome:
    target = matmul(response.target, prepared.projection)
    unit = lax.stop_gradient(jnp.sqrt((target**2).sum()))
    unit += unit == 0
    answer = tableau.solve(prepared.system, target / unit)
    x = answer.x * unit
    left_out = (response.target**2).sum() - (target**2).sum()
    misfit = ((target - matmul(prepared.system.factor, x)) ** 2).sum() + left_out
    misfit -= lax.stop_gradient(jnp.minimum(misfit, 0))
    solved = x / prepared.norms, misfit, answer.optimality, answer.ok
    return _outcome(response, spread, prepared.means, solved, dtype, jnp)


@functools.lru_cache(maxsize=128)
def _compile(function: Callable[..., Any], structure: Any, shapes: tuple[tuple[int, ...], ...], *options: Any) -> Any:
    sharding = jax.sharding.SingleDeviceSharding(cpu_device())
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(s, np.float64, sharding=sharding) for s in shapes])
    return in_float64(lambda: jax.jit(functools.partial(function, *options)).lower(*arguments).compile())


def _call(function: Callable[..., Any], options: tuple[Any, ...], *arguments: Any) -> Any:
    """Compiled ahead of time, so that it runs at once and in float64, whatever the caller is tracing."""
    leaves, structure = jax.tree.flatten(arguments)
    with _compiling:
        program = _compile(function, structure, tuple(leaf.shape for leaf in leaves), *options)
    with jax.enable_x64(True):
        return program(*arguments)


def _solve_packed(dtype: Any, prepared: Prepared, packed: Array) -> Outcome:
    mean, unexplained, centre, scale = packed[:4]
    spread = Spread(centre, scale, *[None] * 4, status=jnp.int32(Status.OK))
    outcome = _solve_series(prepared, Response(packed[4:], mean, unexplained), spread, dtype)
    return in_precision(outcome, dtype)


def fit_one_on_host(recipe: Recipe, settings: Settings, y: np.ndarray) -> Fit | None:
    """One complete series, in as few calls as can be, because they cost more than the arithmetic. None unless it's ok."""
    (factors,), prepared = factored(recipe, y.shape), prepare(recipe, y.shape, settings)
    response, spread = summarise_block(factors, 1 + len(factors.design.means), y)
    if spread.status:
        return None
    packed = np.concatenate([np.array([*response[1:], spread.centre, spread.scale]), response.target])
    outcome = _call(_solve_packed, (y.dtype,), prepared, packed)
    spread = Spread(*(np.asarray(each, y.dtype if each.dtype.kind == "f" else None) for each in spread))
    return (
        None
        if np.asarray(outcome.status)
        else assemble(recipe.basis, settings, outcome, spread, np.zeros((), bool), len(y))
    )


def _solve_block(system: System, targets: Array) -> Array:
    answer = tableau.solve_batch(system, targets)
    return jnp.column_stack([answer.x, answer.misfit, answer.optimality, answer.ok])


def solve_on_host(prepared: Prepared, summarised: Summarised, dtype: Any) -> Outcome:
    lengths, index, response, spread = summarised
    count, size, shared = len(response.target), prepared.norms.shape[-1], len(lengths) == 1
    step = tableau.lanes_for(size) * _CHUNKS_A_BLOCK // (1 if shared else 2)
    order = None if shared or index is None else np.argsort(index, kind="stable")  # like lengths take like steps

    def task(block: slice) -> tuple[np.ndarray, ...]:
        own, rows = prepared, response.target[block if order is None else order[block]]
        used = len(rows)
        rows = rows if used == step else np.pad(rows, ((0, step - used), (0, 0)))
        if order is not None and index is not None:
            own = jax.tree.map(operator.itemgetter(np.resize(index[order[block]], step)), prepared)
        targets = (rows[:, None] @ own.projection)[:, 0]
        squares = np.vecdot(targets, targets)
        length = np.sqrt(squares + (squares == 0))[:, None]
        answer = np.asarray(_call(_solve_block, (), own.system, targets / length))
        misfit = answer[:, size] * squares + np.maximum(np.vecdot(rows, rows) - squares, 0)
        theta = answer[:, :size] * length / own.norms
        return theta[:used], misfit[:used], answer[:used, -2], answer[:used, -1] > 0

    solved, means = blocks.map_rows(task, count, step), prepared.means
    if order is not None:
        back = np.argsort(order)
        solved, means = tuple(array[back] for array in solved), means[index]
    with np.errstate(all="ignore"):
        return _outcome(response, spread, means, solved, dtype, np)


@functools.partial(jax.jit, static_argnums=0)
def fit_traced(recipe: Recipe, prepared: Prepared, settings: Settings, y: Array) -> Fit:
    """For float64 series with no missing value, on a design with no ties."""
    length = y.shape[-1]
    (factors,) = factored(recipe, [length])

    def one(y: Array) -> Fit:
        response, spread = summarise_traced(factors, y, settings.solver.callbacks)
        outcome = _solve_series(prepared, response, spread, y.dtype)
        return assemble(recipe.basis, settings, outcome, spread, jnp.zeros((), bool), length)

    return batching.map_members(one, y, y.shape[:-1])
