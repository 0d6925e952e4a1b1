"""Correcting the guess wherever the counts in its cells show that it is wrong.

The masses are multiplied by exp(g), for a Gaussian process g, and the counts are taken as Poisson. Newton's method
follows the posterior mode as the prior on g widens, and the modes are averaged by their evidence. What no smooth g can
follow is then taken from the counts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    Numbers,
    column,
    interpolate,
    largest,
    logistic,
    module,
    outward,
    ramp,
    running_total,
    scan,
    softmax,
    solve,
    transform,
)
from mqjax._autofit.pilot import CELLS

MOST = 1e4  # the most values that count, which keeps the Hessian within reach of float32

_WAVES = 20  # cosines over the grid, of which g is a sum
_PATH = np.linspace(0, 1, 6)  # from the narrowest prior to the widest, with one Newton step for each
_SIZES = (0.3, 4.0)  # of g, at the two ends of that path
_REACHES = (0.5, 0.17)  # its correlation lengths there, in standard deviations
_DECAY = 1.1  # of its spectrum, which is Matérn's
_SHARPEN = 2.2  # the power of the evidence
_RELUCTANCE = 1.0  # the log prior odds against the widest prior
_LONGEST_STEP = 2.5  # in g
_FLOOR = 2e-4  # a count added to every cell's guess, so that g needn't be huge to explain an outlier
_KEPT = 3.6  # the values' worth of the first guess that is mixed back in, as insurance for gaps and tails
_SIGNIFICANT = 6.0  # the mean deviance of neighbouring cells that chance can't explain
_SURPRISE = 7.0  # the log odds against one cell having a rate of its own, as an outlier's does
_UNFORESEEN = 6.0  # the log of a count over the first guess's, beyond which it belongs to a cluster of its own
_OVERCONFIDENCE = 2.0  # what that gains for each e-fold of the size: a guess from many values is too sure of its tails
_EMPTY = 0.02  # the count that a cell keeps, if it was expected to hold values and holds none
_WIDEST_GAP = 6.0  # the count expected between two neighbouring values, which chance gives to 1 gap in 400
_LEFT_IN_GAP = 1.5  # the count that a far wider gap keeps
_CLOSE = 1.2  # the most by which cumulative masses may miss the counts', over √n; a fit that is sound stays under 1

_COSINES = np.cos(np.pi * (np.arange(CELLS)[:, None] + 0.5) * np.arange(2 * _WAVES - 1) / CELLS)
_ORDER = np.arange(_WAVES)


class _Mode(NamedTuple):
    coefficients: Numbers  # of the waves
    expected: Numbers  # counts


def deviance(counts: Numbers, expected: Numbers) -> Numbers:
    """Twice the Poisson log likelihood that each cell loses by its expected count."""
    xp = module(counts)
    return 2 * (counts * xp.log(xp.where(counts > 1e-10, counts, expected) / expected) - counts + expected)


def _prior_precision(progress: Numbers, length: Numbers) -> Numbers:
    """Of each wave's coefficient, at this point of the path, on a grid of this length."""
    size = _SIZES[0] ** (1 - progress) * _SIZES[1] ** progress
    reach = _REACHES[0] ** (1 - progress) * _REACHES[1] ** progress
    frequency = column(np.pi * _ORDER, length) / length
    precision = (1 + (reach * frequency) ** 2) ** _DECAY / (size**2 * reach / length)
    return module(length).where(_ORDER[:, None] == 0, 1, precision)


