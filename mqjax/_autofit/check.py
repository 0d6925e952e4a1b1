"""What `ok` means for autofit: the distribution that is returned follows the sample, out to both ends.

There are four checks: the two CDFs agree, as in a Kolmogorov-Smirnov test that is stricter in the tails; both extremes
are possible; each side has the sample's mean; and counts have its mean and variance. They read the final
parameters and the sketch, and nothing in between, so they see a fault in any step of the pipeline.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    BySide,
    Numbers,
    column,
    differences,
    epsilon,
    least_width,
    outward,
    pad,
    running_maximum,
    running_total,
    sides,
)
from mqjax._autofit.ends import pareto_rise
from mqjax._autofit.lattice import Lattice
from mqjax._autofit.lookup import interpolate
from mqjax._autofit.sketch import ProbeSketch
from mqjax._autofit.spline import Parameters, pareto_iqr
from mqjax._autofit.tail_index import MODERATE
from mqjax._autofit.ties import PointMasses
from mqjax._runtime.libraries import module_of

# What the CDFs may differ by.
_DEVIATIONS = 3.2  # of a sample's CDF. At the median this is the 1% point of Kolmogorov's test
_RESOLUTION = 0.1  # of the mass beyond a value, for the width of the cells and for reading the fit as a broken line
_COARSEST = 0.015  # the most mass that this allows
_LUMP = 0.01  # the most that is allowed for ties nearby, as in a resample, whose steps no smooth CDF follows
_LEVEL_ROUNDINGS = 128  # of a level, which is a running total over about as many terms
_VALUE_ROUNDINGS = 8  # of a value, which the fit may miss it by

_RAREST = 1e-4  # the least count that the fit may expect at or beyond an extreme

# What the mean distance to one side of the median may be off by.
_MEAN_SHARE = 0.05  # of the mean distance to both sides
_MEAN_ERRORS = 2.0  # standard errors
_MEAN_VALUES = 4.0  # what this many values would add, at a distance of the sample's range

# What the moments of counts may be off by.
_COUNT_MEAN_SHARE = 0.1  # of the standard deviation
_VARIANCE_RATIO = 1.6
_FEW_VALUES = 20.0  # a prediction from this many values may have twice that

# Limits that keep a tail's hazard finite.
_MOST_SCALES = 1e30
_LEAST_SHAPE = 1e-3


class Verdict(NamedTuple):
    distance: Numbers  # the largest difference between the CDFs, allowing for rounding in the data
    follows: Numbers


class _Fitted(NamedTuple):
    """The distribution, as a broken line between two Pareto tails."""

    levels: Numbers  # at each knot
    values: Numbers
    tail_masses: BySide
    tail_scales: BySide
    tail_shapes: BySide

    def hazard_to(self, x: BySide) -> BySide:
        """From the start of each tail outward. It is 0 short of that, and vast if the tail is flat."""
        xp = module_of(x)
        past = xp.maximum(outward(x) * (x - sides(self.values)), 0)
        scales = xp.minimum(past / xp.maximum(self.tail_scales, least_width(x)), _MOST_SCALES)
        shapes = xp.maximum(self.tail_shapes, _LEAST_SHAPE)
        return xp.log1p(shapes * scales) / shapes


def _read(parameters: Parameters) -> _Fitted:
    xp = module_of(parameters.knots)
    levels = pad(parameters.knots, 1, 0)
    levels = xp.concatenate([levels, xp.ones_like(levels[:1])])

    weights = parameters.weights[1:-1]
    is_below_anchor = column(np.arange(len(weights)), weights) < parameters.anchor
    still_to_rise = running_total(xp.where(is_below_anchor, weights, 0)[::-1])[::-1]
    risen = running_total(xp.where(is_below_anchor, 0, weights))
    control_points = parameters.loc + (risen - still_to_rise)

    # At the peak of its slope, a column has risen by the share of its span that lies behind.
    runs = pad(differences(levels), 1, 1)
    share_behind = runs[:-1] / (runs[:-1] + runs[1:])
    return _Fitted(
        levels=levels,
        values=running_maximum(control_points[:-1] + weights * share_behind),
        tail_masses=xp.stack([parameters.thresholds[0], 1 - parameters.thresholds[1]]),
        tail_scales=sides(parameters.weights) / pareto_iqr(parameters.shapes),
        tail_shapes=parameters.shapes,
    )


def _slack(sketch: ProbeSketch, atoms: PointMasses, widths: Numbers, underflow: Numbers) -> Numbers:
    """How far the fit may miss each value: by the range that a rounded one stands for, and by rounding of our own."""
    is_atom = ((sketch.values == atoms.values[:, None]) & (atoms.masses[:, None] > 0)).any(0)
    xp = module_of(widths)
    in_data = xp.where((sketch.ties > 1) & ~is_atom, widths, 0)
    return in_data + _VALUE_ROUNDINGS * epsilon(widths) * xp.abs(sketch.values) + underflow


def _allowed_misses(seen: Numbers, fitted: Numbers, sketch: ProbeSketch) -> Numbers:
    """By how much the two CDFs may differ: for sampling noise, the cells' resolution, and ties nearby."""
    xp = module_of(seen)
    total = sketch.total
    level = xp.clip((seen + fitted) / 2, 0, 1)
    variance = level * (1 - level)
    noise = _DEVIATIONS * xp.sqrt(variance / total) + _LEVEL_ROUNDINGS * epsilon(seen)
    resolution = xp.minimum(_RESOLUTION * variance, _COARSEST)

    kolmogorov = _DEVIATIONS / (2 * xp.sqrt(total))
    most = xp.maximum(kolmogorov, 2 * _COARSEST)  # resolution is no excuse in a small sample
    lumps = pad(xp.minimum(sketch.copies / total, _LUMP), 1, 1)
    largest_lump = xp.maximum(lumps[1:-1], xp.maximum(lumps[:-2], lumps[2:]))
    return xp.minimum(noise + resolution, most) + largest_lump


