"""A quantile sketch: a series of any length, reduced to a fixed number of order statistics with their exact ranks.

The *probes* are the ranks at which values are kept. Of the values between two probes, the sketch keeps the count and
the mean, so it has the series' own total, mean and extremes. Arrays here have one row a series, until the last step.
"""

from __future__ import annotations

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._autofit.backend import Numbers, divide, pad, stop_gradient
from mqjax._runtime import device, sorting
from mqjax._runtime.libraries import module_of
from mqjax._solvers.status import Status

PROBES = 128

_PROBE = np.arange(PROBES)
_LOWER_HALF = _PROBE < PROBES // 2
_FROM_END = np.minimum(_PROBE, _PROBE[::-1]).astype(np.int32)  # how many probes lie further out on the same side

# How deep each probe lies from its end of the series, as a share of it. They crowd into the tails, as a fourth power.
_SMOOTHSTEP = [-20, 70, -84, 35, 0, 0, 0, 0]
_SHARE = np.polyval(_SMOOTHSTEP, _FROM_END / (PROBES - 1)).astype(np.float32)

_GAP_RATIO = 6.0  # of the spacing of values in a stretch between two probes, over that on either side
_PROBES_IN_GAP = 12  # which brings the mass that is misplaced there from 2% to 0.2%
_MOST_GAPS = 3  # that get so many. More gaps share them
_FIXED = 8  # probes at each end, which never move

_NEGLIGIBLE_COUNT = 1e-4  # a value with less is absent, so that an outlier whose weight has decayed sets no extreme
_NEGLIGIBLE_SHARE = 1e-3  # of the total, which all such values together stay under
_MOST_RANKS = 2.0**30  # they are counted in int32


class ProbeSketch(NamedTuple):
    """Each field but the status has shape (PROBES, batch)."""

    values: Numbers  # distinct and increasing, from the least to the greatest, which repeats to fill the rest
    copies: Numbers  # the count of each value; 0 for the repeats
    ties: Numbers  # the copies that show the value to recur. One heavy weight among shares doesn't
    skipped: Numbers  # the count strictly between the previous value and this one
    lean: Numbers  # where the mean of those lies, from 0 at the previous value to 1 at this one
    status: Numbers

    @property
    def total(self) -> Numbers:
        return (self.copies + self.skipped).sum(0)

    def count_through(self) -> Numbers:
        """The count at or below each value."""
        return module_of(self.copies).cumsum(self.copies + self.skipped, axis=0)

    def borrowed(self) -> Numbers:
        """Each value's share of the skipped counts on both sides of it. Sharing them so keeps their mean."""
        upward = self.skipped * self.lean
        return upward + pad((self.skipped - upward)[1:], 0, 1)


class _SortedRows(NamedTuple):
    values: Numbers  # (batch, length), with infinity in place of those that are absent
    counts: Numbers | None
    size: Numbers  # of shape (batch, 1), and at least 1
    status: Numbers


def _search(tables: Numbers, points: Numbers, side: Literal["left", "right"]) -> Numbers:
    """`searchsorted`, row by row."""
    if isinstance(tables, np.ndarray):
        return np.array([table.searchsorted(own, side) for table, own in zip(tables, points, strict=True)])
    method = "scan" if device.is_cpu() else "scan_unrolled"  # a loop compiles faster, and unrolled it is one launch
    return jax.vmap(partial(jnp.searchsorted, side=side, method=method))(tables, points)


def _take(rows: Numbers, index: Numbers) -> Numbers:
    """Each row's own entries."""
    if isinstance(rows, np.ndarray):
        return rows.ravel().take(index + rows.shape[1] * np.arange(len(rows))[:, None])
    return jnp.take_along_axis(rows, index, axis=-1)


def _shifted(rows: Numbers) -> Numbers:
    """Each entry's predecessor in its row, and 0 for the first."""
    return module_of(rows).pad(rows[:, :-1], ((0, 0), (1, 0)))


def _usable_counts(counts: Numbers, present: Numbers) -> tuple[Numbers, Numbers]:
    """The counts, with 0 for an absent value and 1 for an invalid count; and whether each row is invalid."""
    xp = module_of(present)
    is_usable = (counts > 0) & (counts < np.inf)
    is_invalid = xp.any(present & ~is_usable, axis=-1)
    return xp.where(present, xp.where(is_usable, counts, 1), 0), is_invalid


