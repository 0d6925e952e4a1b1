"""From one series to the (level, value) pairs that its quantile function should pass through."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._fit.settings import Settings
from mqjax._numerics.elementary import divide, finite_or_zero
from mqjax._numerics.level import Level
from mqjax._runtime import sorting
from mqjax._solvers.status import Status

_MAX_RANK_SLACK = 0.01  # a level that lies further beyond the sample than this part of a rank is meant to


class Spread(NamedTuple):
    """What is known of a series before any basis is involved."""

    centre: Array  # one of its middle values
    scale: Array  # its IQR, or its range where that is 0
    constant: Array  # then `scale` is arbitrary
    total: Array  # the sample size
    lowest: Array
    highest: Array
    status: Array


class Ranked(NamedTuple):
    """A series in increasing order and in units of its scale. Absent values come last, as 0 with count 0."""

    values: Array
    counts: Array | None  # None if every value is present once
    fractional: bool  # whether counts other than 0 and 1 can occur
    spread: Spread


class Terms(NamedTuple):
    level: Level
    multiplicity: Array  # 0 for a term that is absent


def choose_scale(iqr: Any, extent: Any, centre: Any, xp: Any) -> Any:
    if isinstance(iqr, float) and iqr > 0:  # one series on the host, where each call counts
        return iqr
    return xp.where(iqr > 0, iqr, xp.where(extent > 0, extent, xp.where(centre != 0, xp.abs(centre), 1)))


def _at_rank(values: Array, counts: Array | None, fractional: bool, total: Any, rank: Array) -> Array:
    """The repeated values, interpolated at 0-based ranks: the mean of their step function over [rank, rank + 1]."""
    if counts is not None and fractional:
        ends = jnp.cumsum(counts) - rank[:, None]
        return (jnp.diff(jnp.clip(ends, 0, 1), prepend=jnp.zeros_like(ends[:, :1])) * values).sum(-1)
    last = jnp.maximum(jnp.asarray(total, jnp.int32) - 1, 0)
    below = jnp.clip(jnp.floor(rank).astype(jnp.int32), 0, last)
    return values[below] + (rank - below.astype(rank.dtype)) * (values[jnp.minimum(below + 1, last)] - values[below])


def rank_series(y: Array, sample_weight: Array | None, omit: bool, callbacks: bool) -> Ranked:
    length, fractional = len(y), sample_weight is not None
    present = ~jnp.isnan(y) if omit else True
    counts = None
    invalid: Any = False
    if sample_weight is not None:
        present &= (sample_weight != 0) & ~(omit & jnp.isnan(sample_weight))
        invalid = (present & ~((sample_weight > 0) & (sample_weight < jnp.inf))).any()
    broken = (present & ~jnp.isfinite(y)).any()
    keys = jnp.where(present, jnp.where(broken, 0, y), jnp.inf)
    if sample_weight is None:
        values = sorting.sort(keys, callbacks)
    else:
        order = sorting.argsort(keys, callbacks, stable=True)
        values = sorting.permute(keys, order)
        counts = sorting.permute(jnp.where(present, jnp.where(invalid, 1, sample_weight), 0), order)
    distinct: Any = length if present is True else jnp.sum(present, dtype=jnp.int32)
    inside = np.arange(length, dtype=np.int32) < distinct
    if omit and counts is None:
        counts = inside.astype(y.dtype)
    total = jnp.asarray(distinct, y.dtype) if counts is None or not fractional else counts.sum()

    middle = (distinct - 1) // 2 if counts is None or not fractional else (jnp.cumsum(counts) < total / 2).sum()
    centre = lax.stop_gradient(jnp.where(distinct > 0, values[middle], 0))  # the fit is equivariant to it
    lowest, highest = lax.stop_gradient((values[0], values[distinct - 1]))
    values = jnp.where(inside, values - centre, 0)
    quartiles = _at_rank(values, counts, fractional, distinct, (total - 1) * np.array([0.25, 0.75], y.dtype))
    extent = values[distinct - 1] - values[0]
    scale = choose_scale(quartiles[1] - quartiles[0], extent, centre, jnp)
    broken |= ~jnp.isfinite((extent / scale) ** 2)
    status = jnp.select(
        [broken, distinct == 0, invalid | (fractional & (total <= 1 + 1e-5) & ((total < 1) | (distinct > 1)))],
        [Status.NON_FINITE, Status.EMPTY, Status.INVALID_ARGUMENT],
        Status.OK,
    ).astype(jnp.int32)
    scale = jnp.where(broken, 1, scale)
    spread = Spread(centre, scale, extent == 0, total, finite_or_zero(lowest), finite_or_zero(highest), status)
    return Ranked(divide(jnp.where(broken, 0, values), scale), counts, fractional, spread)


def _depths(level: Level, total: Array, offset: float) -> Array:
    """Each level's 0-based rank, counted from the nearer end of the sample, where it keeps its digits."""
    return jnp.where(level.q < level.p, level.q, level.p) * (total + 1 - 2 * offset) + offset - 1