def _reaches_extremes(curve: _Fitted, fitted: Numbers, sketch: ProbeSketch) -> Numbers:
    """Whether the fit finds the least and the greatest value possible."""
    xp = module_of(fitted)
    in_tails = curve.tail_masses * xp.exp(-curve.hazard_to(sides(sketch.values)))
    expected = sketch.total * xp.maximum(xp.stack([fitted[1, 0], 1 - fitted[0, -1]]), in_tails)
    copies_of_greatest = xp.where(sketch.values == sketch.values[-1], sketch.copies, 0).sum(0)
    copies = xp.stack([sketch.copies[0], copies_of_greatest])
    return (expected >= _RAREST * xp.minimum(copies, 1)).all(0)


def _cdf_follows(curve: _Fitted, sketch: ProbeSketch, slack: Numbers) -> Verdict:
    """Compare the CDFs just below and just above each value, as (2, probes, batch).

    A rounded value stands for a range: the fit must not have passed it before that, nor fall short of it after.
    """
    xp = module_of(slack)
    away = outward(slack)[:, None]
    through = sketch.count_through()
    seen = xp.stack([through - sketch.copies, through]) / sketch.total
    fitted = interpolate(sketch.values + away * slack, curve.values, curve.levels)
    misses = xp.where(sketch.copies > 0, away * (seen - fitted), 0)
    is_close = (misses <= _allowed_misses(seen, fitted, sketch)).all((0, 1))
    return Verdict(xp.maximum(misses, 0).max((0, 1)), is_close & _reaches_extremes(curve, fitted, sketch))


def _mean_distances(curve: _Fitted, median: Numbers, extremes: BySide) -> BySide:
    """The fit's mean distance below its median and above it: trapezoids for the spline, and each tail's own mean.

    No sample shows the mean of a heavy tail, so such a side counts only as far as the sample's extreme.
    """
    xp = module_of(median)
    is_heavy = curve.tail_shapes > MODERATE
    farthest = xp.where(is_heavy, xp.maximum(outward(median) * (extremes - median), 0), np.inf)
    distances = xp.clip(outward(median)[:, None] * (curve.values - median), 0, farthest[:, None])
    in_body = (differences(curve.levels) * (distances[:, 1:] + distances[:, :-1])).sum(1) / 2
    to_extreme = pareto_rise(curve.hazard_to(extremes), curve.tail_shapes - 1)
    in_scales = xp.where(is_heavy, to_extreme, 1 / (1 - xp.minimum(curve.tail_shapes, MODERATE)))
    return in_body + curve.tail_masses * curve.tail_scales * in_scales


