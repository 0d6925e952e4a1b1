"""What lies beyond the grid: a tail on an open side, or the way to the bound on a closed one.

Every pair holds the lower side, then the upper one. Values are in units of their spread.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from mqjax._autofit.backend import column, module, sides, with_sides
from mqjax._autofit.ties import Atoms, Points

_LIGHTEST, _HEAVIEST = 0.02, 0.45  # the range of an open tail's index, within which the variance is finite too
_FAR = 50.0  # the least mass that float32 can give a cell would add to the variance, if the cell were any wider


class Cells(NamedTuple):
    """The continuous part. On a side that is not `reached`, the outermost cell has the mass of a Pareto tail."""

    edges: Any
    masses: Any
    reached: Any  # whether the outermost cell ends on the bound
    scale: Any  # of each tail
    shape: Any


def extend(edges: Any, masses: Any, points: Points, atoms: Atoms, bounds: Any) -> Cells:
    """An open side's bound lies beyond every atom, and too far to reach."""
    xp, outward = module(edges), column([-1, 1], edges)
    widths = xp.maximum(edges[1:] - edges[:-1], 1e-12)
    width, mass, start = sides(widths), sides(masses), sides(edges, 1)
    # A tail continues the last two cells as a geometric series.
    decay = xp.clip(mass / sides(masses, 1), 0.3, 0.8)
    shape = xp.clip(xp.log(sides(widths, 1) / width) / xp.log(decay), _LIGHTEST, _HEAVIEST)
    scale, tail = width / (1 - decay), mass / (1 - decay)
    # It also stands for any values that are too far out for the grid, and keeps their share of the mean.
    past = xp.maximum(outward[:, None] * (points.values - sides(edges)[:, None]), 0)
    overshoot = (points.weights * past).sum(1) / points.weights.sum(0) * (1 - shape) / tail

    farthest = (outward[:, None] * xp.where(atoms.masses > 0, atoms.values, start[:, None])).max(1)
    reached = (outward * (bounds - sides(edges)) <= _FAR) | (farthest >= outward * bounds)
    # A cell that is stretched to a bound or to an atom keeps its share of the variance, and so loses mass.
    length = xp.maximum(xp.where(reached, outward * (bounds - start), 0), width)
    to_bound = xp.minimum(mass * length / width, tail * xp.minimum(6 * (scale / length) ** 2, 1))
    beyond = xp.where(reached, 0, xp.maximum(farthest - outward * start, 0))
    thinning = (sides(widths, 1) / (sides(widths, 1) + beyond)) ** 2
    masses = with_sides(masses, sides(masses, 1) * thinning, 1)
    masses = with_sides(masses, xp.where(reached, to_bound, tail * thinning))

    # The spline's last column fades out over the tail, where at first it supplies part of the slope.
    start = start + outward * beyond
    end = xp.where(reached, bounds, start + outward * xp.minimum(scale, outward * (bounds - start)) / 4)
    edges = with_sides(with_sides(edges, end), start, 1)
    return Cells(edges, masses / masses.sum(0), reached, 0.7 * scale + overshoot, shape)
