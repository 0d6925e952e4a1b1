"""Where one weighted column takes given values: at one level, or on a flat run of levels, or nowhere.

All of it is in closed form, and none of it has derivatives. Levels are logits.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array


class Sought(NamedTuple):
    """Vectors of values, and the range around each that can't be told from it."""

    low: Array
    value: Array
    high: Array

    def reflect(self) -> Sought:
        return Sought(-self.high, -self.value, -self.low)


class Span(NamedTuple):
    """A range of levels."""

    lower: Array
    upper: Array

    def reflect(self) -> Span:
        return Span(-self.upper, -self.lower)


class Root(NamedTuple):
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
