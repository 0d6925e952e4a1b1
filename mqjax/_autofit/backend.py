"""The few operations that NumPy and JAX spell differently. Arrays have the batch on their last axis."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from mqjax._numerics import elementary, linalg
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.loops import varying_like

Numbers = np.ndarray | Array
State = TypeVar("State")

HOST_CHUNK = 192  # series that share each NumPy call; more would leave the cache, and start BLAS's threads
_FEW_SERIES = 8  # up to this many, a library call for each beats vectorising over them
_ENTRIES_IN_CACHE = 2**17  # of one temporary


def module(array: Numbers) -> ModuleType:
    return np if isinstance(array, np.ndarray) else jnp


def column(constants: ArrayLike, like: Numbers) -> np.ndarray:
    """Numbers that every series shares, with an axis for the batch."""
    return np.asarray(constants, like.dtype)[..., None]


def outward(like: Numbers) -> np.ndarray:
    """The direction away from the middle, for the lower side and then the upper one."""
    return column([-1, 1], like)


def indices(positions: ArrayLike) -> np.ndarray:
    """For a constant that outlives a trace: JAX caches its conversion, which must not depend on `jax_enable_x64`."""
    return np.asarray(positions, np.int32)


def least_width(like: Numbers) -> float:
    """A length that counts as none. A count divided by it is still finite."""
    return 1e-30 if like.dtype == np.float32 else 1e-290


def pad(array: Numbers, before: int, after: int) -> Numbers:
    """With zeros, along the first axis."""
    rest = array.shape[1:]
    leading = np.zeros((before, *rest), array.dtype)
    trailing = np.zeros((after, *rest), array.dtype)
    return module(array).concatenate([leading, array, trailing])


def differences(array: Numbers) -> Numbers:
    """Between neighbours along the first axis."""
    return array[1:] - array[:-1]


def running_total(array: Numbers) -> Numbers:
    """The sums of the first 0, 1, 2, ... entries."""
    return pad(module(array).cumsum(array, axis=0), 1, 0)


def running_maximum(array: Numbers) -> Numbers:
    """For an array that is in order but for rounding, which is all that the result's derivative allows for."""
    if isinstance(array, np.ndarray):
        return np.maximum.accumulate(array, axis=0)
    fixed = lax.stop_gradient(array)
    return lax.cummax(fixed, axis=0) + (array - fixed)


def sides(array: Numbers, depth: int = 0) -> Numbers:
    """The entries at this depth from the start and from the end."""
    return array[depth : len(array) - depth : len(array) - 1 - 2 * depth]


def with_sides(array: Numbers, pair: Numbers, depth: int = 0) -> Numbers:
    """The array, with the entries that `sides` picks replaced."""
    xp = module(array)
    position = np.arange(len(array))[:, None]
    array = xp.where(position == depth, pair[0], array)
    return xp.where(position == len(array) - 1 - depth, pair[1], array)


def stop_gradient(array: Numbers) -> Numbers:
    return array if isinstance(array, np.ndarray) else lax.stop_gradient(array)


def divide(numerator: Numbers, denominator: Numbers) -> Numbers:
    """A quotient whose derivative stays finite when the square of the denominator would not."""
    if isinstance(numerator, np.ndarray) and isinstance(denominator, np.ndarray):
        return numerator / denominator
    return elementary.divide(*jnp.broadcast_arrays(numerator, denominator))


def ramp(x: Numbers, start: float, stop: float) -> Numbers:
    """0 up to `start`, 1 from `stop`, and a straight line between them."""
    return ((x - start) / (stop - start)).clip(0, 1)


def logistic(x: Numbers) -> Numbers:
    return 0.5 + 0.5 * module(x).tanh(x / 2)


def power_of_two(x: Numbers) -> Numbers:
    """The greatest one that is at most x, as a constant."""
    x = stop_gradient(x)
    return x / (2 * module(x).frexp(x)[0])


def largest(array: Numbers, axis: int) -> Numbers:
    """The derivative of JAX's `max` looks for entries equal to it, and finds none if XLA recomputes them with FMAs."""
    if isinstance(array, np.ndarray):
        return array.max(axis)
    return jnp.take_along_axis(array, jnp.argmax(array, axis, keepdims=True), axis).squeeze(axis)


