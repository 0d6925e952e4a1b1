"""A series of any length, reduced to a fixed number of order statistics with their exact ranks.

The *probes* are the ranks at which values are kept. Of the values between two probes, the sketch keeps the count and
the mean, so it has the series' own total, mean and extremes. Arrays here have one row a series, until the last step.
"""

from __future__ import annotations

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._autofit.backend import Numbers, divide, module, pad
from mqjax._runtime import sorting
from mqjax._solvers.status import Status

PROBES = 128

# How deep each probe lies from its end of the series, as a share of it. They crowd into the tails, as a fourth power.
_INDEX = np.minimum(np.arange(PROBES), np.arange(PROBES)[::-1]).astype(np.int32)
_SHARE = np.polyval([-20, 70, -84, 35, 0, 0, 0, 0], _INDEX / (PROBES - 1)).astype(np.float32)
_LOWER_HALF = np.arange(PROBES) < PROBES // 2
_MOST_RANKS = 2.0**30  # they are counted in int32
_ONE = 1 + 1e-5  # counts that add up to no more than this are shares, passed by mistake


class Sketch(NamedTuple):
    """Each field but the status has shape (PROBES, batch)."""

    values: Numbers  # distinct and increasing, from the least to the greatest, which repeats to fill the rest
    copies: Numbers  # the count of each value; 0 for the repeats
    skipped: Numbers  # the count strictly between the previous value and this one
    lean: Numbers  # where the mean of those lies, from 0 at the previous value to 1 at this one
    status: Numbers

    @property
    def total(self) -> Numbers:
        return (self.copies + self.skipped).sum(0)

    def borrowed(self) -> Numbers:
        """Each value's share of the skipped counts on both sides of it. Sharing them so keeps their mean."""
        upward = self.skipped * self.lean
        return upward + pad((self.skipped - upward)[1:], 0, 1)


class _Sorted(NamedTuple):
    values: Numbers  # with infinity in place of those that are absent
    counts: Numbers | None
    size: Numbers  # of shape (batch, 1), and at least 1
    status: Numbers


def _search(tables: Numbers, points: Numbers, side: Literal["left", "right"]) -> Numbers:
    if isinstance(tables, np.ndarray):
        return np.array([table.searchsorted(own, side) for table, own in zip(tables, points, strict=True)])
    return jax.vmap(partial(jnp.searchsorted, side=side))(tables, points)


def _take(rows: Numbers, index: Numbers) -> Numbers:
    if isinstance(rows, np.ndarray):
        return rows.ravel().take(index + rows.shape[1] * np.arange(len(rows))[:, None])
    return jnp.take_along_axis(rows, index, axis=-1)


def _shifted(rows: Numbers) -> Numbers:
    """Each entry's predecessor in its row, and 0 for the first."""
    return module(rows).pad(rows[:, :-1], ((0, 0), (1, 0)))


def _sort(rows: Numbers, counts: Numbers | None, omit: bool, callbacks: bool) -> _Sorted:
    xp = module(rows)
    present = ~xp.isnan(rows) if omit else xp.ones(rows.shape, bool)
    invalid = xp.zeros(len(rows), bool)
    if counts is not None:
        present &= (counts != 0) & ~(omit & xp.isnan(counts))
        usable = (counts > 0) & (counts < np.inf)
        invalid = (present & ~usable).any(-1)
        counts = xp.where(present, xp.where(usable, counts, 1), 0)
    length = present.sum(-1, dtype=np.int32)
    if counts is not None:
        total = counts.sum(-1)
        invalid |= (total <= _ONE) & ((total < 1) | (length > 1))
    finite = xp.isfinite(rows)
    status = xp.where(invalid, Status.INVALID_ARGUMENT.value, Status.OK.value)
    status = xp.where(length == 0, Status.EMPTY.value, status)
    status = xp.where((present & ~finite).any(-1), Status.NON_FINITE.value, status)

    keys = xp.where(present & finite, rows, np.inf)
    size = xp.maximum(length, 1)[:, None]
    if counts is None:
        ordered = np.sort(keys) if xp is np else jax.vmap(lambda row: sorting.sort(row, callbacks))(keys)
        return _Sorted(ordered, None, size, status)
    order = np.argsort(keys) if xp is np else sorting.argsort(keys, callbacks)
    return _Sorted(_take(keys, order), _take(counts, order), size, status)


