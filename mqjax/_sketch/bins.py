"""The bins of a batch of series, in NumPy and in float64.

A value's *key* is its bits, arranged so that keys sort as values do. Values whose keys agree but for the last few bits
share a *bin*, and each series drops just enough bits to have no more than a given number of bins. So a bin is a fixed
share of its values wide, as in DDSketch, but that share adapts to the series, as in UDDSketch.

How many bits are dropped depends only on which values a series holds. Every field of a bin is a sum, a least or a
greatest. That is why the order of merging doesn't matter.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

KEY_BITS = 64
_MAGNITUDE = np.iinfo(np.int64).max  # all the bits but the sign
_BLOCK = 2**17  # bins that are merged at once, which then stay in cache


class Bins(NamedTuple):
    """Each field has an entry for each bin: those of the first series in order, then those of the second, and so on.

    An atom may lie inside a bin, where no sum or extreme shows it. So a bin also names its *mode*: the value that was
    tied most often in any one of the pieces that it was merged from.
    """

    low: np.ndarray  # the least value
    high: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    low_count: np.ndarray  # of the least value alone
    high_count: np.ndarray
    mode: np.ndarray
    mode_ties: np.ndarray  # in that piece. If no value was tied, it and the fields beside it are 0
    mode_share: np.ndarray  # of that piece's series

    def at(self, index: np.ndarray | slice) -> Bins:
        return Bins._make(field[index] for field in self)


class Tallies(NamedTuple):
    """Each field has an entry for each series."""

    length: np.ndarray  # the number of its bins
    dropped: np.ndarray  # bits
    squares: np.ndarray  # the sum of its squared weights
    has_shares: np.ndarray  # whether any weight is under 1
    has_infinity: np.ndarray


class Binned(NamedTuple):
    bins: Bins
    tallies: Tallies

    @property
    def offsets(self) -> np.ndarray:
        """Where each series' bins begin, and then where the last end."""
        return np.append(0, np.cumsum(self.tallies.length))

    def totals(self) -> np.ndarray:
        series = np.repeat(np.arange(len(self.tallies.length)), self.tallies.length)
        return np.bincount(series, self.bins.count, len(self.tallies.length))

    def landmarks(self) -> np.ndarray:
        """Of each series: its least value, its greatest, and the one furthest from whole that it is known to hold."""
        found = np.full((len(self.tallies.length), 3), np.nan)
        for row, (start, stop) in zip(found, itertools.pairwise(self.offsets), strict=True):
            if stop > start:
                known = np.append(self.bins.low[start:stop], self.bins.high[start:stop])
                row[:] = known[0], known[-1], known[np.abs(known - np.round(known)).argmax()]
        return found

    def take(self, positions: np.ndarray) -> Binned:
        """These series, with an empty one for each position of −1."""
        if np.array_equal(positions, np.arange(len(self.tallies.length))):
            return self
        tallies = Tallies._make(np.append(field, np.zeros(1, field.dtype))[positions] for field in self.tallies)
        moves = self.offsets[positions] - (np.cumsum(tallies.length) - tallies.length)
        return Binned(self.bins.at(np.repeat(moves, tallies.length) + np.arange(tallies.length.sum())), tallies)


def keys_of(values: np.ndarray) -> np.ndarray:
    """The bits of a negative value run the wrong way, so they are flipped."""
    bits = values.view(np.int64)
    return bits ^ ((bits >> (KEY_BITS - 1)) & _MAGNITUDE)


def values_of(keys: np.ndarray) -> np.ndarray:
    return keys_of(keys.view(np.float64)).view(np.float64)


def end_to_end(parts: Sequence[Binned]) -> Binned:
    """The series of all the parts, in their order."""
    if len(parts) == 1:
        return parts[0]
    bins, tallies = zip(*parts, strict=True)
    return Binned(Bins._make(_joined(bins)), Tallies._make(_joined(tallies)))


