"""From one series to the (level, value) pairs that its quantile function should pass through."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._fit.reduce.ranks import Ranked, at_counted_rank, rank_series
from mqjax._fit.reduce.spread import Spread
from mqjax._fit.settings import Settings
from mqjax._numerics.elementary import divide
from mqjax._numerics.level import Level
from mqjax._solvers.status import Status

_MOST_FOLDED = 2**14  # XLA would evaluate the basis at constant levels while it compiles, which is slow for more
_MAX_RANK_SLACK = 0.01  # a level that lies further beyond the sample than this part of a rank is meant to


class Terms(NamedTuple):
    """The terms of the objective's sum."""

    level: Level
    multiplicity: Array  # 0 for a term that is absent


class Targets(NamedTuple):
    terms: Terms
    values: Array  # in units of the scale
    spread: Spread


def _level_where(is_present: Array, p: Array, complement: Array) -> Level:
    """An absent term stands at the median, where every column is finite."""
    return Level.from_pair(jnp.where(is_present, p, 0.5), jnp.where(is_present, complement, 0.5))


def _depths(level: Level, total: Array, offset: float) -> Array:
    """Each level's 0-based rank, counted from the nearer end of the sample, where it keeps its digits."""
    return jnp.where(level.q < level.p, level.q, level.p) * (total + 1 - 2 * offset) + offset - 1


def _chosen_terms(p: Array, q: Array, total: Array, offset: float) -> Terms:
    """The levels that `levels=` asks for. Those beyond the sample's first or last position are absent."""
    level = _level_where((p > 0) & (q > 0), p, q)
    # A level that is meant to be the first or last position may miss it by the rounding of a number near 1. That is
    # a large part of a rank only if the level was itself rounded there, which leaves q no more digits than 1 − p.
    rounding = 4 * jnp.finfo(p.dtype).eps * total
    slack = jnp.where((q < p) & (q == 1 - p), rounding, jnp.minimum(rounding, _MAX_RANK_SLACK))
    is_present = (_depths(level, total, offset) >= -slack) & (total > 0)
    return Terms(level, is_present.astype(p.dtype))


def plotting_positions(length: int, offset: float) -> np.ndarray:
    """Reversed, they are their own complements."""
    return (np.arange(1, length + 1) - offset) / (length + 1 - 2 * offset)


def _counted_terms(counts: Array, total: Array, offset: float) -> Terms:
    """Each value stands at the mean position of its copies."""
    span = jnp.maximum(total, 1) + 1 - 2 * offset
    to_middle = (counts - 1) / 2
    p = (jnp.cumsum(counts) - to_middle - offset) / span
    q = (lax.cumsum(counts, reverse=True) - to_middle - offset) / span
    is_present = (counts > 0) & (p > 0) & (q > 0)
    return Terms(_level_where(is_present, p, q), jnp.where(is_present, counts, 0))


def sample_terms(length: int, counts: Array | None, total: Array, settings: Settings) -> Terms:
    """The levels at which a sample is compared with the model."""
    offset = settings.plotting_position
    if settings.levels is not None and settings.complements is not None:
        # With no counts the total is the length. Saying so lets a batch share its design.
        total = jnp.asarray(length, total.dtype) if counts is None else total
        return _chosen_terms(settings.levels, settings.complements, total, offset)
    if counts is not None:
        return _counted_terms(counts, total, offset)
    positions = jnp.asarray(plotting_positions(length, offset), total.dtype)
    if length > _MOST_FOLDED:
        positions = lax.optimization_barrier(positions)
    return Terms(Level.from_pair(positions, positions[::-1]), jnp.ones(length, total.dtype))


def _sample_quantiles(ranked: Ranked, level: Level, offset: float) -> Array:
    values = ranked.values
    counts = ranked.counts
    total = jnp.asarray(len(values), values.dtype) if counts is None else ranked.spread.total
    depths = jnp.clip(_depths(level, total, offset), 0, total - 1)
    is_upper = level.q < level.p
    if counts is not None and ranked.fractional:
        from_above = at_counted_rank(values[::-1], counts[::-1], depths)
        return jnp.where(is_upper, from_above, at_counted_rank(values, counts, depths))

    last = jnp.maximum(total.astype(jnp.int32) - 1, 0)
    outer = jnp.clip(jnp.floor(depths).astype(jnp.int32), 0, last)
    inner = jnp.minimum(outer + 1, last)
    at_outer = values[jnp.where(is_upper, last - outer, outer)]
    at_inner = values[jnp.where(is_upper, last - inner, inner)]
    return at_outer + (depths - outer.astype(depths.dtype)) * (at_inner - at_outer)


def sample_targets(ranked: Ranked, settings: Settings) -> Targets:
    terms = sample_terms(len(ranked.deviations), ranked.counts, ranked.spread.total, settings)
    if settings.levels is None:
        return Targets(terms, ranked.values, ranked.spread)
    return Targets(terms, _sample_quantiles(ranked, terms.level, settings.plotting_position), ranked.spread)


def stated_targets(p: Array, complement: Array, q: Array, omit: bool) -> Targets:
    """The pairs of `fit_quantiles`, in the order given."""
    is_present = ~(jnp.isnan(p) | jnp.isnan(q)) if omit else jnp.ones(p.shape, bool)
    is_level = (p >= 0) & (complement >= 0)
    is_used = is_present & is_level
    spread = rank_series(jnp.where(is_present, q, jnp.nan), None, omit, callbacks=False).spread
    status = jnp.where((is_present & ~is_level).any(), Status.INVALID_ARGUMENT, spread.status).astype(jnp.int32)
    values = jnp.where(is_used & (status == Status.OK), q, spread.centre) - spread.centre
    terms = Terms(_level_where(is_used, p, complement), is_used.astype(q.dtype))
    return Targets(terms, divide(values, spread.scale), spread._replace(status=status))
