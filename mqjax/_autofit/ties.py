"""Telling atoms from rounding, and setting the atoms aside.

A tied value is an atom if it lies on a bound, if it is a *heap* that recurs far more often than its neighbours, if it
is one of many small counts, or if the whole series is discrete. Every other tie is taken for rounding, and stays in the
continuous part.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import BySide, Numbers, differences, indices, largest, outward, pad, sides
from mqjax._autofit.lookup import gather, top_positions
from mqjax._autofit.sketch import PROBES, ProbeSketch
from mqjax._runtime.libraries import module_of

MAX_ATOMS = 8
HEAP = 3  # a value's peers are the neighbours that are at least 1 / HEAP as common

_WINDOW = 8  # neighbours on each side
_LEAST_SHARE = 0.005  # of the sample, below which a heap is taken for a round number that people favour
_LEAST_TAIL_SHARE = 0.2  # of the values as far out as itself, from which a rarer heap is an atom: a policy limit
_DISCRETE = 0.115  # the chance that two values are equal, beyond which spreading them out costs about 1% of CRPS
_DISCRETE_REST = 0.3  # the same among the values that heaps leave over, however few: they are two or three more prices
_FEW_VALUES = 10  # a sample of this size needs twice that chance, as it is known less well
_TIE_BREAK = 1e-4  # the share of its count that an atom may lose for being far from the median, when slots are scarce
_UNSEEN = 0.25  # the count left for new values, in a series that has only atoms
_NEXT_STEP = 2.0  # the count expected one step beyond a discrete series' extreme, times the count of that extreme
_FARTHEST_NEIGHBOUR = 4.5  # in steps, beyond which an extreme is an outlier, and shows no taper
_LEAST_CONTINUOUS = 3  # distinct values. Fewer say too little of where the next new one may fall
_PAST_EDGE = 0.5  # the most values expected beyond an atom at the edge of the data

_NEIGHBOURS = indices(np.delete(np.arange(2 * _WINDOW + 1), _WINDOW)[:, None] + np.arange(PROBES))


class PointMasses(NamedTuple):
    """The atoms, in `MAX_ATOMS` slots. A slot that is not in use has no mass."""

    values: Numbers
    masses: Numbers
    extremes: BySide  # the sample's least and greatest value
    most_beyond: BySide  # the share of the continuous part that may lie beyond each of them


class Split(NamedTuple):
    """A sketch, divided into atoms and a continuous part."""

    atoms: PointMasses
    weights: Numbers  # that each value keeps in the continuous part
    leftovers: Numbers  # the same, without any atoms that joined it
    unseen: BySide  # the weights one step below and one step above a discrete series

    @property
    def leaves_only_ties(self) -> Numbers:
        """Whether the continuous part is just a few recurring values that found no slot, as of a long price list."""
        distinct = (self.leftovers > 0).sum(0)
        return (distinct <= MAX_ATOMS) & (self.leftovers.sum(0) > HEAP * distinct)


def neighbours(array: Numbers) -> Numbers:
    """The entries around each probe's, along a new first axis. They are 0 beyond the ends."""
    return pad(array, _WINDOW, _WINDOW)[_NEIGHBOURS]


def next_steps(sketch: ProbeSketch) -> Numbers:
    """The values one step beyond each extreme, where a step is the least distance between two values."""
    xp = module_of(sketch.values)
    gaps = differences(sketch.values)
    step = -largest(xp.where(gaps > 0, -gaps, sketch.values[0] - sketch.values[-1]), 0)
    return sides(sketch.values) + outward(step) * step


def _outermost(sketch: ProbeSketch) -> Numbers:
    """The positions of the least value, and of the first copy of the greatest."""
    xp = module_of(sketch.values)
    last = (sketch.values < sketch.values[-1]).sum(0, dtype=np.int32)
    return xp.stack([xp.zeros_like(last), last])


def with_bound_at_zero(sketch: ProbeSketch, bounds: BySide) -> BySide:
    """An open side is closed at 0 if the data end there with a tie, as amounts do."""
    xp = module_of(bounds)
    ends_at_zero = (sides(sketch.values) == 0) & (gather(sketch.ties, _outermost(sketch)) >= 2)
    return xp.where(ends_at_zero & xp.isinf(bounds), 0, bounds)


def is_heaped(sketch: ProbeSketch) -> Numbers:
    """Whether a value recurs far more often than its neighbours. Rounding would tie those too."""
    xp = module_of(sketch.copies)
    copies = sketch.ties
    total = sketch.total
    peers = (neighbours(copies) >= copies / HEAP).sum(0, dtype=np.int8)
    stands_alone = (peers == 0) & (copies > HEAP)
    is_one_of_two = (peers == 1) & (copies > 3 * HEAP)  # the peer may be a second atom, if chance can't explain it

    through = sketch.count_through()
    as_far_out = xp.minimum(through, total - through + sketch.copies)
    is_common = copies >= xp.minimum(_LEAST_SHARE * total, _LEAST_TAIL_SHARE * as_far_out)
    return (stands_alone | is_one_of_two) & is_common


