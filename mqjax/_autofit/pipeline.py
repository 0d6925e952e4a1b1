"""From the sketches of a batch to its estimates.

`_estimate`, `_as_density` and `_estimate_density` list the steps.

The steps assume a series that is finite, inside its bounds, not constant and of moderate scale. `fit_sketches` makes
every series so, and afterwards gives those that were not their own answer. No series disturbs another.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from mqjax._autofit import ends, pilot
from mqjax._autofit.backend import BySide, Numbers, column, pad, power_of_two, sides, stop_gradient
from mqjax._autofit.check import Verdict, check
from mqjax._autofit.follow import follow_counts, hold_to_counts, weigh_modes
from mqjax._autofit.grid import refine_grid
from mqjax._autofit.histogram import count_in_cells
from mqjax._autofit.lattice import Lattice, find_lattice
from mqjax._autofit.modes import add_modes
from mqjax._autofit.points import Marks, Points, find_marks, spread_out
from mqjax._autofit.precision import slide_inward
from mqjax._autofit.restraint import restrain, settle_leftovers
from mqjax._autofit.sketch import PROBES, ProbeSketch
from mqjax._autofit.spline import Parameters, assemble
from mqjax._autofit.staircase import fit_staircase
from mqjax._autofit.tails import Outlook, fit_tails
from mqjax._autofit.ties import PointMasses, Split, find_atoms, with_bound_at_zero
from mqjax._autofit.tilt import deviance, tilt
from mqjax._autofit.transforms import standardise
from mqjax._fit.reduce.spread import Spread
from mqjax._runtime.libraries import module_of
from mqjax._solvers.status import Status

_WIDEST = 2.0**80  # the most units from end to end of a series, which leaves float32 room for its tails
_NARROWEST = 1e3  # the least range of a series, times the number whose last digit is the smallest float
_NO_VARIANCE = 0.5  # the tail index from which there is none
_FARTHEST_BOUND = 1e32  # in units
_SMALLEST_WEIGHT = 1e4  # times the smallest float. A cell's rise must leave room for its shares


class Estimate(NamedTuple):
    """All that a `Fit` needs, in the data's units and with the batch last."""

    parameters: Parameters
    objective: Numbers
    optimality: Numbers
    heavy_tail: Numbers
    spread: Spread


class _CellDensity(NamedTuple):
    edges: Numbers
    masses: Numbers  # of the cells, between those of what lies beyond them
    misfit: Numbers  # the Kullback-Leibler divergence from the counts, in nats a value
    outlook: Outlook


class _Model(NamedTuple):
    """A distribution as cells and atoms, before it is written as a spline."""

    cells: ends.Cells
    atoms: PointMasses
    bounds: BySide
    misfit: Numbers


class _Draft(NamedTuple):
    """An estimate, in the units that the pipeline works in."""

    parameters: Parameters
    marks: Marks
    misfit: Numbers
    verdict: Verdict


def _estimate_density(sketch: ProbeSketch, points: Points, marks: Marks, bounds: BySide) -> _CellDensity:
    """The continuous part, as masses on a grid: lay the cells, fit the body, and then the tails."""
    size = points.weights.sum(0)
    models = pilot.fit_pilot(points, marks)
    proposal = pilot.propose_grid(models, points, marks, bounds)
    edges = refine_grid(proposal.edges, points, marks, bounds)
    counts = count_in_cells(sketch, points, edges, marks.median)

    standard_edges = standardise(edges, marks)
    first_guess = pilot.predict(models, standard_edges)
    with_modes = add_modes(first_guess, standard_edges, counts)
    body = tilt(with_modes, first_guess, counts, proposal.length)

    # From here on there is one more row on each side, for what lies beyond the grid.
    room = ends.openness(edges, bounds)
    counts = pad(counts, 1, 1)
    tails = fit_tails(ends.with_mass_beyond(body, size, room), counts, edges, points, room)
    masses = follow_counts(tails.masses, pad(first_guess, 1, 1) + tails.foreseen, counts)
    masses = hold_to_counts(weigh_modes(masses, counts), counts)
    misfit = deviance(counts, size * masses).sum(0) / (2 * size)
    return _CellDensity(edges, masses, misfit, tails.outlook)


