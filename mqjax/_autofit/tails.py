"""The tails, by peaks over threshold: generalised Pareto laws above three thresholds on each side.

A smooth correction of the first guess can't change the shape of a tail, however many values there are. So the outer
cells take their masses from these laws instead, each as far as the counts support it. The thresholds go deeper as the
sample grows, while the counts beyond them grow too, so the estimate tends to the truth for any regular tail.

Above its threshold, a law has the cumulative hazard log(1 + θx) / ξ. For a given θ the likeliest ξ has a closed form,
and θ is averaged over a grid by its posterior. The likelihood is that of a few order statistics, the *rungs*.

Both sides are handled as upper tails, side by side in one batch of twice the size. A *depth* is a count of the values
that lie further out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    Numbers,
    column,
    differences,
    divide,
    gather,
    interpolate,
    least_width,
    logistic,
    module,
    pad,
    ramp,
    running_maximum,
    scan,
    softmax,
)
from mqjax._autofit.ties import Points

HEAVIEST = 0.45  # the greatest shape of a tail beyond the sample, within which the variance is finite too
LIGHTEST = 0.02  # and the least, so that no value is absurdly unlikely

# Where the thresholds lie. These constants and the next two groups were tuned as docs/autofit.md describes.
_SHARE = 0.47  # of a small sample, beyond the first threshold
_PLENTY = 1000.0  # the size beyond which that share falls
_DECAY = 0.63  # the power of the size by which it then falls
_DEEPER = 5.3  # each further threshold has this many times fewer values beyond it
_TOP = 0.56  # the depth given to the most extreme value. Its expected log depth is that of 0.56

# The prior on the shape is Student's t.
_PRIOR_SHAPE = 0.18
_PRIOR_SCALE = 0.31
_PRIOR_DF = 5.0

# The log odds that a law replaces what came before it.
_ODDS = (0.7, -1.0, -1.5)  # for each threshold, before the counts are seen, in a sample of size `_PLENTY`
_ODDS_BY_SIZE = (0.35, 0.4, 0.0)  # for each e-fold of the size
_TEMPER = 0.7  # the share that counts of the log likelihood that the law gains
_HANDOVER = 2.5  # the hazard over which a law takes over, from its threshold outward
_DOUBT = 0.8  # standard errors added to the shape past the last rung, where it is least known
_MOST_TRUST = 0.98  # the rest insures against a law that ends too soon

_RUNGS = 14  # with fewer, a large sample's shape is read less well than L-moments read it
_FENCE = 8.0  # outliers are drawn in to this many times the excess at `_FENCE_DEPTH`, so that two can't set the shape
_FENCE_DEPTH = 2.5
_SEARCH = np.linspace(-1, 1, 9)  # the grid of log(1 + θ)
_PASSES = 2  # it is laid wide, and then about the posterior; a third pass gains only 1%
_BLUR = 0.4  # the posterior's least deviation, in steps of the grid, or its mean would jump from node to node
_FLOOR = 0.02  # a count added to each cell's expectation, so that one stray value can't decide between laws
_SURE = 1.65  # standard errors by which a shape must pass `HEAVIEST` to be reported
_BUNCHED = 0.3  # the top five values of a heavy tail span more than this share of their excess, 99 times in 100


class Tails(NamedTuple):
    masses: Numbers  # of the cells, between those of what lies beyond the grid on each side
    too_heavy: Numbers  # whether either tail seems heavier than `HEAVIEST`


class _Rungs(NamedTuple):
    """Each has shape (rungs, thresholds, 2 · batch), from the threshold outward, evenly in the log of the depth."""

    depths: Numbers
    values: Numbers

    def excess_at(self, depth: float) -> Numbers:
        """Over the threshold. It is read at least a third of the way out, so that it isn't 0 in a small sample."""
        xp = module(self.values)
        share = xp.log(self.depths[0] / depth) / xp.log(self.depths[0] / self.depths[-1])
        position = (_RUNGS - 1) * xp.maximum(share, 1 / 3)
        nearness = xp.maximum(1 - xp.abs(column(np.arange(_RUNGS), position)[..., None] - position), 0)
        return (nearness * (self.values - self.values[0])).sum(0)


