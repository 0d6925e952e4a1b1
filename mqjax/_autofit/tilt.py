"""Correcting the first guess wherever the counts in its cells show that it is wrong.

The masses are multiplied by exp(g), for a Gaussian process g, and the counts are taken as Poisson. Newton's method
follows the posterior mode as the prior on g widens, and the modes are averaged by their evidence.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._autofit.pilot import CELLS, Grid
from mqjax._numerics import linalg
from mqjax._numerics.elementary import matmul
from mqjax._numerics.loops import varying_like

_WAVES = 22
_PATH = np.linspace(0, 1, 12)
_NARROWEST = 0.15
_WIDEST = 6.0
_CORRELATION = 0.6
_CORRELATION_SLOPE = 0.0
_DECAY = 1.5
_RELUCTANCE = 1.0
_TEMPER = 1.0
_MOST = 1e4
_LONGEST_STEP = 2.0
_FLOOR = 0.003
_KEPT = 0.5
_SIGNIFICANT = 4.0

_COSINES = np.cos(np.pi * (np.arange(CELLS)[:, None] + 0.5) * np.arange(_WAVES) / CELLS)
_PRODUCTS = (_COSINES[:, :, None] * _COSINES[:, None, :]).reshape(CELLS, -1)


class Tilted(NamedTuple):
    masses: Array
    misfit: Array  # the Kullback-Leibler divergence from the counts
    remaining: Array  # what further Newton steps could gain, in nats a value


@jax.custom_jvp
def _solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """matrix⁻¹ right, and half the log determinant."""
    factor = linalg.cholesky(matrix)
    return linalg.solve_factored(factor, right), jnp.log(jnp.diagonal(factor)).sum()


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple[Array, Array], ...]:
    solution, half = _solve(*primals)
    inverse = _invert(primals[0])
    change = matmul(inverse, tangents[1] - matmul(tangents[0], solution))
    return (solution, half), (change, (inverse * tangents[0]).sum() / 2)


@jax.custom_jvp
def _invert(matrix: Array) -> Array:
    return linalg.solve_factored(linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


@_invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def _deviance(counts: Array, expected: Array) -> Array:
    ratio = jnp.where(counts > 1e-10, counts, expected) / expected
    return 2 * (counts * jnp.log(ratio) - counts + expected)


def tilt(grid: Grid, counts: Array) -> Tilted:
    dtype, size = counts.dtype, counts.sum()
    cosines, products, path = (array.astype(dtype) for array in (_COSINES, _PRODUCTS, _PATH))
    worth = 1 / (1 + size / _MOST)
    observed, guess = (
        worth * counts,
        worth * (size * grid.masses + _FLOOR * jnp.minimum(counts.max(), 1) * size / (size + 100)),
    )
    frequency = np.pi * np.arange(_WAVES, dtype=dtype) / grid.length

    def step(coefficients: Array, share: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        reach = _CORRELATION * jnp.exp(_CORRELATION_SLOPE * share)
        variance = (_NARROWEST ** (1 - share) * _WIDEST**share) ** 2 * reach / grid.length
        precision = jnp.where(np.arange(_WAVES) == 0, 1, (1 + (reach * frequency) ** 2) ** _DECAY / variance)
        expected = guess * jnp.exp(matmul(cosines, coefficients))
        gradient = matmul(observed - expected, cosines) - precision * coefficients
        hessian = matmul(expected, products).reshape(_WAVES, _WAVES) + jnp.diag(precision)
        direction, half_log_determinant = _solve(hessian, gradient)
        longest = jnp.abs(matmul(cosines, direction)).max()
        coefficients += direction * _LONGEST_STEP / jnp.maximum(longest, _LONGEST_STEP)
        expected = guess * jnp.exp(matmul(cosines, coefficients))
        cost = _deviance(observed, expected).sum() + (precision * coefficients**2 - jnp.log(precision)).sum()
        return coefficients, (expected, -cost / 2 - half_log_determinant, (gradient * direction).sum() / 2)

    start = varying_like(jnp.zeros(_WAVES, dtype), counts)
    modes, evidence, gains = lax.scan(step, start, path)[1]
    posterior = jax.nn.softmax(_TEMPER * evidence - _RELUCTANCE * path)
    smooth = matmul(posterior, modes)
    expected = size * smooth / smooth.sum() + _KEPT * grid.masses

    # What no smooth factor can follow, such as a sharp edge in a large sample, is taken from the counts.
    padded = jnp.pad(_deviance(counts, expected * size / expected.sum()), 1, mode="edge")
    surprise = padded[1:-1] / 2 + (padded[2:] + padded[:-2]) / 4
    kept = _SIGNIFICANT / jnp.maximum(surprise, _SIGNIFICANT)
    expected = kept * expected + (1 - kept) * counts
    masses = expected / expected.sum()
    return Tilted(masses, _deviance(counts, size * masses).sum() / (2 * size), (posterior * gains).sum() / size)
