"""The few operations that NumPy and JAX spell differently."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._numerics import elementary, linalg
from mqjax._numerics.loops import varying_like


def module(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def column(constants: Any, like: Any) -> np.ndarray:
    """Numbers that every series shares, with an axis for the batch."""
    return np.asarray(constants, like.dtype)[..., None]


def indices(positions: Any) -> np.ndarray:
    """For a constant that outlives a trace: JAX caches its conversion, which must not depend on `jax_enable_x64`."""
    return np.asarray(positions, np.int32)


def pad(array: Any, before: int, after: int) -> Any:
    """With zeros, along the first axis."""
    xp, rest = module(array), array.shape[1:]
    return xp.concatenate([np.zeros((before, *rest), array.dtype), array, np.zeros((after, *rest), array.dtype)])


def sides(array: Any, depth: int = 0) -> Any:
    """The entries at this depth from the start and from the end."""
    return module(array).stack([array[depth], array[-1 - depth]])


def with_sides(array: Any, pair: Any, depth: int = 0) -> Any:
    xp, position = module(array), np.arange(len(array))[:, None]
    return xp.where(position == depth, pair[0], xp.where(position == len(array) - 1 - depth, pair[1], array))


def stop_gradient(array: Any) -> Any:
    return array if module(array) is np else lax.stop_gradient(array)


def power_of_two(x: Any) -> Any:
    """The greatest one that is at most x, as a constant."""
    x = stop_gradient(x)
    return x / (2 * module(x).frexp(x)[0])


def largest(array: Any, axis: int) -> Any:
    """The derivative of JAX's `max` looks for entries equal to it, and finds none if XLA recomputes them with FMAs."""
    if module(array) is np:
        return array.max(axis)
    return jnp.take_along_axis(array, jnp.argmax(array, axis, keepdims=True), axis).squeeze(axis)


def transform(matrix: np.ndarray, array: Any) -> Any:
    """A constant matrix, applied to every series."""
    matrix = matrix.astype(array.dtype, copy=False)
    return matrix @ array if module(array) is np else elementary.matmul(matrix, array)


def weighted_sum(weights: Any, array: Any) -> Any:
    """Along the last axis before the batch."""
    return np.einsum("...ib,...ib->...b", weights, array) if module(array) is np else (weights * array).sum(-2)


def in_pieces(function: Callable[[Any], Any], array: Any) -> Any:
    """`function(array)`. NumPy takes a few leading entries at a time, so that its temporaries stay in cache."""
    if module(array) is jnp:
        return function(array)
    step = max(256 // array.shape[-1], 1)
    return np.concatenate([function(array[start : start + step]) for start in range(0, len(array), step)])


def softmax(logs: Any) -> Any:
    odds = module(logs).exp(logs - stop_gradient(logs).max(0))
    return odds / odds.sum(0)


def scan(step: Callable[[Any, Any], tuple[Any, Any]], state: Any, inputs: np.ndarray, data: Any) -> tuple[Any, Any]:
    """`lax.scan`, for a step that closes over `data` and returns a tuple of outputs."""
    if module(data) is jnp:
        return lax.scan(step, varying_like(state, data), inputs)
    outputs = []
    for each in inputs:
        state, output = step(state, each)
        outputs.append(output)
    return state, tuple(map(np.stack, zip(*outputs, strict=True)))


def solve(matrices: Any, right: Any) -> tuple[Any, Any]:
    """matrix⁻¹ right and half the log determinant, for each series' positive definite matrix."""
    if module(right) is jnp:
        return jax.vmap(_solve, -1, -1)(matrices, right)
    # The factor of the bordered matrix holds the forward substitution in its last row.
    size, solution = len(right), np.empty_like(right)
    bordered = np.zeros((size + 1, size + 1, right.shape[1]))
    bordered[:size, :size], bordered[size, :size], bordered[size, size] = matrices, right, 1e300
    broken = ~np.isfinite(matrices[0, 0] + right.sum(0))  # NumPy would raise for the whole batch
    bordered[..., broken] = np.eye(size + 1)[..., None]
    factor = np.linalg.cholesky(bordered.transpose(2, 0, 1)).transpose(1, 2, 0)
    for n in reversed(range(size)):
        known = np.einsum("ib,ib->b", factor[n + 1 : size, n], solution[n + 1 :])
        solution[n] = (factor[size, n] - known) / factor[n, n]
    return solution, np.where(broken, np.nan, np.log(np.einsum("iib->ib", factor[:size, :size])).sum(0))


@jax.custom_jvp
def _solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    factor = linalg.cholesky(matrix)
    return linalg.solve_factored(factor, right), jnp.log(jnp.diagonal(factor)).sum()


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    (solution, half), inverse = _solve(*primals), _invert(primals[0])
    change = elementary.matmul(inverse, tangents[1] - elementary.matmul(tangents[0], solution))
    return (solution, half), (change, (inverse * tangents[0]).sum() / 2)


@jax.custom_jvp
def _invert(matrix: Array) -> Array:
    return linalg.solve_factored(linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


@_invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert(*primals)
    return inverse, -elementary.matmul(elementary.matmul(inverse, tangents[0]), inverse)
