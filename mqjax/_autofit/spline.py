"""From the masses of cells, and atoms, to the parameters of a quantile function.

Each edge of a cell is a *node*: a level and a value that Q passes through exactly. So no mass leaves its cell, however
unlike its neighbours that is. Q′ is continuous, and linear from each node to a further knot inside the cell
(Schumaker's shape-preserving quadratic spline). Q is therefore an I-spline of order 2, with a column for each knot. An
atom is a cell that doesn't rise, and a generalised Pareto column adds each tail.

The spline is anchored where it is nearest to zero. Q is then as precise as its value can be, on both sides of that.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    Numbers,
    differences,
    divide,
    gather,
    indices,
    interpolate,
    least_width,
    module,
    outward,
    pad,
    power_of_two,
    running_maximum,
    running_total,
    sides,
    stop_gradient,
    with_sides,
)
from mqjax._autofit.ends import EXTRA, Cells
from mqjax._autofit.pilot import CELLS
from mqjax._autofit.ties import MAX_ATOMS, Atoms
from mqjax._distribution.mixture import MixtureQuantile
from mqjax.bases import GeneralizedPareto, LowerTail, UpperTail
from mqjax.bases._spline import AnchoredSpline

_NODES = CELLS + 2 * EXTRA + 1
# An atom takes the places of two nodes. Only every other inner one can be taken, so that no stretch is left bare.
_SPARE = indices(np.arange(3, _NODES - 3, 2))
_FIXED = indices(np.setdiff1d(np.arange(1, _NODES - 1), _SPARE))
_OWNER = indices(np.minimum(np.arange(len(_SPARE)) // 2, MAX_ATOMS - 1))
_IS_SLOT = (np.arange(len(_SPARE)) < 2 * MAX_ATOMS)[:, None]
_ENDS_ATOM = (np.arange(len(_SPARE)) % 2 == 1)[:, None]

_STEEPEST = 1.8  # Q′ at a node, over its mean in a cell beside it. Below 2, Q′ stays positive inside the cell
_ABRUPT = 0.01  # the share of a cell in which Q′ falls to zero at an atom, or hands over to a tail
_HARMLESS = 2.0**-10  # the most by which a node is moved to a round value, as a share of the cells beside it
_FARTHEST_BOUND = 1e15  # in scales of a tail; beyond it the tail's shape would underflow


class Parameters(NamedTuple):
    loc: Numbers
    weights: Numbers  # of the lower tail, the spline's columns and the upper tail
    knots: Numbers
    anchor: Numbers  # how many of the spline's columns lie below `loc`
    thresholds: Numbers  # of the lower tail and of the upper one
    shapes: Numbers

    def distribution(self) -> MixtureQuantile:
        """The fields must be JAX arrays with the batch first."""
        lower = LowerTail(GeneralizedPareto(self.shapes[..., :1]), self.thresholds[..., :1])
        upper = UpperTail(GeneralizedPareto(self.shapes[..., 1:]), self.thresholds[..., 1:])
        body = AnchoredSpline(self.knots, 2, self.anchor[..., None])
        return MixtureQuantile(lower + body + upper, self.loc, self.weights)


class _Nodes(NamedTuple):
    levels: Numbers
    values: Numbers


def _grid_nodes(cells: Cells, atoms: Atoms, bounds: Numbers) -> _Nodes:
    """The cells' edges, with what rounding may have undone: they end on a bound that they reach, and pass each atom."""
    xp = module(bounds)
    is_used = atoms.masses > 0
    first = xp.minimum(cells.edges[1], xp.where(is_used, atoms.values, cells.edges[1]).min(0))
    last = xp.maximum(cells.edges[-2], xp.where(is_used, atoms.values, cells.edges[-2]).max(0))
    inner = sides(cells.edges, 1)
    passing = inner + stop_gradient(xp.where(cells.reached, 0, xp.stack([first, last]) - inner))
    values = with_sides(cells.edges, passing, 1)
    ends = xp.where(cells.reached, bounds, passing + outward(bounds) * cells.scale)
    values = xp.clip(with_sides(values, ends), ends[0], ends[1])
    return _Nodes(running_total(cells.masses), values)


def _least_missed(nodes: _Nodes) -> Numbers:
    """The spare nodes, in the order of how little mass would move if a straight line passed them by."""
    xp = module(nodes.levels)
    levels, values = map(stop_gradient, nodes)
    width = xp.maximum(values[_SPARE + 1] - values[_SPARE - 1], least_width(values))
    share = (values[_SPARE] - values[_SPARE - 1]) / width
    moved = xp.abs(levels[_SPARE - 1] + share * (levels[_SPARE + 1] - levels[_SPARE - 1]) - levels[_SPARE])
    noise = xp.sqrt(xp.abs(levels[_SPARE + 1] * (1 - levels[_SPARE - 1])) + 1e-6)
    return xp.argsort(moved / noise, axis=0, stable=True)


