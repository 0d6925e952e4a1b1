"""What lies beyond the grid: a tail on an open side, or the way to the bound on a closed one.

Every pair holds the lower side, then the upper one. Values are in units of their spread.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mqjax._autofit.backend import column, largest, module, pad, sides
from mqjax._autofit.ties import Atoms, Points

EXTRA = 3  # cells on each side, by which the outermost one is graded into a tail
_LIGHTEST, _HEAVIEST = 0.02, 0.45  # the range of a tail's shape, within which the variance is finite too
_UNSEEN = 0.5  # the most mass beyond the grid, as a share of the chance that a new value is a record


class Cells(NamedTuple):
    """The continuous part. On a side that is not `reached`, the outermost cell has the mass of a Pareto tail."""

    edges: Any
    masses: Any
    reached: Any  # whether the outermost cell ends on the bound
    scale: Any  # of each tail
    shape: Any


def _extrapolate(edges: Any, masses: Any, points: Points) -> tuple[Any, Any, Any, Any]:
    """The mass, scale and shape of the tail that continues the last two cells as a geometric series.

    The last result is a further scale, which keeps the mean of any values that were too far out for the grid.
    """
    xp, size = module(edges), points.weights.sum(0)
    widths, mass = xp.maximum(edges[1:] - edges[:-1], 1e-12), sides(masses)
    decay = xp.clip(mass / sides(masses, 1), 0.3, 0.8)
    shape = xp.clip(xp.log(sides(widths, 1) / sides(widths)) / xp.log(decay), _LIGHTEST, _HEAVIEST)
    mass = mass + xp.minimum(mass * decay / (1 - decay), _UNSEEN / (size + 1))
    past = xp.maximum(column([[-1], [1]], edges) * (points.values - sides(edges)[:, None]), 0)
    overshoot = (points.weights * past).sum(1) / size * (1 - shape) / mass
    return mass, sides(widths) / -xp.log(decay), shape, overshoot


def extend(edges: Any, masses: Any, points: Points, atoms: Atoms, bounds: Any, reach: Any) -> Cells:
    """Cells run to a bound that is within `reach`, or that holds an atom. An open side's bound is beyond both."""
    xp, outward, start = module(edges), column([-1, 1], edges), sides(edges, 1)
    mass, scale, shape, overshoot = _extrapolate(edges, masses, points)
    width, room = xp.maximum(outward * (sides(edges) - start), 1e-12), xp.maximum(outward * (bounds - start), 1e-12)
    to_atom = largest(outward[:, None] * xp.where(atoms.masses > 0, atoms.values - start[:, None], 0), 1)
    reached = (room <= reach + width) | (to_atom >= room)

    # The new edges are at growing distances, up to the bound, or else up to where the Pareto column takes over.
    length = xp.where(reached, room, xp.maximum(xp.minimum(2 * scale, room / 2), to_atom))
    steps = np.arange(1, EXTRA + 2)[:, None]
    progress = xp.where(reached, column(steps / (EXTRA + 1), edges), column(np.minimum(steps / EXTRA, 1), edges))
    power = progress * xp.sqrt(progress)
    distance = xp.where(progress < 1, scale * xp.expm1(power * xp.log1p(length / scale)), length)
    # Where the grid itself ends on the bound, its outermost cell is divided evenly instead.
    stretch = xp.clip(room / width - 1, 1e-2, 1)
    scale = (scale + overshoot) / stretch
    is_tail = (steps[..., None] > EXTRA) & ~reached
    hazard = pad(xp.log1p(shape * distance / scale) / shape, 1, 0)
    shares = xp.exp(-hazard[:-1]) * xp.where(is_tail, 1, -xp.expm1(hazard[:-1] - hazard[1:])) + 1e-15
    added = shares / shares.sum(0) * xp.minimum(mass, sides(masses) * xp.maximum(room / width, 1))

    # The spline's last column fades out over a Pareto tail, where at first it supplies part of the slope.
    scale = scale + shape * length
    fade = xp.minimum(xp.minimum(scale, length), room - length) / 4
    places = start + outward * xp.where(is_tail, length + fade, distance)
    edges = xp.concatenate([places[::-1, 0], edges[1:-1], places[:, 1]])
    masses = xp.concatenate([added[::-1, 0], masses[1:-1], added[:, 1]])
    return Cells(edges, masses / masses.sum(0), reached, scale - fade, shape)