def _joined(records: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    return [np.concatenate(fields) for fields in zip(*records, strict=True)]


def of_rows(rows: np.ndarray, weights: np.ndarray | None, size: int) -> Binned:
    """One series for each row. A value that is NaN, or whose weight is NaN or 0, is absent."""
    values = np.add(rows, 0.0, dtype=np.float64)  # adding 0 turns −0 into 0
    if weights is not None:
        values[~(weights > 0)] = np.nan
    is_infinite = np.isinf(values)
    values[is_infinite] = np.nan
    if weights is None:
        values.sort()
    else:
        order = np.argsort(values)
        values, weights = np.take_along_axis(values, order, 1), np.take_along_axis(weights, order, 1)
    is_present = ~np.isnan(values)
    is_new = is_present.copy()
    is_new[:, 1:] &= values[:, 1:] != values[:, :-1]

    lengths = np.count_nonzero(is_new, axis=1)
    starts = np.flatnonzero(is_new[is_present])
    counts = ties = np.diff(starts, append=np.count_nonzero(is_present)).astype(np.float64)
    totals = squares = np.count_nonzero(is_present, axis=1).astype(np.float64)
    has_shares = np.zeros(len(rows), bool)
    if weights is not None:
        weights = np.where(is_present, weights, 0).astype(np.float64)
        totals, squares, has_shares = weights.sum(1), (weights**2).sum(1), ((weights < 1) & is_present).any(1)
        counts = np.add.reduceat(weights[is_present], starts)
        ties = np.where(np.repeat(has_shares, lengths), ties, counts)  # one heavy weight among shares is no tie

    distinct = values[is_new]
    ties = np.where(ties >= 2, ties, 0).astype(np.float32)
    shares = np.where(ties, counts / np.repeat(totals, lengths), 0).astype(np.float32)
    points = Bins(distinct, distinct, counts, counts, counts, np.where(ties, distinct, 0), ties, shares)
    tallies = Tallies(lengths, np.zeros(len(rows), np.int64), squares, has_shares, is_infinite.any(1))
    exact = Binned(points, tallies)
    return exact if lengths.max(initial=0) <= size else _coarsened(exact, size)


def merged(parts: Sequence[Binned], size: int) -> Binned:
    """Of parts that have the same series, in the same order."""
    fields: list[Any] = [np.array(field) for field in zip(*(part.tallies for part in parts), strict=True)]
    lengths, dropped, squares, has_shares, has_infinity = fields
    tallies = Tallies(
        lengths.sum(0), dropped.max(0), np.sort(squares, axis=0).sum(0), has_shares.any(0), has_infinity.any(0)
    )
    offsets = np.pad(np.cumsum(lengths, axis=1), ((0, 0), (1, 0)))
    cuts = np.flatnonzero(np.diff(offsets.sum(0)[:-1] // _BLOCK)) + 1

    blocks = []
    for start, stop in zip([0, *cuts], [*cuts, len(tallies.length)], strict=True):
        own = [part.bins.at(slice(each[start], each[stop])) for part, each in zip(parts, offsets, strict=True)]
        bins = Bins._make(_joined(own))
        numbers = np.arange(stop - start, dtype=np.min_scalar_type(stop - start))  # small integers sort fastest
        series = np.repeat(np.tile(numbers, len(parts)), lengths[:, start:stop].ravel())
        of_block = Tallies._make(field[start:stop] for field in tallies)
        blocks.append(_coarsened(Binned(bins.at(_order(bins, series)), of_block), size))
    return end_to_end(blocks)


def _order(bins: Bins, series: np.ndarray) -> np.ndarray:
    """By series, and then by value. Sums of fractions depend on their order, so then nothing is left to chance."""
    if (bins.count != np.floor(bins.count)).any():
        return np.lexsort((bins.high_count, bins.low_count, bins.count, bins.low, series))
    by_value = np.argsort(bins.low)
    return by_value[np.argsort(series[by_value], kind="stable")]


def _coarsened(given: Binned, size: int) -> Binned:
    """With as many more bits dropped as it takes. The bins are in order of their least values, and may overlap."""
    bins, tallies = given
    firsts = given.offsets[:-1][tallies.length > 0]
    parting = _parting_bits(bins.low)
    parting[firsts] = KEY_BITS + 1

    # A bin begins wherever two neighbours part at a bit that is kept.
    series = np.repeat(np.arange(len(tallies.length)) * (KEY_BITS + 2), tallies.length)
    by_bit = np.bincount(series + parting, minlength=len(tallies.length) * (KEY_BITS + 2)).reshape(-1, KEY_BITS + 2)
    lengths = np.cumsum(by_bit[:, :0:-1], axis=1)[:, ::-1]  # for each number of dropped bits
    dropped = np.maximum((lengths > size).sum(1), tallies.dropped)
    starts = np.flatnonzero(parting > np.repeat(dropped.astype(parting.dtype), tallies.length))
    length = lengths[np.arange(len(dropped)), dropped]
    return Binned(_pooled(bins, starts), tallies._replace(length=length, dropped=dropped))


def _parting_bits(values: np.ndarray) -> np.ndarray:
    """The highest bit, counted from 1, in which each key differs from the one before it; 0 if it is the same."""
    bits = values.view(np.uint64)  # two keys of one sign differ where their values' bits do
    differences = np.zeros_like(bits)
    np.bitwise_xor(bits[1:], bits[:-1], out=differences[1:])
    differences &= ~(differences >> np.uint64(1))  # so that it can't round up to the next power of two
    return np.frexp(differences.astype(np.float64))[1]


def _pooled(bins: Bins, starts: np.ndarray) -> Bins:
    """Each run of bins as one."""
    if len(starts) == len(bins.low):
        return bins
    runs = np.diff(starts, append=len(bins.low))

    def count_of(value: np.ndarray, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(counts * (values == np.repeat(value, runs)), starts)

    low, high = bins.low[starts], np.maximum.reduceat(bins.high, starts)
    counts = np.add.reduceat(bins.count, starts), count_of(low, bins.low, bins.low_count)
    return Bins(low, high, *counts, count_of(high, bins.high, bins.high_count), *_modes(bins, starts, runs))


def _modes(bins: Bins, starts: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each run, the one with the most ties; then with the greatest share; and then the greatest."""
    ties = np.maximum.reduceat(bins.mode_ties, starts)
    if not ties.any():
        return np.zeros(len(starts)), ties, ties
    is_best = bins.mode_ties == np.repeat(ties, runs)
    share = np.maximum.reduceat(bins.mode_share * is_best, starts)
    is_best &= bins.mode_share == np.repeat(share, runs)
    mode = np.maximum.reduceat(np.where(is_best, bins.mode, -np.inf), starts)
    return np.where(ties > 0, mode, 0), ties, np.where(ties > 0, share, 0)