def _sort(rows: Numbers, counts: Numbers | None, omit: bool, callbacks: bool) -> _SortedRows:
    """Each row in increasing order with its counts, and whether it can be fitted. Absent values come last."""
    xp = module_of(rows)
    present = ~xp.isnan(rows) if omit else xp.ones(rows.shape, bool)
    if counts is not None:
        present &= (counts != 0) & ~(omit & xp.isnan(counts))
        total = xp.where(present & (counts > 0) & (counts < np.inf), counts, 0).sum(-1, keepdims=True)
        least = xp.minimum(_NEGLIGIBLE_COUNT, _NEGLIGIBLE_SHARE * total / rows.shape[1])
        present &= ~((counts > 0) & (counts < least) & xp.isfinite(rows))
    length = present.sum(-1, dtype=np.int32)
    invalid = xp.zeros(len(rows), bool)
    if counts is not None:
        counts, invalid = _usable_counts(counts, present)

    finite = xp.isfinite(rows)
    status = xp.where(invalid, Status.INVALID_ARGUMENT.value, Status.OK.value)
    status = xp.where(length == 0, Status.EMPTY.value, status)
    status = xp.where((present & ~finite).any(-1), Status.NON_FINITE.value, status)

    keys = xp.where(present & finite, rows, np.inf)
    size = xp.maximum(length, 1)[:, None]
    if counts is None:
        ordered = np.sort(keys) if xp is np else jax.vmap(lambda row: sorting.sort(row, callbacks))(keys)
        return _SortedRows(ordered, None, size, status)
    order = np.argsort(keys) if xp is np else jax.vmap(lambda row: sorting.argsort(row, callbacks))(keys)
    return _SortedRows(_take(keys, order), _take(counts, order), size, status)


