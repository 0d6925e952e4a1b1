"""The fit of a series of counts, as cells: a quantile function that climbs in stairs.

A bin that holds one number becomes an atom, and then a steep rise to the next. That rise has a little mass, in case a
new value lies off the lattice. A wider bin becomes two cells of density, which end half a step beyond its numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    BySide,
    Numbers,
    between,
    column,
    differences,
    interleave,
    outward,
    pad,
    running_maximum,
    sides,
    stop_gradient,
)
from mqjax._autofit.count_laws import Bins, fit_counts
from mqjax._autofit.ends import Cells
from mqjax._autofit.lattice import Lattice, places, tally
from mqjax._autofit.sketch import ProbeSketch
from mqjax._autofit.tilt import deviance
from mqjax._runtime.libraries import module_of

_OFF_LATTICE = 0.1  # the values that a sample of the same size may expect between the numbers
_ON_BOUND = 1e-3  # in steps, by which rounding may put a number outside its bound
_MOST_CONTRAST = 4.0  # of the log density across a wide bin
_MOST_BEYOND = 0.01  # the values that a sample may expect beyond the bins, which end far past it
_DECAYS = (0.05, 0.6)  # the range of the ratio by which the last two bins are continued
_NO_MASS = 1e-20  # keeps a logarithm finite


class Staircase(NamedTuple):
    cells: Cells
    bounds: BySide  # an open side is closed at 0 if the counts start there
    misfit: Numbers  # the Kullback-Leibler divergence from the tally, in nats a value


def _bins(counts: Numbers, lattice: Lattice, limits: BySide) -> Bins:
    """Each is cut to the numbers within the limits."""
    xp = module_of(counts)
    within = xp.clip(lattice.starts, xp.ceil(limits[0] - _ON_BOUND), xp.floor(limits[1] + _ON_BOUND) + 1)
    widths = differences(within)
    first = xp.where(widths > 0, within[:-1], lattice.starts[:-1])
    return Bins(counts, middles=first + xp.maximum(widths - 1, 0) / 2, widths=widths)


def _first_shares(masses: Numbers, bins: Bins) -> Numbers:
    """The share of each wide bin in its first half, if the density is exponential between its neighbours'."""
    xp = module_of(masses)
    log_density = xp.log(masses / xp.maximum(bins.widths, 1) + _NO_MASS)
    slopes = differences(log_density) / differences(bins.middles)
    slopes = xp.where((bins.widths[:-1] > 0) & (bins.widths[1:] > 0), slopes, 0)
    around = xp.concatenate([slopes[:1], slopes, slopes[-1:]])
    contrast = xp.clip((around[:-1] + around[1:]) / 2 * bins.widths, -_MOST_CONTRAST, _MOST_CONTRAST)
    return 1 / (1 + xp.exp(contrast / 2))


def _inner_masses(masses: Numbers, bins: Bins, is_single: Numbers) -> Numbers:
    """Two for each bin. A rise takes as much from the atom after it as from the one before, and rounding undoes it."""
    xp = module_of(masses)
    share = _OFF_LATTICE / (bins.counts.sum(0) + 1)
    rises = xp.where(is_single[1:], share * xp.minimum(masses[:-1], masses[1:]), 0)
    atoms = masses - (pad(rises, 1, 0) + pad(rises, 0, 1)) / 2
    first_halves = masses * _first_shares(masses, bins)
    first = xp.where(is_single, atoms, first_halves)
    return interleave(first, xp.where(is_single, pad(rises, 0, 1), masses - first_halves))


def _inner_edges(sketch: ProbeSketch, lattice: Lattice, bins: Bins) -> Numbers:
    """As values, in the order of the numbers: the start and the middle of each bin, and then the end of the last."""
    xp = module_of(bins.counts)
    atoms = places(sketch, lattice)
    starts = lattice.value(lattice.starts - 0.5)
    first = xp.where(lattice.is_single, atoms, starts[:-1])
    second = xp.where(lattice.is_single, atoms, lattice.value(bins.middles))
    return xp.concatenate([interleave(first, second), starts[-1:]])


def _tails(masses: Numbers, bins: Bins) -> tuple[BySide, BySide]:
    """The mass beyond each end of the bins, and its scale in steps, by a geometric series."""
    xp = module_of(masses)
    decay = xp.clip(sides(masses) / (sides(masses, 1) + _NO_MASS**0.5), *_DECAYS)
    beyond = xp.minimum(sides(masses) * decay / (1 - decay), _MOST_BEYOND / (bins.counts.sum(0) + 1))
    return beyond, xp.maximum(sides(bins.widths), 1) / -xp.log(decay)


def fit_staircase(sketch: ProbeSketch, lattice: Lattice, bounds: BySide) -> Staircase:
    """A series that holds no counts goes through as one of each number, so that no NaN reaches a derivative."""
    xp = module_of(bounds)
    ends = lattice.in_order(bounds)
    starts_at_zero = xp.isinf(ends[0]) & (lattice.origin == 0)
    ends = xp.stack([xp.where(starts_at_zero, 0, ends[0]), ends[1]])
    limits = lattice.number(stop_gradient(ends))
    bounds = lattice.in_order(ends)

    counts = xp.where(lattice.is_counts, tally(sketch, lattice), 1)
    bins = _bins(counts, lattice, xp.where(lattice.is_counts, limits, column([0, np.inf], limits)))
    masses = fit_counts(bins)
    size = bins.counts.sum(0)
    misfit = deviance(bins.counts, size * masses + _NO_MASS).sum(0) / (2 * size)

    beyond, scale = _tails(masses, bins)
    meets_bound = xp.stack([limits[0] > -1, limits[1] < lattice.starts[-1]])
    cell_masses = between(xp.where(meets_bound, 0, beyond), _inner_masses(masses, bins, lattice.is_single))
    inner_edges = xp.clip(lattice.in_order(_inner_edges(sketch, lattice, bins)), bounds[0], bounds[1])

    scale = lattice.in_order(scale) * xp.abs(lattice.step)
    meets_bound = lattice.in_order(meets_bound)
    outer_edges = xp.where(meets_bound, bounds, sides(inner_edges) + outward(scale) * scale)
    cells = Cells(
        edges=running_maximum(between(outer_edges, inner_edges)),
        masses=lattice.in_order(cell_masses / cell_masses.sum(0)),
        meets_bound=meets_bound,
        scale=scale,
        shape=xp.zeros_like(scale),
    )
    return Staircase(cells, bounds, misfit)
