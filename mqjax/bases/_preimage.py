"""Where one weighted column takes given values: at one level, or on a flat run of levels, or nowhere.

All of it is in closed form, and none of it has derivatives. Levels are logits.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def just_below(x: Array) -> Array:
    """The next float down, also at 0, where that would be flushed."""
    return jnp.nextafter(x, -jnp.inf) - jnp.finfo(x.dtype).tiny


class Sought(NamedTuple):
    """Vectors of values, and the range around each that can't be told from it."""

    low: Array
    value: Array
    high: Array
    reach: Array  # the greatest value at a knot that counts as passed. F is right-continuous, so it is `value` itself

    def reflect(self) -> Sought:
        """For −X, whose F takes its limits from the other side."""
        return Sought(-self.high, -self.value, -self.low, reach=just_below(-self.value))


class Span(NamedTuple):
    """A range of levels."""

    lower: Array
    upper: Array

    def reflect(self) -> Span:
        return Span(-self.upper, -self.lower)

    def within(self, other: Span) -> Span:
        return Span(jnp.maximum(self.lower, other.lower), jnp.minimum(self.upper, other.upper))


class Root(NamedTuple):
    """An infinite value has none. A spline then gives as `log_slope` its limit at that end, if it rises there."""

    logit: Array
    log_slope: Array
    piece: Array  # of a spline
    smooth: Span  # between the breakpoints around it
    exists: Array  # whether the column rises through the value. If not, the other fields mean nothing

    def reflect(self) -> Root:
        return self._replace(logit=-self.logit, smooth=self.smooth.reflect())


class Run(NamedTuple):
    levels: Span
    piece: Array  # the last that it covers, of a spline
    exists: Array  # whether the column is flat anywhere in the value's range

    def reflect(self) -> Run:
        return self._replace(levels=self.levels.reflect())
