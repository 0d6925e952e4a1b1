"""A series' centre, scale and extremes, which put it in the units that every later stage works in."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

from jax import Array

from mqjax._runtime.types import EitherArray


class Spread(NamedTuple):
    """What is known of a series before any basis is involved."""

    centre: Array  # one of its middle values
    scale: Array  # its IQR, or its range where that is 0
    constant: Array  # then `scale` is arbitrary
    total: Array  # the sample size
    lowest: Array
    highest: Array
    status: Array


def choose_scale(iqr: EitherArray, extent: EitherArray, centre: EitherArray, xp: ModuleType) -> Array:
    """The first of these that isn't zero, or else 1."""
    of_constant = xp.where(centre != 0, xp.abs(centre), 1)
    return xp.where(iqr > 0, iqr, xp.where(extent > 0, extent, of_constant))
