"""Least squares on the columns now in use, by an orthogonal factorisation: the inner step of the active-set method.

No Gram matrix is formed, so collinear columns cost half as many digits. One problem goes to LAPACK. A batch of small
plain ones is faster by Gram–Schmidt with the batch on the last axis, where every operation is a long vector one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._numerics.elementary import matmul
from mqjax._numerics.linalg import one_at_a_time
from mqjax._runtime.defaults import with_defaults

_MIN_VECTOR_BATCH = 32
_MAX_VECTOR_COLUMNS = 24  # the vector form is unrolled, and takes a tenth of a second a column to compile


class Face(NamedTuple):
    """min ‖factor @ x − target‖² + Σ ridge · (x − centre)² + linear · x, over the `free` entries of x."""

    factor: Array  # upper triangular
    target: Array
    ridge: Array | None
    centre: Array | None
    linear: Array | None
    free: Array


class Optimum(NamedTuple):
    x: Array
    descent: Array  # minus half the gradient, for the columns that are not free
    novelty: Array  # at least each such column's distance from the free ones
    misfit: Array  # the sum of squares


def _solve_triangle(triangle: Array, right: Array, transposed: bool = False) -> Array:
    """`triangle` holds Rᵀ, which is how LAPACK leaves it."""
    return lax.linalg.triangular_solve(triangle, right[None], lower=True, transpose_a=transposed)[0]


@one_at_a_time
def _householder(face: Face) -> Optimum:
    size, columns, target = len(face.free), face.factor.T, face.target
    root = jnp.zeros_like(target) if face.ridge is None else jnp.sqrt(face.ridge)
    index, order = jnp.arange(size), jnp.argsort(~face.free)
    columns = jnp.concatenate([columns, jnp.diag(root)], axis=1)[order]
    target = jnp.concatenate([target, root if face.centre is None else root * face.centre])
    packed = jnp.linalg.qr(jnp.concatenate([columns, target[None]]).T, mode="raw")[0]
    rotated, target = jnp.tril(packed[:size, :size]), packed[size, :size]
    used = index < face.free.sum()
    triangle = jnp.where(used[:, None], rotated, index == index[:, None])

    residual, cost = jnp.where(used, 0, target), jnp.zeros_like(target)
    if face.linear is not None:
        cost = face.linear[order] / 2
        residual += _solve_triangle(triangle, jnp.where(used, cost, 0), transposed=True)
    x = _solve_triangle(triangle, jnp.where(used, target - residual, 0))
    novelty = jnp.sqrt((jnp.where(used, 0, rotated) ** 2).sum(1))
    ordered = jnp.stack([x, (rotated * residual).sum(1) - cost, novelty], axis=1)
    x, descent, novelty = jnp.zeros_like(ordered).at[order].set(ordered, unique_indices=True).T
    return Optimum(x, descent, novelty, (residual**2).sum() + packed[size, size] ** 2)


def _gram_schmidt(factor: Array, target: Array, free: Array) -> tuple[Array, Array]:
    """x and the residual, for arrays that end in the batch axis. Column j has no entry below row j to work on."""
    size, batch = target.shape
    whole = jnp.concatenate([jnp.broadcast_to(factor.swapaxes(0, 1), (size, size, batch)), target[None]])
    work, shares = whole[:, :0], []
    for column in range(size):
        work = jnp.concatenate([work, whole[column:, column : column + 1]], axis=1)
        dots = (work * work[0]).sum(1)
        shares.append(dots[1:] / jnp.where(free[column], dots[0], jnp.inf))
        work = work[1:] - shares[-1][:, None] * work[0]
    upper = jnp.stack([jnp.pad(row, ((column, 0), (0, 0))) for column, row in enumerate(shares)], axis=1)
    x = lax.fori_loop(1, size, lambda n, x: x - upper[size - 1 - n] * x[size - n], upper[-1])
    return x, work[0]


@jax.custom_batching.custom_vmap
def solve(face: Face) -> Optimum:
    return _householder(face)


@solve.def_vmap
@with_defaults
def _solve_batch(size: int, batched: list[Face], face: Face) -> tuple[Optimum, Optimum]:
    everything: Any = Optimum(True, True, True, True)  # type: ignore[arg-type]
    axes = jax.tree.map(lambda own: 0 if own else None, batched[0])
    columns, plain = face.free.shape[-1], face.ridge is None and face.linear is None
    if not plain or size < _MIN_VECTOR_BATCH or columns > _MAX_VECTOR_COLUMNS or batched[0].factor:
        return jax.vmap(_householder, (axes,))(face), everything
    target, free = (jnp.broadcast_to(array, (size, columns)).T for array in (face.target, face.free))
    x, residual = (array.T for array in _gram_schmidt(face.factor[..., None], target, free))
    return Optimum(x, matmul(residual, face.factor), jnp.ones_like(x), (residual**2).sum(1)), everything
