"""Adding mixtures of two and three normals to the first guess, as far as the counts in its cells support them."""

from __future__ import annotations

from typing import Any

import numpy as np

from mqjax._autofit.backend import column, module, scan, softmax, weighted_sum
from mqjax._autofit.pilot import Grid

# Each mixture starts from the counts between these levels. An empty range leaves two components.
_CUTS = np.array([[0, 0.2, 1, 1], [0, 0.5, 1, 1], [0, 0.8, 1, 1], [0, 0.2, 0.6, 1], [0, 0.4, 0.8, 1]])
_ALIVE = np.diff(_CUTS) > 0
_STEPS = 6  # of expectation-maximisation
_POOLING = 0.12  # the values' worth by which each variance is drawn towards the pooled one
_NARROWEST = 0.01  # the least pooled deviation
_COST = 2.2  # of a further component, in nats
_TEMPER, _MOST = 0.6, 2000.0  # the share of its log likelihood, and the most values, that count for a mixture
_EXTRA_DF, _INFLATE = 2.5, 2.2  # shape the predictions of a component with few values


def _normals(x: Any, blur: Any, counts: Any) -> tuple[Any, Any, Any]:
    """The count, mean and variance of every component, as (mixtures, 3, 1, batch). `blur` is each x's own variance."""
    xp, size, alive = module(counts), counts.sum(0), column(_ALIVE, counts)[..., None]

    def summarise(owned: Any) -> tuple[Any, Any, Any]:
        count = owned.sum(2, keepdims=True) + 1e-3
        mean = weighted_sum(x, owned)[:, :, None] / count
        squares = weighted_sum(owned, (x - mean) ** 2 + blur)[:, :, None]
        pooled = squares.sum(1, keepdims=True) / size + _NARROWEST**2
        return count, mean, (squares + _POOLING * pooled) / (count + _POOLING)

    def improve(components: tuple[Any, Any, Any], _: Any) -> tuple[Any, tuple[()]]:
        count, mean, variance = components
        density = alive * count / xp.sqrt(variance) * xp.exp(xp.maximum((x - mean) ** 2 * (-0.5 / variance), -25))
        return summarise(density * (counts / density.sum(1, keepdims=True))), ()

    through, cuts = xp.cumsum(counts, axis=0), size * column(_CUTS, counts)[..., None]
    start = xp.maximum(xp.minimum(through, cuts[:, 1:]) - xp.maximum(through - counts, cuts[:, :-1]), 0)
    return scan(improve, summarise(start), np.arange(_STEPS), counts)[0]


def add_modes(grid: Grid, counts: Any) -> Any:
    """The masses of the cells."""
    xp, size = module(counts), counts.sum(0)
    x, widths = (grid.edges[1:] + grid.edges[:-1]) / 2, grid.edges[1:] - grid.edges[:-1]
    # Cells are joined in pairs, with their mean and variance kept, to halve the work.
    joined, step, blur = counts[::2] + counts[1::2], x[1::2] - x[::2], widths**2 / 12
    second = counts[1::2] / (joined + 1e-6)
    blur = (1 - second) * (blur[::2] + second * step**2) + second * blur[1::2]
    count, mean, variance = _normals(x[::2] + second * step, blur, joined)

    # As in the first guess, each component predicts by Student's t.
    df, variance = xp.minimum(count + _EXTRA_DF, 1e3), variance * (1 + _INFLATE / (count + 1))
    shape = xp.exp(-(df + 1) / 2 * xp.log(1 + (x - mean) ** 2 * (1 / (variance * df))))
    masses = widths * (column(_ALIVE, counts)[..., None] * (count + 0.5) / xp.sqrt(variance) * shape).sum(1) + 1e-15
    masses = xp.concatenate([grid.masses[None], masses / masses.sum(1, keepdims=True)])
    cost = _COST * column(np.append(0, _ALIVE.sum(1) - 1), counts)
    gain = weighted_sum(counts, xp.log(masses / grid.masses))
    return (softmax(_TEMPER * gain / (1 + size / _MOST) - cost)[:, None] * masses).sum(0)