def _held_in(levels: Numbers, values: Numbers, nodes: _Nodes, atoms: Atoms) -> Numbers:
    """The levels at these values, once any excess of mass beyond an atom at the edge has moved just inside it."""
    xp = module(levels)
    at_extremes = interpolate(atoms.extremes, nodes.values, nodes.levels)
    beyond = xp.stack([at_extremes[0], 1 - at_extremes[1]])
    removed = 1 - atoms.most_beyond / xp.maximum(beyond, atoms.most_beyond)
    lowered = xp.where(values <= atoms.extremes[0], removed[0] * levels, 0)
    raised = xp.where(values >= atoms.extremes[1], removed[1] * (1 - levels), 0)
    return levels - lowered + raised


def _insert_atoms(nodes: _Nodes, atoms: Atoms) -> _Nodes:
    xp = module(nodes.levels)
    spare = _least_missed(nodes)
    is_taken = _IS_SLOT & (atoms.masses[_OWNER] > 0)
    places = interpolate(atoms.values, nodes.values, nodes.levels)
    values = xp.where(is_taken, atoms.values[_OWNER], gather(nodes.values[_SPARE], spare))
    levels = xp.where(is_taken, places[_OWNER], gather(nodes.levels[_SPARE], spare))
    jumps = xp.where(is_taken & _ENDS_ATOM, atoms.masses[_OWNER], 0)

    values = xp.concatenate([nodes.values[_FIXED], values])
    order = xp.argsort(stop_gradient(values), axis=0, stable=True)
    # Edges that rounding has merged may have changed places, so the levels are sorted on their own.
    levels = xp.sort(_held_in(xp.concatenate([nodes.levels[_FIXED], levels]), values, nodes, atoms), axis=0)
    jumps = gather(pad(jumps, len(_FIXED), 0), order)
    levels = (1 - atoms.masses.sum(0)) * levels + xp.cumsum(jumps, axis=0)
    levels = xp.concatenate([xp.zeros_like(levels[:1]), xp.minimum(levels, 1), xp.ones_like(levels[:1])])
    return _Nodes(levels, xp.concatenate([nodes.values[:1], gather(values, order), nodes.values[-1:]]))


def _least_gaps(levels: Numbers) -> Numbers:
    """For each cell, the least distance between knots that inverting Q can still tell apart."""
    top = stop_gradient(levels[1:])
    return float(np.finfo(levels.dtype).eps) * (top + 1e-12) * (1 + 32 * (1 - top))


def _spaced(levels: Numbers) -> Numbers:
    """The levels, moved apart where a cell has no room for a knot inside it."""
    xp = module(levels)
    levels = running_maximum(levels)
    lacking = running_total(xp.maximum(3.5 * _least_gaps(levels) - stop_gradient(differences(levels)), 0))
    moved = levels + (lacking - levels * lacking[-1])
    return xp.concatenate([moved[:-1], xp.ones_like(moved[:1])])


def _inner_knots(levels: Numbers, is_flat: Numbers, reached: Numbers) -> Numbers:
    """The knot inside each cell: in its middle, or close to a node at which Q′ must change abruptly."""
    xp = module(levels)
    beside = pad(is_flat, 1, 1)
    towards_left = beside[:-2] & ~beside[2:]
    towards_right = beside[2:] & ~beside[:-2]
    share = xp.where(towards_left, _ABRUPT, xp.where(towards_right, 1 - _ABRUPT, xp.full_like(levels[1:], 0.5)))
    in_tails = 0.5 - outward(levels) * (0.5 - _ABRUPT)
    share = with_sides(share, xp.where(reached, sides(share), in_tails))
    runs, gaps = differences(levels), _least_gaps(levels)
    return levels[:-1] + xp.minimum(xp.maximum(share * runs, gaps), runs - gaps)


def _node_slopes(runs: Numbers, rises: Numbers) -> tuple[Numbers, Numbers]:
    """Q′ at the left and the right node of each cell, over its mean in that cell.

    The density at a node is interpolated from the two cells, which is exact in an exponential tail.
    """
    xp = module(runs)
    is_flat = rises == 0
    log_density = xp.log(runs) - xp.log(xp.where(is_flat, 1, rises))
    contrast = xp.clip(differences(log_density), -30, 30)
    before = xp.exp(-contrast / 2)
    after = xp.exp(contrast / 2)
    share = divide(runs[:-1], runs[:-1] + runs[1:])
    at_node = xp.maximum(before + share * (after - before), xp.maximum(before, after) / _STEEPEST)
    is_smooth = ~is_flat[:-1] & ~is_flat[1:]
    one = xp.ones_like(runs[:1])
    left = xp.concatenate([one, xp.where(is_smooth, after / at_node, 0)])
    right = xp.concatenate([xp.where(is_smooth, before / at_node, 0), one])
    return left, right