def gather(array: Numbers, index: Numbers) -> Numbers:
    """Each series' own entries, from an array of shape (entries, batch). The indices must be in range."""
    if isinstance(array, np.ndarray):
        batch = array.shape[1]
        return array.ravel().take(index * np.intp(batch) + np.arange(batch))
    flat = index.reshape(-1, index.shape[-1])
    return jnp.take_along_axis(array, flat, axis=0, mode="clip").reshape(index.shape)


def gather_each(arrays: tuple[Numbers, ...], index: Numbers) -> list[Numbers]:
    if not all(isinstance(array, np.ndarray) for array in arrays):
        return [gather(array, index) for array in arrays]
    batch = arrays[0].shape[1]
    flat = index * np.intp(batch) + np.arange(batch)
    return [array.ravel().take(flat) for array in arrays]


def top_positions(array: Numbers, count: int) -> Numbers:
    """Of each series' greatest entries, from the greatest down. The first of equal ones wins."""
    if isinstance(array, np.ndarray):
        return np.argsort(-array, axis=0, stable=True)[:count]
    positions = []
    for _ in range(count):  # several times faster than XLA's sort
        positions.append(array.argmax(0))
        array = jnp.where(np.arange(len(array))[:, None] == positions[-1], -jnp.inf, array)
    return jnp.stack(positions)


def count_at_most(table: Numbers, x: Numbers) -> Numbers:
    """How many entries of each series' sorted table are at most each x."""
    if not isinstance(table, np.ndarray) or not isinstance(x, np.ndarray):
        return (table <= x[..., None, :]).sum(-2, dtype=np.int32)
    if table.shape[1] <= _FEW_SERIES:
        return np.stack([own.searchsorted(x[..., n], "right") for n, own in enumerate(table.T)], axis=-1)
    if len(table) < 32:
        return (table <= x[..., None, :]).view(np.uint8).sum(-2, dtype=np.uint8).astype(np.intp)
    # Compare with every eighth entry, and then bisect three times. NaN pads the table, as no x passes it.
    batch = table.shape[1]
    padded = np.concatenate([table, np.full((8, batch), np.nan)]).ravel()
    flat = count_at_most(table[7::8], x) * (8 * batch) + np.arange(batch)
    for step in (4, 2, 1):
        flat += (padded[(step - 1) * batch :].take(flat) <= x) * (step * batch)
    return flat // batch


def interpolate(x: Numbers, nodes: Numbers, values: Numbers) -> Numbers:
    """Each series' broken line through its nondecreasing nodes, which is level beyond them."""
    xp = module(nodes)
    piece = count_at_most(nodes[1:-1], x)
    start, width, base, rise = gather_each((nodes, differences(nodes), values, differences(values)), piece)
    past = xp.minimum(xp.maximum(x - start, 0), width)
    is_open = width > 0
    share = xp.where(is_open, divide(past, xp.where(is_open, width, 1)), x >= nodes[-1])
    return base + share * rise


def transform(matrix: np.ndarray, array: Numbers) -> Numbers:
    """A constant matrix, applied to every series."""
    if isinstance(array, np.ndarray):
        return (matrix @ array).astype(array.dtype)  # by way of float64, since BLAS's rounding depends on the batch
    return elementary.matmul(matrix.astype(array.dtype), array)


def weighted_sum(weights: Numbers, array: Numbers) -> Numbers:
    """Along the last axis before the batch."""
    if isinstance(array, np.ndarray):
        return np.einsum("...ib,...ib->...b", weights, array)
    return (weights * array).sum(-2)


