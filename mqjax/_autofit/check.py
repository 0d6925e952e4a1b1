"""What `ok` means for autofit: the distribution that is returned follows the sample, out to both ends.

It reads the final parameters and the sketch, and nothing in between, so it sees a fault in any step of the recipe.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    Numbers,
    column,
    differences,
    interpolate,
    module,
    outward,
    pad,
    running_maximum,
    running_total,
    sides,
)
from mqjax._autofit.sketch import Sketch
from mqjax._autofit.spline import Parameters, pareto_iqr
from mqjax._autofit.ties import Atoms

_DEVIATIONS = 3.2  # of a sample's CDF. At the median this is the 1% point of Kolmogorov's test
# No sample size improves on the resolution of the cells: this share of the mass beyond a value, up to this much mass.
_RESOLUTION, _COARSEST = 0.35, 0.015
_LUMP = 0.01  # the most that is allowed for ties nearby, as in a resample, whose steps no smooth CDF follows
_RAREST = 1e-4  # the least count that the fit may expect at or beyond an extreme
_ROUNDINGS = 8  # of a value, which the fit may miss it by
# The mean distance to one side of the median may be off by this share of the mean distance to both sides, by this
# many standard errors, and by what this many values would add at a distance of the sample's range.
_MEAN_SHARE, _MEAN_ERRORS, _MEAN_VALUES = 0.05, 2.0, 4.0


class Verdict(NamedTuple):
    distance: Numbers  # the largest difference between the CDFs, allowing for rounding in the data
    follows: Numbers


def _curve(parameters: Parameters) -> tuple[Numbers, Numbers]:
    """The level and the value at each knot, without the tails' columns."""
    xp = module(parameters.knots)
    levels = pad(parameters.knots, 1, 0)
    levels = xp.concatenate([levels, xp.ones_like(levels[:1])])
    weights = parameters.weights[1:-1]
    is_below = column(np.arange(len(weights)), weights) < parameters.anchor
    waiting = running_total(xp.where(is_below, weights, 0)[::-1])[::-1]
    points = parameters.loc + (running_total(xp.where(is_below, 0, weights)) - waiting)
    # At the peak of its slope, a column has risen by the share of its span that lies behind.
    runs = pad(differences(levels), 1, 1)
    return levels, running_maximum(points[:-1] + weights * (runs[:-1] / (runs[:-1] + runs[1:])))


def _cdf_follows(levels: Numbers, values: Numbers, sketch: Sketch, slack: Numbers) -> Verdict:
    xp = module(levels)
    total = sketch.total
    through = xp.cumsum(sketch.copies + sketch.skipped, axis=0)
    seen = xp.stack([through - sketch.copies, through]) / total
    fitted = interpolate(sketch.values + outward(levels)[:, None] * slack, values, levels)
    # A rounded value stands for a range: the fit must not have passed it before that, nor fall short of it after.
    misses = xp.where(sketch.copies > 0, outward(levels)[:, None] * (seen - fitted), 0)
    middle = xp.clip((seen + fitted) / 2, 0, 1)
    variance = middle * (1 - middle)
    allowed = _DEVIATIONS * xp.sqrt(variance / total) + 128 * np.finfo(levels.dtype).eps
    allowed += xp.minimum(_RESOLUTION * variance, _COARSEST)
    kolmogorov = _DEVIATIONS / (2 * xp.sqrt(total))
    allowed = xp.minimum(allowed, xp.maximum(kolmogorov, 2 * _COARSEST))  # resolution is no excuse in a small sample
    lumps = pad(xp.minimum(sketch.copies / total, _LUMP), 1, 1)
    allowed += xp.maximum(lumps[1:-1], xp.maximum(lumps[:-2], lumps[2:]))
    at_extremes = total * xp.stack([fitted[1, 0], 1 - fitted[0, -1]])
    extreme_counts = xp.stack([sketch.copies[0], xp.where(sketch.values == sketch.values[-1], sketch.copies, 0).sum(0)])
    reaches_extremes = (at_extremes >= _RAREST * xp.minimum(extreme_counts, 1)).all(0)
    return Verdict(xp.maximum(misses, 0).max((0, 1)), (misses <= allowed).all((0, 1)) & reaches_extremes)


def _means_follow(levels: Numbers, values: Numbers, parameters: Parameters, sketch: Sketch, slack: Numbers) -> Numbers:
    """Whether each side has about the sample's mean. An invented tail has little mass, and only this shows it."""
    xp = module(levels)
    total, away = sketch.total, outward(levels)[:, None]
    median = interpolate(xp.full_like(levels[:1], 0.5), levels, values)
    shares = (sketch.copies + sketch.borrowed()) / total
    seen = (shares * xp.maximum(away * (sketch.values - median), 0)).sum(1)

    distances = xp.maximum(away * (values - median), 0)
    in_body = (differences(levels) * (distances[:, 1:] + distances[:, :-1])).sum(1) / 2
    tail_masses = xp.stack([parameters.thresholds[0], 1 - parameters.thresholds[1]])
    tail_means = sides(parameters.weights) / pareto_iqr(parameters.shapes) / (1 - parameters.shapes)
    fitted = in_body + tail_masses * tail_means

    extent = sketch.values[-1] - sketch.values[0]
    allowed = (_MEAN_SHARE + _MEAN_ERRORS / xp.sqrt(total)) * seen.sum(0) + _MEAN_VALUES * extent / total
    return (xp.abs(fitted - seen) <= allowed + (shares * slack).sum(0)).all(0)


def check(parameters: Parameters, sketch: Sketch, atoms: Atoms, widths: Numbers, finest: Numbers) -> Verdict:
    """`widths` are the ranges that the values stand for, if they are rounded."""
    xp = module(widths)
    eps = float(np.finfo(widths.dtype).eps)
    is_atom = ((sketch.values == atoms.values[:, None]) & (atoms.masses[:, None] > 0)).any(0)
    slack = xp.where((sketch.copies > 1) & ~is_atom, widths, 0)
    slack = slack + _ROUNDINGS * eps * xp.abs(sketch.values) + len(parameters.knots) * finest
    levels, values = _curve(parameters)
    verdict = _cdf_follows(levels, values, sketch, slack)
    return verdict._replace(follows=verdict.follows & _means_follow(levels, values, parameters, sketch, slack))
