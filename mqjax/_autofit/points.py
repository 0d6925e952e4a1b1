"""The continuous part of a series: each value that is not an atom, spread over the range that it stands for.

This is a box kernel whose width follows the distance to the nearest neighbours. A rounded value fills the range up to
its neighbours, so rounding leaves no spikes. A value beside a gap reaches only a little way into it, so a gap between
modes stays empty.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import Numbers, between, column, differences, largest, least_width, pad, sides
from mqjax._autofit.lookup import first_and_last, gather
from mqjax._autofit.sketch import ProbeSketch
from mqjax._autofit.ties import HEAP, Split, neighbours, next_steps
from mqjax._runtime.libraries import module_of

_MARK_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_ROUNDING = 3e-6  # of a running total in float32, which must not decide between two values
_WIDEST_HEAP = 0.2  # in units of the spread
_ANY_COUNT = 1e-30  # so that a neighbour with no copies is never a peer

# The position of each mark.
LOWEST, LOWER_DECILE, LOWER_QUARTILE, MEDIAN, UPPER_QUARTILE, UPPER_DECILE, HIGHEST = range(7)


class Points(NamedTuple):
    """In increasing order, with `PROBES` + 2 rows. Each weight is spread evenly over `width`, from `left`."""

    values: Numbers
    weights: Numbers
    left: Numbers
    width: Numbers
    copies: Numbers  # of the value itself, in the sample


class Marks(NamedTuple):
    """The seven-number summary of the continuous part, from `LOWEST` to `HIGHEST`."""

    values: Numbers

    @property
    def median(self) -> Numbers:
        return self.values[MEDIAN]

    @property
    def extremes(self) -> Numbers:
        return sides(self.values)

    @property
    def spread(self) -> Numbers:
        """The interdecile range, or the whole range where that is 0."""
        middle = self.values[UPPER_DECILE] - self.values[LOWER_DECILE]
        whole = self.values[HIGHEST] - self.values[LOWEST]
        return module_of(middle).where(middle > 0, middle, whole)


def find_marks(values: Numbers, weights: Numbers) -> Marks:
    """Of sorted values. A quantile is the middle of the values at which the weights pass its level."""
    through = module_of(values).cumsum(weights, axis=0)
    goal = column(_MARK_LEVELS, values)[:, None] * through[-1]
    slack = _ROUNDING * through[-1]
    first = (through < goal - slack).sum(1)
    last = (through <= goal + slack).sum(1)
    quantiles = gather(values, first) / 2 + gather(values, last) / 2
    extremes = gather(values, first_and_last(weights > 0))
    return Marks(between(extremes, quantiles))


def _distance_to_peer(sketch: ProbeSketch, widest: Numbers) -> Numbers:
    """From each value to its nearest neighbour that is about as common, or `widest` if that is nearer."""
    xp = module_of(sketch.values)
    is_peer = neighbours(sketch.copies) >= xp.maximum(sketch.copies, _ANY_COUNT) / HEAP
    nearest = -largest(xp.where(is_peer, -xp.abs(neighbours(sketch.values) - sketch.values), -widest), 0)
    return xp.minimum(nearest, widest)


def _half_widths(sketch: ProbeSketch, spread: Numbers) -> tuple[Numbers, Numbers]:
    """How far each value is spread behind and ahead: half way to its neighbour, within limits set by the local step."""
    xp = module_of(sketch.values)
    gaps = pad(differences(sketch.values), 1, 1)
    gap_behind = gaps[:-1]
    gap_ahead = gaps[1:]
    to_neighbour = xp.minimum(xp.where(gap_behind > 0, gap_behind, spread), xp.where(gap_ahead > 0, gap_ahead, spread))
    # A heap at a round number also covers the rarer values beside it, up to the next heap.
    to_peer = _distance_to_peer(sketch, _WIDEST_HEAP * spread)
    step = xp.minimum(xp.maximum(to_neighbour, to_peer), spread)

    def spread_into(gap: Numbers) -> Numbers:
        return xp.minimum(xp.maximum(gap, step), 2 * step) / 2

    return spread_into(gap_behind), spread_into(gap_ahead)


def spread_out(sketch: ProbeSketch, split: Split) -> Points:
    """The sketch's continuous part, between two further points for what a discrete series has not yet shown."""
    xp = module_of(sketch.values)
    behind, ahead = _half_widths(sketch, find_marks(sketch.values, split.weights).spread)
    extremes = sides(sketch.values)
    beyond = xp.where(split.unseen > 0, next_steps(sketch), extremes)
    step = xp.abs(beyond - extremes)
    return Points(
        values=between(beyond, sketch.values),
        weights=between(split.unseen, split.weights),
        left=between(beyond - step / 2, sketch.values - behind),
        width=xp.maximum(between(step, behind + ahead), least_width(step)),
        copies=pad(sketch.ties, 1, 1),
    )
