"""Least absolute deviations for a batch that shares its design, in float64: a simplex method with long steps.

As in Barrodale and Roberts's method, a step follows one edge across many kinks. Under a quadratic penalty it may also
end between two kinks, which frees that direction; the free ones are kept conjugate. The last variable is the intercept.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._numerics.elementary import matmul
from mqjax._runtime.loops import until_done

TOLERANCE = 1e-9  # on the duality gap, relative to the objective
_JITTER = 1e-11  # in the targets, so that tied values make no degenerate vertex
_NOISE = 1e-12  # in the slope along an edge, relative to the largest that it could be
_SEARCH_RANGE, _HALVINGS = 2.0**16, 5  # a step is within a factor 1.5 of the best, up to this many times the shortest
_LANES = 16


class System(NamedTuple):
    """Minimise Σ weights · |target − matrix @ x| + ½ xᵀ hessian x + linear · x."""

    matrix: Any  # its columns have a mean absolute entry of 1
    gram: Any
    weights: Any
    hessian: Any  # None for a linear program
    linear: Any


class _Vertex(NamedTuple):
    x: Array
    edges: Array  # row k moves what slot k holds, and nothing that the others do
    slots: Array  # what each holds at zero: a residual, then a variable; or past those, nothing
    steps: Array
    done: Array


def _gradient(system: System, x: Array, influence: Array) -> Array:
    gradient = system.linear - matmul(influence, system.matrix)
    return gradient if system.hessian is None else gradient + matmul(x, system.hessian)


def _residual(system: System, target: Array, vertex: _Vertex) -> Array:
    return (target - matmul(vertex.x, system.matrix.T)).at[vertex.slots].set(0, mode="drop")


def _search(kinks: Array, jumps: Array, slope: Array, curvature: Any) -> tuple[Array, Array]:
    """A distance at which the objective still falls, and its slope there."""

    def halve(n: Array, known: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial = known[0] * _SEARCH_RANGE ** (0.5 ** (n + 1.0))
        there = slope + curvature * trial + jnp.where(kinks <= trial, jumps, 0).sum()
        return tuple(jnp.where(there < 0, new, old) for new, old in zip((trial, trial, there), known, strict=True))  # type: ignore[return-value]

    return lax.fori_loop(0, _HALVINGS, halve, (kinks.min(), jnp.zeros_like(slope), slope))[1:]


def _step(constants: tuple[System, Array], vertex: _Vertex) -> _Vertex:
    (system, target), (x, edges, slots, steps, _) = constants, vertex
    rows, size = system.matrix.shape
    index, free = jnp.arange(size), slots == rows + size
    residual = _residual(system, target, vertex)
    gradient = _gradient(system, x, system.weights * jnp.sign(residual))

    rates = (edges * gradient).sum(1)
    price = system.weights.at[slots].get(mode="fill", fill_value=0)
    gain = jnp.where((slots >= rows) & ~free, -rates, jnp.abs(rates) - price)
    steepness = gain / jnp.sqrt((matmul(edges, system.gram) * edges).sum(1) * (system.weights**2).sum())
    slot = jnp.where(steepness > _NOISE, steepness + 2 * free, 0).argmax()
    others = index != slot
    direction, curvature = -jnp.sign(rates[slot]) * edges[slot], jnp.zeros((), x.dtype)
    if system.hessian is not None:
        overlap = jnp.where(free & others, (edges * matmul(direction, system.hessian)).sum(1), 0)
        direction -= (overlap[:, None] * edges).sum(0)
        curvature = jnp.maximum((direction * matmul(direction, system.hessian)).sum(), 0)
    direction = jnp.where(((slots[:, None] == rows + index) & others[:, None]).any(0), 0, direction)

    change = matmul(direction, system.matrix.T)
    kinks = jnp.where(residual * change > 0, residual / change, jnp.inf)
    slope = (gradient * direction).sum() + price[slot]
    passed, left = _search(kinks, 2 * system.weights * jnp.abs(change), slope, curvature)
    walls = jnp.where((direction < 0) & (index < size - 1), -x / direction, jnp.inf)
    stops = jnp.concatenate([jnp.where(kinks > passed, kinks, jnp.inf), walls, (passed - left / curvature)[None]])
    # Positive floats order as their bits do, so one minimum finds the nearest stop, to the digits that are left.
    spare = 1 << len(stops).bit_length()
    stop = (lax.bitcast_convert_type(jnp.abs(stops), jnp.int64) & -spare | jnp.arange(len(stops))).min() % spare

    normal = jnp.where(stop < rows, system.matrix.at[stop].get(mode="clip"), stop == rows + index)
    pivot = jnp.where(stop < rows + size, (normal * direction).sum(), jnp.sqrt(curvature))
    shares = jnp.where(others, (edges * normal).sum(1) / pivot, 0)
    edges = jnp.where(others[:, None], edges - shares[:, None] * direction, direction / pivot)
    if system.hessian is not None:  # make the free directions conjugate again
        shares = jnp.where(free, shares, 0)
        root = jnp.sqrt(1 + curvature * (shares**2).sum())
        edges -= curvature / (root * (1 + root)) * shares[:, None] * (shares[:, None] * edges).sum(0)
    moved = x + stops[stop] * direction
    moved = jnp.where(index == size - 1, moved, jnp.where(stop == rows + index, 0, jnp.maximum(moved, 0)))
    go = (steepness[slot] > _NOISE) & (slope < 0) & jnp.isfinite(moved).all()
    return _Vertex(
        jnp.where(go, moved, x),
        jnp.where(go, edges, vertex.edges),
        jnp.where(go & ~others, stop.astype(slots.dtype), slots),
        steps + 1,
        ~go | (steps >= 30 * size + 200),
    )


def solve(system: System, target: Array, skip: Array) -> tuple[Array, Array, Array]:
    """x, its objective and its relative duality gap, for targets of about unit spread. `skip` marks padding."""
    matrix, weights = system.matrix, system.weights
    rows, size = matrix.shape
    jittered = target + _JITTER * np.random.default_rng(0).uniform(-1, 1, rows)
    middle, index = rows // 2, jnp.arange(size, dtype=jnp.int32)
    last = index == size - 1
    edges = jnp.eye(size) - jnp.where(last, 0, matrix[middle])[:, None] * last
    first = _Vertex(last * jittered[middle], edges, jnp.where(last, middle, rows + index), index[0], skip)
    vertex = until_done(_step, (system, jittered), first, _LANES)

    # Any influences within ±weights give a lower bound, so this check trusts nothing that the steps kept up.
    x, influence = vertex.x, weights * jnp.sign(_residual(system, jittered, vertex))
    for _ in range(2):
        rates = (vertex.edges * _gradient(system, x, influence)).sum(1)
        influence = jnp.clip(influence.at[vertex.slots].add(rates, mode="drop"), -weights, weights)
    gradient, residual = _gradient(system, x, influence), target - matmul(x, matrix.T)
    violation = jnp.where(last | (x > 0), jnp.abs(gradient), jnp.maximum(-gradient, 0))
    gap = (weights * jnp.abs(residual) - influence * residual).sum() + (violation * (jnp.abs(x) + 0.01)).sum()
    penalties = (x * (system.linear + _gradient(system, x, 0 * weights))).sum() / 2
    yardstick = (weights * (jnp.minimum(jnp.abs(residual), 10) + 0.01)).sum() + penalties  # outliers must hide nothing
    return x, (weights * jnp.abs(residual)).sum() + penalties, gap / yardstick
