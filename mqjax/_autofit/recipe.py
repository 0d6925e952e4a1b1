"""From the sketches of a batch to its estimates. `_estimate` lists the steps."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from mqjax._autofit import ends, pilot, ties
from mqjax._autofit.backend import Numbers, column, module, pad, power_of_two, sides, stop_gradient
from mqjax._autofit.check import Verdict, check
from mqjax._autofit.grid import refine_grid
from mqjax._autofit.modes import add_modes
from mqjax._autofit.sketch import PROBES, Sketch
from mqjax._autofit.spline import Parameters, assemble
from mqjax._autofit.tails import fit_tails
from mqjax._autofit.ties import Marks, Points
from mqjax._autofit.tilt import deviance, follow_counts, tilt
from mqjax._fit.targets import Spread
from mqjax._solvers.status import Status

_WIDEST = 2.0**80  # the most units from end to end of a series, which leaves float32 room for its tails
_FARTHEST_BOUND = 1e32  # in units
_SMALLEST_WEIGHT = 1e4  # times the smallest float. A cell's rise must leave room for its shares


class Estimate(NamedTuple):
    parameters: Parameters
    objective: Numbers
    optimality: Numbers
    heavy_tail: Numbers
    spread: Spread


class _Density(NamedTuple):
    edges: Numbers
    masses: Numbers  # of the cells, between those of what lies beyond them
    misfit: Numbers  # the Kullback-Leibler divergence from the counts, in nats a value
    too_heavy: Numbers


class _Draft(NamedTuple):
    """An estimate, in the units that the recipe works in."""

    parameters: Parameters
    marks: Marks
    density: _Density
    verdict: Verdict


def _estimate_density(points: Points, marks: Marks, bounds: Numbers) -> _Density:
    size = points.weights.sum(0)
    models = pilot.fit_pilot(points, marks)
    layout = pilot.lay_out(models, points, marks, bounds)
    edges = refine_grid(layout.edges, points, marks, bounds)
    counts = ties.count_in_cells(points, edges)

    standard = pilot.standardise(edges, marks)
    guess = pilot.predict(models, standard)
    masses = tilt(add_modes(guess, standard, counts), guess, counts, layout.length)

    room = ends.openness(edges, bounds)
    counts = pad(counts, 1, 1)
    tails = fit_tails(ends.with_mass_beyond(masses, size, room), counts, edges, points, room)
    masses = follow_counts(tails.masses, pad(guess, 1, 1), counts)
    return _Density(edges, masses, deviance(counts, size * masses).sum(0) / (2 * size), tails.too_heavy)


def _estimate(sketch: Sketch, bounds: Numbers, finest: Numbers) -> _Draft:
    """For series that are finite, inside their bounds and not constant."""
    eps = float(np.finfo(bounds.dtype).eps)
    split = ties.find_atoms(sketch, bounds)
    points = ties.spread_out(sketch, split)
    marks = ties.find_marks(points.values, points.weights)
    density = _estimate_density(points, marks, bounds)
    # Levels are coarse near 1, where the least mass that a cell can have would add to the variance if it were wide.
    reach = marks.spread * column([1e6, 0.02 / eps**0.5], bounds)
    size = points.weights.sum(0)
    cells = ends.extend(density.edges, density.masses, split.atoms, marks, size, bounds, reach)
    cells = ends.restrain(cells, marks, size)
    parameters = assemble(cells, split.atoms, bounds, finest)
    verdict = check(*jax.tree.map(stop_gradient, (parameters, sketch, split.atoms, points.width[1:-1], finest)))
    return _Draft(parameters, marks, density, verdict)


def _input_status(sketch: Sketch, bounds: Numbers) -> Numbers:
    xp = module(bounds)
    lowest, highest = sides(sketch.values)
    inside = (bounds[0] <= lowest) & (highest <= bounds[1]) & (bounds[0] < bounds[1])
    status = xp.where(inside, Status.OK.value, Status.INVALID_ARGUMENT.value)
    extent = highest - lowest
    precision = np.finfo(bounds.dtype)
    in_range = (extent == 0) | ((extent >= 1e3 * precision.tiny / precision.eps) & (extent <= precision.max))
    return xp.where(sketch.status != 0, sketch.status, xp.where(in_range, status, Status.NON_FINITE.value))


def _stand_in(sketch: Sketch, usable: Numbers) -> Sketch:
    """A series with nothing to estimate goes through as evenly spaced values, so that no NaN reaches a derivative."""
    even = Sketch(column(np.arange(PROBES), sketch.values), 1, 0, 0.5, 0)  # type: ignore[arg-type]
    return Sketch(*(module(usable).where(usable, own, other) for own, other in zip(sketch, even, strict=True)))


def _unit(sketch: Sketch) -> Numbers:
    """A power of two near the spread. Derivatives would overflow in extreme units, and this change of them is exact."""
    xp = module(sketch.values)
    values = stop_gradient(sketch.values)
    spread = ties.find_marks(values, (sketch.copies > 0).astype(values.dtype)).spread
    return power_of_two(xp.maximum(spread, (values[-1] - values[0]) / _WIDEST))


def _point_mass(value: Numbers, like: Parameters) -> Parameters:
    """With NaN for a value, it is what a series with no answer gets."""
    xp = module(value)
    knots = column(np.linspace(0.1, 0.9, len(like.knots)), value)
    weights = xp.where(xp.isnan(value), value, 0)
    return Parameters(value, weights, knots, xp.zeros_like(value), sides(knots), xp.full_like(value, 0.5))


def fit_sketches(sketch: Sketch, bounds: Numbers) -> Estimate:
    xp = module(bounds)
    status = _input_status(sketch, bounds)
    lowest, highest = xp.where(status == 0, sides(sketch.values), 0)
    constant = (status == 0) & (lowest == highest)
    usable = (status == 0) & ~constant

    clean = _stand_in(sketch, usable)
    unit = _unit(clean)
    closed = usable & xp.isfinite(bounds)
    scaled = xp.clip(xp.where(closed, bounds, 0) * (1 / unit), -_FARTHEST_BOUND, _FARTHEST_BOUND)
    bounds = xp.where(closed, scaled, column([-np.inf, np.inf], bounds))
    finest = _SMALLEST_WEIGHT * float(np.finfo(bounds.dtype).tiny) / xp.minimum(unit, 1)
    draft = _estimate(clean._replace(values=clean.values * (1 / unit)), bounds, finest)
    loc = unit * draft.parameters.loc
    weights = unit * draft.parameters.weights
    parameters = draft.parameters._replace(loc=loc, weights=weights)

    sound = xp.isfinite(loc + weights.sum(0)) & (weights >= 0).all(0)
    sound &= (parameters.knots[1:] > parameters.knots[:-1]).all(0) & (parameters.knots[-1] < 1)
    ended = xp.where(draft.verdict.follows, Status.OK.value, Status.POOR_FIT.value)
    status = xp.where(usable, xp.where(sound, ended, Status.NON_FINITE.value), status).astype(np.int32)
    usable &= sound
    otherwise = _point_mass(xp.where(constant, lowest, np.nan), parameters)
    parameters = Parameters(*(xp.where(usable, *pair) for pair in zip(parameters, otherwise, strict=True)))

    centre = xp.where(usable, unit * draft.marks.median, lowest)
    scale = xp.where(usable, unit * draft.marks.spread, xp.where(centre == 0, 1, xp.abs(centre)))
    total = xp.where(sketch.status == Status.EMPTY.value, 0, sketch.total)
    return Estimate(
        parameters=parameters,
        objective=xp.where(usable, draft.density.misfit, otherwise.weights),
        optimality=xp.where(usable, draft.verdict.distance, otherwise.weights),
        heavy_tail=usable & draft.density.too_heavy,
        spread=Spread(centre, scale, constant, total, lowest, highest, status),
    )
