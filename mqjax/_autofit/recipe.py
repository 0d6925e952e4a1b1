"""From the sketches of a batch to its estimates."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from mqjax._autofit import pilot, ties
from mqjax._autofit.backend import column, module, power_of_two, sides
from mqjax._autofit.ends import extend
from mqjax._autofit.modes import add_modes
from mqjax._autofit.sketch import PROBES, Sketch
from mqjax._autofit.spline import Frame, Parameters, assemble
from mqjax._autofit.tilt import Tilted, tilt
from mqjax._fitting.targets import Spread
from mqjax._solvers.status import Status

_HUGE = 1e15  # in units of the spread; its square is finite in float32
_FARTHEST = 1e8  # that the grid goes


class Estimate(NamedTuple):
    parameters: Parameters
    objective: Any
    optimality: Any
    spread: Spread


def _estimate(sketch: Sketch, bounds: Any, dtype: Any) -> tuple[Parameters, Tilted, Frame]:
    """For series that are finite, inside their bounds and not constant."""
    xp, closed = module(bounds), module(bounds).isfinite(bounds)
    atoms, weights = ties.find_atoms(sketch, bounds)
    marks = ties.quantiles(sketch.values, weights, pilot.LEVELS)
    extent, middle = marks[6] - marks[0], marks[5] - marks[1]
    frame = Frame(marks[3], xp.where(middle > 0, middle, extent), xp.where(closed, bounds, 0), closed)

    def standard(x: Any) -> Any:
        return xp.clip(x - frame.centre, -_HUGE * frame.unit, _HUGE * frame.unit) / frame.unit

    limits = xp.where(closed, standard(frame.bounds), column([-2 * _HUGE, 2 * _HUGE], bounds))
    points = ties.spread_out(standard(sketch.values), weights)
    # The lower end becomes `loc`, and one that is far away would round off the body. At the upper end, the least
    # mass that a cell can have would add to the variance if the cell were wide.
    eps = float(np.finfo(dtype).eps)
    downward = xp.clip(2 * xp.abs(frame.centre) / frame.unit, min(1e-4 / eps, _FARTHEST), _FARTHEST)
    window, reach = xp.clip(limits, -downward, _FARTHEST), xp.stack([downward, xp.full_like(downward, 0.02 / eps**0.5)])
    grid = pilot.first_guess(points, xp.clip(standard(marks), window[0], window[1]), window)
    counts = ties.count_in_cells(points, grid.edges)
    tilted = tilt(grid, add_modes(grid, counts), counts)
    cells = extend(grid.edges, tilted.masses, points, atoms._replace(values=standard(atoms.values)), limits, reach)
    return assemble(*_rounded((cells, atoms, frame), dtype)), tilted, frame


def _rounded(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)


def _check(sketch: Sketch, bounds: Any, dtype: Any) -> Any:
    xp, (lowest, highest), precision = module(bounds), sides(sketch.values), np.finfo(dtype)
    inside = (bounds[0] <= lowest) & (highest <= bounds[1]) & (bounds[0] < bounds[1])
    status = xp.where(inside, Status.OK.value, Status.INVALID_ARGUMENT.value)
    extent = highest - lowest
    in_range = (extent == 0) | ((extent >= 1e3 * precision.tiny / precision.eps) & (extent <= precision.max))
    return xp.where(sketch.status != 0, sketch.status, xp.where(in_range, status, Status.NON_FINITE.value))


def fit_sketches(sketch: Sketch, bounds: Any, dtype: Any) -> Estimate:
    """The work is done in the precision of the sketch, and the result is in `dtype`."""
    xp, status = module(bounds), _check(sketch, bounds, dtype)
    extremes = xp.where(status == 0, sides(sketch.values), 0)
    constant = (status == 0) & (extremes[0] == extremes[1])
    # A series with nothing to estimate goes through as a stand-in, so that no NaN reaches a derivative.
    usable = (status == 0) & ~constant
    values = xp.where(usable, sketch.values, column(np.arange(PROBES), bounds))
    bounds = xp.where(usable, bounds, column([-np.inf, np.inf], bounds))
    # Derivatives of quotients would overflow in extreme units, and this change of units is exact.
    size = power_of_two(values[-1] - values[0])
    closed = xp.isfinite(bounds)
    bounds = xp.where(closed, xp.clip(xp.where(closed, bounds, 0) * (1 / size), -1e30, 1e30), bounds)
    clean = Sketch(values * (1 / size), xp.where(usable, sketch.copies, 1), xp.where(usable, sketch.skipped, 0), status)
    parameters, tilted, frame = _estimate(clean, bounds, dtype)
    size = size.astype(dtype)
    loc, weights, knots = size * parameters.loc, size * parameters.weights, parameters.knots
    parameters, centre, unit = parameters._replace(loc=loc, weights=weights), size * frame.centre, size * frame.unit

    sound = xp.isfinite(loc + weights.sum(0)) & (knots[1:] > knots[:-1]).all(0) & (weights >= 0).all(0)
    ended = xp.where(tilted.close, Status.OK.value, Status.STEP_LIMIT.value)
    status = xp.where(usable, xp.where(sound, ended, Status.NON_FINITE.value), status).astype(np.int32)
    usable &= sound
    empty, even = xp.where(constant, xp.zeros_like(loc), np.nan), column(np.linspace(0.1, 0.9, len(knots)), loc)
    otherwise = Parameters(extremes[0] + empty, empty, even, sides(even), 0.5)
    parameters = Parameters(*(xp.where(usable, *pair) for pair in zip(parameters, otherwise, strict=True)))

    # Values are resolved no more finely than `loc` is, and the warning about float32 looks at this centre.
    centre = xp.where(np.finfo(dtype).eps * xp.abs(loc) < 2e-3 * unit, centre, loc)
    centre = xp.where(usable, centre, extremes[0])
    scale = xp.where(usable, unit, xp.where(centre == 0, 1, xp.abs(centre)))
    total = xp.where(sketch.status == Status.EMPTY.value, 0, (sketch.copies + sketch.skipped).sum(0))
    spread = Spread(centre, scale, constant, total, extremes[0], extremes[1], status)
    objective, optimality = (xp.where(usable, value, empty) for value in (tilted.misfit, tilted.distance))
    return _rounded(Estimate(parameters, objective, optimality, spread), dtype)