def _interleave(first: Numbers, second: Numbers) -> Numbers:
    return module(first).stack([first, second], axis=1).reshape(-1, first.shape[-1])


def _control_points(nodes: _Nodes, inner: Numbers, rises: Numbers) -> Numbers:
    """The values of the spline's control polygon, whose steps are its weights: the two ends, and two in each cell."""
    levels, values = nodes
    runs = differences(levels)
    left_slope, right_slope = _node_slopes(runs, rises)
    share = divide(inner - levels[:-1], runs)
    after_left = values[:-1] + rises * (left_slope * share / 2)
    before_right = values[1:] - rises * (right_slope * (1 - share) / 2)
    return module(inner).concatenate([values[:1], _interleave(after_left, before_right), values[-1:]])


def _rounded_points(points: Numbers, reached: Numbers) -> Numbers:
    """Move control points a little, so that the steps between them add up to each atom and bound exactly."""
    xp = module(points)
    fixed = stop_gradient(points)
    steps = pad(differences(fixed), 1, 1)
    clearance = xp.minimum(steps[:-1], steps[1:])
    is_pinned = with_sides(clearance <= 0, reached)
    farthest = xp.where(is_pinned, xp.abs(fixed), 0).max(0)
    unit = 2 * float(np.finfo(points.dtype).eps) * power_of_two(xp.maximum(farthest, least_width(points) ** 0.5))
    is_moved = (unit < _HARMLESS * clearance) & (xp.abs(fixed) < farthest)
    rounded = xp.round(xp.where(is_moved, fixed, 0) / unit) * unit
    return xp.where(is_moved, rounded + (points - fixed), points)


def _level_in_tails(points: Numbers, reached: Numbers) -> Numbers:
    """In a tail's cell the spline only hands over to the Pareto column, and is level beyond that."""
    handed_over = sides(points, 2)
    for depth in (0, 1):
        points = with_sides(points, module(points).where(reached, sides(points, depth), handed_over), depth)
    return points


def pareto_iqr(shape: Numbers) -> Numbers:
    """The interquartile range of a generalised Pareto law of scale 1, which is the weight of its column."""
    xp = module(shape)
    return xp.exp(shape * math.log(4 / 3)) * xp.expm1(shape * math.log(3)) / shape


def _tail_columns(cells: Cells, starts: Numbers, bounds: Numbers) -> tuple[Numbers, Numbers]:
    """The shape and weight of each tail. One that faces a distant bound is nearly exponential, and ends just inside."""
    xp = module(bounds)
    is_bounded = xp.isfinite(bounds) & ~cells.reached
    inside = 1 - 16 * float(np.finfo(bounds.dtype).eps)
    distance = outward(bounds) * (xp.where(is_bounded, bounds, starts) - starts) * inside
    room = xp.where(is_bounded, xp.maximum(distance, least_width(bounds)), 1)
    scale = xp.where(is_bounded, xp.minimum(cells.scale, room), cells.scale)
    shape = xp.where(is_bounded, -xp.maximum(divide(scale, room), 1 / _FARTHEST_BOUND), cells.shape)
    return shape, xp.where(cells.reached, 0, scale * pareto_iqr(shape))


def assemble(cells: Cells, atoms: Atoms, bounds: Numbers, finest: Numbers) -> Parameters:
    """A rise of less than `finest` would underflow, and counts as none."""
    xp = module(bounds)
    nodes = _insert_atoms(_grid_nodes(cells, atoms, bounds), atoms)
    nodes = nodes._replace(levels=_spaced(nodes.levels))
    rises = differences(nodes.values)
    rises = xp.where(rises > finest, rises, 0)
    inner = _inner_knots(nodes.levels, rises == 0, cells.reached)
    knots = _interleave(nodes.levels[:-1], inner)[1:]
    points = _rounded_points(_control_points(nodes, inner, rises), cells.reached)
    points = running_maximum(_level_in_tails(points, cells.reached))

    nearest = xp.argmin(xp.abs(points), axis=0)[None]
    loc = gather(points, nearest)[0]
    shapes, tails = _tail_columns(cells, sides(points), bounds)
    weights = xp.concatenate([tails[:1], xp.maximum(differences(points - loc), 0), tails[1:]])
    return Parameters(loc, weights, knots, nearest[0].astype(loc.dtype), sides(nodes.levels, 1), shapes)