def _as_density(
    sketch: ProbeSketch, split: Split, points: Points, marks: Marks, bounds: BySide, has_stray: Numbers
) -> _Model:
    atoms = split.atoms
    density = _estimate_density(sketch, points, marks, bounds)
    is_capped = atoms.most_beyond < 1
    outlook = density.outlook.light_where(is_capped | has_stray | split.leaves_only_ties)  # none suggests a power
    cells = ends.extend(density.edges, density.masses, outlook, atoms, marks, bounds)
    cells = restrain(cells, points, marks)
    return _Model(settle_leftovers(cells, split, points, marks), atoms, bounds, density.misfit)


def _as_counts(sketch: ProbeSketch, lattice: Lattice, smooth: _Model) -> _Model:
    """The smooth model, with a staircase in its place for each series of counts. Its cells hold its atoms."""
    xp = module_of(smooth.bounds)
    if xp is np and not lattice.is_counts.any():
        return smooth
    cells, bounds, misfit = fit_staircase(sketch, lattice, smooth.bounds)
    no_atoms = smooth.atoms._replace(masses=xp.zeros_like(smooth.atoms.masses), most_beyond=xp.ones_like(bounds))
    stairs = _Model(cells, no_atoms, bounds, misfit)
    return jax.tree.map(lambda of_counts, other: xp.where(lattice.is_counts, of_counts, other), stairs, smooth)


def _estimate(sketch: ProbeSketch, bounds: BySide, one: Numbers, finest: Numbers) -> _Draft:
    """For series that are finite, inside their bounds and not constant.

    `one` is the data's own 1. A rise under `finest` would underflow.
    """
    bounds = with_bound_at_zero(sketch, bounds)
    lattice = find_lattice(sketch, bounds, one)
    split = find_atoms(sketch, bounds, lattice.is_small_count)
    points = spread_out(sketch, split)
    marks = find_marks(points.values, points.weights)
    smooth = _as_density(sketch, split, points, marks, bounds, lattice.has_stray)

    has_heavy_tail = (smooth.cells.shape >= _NO_VARIANCE).any(0)  # which no law of counts here can follow
    lattice = lattice._replace(is_counts=lattice.is_counts & ~has_heavy_tail)
    model = _as_counts(sketch, lattice, smooth)
    parameters = assemble(slide_inward(model.cells, model.atoms), model.atoms, model.bounds, finest)

    widths = points.width[1:-1]  # of the sketch's own values
    verdict = check(*jax.tree.map(stop_gradient, (parameters, sketch, split.atoms, widths, lattice, finest)))
    return _Draft(parameters, marks, model.misfit, verdict)


def _input_status(sketch: ProbeSketch, bounds: BySide) -> Numbers:
    """The sketch's own status; or else whether its range is beyond this precision, or beyond its bounds."""
    xp = module_of(bounds)
    lowest, highest = sides(sketch.values)
    is_inside = (bounds[0] <= lowest) & (highest <= bounds[1]) & (bounds[0] < bounds[1])
    extent = highest - lowest
    precision = np.finfo(bounds.dtype)
    is_representable = (extent >= _NARROWEST * precision.tiny / precision.eps) & (extent <= precision.max)

    status = xp.where(is_inside, Status.OK.value, Status.INVALID_ARGUMENT.value)
    status = xp.where((extent == 0) | is_representable, status, Status.NON_FINITE.value)
    return xp.where(sketch.status != Status.OK.value, sketch.status, status)


def _stand_in(sketch: ProbeSketch, usable: Numbers) -> ProbeSketch:
    """A series with nothing to estimate goes through as evenly spaced values, so that no NaN reaches a derivative."""
    xp = module_of(usable)
    return ProbeSketch(
        values=xp.where(usable, sketch.values, column(np.arange(PROBES), sketch.values)),
        copies=xp.where(usable, sketch.copies, 1),
        ties=xp.where(usable, sketch.ties, 1),
        skipped=xp.where(usable, sketch.skipped, 0),
        lean=xp.where(usable, sketch.lean, 0.5),
        status=xp.where(usable, sketch.status, Status.OK.value),
    )


