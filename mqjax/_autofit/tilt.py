"""Correcting the guess wherever the counts in its cells show that it is wrong.

The masses are multiplied by exp(g), for a Gaussian process g, and the counts are taken as Poisson. Newton's method
follows the posterior mode as the prior on g widens, and the modes are averaged by their evidence.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mqjax._autofit.backend import column, largest, module, scan, softmax, solve, transform
from mqjax._autofit.pilot import CELLS, Grid

_WAVES = 20  # cosines over the grid, of which g is a sum
_PATH = np.linspace(0, 1, 6)  # from the narrowest prior to the widest, with one Newton step for each
_NARROWEST, _WIDEST = 0.3, 4.0  # the size of g
_LONGEST, _SHORTEST = 0.5, 0.17  # its correlation length, in standard deviations
_DECAY = 1.1  # of its spectrum, which is Matérn's
_SHARPEN, _RELUCTANCE = 2.2, 1.0  # the power of the evidence, and the log prior odds against the widest
_MOST = 1e4  # the most values that count, which keeps the Hessian within reach of float32
_LONGEST_STEP = 2.5  # in g
_FLOOR = 2e-4  # a count added to every cell's guess, so that g needn't be huge to explain an outlier
_KEPT = 1.8  # the values' worth of the first guess that is mixed back in, as insurance for gaps and tails
_SIGNIFICANT = 6.0  # the mean deviance of neighbouring cells that chance can't explain
_CHANCE = 2.5  # a true distribution is this far from a sample, over √n, less than once in 100,000

_COSINES = np.cos(np.pi * (np.arange(CELLS)[:, None] + 0.5) * np.arange(2 * _WAVES - 1) / CELLS)
_ORDER = np.arange(_WAVES)


class Tilted(NamedTuple):
    masses: Any
    misfit: Any  # the Kullback-Leibler divergence from the counts, in nats a value
    distance: Any  # the largest difference between the cumulative masses and those of the counts
    close: Any  # whether chance could explain that


def _deviance(counts: Any, expected: Any) -> Any:
    xp = module(counts)
    return 2 * (counts * xp.log(xp.where(counts > 1e-10, counts, expected) / expected) - counts + expected)


def _smooth(length: Any, guess: Any, counts: Any) -> Any:
    """The expected counts."""
    xp, waves = module(counts), _COSINES[:, :_WAVES]
    frequency, identity = column(np.pi * _ORDER, counts) / length, column(np.eye(_WAVES), counts)

    def step(state: tuple[Any, Any], share: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        coefficients, expected = state
        reach = _LONGEST ** (1 - share) * _SHORTEST**share
        variance = (_NARROWEST ** (1 - share) * _WIDEST**share) ** 2 * reach / length
        precision = xp.where(_ORDER[:, None] == 0, 1, (1 + (reach * frequency) ** 2) ** _DECAY / variance)
        gradient = transform(waves.T, counts - expected) - precision * coefficients
        spectrum = transform(_COSINES.T / 2, expected)  # a product of two cosines is the mean of two others
        hessian = spectrum[_ORDER[:, None] + _ORDER] + spectrum[np.abs(_ORDER[:, None] - _ORDER)] + identity * precision
        direction, half_log_determinant = solve(hessian, gradient)
        longest = largest(xp.abs(transform(waves, direction)), 0)
        coefficients = coefficients + direction * (_LONGEST_STEP / xp.maximum(longest, _LONGEST_STEP))
        expected = guess * xp.exp(transform(waves, coefficients))
        cost = _deviance(counts, expected).sum(0) + (precision * coefficients**2 - xp.log(precision)).sum(0)
        return (coefficients, expected), (expected, -cost / 2 - half_log_determinant)

    start = xp.zeros_like(counts[:_WAVES]), guess
    modes, evidence = scan(step, start, _PATH.astype(counts.dtype), counts)[1]
    posterior = softmax(_SHARPEN * evidence - _RELUCTANCE * column(_PATH, counts))
    return (posterior[:, None] * modes).sum(0)


def tilt(grid: Grid, masses: Any, counts: Any) -> Tilted:
    xp, size = module(counts), counts.sum(0)
    worth = size / (1 + size / _MOST)
    smooth = _smooth(grid.length, worth * (masses + _FLOOR / (worth + 100)), counts * (worth / size))
    expected = size * smooth / smooth.sum(0) + _KEPT * grid.masses
    expected *= size / expected.sum(0)

    # What no smooth factor can follow, such as a sharp edge in a large sample, is taken from the counts.
    deviance = _deviance(counts, expected)
    beside = xp.concatenate([deviance[:1], deviance[:-1]]) + xp.concatenate([deviance[1:], deviance[-1:]])
    kept = _SIGNIFICANT / xp.maximum(deviance / 2 + beside / 4, _SIGNIFICANT)
    expected = kept * expected + (1 - kept) * counts
    masses = expected / expected.sum(0)
    misfit = _deviance(counts, size * masses).sum(0) / (2 * size)
    distance = largest(xp.abs(xp.cumsum(masses - counts / size, axis=0)), 0)
    return Tilted(masses, misfit, distance, distance <= _CHANCE / xp.sqrt(worth))
