"""A positive semidefinite system on some of its variables, factorised once and solved often, in NumPy or in JAX.

The matrix is scaled to a unit diagonal, and given a few roundings more, so that a singular one still factorises.

NumPy has no triangular solve. SciPy's would start a second pool of BLAS threads, and two pools that take turns are
several times slower than one. So NumPy's factor is inverted, by halves, which is nearly all matrix products.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mqjax._numerics import linalg
from mqjax._runtime.libraries import module_of
from mqjax._runtime.types import EitherArray

_JITTER_ROUNDINGS = 16
_MORE_JITTER = (1, 1e3, 1e6, 1e9)  # what NumPy tries in turn
_GRADIENT_TOLERANCE = 0.05  # of a step of Newton's method, which the next step corrects
_MOST_GRADIENT_STEPS = 40
_SMALLEST_HALF = 48  # below it, Python's overhead outweighs the general inverse's extra arithmetic


class Factor(NamedTuple):
    unit: EitherArray  # scales each variable, and is 0 for one that is held still
    triangle: EitherArray  # upper. JAX keeps the factor, and NumPy its inverse

    @property
    def inverse_root(self) -> np.ndarray:
        """The W for which W Wᵀ is the inverse. For NumPy only."""
        return np.asarray(self.unit[:, None] * self.triangle)

    def solve(self, right: EitherArray) -> EitherArray:
        if isinstance(self.triangle, np.ndarray):
            return self.unit * (self.triangle @ ((self.unit * right) @ self.triangle))
        return self.unit * linalg.solve_factored(self.triangle, self.unit * right)

    def solve_nearby(self, times: Callable[[EitherArray], EitherArray], right: EitherArray) -> EitherArray:
        """With another matrix, given by its product, by conjugate gradients with this one as the guide. For NumPy."""
        solution = np.zeros(right.shape)
        residual = right
        direction = self.solve(residual)
        first_size = size = residual @ direction
        for _ in range(_MOST_GRADIENT_STEPS):
            if not size > _GRADIENT_TOLERANCE**2 * first_size:
                break
            product = times(direction)
            length = size / (direction @ product)
            solution = solution + length * direction
            residual = residual - length * product
            guided = self.solve(residual)
            earlier_size = size
            size = residual @ guided
            direction = guided + size / earlier_size * direction
        return solution


def factorise(matrix: EitherArray, allowed: EitherArray) -> Factor:
    """If it fails, every solution is NaN."""
    xp = module_of(matrix)
    diagonal = xp.diagonal(matrix)
    is_free = allowed & (diagonal > 0)
    unit = is_free / xp.sqrt(xp.where(is_free, diagonal, 1))
    scaled = matrix * unit * unit[:, None]
    jitter = xp.where(is_free, _JITTER_ROUNDINGS * np.finfo(matrix.dtype).eps, 1).astype(matrix.dtype)
    if xp is not np:
        return Factor(unit, linalg.cholesky(scaled + xp.diag(jitter)))
    for factor in _MORE_JITTER:
        try:
            return Factor(unit, _inverted(np.linalg.cholesky(scaled + np.diag(factor * jitter)).T))
        except np.linalg.LinAlgError:
            continue
    return Factor(unit, np.full_like(scaled, np.nan))


def _inverted(upper: np.ndarray) -> np.ndarray:
    half = len(upper) // 2
    if half < _SMALLEST_HALF:
        return np.linalg.inv(upper)
    inverse = np.zeros(upper.shape)
    inverse[:half, :half] = _inverted(upper[:half, :half])
    inverse[half:, half:] = _inverted(upper[half:, half:])
    inverse[:half, half:] = -inverse[:half, :half] @ upper[:half, half:] @ inverse[half:, half:]
    return inverse
