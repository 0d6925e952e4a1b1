"""A frequency polygon between two Pareto tails: a continuous density with given masses between given nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._distribution.polygon.pieces import Integrals, Piece, Tail, step_at, width_between
from mqjax._numerics import elementary
from mqjax._numerics.level import logit_limit
from mqjax._numerics.tables import count_at_most, take, take_one
from mqjax._runtime.fusion import once
from mqjax._runtime.loops import select

_LEAST_WHOLE_SCALE = 0.01  # a tail that is any steeper has nothing at the next whole number


class Located(NamedTuple):
    """Where values lie. A probability of 0 has a logarithm that is finite, and as low as a logit can be."""

    log_below: Array
    log_above: Array
    log_density: Array


class Body(NamedTuple):
    values: Array  # of the nodes
    edges: tuple[Array, Array]  # the first and the last of them
    pieces: Piece  # all of them, in order
    tails: tuple[Tail, Tail]  # the lower, and then the upper

    @classmethod
    def of(cls, values: Array, masses: Array, indices: Array) -> Body:
        """`masses` has the lower tail's, each piece's and the upper tail's, and adds up to 1."""
        starts, stops, inner = values[:-1], values[1:], masses[1:-1]
        lower, at_first = _tail(masses[0], masses[1], width_between(values[0], values[1]), indices[0])
        upper, at_last = _tail(masses[-1], masses[-2], width_between(values[-2], values[-1]), indices[1])

        # The density at each node, over the average in the piece that starts there. In the one before, it is 2 − that.
        averages = inner * elementary.reciprocal(width_between(starts, stops))
        at_nodes = 2 * averages[:-1] * elementary.reciprocal(averages[:-1] + averages[1:])
        at_nodes = once(jnp.concatenate([at_first[None], at_nodes, 2 - at_last[None]]))
        first, last = at_nodes[:-1], 2 - at_nodes[1:]

        # A matrix product gives running totals faster than a scan does, for so few terms.
        is_earlier = np.tri(len(inner), len(masses), dtype=values.dtype)
        is_later = 1 - np.tri(len(inner), len(masses), k=1, dtype=values.dtype)
        below, above = elementary.matmul(masses, is_earlier.T), elementary.matmul(masses, is_later.T)
        pieces = Piece(starts, stops, first, last, inner, below, above)
        return cls(values, (values[0], values[-1]), pieces, (lower, upper))

    def _piece(self, index: Array, entry: Callable[[Array, Array], Array] = take) -> Piece:
        return once(Piece(*(entry(table, index) for table in self.pieces)))

    def _index(self, x: Array) -> Array:
        return count_at_most(*lax.stop_gradient((self.values[1:-1], x)))

    def _tail(self, is_upper: Array) -> Tail:
        return select(is_upper, self.tails[1], self.tails[0])

    def locate(self, x: Array) -> Located:
        finite = elementary.finite_or_zero(x)
        piece = self._piece(self._index(x), take_one if len(x) == 1 else take)  # in training, a member meets one value
        half = piece.half_at(finite)
        t = half.across(finite)
        below = piece.below + piece.mass * half.share_below(t)
        above = piece.above + piece.mass * half.share_above(t)
        inside = Located(elementary.log(below), elementary.log(above), piece.log_density(half, t))

        lowest, highest = self.edges
        is_upper = x > highest
        tail = self._tail(is_upper)
        hazard = tail.hazard(jnp.maximum(jnp.where(is_upper, finite - highest, lowest - finite), 0))
        is_reached = jnp.isfinite(x) & (tail.mass > 0)
        log_beyond = jnp.where(is_reached, elementary.log(tail.mass) - hazard, -jnp.inf)
        log_rest = jnp.log1p(-jnp.exp(log_beyond))
        log_density = jnp.where(is_reached, tail.log_density(hazard), -jnp.inf)

        found = select(is_upper, Located(log_rest, log_beyond, log_density), inside)
        found = select(x < lowest, Located(log_beyond, log_rest, log_density), found)
        floor = -logit_limit(x.dtype)
        return Located(jnp.maximum(found.log_below, floor), jnp.maximum(found.log_above, floor), found.log_density)

    def quantile(self, log_below: Array, log_above: Array) -> tuple[Array, Array]:
        """The value at each level, and the log density there. The upper half is mirrored, which keeps its digits."""
        is_upper = log_above < log_below
        log_beyond = jnp.where(is_upper, log_above, log_below)
        beyond = jnp.exp(log_beyond)
        from_below = count_at_most(*lax.stop_gradient((self.pieces.below[1:], beyond)))
        from_above = count_at_most(*lax.stop_gradient((-self.pieces.above[:-1], -beyond)))
        piece = self._piece(jnp.where(is_upper, from_above, from_below))
        value, log_density = select(is_upper, piece.mirrored(), piece).inverse(beyond)

        tail = self._tail(is_upper)
        hazard = elementary.log(tail.mass) - log_beyond
        in_tail = hazard > 0
        hazard = jnp.where(in_tail, hazard, 0)
        value -= elementary.times(tail.scale, elementary.box_cox(hazard, tail.xi))
        return jnp.where(is_upper, -value, value), jnp.where(in_tail, tail.log_density(hazard), log_density)

    def crps(self, x: Array, is_whole: bool) -> Array:
        """∫ F² below each x, and ∫ (1 − F)² above it. For the rounded law, x must be whole."""
        lowest, highest = map(step_at, self.edges) if is_whole else self.edges
        in_tails = self.tails[0].score(jnp.maximum(lowest - x, 0)) + self.tails[1].score(jnp.maximum(x - highest, 0))
        return self._area(x, is_whole, lambda piece, integrals, of_sf: piece.area(integrals, 2, of_sf)) + in_tails

    def excess(self, x: Array, upper: bool, is_whole: bool) -> Array:
        """E (X − x)₊ if `upper`, and otherwise E (x − X)₊."""
        side = 1 if upper else -1
        near, far = (tuple(map(step_at, self.edges)) if is_whole else self.edges)[::side]
        short = jnp.maximum(side * (near - x), 0)
        in_near_tail = short - self.tails[not upper].area_to(short)

        tail = self.tails[upper]
        depth = jnp.maximum(side * x, side * far) - side * self.edges[upper]
        if is_whole:  # as for an exponential, the sum over midpoints is the first term over 1 − exp(−rate)
            rate = 1 / jnp.maximum(tail.scale + tail.xi * depth, _LEAST_WHOLE_SCALE)
            in_far_tail = tail.area_beyond(depth + 0.5) / elementary.exprel(-rate * (1 - jnp.minimum(tail.xi, 1)))
        else:
            in_far_tail = tail.area_beyond(depth)

        def on_this_side(piece: Piece, integrals: Integrals, of_sf: bool) -> Array:
            return piece.area(integrals, 1, of_sf) * (of_sf == upper)

        return in_near_tail + self._area(x, is_whole, on_this_side) + in_far_tail

    def _area(self, x: Array, is_whole: bool, area: Callable[[Piece, Integrals, bool], Array]) -> Array:
        """An area under F from the first node to each value, plus one under 1 − F from there to the last node."""
        index = self._index(x)
        places = np.arange(len(self.values) - 1, dtype=np.int32)
        of_each = self.pieces.integrals(is_whole)
        if_below, if_above = once((area(self.pieces, of_each, False), area(self.pieces, of_each, True)))
        others = jnp.where(places < index[:, None], if_below, jnp.where(places > index[:, None], if_above, 0))

        own = self._piece(index)
        before = own.integrals_to(x, is_whole)
        after = Integrals(*map(jnp.subtract, own.integrals(is_whole), before))
        return others.sum(-1) + area(own, before, False) + area(own, after, True)


def _tail(mass: Array, beside: Array, width: Array, index: Array) -> tuple[Tail, Array]:
    """The Pareto law that, run backward, holds the mass of the piece beside it, which has this width.

    With it comes the density at its edge, over the average in that piece. At an end of the support that is 1.
    """
    is_open = mass > 0
    ratio = elementary.divide(beside, jnp.where(is_open, mass, beside))
    span = once(elementary.box_cox(jnp.log1p(ratio), -index))
    return Tail(mass, width / span, index), jnp.where(is_open, span / ratio, 1)