def _probe_ranks(size: Numbers) -> Numbers:
    """Ranks from 0 to size − 1, distinct if there are enough. Rounding is the same in every precision."""
    xp = module(size)
    spare = xp.maximum(size - PROBES, 0).astype(np.float32)
    depth = xp.minimum(_INDEX, (size - 1) // 2) + (spare * _SHARE).astype(np.int32)
    return xp.where(_LOWER_HALF, depth, size - 1 - depth)


def _probe_counted(running: Numbers, size: Numbers) -> Numbers:
    """Where the probes fall among values with counts.

    Whole counts are probed exactly as the repeated values would be, and small ones in finer steps.
    """
    xp = module(running)
    total = running[:, -1:]
    steps = xp.maximum(xp.round(xp.minimum(total, _MOST_RANKS)).astype(np.int32), size)
    ranks = (_probe_ranks(steps).astype(total.dtype) + 0.5) * (total / steps.astype(total.dtype))
    index = xp.clip(_search(running, ranks, "right") - 1, 0, size - 1)
    return xp.where(_INDEX == 0, xp.where(_LOWER_HALF, 0, size - 1), index)


def _distinct_values(ordered: Numbers, index: Numbers, size: Numbers) -> Numbers:
    """The probed values, each once.

    Spare probes in a run of ties first move to the values on either side, which show where the rest resumes.
    """
    xp = module(ordered)
    values = _take(ordered, index)
    same = xp.pad(values[:, 1:] == values[:, :-1], ((0, 0), (2, 2)))
    two_behind, behind, ahead, two_ahead = (same[:, first : first + PROBES] for first in range(4))
    # A run of two probes has only one to spare, which moves outward.
    moves_up = behind & ~ahead & (two_behind | (np.arange(PROBES) > PROBES // 2))
    moves_down = ahead & ~behind & (two_ahead | (np.arange(PROBES) < PROBES // 2 - 1))
    index = xp.where(moves_up, _search(ordered, values, "right"), index)
    index = xp.where(moves_down, xp.maximum(_search(ordered, values, "left") - 1, 0), index)
    index = xp.maximum(index, _shifted(index))  # two adjacent runs have just swapped probes
    values = _take(ordered, xp.minimum(index, size - 1))

    is_new = xp.pad(values[:, 1:] != values[:, :-1], ((0, 0), (1, 0)))
    changes = xp.cumsum(is_new, axis=-1, dtype=np.int32)
    wanted = xp.minimum(np.arange(PROBES, dtype=np.int32), changes[:, -1:])
    return _take(values, _search(changes, wanted, "left"))


def _skipped_excess(series: _Sorted, previous: Numbers, starts: Numbers, stops: Numbers) -> Numbers:
    """Σ count · (value − previous) over each range of positions, which means nothing if the range is empty."""
    ordered, counts = series.values, series.counts
    if isinstance(ordered, np.ndarray):
        cuts = np.stack([starts, stops], axis=-1).clip(0, ordered.shape[1] - 1)
        cuts = cuts + ordered.shape[1] * np.arange(len(ordered))[:, None, None]

        def sums(terms: Numbers) -> np.ndarray:
            return np.add.reduceat(terms.ravel(), cuts.ravel(), dtype=np.float64).reshape(cuts.shape)[..., 0]

        if counts is None:
            return sums(ordered) - (stops - starts) * previous
        return sums(ordered * counts.astype(np.float64)) - sums(counts) * previous

    def of_one(ordered: Numbers, counts: Numbers | None, previous: Numbers, starts: Numbers, stops: Numbers) -> Numbers:
        probe = jnp.cumsum(jnp.zeros(len(ordered), np.int32).at[starts[1:]].add(1, mode="drop"))
        inside = np.arange(len(ordered), dtype=np.int32) < stops[probe]
        excess = jnp.where(inside, ordered - previous[probe], 0)
        terms = excess if counts is None else counts * excess
        return jax.ops.segment_sum(terms, probe, PROBES, indices_are_sorted=True)

    return jax.vmap(of_one)(ordered, counts, previous, starts, stops)


def sketch(rows: Numbers, counts: Numbers | None, omit: bool, callbacks: bool = True) -> Sketch:
    """Of each row, with the batch moved last. The sketch of a row whose status is not OK means nothing."""
    xp = module(rows)
    dtype = np.float64 if xp is np else rows.dtype  # of the ranks, which float32 can't count beyond 2²⁴
    series = _sort(rows, counts, omit, callbacks)
    if series.counts is None:
        index = _probe_ranks(series.size)
    else:
        running = xp.pad(xp.cumsum(series.counts, axis=-1, dtype=dtype), ((0, 0), (1, 0)))
        index = _probe_counted(running, series.size)

    values = _distinct_values(series.values, index, series.size)
    run_starts = _search(series.values, values, "left")
    run_stops = _search(series.values, values, "right")
    values = _take(series.values, run_starts).astype(dtype)  # so that a tie's derivative goes to its first copy
    below, through = (
        (position if series.counts is None else _take(running, position)).astype(dtype)
        for position in (run_starts, run_stops)
    )
    copies = xp.maximum(through - xp.maximum(below, _shifted(through)), 0)
    skipped = xp.maximum(below - _shifted(through), 0)

    previous = xp.where(skipped > 0, _shifted(values), 0)
    excess = _skipped_excess(series, previous, _shifted(run_stops), run_starts)
    most = skipped * xp.where(skipped > 0, values - previous, 0)
    known = (most > 0) & xp.isfinite(most) & xp.isfinite(excess)
    lean = xp.where(known, divide(xp.where(known, excess, 0), xp.where(known, most, 1)), 0.5).clip(0, 1)

    fields = [field.T.astype(rows.dtype) for field in (values, copies, skipped, lean)]
    values, copies, skipped, lean = map(np.ascontiguousarray, fields) if xp is np else fields
    return Sketch(values, copies, skipped, lean, series.status)
