"""Values that could be seen only between two bounds. Each one's likelihood is divided by the mass between its own."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.arrays import as_real, private
from mqjax._data.labels import Names
from mqjax._data.samples import Samples, read_alongside
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._numerics import elementary
from mqjax._numerics.position import Place, log_mass
from mqjax._refine.censoring import both_ends
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, SampleAxis, UserInput

_EXAMPLE = "as in truncation=(deductible, np.inf)"


class Visible(NamedTuple):
    """Both bounds are included. The last axis of each has an entry for every value, or one for all of them."""

    lower: EitherArray
    upper: EitherArray

    def excludes(self, lows: EitherArray, highs: EitherArray) -> EitherArray:
        """Whether a value known to lie between these could not have been seen. A NaN bound excludes it."""
        return ~((highs >= self.lower) & (lows <= self.upper) & (self.lower < self.upper))

    def narrowed(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """A censored value that was seen at all lies in the window too."""
        return jnp.maximum(lows, self.lower), jnp.minimum(highs, self.upper)

    def log_mass(self, dist: MixtureQuantile) -> Array:
        lower, upper = both_ends(dist, jnp.asarray(self.lower), jnp.asarray(self.upper))
        names = ("log_cdf", "log_sf", "log_cdf_below", "log_sf_below", "log_prob")
        log_cdf, log_sf, log_cdf_below, log_sf_below, log_prob = dist._probabilities(jnp.stack([lower, upper]), *names)
        first = Place(log_cdf_below[0], log_sf_below[0], log_prob[0])
        last = Place(log_cdf[1], log_sf[1], log_prob[1])
        return log_mass(first, last, elementary.finite_or_zero(upper) - elementary.finite_or_zero(lower))


def _read_bound(
    bound: UserInput, y: UserInput, labels: Names | None, axis: SampleAxis, lows: EitherArray
) -> EitherArray:
    if bound is None:
        raise TypeError(f"An open side of truncation is infinite, not None, {_EXAMPLE}.")
    if np.isscalar(bound) or getattr(bound, "ndim", None) == 0:
        return private(as_real(bound, "truncation")).astype(lows.dtype)[None]
    values = read_alongside(y, labels, bound, axis, "truncation")
    if values.shape not in (lows.shape, (*lows.shape[:-1], 1)):
        raise ValueError(
            "Each bound of truncation must be a number, or be laid out as y with one for each value; or with one value "
            f"for each series. With the values last, y has shape {lows.shape} and the bound {values.shape}."
        )
    return private(values).astype(lows.dtype)


def read_window(
    truncation: UserInput,
    y: UserInput,
    axis: SampleAxis,
    lows: EitherArray,
    highs: EitherArray,
    samples: Samples,
) -> Visible:
    """A value outside its window is refused. Under `jit` that becomes a status instead."""
    if not isinstance(truncation, tuple | list) or len(truncation) != 2:
        raise TypeError(f"truncation must be a pair (lower, upper), {_EXAMPLE}.")
    window = Visible._make(_read_bound(bound, y, samples.labels, axis, lows) for bound in truncation)
    counts = samples.counts
    if is_traced((window, lows, highs, counts)):
        return window
    counted = ~np.isnan(lows) & (True if counts is None else np.asarray(counts) != 0)
    wrong = counted & np.asarray(window.excludes(lows, highs))
    if wrong.any():
        value, lower, upper = (np.broadcast_to(array, wrong.shape)[wrong][0] for array in (lows, *window))
        raise ValueError(
            f"y holds {value}, which could not have been seen under its truncation ({lower}, {upper}). If y is what "
            "was paid above a deductible, add the deductible back."
        )
    return window
