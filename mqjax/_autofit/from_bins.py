"""From the bins of an `mq.Sketch` to the probes that the pipeline takes.

A bin knows its extremes exactly, and may show an atom. The rest of its count is *spread* over stand-in points, which
are probed as a weighted sample would be. A stand-in's weight is no tie, so it is then handed back to the values around.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mqjax._autofit.sketch import ProbeSketch, sketch
from mqjax._sketch.bins import Binned, Bins, keys_of, values_of
from mqjax._solvers.status import Status

_STAND_INS = 512  # evenly over the spread count, besides one for each bin; and half as many crowd into each end
_COARSEST = 1 / 3  # the share of a series in one bin, from which its CDF may be off by 0.01 there
_MOST_UNRESOLVED = 0.04  # the same beside a cliff, where all of a bin may lie at one end and put the CDF off by more
_STEEPEST_FALL = 4.0  # from a bin's count to the next one's, up to which that shows its shape
_LEAST_SLOPED = 50  # the count from which a bin's neighbours say more of its slope than their noise does
_STEEPEST = 0.9  # by which the density at a bin's ends may differ from its mean

# A bin's mode is an atom if the bin holds more than its neighbours suggest: by these many standard errors, and by this
# share. The mode must also have had half as much of its own piece.
_ATOM_ERRORS = 4.0
_LEAST_EXCESS = 0.25
_SURE_EXCESS = 10.0  # times what the neighbours suggest. An excess so large is the better measure of the atom's mass


class _Points(NamedTuple):
    """A weighted sample, in order, that stands for one series."""

    values: np.ndarray
    weights: np.ndarray
    copies: np.ndarray  # the part of each weight that lies exactly on its value
    ties: np.ndarray
    is_coarse: bool


class _Entries(NamedTuple):
    """The same, of one kind of point. They are in no order, and may share values."""

    values: np.ndarray
    weights: np.ndarray
    copies: np.ndarray
    ties: np.ndarray


def _around(array: np.ndarray, reach: int) -> np.ndarray:
    """The entries on both sides of each, on a new last axis. They are 0 beyond the ends."""
    return np.delete(sliding_window_view(np.pad(array, reach), 2 * reach + 1), reach, axis=1)


def _inner_atoms(bins: Bins, inside: np.ndarray) -> np.ndarray:
    """The count of each bin's mode, if that is an atom between its extremes, and else 0."""
    is_candidate = (bins.mode_ties > 0) & (bins.mode > bins.low) & (bins.mode < bins.high)
    if not is_candidate.any():
        return np.zeros_like(inside)
    widths = bins.high - bins.low
    expected = np.median(_around(inside / np.where(widths > 0, widths, 1), 2), axis=1) * widths
    excess = inside - expected
    by_share = bins.mode_share * bins.count.sum()
    is_large = (excess > _ATOM_ERRORS * np.sqrt(expected + 1)) & (excess > _LEAST_EXCESS * expected)
    counts = np.where(excess > _SURE_EXCESS * expected, excess, np.minimum(excess, by_share))
    return np.where(is_candidate & is_large & (2 * by_share >= excess), counts, 0)


def _slopes(bins: Bins, spread: np.ndarray) -> np.ndarray:
    """By how much each bin's density is above its mean at its lower end. Only a bin between two others has a slope."""
    widths = bins.high - bins.low
    densities = spread / np.where(widths > 0, widths, 1)
    before, after = _around(densities, 1).T
    gaps = np.pad(bins.low[1:] - bins.high[:-1], 1, constant_values=np.inf)
    has_slope = (np.maximum(gaps[:-1], gaps[1:]) < widths) & (spread >= _LEAST_SLOPED)
    return np.where(has_slope, (before - after) / (4 * np.where(has_slope, densities, 1)), 0).clip(
        -_STEEPEST, _STEEPEST
    )


