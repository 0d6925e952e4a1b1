"""A first guess, and a grid to refine it on: a Bayesian average of models in which some transform of x is normal.

The transforms are asinh((x − a) / b), which gives Johnson's unbounded family, and sums of two. With `a` at an edge
of the data the model is nearly lognormal, with `a` inside them it has fat tails, and with a large `b` it is normal.
An edge plus a straight line is like a gamma distribution, and two edges are like a beta.

Values are in units of their spread. The constants here, in `modes.py` and in `tilt.py` were tuned together for
held-out score, as docs/autofit.md describes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mqjax._autofit.backend import column, indices, module, pad, sides, softmax, stop_gradient, weighted_sum
from mqjax._autofit.ties import Points

CELLS = 68
LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])  # of the quantiles that place the models

_EDGES = np.linspace(0, 1, 6)  # from an edge that is sharp to one that is barely there
_SHARPEST, _BLUNTEST = 0.1, 3.0  # a's distance from the data: in widths of their outer tenth, and in spreads
_SOFTNESS = 0.65  # b, over that distance
_CENTRES = indices([1, 2, 3, 3, 3, 4, 5])  # a for fat tails, as a position among the marks
_WIDTHS = np.array([0.5, 0.5, 0.15, 0.45, 1.2, 0.5, 0.5])  # b for fat tails, in IQRs
_STRAIGHT = 10.0  # b for a straight line
_SUMMED = 3  # how many of the sharpest edges also enter sums

# For each model, its log prior, and the transform that suits it as a grid.
_LINE = 2 * len(_EDGES) + len(_CENTRES)
_PRIOR = np.concatenate(
    [np.tile(0.6 * _EDGES, 2), np.full(len(_CENTRES), 0.3), [0.7], np.repeat([-0.2, -0.2, -1.5], _SUMMED)]
)
_LEADING = indices(np.r_[: _LINE + 1, :_SUMMED, len(_EDGES) : len(_EDGES) + _SUMMED, [_LINE] * _SUMMED])

_TEMPER = 0.4  # the share of its log likelihood that counts for a model, none of which is true
_PLENTY = 400.0  # beyond this many values, the evidence grows only as their square root
_TAMED = 30.0  # outliers are drawn in to this distance, so that they don't choose the model
_MARGIN = 0.7  # by which the grid passes the extremes of a large sample, in standard deviations
_EVEN = 1.0  # the normal score beyond which cells widen
_CROWDED = 3.0  # the count above which a cell may shrink to its data


class Grid(NamedTuple):
    edges: Any  # of the cells, increasing
    masses: Any  # the first guess
    length: Any  # roughly, in standard deviations of the transformed values


def _asinh(x: Any) -> tuple[Any, Any]:
    """With the reciprocal of its slope. It is several times faster than the library function."""
    xp = module(x)
    sign, root = xp.copysign(xp.ones((), x.dtype), stop_gradient(x)), xp.sqrt(1 + x * x)
    return sign * xp.log(root + sign * x), root


def _transforms(marks: Any, points: Points) -> tuple[Any, Any]:
    """Each one's a and b: for a lower edge, for an upper edge, for fat tails, and last the straight line."""
    xp, bluntness = module(marks), column(_EDGES, marks)
    kept = points.weights > 0
    outermost = xp.stack([kept.argmax(0), len(kept) - 1 - kept[::-1].argmax(0)])
    rounding = xp.take_along_axis(points.width, outermost, axis=0)
    tenth = xp.clip(xp.abs(sides(marks, 1) - sides(marks)) + rounding, 1e-5, 1)
    distance = (_SHARPEST * tenth[:, None]) ** (1 - bluntness) * _BLUNTEST**bluntness
    iqr = xp.maximum(marks[4] - marks[2], 0.02)
    a = xp.concatenate([marks[0] - distance[0], marks[6] + distance[1], marks[_CENTRES], marks[3:4]])
    b = xp.concatenate([*(_SOFTNESS * distance), iqr * column(_WIDTHS, marks), xp.full_like(marks[:1], _STRAIGHT)])
    return a, b


def _with_sums(u: Any) -> Any:
    """From something linear in each transform, to the same for each model."""
    lower, upper, line = u[:_SUMMED], u[len(_EDGES) : len(_EDGES) + _SUMMED], _STRAIGHT * u[_LINE]
    return module(u).concatenate([u, lower + line, upper + line, lower + upper])


def _moments(u: Any, shares: Any) -> tuple[Any, Any]:
    mean = weighted_sum(shares, u)
    return mean, module(u).sqrt(weighted_sum(shares, (u - mean[..., None, :]) ** 2) + 1e-12)