def has_few_values(sketch: ProbeSketch, set_aside: Numbers) -> Numbers:
    """Whether a few values hold most of the mass that is not already set aside."""
    xp = module_of(sketch.copies)
    total = sketch.total
    shares = xp.where(set_aside, 0, sketch.ties) / total
    chance_of_tie = (shares * xp.maximum(shares - 1 / total, 0)).sum(0)
    rest = 1 - xp.where(set_aside, sketch.copies, 0).sum(0) / total
    costs_too_much = chance_of_tie > _DISCRETE * rest * (1 + _FEW_VALUES / total)
    return costs_too_much | (chance_of_tie > _DISCRETE_REST * rest * (rest + _FEW_VALUES / total))


def _fill_slots(sketch: ProbeSketch, is_atom: Numbers, on_bound: Numbers) -> Numbers:
    """The probe in each slot. Atoms on a bound come first, then the commonest, then the most central."""
    xp = module_of(sketch.copies)
    total = sketch.total
    middle_ranks = sketch.count_through() - sketch.copies / 2
    off_centre = xp.abs(middle_ranks / total - 0.5)
    priority = sketch.copies * (1 - _TIE_BREAK * off_centre) + xp.where(on_bound, total, 0)
    return top_positions(xp.where(is_atom, priority, 0), MAX_ATOMS)


def _unseen_steps(sketch: ProbeSketch, is_discrete: Numbers, bounds: BySide) -> Numbers:
    """Counts that taper off go on beyond the greatest one seen, and a common extreme is more likely the end."""
    xp = module_of(bounds)
    has_room = outward(bounds) * (bounds - next_steps(sketch)) > 0
    outermost = _outermost(sketch)
    extremes = sides(sketch.values)
    to_neighbour = xp.abs(extremes - gather(sketch.values, xp.stack([outermost[0] + 1, outermost[1] - 1])))
    is_outlier = to_neighbour > _FARTHEST_NEIGHBOUR * xp.abs(next_steps(sketch) - extremes)
    extreme_counts = xp.maximum(gather(sketch.copies, outermost), 1)
    return xp.where(is_discrete & has_room & ~is_outlier, _NEXT_STEP / extreme_counts, 0)


def _joined_by_atoms(weights: Numbers, is_chosen: Numbers) -> Numbers:
    """The continuous part's weights. If it has too few values, the atoms join it with a weight of 1 between them."""
    xp = module_of(weights)
    is_sparse = (weights > 0).sum(0) < _LEAST_CONTINUOUS
    joined = xp.where(is_chosen & is_sparse, xp.ones_like(weights), 0)
    return weights + joined / xp.maximum(joined.sum(0), 1)


def find_atoms(sketch: ProbeSketch, bounds: BySide, is_small_count: Numbers) -> Split:
    """Choose the atoms and their masses. The weights that are left have a row a probe."""
    xp = module_of(sketch.copies)
    copies = sketch.copies
    on_bound = ((sketch.values == bounds[0]) | (sketch.values == bounds[1])) & (copies > 0)
    is_certain = is_heaped(sketch) | on_bound
    is_discrete = has_few_values(sketch, is_certain)
    is_atom = is_certain | ((is_discrete | is_small_count) & (sketch.ties >= 2))

    slots = _fill_slots(sketch, is_atom, on_bound)
    is_chosen = is_atom & (slots[:, None] == np.arange(PROBES)[:, None]).any(0)
    atom_counts = gather(xp.where(is_chosen, copies, 0), slots)
    weights = xp.where(is_chosen, 0, copies) + sketch.borrowed()
    unseen = _unseen_steps(sketch, is_discrete, bounds)
    continuous_count = weights.sum(0) + unseen.sum(0)

    # An atom at the edge of the data, such as a zero or a cap, is most likely an end of the support.
    is_edge = gather(is_chosen, _outermost(sketch)) & (unseen == 0)
    atoms = PointMasses(
        values=gather(sketch.values, slots),
        masses=atom_counts / (atom_counts.sum(0) + xp.maximum(continuous_count, _UNSEEN)),
        extremes=sides(sketch.values),
        most_beyond=xp.where(is_edge, _PAST_EDGE / (continuous_count + 1), 1),
    )
    return Split(atoms, _joined_by_atoms(weights, is_chosen), weights, unseen)