class _Law(NamedTuple):
    """One for each threshold, as (thresholds, 2 · batch)."""

    depth: Numbers  # of the threshold
    threshold: Numbers
    extent: Numbers  # from the threshold to the last rung, which is the unit of x
    theta: Numbers
    rate: Numbers  # of the hazard, at the threshold

    @property
    def shape(self) -> Numbers:
        return self.theta / self.rate


class _Search(NamedTuple):
    """A range of log(1 + θ)."""

    centre: Numbers
    reach: Numbers


def _as_upper_tails(array: Numbers, sign: int = 1) -> Numbers:
    """From (entries, batch) in increasing order, to (entries, 2 · batch): the mirror image, and then the array."""
    return module(array).concatenate([sign * array[::-1], array], axis=-1)


def _log1p_over(theta: Numbers, x: Numbers) -> Numbers:
    """log(1 + θx) / θ, which is x at θ = 0. θ is kept away from there, where the derivative would be all rounding."""
    xp = module(x)
    least = float(np.finfo(x.dtype).eps) ** 0.5
    theta = xp.where(xp.abs(theta) < least, least, theta)
    return xp.log1p(theta * x) * (1 / theta)


def _find_rungs(points: Points, size: Numbers) -> _Rungs:
    """The sample is interpolated between the middles of its ties, which undoes rounding."""
    xp = module(size)
    first = _SHARE * size * (1 + size / _PLENTY) ** -_DECAY
    starts = xp.maximum(first * column(_DEEPER ** -np.arange(len(_ODDS), dtype=float), size), 2)
    progress = column(np.linspace(0, 1, _RUNGS), size)[..., None]
    depths = starts ** (1 - progress) * _TOP**progress

    weights = _as_upper_tails(points.weights)
    values = _as_upper_tails(points.values, -1)
    middles = xp.cumsum(weights[::-1], axis=0)[::-1] - weights / 2 + (_TOP - 0.5)
    # A value with no weight, such as an atom, takes the place of its inner neighbour.
    present = weights > 0
    position = xp.where(present, column(np.arange(len(values)), values), 0)
    owner = xp.maximum(running_maximum(position), present.argmax(0)).astype(np.int32)
    return _Rungs(depths, interpolate(-depths, -gather(middles, owner), gather(values, owner)))


