"""Telling atoms from rounding. Atoms are set aside, and every other value is spread over the range it stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    Numbers,
    column,
    differences,
    gather,
    indices,
    largest,
    least_width,
    module,
    outward,
    pad,
    sides,
    top_positions,
    weight_below,
)
from mqjax._autofit.sketch import PROBES, Sketch

MAX_ATOMS = 8
MARK_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])

_HEAP = 3  # a value's peers are the neighbours that are at least 1 / _HEAP as common
_WINDOW = 8  # neighbours on each side
_LEAST_SHARE = 0.005  # of the sample, below which a heap is taken for a round number that people favour
_LEAST_TAIL_SHARE = 0.2  # of the values as far out as itself, from which a rarer heap is an atom: a policy limit
_DISCRETE = 0.115  # the chance that two values are equal, beyond which spreading them out costs about 1% of CRPS
_UNSEEN = 0.25  # the count left for new values, in a series that has only atoms
_NEXT_STEP = 2.0  # the count expected one step beyond a discrete series' extreme, times the count of that extreme
_PAST_EDGE = 0.5  # the most values expected beyond an atom at the edge of the data
_WIDEST_HEAP = 0.2  # in units of the spread
_ROUNDING = 3e-6  # of a running total in float32

_NEIGHBOURS = indices(np.delete(np.arange(2 * _WINDOW + 1), _WINDOW)[:, None] + np.arange(PROBES))


class Atoms(NamedTuple):
    """The first two have shape (MAX_ATOMS, batch), and a slot that is not in use has no mass."""

    values: Numbers
    masses: Numbers
    extremes: Numbers  # the sample's least and greatest value
    most_beyond: Numbers  # the share of the continuous part that may lie beyond each of them


class Split(NamedTuple):
    """A sketch, divided into atoms and a continuous part."""

    atoms: Atoms
    weights: Numbers  # that each value keeps in the continuous part
    unseen: Numbers  # the weights one step below and one step above a discrete series


class Points(NamedTuple):
    """The continuous part of a series, in order: each weight is spread evenly over `width`, from `left`."""

    values: Numbers
    weights: Numbers
    left: Numbers
    width: Numbers
    copies: Numbers


class Marks(NamedTuple):
    """The continuous part's extremes, with its quantiles at `MARK_LEVELS` between them."""

    values: Numbers

    @property
    def median(self) -> Numbers:
        return self.values[3]

    @property
    def spread(self) -> Numbers:
        """The interdecile range, or the whole range where that is 0."""
        middle = self.values[5] - self.values[1]
        return module(middle).where(middle > 0, middle, self.values[6] - self.values[0])


def _around(array: Numbers) -> Numbers:
    return pad(array, _WINDOW, _WINDOW)[_NEIGHBOURS]


def _is_heaped(sketch: Sketch) -> Numbers:
    """Whether a value recurs far more often than its neighbours. Rounding would tie those too."""
    xp = module(sketch.copies)
    copies, total = sketch.copies, sketch.total
    peers = (_around(copies) >= copies / _HEAP).sum(0, dtype=np.int8)
    # One peer may be a second atom, if chance can't explain the ties.
    alone = ((peers == 0) & (copies > _HEAP)) | ((peers == 1) & (copies > 3 * _HEAP))
    through = xp.cumsum(copies + sketch.skipped, axis=0)
    as_far_out = xp.minimum(through, total - through + copies)
    return alone & (copies >= xp.minimum(_LEAST_SHARE * total, _LEAST_TAIL_SHARE * as_far_out))


def _is_discrete(sketch: Sketch, set_aside: Numbers) -> Numbers:
    """Whether a few values hold most of the mass that is not already set aside."""
    xp = module(sketch.copies)
    total = sketch.total
    shares = xp.where(set_aside, 0, sketch.copies) / total
    equal_pairs = (shares * xp.maximum(shares - 1 / total, 0)).sum(0)
    rest = 1 - xp.where(set_aside, sketch.copies, 0).sum(0) / total
    return equal_pairs > _DISCRETE * rest * (1 + 10 / total)  # a few values need more proof


def _outermost(sketch: Sketch, depth: int = 0) -> Numbers:
    """The positions of the least and the greatest value, or of those this many places inside them."""
    last = (sketch.values < sketch.values[-1]).sum(0, dtype=np.int32)
    return module(last).stack([module(last).full_like(last, depth), (last - depth).clip(0, None)])


def _next_steps(sketch: Sketch) -> Numbers:
    """The values one step beyond each extreme, where a step is the least distance between two values."""
    xp = module(sketch.values)
    gaps = differences(sketch.values)
    step = -largest(xp.where(gaps > 0, -gaps, sketch.values[0] - sketch.values[-1]), 0)
    return sides(sketch.values) + outward(step) * step