def _smooth(length: Numbers, guess: Numbers, counts: Numbers) -> Numbers:
    """The expected counts."""
    xp = module(counts)
    waves = _COSINES[:, :_WAVES]
    identity = column(np.eye(_WAVES), counts)

    def newton_step(mode: _Mode, progress: Numbers) -> tuple[_Mode, tuple[Numbers, Numbers]]:
        precision = _prior_precision(progress, length)
        gradient = transform(waves.T, counts - mode.expected) - precision * mode.coefficients
        spectrum = transform(_COSINES.T / 2, mode.expected)  # a product of two cosines is the mean of two others
        hessian = spectrum[_ORDER[:, None] + _ORDER] + spectrum[np.abs(_ORDER[:, None] - _ORDER)] + identity * precision
        direction, half_log_determinant = solve(hessian, gradient)

        longest = largest(xp.abs(transform(waves, direction)), 0)
        coefficients = mode.coefficients + direction * (_LONGEST_STEP / xp.maximum(longest, _LONGEST_STEP))
        expected = guess * xp.exp(transform(waves, coefficients))
        cost = deviance(counts, expected).sum(0) + (precision * coefficients**2 - xp.log(precision)).sum(0)
        return _Mode(coefficients, expected), (expected, -cost / 2 - half_log_determinant)

    start = _Mode(xp.zeros_like(counts[:_WAVES]), guess)
    modes, evidence = scan(newton_step, start, _PATH.astype(counts.dtype), counts)[1]
    posterior = softmax(_SHARPEN * evidence - _RELUCTANCE * column(_PATH, counts))
    return (posterior[:, None] * modes).sum(0)


def tilt(guess: Numbers, insurance: Numbers, counts: Numbers, length: Numbers) -> Numbers:
    """The masses of the cells, from those of the guess and of the pilot alone, which is the insurance."""
    size = counts.sum(0)
    worth = size / (1 + size / MOST)
    smooth = _smooth(length, worth * (guess + _FLOOR / (worth + 100)), counts * (worth / size))
    return (size * smooth / smooth.sum(0) + _KEPT * insurance) / (size + _KEPT)


def _thin_gaps(expected: Numbers, counts: Numbers) -> Numbers:
    """Lower the expected counts in a run of empty cells, which may be too many in all though few in each."""
    xp = module(counts)
    seen = running_total(counts)
    middles = (seen[:-1] + seen[1:]) / 2
    before, after = interpolate(middles + outward(counts)[:, None] / 2, seen, running_total(expected))
    in_gap = xp.maximum(after - before, _WIDEST_GAP)
    kept = xp.maximum((_WIDEST_GAP / in_gap) ** 3, _LEFT_IN_GAP / in_gap)
    return expected * (1 - (1 - kept) * (1 - ramp(counts, 0, 1)))


def follow_counts(masses: Numbers, first_guess: Numbers, counts: Numbers) -> Numbers:
    """Move towards the counts wherever chance can't explain them: at a sharp edge, a far cluster or an outlier."""
    xp = module(counts)
    size = counts.sum(0)
    expected = _thin_gaps(size * masses, counts) + 1e-15
    own = deviance(counts, expected)
    beside = xp.concatenate([own[:1], own[:-1]]) + xp.concatenate([own[1:], own[-1:]])
    kept_by_neighbours = _SIGNIFICANT / xp.maximum(own / 2 + beside / 4, _SIGNIFICANT)
    # An outlier that two cells share is as surprising as one that is whole.
    surprise = own / 2 / xp.where(counts > expected, xp.clip(counts, 0.05, 1), 1)
    # Where the first guess saw no chance of a value, the smooth estimate has nothing to go on but the counts.
    unforeseen = xp.log((counts + 1e-15) / (size * first_guess + 1e-15)) * ramp(counts, 0, 0.1)
    unforeseen -= _OVERCONFIDENCE * xp.log1p(size / 100)
    kept = xp.minimum(kept_by_neighbours, logistic(xp.minimum(_SURPRISE - surprise, 2 * (_UNFORESEEN - unforeseen))))
    observed = counts + _EMPTY * expected / (1 + expected)
    expected = kept * expected + (1 - kept) * observed
    masses = expected / expected.sum(0)

    # Small misfits of one sign may still add up.
    distance = largest(xp.abs(xp.cumsum(masses - counts / size, axis=0)), 0) * xp.sqrt(size)
    kept = _CLOSE / xp.maximum(distance, _CLOSE)
    return kept * masses + (1 - kept) * observed / observed.sum(0)
