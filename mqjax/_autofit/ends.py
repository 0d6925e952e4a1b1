"""What lies beyond the grid: a tail on an open side, or the way to the bound on a closed one.

Every pair holds the lower side, then the upper one. Values are in units of their spread.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit.ties import Atoms

_LIGHTEST, _HEAVIEST = 0.02, 0.45  # the range of an open tail's index, within which the variance is finite too
_FAR = 50.0  # the least mass that float32 can give a cell would add to the variance, if the cell were any wider


class Cells(NamedTuple):
    """The continuous part. On a side that is not `reached`, the outermost cell has the mass of a Pareto tail."""

    edges: Array
    masses: Array
    reached: Array  # whether the outermost cell ends on the bound
    scale: Array  # of each tail
    index: Array


def sides(array: Array, depth: int = 0) -> Array:
    return jnp.stack([array[depth], array[-1 - depth]])


def with_sides(array: Array, pair: Array, depth: int = 0) -> Array:
    position = np.arange(len(array))
    return jnp.where(position == depth, pair[0], jnp.where(position == len(array) - 1 - depth, pair[1], array))


def extend(edges: Array, masses: Array, overshoot: Array, atoms: Atoms, bounds: Array) -> Cells:
    """`overshoot` is the mean distance by which the data pass each end of the grid. An open side's bound is huge."""
    outward = np.array([-1, 1], edges.dtype)
    widths = jnp.maximum(jnp.diff(edges), 1e-12)
    width, mass, start = sides(widths), sides(masses), sides(edges, 1)
    decay = jnp.clip(mass / sides(masses, 1), 0.3, 0.8)
    index = jnp.clip(jnp.log(sides(widths, 1) / width) / jnp.log(decay), _LIGHTEST, _HEAVIEST)
    scale, tail = width / (1 - decay), mass / (1 - decay)

    farthest = jnp.where(atoms.masses > 0, outward[:, None] * atoms.values, outward[:, None] * start[:, None]).max(-1)
    reached = (outward * (bounds - sides(edges)) <= _FAR) | (farthest >= outward * bounds)
    # A cell that is stretched to a bound or to an atom keeps its share of the variance, and so loses mass.
    length = jnp.maximum(jnp.where(reached, outward * (bounds - start), 0), width)
    to_bound = jnp.minimum(mass * length / width, tail * jnp.minimum(6 * (scale / length) ** 2, 1))
    beyond = jnp.where(reached, 0, jnp.maximum(farthest - outward * start, 0))
    thinning = (sides(widths, 1) / (sides(widths, 1) + beyond)) ** 2
    masses = with_sides(
        with_sides(masses, jnp.where(reached, to_bound, tail * thinning)), sides(masses, 1) * thinning, 1
    )

    # The spline's last column fades out over the tail, where it supplies half of the slope at first.
    start += outward * beyond
    end = jnp.where(reached, bounds, start + outward * jnp.minimum(scale, outward * (bounds - start)) / 2)
    edges = with_sides(with_sides(edges, end), start, 1)
    return Cells(edges, masses / masses.sum(), reached, 0.7 * scale + overshoot * (1 - index) / tail, index)