def find_atoms(sketch: Sketch, bounds: Numbers) -> Split:
    xp = module(sketch.copies)
    copies = sketch.copies
    on_bound = ((sketch.values == bounds[0]) | (sketch.values == bounds[1])) & (copies > 0)
    certain = _is_heaped(sketch) | on_bound
    discrete = _is_discrete(sketch, certain)
    is_atom = certain | (discrete & (copies >= 2))

    # There may be more atoms than slots. Those on a bound come first, then the commonest, then the most central.
    ranks = xp.cumsum(copies + sketch.skipped, axis=0) - copies / 2
    off_centre = xp.abs(ranks / sketch.total - 0.5)
    priority = xp.where(is_atom, copies * (1 - 1e-4 * off_centre) + xp.where(on_bound, sketch.total, 0), 0)
    slots = top_positions(priority, MAX_ATOMS)
    chosen = is_atom & (slots[:, None] == np.arange(PROBES)[:, None]).any(0)
    atom_counts = gather(xp.where(chosen, copies, 0), slots)
    weights = xp.where(chosen, 0, copies) + sketch.borrowed()

    # Counts that taper off go on beyond the greatest one seen, and a common extreme is more likely the end.
    has_room = outward(copies) * (bounds - _next_steps(sketch)) > 0
    extreme_counts = xp.maximum(gather(copies, _outermost(sketch)), 1)
    unseen = xp.where(discrete & has_room, _NEXT_STEP / extreme_counts, 0)
    continuous = weights.sum(0) + unseen.sum(0)
    masses = atom_counts / (atom_counts.sum(0) + xp.maximum(continuous, _UNSEEN))

    # One or two other values say too little of where the next new one may fall, so the atoms join them, as one value.
    is_sparse = (weights > 0).sum(0) < 3
    joined = xp.where(chosen & is_sparse, xp.ones_like(copies), 0)
    weights = weights + joined / xp.maximum(joined.sum(0), 1)

    # An atom at the edge of the data, such as a zero or a cap, is most likely an end of the support.
    is_edge = gather(chosen, _outermost(sketch)) & (unseen == 0)
    most_beyond = xp.where(is_edge, _PAST_EDGE / (continuous + 1), 1)
    return Split(Atoms(gather(sketch.values, slots), masses, sides(sketch.values), most_beyond), weights, unseen)


def find_marks(values: Numbers, weights: Numbers) -> Marks:
    """A quantile is the middle of the values at which the weights pass its level."""
    xp = module(values)
    through = xp.cumsum(weights, axis=0)
    goal = column(MARK_LEVELS, values)[:, None] * through[-1]
    slack = _ROUNDING * through[-1]  # rounding must not decide between two values
    first = (through < goal - slack).sum(1)
    last = (through <= goal + slack).sum(1)
    inner = gather(values, first) / 2 + gather(values, last) / 2
    present = weights > 0
    ends = gather(values, xp.stack([present.argmax(0), len(values) - 1 - present[::-1].argmax(0)]))
    return Marks(xp.concatenate([ends[:1], inner, ends[1:]]))


def _reaches(sketch: Sketch, spread: Numbers) -> tuple[Numbers, Numbers]:
    """How far each value reaches behind and ahead. Rounded ones fill their cells; a gap between modes stays empty."""
    xp = module(sketch.values)
    gaps = pad(differences(sketch.values), 1, 1)
    nearest = xp.minimum(*(xp.where(gap > 0, gap, spread) for gap in (gaps[:-1], gaps[1:])))
    # A heap at a round number also covers the rarer values beside it, up to the next heap.
    is_peer = _around(sketch.copies) >= xp.maximum(sketch.copies, 1e-30) / _HEAP
    widest = _WIDEST_HEAP * spread
    to_peer = -largest(xp.where(is_peer, -xp.abs(_around(sketch.values) - sketch.values), -widest), 0)
    reach = xp.minimum(xp.maximum(nearest, xp.minimum(to_peer, widest)), spread)
    behind, ahead = (xp.minimum(xp.maximum(gap, reach), 2 * reach) / 2 for gap in (gaps[:-1], gaps[1:]))
    return behind, ahead


def spread_out(sketch: Sketch, split: Split) -> Points:
    """The sketch's continuous part, between two further points for what a discrete series has not yet shown."""
    xp = module(sketch.values)
    behind, ahead = _reaches(sketch, find_marks(sketch.values, split.weights).spread)
    beyond = xp.where(split.unseen > 0, _next_steps(sketch), sides(sketch.values))
    step = xp.abs(beyond - sides(sketch.values))

    def between(ends: Numbers, inner: Numbers) -> Numbers:
        return xp.concatenate([ends[:1], inner, ends[1:]])

    return Points(
        values=between(beyond, sketch.values),
        weights=between(split.unseen, split.weights),
        left=between(beyond - step / 2, sketch.values - behind),
        width=xp.maximum(between(step, behind + ahead), least_width(step)),
        copies=pad(sketch.copies, 1, 1),
    )


def count_in_cells(points: Points, edges: Numbers) -> Numbers:
    """The outermost cells take whatever lies beyond them."""
    xp = module(edges)
    inner = weight_below(edges[1:-1], points.left, points.width, points.weights)
    below = pad(xp.concatenate([inner, points.weights.sum(0)[None]]), 1, 0)
    return xp.maximum(differences(below), 0)
