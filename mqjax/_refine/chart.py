"""Unconstrained coordinates for one distribution, on data of about zero median and unit spread.

Weights are squares, so that a weight of 0 is an ordinary, smooth minimum. For the same reason an end of the support
that is always finite sits a square's distance outside the data: the likelihood is often greatest right at the data.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile
from mqjax.bases._basis import Basis

_LIFT = 0.02  # of the mean weight: a square has no slope at 0, so a weight that started there would stay
_CLEARANCE = 0.05  # between the data and an end of the support, at the start


class Coordinates(NamedTuple):
    log_scale: Array  # redundant, but it makes every other gradient independent of the distribution's spread
    shift: Array
    gaps: Array  # square roots of the distances from the data to each end
    roots: Array
    shapes: Any  # offsets for the basis's leaves, or None


class Chart(NamedTuple):
    basis: Basis
    bounded: tuple[bool, bool]  # the ends that are tied to the data
    floor: Array  # the support must reach down to this
    ceiling: Array  # and up to this
    origin: Array  # how far away the data's own zero is, which sets the rounding on the way back to their units

    def distribution(self, at: Coordinates) -> MixtureQuantile:
        basis = self.basis if at.shapes is None else jax.tree.map_with_path(_move, self.basis, at.shapes)
        scale = jnp.exp(at.log_scale)
        loc, weights = scale * at.shift, scale * at.roots**2
        if any(self.bounded):
            first, last = Member(basis, loc, weights).end_offsets()
            rounding = 4 * jnp.finfo(loc.dtype).eps
            if all(self.bounded):
                scale = self.ceiling - self.floor
            size = scale if all(self.bounded) else jnp.abs(first if self.bounded[0] else last)
            bottom = self.floor - scale * at.gaps[0] ** 2 - rounding * (self.origin + jnp.abs(self.floor) + size)
            top = self.ceiling + scale * at.gaps[1] ** 2 + rounding * (self.origin + jnp.abs(self.ceiling) + size)
            stretch = (top - bottom) / (last - first) if all(self.bounded) else 1
            loc, weights = bottom - stretch * first if self.bounded[0] else top - last, stretch * weights
        return MixtureQuantile(basis, loc, weights)

    def start(self, dist: MixtureQuantile, usable: Array, cover: bool, free_shapes: bool) -> Coordinates:
        """Near `dist`, with every `usable` column in use and, if `cover`, with the data inside the support."""
        mean = dist.weights.mean()
        weights = jnp.where(usable, jnp.maximum(dist.weights, _LIFT * jnp.where(mean > 0, mean, 1)), 0)
        levels = jnp.array([0, 0.25, 0.5, 0.75, 1], weights.dtype)
        offsets = MixtureQuantile(self.basis, jnp.zeros_like(dist.loc), weights).quantile(levels)
        median, spread = dist.loc + offsets[2], offsets[3] - offsets[1]
        spread = jnp.where(spread > 0, spread, weights.sum())
        # A start that is nowhere near the data keeps only its shape.
        near = (jnp.abs(median) < 2) & (spread > 0.2) & (spread < 5)
        median, stretch = jnp.where(near, median, 0), jnp.where(near, 1, 1 / spread)
        reach = jnp.stack([offsets[2] - offsets[0], offsets[4] - offsets[2]])
        needed = jnp.stack([median - self.floor, self.ceiling - median])
        if cover:
            loose = ~jnp.array(self.bounded) & (reach > 0)
            stretch = jnp.maximum(stretch, jnp.where(loose, (1 + _CLEARANCE) * needed / reach, 0).max())
        scale = stretch * spread
        unit = self.ceiling - self.floor if all(self.bounded) else scale
        gaps = jnp.sqrt(
            jnp.where(jnp.array(self.bounded), jnp.maximum((stretch * reach - needed) / unit, _CLEARANCE), 0)
        )
        shapes = jax.tree.map(jnp.zeros_like, self.basis) if free_shapes else None
        shift = (median - stretch * offsets[2]) / scale
        return Coordinates(jnp.log(scale), shift, gaps, jnp.sqrt(weights / spread), shapes)


def _move(path: Any, leaf: Array, offset: Array) -> Array:
    """Only `xi` may change sign. A step that puts knots out of order gives NaN, and the search takes it back."""
    return leaf + offset if path[-1].name == "xi" else leaf * jnp.exp(offset)
