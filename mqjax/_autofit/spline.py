"""From the masses of cells, and atoms, to the parameters of a quantile function on built-in columns.

Q′ is linear between knots, so Q is an I-spline of order 2 with a column for each knot, and an atom is a stretch
between two knots of weight zero. A generalized Pareto column adds each tail.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mqjax._autofit import pilot
from mqjax._autofit.backend import column, indices, module, pad, power_of_two, sides, stop_gradient, with_sides
from mqjax._autofit.ends import EXTRA, Cells
from mqjax._autofit.ties import MAX_ATOMS, Atoms
from mqjax._distribution.mixture import MixtureQuantile
from mqjax.bases import GeneralizedPareto, ISpline, LowerTail, UpperTail

_CELLS = pilot.CELLS + 2 * EXTRA
# An atom takes four knots from the grid: its two ends, and one just outside each, from which Q′ falls to zero. They
# are every other inner knot, in an order that thins the grid evenly.
_SLOTS = np.arange(4 * MAX_ATOMS)
_SPARE = EXTRA + 3 + 2 * (13 * _SLOTS % len(_SLOTS))
# Among knots at one value this order holds, so that an atom's stay together and the grid's last two stay last.
_KNOTS = indices(np.r_[np.setdiff1d(np.arange(_CELLS - 1), _SPARE), _SPARE, _CELLS - 1, _CELLS])
_SLOT = indices(np.r_[np.full(_CELLS - 1 - len(_SLOTS), -1), _SLOTS, -1, -1])
_OWNER, _ROLE = np.maximum(_SLOT, 0) // 4, np.where(_SLOT < 0, -1, _SLOT % 4)[:, None]
# Knots are at least this many roundings of 1 apart; near 0 they are finer. Inverting Q must not slip into an atom.
_GAP, _GAP_AT_ATOM = 3, 12
_FINE = 1024  # steps from `loc`, within which values keep their own, finer precision


class Frame(NamedTuple):
    """What turns values in units of the spread back into the data's."""

    centre: Any
    unit: Any
    bounds: Any  # any finite number on an open side
    closed: Any


class Parameters(NamedTuple):
    loc: Any
    weights: Any
    knots: Any
    thresholds: Any  # of the lower tail and of the upper one
    shapes: Any

    def distribution(self) -> MixtureQuantile:
        """The fields must be JAX arrays with the batch first."""
        lower = LowerTail(GeneralizedPareto(self.shapes[..., :1]), self.thresholds[..., :1])
        upper = UpperTail(GeneralizedPareto(self.shapes[..., 1:]), self.thresholds[..., 1:])
        return MixtureQuantile(lower + ISpline(self.knots, order=2) + upper, self.loc, self.weights)


def _snap(x: Any, step: Any, where: Any) -> Any:
    """x, rounded to a multiple of `step`. Derivatives see no rounding."""
    xp, fixed = module(x), stop_gradient(x)
    return xp.where(where, xp.round(fixed / step) * step + (x - fixed), x)


def _place(cells: Cells, atoms: Atoms, frame: Frame) -> tuple[Any, Any, Any]:
    """`loc`, each edge's distance from it, and a step in which sums are exact up to the last atom or bound.

    Weights are multiples of that step, so that in whatever order they are added, they land on those values.
    """
    xp = module(cells.edges)
    loc = xp.where(cells.reached[0], frame.bounds[0], frame.centre + frame.unit * cells.edges[0])
    last = xp.where(cells.reached[1], frame.bounds[1], xp.where(atoms.masses > 0, atoms.values, loc).max(0))
    step = np.finfo(loc.dtype).eps * power_of_two(xp.maximum(last - loc, frame.unit))
    loc = _snap(loc, step, ~cells.reached[0])
    top = frame.bounds[1] - loc
    top = xp.where(loc + top > frame.bounds[1], top - step, top)
    offsets = frame.centre - loc + frame.unit * cells.edges
    offsets = _snap(offsets, step, offsets > _FINE * step)
    offsets = with_sides(offsets, xp.stack([xp.zeros_like(top), xp.where(cells.reached[1], top, offsets[-1])]))
    return loc, xp.clip(offsets, 0, offsets[-1]), step


