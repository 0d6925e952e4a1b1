"""The counts of the continuous part in the cells of a grid.

A value that the sketch kept is spread as `points.py` says. Those that it skipped are known by their count and their
mean. Between two probes in a smooth stretch they get a density that slopes so as to keep that mean, which makes the
counts right to third order. Across a gap they stay with the probes at its ends.
"""

from __future__ import annotations

import numpy as np

from mqjax._autofit.backend import Numbers, between, differences, divide, least_width, pad, ramp, running_total
from mqjax._autofit.lookup import count_at_most, gather_each
from mqjax._autofit.points import Points
from mqjax._autofit.sketch import ProbeSketch
from mqjax._autofit.sums import weight_below
from mqjax._runtime.libraries import module_of

_GAP_RATIOS = (2.0, 4.0)  # of the spacing of values between two probes, over that on either side: smooth, and a gap
_LEANS = (0.02, 0.98)  # within which a slope stays finite


def _smoothness(sketch: ProbeSketch) -> Numbers:
    """For each stretch between two probes: 1 if its values are spaced as its neighbours' are, and 0 for a gap."""
    xp = module_of(sketch.values)
    spacing = differences(sketch.values) / (sketch.skipped[1:] + 1)
    around = pad(spacing, 1, 1)
    wider = xp.maximum(xp.maximum(around[:-2], around[2:]), least_width(spacing))
    return 1 - ramp(divide(xp.minimum(spacing, _GAP_RATIOS[1] * wider), wider), *_GAP_RATIOS)


def share_below(progress: Numbers, lean: Numbers) -> Numbers:
    """The CDF on the unit interval that has about this mean. Its density is the inverse square of a line."""
    lean = lean.clip(*_LEANS)
    odds = lean / (1 - lean)
    return progress / (progress + odds * module_of(odds).sqrt(odds) * (1 - progress))


def _skipped_below(x: Numbers, sketch: ProbeSketch, from_top: Numbers) -> Numbers:
    """As `weight_below`, for the skipped values alone."""
    xp = module_of(x)
    counts = sketch.skipped[1:]
    before = running_total(counts)[:-1]
    after = running_total(counts[::-1])[::-1][:-1]
    widths = xp.maximum(differences(sketch.values), least_width(x))
    stretch = count_at_most(sketch.values[1:-1], x)
    fields = sketch.values, widths, sketch.lean[1:], counts, before, after
    start, width, lean, count, before, after = gather_each(fields, stretch)
    progress = divide(xp.clip(x - start, 0, width), width)
    return xp.where(from_top > 0, -after, before) + count * share_below(progress, lean)


def count_in_cells(sketch: ProbeSketch, points: Points, edges: Numbers, median: Numbers) -> Numbers:
    """The weight between neighbouring edges. The outermost cells take whatever lies beyond them."""
    xp = module_of(edges)
    smooth = sketch._replace(skipped=sketch.skipped * pad(_smoothness(sketch), 1, 0))
    with_probes = xp.maximum(points.weights - pad(smooth.borrowed(), 1, 1), 0)

    # Each edge is counted from the nearer end, or float32 would lose the tail of a large sample.
    inner = edges[1:-1]
    from_top = (inner > median).astype(edges.dtype)
    below = weight_below(inner, points.left, points.width, with_probes, from_top)
    below += _skipped_below(inner, smooth, from_top)
    crosses_median = differences(between(np.array([[0], [1]], edges.dtype) * xp.ones_like(median), from_top))
    return xp.maximum(differences(pad(below, 1, 1)) + crosses_median * points.weights.sum(0), 0)