def _unit(sketch: ProbeSketch) -> Numbers:
    """A power of two near the spread. Derivatives would overflow in extreme units, and this change of them is exact."""
    xp = module_of(sketch.values)
    values = stop_gradient(sketch.values)
    spread = find_marks(values, (sketch.copies > 0).astype(values.dtype)).spread
    return power_of_two(xp.maximum(spread, (values[-1] - values[0]) / _WIDEST))


def _bounds_in_units(bounds: BySide, unit: Numbers, usable: Numbers) -> Numbers:
    """A stand-in has open bounds. No infinity is scaled, since the derivative of that would be NaN."""
    xp = module_of(bounds)
    is_closed = usable & xp.isfinite(bounds)
    scaled = xp.clip(xp.where(is_closed, bounds, 0) * (1 / unit), -_FARTHEST_BOUND, _FARTHEST_BOUND)
    return xp.where(is_closed, scaled, column([-np.inf, np.inf], bounds))


def _estimate_in_units(sketch: ProbeSketch, bounds: BySide, usable: Numbers) -> tuple[_Draft, Numbers]:
    """A draft for every series, usable or not, and the unit that it is in."""
    sketch = _stand_in(sketch, usable)
    unit = _unit(sketch)
    finest = _SMALLEST_WEIGHT * float(np.finfo(bounds.dtype).tiny) / module_of(unit).minimum(unit, 1)
    scaled = sketch._replace(values=sketch.values * (1 / unit))
    return _estimate(scaled, _bounds_in_units(bounds, unit, usable), 1 / unit, finest), unit


def _is_sound(parameters: Parameters) -> Numbers:
    """Whether they describe a distribution at all."""
    weights = parameters.weights
    knots = parameters.knots
    has_weights = module_of(weights).isfinite(parameters.loc + weights.sum(0)) & (weights >= 0).all(0)
    has_knots = (knots[2:] > knots[:-2]).all(0) & (knots[-1] < 1)  # they are in order, and may be double
    return has_weights & has_knots


def _point_mass(value: Numbers, like: Parameters) -> Parameters:
    """With NaN for a value, it is what a series with no answer gets. Its basis is arbitrary, but valid."""
    xp = module_of(value)
    knots = column(np.linspace(0.1, 0.9, len(like.knots)), value)
    return Parameters(
        loc=value,
        weights=xp.where(xp.isnan(value), value, 0),
        knots=knots,
        anchor=xp.zeros_like(value),
        thresholds=sides(knots),
        shapes=xp.full_like(value, 0.5),
    )


def fit_sketches(sketch: ProbeSketch, bounds: BySide) -> Estimate:
    """The estimate of each series, within its bounds. A constant gets a point mass, and a failure NaN."""
    xp = module_of(bounds)
    input_status = _input_status(sketch, bounds)
    is_valid = input_status == Status.OK.value
    lowest, highest = xp.where(is_valid, sides(sketch.values), 0)
    constant = is_valid & (lowest == highest)
    usable = is_valid & ~constant

    draft, unit = _estimate_in_units(sketch, bounds, usable)
    fitted = draft.parameters._replace(loc=unit * draft.parameters.loc, weights=unit * draft.parameters.weights)
    is_sound = _is_sound(fitted)
    outcome = xp.where(draft.verdict.follows, Status.OK.value, Status.POOR_FIT.value)
    outcome = xp.where(is_sound, outcome, Status.NON_FINITE.value)

    answered = usable & is_sound
    fallback = _point_mass(xp.where(constant, lowest, np.nan), fitted)
    zero_or_nan = fallback.weights
    centre = xp.where(answered, unit * draft.marks.median, lowest)
    spread = Spread(
        centre=centre,
        scale=xp.where(answered, unit * draft.marks.spread, xp.where(centre == 0, 1, xp.abs(centre))),
        constant=constant,
        total=xp.where(sketch.status == Status.EMPTY.value, 0, sketch.total),
        lowest=lowest,
        highest=highest,
        status=xp.where(usable, outcome, input_status).astype(np.int32),
    )
    return Estimate(
        parameters=jax.tree.map(lambda own, other: xp.where(answered, own, other), fitted, fallback),
        objective=xp.where(answered, draft.misfit, zero_or_nan),
        optimality=xp.where(answered, draft.verdict.distance, zero_or_nan),
        heavy_tail=answered & (fitted.shapes >= _NO_VARIANCE).any(0),
        spread=spread,
    )
