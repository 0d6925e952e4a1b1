"""A weighting matrix W as a factor F with FᵀF = W, so that rᵀWr is a plain sum of squares.

W may be singular, which rules out Cholesky's method. F comes from the eigenvalues instead, by the same steps whether
or not W is traced.
"""

from __future__ import annotations

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._numerics import linalg
from mqjax._numerics.elementary import finite_or_zero, matmul
from mqjax._runtime import device
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.pytree import Constant, Parameter, is_traced
from mqjax._runtime.types import EitherArray
from mqjax._runtime.vmapping import in_float64

# In units of eps times the largest eigenvalue. A smaller one is what rounding made of a zero, and its square root
# would give a direction that W ignores a weight far above rounding.
_ZERO_EIGENVALUE = 4


def factorise(matrix: Array | np.ndarray, dtype: np.dtype) -> Parameter:
    """F, for a fit in this precision. A bad matrix is refused; if it is traced, F is NaN instead."""
    eps = float(np.finfo(np.float32 if matrix.dtype.itemsize <= 4 else np.float64).eps)
    if is_traced(matrix):
        return _factorise_traced(matrix, eps).astype(dtype)
    given = np.asarray(matrix, np.float64)
    unit, sizes = _equilibrate((given + given.T) / 2, np)
    eigenvalues, vectors = np.linalg.eigh(unit)
    symmetric = np.abs(given - given.T).max() <= eps**0.5 * np.linalg.norm(given, np.inf)
    if not (symmetric and _is_semidefinite(eigenvalues, eps)):
        raise ValueError("A weighting matrix must be symmetric, positive semidefinite and not zero.")
    return Constant((vectors * _roots(eigenvalues, eps, np)) @ vectors.T * sizes)


def _equilibrate(matrix: EitherArray, xp: ModuleType) -> tuple[EitherArray, EitherArray]:
    """The matrix with a unit diagonal, and the sizes divided out. A small weight then isn't taken for rounding."""
    diagonal = xp.diagonal(matrix if xp is np else lax.stop_gradient(matrix))
    largest = xp.where(diagonal.max() > 0, diagonal.max(), 1)
    sizes = xp.sqrt(xp.where(diagonal > 0, diagonal, largest))
    return matrix / sizes / sizes[:, None], sizes


def _is_semidefinite(eigenvalues: EitherArray, eps: float) -> EitherArray:
    """The slack is wide, because W is often a computed inverse."""
    return (eigenvalues[-1] > 0) & (eigenvalues[0] >= -(eps**0.5) * eigenvalues[-1])


def _roots(eigenvalues: EitherArray, eps: float, xp: ModuleType) -> EitherArray:
    return xp.sqrt(xp.where(eigenvalues > _ZERO_EIGENVALUE * eps * eigenvalues[-1], eigenvalues, 0))


@compiled("eps")
def _factorise_traced(matrix: Array, eps: float) -> Array:
    finite = jnp.isfinite(matrix).all()
    matrix = finite_or_zero(matrix.astype(float))
    unit, sizes = _equilibrate((matrix + matrix.T) / 2, jnp)
    # W squares the condition of F, so a CPU finds its small eigenvalues in float64.
    decompose = in_float64(linalg.eigh, unit.dtype) if device.is_cpu() else linalg.eigh
    eigenvalues, vectors = decompose(lax.stop_gradient(unit))
    factor = _square_root(unit, _roots(eigenvalues, eps, jnp), vectors) * sizes
    return jnp.where(finite & _is_semidefinite(eigenvalues, eps), factor, jnp.nan)


@jax.custom_jvp
def _square_root(matrix: Array, roots: Array, vectors: Array) -> Array:
    """The symmetric S with S² = matrix, given its eigenvectors and the roots of its eigenvalues."""
    return matmul(vectors * roots, vectors.T)


@_square_root.defjvp
@with_defaults
def _square_root_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Solve S dS + dS S = d matrix. Unlike the eigenvectors' own derivative, this allows equal eigenvalues."""
    _, roots, vectors = primals
    root = _square_root(*primals)
    sums = roots[:, None] + roots
    inverse_sums = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)

    def apply(change: Array) -> Array:
        return matmul(root, change) + matmul(change, root)

    def solve(_: object, right: Array) -> Array:
        rotated = matmul(matmul(vectors.T, right), vectors)
        return matmul(matmul(vectors, rotated * inverse_sums), vectors.T)

    return root, lax.custom_linear_solve(apply, tangents[0], solve, symmetric=True)
