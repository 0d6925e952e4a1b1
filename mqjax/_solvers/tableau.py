"""Nonnegative least squares for a batch whose small factors are prepared beforehand, in float64.

This is Lawson and Hanson's method on a swept Gram matrix, where a column enters or leaves by one rank-one update. The
batch lies on the last axis, so every operation is a long vector one. A Gram matrix squares the columns' collinearity,
so each answer is refined, and then checked, against the factor itself. Columns and targets have unit length.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._numerics.elementary import matmul
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.loops import varying_like

MAX_COLUMNS = 256  # a column's index shares a word with its score
TOLERANCE = 1e-11  # on the gradient times the size of x, which bounds the objective's distance from the optimum
MIN_RIDGE = 1e-14  # a pivot under this is rounding error
_NOISE = 1e-15  # in a gradient
_SETTLED = 1e-13  # the pull of a ridge that no longer biases the objective
_ROUNDS = 4
_VECTOR_COLUMNS = 64  # a CPU does better to run along the rows of a larger tableau, which then stays in cache
_DEVICE_ENTRIES = 2**26  # of the tableaux that advance together on an accelerator


class System(NamedTuple):
    """The part of min ‖factor @ x − target‖² that is known beforehand: shared by a batch, or one a row."""

    factor: Any
    ridge: Any  # breaks ties; None if the columns are independent
    inverse: Any  # of a shared Gram matrix, to start with every column in use; None to start with none


class Answer(NamedTuple):
    x: Array
    misfit: Array  # the sum of squares
    optimality: Array  # the largest violation of the optimality conditions
    ok: Array
    inverse: Array  # of the Gram matrix of the columns in use, and 0 elsewhere


class _Sweep(NamedTuple):
    tableau: Array  # (columns, columns, lanes), less the update below
    row: Array  # the last pivot's; applying it a step late lets the update happen in place
    scaled: Array
    kept: Array  # 0 for the last pivot's column, else 1
    goal: Array  # the optimum on the free columns, and minus half the gradient on the others
    diagonal: Array
    x: Array  # feasible throughout
    free: Array
    steps: Array
    busy: Array


def _pivot(state: _Sweep) -> _Sweep:
    _, _, _, _, goal, diagonal, x, free, _, _ = state
    tableau = state.tableau * (state.kept[:, None] * state.kept) - state.row[:, None] * state.scaled
    index = jnp.arange(len(x), dtype=jnp.int32)[:, None]
    # First the columns of a warm start (5), then the first to hit zero on the way to the goal (3 to 4), then the
    # steepest (under 1). Positive floats order as their bits do, so one maximum finds the score and its column.
    leaving = jnp.where(goal <= 0, 4 - x / jnp.where(x > 0, x - goal, 1), 0)
    entering = jnp.where(diagonal > MIN_RIDGE / 2, jnp.where(x > 0, 5, jnp.clip(goal - _NOISE, 0, 1)), 0)
    bits = lax.bitcast_convert_type(jnp.where(free, leaving, entering), jnp.int64)
    best = (bits & -MAX_COLUMNS | index).max(0, keepdims=True)
    column, score = (best % MAX_COLUMNS).astype(jnp.int32), lax.bitcast_convert_type(best & -MAX_COLUMNS, x.dtype)

    def at_column(array: Array) -> Array:
        return jnp.take_along_axis(array, column.reshape((1,) * (array.ndim - 1) + (-1,)), 0, mode="promise_in_bounds")

    chosen = (index == column) & (score > 0)
    share = jnp.where(score > 2, jnp.maximum(4 - score, 0), 1)
    row = jnp.where(chosen, jnp.where(free, 1, -1), at_column(tableau)[0])
    scaled, kept = row * jnp.where(score > 0, 1 / at_column(diagonal), 0), 1 - chosen.astype(x.dtype)
    moved = jnp.where(share == 1, goal, x + share * (goal - x))
    return _Sweep(
        tableau,
        row,
        scaled,
        kept,
        goal * kept - scaled * at_column(goal),
        diagonal * kept - scaled * row,
        jnp.where(free, jnp.maximum(moved, 0) * kept, x),
        free ^ chosen,
        state.steps + 1,
        (score > 0).any(),
    )


def _times(matrix: Array, vectors: Array, transposed: bool = False) -> Array:
    """For one matrix, or for one a lane."""
    if matrix.ndim == 2:
        return matmul(matrix.T if transposed else matrix, vectors)
    return (matrix * vectors[:, None]).sum(0) if transposed else (matrix * vectors).sum(1)


def _solve_lanes(system: System, gram: Array, target: Array) -> Answer:
    """A ridge breaks ties. As in `active_set`, it is recentred and weakened until it no longer biases the answer."""
    (factor, ridge, whole), (size, lanes) = system, target.shape
    zeros, identity = jnp.zeros_like(target), jnp.eye(size, dtype=target.dtype)[..., None]
    gram, moment = gram.reshape(size, size, -1), _times(factor, target, transposed=True)

    def attempt(state: tuple[Answer, Array]) -> tuple[Answer, Array]:
        old, rounds = state
        start, goal, diagonal = gram, moment, (gram * identity).sum(0) + zeros
        x, free = old.x, zeros > 0
        if whole is not None:
            start, goal, diagonal = -whole[..., None], matmul(whole, moment), zeros - jnp.diag(whole)[:, None]
            x, free = jnp.maximum(goal, 0) + 1 / size, ~free
        if ridge is not None:
            pull = jnp.maximum(ridge * 0.03 ** rounds.astype(ridge.dtype), MIN_RIDGE)
            start, goal, diagonal = gram + identity * pull, moment + pull * old.x, diagonal + pull
        tableau, no = jnp.broadcast_to(start, (size, size, lanes)), jnp.zeros((), jnp.int32)
        goal, x = (jnp.where(old.ok, 0, each) for each in (goal, x))
        first = _Sweep(tableau, zeros, zeros, zeros + 1, goal, diagonal, x, free, no, no == 0)
        last = lax.while_loop(lambda s: s.busy & (s.steps < 8 * size + 100), _pivot, varying_like(first, target))
        inverse = jnp.where(last.free[:, None] & last.free, -last.tableau, 0)

        def refine(x: Array, centre: Array) -> Array:
            descent = _times(factor, target - _times(factor, x), transposed=True)
            descent = descent if ridge is None else descent + pull * (centre - x)
            return jnp.maximum(x + _times(inverse, descent, transposed=True), 0)

        biased = refine(last.x, old.x)
        x = biased if ridge is None else refine(biased, biased)
        residual = target - _times(factor, x)
        descent = _times(factor, residual, transposed=True)
        optimality = jnp.where(x > 0, jnp.abs(descent), jnp.maximum(descent, 0)).max(0)
        ok = optimality * (1 + x.sum(0)) <= TOLERANCE
        if ridge is not None:
            ok &= ((pull * (x - biased) ** 2).sum(0) <= _SETTLED) | (rounds == _ROUNDS - 1)
        new = Answer(x, (residual**2).sum(0), optimality, ok, inverse)
        return jax.tree.map(partial(jnp.where, old.ok), old, new), rounds + 1

    blank = Answer(zeros, zeros[0], zeros[0], zeros[0] > 0, zeros[:, None] * zeros)
    first = varying_like((blank, jnp.zeros((), jnp.int32)), target)
    return lax.while_loop(lambda state: ~state[0].ok.all() & (state[1] < _ROUNDS), attempt, first)[0]


def lanes_for(columns: int) -> int:
    """How many problems a CPU works on together."""
    return 32 if columns <= _VECTOR_COLUMNS else 1


def solve_batch(system: System, targets: Array) -> Answer:
    """The optimum over x ≥ 0, for each row of `targets`."""
    count, size = targets.shape
    lanes = max(1, min(count, lanes_for(size) if jax.default_backend() == "cpu" else _DEVICE_ENTRIES // size**2))

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, -count % lanes)] + [(0, 0)] * (array.ndim - 1))
        return jnp.moveaxis(padded.reshape(len(padded) // lanes, lanes, *array.shape[1:]), 1, -1)

    gram = matmul(system.factor.mT, system.factor)
    if gram.ndim == 2:
        system = system if system.ridge is None else system._replace(ridge=system.ridge[:, None])
        answers = lax.map(partial(_solve_lanes, system, gram), split(targets))
    else:
        answers = lax.map(lambda own: _solve_lanes(*own), jax.tree.map(split, (system, gram, targets)))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 1).reshape(len(a) * lanes, *a.shape[1:-1])[:count], answers)


@jax.custom_batching.custom_vmap
def _solve_rows(system: System, targets: Array) -> Answer:
    return solve_batch(system, targets)


@_solve_rows.def_vmap
@with_defaults
def _(size: int, batched: list[Any], system: System, targets: Array) -> tuple[Answer, Answer]:
    # The system is a constant, which `cond` may nevertheless have repeated along the batch.
    system = jax.tree.map(lambda leaf, repeated: leaf[0] if repeated else leaf, system, batched[0])
    targets = jnp.broadcast_to(targets, (size, *targets.shape[-2:]))
    answers = _solve_rows(system, targets.reshape(-1, targets.shape[-1]))
    answers = jax.tree.map(lambda leaf: leaf.reshape(*targets.shape[:2], *leaf.shape[1:]), answers)
    return answers, jax.tree.map(lambda _: True, answers)


def solve(system: System, target: Array) -> Answer:
    """One problem, for a constant system. If that has no ties, x has a derivative in the target."""
    answer = jax.tree.map(lambda leaf: leaf[0], _solve_rows(system, lax.stop_gradient(target)[None]))
    return answer._replace(x=_on_face(system.factor, target, answer.x, answer.inverse))


@jax.custom_jvp
def _on_face(factor: Array, target: Array, x: Array, inverse: Array) -> Array:
    return x


@_on_face.defjvp
@with_defaults
def _on_face_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    factor, _, _, inverse = primals

    def regress(residual: Array) -> Array:
        return (inverse * matmul(residual, factor)).sum(1)

    rough = regress(tangents[1])
    return _on_face(*primals), rough + regress(tangents[1] - matmul(factor, rough))