def _fit_laws(rungs: _Rungs) -> _Law:
    xp = module(rungs.values)
    excess = xp.minimum(rungs.values - rungs.values[0], _FENCE * rungs.excess_at(_FENCE_DEPTH))
    extent = xp.maximum(excess[-1], least_width(excess))
    apart = 1e-5 * column(np.linspace(0, 1, _RUNGS), excess)[..., None]  # rungs that tie would have no likelihood
    x = divide(excess, extent) * (1 - 1e-5) + apart
    steps = xp.maximum(differences(x), 1e-7)
    counts = -differences(rungs.depths)
    total = counts.sum(0)
    span = xp.log(rungs.depths[0] / rungs.depths[-1])
    exposure = counts * ((_RUNGS - 1) / span)

    def profile(growth: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """For log(1 + θ) = growth: θ, the likeliest rate, and the hazard between rungs over that rate."""
        theta = xp.expm1(growth)
        at_start = (1 - x[:-1]) + x[:-1] * xp.exp(growth)[..., None, :, :]
        hazards = _log1p_over(theta[..., None, :, :], steps / at_start)
        return theta, total / (exposure * hazards).sum(-3), hazards

    def narrow(search: _Search, _: Numbers) -> tuple[_Search, tuple[()]]:
        growth = xp.clip(search.centre + search.reach * column(_SEARCH, span)[..., None], -12, 25)
        theta, rate, hazards = profile(growth)
        log_likelihood = (counts * xp.log(hazards)).sum(-3) + total * xp.log(rate)
        surprise = ((theta / rate - _PRIOR_SHAPE) / _PRIOR_SCALE) ** 2
        log_prior = -(_PRIOR_DF + 1) / 2 * xp.log1p(surprise / _PRIOR_DF)
        spacing = search.reach * (_SEARCH[1] - _SEARCH[0]).item()
        resolved = xp.minimum(1, (span / (_BLUR * spacing)) ** 2 / total)
        # The prior is on the shape, so each node stands for the range of shapes around it.
        gaps = pad(xp.abs(differences(theta / rate)), 1, 1)
        posterior = softmax(resolved * (log_likelihood + log_prior) + xp.log(gaps[:-1] + gaps[1:] + 1e-6))
        centre = (posterior * growth).sum(0)
        deviation = xp.sqrt((posterior * (growth - centre) ** 2).sum(0) + (spacing / 4) ** 2)
        return _Search(centre, 2.5 * deviation), ()

    shapes_from_minus_to_plus_two = _Search(0.3 * span, 1.7 * span)
    found = scan(narrow, shapes_from_minus_to_plus_two, np.arange(_PASSES), span)[0]
    theta, rate, _ = profile(found.centre)
    return _Law(rungs.depths[0], rungs.values[0], extent, theta, rate)


def _depths_beyond(law: _Law, edges: Numbers) -> Numbers:
    """The count that one law expects beyond each edge. Past the last rung, its shape is kept within our limits."""
    xp = module(edges)
    x = divide(xp.clip(edges - law.threshold, 0, 1e6 * law.extent), law.extent)
    within = _log1p_over(law.theta, xp.minimum(x, 1)) * law.rate
    last_rate = xp.minimum(law.rate / (1 + law.theta), 1e6)
    past = xp.maximum(x - 1, 0) * last_rate
    shape = xp.clip(law.shape + _DOUBT / xp.sqrt(law.depth), LIGHTEST, HEAVIEST)
    return law.depth * xp.exp(-xp.minimum(within + xp.log1p(shape * past) / shape, 40))


def _blend_in(
    law: _Law, prior_odds: Numbers, expected: Numbers, seen: Numbers, edges: Numbers, room: Numbers
) -> Numbers:
    """Move the expected counts, of the cells and of what lies beyond them, towards one law's."""
    xp = module(edges)
    beyond = _depths_beyond(law, edges)
    own = xp.concatenate([xp.maximum(-differences(beyond), 0), room * beyond[-1:]])
    say = ramp(xp.log(law.depth / beyond), 0, _HANDOVER)
    change = say * (own - expected)
    gain = (seen * xp.log((expected + change + _FLOOR) / (expected + _FLOOR)) - change).sum(0)
    odds = prior_odds + _TEMPER * gain
    has_values = ramp(law.depth, 2, 4)
    return expected + _MOST_TRUST * logistic(odds) * has_values * change


def _is_too_heavy(laws: _Law, rungs: _Rungs) -> Numbers:
    """Whether a law's shape is surely too great, and the values further out bear that out.

    A pile near the threshold, or a far cluster, also gives a large shape. But a pile has a lighter tail above the next
    threshold, and a cluster's values are bunched.
    """
    xp = module(laws.depth)
    excess = (laws.shape - HEAVIEST) * xp.sqrt(laws.depth) / (1 + HEAVIEST)  # in standard errors
    borne_out = xp.concatenate([excess[1:] > 0, xp.ones_like(excess[:1], bool)])
    is_spread = rungs.values[-1] - rungs.values[0] > (1 + _BUNCHED) * rungs.excess_at(4.5)
    return ((excess > _SURE) & borne_out & is_spread).any(0)


def fit_tails(masses: Numbers, counts: Numbers, edges: Numbers, points: Points, room: Numbers) -> Tails:
    """`masses` and `counts` have an entry for what lies beyond the grid on each side. `room` is 0 where nothing can."""
    xp = module(edges)
    size = xp.tile(points.weights.sum(0), 2)
    rungs = _find_rungs(points, size)
    laws = _fit_laws(rungs)

    seen = _as_upper_tails(counts)[1:]
    outward_edges = _as_upper_tails(edges, -1)
    expected = body = size * _as_upper_tails(masses)[1:]
    odds = column(_ODDS, size) + column(_ODDS_BY_SIZE, size) * xp.log(size / _PLENTY)
    for prior_odds, *law in zip(odds, *laws, strict=True):
        expected = _blend_in(_Law(*law), prior_odds, expected, seen, outward_edges, room.reshape(-1))

    lower, upper = xp.split((expected - body) / size, 2, axis=-1)
    blended = masses + pad(lower[::-1], 0, 1) + pad(upper, 1, 0)
    blended = xp.maximum(blended, 1e-3 * masses)  # both sides may have lowered the same cell
    return Tails(blended / blended.sum(0), xp.any(_is_too_heavy(laws, rungs).reshape(2, -1), axis=0))
