"""One piece of a polygon, between two nodes, and one tail beyond them. Fields are arrays that broadcast together.

The density at a node is the harmonic mean of its averages over the two pieces that meet there. A piece has one more
corner at its middle, as high as its mass needs, and the harmonic mean keeps that positive. On each *half* of a piece
the CDF is then a quadratic. So its inverse is closed, and so are the integrals of it and of its square. For the law
rounded to whole numbers those integrals are sums, which are closed too.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mqjax._numerics import elementary
from mqjax._numerics.level import logit_limit
from mqjax._runtime.loops import select

_SMALL_GROWTH = 1e-4  # below it, two terms of the series of log(1 + x) / x are exact in float32; its square in float64


def width_between(start: Array, stop: Array) -> Array:
    """Never 0, even between nodes that have rounded alike."""
    limits = jnp.finfo(start.dtype)
    least = lax.stop_gradient(limits.eps / 4 * jnp.abs(start)) + limits.tiny**0.25
    return jnp.where(stop - start > least, stop - start, least)


def step_at(x: Array) -> Array:
    """Where x falls for the rounded law, whose F between k and k + 1 is the polygon's at k + ½."""
    return jnp.ceil(lax.stop_gradient(x) - 0.5)


class Integrals(NamedTuple):
    """Over some range, of the powers 0, 1 and 2 of the share of a piece's mass that lies below."""

    length: Array
    of_share: Array
    of_square: Array


class Half(NamedTuple):
    """A stretch of linear density. `t` is the share of the way across it, and a *share* is one of its piece's mass."""

    start: Array
    stop: Array
    first: Array  # the density at its two ends, in shares per unit of t
    last: Array
    below: Array  # the shares on each side of it
    above: Array

    @property
    def width(self) -> Array:
        return width_between(self.start, self.stop)

    def across(self, x: Array) -> Array:
        return elementary.within_unit((x - self.start) / self.width)

    def height(self, t: Array) -> Array:
        return self.first * (1 - t) + self.last * t

    def share_below(self, t: Array) -> Array:
        return self.below + t * (self.first + self.height(t)) / 2

    def share_above(self, t: Array) -> Array:
        return self.above + (1 - t) * (self.last + self.height(t)) / 2

    def mirrored(self) -> Half:
        return Half(-self.stop, -self.start, self.last, self.first, self.above, self.below)

    def inverse(self, share: Array) -> Array:
        """The t with this share below it. This form of the quadratic's root doesn't cancel."""
        own = (self.first + self.last) / 2
        part = elementary.within_unit(elementary.divide(share - self.below, own))
        first, last = elementary.divide(self.first, own), elementary.divide(self.last, own)
        height = jnp.sqrt((1 - part) * first**2 + part * last**2 + jnp.finfo(share.dtype).eps ** 2)
        return elementary.within_unit(2 * part / (first + height))

    def integrals(self, lower: Array, upper: Array, per_unit: Array, is_whole: bool) -> Integrals:
        """Between two values. For whole ones, they are sums over the midpoints of unit steps.

        About the centre, the share is value + slope · d + bend · d². So the mean of its square needs two moments of d.
        """
        length = upper - lower
        t = ((lower + upper) / 2 - self.start) * jnp.where(length > 0, per_unit, 0)  # an empty range may lie far off
        if is_whole:  # a half that is narrower than 1 holds one midpoint at most, where d is 0
            step = jnp.where(length > 1, per_unit, 0)
            span = length * step
        else:
            span, step = length * per_unit, jnp.zeros_like(length)
        second = (span**2 - step**2) / 12
        fourth = second * (3 * span**2 - 7 * step**2) / 20

        value, slope, bend = self.share_below(t), self.height(t), (self.last - self.first) / 2
        of_square = value**2 + (slope**2 + 2 * value * bend) * second + bend**2 * fourth
        return Integrals(length, length * (value + bend * second), length * of_square)


