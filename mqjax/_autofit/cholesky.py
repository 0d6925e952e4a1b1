"""Solving one small positive definite system for each series, by Cholesky's factorisation.

The log determinant comes from the same factor. A series that isn't finite gets NaN for that, and disturbs no other.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit.backend import FEW_SERIES, Numbers
from mqjax._numerics import linalg
from mqjax._numerics.elementary import matmul
from mqjax._runtime.defaults import with_defaults

_CORNER = 1e300  # of a bordered matrix: any number large enough to keep it positive definite


def solve(matrices: Numbers, right: Numbers) -> tuple[Numbers, Numbers]:
    """matrix⁻¹ right and half the log determinant, for matrices of shape (n, n, batch) and `right` of (n, batch)."""
    if isinstance(right, np.ndarray):
        return _solve_on_host(np.asarray(matrices), right)
    return jax.vmap(_solve, -1, -1)(matrices, right)


def _solve_on_host(matrices: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy has no triangular solver. But the factor of a matrix bordered by `right` holds the forward substitution."""
    size = len(right)
    bordered = np.zeros((size + 1, size + 1, right.shape[1]))
    bordered[:size, :size] = matrices
    bordered[size, :size] = right
    bordered[size, size] = _CORNER
    broken = ~np.isfinite(matrices[0, 0] + right.sum(0))  # NumPy would raise for the whole batch
    bordered[..., broken] = np.eye(size + 1)[..., None]

    bordered_factor = np.linalg.cholesky(bordered.transpose(2, 0, 1)).transpose(1, 2, 0)
    factor = bordered_factor[:size, :size]
    solution = _back_substitute(factor, bordered_factor[size, :size])
    half_log_determinant = np.log(np.einsum("iib->ib", factor)).sum(0)
    return solution.astype(right.dtype), np.where(broken, np.nan, half_log_determinant).astype(right.dtype)


def _back_substitute(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """factor⁻ᵀ right, for each series' lower triangular factor."""
    if right.shape[1] <= FEW_SERIES:
        return np.linalg.solve(factor.T, right.T[..., None])[..., 0].T.copy()
    solution = np.empty(right.shape)
    for n in reversed(range(len(right))):
        known = np.einsum("ib,ib->b", factor[n + 1 :, n], solution[n + 1 :])
        solution[n] = (right[n] - known) / factor[n, n]
    return solution


@jax.custom_jvp
def _solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    factor = linalg.cholesky(matrix)
    return linalg.solve_factored(factor, right), jnp.log(jnp.diagonal(factor)).sum()


@_solve.defjvp
@with_defaults
def _solve_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """dx = A⁻¹ (db − dA x), and d log det A = tr(A⁻¹ dA)."""
    matrix, right = primals
    d_matrix, d_right = tangents
    solution, half_log_determinant = _solve(matrix, right)
    inverse = _invert(matrix)
    d_solution = matmul(inverse, d_right - matmul(d_matrix, solution))
    d_half_log_determinant = (inverse * d_matrix).sum() / 2
    return (solution, half_log_determinant), (d_solution, d_half_log_determinant)


@jax.custom_jvp
def _invert(matrix: Array) -> Array:
    return linalg.solve_factored(linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


@_invert.defjvp
@with_defaults
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)
