"""A first guess: a Bayesian average of models in which some transform of x is normal.

The transforms are asinh((x − a) / b), which gives Johnson's unbounded family, and sums of two. With `a` at an edge
of the data the model is nearly lognormal, with `a` inside them it has fat tails, and with a large `b` it is normal.
An edge plus a straight line is like a gamma distribution, and two edges are like a beta.

The models see *standard* values: distances from the median, in units of the spread. The constants here, in `modes.py`
and in `tilt.py` were tuned together for held-out score, as docs/autofit.md describes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    Numbers,
    column,
    for_cells,
    gather,
    indices,
    module,
    outward,
    sides,
    softmax,
    stop_gradient,
    sum_in_blocks,
    weighted_sum,
)
from mqjax._autofit.ties import Marks, Points

CELLS = 68

_BLUNTNESS = np.linspace(0, 1, 6)  # from an edge that is sharp to one that is barely there
_SHARPEST = 0.1  # a's least distance from the data, in widths of their outer tenth
_BLUNTEST = 3.0  # and its greatest, in spreads
_SOFTNESS = 0.65  # b, over that distance
_CENTRES = indices([1, 2, 3, 3, 3, 4, 5])  # a for fat tails, as a position among the marks
_WIDTHS = np.array([0.5, 0.5, 0.15, 0.45, 1.2, 0.5, 0.5])  # b for fat tails, in IQRs
_STRAIGHT = 10.0  # b for a straight line
_SUMMED = 3  # how many of the sharpest edges also enter sums

# The models, in order: lower edges, upper edges, fat tails, the line, and then the three kinds of sum.
_EDGES = len(_BLUNTNESS)
_LINE = 2 * _EDGES + len(_CENTRES)
_LOG_PRIOR = np.concatenate(
    [np.tile(0.6 * _BLUNTNESS, 2), np.full(len(_CENTRES), 0.3), [0.7], np.repeat([-0.2, -0.2, -1.5], _SUMMED)]
)
_LEADING = indices(np.r_[: _LINE + 1, :_SUMMED, _EDGES : _EDGES + _SUMMED, [_LINE] * _SUMMED])  # each one's transform

_TEMPER = 0.4  # the share of its log likelihood that counts for a model, none of which is true
_PLENTY = 400.0  # beyond this many values, the evidence grows only as their square root
_TAMED = 30.0  # outliers are drawn in to this distance, so that they don't choose the model
_FARTHEST = 1e8  # the greatest standard value; its fourth power is finite in float32
_MARGIN = 0.7  # by which the grid passes the extremes of a large sample, in standard deviations
_NO_MASS = 1e-15  # keeps every cell's logarithm finite


class Transforms(NamedTuple):
    """u = asinh((x − a) / b), for one transform or for several along the first axis."""

    a: Numbers
    b: Numbers


class Pilot(NamedTuple):
    """Each model says that its transform of a standard value has this mean and deviation."""

    transforms: Transforms
    mean: Numbers
    deviation: Numbers
    posterior: Numbers
    size: Numbers  # of the sample, but at least 2


class Layout(NamedTuple):
    """The cells that would suit the data, if the pilot were right."""

    edges: Numbers  # in the data's units
    length: Numbers  # roughly, in standard deviations of the transformed values


def standardise(x: Numbers, marks: Marks, limit: float = _FARTHEST) -> Numbers:
    reach = limit * marks.spread
    return module(x).clip(x - marks.median, -reach, reach) / marks.spread


def _asinh(x: Numbers) -> tuple[Numbers, Numbers]:
    """With the reciprocal of its slope. It is several times faster than the library function."""
    xp = module(x)
    sign = xp.copysign(xp.ones((), x.dtype), stop_gradient(x))
    root = xp.sqrt(1 + x * x)
    return sign * xp.log(root + sign * x), root


def _choose_transforms(points: Points, marks: Marks) -> Transforms:
    """For a lower edge, for an upper edge, for fat tails, and last the straight line."""
    xp = module(points.values)
    standard = standardise(marks.values, marks, _TAMED)
    kept = points.weights > 0
    outermost = xp.stack([kept.argmax(0), len(kept) - 1 - kept[::-1].argmax(0)])
    rounding = gather(points.width, outermost) / marks.spread
    outer_tenth = xp.clip(xp.abs(sides(standard, 1) - sides(standard)) + rounding, 1e-5, 1)
    bluntness = column(_BLUNTNESS, standard)
    distance = (_SHARPEST * outer_tenth[:, None]) ** (1 - bluntness) * _BLUNTEST**bluntness
    iqr = xp.maximum(standard[4] - standard[2], 0.02)
    a = [standard[0] - distance[0], standard[6] + distance[1], standard[_CENTRES], standard[3:4]]
    b = [*(_SOFTNESS * distance), iqr * column(_WIDTHS, standard), xp.full_like(standard[:1], _STRAIGHT)]
    return Transforms(xp.concatenate(a), xp.concatenate(b))


def _with_sums(u: Numbers) -> Numbers:
    """From something linear in each transform, to the same for each model."""
    lower = u[:_SUMMED]
    upper = u[_EDGES : _EDGES + _SUMMED]
    line = _STRAIGHT * u[_LINE]
    return module(u).concatenate([u, lower + line, upper + line, lower + upper])


def _moments(u: Numbers, points: Points) -> tuple[Numbers, Numbers]:
    """The mean and the standard deviation."""
    shares = points.weights / points.weights.sum(0)
    mean = weighted_sum(shares, u)
    variance = weighted_sum(shares, (u - mean[..., None, :]) ** 2)
    return mean, module(u).sqrt(variance + 1e-12)


def fit_pilot(points: Points, marks: Marks) -> Pilot:
    xp = module(points.values)
    total = points.weights.sum(0)
    size = xp.maximum(total, 2)
    transforms = _choose_transforms(points, marks)
    steepness = 1 / transforms.b[:, None]

    def transformed(standard: Numbers) -> tuple[Numbers, Numbers]:
        """Each model's u and its slope, as (models, values, batch)."""
        u, flatness = _asinh((standard - transforms.a[:, None]) * steepness)
        return _with_sums(u), _with_sums(steepness / flatness)

    # The median is within a deviation of the mean, so moments about it give the variance without cancellation.
    at_median = transformed(xp.zeros_like(total[None]))[0]

    def expectations(standard: Numbers, shares: Numbers) -> Numbers:
        u, slope = transformed(standard)
        distance = u - at_median
        return xp.stack([weighted_sum(shares, each) for each in (distance, distance * distance, xp.log(slope))])

    rows = standardise(points.values, marks, _TAMED), points.weights / total
    first, second, log_slope = sum_in_blocks(expectations, rows, len(at_median))
    mean = at_median[:, 0] + first
    deviation = xp.sqrt(xp.maximum(second - first**2, 0) + 1e-12)
    evidence = _TEMPER * (size - 1) / xp.sqrt(1 + size / _PLENTY) * (log_slope - xp.log(deviation))
    return Pilot(transforms, mean, deviation, softmax(column(_LOG_PRIOR, size) + evidence), size)


