"""What lies beyond the grid: a tail on an open side, or the way to the bound on a closed one.

Every pair holds the lower side, then the upper one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    Numbers,
    column,
    differences,
    divide,
    largest,
    least_width,
    module,
    outward,
    pad,
    running_maximum,
    sides,
    with_sides,
)
from mqjax._autofit.tails import HEAVIEST, LIGHTEST
from mqjax._autofit.ties import Atoms, Marks

EXTRA = 3  # cells on each side, by which the outermost one is graded into a tail

_UNSEEN = 0.9  # the most mass that the body puts beyond the grid, as a share of the chance that a new value is a record
_DECAYS = (0.3, 0.8)  # the range of the ratio by which masses are continued from cell to cell
_HAZARDS = (0.1, 2.0)  # the range of one outer cell's hazard, when a tail's scale is read from it
_DOUBT = 0.3  # over the root of the size, it is added to the shape: a little known tail predicts as a heavier one
_WIDEST = 1.0  # the greatest scale of a tail, over its distance from the median
_GRADED = (8.0, 2.0)  # scales of a tail that the spline covers, on the way to a distant bound and on an open side
_MOST_EXCESS = 1.5  # that a sample may expect in all beyond its extreme, over that extreme's distance from the middle
_NO_SHARE = 1e-15  # keeps the density positive in a cell that the tail would never reach


class Cells(NamedTuple):
    """The continuous part. On a side that is not `reached`, the outermost cell stands for a Pareto tail."""

    edges: Numbers
    masses: Numbers
    reached: Numbers  # whether the outermost cell ends on the bound
    scale: Numbers  # of each tail
    shape: Numbers


def _outer_widths(edges: Numbers, depth: int) -> Numbers:
    return module(edges).maximum(sides(differences(edges), depth), least_width(edges))


def openness(edges: Numbers, bounds: Numbers) -> Numbers:
    """From 0 where the grid ends on its bound, to 1 where there is room for another cell."""
    width = _outer_widths(edges, 0)
    return divide(module(edges).clip(outward(edges) * (bounds - sides(edges)), 0, width), width)


def with_mass_beyond(masses: Numbers, size: Numbers, room: Numbers) -> Numbers:
    """The masses, between those that the last two cells on each side leave for the rest of a geometric series."""
    xp = module(masses)
    decay = xp.clip(divide(sides(masses), sides(masses, 1)), *_DECAYS)
    beyond = room * xp.minimum(sides(masses) * decay / (1 - decay), _UNSEEN / (size + 1))
    masses = xp.concatenate([beyond[:1], masses, beyond[1:]])
    return masses / masses.sum(0)


def _extrapolate(edges: Numbers, masses: Numbers, marks: Marks, size: Numbers) -> tuple[Numbers, Numbers]:
    """The scale and the shape of the Pareto tail that starts with the outermost cell, and continues the last two."""
    xp = module(edges)
    beyond, last, previous = (sides(masses, depth) + _NO_SHARE for depth in range(3))
    last_hazard = xp.clip(xp.log(beyond + last) - xp.log(beyond), *_HAZARDS)
    previous_hazard = xp.clip(xp.log(beyond + last + previous) - xp.log(beyond + last), *_HAZARDS)
    last_scale = _outer_widths(edges, 0) / last_hazard
    previous_scale = _outer_widths(edges, 1) / previous_hazard
    # A Pareto tail's scale grows as exp(shape · hazard).
    growth = xp.log(last_scale) - xp.log(previous_scale)
    shape = xp.clip(growth / ((last_hazard + previous_hazard) / 2) + _DOUBT / xp.sqrt(size), LIGHTEST, HEAVIEST)
    scale = last_scale * xp.exp(-shape * last_hazard / 2)
    distance = xp.abs(sides(edges, 1) - marks.median) + marks.spread
    return xp.minimum(scale, _WIDEST * distance), shape


def extend(
    edges: Numbers, masses: Numbers, atoms: Atoms, marks: Marks, size: Numbers, bounds: Numbers, reach: Numbers
) -> Cells:
    """Divide the outermost cells, with the masses beyond them, into `EXTRA` + 1 cells that follow their tails.

    These run to a bound that is within `reach`, or that holds an atom. An open side's bound is beyond both.
    """
    xp = module(edges)
    away, start = outward(edges), sides(edges, 1)
    scale, shape = _extrapolate(edges, masses, marks, size)
    width = _outer_widths(edges, 0)
    room = xp.maximum(away * (bounds - start), least_width(edges))
    to_atom = largest(away[:, None] * xp.where(atoms.masses > 0, atoms.values - start[:, None], 0), 1)
    reached = (room <= reach + 2 * width) | (to_atom >= room)

    # The new edges are at growing distances, up to the bound, or else up to where the Pareto column takes over.
    # That column is nearly exponential if it faces a bound, so it then starts further out.
    graded_length = xp.where(xp.isfinite(bounds), _GRADED[0] * scale, _GRADED[1] * scale)
    length = xp.where(reached, room, xp.maximum(xp.minimum(graded_length, room / 2), to_atom))
    # Where the grid itself ends on the bound, its outermost cell is divided evenly instead.
    scale = scale / xp.clip(divide(xp.minimum(room, 2 * width), width) - 1, 1e-2, 1)
    steps = np.arange(1, EXTRA + 2)[:, None]
    progress = xp.where(reached, column(steps / (EXTRA + 1), edges), column(np.minimum(steps / EXTRA, 1), edges))
    in_scales = xp.log(scale + length) - xp.log(scale)
    graded = xp.minimum(scale * xp.expm1(xp.minimum(progress * xp.sqrt(progress) * in_scales, 60)), length)
    distance = xp.where(progress < 1, graded, length)

    is_tail = (steps[..., None] > EXTRA) & ~reached
    hazard = pad(xp.log1p(shape * divide(xp.minimum(distance, 1e8 * scale), scale)) / shape, 1, 0)
    shares = xp.exp(-hazard[:-1]) * xp.where(is_tail, 1, -xp.expm1(-differences(hazard))) + _NO_SHARE
    added = shares / shares.sum(0) * (sides(masses) + sides(masses, 1))

    scale = scale + shape * length
    places = start + away * xp.where(is_tail, length + scale, distance)
    edges = xp.concatenate([places[::-1, 0], edges[1:-1], places[:, 1]])
    masses = xp.concatenate([added[::-1, 0], masses[2:-2], added[:, 1]])
    return Cells(running_maximum(edges), masses / masses.sum(0), reached, scale, shape)


def restrain(cells: Cells, marks: Marks, size: Numbers) -> Cells:
    """Lower the mass beyond each extreme, if it would add more to the mean than another such value or two."""
    xp = module(cells.edges)
    away, extremes = outward(size), sides(marks.values)
    # A tail's cell is as wide as its scale, and has the mean of an even one that is 2 / (1 − shape) times as wide.
    tail_ends = sides(cells.edges, 1) + away * cells.scale * 2 / (1 - cells.shape)
    edges = with_sides(cells.edges, xp.where(cells.reached, sides(cells.edges), tail_ends))
    past = xp.maximum(away[:, None] * (edges - extremes[:, None]), 0)
    widths = xp.maximum(differences(edges), least_width(edges))
    outside = divide(xp.minimum(xp.abs(past[:, 1:] - past[:, :-1]), widths), widths)
    excess = size * (cells.masses * outside * (past[:, 1:] + past[:, :-1]) / 2).sum(1)
    allowed = _MOST_EXCESS * (xp.abs(extremes - marks.median) + marks.spread)
    removed = 1 - divide(allowed, xp.maximum(excess, allowed))
    masses = cells.masses * (1 - (removed[:, None] * outside).sum(0))
    return cells._replace(masses=masses / masses.sum(0))
