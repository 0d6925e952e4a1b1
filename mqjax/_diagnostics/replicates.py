"""New samples like a given one, along a new first axis: drawn from its values, or from the distribution fitted to it.

A series that can't be fitted gets replicates that can't be either. None may pass by missing its bad value.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.samples import Samples
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.result import Fit
from mqjax._runtime.defaults import compiled
from mqjax._runtime.types import EitherArray

# A resample holds nothing beyond the sample's extremes, and misses a heavy tail. A fit to few values is wider than the
# truth, and misses a light one. So one replicate in this many is a resample, and the others come from the fit.
_RESAMPLE_EVERY = 3
_LEAST_RUNS = 512  # that stand for a simulated sample with counts; four for each value that autofit's sketch keeps


class _Draws(NamedTuple):
    values: Array  # (replicates, *batch, length), or without that first axis for the given samples
    counts: Array | None


def resample(key: Array, samples: Samples, replicates: int) -> Samples:
    """With replacement. A missing value in the result is NaN, or has count 0."""
    draws = _resample(key, samples.values, samples.counts, samples.omit, replicates)
    return Samples(draws.values, draws.counts, samples.omit, None)


def resample_and_simulate(key: Array, samples: Samples, fit: Fit, bounds: EitherArray, replicates: int) -> Samples:
    """For `autofit`, whose result for the samples, within `bounds`, is `fit`."""
    given = _Draws._make((samples.values, samples.counts))
    draws = _resample_and_simulate(key, given, fit.dist, fit.ok, bounds, samples.omit, replicates)
    return Samples(draws.values, draws.counts, samples.omit, None)


@compiled("omit", "replicates")
def _resample(key: Array, values: Array, counts: Array | None, omit: bool, replicates: int) -> _Draws:
    if counts is None:
        return _redraw_values(key, values, omit, replicates)
    return _redraw_counts(key, values, counts, omit, replicates)


def _redraw_counts(key: Array, values: Array, counts: Array, omit: bool, replicates: int) -> _Draws:
    """The same values, with multinomial counts. A series with a bad value or count keeps its own, and so fails."""
    shape = (replicates, *values.shape)
    counts = jnp.where(omit & (jnp.isnan(values) | jnp.isnan(counts)), 0, counts)
    total = counts.sum(-1, keepdims=True)
    shares = jnp.broadcast_to(counts / jnp.where(total > 0, total, 1), shape)
    drawn = jax.random.multinomial(key, jnp.round(total[..., 0]), shares, dtype=counts.dtype)
    sound = (counts == 0) | (jnp.isfinite(values) & (counts > 0) & (counts < jnp.inf))
    return _Draws(jnp.broadcast_to(values, shape), jnp.where(sound.all(-1, keepdims=True), drawn, counts))


def _redraw_values(key: Array, values: Array, omit: bool, replicates: int) -> _Draws:
    """As many draws as each series has values, and then NaN. A series with a bad value draws only infinities."""
    present = ~jnp.isnan(values) if omit else jnp.ones(values.shape, bool)
    size = present.sum(-1, keepdims=True)
    present_first = jnp.take_along_axis(values, jnp.argsort(~present, axis=-1), axis=-1) if omit else values
    positions = jax.random.randint(key, (replicates, *values.shape), 0, jnp.maximum(size, 1))
    drawn = jnp.take_along_axis(present_first[None], positions, axis=-1)
    has_bad_value = (present & ~jnp.isfinite(values)).any(-1, keepdims=True)
    drawn = jnp.where(has_bad_value, jnp.inf, drawn)
    return _Draws(jnp.where(jnp.arange(values.shape[-1]) < size, drawn, jnp.nan), None)


@compiled("omit", "replicates")
def _resample_and_simulate(
    key: Array, given: _Draws, dist: MixtureQuantile, ok: Array, bounds: Array, omit: bool, replicates: int
) -> _Draws:
    """Both kinds of draw for every replicate, and then one of them in turn. A fit that isn't `ok` is never drawn from.

    `dist` and `ok` have the batch's shape, and `bounds` is (*batch, 2).
    """
    resample_key, simulation_key = jax.random.split(key)
    length = given.values.shape[-1]
    resampled = _resample(resample_key, given.values, given.counts, omit, replicates)
    has_no_fit = jnp.isnan(dist.loc)[..., None]  # as for a value out of bounds, which a resample might miss
    resampled = _where(has_no_fit, given, resampled)
    if resampled.counts is None:
        values = jnp.moveaxis(dist.sample(simulation_key, (length, replicates)), 0, -1)
        simulated = _Draws(jnp.where(jnp.isnan(resampled.values), jnp.nan, values), None)
    else:
        runs = max(length, _LEAST_RUNS)
        size = jnp.where(ok, resampled.counts.sum(-1), 1)
        simulated = _simulate_with_counts(simulation_key, dist, size, runs)
        resampled = _lengthened(resampled, runs - length)
    simulated = simulated._replace(values=jnp.clip(simulated.values, bounds[..., :1], bounds[..., 1:]))

    turns = np.arange(1, replicates + 1).reshape(-1, *[1] * given.values.ndim)
    is_simulated = ok[..., None] & (turns % _RESAMPLE_EVERY != 0)
    return _where(is_simulated, simulated, resampled)


def _where(condition: Array, chosen: _Draws, otherwise: _Draws) -> _Draws:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, otherwise)


def _lengthened(draws: _Draws, extra: int) -> _Draws:
    """With `extra` more values in each series, of count 0."""
    widths = [(0, 0)] * (draws.values.ndim - 1) + [(0, extra)]
    return jax.tree.map(lambda leaf: jnp.pad(leaf, widths), draws)


def _simulate_with_counts(key: Array, dist: MixtureQuantile, size: Array, runs: int) -> _Draws:
    """The middle value of each run of ranks, with the run's length as its count. The size may be traced, and huge.

    The spacings of uniform order statistics are independent gamma variables, up to their total.
    """
    lengths = _run_lengths(size, runs)
    # From the middle of one run to that of the next. A last gap leads to the level 1.
    padded = jnp.pad(lengths, [(1, 1)] + [(0, 0)] * size.ndim)
    ranks_apart = jnp.maximum((padded[:-1] + padded[1:]) / 2, 1)
    spacings = jax.random.gamma(key, ranks_apart, dtype=size.dtype)
    spacings = jnp.where(jnp.concatenate([lengths[:1], lengths]) > 0, spacings, 0)
    # Each level is summed from both ends, so that the upper tail keeps its digits too.
    below = jnp.cumsum(spacings, axis=0)[:-1] / spacings.sum(0)
    above = jnp.cumsum(spacings[::-1], axis=0)[::-1][1:] / spacings.sum(0)
    values = jnp.where(below < above, dist.icdf(below), dist.isf(above))
    return _Draws(jnp.moveaxis(values, 0, -1), jnp.moveaxis(lengths, 0, -1))


def _run_lengths(size: Array, runs: int) -> Array:
    """A sample's ranks, divided into runs along a new first axis. At both ends, each run is a single rank."""
    index = np.arange(runs + 1).reshape(-1, *[1] * size.ndim)
    # Each run gets one rank while they last. The spare ones follow a curve that is very flat at both ends.
    eased = np.sin(np.pi / 2 * index / runs) ** 2
    share = (np.sin(np.pi / 2 * eased) ** 2).astype(size.dtype)
    spare = jnp.maximum(size - runs, 0)
    extra = jnp.diff(jnp.round(share * spare), axis=0)
    return extra + (size > index[:-1])
