"""From the masses of cells, and atoms, to a quantile function on built-in columns.

Q′ is linear between knots, so Q is an I-spline of order 2 with a column for each knot, and an atom is a stretch
between two knots of weight zero. A generalized Pareto column adds each tail.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._autofit.ends import Cells, sides, with_sides
from mqjax._autofit.pilot import CELLS
from mqjax._autofit.ties import MAX_ATOMS, Atoms
from mqjax._distribution.mixture import MixtureQuantile
from mqjax.bases import GeneralizedPareto, ISpline, LowerTail, UpperTail

# An atom takes four knots from the grid: its two ends, and one just outside each, from which Q′ falls to zero. They
# are every other inner knot, in an order that thins the grid evenly.
_SLOTS = np.arange(4 * MAX_ATOMS)
_SLOT = np.full(CELLS + 1, -1)
_SLOT[3 + 2 * (13 * _SLOTS % len(_SLOTS))] = _SLOTS
_OWNER, _ROLE = np.maximum(_SLOT, 0) // 4, _SLOT % 4
# Among knots at one value, an atom's stay together and in order, and the grid's last two stay last.
_KNOTS = np.arange(CELLS + 1)
_PRECEDENCE = np.where(_SLOT >= 0, CELLS + _SLOT, np.where(_KNOTS >= CELLS - 1, 2 * CELLS + _KNOTS, _KNOTS))


class Frame(NamedTuple):
    """What turns values in units of the spread back into the data's."""

    centre: Array
    unit: Array
    bounds: Array  # any finite number on an open side
    closed: Array


def _snap(x: Array, step: Array, where: Array) -> Array:
    """x, rounded to a multiple of `step`. Derivatives see no rounding."""
    fixed = lax.stop_gradient(x)
    return jnp.where(where, jnp.round(fixed / step) * step + (x - fixed), x)


def _place(cells: Cells, atoms: Atoms, frame: Frame) -> tuple[Array, Array, Array]:
    """`loc`, each edge's distance from it, and a step in which sums are exact up to the last atom or bound.

    Weights are multiples of that step, so that in whatever order they are added, they land on those values.
    """
    eps = jnp.finfo(cells.edges.dtype).eps
    loc = jnp.where(cells.reached[0], frame.bounds[0], frame.centre + frame.unit * cells.edges[0])
    last = jnp.where(cells.reached[1], frame.bounds[1], jnp.where(atoms.masses > 0, atoms.values, loc).max())
    span = lax.stop_gradient(jnp.maximum(last - loc, frame.unit))
    step = eps * span / (2 * jnp.frexp(span)[0])
    loc = _snap(loc, step, ~cells.reached[0])
    top = frame.bounds[1] - loc
    top = jnp.where(loc + top > frame.bounds[1], top - step, top)
    offsets = frame.centre - loc + frame.unit * cells.edges
    offsets = _snap(offsets, step, offsets > 1024 * step)
    offsets = with_sides(offsets, jnp.stack([jnp.zeros_like(top), jnp.where(cells.reached[1], top, offsets[-1])]))
    return loc, jnp.clip(offsets, 0, offsets[-1]), step


def _knots(edges: Array, masses: Array, atoms: Atoms, unit: Array) -> tuple[Array, Array, Array]:
    """In order, each knot's level, its value, and whether it is an end of an atom."""
    eps = jnp.finfo(edges.dtype).eps
    taken = (_SLOT >= 0) & (atoms.masses[_OWNER] > 0)
    values = jnp.where(taken, jnp.clip(atoms.values[_OWNER], 0, edges[-1]), edges)
    earlier = (values < values[:, None]) | (values == values[:, None]) & (_PRECEDENCE[:, None] >= _PRECEDENCE)
    order = jnp.where(earlier.sum(-1) == _KNOTS[:, None] + 1, _KNOTS, 0).sum(-1)
    passed = jnp.clip((values[:, None] - edges[:-1]) / unit / jnp.maximum(jnp.diff(edges) / unit, 1e-15), 0, 1)
    jumps = jnp.where(taken & (_ROLE == 2), atoms.masses[_OWNER], 0)
    levels = (1 - atoms.masses.sum()) * (masses * passed).sum(-1) + jnp.where(earlier, jumps, 0).sum(-1)
    # Knots must differ, even next to 1.
    levels = jnp.minimum(levels[order], 1) * (1 - 3 * eps * CELLS) + 3 * eps * _KNOTS.astype(edges.dtype)
    return jnp.where(_KNOTS == CELLS, 1, levels), values[order], (taken & ((_ROLE == 1) | (_ROLE == 2)))[order]


def _spline_weights(levels: Array, values: Array, flat: Array, unit: Array, step: Array) -> Array:
    """Each cell's rise is shared between its two knots, in proportion to the slope of Q around them."""
    rise = jnp.diff(values)
    rises, runs = jnp.pad(rise / unit, 1), jnp.pad(jnp.diff(levels), 1)
    slope = jnp.where(flat, 0, (rises[1:] + rises[:-1]) / (runs[1:] + runs[:-1]))
    both = slope[:-1] + slope[1:]
    left = rise * (slope[:-1] / jnp.where(both > 1e-15, both, 1))
    left = jnp.where(flat[1:], rise, jnp.minimum(_snap(left, step, (values[1:] > 1024 * step) & (left > step)), rise))
    return jnp.pad(left, (0, 1)) + jnp.pad(rise - left, (1, 0))


def _tails(cells: Cells, frame: Frame, loc: Array, top: Array) -> tuple[Array, Array]:
    """The index and weight of each tail. One that faces a distant bound is nearly exponential, and ends on it."""
    dtype, scale = loc.dtype, cells.scale
    distance = np.array([-1, 1], dtype) * (frame.bounds - loc)
    room = (distance * (1 - 8 * jnp.finfo(dtype).eps) - jnp.stack([jnp.zeros_like(top), top])) / frame.unit
    bounded = frame.closed & ~cells.reached
    room = jnp.where(bounded, jnp.clip(room, 0, 1e15), 1)
    scale = jnp.where(bounded, jnp.minimum(scale, room), scale)
    index = jnp.where(bounded, -jnp.maximum(scale / jnp.maximum(room, 1e-15), 1e-18), cells.index)
    iqr = jnp.exp(index * np.log(4 / 3).item()) * jnp.expm1(index * np.log(3).item()) / index
    return index, jnp.where(cells.reached, 0, frame.unit * scale * iqr)


def assemble(cells: Cells, atoms: Atoms, frame: Frame) -> MixtureQuantile:
    """The atoms are in the data's units."""
    loc, edges, step = _place(cells, atoms, frame)
    levels, values, flat = _knots(edges, cells.masses, atoms._replace(values=atoms.values - loc), frame.unit)
    body = _spline_weights(levels, values, with_sides(flat, ~cells.reached), frame.unit, step)
    index, tails = _tails(cells, frame, loc, values[-1])
    end, start = sides(levels, 1)
    basis = (
        LowerTail(GeneralizedPareto(index[0]), end)
        + ISpline(levels[1:-1], order=2)
        + UpperTail(GeneralizedPareto(index[1]), start)
    )
    return MixtureQuantile(basis, loc, jnp.concatenate([tails[:1], body, tails[1:]]))