def _lay_grid(a: Any, b: Any, moments: tuple[Any, Any], size: Any, extremes: Any, window: Any) -> tuple[Any, Any]:
    """Edges that are even in one model's normal scores near the middle, and coarser far out; and their length."""
    xp, outward, (mean, deviation) = module(a), column([-1, 1], a), moments
    margins = xp.stack([xp.zeros_like(size), 2 / size, (extremes[1] - extremes[0]) * (0.5 + 10 / size)])
    limits = xp.concatenate([xp.clip(extremes + outward * margins[:, None], window[0], window[1]), window[None]])
    scores = outward * (_asinh((limits - a) / b)[0] - mean) / deviation
    wanted = xp.maximum(scores[0], 2) + _MARGIN + 6 / size
    seen, nearest, farthest, allowed, wanted = _asinh(xp.concatenate([scores, wanted[None]]) / _EVEN)[0]
    # The two outermost cells, from which the tail is extrapolated, should hold no data.
    ends = xp.maximum(xp.clip(wanted, nearest, farthest), seen + 2.3 / CELLS * seen.sum(0))
    first, last = outward * xp.minimum(ends, allowed)
    even = _EVEN * xp.sinh(first + (last - first) * column(np.linspace(0, 1, CELLS + 1), a))
    return xp.clip(a + b * xp.sinh(mean + deviation * even), window[0], window[1]), _EVEN * (last - first)


def _tighten(edges: Any, points: Points) -> Any:
    """Where a crowded cell meets an empty one, move the edge up to the data. A distant cluster then stays in place."""
    xp = module(edges)
    passed = (points.values < edges[1:-1, None]).sum(1, dtype=np.int16).astype(np.int32)
    passed = xp.concatenate([xp.zeros_like(passed[:1]), passed, xp.full_like(passed[:1], len(points.values))])
    below = xp.take_along_axis(pad(xp.cumsum(points.weights, axis=0), 1, 0), passed, axis=0)
    counts = below[1:] - below[:-1]
    index = xp.clip(xp.stack([passed[:-1], passed[1:] - 1]), 0, len(points.values) - 1)
    left = xp.take_along_axis(points.left, index[0], axis=0)
    right = xp.take_along_axis(points.left + points.width, index[1], axis=0)
    slack = _CROWDED / xp.maximum(counts, _CROWDED)
    margin = xp.maximum(right - left, 0) * slack + (edges[1:] - edges[:-1]) * xp.maximum(slack**2, 1e-3)
    left, right = xp.minimum(left, edges[1:]), xp.maximum(right, edges[:-1])  # data may lie beyond the grid
    empty, inner = counts < 1e-3, edges[1:-1]
    raised, lowered = xp.maximum(inner, (left - margin)[1:]), xp.minimum(inner, (right + margin)[:-1])
    inner = xp.where(empty[:-1] == empty[1:], inner, xp.where(empty[:-1], raised, lowered))
    return xp.concatenate([edges[:1], inner, edges[-1:]])


def first_guess(points: Points, marks: Any, window: Any) -> Grid:
    """`marks` are the extremes, with the quantiles at `LEVELS` between them. The grid stays inside `window`."""
    xp, total = module(marks), points.weights.sum(0)
    size, shares, tamed = xp.maximum(total, 2), points.weights / total, xp.clip(points.values, -_TAMED, _TAMED)
    a, b = _transforms(xp.clip(marks, -_TAMED, _TAMED), points)
    steepness = 1 / b[:, None]
    u, root = _asinh((tamed - a[:, None]) * steepness)
    mean, deviation = _moments(_with_sums(u), shares)
    log_score = weighted_sum(shares, xp.log(_with_sums(steepness / root))) - xp.log(deviation)
    posterior = softmax(column(_PRIOR, marks) + _TEMPER * (size - 1) / xp.sqrt(1 + size / _PLENTY) * log_score)

    pull = posterior / b[_LEADING]
    centre, width = (pull * a[_LEADING]).sum(0) / pull.sum(0), xp.exp((posterior * xp.log(b)[_LEADING]).sum(0))
    moments = _moments(_asinh((tamed - centre) / width)[0], shares)
    edges, length = _lay_grid(centre, width, moments, size, sides(marks), window)
    edges = _tighten(edges, points)

    # Each model predicts by Student's t, which allows for the error in its mean and deviation.
    df = xp.minimum(size - 0.5, 1e4)
    scale = deviation * xp.sqrt(df * (1 + 0.5 / (size - 1)))
    half = (_with_sums(_asinh((edges - a[:, None]) * steepness)[0]) - mean[:, None]) * (0.5 / scale[:, None])
    density = xp.exp(-(df + 1) / 2 * xp.log(1 + (half[:, 1:] + half[:, :-1]) ** 2))
    masses = (posterior[:, None] * density * xp.maximum(half[:, 1:] - half[:, :-1], 0)).sum(0) + 1e-15
    return Grid(edges, masses / masses.sum(0), length)
