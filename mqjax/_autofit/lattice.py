"""Recognising counts and ratings, and tallying them in bins.

A series lies on a *lattice* if all its values are whole multiples of one step. It is fitted as counts if those
multiples are small, or if a few of them hold most of the mass. Any other lattice is taken for rounding.

Counts are numbered from the lattice's origin and away from zero, so that negative ones are the mirror image of
positive ones. The first bins hold one number each. Later ones widen, so as to pass well beyond the greatest value.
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
    interleave,
    largest,
    running_maximum,
    sides,
    stop_gradient,
)
from mqjax._autofit.lookup import count_at_most, gather, interpolate
from mqjax._autofit.nodes import NODES
from mqjax._autofit.sketch import ProbeSketch
from mqjax._autofit.ties import MAX_ATOMS, has_few_values, is_heaped
from mqjax._runtime.libraries import module_of

BINS = (NODES - 3) // 2  # each takes two cells of the result, and each tail one

_SMALL_MEAN = 20.0  # in steps. Beyond it, a smooth CDF misses that at a whole number by under 0.05
_MOST_STEPS = 600.0  # that the bins can cover, with at least the first seven numbers alone in theirs
_MOST_MULTIPLE = 1e4  # of the step. Beyond it, that much rounding could pass for a lattice
_ROUNDING = 5e-7  # the share by which a value may miss its place: four roundings in float32, which it may have been in
_AGAINST_CHANCE = 7.0  # the log odds from which whole numbers that share a factor are taken to come in packs
_HALF_STEP = 0.45  # around each probe, within which its copies are counted. It leaves room for rounding
_MARGIN = 3  # the steps from the origin to the least value, where the origin isn't 0

_MOST_POSITIVE = 0.6  # the share from which spreading the first numbers out would miss the CDF by some 0.04
_MOST_STRAYS = 2
_STRAY_DISTANCE = 6.0  # over the reach of the numbers that recur, with nothing in the outer half of the way
_FEW_COUNTS = 15  # with fewer that aren't 0, a large one is no surprise
_MOST_SMEARED = 0.025  # the share of the sample that a wide bin may move off one value, beyond sampling error
_ROOM = (1.5, 10.0)  # the bins end at this multiple of the greatest number, and so many more
_WIDENING = 1.3 ** np.arange(-BINS, 1.0)  # the share of the extra width that lies below each edge


class Lattice(NamedTuple):
    """The number k stands for the value (origin + k) · step."""

    is_counts: Numbers  # if not, the other fields are harmless
    step: Numbers  # negative for a mirror image
    origin: Numbers
    starts: Numbers  # the first number in each bin, and then the one after the last bin
    is_small_count: Numbers  # for each probe. Such values are atoms even if a long tail rules out the bins
    has_stray: Numbers  # which no law of counts could follow, and which is no sign of a tail

    def value(self, number: Numbers) -> Numbers:
        return (self.origin + number) * self.step

    def number(self, value: Numbers) -> Numbers:
        return value / stop_gradient(self.step) - self.origin

    def in_order(self, array: Numbers) -> Numbers:
        """From the order of the values to that of the numbers, or back."""
        return module_of(array).where(self.step > 0, array, array[::-1])

    @property
    def is_single(self) -> Numbers:
        """Whether each bin holds one number, as all before it do."""
        return self.starts[1:] == column(np.arange(1, BINS + 1), self.starts)


def _are_multiples(values: Numbers, step: Numbers) -> Numbers:
    xp = module_of(values)
    multiples = xp.abs(values / step)
    is_whole = xp.abs(multiples - xp.round(multiples)) <= _ROUNDING * multiples
    return (is_whole & (multiples < _MOST_MULTIPLE)).all(0)


def _find_step(sketch: ProbeSketch, one: Numbers) -> tuple[Numbers, Numbers]:
    """The lattice's step, and whether there is one. It is the least gap, unless the data's own 1 does as well."""
    xp = module_of(one)
    values = stop_gradient(sketch.values)
    farthest = xp.abs(sides(values)).max(0)
    distances = xp.concatenate([differences(values), xp.abs(values)])
    least_gap = xp.where(distances > 0, distances, farthest).min(0)
    gap = farthest / xp.round(farthest / least_gap)  # the same, with the rounding of one value rather than of two

    is_nonzero = values != 0
    recurs = (is_nonzero & (sketch.ties >= 2)).any(0)
    evidence = xp.where(is_nonzero, sketch.copies, 0).sum(0) * xp.log(gap / one)
    is_exact = (values == one * xp.round(values / one)).all(0) & (farthest < one / (2 * epsilon(values)))
    is_whole = _are_multiples(values, one) | is_exact
    has_own_step = _are_multiples(values, gap) & recurs & (~is_whole | (evidence > _AGAINST_CHANCE))
    step = xp.where(has_own_step, gap, one)

    is_between_neighbours = (sketch.skipped[1:] > 0) & (differences(values) < 1.5 * step)
    return step, (has_own_step | is_whole) & ~is_between_neighbours.any(0)


def _scaling_with(step: Numbers, sketch: ProbeSketch) -> Numbers:
    """The step, with the derivative of a fixed share of the farthest value. So a fit scales with its data."""
    farthest = largest(module_of(step).abs(sides(sketch.values)), 0)
    return step * (farthest / stop_gradient(farthest))


def _is_smeared(sketch: ProbeSketch, is_atom: Numbers, numbers: Numbers, starts: Numbers) -> Numbers:
    """Whether a wide bin would hold an atom, such as a limit or a code for missing data, or any common value."""
    xp = module_of(starts)
    own_bin = count_at_most(starts[1:-1], numbers)
    end = gather(starts[1:], own_bin)
    widths = end - gather(starts[:-1], own_bin)
    is_far_atom = is_atom & (sketch.ties >= 2) & (end > own_bin + 1)
    most = _MOST_SMEARED * sketch.total
    return (is_far_atom | (sketch.ties * (1 - 1 / widths) > most + 2 * xp.sqrt(most) + 2)).any(0)


def _are_small_counts(sketch: ProbeSketch, multiples: Numbers) -> Numbers:
    """The first few numbers, if they hold most of what lies above 0, and nothing lies below."""
    xp = module_of(multiples)
    is_small = multiples < MAX_ATOMS
    positive = xp.where(multiples > 0, sketch.copies + sketch.borrowed(), 0)
    holds_most = xp.where(is_small, positive, 0).sum(0) > _MOST_POSITIVE * positive.sum(0)
    return is_small & holds_most & (multiples >= 0).all(0)


def _has_stray(sketch: ProbeSketch, multiples: Numbers) -> Numbers:
    """Whether one or two values lie far beyond many small counts, as a code for missing data does."""
    xp = module_of(multiples)
    counts = xp.where(multiples != 0, sketch.copies + sketch.borrowed(), 0)
    sizes = xp.abs(multiples)
    reach = xp.where(sketch.ties > _MOST_STRAYS, sizes, 0).max(0)  # of the numbers that recur
    is_far = sizes > _STRAY_DISTANCE * (reach + 2)
    is_between = (sizes > _STRAY_DISTANCE / 2 * (reach + 2)) & ~is_far
    strays = xp.where(is_far, counts, 0).sum(0)
    is_small = (reach > 0) & (reach <= 2 * _SMALL_MEAN) & (counts.sum(0) >= _FEW_COUNTS)
    return is_small & (strays > 0) & (strays <= _MOST_STRAYS) & ~is_between.any(0)


def _bin_starts(greatest: Numbers, is_counts: Numbers) -> Numbers:
    """One number to a bin, with later bins widened as far as it takes to pass well beyond the greatest."""
    xp = module_of(greatest)
    end = xp.where(is_counts, _ROOM[0] * greatest + _ROOM[1], 0)
    extra_width = xp.maximum(end - BINS, 0)
    return column(np.arange(BINS + 1), greatest) + xp.floor(extra_width * column(_WIDENING, greatest))


def find_lattice(sketch: ProbeSketch, bounds: BySide, one: Numbers) -> Lattice:
    """`one` is the data's own 1, in the units of the sketch."""
    xp = module_of(one)
    step, is_lattice = _find_step(sketch, one)
    mean = stop_gradient(((sketch.copies + sketch.borrowed()) * sketch.values).sum(0) / sketch.total)
    step = xp.where(mean < 0, -step, step)
    multiples = xp.round(stop_gradient(sketch.values) / step)
    least = sides(multiples).min(0)
    greatest = sides(multiples).max(0)

    is_small = (least >= 0) & (mean / step <= _SMALL_MEAN)
    origin = xp.where(is_small | ((least >= 0) & (least < _MARGIN)), 0, least - _MARGIN)
    is_atom = is_heaped(sketch) | (sketch.values == bounds[0]) | (sketch.values == bounds[1])
    is_counts = is_lattice & (is_small | has_few_values(sketch, is_atom)) & (greatest - origin <= _MOST_STEPS)

    starts = _bin_starts(greatest - origin, is_counts)
    is_counts &= ~_is_smeared(sketch, is_atom, multiples - origin, starts)
    has_stray = is_lattice & _has_stray(sketch, multiples)
    is_counts &= ~has_stray
    step = xp.where(is_counts, _scaling_with(step, sketch), 1)
    is_small_count = is_lattice & _are_small_counts(sketch, multiples)
    return Lattice(is_counts, step, xp.where(is_counts, origin, 0), starts, is_small_count, has_stray)


def tally(sketch: ProbeSketch, lattice: Lattice) -> Numbers:
    """The count in each bin. Values that the sketch skipped are shared evenly by the numbers between its probes."""
    xp = module_of(sketch.values)
    values = stop_gradient(sketch.values)
    step = xp.abs(stop_gradient(lattice.step))
    edges = lattice.in_order(stop_gradient(lattice.value(lattice.starts - 0.5)))

    through = sketch.count_through()
    corners = running_maximum(interleave(values - _HALF_STEP * step, values + _HALF_STEP * step))
    below = interpolate(edges, corners, running_maximum(interleave(through - sketch.copies, through)))
    return lattice.in_order(xp.maximum(differences(below), 0))


def places(sketch: ProbeSketch, lattice: Lattice) -> Numbers:
    """The value of each bin's first number. Where that was seen, it is the sample's own, to the last digit."""
    xp = module_of(sketch.values)
    values = lattice.value(lattice.starts[:-1])
    half_step = xp.abs(lattice.step) / 2
    nearest = gather(sketch.values, count_at_most(sketch.values[:-1], stop_gradient(values - half_step)))
    return xp.where(xp.abs(nearest - values) < half_step, nearest, values)
