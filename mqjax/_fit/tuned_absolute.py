"""The tuned path for absolute loss: complete series in main memory, long enough that the design has no ties."""

from __future__ import annotations

import functools

import jax
import numpy as np
from jax import Array

from mqjax._fit.regression import Response
from mqjax._fit.shared_design import LONG, Recipe, factored
from mqjax._fit.summaries import clean, standardise
from mqjax._fit.targets import Spread
from mqjax._fit.tuned import Outcome, Penalties, outcome_of
from mqjax._runtime import blocks
from mqjax._runtime.host import call_in_float64
from mqjax._solvers import simplex
from mqjax._solvers.simplex import System

_BLOCK_VALUES = 2**17
_MAX_BLOCK_SERIES = 128


@functools.lru_cache(maxsize=1)
def _prepare(recipe: Recipe, length: int, penalties: Penalties) -> tuple[System, np.ndarray, np.ndarray]:
    """The system in x = norms · θ, those norms, and the columns' means."""
    ((design, root, q),) = factored(recipe, [length])
    root = np.ones(length) if root is None else root
    columns = np.asarray(q @ design.matrix) / root[:, None]
    norms = np.abs(columns).mean(0)
    matrix = np.column_stack([columns / norms, np.ones(length)])
    rows = np.pad(penalties.rows(recipe.basis) / norms, ((0, 0), (0, 1)))
    linear = np.append(np.divide(penalties.l1 or 0, norms), 0)
    system = System(matrix, matrix.T @ matrix, root**2, 2 * rows.T @ rows if rows.any() else None, linear)
    return system, norms, np.asarray(design.means)


def applies(recipe: Recipe, length: int) -> bool:
    return length >= LONG * len(recipe.basis) and factored(recipe, [length])[0].design.unique is not None


def _solve_block(system: System, targets: Array, skip: Array) -> tuple[Array, Array, Array]:
    return jax.vmap(simplex.solve, (None, 0, 0))(system, targets, skip > 0)


def solve_on_host(recipe: Recipe, penalties: Penalties, rows: np.ndarray) -> tuple[Outcome, Spread]:
    count, length = rows.shape
    system, norms, means = _prepare(recipe, length, penalties)
    step = 1 if count == 1 else int(np.clip(_BLOCK_VALUES // length, 1, _MAX_BLOCK_SERIES))

    @np.errstate(all="ignore")
    def task(block: slice) -> tuple[Outcome, Spread]:
        values, spread = standardise(rows[block])
        used, trivial = len(values), spread.constant | (spread.status != 0)
        targets, skip = np.zeros((step, length)), np.ones(step)
        targets[:used], skip[:used] = np.where(trivial[:, None], 0, values), trivial
        answer = call_in_float64(_solve_block, system, targets, skip)
        x, objective, gap = (np.where(trivial, 0, np.asarray(each)[:used].T).T for each in answer)
        response, spread = clean(Response(x, x[:, -1], 0 * gap), spread, np)  # type: ignore[arg-type]
        solved = x[:, :-1] / norms, objective, gap, gap <= simplex.TOLERANCE
        return outcome_of(response, spread, means, solved, recipe.dtype, np), spread

    return blocks.map_rows(task, count, step)