def _rows_in_cache(entries: int) -> int:
    """For temporaries of this many entries a row and series. In NumPy, a large one costs more to allocate than to fill.

    It doesn't depend on the batch, so that a series' sums are rounded alike in any batch.
    """
    return max(_ENTRIES_IN_CACHE // (entries * HOST_CHUNK), 1)


def sum_in_blocks(partial_sum: Callable[..., Numbers], rows: tuple[Numbers, ...], entries: int) -> Numbers:
    """`partial_sum(*rows)`, which adds up over the first axis, with temporaries of this many entries a row and series.

    XLA takes one row at a time, which is several times faster on a CPU than one large reduction.
    """
    if isinstance(rows[0], np.ndarray):
        step = _rows_in_cache(entries)
        sums = [partial_sum(*(each[first : first + step] for each in rows)) for first in range(0, len(rows[0]), step)]
        return sum(sums[1:], sums[0])

    def add_row(total: Array, row: tuple[Numbers, ...]) -> tuple[Array, None]:
        return total + partial_sum(*(each[None] for each in row)), None

    result = jax.eval_shape(partial_sum, *rows)
    return lax.scan(add_row, varying_like(jnp.zeros(result.shape, result.dtype), rows[0]), rows)[0]


def for_cells(function: Callable[[Numbers], Numbers], edges: Numbers, entries: int) -> Numbers:
    """`function(edges)`, which has a row for each cell, with temporaries of this many entries a row and series."""
    if not isinstance(edges, np.ndarray):
        return function(edges)
    step = _rows_in_cache(entries)
    return np.concatenate([function(edges[first : first + step + 1]) for first in range(0, len(edges) - 1, step)])


def weight_below(x: Numbers, starts: Numbers, widths: Numbers, weights: Numbers) -> Numbers:
    """How much lies below each x, when each weight is spread evenly over a positive width from its start."""

    def below(starts: Numbers, widths: Numbers, density: Numbers) -> Numbers:
        xp = module(x)
        return weighted_sum(density, xp.minimum(xp.maximum(x[:, None] - starts, 0), widths))

    return sum_in_blocks(below, (starts, widths, divide(weights, widths)), len(x))


def softmax(logs: Numbers) -> Numbers:
    odds = module(logs).exp(logs - stop_gradient(logs).max(0))
    return odds / odds.sum(0)


def scan(
    step: Callable[[State, Numbers], tuple[State, tuple[Numbers, ...]]], state: State, inputs: Numbers, data: Numbers
) -> tuple[State, tuple[Numbers, ...]]:
    """`lax.scan`, for a step that closes over `data`."""
    if not isinstance(data, np.ndarray):
        return lax.scan(step, varying_like(state, data), inputs)
    outputs = []
    for each in inputs:
        state, output = step(state, each)
        outputs.append(output)
    return state, tuple(map(np.stack, zip(*outputs, strict=True)))


def _back_substitute(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """factor⁻ᵀ right, for each series' lower triangular factor."""
    if right.shape[1] <= _FEW_SERIES:
        return np.linalg.solve(factor.T, right.T[..., None])[..., 0].T.copy()
    solution = np.empty(right.shape)
    for n in reversed(range(len(right))):
        known = np.einsum("ib,ib->b", factor[n + 1 :, n], solution[n + 1 :])
        solution[n] = (right[n] - known) / factor[n, n]
    return solution


def solve(matrices: Numbers, right: Numbers) -> tuple[Numbers, Numbers]:
    """matrix⁻¹ right and half the log determinant, for each series' positive definite matrix."""
    if not isinstance(right, np.ndarray):
        return jax.vmap(_solve, -1, -1)(matrices, right)
    # The factor of the matrix bordered by `right` holds the forward substitution in its last row.
    size = len(right)
    bordered = np.zeros((size + 1, size + 1, right.shape[1]))
    bordered[:size, :size] = matrices
    bordered[size, :size] = right
    bordered[size, size] = 1e300  # any number large enough to keep it positive definite
    broken = ~np.isfinite(matrices[0, 0] + right.sum(0))  # NumPy would raise for the whole batch
    bordered[..., broken] = np.eye(size + 1)[..., None]
    factor = np.linalg.cholesky(bordered.transpose(2, 0, 1)).transpose(1, 2, 0)
    solution = _back_substitute(factor[:size, :size], factor[size, :size]).astype(right.dtype)
    diagonal = np.einsum("iib->ib", factor[:size, :size])
    return solution, np.where(broken, np.nan, np.log(diagonal).sum(0)).astype(right.dtype)


@jax.custom_jvp
def _solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    factor = linalg.cholesky(matrix)
    return linalg.solve_factored(factor, right), jnp.log(jnp.diagonal(factor)).sum()


@_solve.defjvp
@with_defaults
def _solve_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    solution, half_log_determinant = _solve(*primals)
    inverse = _invert(primals[0])
    change = elementary.matmul(inverse, tangents[1] - elementary.matmul(tangents[0], solution))
    return (solution, half_log_determinant), (change, (inverse * tangents[0]).sum() / 2)


@jax.custom_jvp
def _invert(matrix: Array) -> Array:
    return linalg.solve_factored(linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


@_invert.defjvp
@with_defaults
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert(*primals)
    return inverse, -elementary.matmul(elementary.matmul(inverse, tangents[0]), inverse)