def _chosen_terms(p: Array, q: Array, total: Array, offset: float) -> Terms:
    """The levels that `levels=` asks for. Those beyond the sample's first or last position are absent."""
    inside = (p > 0) & (q > 0)
    level = Level.from_pair(jnp.where(inside, p, 0.5), jnp.where(inside, q, 0.5))
    # A level that is meant to be the first or last position may miss it by the rounding of a number near 1. That is
    # a large part of a rank only if the level was itself rounded there, which leaves q no more digits than 1 − p.
    rounding = 4 * jnp.finfo(p.dtype).eps * total
    slack = jnp.where((q < p) & (q == 1 - p), rounding, jnp.minimum(rounding, _MAX_RANK_SLACK))
    return Terms(level, ((_depths(level, total, offset) >= -slack) & (total > 0)).astype(p.dtype))


def sample_terms(length: int, counts: Array | None, total: Array, settings: Settings) -> Terms:
    """The levels at which a sample is compared with the model."""
    offset, dtype = settings.plotting_position, total.dtype
    if settings.levels is not None and settings.complements is not None:
        total = jnp.asarray(length, dtype) if counts is None else total
        return _chosen_terms(settings.levels, settings.complements, total, offset)
    if counts is None:
        even = ((np.arange(1, length + 1) - offset) / (length + 1 - 2 * offset)).astype(dtype)
        return Terms(Level.from_pair(jnp.asarray(even), jnp.asarray(even[::-1])), jnp.ones(length, dtype))
    below, above = jnp.cumsum(counts), lax.cumsum(counts, reverse=True)
    p, q = ((end - (counts - 1) / 2 - offset) / (jnp.maximum(total, 1) + 1 - 2 * offset) for end in (below, above))
    usable = (counts > 0) & (p > 0) & (q > 0)
    return Terms(Level.from_pair(jnp.where(usable, p, 0.5), jnp.where(usable, q, 0.5)), jnp.where(usable, counts, 0))


def sample_targets(ranked: Ranked, settings: Settings) -> tuple[Terms, Array]:
    values, counts, fractional, spread = ranked
    terms = sample_terms(len(values), counts, spread.total, settings)
    if settings.levels is None:
        return terms, values
    depth = jnp.clip(_depths(terms.level, spread.total, settings.plotting_position), 0, spread.total - 1)
    from_below = _at_rank(values, counts, fractional, spread.total, depth)
    if counts is not None and fractional:
        from_above = _at_rank(values[::-1], counts[::-1], fractional, spread.total, depth)
    else:
        present = spread.total.astype(jnp.int32)
        from_above = _at_rank(jnp.roll(values[::-1], present), counts, fractional, present, depth)
    return terms, jnp.where(terms.level.q < terms.level.p, from_above, from_below)


def stated_targets(p: Array, complement: Array, q: Array, omit: bool) -> tuple[Terms, Array, Spread]:
    """The pairs of `fit_quantiles`, in the order given."""
    present = ~(jnp.isnan(p) | jnp.isnan(q)) if omit else jnp.ones(p.shape, bool)
    inside = (p >= 0) & (complement >= 0)
    spread = rank_series(jnp.where(present, q, jnp.nan), None, omit, callbacks=False).spread
    status = jnp.where((present & ~inside).any(), Status.INVALID_ARGUMENT, spread.status).astype(jnp.int32)
    used = present & inside
    level = Level.from_pair(jnp.where(used, p, 0.5), jnp.where(used, complement, 0.5))
    values = jnp.where(used & (status == Status.OK), q, spread.centre) - spread.centre
    return Terms(level, used.astype(q.dtype)), divide(values, spread.scale), spread._replace(status=status)
