"""Taking from the counts what no smooth estimate can follow: a sharp edge, a gap, a far cluster or an outlier.

The method is shrinkage of the histogram towards the smooth estimate. Each cell keeps a share of its expected count, and
takes the rest from its observed one. That share is near 1 wherever the Poisson deviance shows that chance explains the
difference, and it changes continuously with the counts.
"""

from __future__ import annotations

from mqjax._autofit.backend import Numbers, differences, largest, logistic, outward, pad, ramp, running_total
from mqjax._autofit.lookup import interpolate
from mqjax._autofit.tilt import deviance
from mqjax._runtime.libraries import module_of

_WIDEST_GAP = 6.0  # the count expected between two neighbouring values, which chance gives to 1 gap in 400
_LEFT_IN_GAP = 1.5  # the count that a far wider gap keeps
_SIGNIFICANT = 6.0  # the mean deviance of neighbouring cells that chance can't explain
_SURPRISE = 7.0  # the log odds against one cell having a rate of its own, as an outlier's does
_LEAST_PART = 0.05  # of an outlier, whose surprise is scaled up to that of the whole
_UNFORESEEN = 6.0  # the log of a count over the first guess's, beyond which it belongs to a cluster of its own
_OCCUPIED = 0.1  # the count from which that applies in full
_OVERCONFIDENCE = 2.0  # what it gains for each e-fold of the size: a guess from many values is too sure of its tails
_MANY = 100  # the size from which those e-folds are counted
_EMPTY = 0.02  # the count that a cell keeps, if it was expected to hold values and holds none
_CLOSE = 1.2  # the most by which cumulative masses may miss the counts', over √n; a fit that is sound stays under 1
_BAND_ERRORS = 3.5  # the half width of the band around a small sample's CDF, in standard errors
_LARGE = 1.5e5  # the size at which it is half of that
_DEEP = 100.0  # with fewer values than this beyond an edge, a Pareto law is still better than the sample there
_LEAST_HELD = 0.02  # of a cell's mass, so that the density stays positive
_IN_MODE = (15.0, 40.0)  # the count beyond a gap from which it is a mode, and no longer a tail with holes in it
_PARTING = 4.0  # the e-folds by which each cell inside a gap weakens the say of what lies beyond it
_MOST_PARTING = 40.0  # in all, whose square float32 can still hold in a derivative
_TINY = 1e-15  # a count that keeps logarithms and quotients finite


def _thin_gaps(expected: Numbers, counts: Numbers) -> Numbers:
    """Lower the expected counts in a run of empty cells, which may be too many in all though few in each."""
    xp = module_of(counts)
    seen = running_total(counts)
    middles = (seen[:-1] + seen[1:]) / 2
    half_a_value_away = middles + outward(counts)[:, None] / 2
    before, after = interpolate(half_a_value_away, seen, running_total(expected))
    in_gap = xp.maximum(after - before, _WIDEST_GAP)
    kept = xp.maximum((_WIDEST_GAP / in_gap) ** 3, _LEFT_IN_GAP / in_gap)
    emptiness = 1 - ramp(counts, 0, 1)
    return expected * (1 - (1 - kept) * emptiness)


def _kept_among_neighbours(deviances: Numbers) -> Numbers:
    """The share that a cell keeps, given how badly it and the cells beside it fit, as at a sharp edge."""
    xp = module_of(deviances)
    before = xp.concatenate([deviances[:1], deviances[:-1]])
    after = xp.concatenate([deviances[1:], deviances[-1:]])
    local_mean = deviances / 2 + (before + after) / 4
    return _SIGNIFICANT / xp.maximum(local_mean, _SIGNIFICANT)


def _odds_against_outlier(deviances: Numbers, expected: Numbers, counts: Numbers) -> Numbers:
    """As a logarithm. An outlier that two cells share is as surprising as one that is whole."""
    xp = module_of(counts)
    part = xp.where(counts > expected, xp.clip(counts, _LEAST_PART, 1), 1)
    return _SURPRISE - deviances / 2 / part