def _knots(edges: Any, masses: Any, atoms: Atoms, unit: Any) -> tuple[Any, Any, Any]:
    """In order, each knot's level, its value, and whether it is an end of an atom."""
    xp, places = module(edges), module(edges).clip(atoms.values, 0, edges[-1])
    below = pad(xp.cumsum(masses, axis=0), 1, 0)
    cell = (places[:, None] >= edges[1:-1]).sum(1)
    left, right, first, last = (xp.take_along_axis(x, cell + n, axis=0) for x in (edges, below) for n in (0, 1))
    share = (places - left) / unit / xp.maximum((right - left) / unit, 1e-15)
    taken = (_ROLE >= 0) & (atoms.masses[_OWNER] > 0)
    values = xp.where(taken, places[_OWNER], edges[_KNOTS])
    levels = xp.where(taken, xp.minimum(first + share * (last - first), last)[_OWNER], below[_KNOTS])
    jumps = xp.where(taken & (_ROLE == 2), atoms.masses[_OWNER], 0)
    order = xp.argsort(stop_gradient(values), axis=0, stable=True)
    roles = xp.where(taken, _ROLE, -1)
    values, jumps, roles = (xp.take_along_axis(x, order, axis=0) for x in (values, jumps, roles))
    # Edges that rounding has merged may have changed places, so the levels are sorted on their own.
    levels = xp.minimum((1 - atoms.masses.sum(0)) * xp.sort(levels, axis=0) + xp.cumsum(jumps, axis=0), 1)
    gaps = _GAP * xp.where(np.arange(_CELLS)[:, None] <= EXTRA, levels[1:] + 1e-9, 1)
    gaps = xp.where((roles[1:] >= 0) | (roles[:-1] >= 0), _GAP_AT_ATOM, gaps)
    gaps = pad(xp.cumsum(gaps, axis=0), 1, 0) * np.finfo(edges.dtype).eps
    levels = levels * (1 - gaps[-1]) + gaps
    return xp.concatenate([levels[:-1], xp.ones_like(levels[:1])]), values, (roles == 1) | (roles == 2)


def _spline_weights(levels: Any, values: Any, flat: Any, unit: Any, step: Any) -> Any:
    """Each cell's rise is shared between its two knots, in proportion to the slope of Q around them."""
    xp, rise = module(levels), values[1:] - values[:-1]
    # An outermost cell that rounding has closed becomes an atom, rather than a point of infinite density.
    flat = with_sides(flat, sides(flat, 1) | (sides(rise) == 0), 1)
    rises, runs = pad(rise / unit, 1, 1), pad(levels[1:] - levels[:-1], 1, 1)
    slope = xp.where(flat, 0, (rises[1:] + rises[:-1]) / (runs[1:] + runs[:-1]))
    both = slope[:-1] + slope[1:]
    left = rise * (slope[:-1] / xp.where(both > 1e-15, both, 1))
    left = _snap(left, step, values[1:] > _FINE * step)
    left = xp.concatenate([left[:-1], xp.where(left[-1:] < rise[-1:], left[-1:], 0)])
    left = xp.where(flat[1:] | (left > rise), rise, left)
    return pad(left, 0, 1) + pad(rise - left, 1, 0)


def _tails(cells: Cells, frame: Frame, loc: Any, top: Any) -> tuple[Any, Any]:
    """The shape and weight of each tail. One that faces a distant bound is nearly exponential, and ends just inside."""
    xp, bounded = module(loc), frame.closed & ~cells.reached
    distance = column([-1, 1], loc) * (frame.bounds - loc) * (1 - 16 * np.finfo(loc.dtype).eps)
    room = xp.clip(distance - xp.stack([xp.zeros_like(top), top]), 0, 1e15 * frame.unit)
    room = xp.where(bounded, room, frame.unit) / frame.unit
    scale = xp.where(bounded, xp.minimum(cells.scale, room), cells.scale)
    shape = xp.where(bounded, -xp.maximum(scale / xp.maximum(room, 1e-15), 1e-18), cells.shape)
    iqr = xp.exp(shape * math.log(4 / 3)) * xp.expm1(shape * math.log(3)) / shape
    return shape, xp.where(cells.reached, 0, frame.unit * scale * iqr)


def assemble(cells: Cells, atoms: Atoms, frame: Frame) -> Parameters:
    """The atoms are in the data's units."""
    xp = module(cells.edges)
    loc, edges, step = _place(cells, atoms, frame)
    levels, values, flat = _knots(edges, cells.masses, atoms._replace(values=atoms.values - loc), frame.unit)
    body = _spline_weights(levels, values, with_sides(flat, ~cells.reached), frame.unit, step)
    shapes, tails = _tails(cells, frame, loc, values[-1])
    weights = xp.concatenate([tails[:1], body, tails[1:]])
    return Parameters(loc, weights, levels[1:-1], xp.stack([levels[1], levels[-2]]), shapes)