def _typical_transform(pilot: Pilot) -> Transforms:
    """One transform in the midst of the likely ones. The sharper of them have more say in where it bends."""
    xp = module(pilot.posterior)
    a, b = (parameter[_LEADING] for parameter in pilot.transforms)
    pull = pilot.posterior / b
    return Transforms((pull * a).sum(0) / pull.sum(0), xp.exp((pilot.posterior * xp.log(b)).sum(0)))


def lay_out(pilot: Pilot, points: Points, marks: Marks, bounds: Numbers) -> Layout:
    """Edges that are even in the typical model's normal scores near the middle, and coarser far out."""
    xp = module(bounds)
    a, b = _typical_transform(pilot)
    mean, deviation = _moments(_asinh((standardise(points.values, marks, _TAMED) - a) / b)[0], points)

    def depth(x: Numbers) -> Numbers:
        """The distance from the middle, on the scale on which edges are even."""
        return _asinh(outward(x) * (_asinh((x - a) / b)[0] - mean) / deviation)[0]

    # The grid passes the extremes by a margin in normal scores, within limits that shrink as the sample grows.
    extremes = standardise(sides(marks.values), marks)
    margins = xp.stack([xp.zeros_like(a), 2 / pilot.size, (extremes[1] - extremes[0]) * (0.5 + 10 / pilot.size)])
    limits = xp.concatenate([extremes + outward(a) * margins[:, None], standardise(bounds, marks, 2 * _FARTHEST)[None]])
    seen, nearest, farthest, allowed = depth(limits)
    wanted = _asinh(xp.maximum(xp.sinh(seen), 2) + _MARGIN + 6 / pilot.size)[0]
    first, last = outward(a) * xp.minimum(xp.clip(wanted, nearest, farthest), allowed)

    scores = xp.sinh(first + (last - first) * column(np.linspace(0, 1, CELLS + 1), a))
    edges = marks.median + marks.spread * (a + b * xp.sinh(mean + deviation * scores))
    return Layout(xp.clip(edges, bounds[0], bounds[1]), last - first)


def predict(pilot: Pilot, edges: Numbers) -> Numbers:
    """The masses between standard edges. Each model predicts by Student's t, which allows for its own error."""
    xp = module(edges)
    a, b = pilot.transforms
    df = xp.minimum(pilot.size - 0.5, 1e4)
    scale = pilot.deviation * xp.sqrt(df * (1 + 0.5 / (pilot.size - 1)))

    def between(edges: Numbers) -> Numbers:
        u = _with_sums(_asinh((edges - a[:, None]) * (1 / b[:, None]))[0])
        half = (u - pilot.mean[:, None]) * (0.5 / scale[:, None])
        density = xp.exp(-(df + 1) / 2 * xp.log(1 + (half[:, 1:] + half[:, :-1]) ** 2))
        widths = xp.maximum(half[:, 1:] - half[:, :-1], 0)
        return (pilot.posterior[:, None] * density * widths).sum(0)

    masses = for_cells(between, edges, len(scale)) + _NO_MASS
    return masses / masses.sum(0)
