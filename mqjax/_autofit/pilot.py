"""A first guess, and a grid to refine it on: the Bayesian average of models in which asinh((x − a) / b) is normal.

These are Johnson's unbounded family. With `a` at an edge of the data it is nearly lognormal, with `a` inside them it
has fat tails, and with a large `b` it is normal. Values are in units of their spread.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mqjax._autofit.backend import column, in_pieces, module, sides, softmax, weighted_sum
from mqjax._autofit.ties import Points

CELLS = 68
LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])  # of the quantiles that place the models

_STEPS = np.linspace(0, 1, 6)  # from an edge that is sharp to one that is barely there
_CENTRES = np.array([1, 2, 2, 3, 3, 3, 3, 4, 4, 5])  # a for fat tails, as a position among the marks
_WIDTHS = np.array([0.5, 0.3, 1.0, 0.1, 0.3, 0.7, 1.6, 0.3, 1.0, 0.5])  # b for fat tails, in IQRs
_SHARPEST = 0.2
_SOFTNESS = 0.4
_EDGE_PRIOR = 0.7
_EDGE_SLOPE = 1.0
_FAT_PRIOR = -0.6
_OFF_CENTRE = 1.0
_TEMPER = 0.8
_MOST = 800.0
_EXTRA_DF = 0.4
_INFLATE = 1.5
_MARGIN = 1.8
_SQUEEZE = 1.8
_WINSOR = 30.0


class Grid(NamedTuple):
    edges: Any  # of the cells, increasing
    masses: Any  # the first guess
    length: Any  # roughly, in standard deviations of the transformed values


def _asinh(x: Any) -> tuple[Any, Any]:
    """With the reciprocal of its slope. It is several times faster than the library function."""
    xp = module(x)
    sign, root = xp.copysign(xp.ones((), x.dtype), x), xp.sqrt(1 + x * x)
    return sign * xp.log(root + sign * x), root


def _models(marks: Any, points: Points) -> tuple[Any, Any, Any]:
    """Each model's a, b and log prior."""
    xp, steps = module(marks), column(_STEPS, marks)
    rounding = xp.where((points.values == sides(marks)[:, None]) & (points.weights > 0), points.width, 0).max(1)
    edge = xp.clip(xp.abs(sides(marks, 1) - sides(marks)) + rounding, 1e-5, 1)
    distance = (_SHARPEST * edge[:, None]) ** (1 - steps) * 3**steps
    iqr = xp.maximum(marks[4] - marks[2], 0.02)
    a = xp.concatenate([marks[0] - distance[0], marks[6] + distance[1], marks[_CENTRES], marks[3:4]])
    b = xp.concatenate([*(_SOFTNESS * distance), iqr * column(_WIDTHS, marks), xp.full_like(marks[:1], 10)])
    skewed = _EDGE_PRIOR + _EDGE_SLOPE * (steps - 1)
    fat = _FAT_PRIOR - _OFF_CENTRE * column(np.abs(_CENTRES - 3), marks)
    return a, b, xp.concatenate([skewed, skewed, fat, column([1], marks)])


def _moments(u: Any, shares: Any) -> tuple[Any, Any]:
    mean = weighted_sum(shares, u)
    return mean, module(u).sqrt(weighted_sum(shares, (u - mean[..., None, :]) ** 2) + 1e-12)


def _lay_grid(
    centre: Any, width: Any, tamed: Any, shares: Any, size: Any, extremes: Any, window: Any
) -> tuple[Any, Any]:
    """Edges that are even in one model's normal scores near the middle, and coarser far out; and their length."""
    xp, outward = module(centre), column([-1, 1], centre)
    mean, deviation = _moments(_asinh((tamed - centre) / width)[0], shares)
    margins = xp.stack([xp.zeros_like(size), 2 / size, (extremes[1] - extremes[0]) * (0.5 + 10 / size)])
    limits = xp.clip(extremes + outward * margins[:, None], window[0], window[1])
    seen, nearest, farthest = outward * (_asinh((limits - centre) / width)[0] - mean) / deviation
    ends = xp.clip(xp.maximum(seen, 2) + _MARGIN + 6 / size, nearest, farthest)
    first, last = _asinh(outward * ends / _SQUEEZE)[0]
    scores = _SQUEEZE * xp.sinh(first + (last - first) * column(np.linspace(0, 1, CELLS + 1), centre))
    return xp.clip(centre + width * xp.sinh(mean + deviation * scores), window[0], window[1]), _SQUEEZE * (last - first)


def first_guess(points: Points, marks: Any, window: Any) -> Grid:
    """`marks` are the extremes, with the quantiles at `LEVELS` between them. The grid stays inside `window`."""
    xp, total = module(marks), points.weights.sum(0)
    size, shares = xp.maximum(total, 2), points.weights / total
    a, b, prior = _models(xp.clip(marks, -_WINSOR, _WINSOR), points)
    tamed = xp.clip(points.values, -_WINSOR, _WINSOR)

    def fit(models: Any) -> Any:
        u, root = _asinh((tamed - models[:, :1]) * (1 / models[:, 1:]))
        return xp.stack([*_moments(u, shares), weighted_sum(shares, xp.log(root))], axis=1)

    mean, deviation, stretch = xp.swapaxes(in_pieces(fit, xp.stack([a, b], axis=1)), 0, 1)
    log_score = -stretch - xp.log(b * deviation)
    posterior = softmax(prior + _TEMPER * (size - 1) / (1 + size / _MOST) * log_score)

    centre, width = (posterior * a / b).sum(0) / (posterior / b).sum(0), xp.exp((posterior * xp.log(b)).sum(0))
    edges, length = _lay_grid(centre, width, tamed, shares, size, sides(marks), window)

    # Each model predicts by Student's t, which allows for the error in its mean and deviation.
    df, scale = xp.minimum(size - 1 + _EXTRA_DF, 1e3), deviation * xp.sqrt(1 + _INFLATE / (size - 1))
    u, root = _asinh(((edges[1:] + edges[:-1]) / 2 - a[:, None]) / b[:, None])
    t = (u - mean[:, None]) / (scale * xp.sqrt(df))[:, None]
    density = ((posterior / (b * scale))[:, None] * xp.exp(-(df + 1) / 2 * xp.log(1 + t * t)) / root).sum(0)
    masses = density * (edges[1:] - edges[:-1]) + 1e-15
    return Grid(edges, masses / masses.sum(0), length)