class Piece(NamedTuple):
    start: Array
    stop: Array
    first: Array  # the density at its two nodes, over its average
    last: Array
    mass: Array
    below: Array  # the probability on each side of it
    above: Array

    def halves(self) -> tuple[Half, Half]:
        first, last = self.first / 2, self.last / 2
        middle = (1 - (first + last) / 2) + jnp.finfo(first.dtype).eps  # never 0, even in a gap between modes
        centre = self.start / 2 + self.stop / 2
        zero = jnp.zeros_like(middle)
        left = Half(self.start, centre, first, middle, zero, (middle + last) / 2)
        return left, Half(centre, self.stop, middle, last, (first + middle) / 2, zero)

    def half_at(self, x: Array) -> Half:
        left, right = self.halves()
        return select(x < left.stop, left, right)

    def log_density(self, half: Half, t: Array) -> Array:
        return elementary.log(self.mass * half.height(t)) - jnp.log(half.width)

    def mirrored(self) -> Piece:
        return Piece(-self.stop, -self.start, self.last, self.first, self.mass, self.above, self.below)

    def inverse(self, below: Array) -> tuple[Array, Array]:
        """The value with this probability below it, and the log density there."""
        share = elementary.divide(below - self.below, self.mass)
        left, right = self.halves()
        half = select(share < right.below, left, right)
        t = half.inverse(share)
        return half.start + t * (half.stop - half.start), self.log_density(half, t)

    def integrals(self, is_whole: bool) -> Integrals:
        """Over the whole piece. For a continuous law they are polynomials in the densities at its nodes."""
        if is_whole:
            return self._by_halves([step_at(self.start), step_at(self.halves()[0].stop), step_at(self.stop)], True)
        width, lean, bulge = self.stop - self.start, self.first - self.last, self.first + self.last - 2
        of_share = 1 / 2 + lean / 12
        of_square = 1 / 3 + lean / 12 + lean**2 / 120 + bulge * (bulge - 10) / 480
        return Integrals(width, width * of_share, width * of_square)

    def integrals_to(self, x: Array, is_whole: bool) -> Integrals:
        """Over what lies below a value."""
        corners = [self.start, self.halves()[0].stop, self.stop]
        corners = list(map(step_at, corners)) if is_whole else corners
        x = jnp.where(x < corners[0], corners[0], x)
        return self._by_halves([corners[0], *(jnp.where(x < each, x, each) for each in corners[1:])], is_whole)

    def _by_halves(self, cuts: list[Array], is_whole: bool) -> Integrals:
        per_unit = 2 * elementary.reciprocal(width_between(self.start, self.stop))
        left, right = self.halves()
        of_left = left.integrals(cuts[0], cuts[1], per_unit, is_whole)
        return Integrals(*map(jnp.add, of_left, right.integrals(cuts[1], cuts[2], per_unit, is_whole)))

    def area(self, integrals: Integrals, power: int, of_sf: bool) -> Array:
        """∫ F^power, or ∫ (1 − F)^power, over the range of the integrals. The power is 1 or 2."""
        at_start, change = (self.above + self.mass, -self.mass) if of_sf else (self.below, self.mass)
        linear = at_start * integrals.length + change * integrals.of_share
        if power == 1:
            return linear
        return at_start * (linear + change * integrals.of_share) + change**2 * integrals.of_square


class Tail(NamedTuple):
    """A generalised Pareto law beyond an outermost node. A *depth* counts outward from there."""

    mass: Array  # 0 where the node is an end of the support
    scale: Array
    xi: Array  # the tail index

    def hazard(self, depth: Array) -> Array:
        rise = jnp.minimum(elementary.divide(depth, self.scale), logit_limit(depth.dtype) / 4)
        growth = self.xi * rise
        is_large = growth > (_SMALL_GROWTH if depth.dtype == jnp.float32 else _SMALL_GROWTH**2)
        logarithm = jnp.log1p(jnp.where(is_large, growth, 0)) / jnp.where(is_large, self.xi, 1)
        return jnp.where(is_large, logarithm, rise * (1 - jnp.where(is_large, 0, growth) / 2))

    def log_density(self, hazard: Array) -> Array:
        return elementary.log(self.mass) - jnp.log(self.scale) - (1 + self.xi) * hazard

    def area_to(self, depth: Array) -> Array:
        """The integral, up to this depth, of the probability that lies deeper."""
        return self.mass * self.scale * elementary.box_cox(self.hazard(depth), self.xi - 1)

    def area_beyond(self, depth: Array) -> Array:
        """The rest of that integral. It means nothing for an index of 1 or more."""
        decay = jnp.where(self.xi < 1, 1 - self.xi, 1)
        return self.mass * self.scale * jnp.exp(-decay * self.hazard(depth)) / decay

    def score(self, depth: Array) -> Array:
        """Its part of the CRPS of an outcome at this depth. It means nothing for an index of 2 or more."""
        of_square = self.mass**2 * self.scale / jnp.where(self.xi < 2, 2 - self.xi, 1)
        return depth - 2 * self.area_to(depth) + of_square
