"""The sum of independent distributions, two at a time, each held as its quantiles on one grid of normal scores.

Write X = Q₁(Φ(z₁)) and Y = Q₂(Φ(z₂)), and turn the plane of the two scores by 45°. Along each diagonal, on which
z₁ − z₂ is fixed, X + Y rises. So it is a quantile function there, whose table is a sum of the two tables with one
shifted, and X + Y is a pool of those with normal weights. The trapezoidal rule across the diagonals converges very
fast. Nothing here has a scale, so heavy tails and members of any size are treated alike.

An atom at a member's least value, such as no claim at all, is kept apart and is exact. Any other is smoothed, which
would bias the sum, so each table is slid along the scores until it has its exact mean.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from mqjax._distribution.tabulated import curve_through, in_order
from mqjax._numerics.elementary import finite_or_zero, within_unit
from mqjax._numerics.level import Level
from mqjax._numerics.student import normal_quantile
from mqjax._numerics.tables import count_at_most, take
from mqjax.bases._curve import Curve, interpolate

_STEP = 0.2
SCORES = _STEP * np.arange(-35, 36)  # out to 1e-12 from each end
_TRUSTED = np.abs(SCORES) < 5.7  # to 1e-8. Beyond that, the ends of the grid have crept into a sum of many
_SHIFTS = np.arange(-23, 24)  # of the diagonals, in steps: far enough for one score to reach 6.5 while the other is 0
_DIAGONAL_WEIGHTS = special.softmax(-((_STEP * _SHIFTS) ** 2))
_MASSES = special.softmax(-(SCORES**2) / 2)
HEAVIEST_WITH_MEAN = 0.5  # the tail index up to which the grid holds all but 1e-6 of the mean
_NEGLIGIBLE_ATOM = 1e-6  # a lighter one needs no values of its own at which to take the sum's CDF
_MOST_CURVATURE = 16.0  # the most that the rises on either side of a step are believed to differ by, as a ratio
_LEAST_RATE = 1e-6  # stands for a straight line
_JUST_BELOW = 8  # in roundings


class Summand(NamedTuple):
    """It equals `floor` with probability `p`. Otherwise, with probability `q`, it has `values` at the `SCORES`."""

    floor: Array
    p: Array
    q: Array
    values: Array
    mean: Array  # of those values, exactly; infinite if the tails are too heavy for the grid to show it


def _scores_at(row: Array, x: Array) -> Array:
    """The inverse of one table. Within a step it is an exponential, bent as the steps on either side suggest."""
    rises = jnp.diff(row)
    before = jnp.concatenate([rises[:1], rises[:-1]])
    after = jnp.concatenate([rises[1:], rises[-1:]])
    is_smooth = (before > 0) & (after > 0)
    ratio = jnp.where(is_smooth, after, 1) / jnp.where(is_smooth, before, 1)
    rates = jnp.log(jnp.clip(ratio, _MOST_CURVATURE**-2, _MOST_CURVATURE**2)) / 2
    rates = jnp.where(jnp.abs(rates) < _LEAST_RATE, _LEAST_RATE, rates)

    step = count_at_most(lax.stop_gradient(row[1:-1]), lax.stop_gradient(x))
    start, rise, rate, growth = (take(table, step) for table in (row, rises, rates, jnp.expm1(rates)))
    share = jnp.where(rise > 0, (x - start) / jnp.where(rise > 0, rise, 1), x >= start)
    share = within_unit(share)
    return float(SCORES[0]) + _STEP * (step + jnp.log1p(share * growth) / rate)


def _targets(first: Summand, second: Summand, alone: Array, weights: Array) -> Array:
    """Values that span the sum. They start from where one summand `alone` is off its floor, if that matters."""
    together = first.values + second.values
    lowest = jnp.where(weights[:, None] > _NEGLIGIBLE_ATOM, alone, together).min(0)
    return lowest + special.ndtr(SCORES).astype(together.dtype) * (together - lowest)


def _with_mean(values: Array, mean: Array) -> Array:
    """Each value is moved the same share of the way to a neighbour, which keeps their order and any bound."""
    masses = _MASSES.astype(values.dtype)
    lacking = jnp.where(jnp.isfinite(mean), (masses * (finite_or_zero(mean) - values)).sum(), 0)
    rises = jnp.diff(values)
    room = jnp.where(lacking > 0, jnp.append(rises, rises[-1]), jnp.append(rises[0], rises))
    reach = (masses * room).sum()
    return values + room * jnp.clip(lacking / jnp.where(reach > 0, reach, 1), -1, 1)


def _diagonals(first: Array, second: Array) -> Array:
    """A row for each shift: the first table moved that far up, plus the second moved as far down."""
    positions = np.arange(len(SCORES), dtype=np.int32)
    shifts = _SHIFTS[:, None].astype(np.int32)
    last = len(SCORES) - 1
    return take(first, np.clip(positions + shifts, 0, last)) + take(second, np.clip(positions - shifts, 0, last))


def _below_ties(targets: Array) -> Array:
    """Equal targets are an atom. All but the last move just below it, where they find its lower edge."""
    limits = jnp.finfo(targets.dtype)
    is_tied = jnp.append(targets[:-1] == targets[1:], False)
    nudge = _JUST_BELOW * limits.eps * jnp.abs(targets) + limits.tiny
    return targets - lax.stop_gradient(jnp.where(is_tied, nudge, 0))


def _pooled_scores(alone: Array, diagonals: Array, weights: Array, x: Array) -> Array:
    """The normal score of each x in the pool of these tables."""
    # A diagonal passes a step of both scores at once, which is √2 steps of its own.
    stretch = np.append(np.ones(len(alone)), np.full(len(diagonals), math.sqrt(2))).astype(x.dtype)
    scores = stretch[:, None] * jax.vmap(_scores_at, (0, None))(jnp.concatenate([alone, diagonals]), x)

    is_low = scores < 0
    smaller = lax.erfc(jnp.where(is_low, -scores, scores) / math.sqrt(2)) / 2
    below = (weights[:, None] * jnp.where(is_low, smaller, 1 - smaller)).sum(0)
    above = (weights[:, None] * jnp.where(is_low, 1 - smaller, smaller)).sum(0)
    return in_order(normal_quantile(Level.from_pair(below, above)))


def _exact_mean(first: Summand, second: Summand, cases: Array, q: Array) -> Array:
    both = first.mean + second.mean
    means = finite_or_zero(jnp.stack([first.mean + second.floor, second.mean + first.floor, both]))
    return jnp.where(jnp.isfinite(both) & (q > 0), (cases * means).sum(), jnp.inf)


def _add(first: Summand, second: Summand) -> Summand:
    """The sum is off its floor in three `cases`: the first summand alone is off its own, the second is, or both are."""
    dtype = first.values.dtype
    q = first.q + first.p * second.q
    cases = jnp.stack([first.q * second.p, first.p * second.q, first.q * second.q]) / jnp.where(q > 0, q, 1)
    weights = jnp.concatenate([cases[:2], jnp.where(q > 0, cases[2], 1) * _DIAGONAL_WEIGHTS.astype(dtype)])
    alone = jnp.stack([first.values + second.floor, second.values + first.floor])

    targets = in_order(_targets(first, second, alone, cases[:2]))
    reached = _pooled_scores(alone, _diagonals(first.values, second.values), weights, _below_ties(targets))
    values = in_order(interpolate(reached, targets, jnp.asarray(SCORES, dtype)))

    mean = _exact_mean(first, second, cases, q)
    return Summand(first.floor + second.floor, first.p * second.p, q, _with_mean(values, mean), mean)


def _add_all(summands: Summand) -> Summand:
    """As a balanced tree, so that errors add up over its depth alone. Each sum joins the back of a queue."""
    count = len(summands.floor)
    queue = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf[1:]]), summands)

    def add_next(queue: Summand, step: Array) -> tuple[Summand, None]:
        first, second = (Summand._make(leaf[2 * step + offset] for leaf in queue) for offset in (0, 1))
        both = jax.checkpoint(_add)(first, second)
        return jax.tree.map(lambda leaf, new: leaf.at[count + step].set(new), queue, both), None

    if count > 1:
        queue, _ = lax.scan(add_next, queue, jnp.arange(count - 1, dtype=jnp.int32))
    return Summand._make(leaf[-1] for leaf in queue)


def independent_sum(summands: Summand, indices: Array, support: Array) -> Curve:
    """Of summands along the first axis. `indices` and `support` are the sum's."""
    total = _add_all(summands)
    dtype = total.values.dtype
    p, q = (special.ndtr(side * SCORES[_TRUSTED]).astype(dtype) for side in (1, -1))
    scores = normal_quantile(Level.from_pair(total.p + total.q * p, jnp.maximum(total.q * q, jnp.finfo(dtype).tiny)))
    values = total.values[_TRUSTED]
    # A first node on the lower bound makes all below it an atom.
    has_atom = total.p > p[0]
    values = values.at[0].set(jnp.where(has_atom, support[0], values[0]))
    return curve_through(scores, values, indices, support)