def _means_follow(curve: _Fitted, sketch: ProbeSketch, slack: Numbers) -> Numbers:
    """Whether each side has about the sample's mean. An invented tail has little mass, and only this shows it."""
    xp = module_of(slack)
    total = sketch.total
    median = interpolate(xp.full_like(curve.levels[:1], 0.5), curve.levels, curve.values)
    shares = (sketch.copies + sketch.borrowed()) / total
    seen = (shares * xp.maximum(outward(slack)[:, None] * (sketch.values - median), 0)).sum(1)
    fitted = _mean_distances(curve, median, sides(sketch.values))

    extent = sketch.values[-1] - sketch.values[0]
    allowed = (_MEAN_SHARE + _MEAN_ERRORS / xp.sqrt(total)) * seen.sum(0) + _MEAN_VALUES * extent / total
    return (xp.abs(fitted - seen) <= allowed + (shares * slack).sum(0)).all(0)


def _fitted_moments(curve: _Fitted, mean: Numbers) -> tuple[Numbers, Numbers]:
    """The fit's mean less this one, and its variance."""
    xp = module_of(mean)
    # Each tail counts by its excess over the end of the broken line, which has the rest of its mass.
    starts, stops = curve.values[:-1] - mean, curve.values[1:] - mean
    runs = differences(curve.levels)
    shapes = xp.minimum(curve.tail_shapes, MODERATE)
    excess = outward(mean) * curve.tail_scales / (1 - shapes)
    squared_excess = 2 * excess**2 * (1 - shapes) / (1 - 2 * shapes)
    bias = (runs * (starts + stops)).sum(0) / 2 + (curve.tail_masses * excess).sum(0)
    in_body = (runs * (starts**2 + starts * stops + stops**2)).sum(0) / 3
    in_tails = (curve.tail_masses * (squared_excess + 2 * excess * (sides(curve.values) - mean))).sum(0)
    return bias, in_body + in_tails - bias**2


def _moments_follow(curve: _Fitted, sketch: ProbeSketch, step: Numbers) -> Numbers:
    """Whether the mean and the variance are near the sample's, as those of counts must be."""
    xp = module_of(step)
    total = sketch.total
    shares = (sketch.copies + sketch.borrowed()) / total
    mean = (shares * sketch.values).sum(0)
    variance = (shares * (sketch.values - mean) ** 2).sum(0)
    bias, fitted_variance = _fitted_moments(curve, mean)

    most = _VARIANCE_RATIO * (1 + _FEW_VALUES / total) * (variance + step**2 / total)
    least = variance / _VARIANCE_RATIO
    is_centred = xp.abs(bias) <= _COUNT_MEAN_SHARE * xp.sqrt(variance)
    return is_centred & (fitted_variance <= most) & (fitted_variance >= least)


def check(
    parameters: Parameters, sketch: ProbeSketch, atoms: PointMasses, widths: Numbers, lattice: Lattice, finest: Numbers
) -> Verdict:
    """`widths` are the ranges that the values stand for if they are rounded. Each column may have lost `finest`."""
    xp = module_of(widths)
    is_stair = lattice.is_counts & (lattice.number(sketch.values) < lattice.is_single.sum(0) - 0.5)
    slack = _slack(sketch, atoms, xp.where(is_stair, 0, widths), underflow=len(parameters.knots) * finest)
    curve = _read(parameters)
    verdict = _cdf_follows(curve, sketch, slack)
    has_moments = ~lattice.is_counts | _moments_follow(curve, sketch, lattice.step)
    return verdict._replace(follows=verdict.follows & _means_follow(curve, sketch, slack) & has_moments)