def _odds_against_cluster(first_guess: Numbers, counts: Numbers, size: Numbers) -> Numbers:
    """As a logarithm. Where the first guess saw no chance of a value, the counts are all there is to go on."""
    xp = module_of(counts)
    unforeseen = xp.log((counts + _TINY) / (size * first_guess + _TINY)) * ramp(counts, 0, _OCCUPIED)
    unforeseen -= _OVERCONFIDENCE * xp.log1p(size / _MANY)
    return 2 * (_UNFORESEEN - unforeseen)


def _kept_overall(masses: Numbers, counts: Numbers, size: Numbers) -> Numbers:
    """The share that every cell keeps, by Kolmogorov's distance, since small misfits of one sign may still add up."""
    xp = module_of(counts)
    distance = largest(xp.abs(xp.cumsum(masses - counts / size, axis=0)), 0) * xp.sqrt(size)
    return _CLOSE / xp.maximum(distance, _CLOSE)


def follow_counts(masses: Numbers, first_guess: Numbers, counts: Numbers) -> Numbers:
    """The masses, moved towards the counts wherever chance can't explain those. Each array has a row a cell."""
    xp = module_of(counts)
    size = counts.sum(0)
    expected = _thin_gaps(size * masses, counts) + _TINY
    observed = counts + _EMPTY * expected / (1 + expected)
    deviances = deviance(counts, expected)

    odds = xp.minimum(
        _odds_against_outlier(deviances, expected, counts), _odds_against_cluster(first_guess, counts, size)
    )
    kept = xp.minimum(_kept_among_neighbours(deviances), logistic(odds))
    blended = kept * expected + (1 - kept) * observed
    masses = blended / blended.sum(0)

    kept = _kept_overall(masses, counts, size)
    return kept * masses + (1 - kept) * observed / observed.sum(0)


def _beyond_edges(counts: Numbers) -> tuple[Numbers, Numbers]:
    """The totals below each inner edge, and above it."""
    xp = module_of(counts)
    return xp.cumsum(counts, axis=0)[:-1], xp.cumsum(counts[::-1], axis=0)[::-1][1:]


def weigh_modes(masses: Numbers, counts: Numbers) -> Numbers:
    """The masses, scaled so that each mode that a gap sets apart has its own share of the counts.

    Smoothing across a gap can give a small far mode a quarter too much. Each cell is scaled by the ratio of counts to
    masses over all the cells, of which those beyond a gap hardly count. So without a gap nothing changes.
    """
    xp = module_of(counts)
    emptiness = pad(1 - ramp(counts, 0, 1), 1, 1)
    is_in_gap = emptiness[:-2] * emptiness[1:-1] * emptiness[2:]
    below, above = _beyond_edges(pad(counts, 1, 1))
    divides = is_in_gap * ramp(xp.minimum(below[:-1], above[1:]), *_IN_MODE)
    parting = divides * (_MOST_PARTING / xp.maximum(divides.sum(0), _MOST_PARTING / _PARTING))
    remoteness = xp.exp(xp.cumsum(parting, axis=0) - parting / 2)

    def within_reach(amounts: Numbers) -> Numbers:
        behind = xp.cumsum(amounts * remoteness, axis=0) / remoteness
        ahead = xp.cumsum((amounts / remoteness)[::-1], axis=0)[::-1] * remoteness
        return behind + ahead - amounts

    size = counts.sum(0)
    scaled = masses * (within_reach(counts) + 1) / (within_reach(size * masses) + 1)
    return scaled / scaled.sum(0)


def hold_to_counts(masses: Numbers, counts: Numbers) -> Numbers:
    """The masses, with the CDF at each edge held in a band around the sample's own.

    A smooth estimate has a bias that no sample size removes. So the band narrows faster than the sampling error does,
    and a very large sample gets its own quantiles back.
    """
    xp = module_of(counts)
    size = counts.sum(0)
    seen_below, seen_above = _beyond_edges(counts)
    below, above = _beyond_edges(size * masses)
    miss = xp.where(seen_below < seen_above, below - seen_below, seen_above - above)

    variance = seen_below * (seen_above / size)
    errors = _BAND_ERRORS / (1 + size / _LARGE * variance / (variance + _DEEP))
    band = errors * xp.sqrt(variance + 1)
    shift = xp.clip(miss, -band, band) - miss
    held = xp.maximum(masses + differences(pad(shift, 1, 1)) / size, _LEAST_HELD * masses)
    return held / held.sum(0)