def _probe_ranks(size: Numbers) -> Numbers:
    """Ranks from 0 to size − 1, distinct if there are enough. Rounding is the same in every precision."""
    xp = module_of(size)
    spare = xp.maximum(size - PROBES, 0).astype(np.float32)
    depth = xp.minimum(_FROM_END, (size - 1) // 2) + (spare * _SHARE).astype(np.int32)
    return xp.where(_LOWER_HALF, depth, size - 1 - depth)


def _closer_at_gaps(ranks: Numbers, values: Numbers) -> Numbers:
    """The probes' ranks, with more in any stretch that spans a gap between modes, since each has a tail there."""
    xp = module_of(values)
    lengths = ranks[:, 1:] - ranks[:, :-1]
    spacing = (values[:, 1:] - values[:, :-1]) / xp.maximum(lengths, 1).astype(values.dtype)
    beside = xp.maximum(spacing[:, :-2], spacing[:, 2:])
    is_gap = xp.pad((spacing[:, 1:-1] > _GAP_RATIO * beside) & (beside > 0), ((0, 0), (1, 1)))
    is_gap = (is_gap & (lengths > _PROBES_IN_GAP))[:, _FIXED:-_FIXED]
    if xp is np and not is_gap.any():
        return ranks

    # The inner probes are spread evenly again, with each gap counting as several stretches.
    stretches = is_gap.shape[1]
    extra = _PROBES_IN_GAP * _MOST_GAPS // xp.maximum(is_gap.sum(1, keepdims=True, dtype=np.int32), _MOST_GAPS)
    weights = 1 + extra * is_gap
    through = xp.cumsum(weights, axis=1, dtype=np.int32)
    wanted = np.arange(stretches, dtype=np.int32) * through[:, -1:]
    own = _search(stretches * through, wanted, "right")
    weight = _take(weights, own)
    progress = (wanted - stretches * (_take(through, own) - weight)).astype(np.float32)
    share = progress / (stretches * weight).astype(np.float32)
    inner = _take(ranks, own + _FIXED) + (share * _take(lengths, own + _FIXED).astype(np.float32)).astype(np.int32)
    return xp.concatenate([ranks[:, :_FIXED], inner, ranks[:, -_FIXED - 1 :]], axis=1)


def _probe(series: _SortedRows, running: Numbers | None) -> Numbers:
    """The position of each probe. `running` is the count before each position, and then the total.

    Whole counts are probed exactly as the repeated values would be, and small ones in finer steps.
    """
    xp = module_of(series.values)
    size = steps = series.size
    if running is not None:
        steps = xp.maximum(xp.round(xp.minimum(running[:, -1:], _MOST_RANKS)).astype(np.int32), size)

    def positions(ranks: Numbers) -> Numbers:
        if running is None:
            return ranks
        counts_below = (ranks.astype(running.dtype) + 0.5) * (running[:, -1:] / steps.astype(running.dtype))
        index = xp.clip(_search(running, counts_below, "right") - 1, 0, size - 1)
        return xp.where(_FROM_END == 0, xp.where(_LOWER_HALF, 0, size - 1), index)

    ranks = _probe_ranks(steps)
    return positions(_closer_at_gaps(ranks, stop_gradient(_take(series.values, positions(ranks)))))


def _step_off_ties(ordered: Numbers, index: Numbers, size: Numbers) -> Numbers:
    """Move spare probes in a run of ties to the values on either side, which show where the rest resumes."""
    xp = module_of(ordered)
    values = _take(ordered, index)
    ties = xp.pad(values[:, 1:] == values[:, :-1], ((0, 0), (2, 2)))  # between neighbouring probes
    two_behind = ties[:, :PROBES]
    behind = ties[:, 1 : PROBES + 1]
    ahead = ties[:, 2 : PROBES + 2]
    two_ahead = ties[:, 3:]

    # A run of two probes has only one to spare, which moves outward.
    moves_up = behind & ~ahead & (two_behind | (_PROBE > PROBES // 2))
    moves_down = ahead & ~behind & (two_ahead | (_PROBE < PROBES // 2 - 1))
    index = xp.where(moves_up, _search(ordered, values, "right"), index)
    index = xp.where(moves_down, xp.maximum(_search(ordered, values, "left") - 1, 0), index)
    index = xp.maximum(index, _shifted(index))  # two adjacent runs have just swapped probes
    return xp.minimum(index, size - 1)


def _each_once(values: Numbers) -> Numbers:
    """Each row's distinct values, and then its greatest again to fill the row."""
    xp = module_of(values)
    is_new = xp.pad(values[:, 1:] != values[:, :-1], ((0, 0), (1, 0)))
    changes = xp.cumsum(is_new, axis=-1, dtype=np.int32)
    wanted = xp.minimum(np.arange(PROBES, dtype=np.int32), changes[:, -1:])
    return _take(values, _search(changes, wanted, "left"))


def _excess_on_host(series: _SortedRows, previous: Numbers, starts: Numbers, stops: Numbers) -> Numbers:
    """Σ count · (value − previous) over each range of positions, which means nothing if the range is empty."""
    rows, length = series.values.shape
    cuts = np.stack([starts, stops], axis=-1).clip(0, length - 1)
    flat_cuts = cuts + length * np.arange(rows)[:, None, None]

    def sums(terms: Numbers) -> np.ndarray:
        between_cuts = np.add.reduceat(terms.ravel(), flat_cuts.ravel(), dtype=np.float64)
        return between_cuts.reshape(cuts.shape)[..., 0]

    if series.counts is None:
        return sums(series.values) - (stops - starts) * previous
    return sums(series.values * series.counts.astype(np.float64)) - sums(series.counts) * previous


def _excess_of_row(
    ordered: Numbers, counts: Numbers | None, previous: Numbers, starts: Numbers, stops: Numbers
) -> Numbers:
    """The same in JAX, for one series. It subtracts before it sums, since it may have only float32."""
    probe = jnp.cumsum(jnp.zeros(len(ordered), np.int32).at[starts[1:]].add(1, mode="drop"))
    is_skipped = np.arange(len(ordered), dtype=np.int32) < stops[probe]
    excess = jnp.where(is_skipped, ordered - previous[probe], 0)
    terms = excess if counts is None else counts * excess
    return jax.ops.segment_sum(terms, probe, PROBES, indices_are_sorted=True)


def _lean(series: _SortedRows, values: Numbers, skipped: Numbers, starts: Numbers, stops: Numbers) -> Numbers:
    """Where the mean of the skipped values lies, from their ranges of positions. It is ½ where that isn't known."""
    xp = module_of(values)
    previous = xp.where(skipped > 0, _shifted(values), 0)
    if xp is np:
        excess = _excess_on_host(series, previous, starts, stops)
    else:
        excess = jax.vmap(_excess_of_row)(series.values, series.counts, previous, starts, stops)
    most = skipped * xp.where(skipped > 0, values - previous, 0)
    is_known = (most > 0) & xp.isfinite(most) & xp.isfinite(excess)
    share = divide(xp.where(is_known, excess, 0), xp.where(is_known, most, 1))
    return xp.where(is_known, share, 0.5).clip(0, 1)


def sketch(rows: Numbers, counts: Numbers | None, omit: bool, callbacks: bool = True) -> ProbeSketch:
    """Of each row of (batch, length), with the batch moved last. It means nothing where the status is not OK."""
    xp = module_of(rows)
    dtype = np.float64 if xp is np else rows.dtype  # of the ranks, which float32 can't count beyond 2²⁴
    series = _sort(rows, counts, omit, callbacks)
    running = None
    if series.counts is not None:
        running = xp.pad(xp.cumsum(series.counts, axis=-1, dtype=dtype), ((0, 0), (1, 0)))
    index = _probe(series, running)

    def count_before(position: Numbers) -> Numbers:
        return (position if running is None else _take(running, position)).astype(dtype)

    def batch_last(field: Numbers) -> Numbers:
        field = field.T.astype(rows.dtype)
        return np.ascontiguousarray(field) if xp is np else field

    probed = _each_once(_take(series.values, _step_off_ties(series.values, index, series.size)))
    run_starts = _search(series.values, probed, "left")
    run_stops = _search(series.values, probed, "right")
    values = _take(series.values, run_starts).astype(dtype)  # so that a tie's derivative goes to its first copy

    below = count_before(run_starts)
    through = count_before(run_stops)
    through_previous = _shifted(through)
    copies = xp.maximum(through - xp.maximum(below, through_previous), 0)
    skipped = xp.maximum(below - through_previous, 0)
    lean = _lean(series, values, skipped, starts=_shifted(run_stops), stops=run_starts)
    ties = copies
    if series.counts is not None:
        are_shares = ((series.counts > 0) & (series.counts < 1)).any(-1, keepdims=True)
        ties = xp.where(are_shares, xp.minimum(copies, (run_stops - run_starts).astype(dtype)), copies)
    return ProbeSketch._make([*map(batch_last, (values, copies, ties, skipped, lean)), series.status])