def _stand_ins(bins: Bins, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their values, their weights and their bins."""
    through = np.cumsum(spread)
    total = through[-1]
    depths = np.geomspace(1, max(total / 2, 1), _STAND_INS // 2)
    ranks = np.round(np.concatenate([np.linspace(0, total, _STAND_INS), depths, total - depths]))
    cuts = np.unique(np.append(ranks, through).clip(0, total))
    middles = (cuts[:-1] + cuts[1:]) / 2
    own = np.searchsorted(through, middles).clip(max=len(through) - 1)

    # The share below t is t + slope · t (1 − t). Keys rise as logarithms do, which suits a bin that spans octaves.
    share = (1 - (through[own] - middles) / spread[own]).clip(0, 1)
    slope = _slopes(bins, spread)[own]
    t = 2 * share / (1 + slope + np.sqrt((1 + slope) ** 2 - 4 * slope * share))
    low, high = keys_of(bins.low[own]), keys_of(bins.high[own])
    return values_of(np.minimum(low + (t * (high - low)).astype(np.int64), high)), np.diff(cuts), own


def _is_coarse(spread: np.ndarray, total: float) -> bool:
    """Whether some bin holds so much that its unknown shape matters, as in a narrow peak or a pile-up at a limit."""
    unresolved = spread - _STEEPEST_FALL * _around(spread, 1).min(axis=1)
    return spread.max() > _COARSEST * total or unresolved.max() > _MOST_UNRESOLVED * total


def _as_counts(bins: Bins, squares: float) -> Bins:
    """Scaled so that the counts add up to the series' size, as `as_counts` has it."""
    scale = max(bins.count.sum() / squares, 1)
    return bins._replace(count=scale * bins.count, low_count=scale * bins.low_count, high_count=scale * bins.high_count)


def _known_entries(bins: Bins, has_shares: bool) -> tuple[_Entries, np.ndarray]:
    """Each bin's extremes and its atom; and the rest of its count, which is spread."""
    high_count = np.where(bins.high > bins.low, bins.high_count, 0)
    inside = np.where(bins.high > bins.low, bins.count - bins.low_count - high_count, 0)
    inside = np.where(inside > np.finfo(np.float32).eps * bins.count, inside, 0)  # weights may not cancel exactly
    atoms = _inner_atoms(bins, inside)

    values = np.concatenate([bins.low, bins.high, bins.mode])
    counts = np.concatenate([bins.low_count, high_count, atoms])
    is_tied = np.tile(bins.mode_ties > 0, 3) & (values == np.tile(bins.mode, 3))
    ties = np.where(is_tied | (not has_shares), counts, np.minimum(counts, 1))
    return _Entries(values, counts, counts, ties), inside - atoms


def _spread_entries(bins: Bins, spread: np.ndarray, has_shares: bool, are_whole: bool) -> _Entries:
    """In rounded data, a stand-in recurs as often as its bin's extremes do."""
    values, weights, own = _stand_ins(bins, spread)
    copies_of_extremes = np.maximum(np.minimum(bins.low_count, bins.high_count), 1)
    copies = np.minimum(weights, copies_of_extremes[own])
    ties = np.minimum(copies, 1) if has_shares else copies
    return _Entries(np.round(values) if are_whole else values, weights, copies, ties)


def _joined(known: _Entries, stand_ins: _Entries, dtype: np.dtype) -> _Entries:
    """One entry for each value that this precision tells apart, in order. Known copies go before a stand-in's."""
    known, stand_ins = (_Entries._make(field[each.weights > 0] for field in each) for each in (known, stand_ins))
    distinct, place = np.unique(np.append(known.values, stand_ins.values).astype(dtype), return_inverse=True)
    of_known, of_stand_ins = np.split(place, [len(known.values)])

    def known_or_usual(exact: np.ndarray, guessed: np.ndarray) -> np.ndarray:
        total = np.bincount(of_known, exact, len(distinct))
        usual = np.zeros(len(distinct))
        np.maximum.at(usual, of_stand_ins, guessed)
        return np.where(total > 0, total, usual)

    weights = np.bincount(place, np.append(known.weights, stand_ins.weights))
    copies = known_or_usual(known.copies, stand_ins.copies)
    return _Entries(distinct, weights, copies, known_or_usual(known.ties, stand_ins.ties))


def _points(bins: Bins, squares: float, has_shares: bool, dtype: np.dtype) -> _Points:
    bins = _as_counts(bins, squares)
    known, spread = _known_entries(bins, has_shares)
    are_whole = bool((known.values == np.round(known.values)).all())
    stand_ins = _spread_entries(bins, spread, has_shares, are_whole)
    return _Points(*_joined(known, stand_ins, dtype), _is_coarse(spread, bins.count.sum()))


def _without_false_ties(probed: ProbeSketch, series: list[_Points]) -> ProbeSketch:
    """What a probe's weight has beyond its copies goes to the skipped counts on both sides of it."""
    copies, ties = np.zeros((2, *probed.copies.shape), probed.copies.dtype)
    for n, points in enumerate(series):
        place = np.searchsorted(points.values, probed.values[:, n]).clip(max=len(points.values) - 1)
        copies[:, n], ties[:, n] = points.copies[place], points.ties[place]
    is_inner = (probed.values > probed.values[0]) & (probed.values < probed.values[-1])
    copies = np.where(is_inner, np.minimum(copies, probed.copies), probed.copies)

    to_each_side = (probed.copies - copies) / 2
    skipped = probed.skipped + to_each_side + np.roll(to_each_side, 1, axis=0)
    lean = np.where(skipped > 0, (probed.lean * probed.skipped + to_each_side) / skipped, probed.lean)
    return probed._replace(copies=copies, ties=np.minimum(ties, copies), skipped=skipped, lean=lean)


def probes_of(binned: Binned, block: slice, dtype: np.dtype) -> tuple[ProbeSketch, np.ndarray]:
    """For a block of the series; and whether each has a bin so full that the fit can't be trusted there."""
    offsets, tallies = binned.offsets, binned.tallies
    nothing = _Points(np.full(1, np.nan, dtype), np.ones(1), np.ones(1), np.ones(1), False)
    series = [
        _points(binned.bins.at(slice(*offsets[n : n + 2])), tallies.squares[n], tallies.has_shares[n], dtype)
        if tallies.length[n]
        else nothing
        for n in range(len(tallies.length))[block]
    ]
    shape = len(series), max(len(points.values) for points in series)
    values, weights = np.full(shape, np.nan, dtype), np.zeros(shape)
    for row, weights_of_row, points in zip(values, weights, series, strict=True):
        row[: len(points.values)], weights_of_row[: len(points.values)] = points.values, points.weights
    probed = _without_false_ties(sketch(values, weights, omit=True), series)
    status = np.where(tallies.has_infinity[block], Status.NON_FINITE.value, probed.status)
    return probed._replace(status=status), np.array([points.is_coarse for points in series])
