"""From the sketch of one series to its fit."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit import ends, pilot, ties
from mqjax._autofit.sketch import PROBES, Sketch
from mqjax._autofit.spline import Frame, assemble
from mqjax._autofit.tilt import tilt
from mqjax._fitting.result import Fit, Record
from mqjax._fitting.targets import Spread
from mqjax._numerics.elementary import finite_or_zero
from mqjax._solvers.status import Status

_HUGE = 1e15  # in units of the spread; its square is finite in float32
_TOLERANCE = 0.05  # in nats a value


def _check(sketch: Sketch, bounds: Array) -> Array:
    lowest, highest = ends.sides(sketch.values)
    inside = (bounds[0] <= lowest) & (highest <= bounds[1]) & (bounds[0] < bounds[1])
    status = jnp.where(inside, Status.OK, Status.INVALID_ARGUMENT)
    status = jnp.where(jnp.isfinite(highest - lowest), status, Status.NON_FINITE)
    return jnp.where(sketch.status == Status.OK, status, sketch.status).astype(jnp.int32)


def fit_series(sketch: Sketch, bounds: Array) -> Fit:
    dtype, status = bounds.dtype, _check(sketch, bounds)
    eps, outward = float(jnp.finfo(dtype).eps), np.array([-1, 1], dtype)
    extremes, total = ends.sides(sketch.values), (sketch.copies + sketch.skipped).sum()
    constant = (status == Status.OK) & (extremes[1] - extremes[0] < jnp.finfo(dtype).tiny / eps)
    # A series with nothing to estimate goes through as a stand-in, so that no NaN reaches a derivative.
    usable = (status == Status.OK) & ~constant
    values = jnp.where(usable, sketch.values, np.arange(PROBES, dtype=dtype))
    sketch = Sketch(values, jnp.where(usable, sketch.copies, 1), jnp.where(usable, sketch.skipped, 0), status)
    closed = usable & jnp.isfinite(bounds)

    atoms, weights = ties.find_atoms(sketch, *jnp.where(closed, bounds, outward * np.inf))
    marks = ties.quantiles(values, weights, pilot.LEVELS)
    unit = jnp.where(marks[5] > marks[1], marks[5] - marks[1], marks[6] - marks[0])
    frame = Frame(marks[3], unit, jnp.where(closed, bounds, 0), closed)

    def standard(x: Array) -> Array:
        return jnp.clip(x - frame.centre, -_HUGE * unit, _HUGE * unit) / unit

    limits = jnp.where(closed, standard(frame.bounds), outward * 2 * _HUGE)
    points = ties.spread_out(standard(values), weights)
    # The lower end becomes `loc`, and one that is far away would round off the body.
    window = jnp.clip(limits, -2e-4 / eps, 1e8)
    grid = pilot.first_guess(points, jnp.clip(standard(marks), *window), *window)
    below = jnp.concatenate([jnp.zeros(1, dtype), ties.count_below(points, grid.edges[1:-1]), weights.sum()[None]])
    tilted = tilt(grid, jnp.maximum(jnp.diff(below), 0))
    past = jnp.maximum(outward[:, None] * (points.values - ends.sides(grid.edges)[:, None]), 0)
    overshoot = (weights * past).sum(-1) / weights.sum()
    cells = ends.extend(grid.edges, tilted.masses, overshoot, atoms._replace(values=standard(atoms.values)), limits)
    dist = assemble(cells, atoms, frame)

    finite = jnp.isfinite(dist.weights.sum() + dist.loc)
    ended = jnp.where(
        finite, jnp.where(tilted.remaining <= _TOLERANCE, Status.OK, Status.STEP_LIMIT), Status.NON_FINITE
    )
    status = jnp.where(usable, ended, status).astype(jnp.int32)
    otherwise = jnp.where(constant, 0, jnp.nan).astype(dtype)
    usable &= finite
    loc = jnp.where(usable, dist.loc, jnp.where(constant, extremes[0], jnp.nan))
    # Values are resolved no more finely than `loc` is, and the warning about float32 looks at this centre.
    centre = jnp.where(usable & (eps * jnp.abs(loc) < 2e-3 * unit), frame.centre, finite_or_zero(loc))
    scale = jnp.where(usable, unit, jnp.where(centre == 0, 1, jnp.abs(centre)))
    spread = Spread(centre, scale, constant, total, *finite_or_zero(extremes), status)
    return Fit(
        dist=dist._replace(loc=loc, weights=jnp.where(usable, dist.weights, otherwise)),
        status=status,
        objective=jnp.where(usable, tilted.misfit, otherwise),
        optimality=jnp.where(usable, tilted.remaining, otherwise),
        _record=Record(
            settings=None, spread=spread, binding=jnp.zeros_like(usable), length=None, counts=None, pilot=None
        ),
    )
