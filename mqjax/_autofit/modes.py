"""Adding mixtures of two and three normals to the first guess, as far as the counts in its cells support them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import Numbers, column, differences, module, scan, softmax, weighted_sum

# Each mixture starts from the counts between these levels. An empty range leaves two components.
_CUTS = np.array([[0, 0.2, 1, 1], [0, 0.5, 1, 1], [0, 0.8, 1, 1], [0, 0.2, 0.6, 1], [0, 0.4, 0.8, 1]])
_ALIVE = np.diff(_CUTS) > 0
_STEPS = 6  # of expectation-maximisation
_POOLING = 0.12  # the values' worth by which each variance is drawn towards the pooled one
_NARROWEST = 0.01  # the least pooled deviation
_LEAST_EXPONENT = -25.0  # so that a cell far from every component is still shared between them
_COST = 2.2  # of a further component, in nats
_TEMPER = 0.6  # the share of its log likelihood that counts for a mixture
_MOST = 2000.0  # the most values that count for it
_EXTRA_DF = 2.5  # with the next, this shapes the predictions of a component with few values
_INFLATE = 2.2
_NO_MASS = 1e-15  # keeps every cell's logarithm finite


class _Bins(NamedTuple):
    counts: Numbers
    mean: Numbers
    variance: Numbers


class _Components(NamedTuple):
    """Each has shape (mixtures, 3, 1, batch)."""

    size: Numbers
    mean: Numbers
    variance: Numbers


def _join_in_pairs(cells: _Bins) -> _Bins:
    """Half as many bins, for half the work, with the means and variances kept."""
    counts = cells.counts[::2] + cells.counts[1::2]
    second = cells.counts[1::2] / (counts + 1e-6)
    step = cells.mean[1::2] - cells.mean[::2]
    variance = (1 - second) * (cells.variance[::2] + second * step**2) + second * cells.variance[1::2]
    return _Bins(counts, cells.mean[::2] + second * step, variance)


def _fit_normals(bins: _Bins) -> _Components:
    xp = module(bins.counts)
    size = bins.counts.sum(0)
    alive = column(_ALIVE, size)[..., None]

    def summarise(owned: Numbers) -> _Components:
        count = owned.sum(2, keepdims=True) + 1e-3
        mean = weighted_sum(bins.mean, owned)[:, :, None] / count
        squares = weighted_sum(owned, (bins.mean - mean) ** 2 + bins.variance)[:, :, None]
        pooled = squares.sum(1, keepdims=True) / size + _NARROWEST**2
        return _Components(count, mean, (squares + _POOLING * pooled) / (count + _POOLING))

    def improve(components: _Components, _: Numbers) -> tuple[_Components, tuple[()]]:
        count, mean, variance = components
        exponent = xp.maximum((bins.mean - mean) ** 2 * (-0.5 / variance), _LEAST_EXPONENT)
        density = alive * count / xp.sqrt(variance) * xp.exp(exponent)
        return summarise(density * (bins.counts / density.sum(1, keepdims=True))), ()

    through = xp.cumsum(bins.counts, axis=0)
    cuts = size * column(_CUTS, size)[..., None]
    between_cuts = xp.minimum(through, cuts[:, 1:]) - xp.maximum(through - bins.counts, cuts[:, :-1])
    return scan(improve, summarise(xp.maximum(between_cuts, 0)), np.arange(_STEPS), size)[0]


def _predict(components: _Components, middles: Numbers, widths: Numbers) -> Numbers:
    """Each mixture's masses. As in the first guess, a component predicts by Student's t."""
    xp = module(middles)
    df = xp.minimum(components.size + _EXTRA_DF, 1e3)
    variance = components.variance * (1 + _INFLATE / (components.size + 1))
    shape = xp.exp(-(df + 1) / 2 * xp.log(1 + (middles - components.mean) ** 2 * (1 / (variance * df))))
    height = column(_ALIVE, middles)[..., None] * (components.size + 0.5) / xp.sqrt(variance)
    masses = widths * (height * shape).sum(1) + _NO_MASS
    return masses / masses.sum(1, keepdims=True)


def add_modes(guess: Numbers, edges: Numbers, counts: Numbers) -> Numbers:
    """The masses between standard edges: an average of the guess and the mixtures, by their evidence."""
    xp = module(counts)
    middles = (edges[1:] + edges[:-1]) / 2
    widths = xp.maximum(differences(edges), 0)  # XLA may round the two copies of an edge differently
    components = _fit_normals(_join_in_pairs(_Bins(counts, middles, widths**2 / 12)))
    candidates = xp.concatenate([guess[None], _predict(components, middles, widths)])
    gain = weighted_sum(counts, xp.log(candidates / guess))
    cost = _COST * column(np.append(0, _ALIVE.sum(1) - 1), counts)
    posterior = softmax(_TEMPER * gain / (1 + counts.sum(0) / _MOST) - cost)
    return (posterior[:, None] * candidates).sum(0)
