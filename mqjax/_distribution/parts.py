"""A member whose columns are one *body* and any number of tails, taken apart: which of them rises where."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mqjax._distribution.member import Member
from mqjax._distribution.stretches import is_wider_than_rounding
from mqjax._numerics import elementary
from mqjax._numerics.level import logit_limit
from mqjax.bases._basis import Basis, spans
from mqjax.bases._generic import every_level
from mqjax.bases._preimage import Span


class Tail(NamedTuple):
    column: Basis
    weight: Array
    side: Array | int  # −1 for a lower tail, and 1 for an upper one
    threshold: Array  # a logit, at the end of its side if the weight is 0
    rests_from: Array  # the logit beyond which the body is flat on this side, which is that end if it never is

    @property
    def overlaps_body(self) -> Array:
        return is_wider_than_rounding(self.side * self.threshold, self.side * self.rests_from)

    def rises_at(self, logit: Array) -> Array:
        """Slopes are taken from the right."""
        return (logit >= self.threshold) == (self.side > 0)


class Parts(NamedTuple):
    body: Basis
    weight: Array
    tails: list[Tail]
    window: Span  # the levels at which no tail rises

    def body_at_end(self, is_top: Array | bool) -> Array:
        """The body's share of Q at one end, with shape (1,)."""
        lowest, highest = self.body._ends(self.weight.dtype)
        return elementary.times(self.weight, jnp.where(is_top, highest, lowest)[0])

    def has_tail(self, is_top: Array) -> Array:
        """Whether any tail rises at one end."""
        limit = logit_limit(self.weight.dtype)
        return jnp.where(is_top, self.window.upper < limit, self.window.lower > -limit)

    @property
    def rise_apart(self) -> Array:
        """Whether no two parts rise together."""
        tails_cross = self.window.lower > self.window.upper
        overlaps = [tails_cross, *(tail.overlaps_body for tail in self.tails)]
        for first, second in itertools.combinations(self.tails, 2):
            overlaps.append((first.side == second.side) & (first.weight > 0) & (second.weight > 0))
        return ~jnp.array(overlaps).any()


def take_apart(member: Member) -> Parts:
    window = every_level(member.dtype)
    limit = window.upper
    weighted = [(part, member.weights[span.start]) for part, span in spans(member.basis)]
    body, body_weight = next((part, weight) for part, weight in weighted if not part._is_tail)
    moving = body._moving(member.dtype)
    tails = []
    for part, weight in weighted:
        if part is body:
            continue
        side = part._side()
        threshold = jnp.where(weight > 0, part._breakpoints(member.dtype)[0], side * limit)
        tails.append(Tail(part, weight, side, threshold, jnp.where(side > 0, moving.upper, moving.lower)))
        window = window.within(Span(jnp.where(side < 0, threshold, -limit), jnp.where(side > 0, threshold, limit)))
    return Parts(body, body_weight, tails, window)
