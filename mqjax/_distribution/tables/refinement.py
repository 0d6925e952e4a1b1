"""From a law to its table, by adaptive refinement.

Each round cuts every doubtful piece in three, and asks the law for the CDF at the two new nodes. By how much the curve
missed those is the table's check of itself: the pieces around a miss are doubtful in the next round. So nodes gather at
modes, kinks and the edges of gaps, on whatever scale those have, and the cost follows the number of nodes used.

The search has no derivative. Afterwards each node is made to move as the atoms and seeds around it do, and its score
takes the derivative of the CDF along that motion.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from scipy import special

from mqjax._distribution.tables.law import Law
from mqjax._distribution.tables.start import Start, moving_start, start_of, to_half
from mqjax._distribution.tables.table import LAST_SCORE, NODES, Table, log_slopes_of
from mqjax._numerics.level import Level
from mqjax._numerics.student import normal_quantile
from mqjax._numerics.tables import count_at_most, running_maximum, take
from mqjax._runtime import device
from mqjax._runtime.fusion import once
from mqjax._runtime.loops import any_in_batch, sum_of_blocks, varying_like
from mqjax._runtime.vmapping import with_derivative_of
from mqjax.bases._curve import Piece, bends_from_slopes, smooth_bends

_LEAST_MASS = float(special.ndtr(-LAST_SCORE))
_MOST_ROUNDS = 128  # each narrows a piece at least threefold, so these cross 60 orders of magnitude
_WIDEST = 0.25  # in scores. Over a wider piece, the quadrature of a later sum would err by more than 1e-5
_STRICT_UP_TO = 3.5  # the score beyond which a probability is under 2e-4, and larger errors are allowed
_FARTHEST = 7.5  # nothing is refined or kept beyond this score, at 3e-14
_NEIGHBOURS = 2  # a miss casts doubt on this many pieces beyond its own, since a staircase may meet a curve by chance
_INHERITED = 1 / 27  # a third of a smooth piece has this share of its error. No luck is believed to beat that
_ROUGH_SHARE = 0.1  # of a piece's width. A smooth piece is missed by about a hundredth
_NOISE_ULPS = 2  # a miss that so many roundings of the value could explain is none
_LEAST_SHARE = 0.05  # of a piece's width, between a new node and an old one
_FRUGAL_SIZE = 5 * NODES // 8  # a larger table joins pieces up to the whole tolerance
_IDLE_SHARE = 1 / 64  # of the tolerance: pieces that together span less are joined
_LEAST_SLOPE = 1 / 32  # it keeps a joined piece far narrower than the widest
_WORST_FIRST = 3  # if cuts would take over a third of the room, only those within this factor of the worst are made
_LOOSENING = 2  # of the tolerance, each time that a table runs out of room
LOOSEST = 4e-3  # which a result may still have: 0.0016 in the CDF


class _Nodes(NamedTuple):
    """The last in use is repeated."""

    values: Array
    slack: Array
    scores: Array  # at a new node, what the curve predicts
    log_densities: Array
    doubts: Array  # of the piece after each node, in scores. Infinite until it has been checked
    size: Array


class _Queue(NamedTuple):
    """The nodes whose scores are yet to be asked for."""

    nodes: Array
    length: Array

    @classmethod
    def of_first(cls, count: Array) -> _Queue:
        return cls(jnp.arange(NODES, dtype=jnp.int32), count)


def tabulate(law: Law, tolerance: Array | float) -> Table:
    """A table that misses the law's normal scores by less than the tolerance, or else says by how much."""
    fixed = lax.stop_gradient(law)
    tolerance = lax.stop_gradient(jnp.asarray(tolerance, law.support.dtype))
    start = start_of(fixed, tolerance)
    nodes = _refined(fixed, start, tolerance)
    error = jnp.maximum(_errors(nodes).max(), fixed.error)

    nodes = _trimmed(nodes)
    values, scores, log_densities = with_derivative_of(_moving, _still)(law, start, nodes)
    bends = _bends(nodes._replace(values=values, scores=scores, log_densities=log_densities), law.is_whole)
    return Table(values, scores, *bends, nodes.size, law.support, law.tail_indices, law.is_whole, error)


class _Round(NamedTuple):
    number: Array
    nodes: _Nodes
    queue: _Queue
    tolerance: Array
    is_crowded: Array  # whether the last round left pieces uncut for want of room, and can still make some


def _refined(law: Law, start: Start, tolerance: Array) -> _Nodes:
    def next_round(last: _Round) -> _Round:
        nodes = _checked(law, last.nodes, last.queue, is_first=last.number == 0)
        own = jnp.where(last.is_crowded, jnp.minimum(_LOOSENING * last.tolerance, LOOSEST), last.tolerance)
        may_go_on = last.number + 1 < _MOST_ROUNDS
        nodes, queue, lacks_room = _rebuilt(nodes, law.is_whole, own, may_go_on)
        return _Round(last.number + 1, nodes, queue, own, is_crowded=lacks_room & (own < LOOSEST))

    zeros = jnp.zeros_like(start.values)
    nodes = _Nodes(start.values, start.slack, zeros, zeros, zeros + jnp.inf, start.size)
    rest = varying_like((nodes, _Queue.of_first(start.size), tolerance, jnp.array(False)), law)
    first = _Round(jnp.int32(0), *rest)
    return lax.while_loop(lambda last: any_in_batch((last.queue.length > 0) | last.is_crowded), next_round, first).nodes


def _in_use(size: Array) -> Array:
    return jnp.arange(NODES, dtype=jnp.int32) < size


def _filled(entries: Array, size: Array) -> Array:
    return jnp.where(_in_use(size), entries, entries[size - 1])


def _block_size() -> int:
    """Of the values that a law is asked about at once. A GPU takes no longer for many."""
    return 32 if device.is_cpu() else 256


def _ask(law: Law, values: Array, slack: Array, queue: _Queue) -> tuple[Array, Array, Array]:
    """At the nodes in the queue: 1, their scores, and their log densities. At the others, zeros."""
    size = _block_size()

    def of_block(block: Array) -> Array:
        index = block * size + jnp.arange(size, dtype=jnp.int32)
        node = take(queue.nodes, jnp.minimum(index, jnp.maximum(queue.length - 1, 0)))
        p, q, log_density = law.levels(take(values, node), take(slack, node))
        level = Level.from_pair(*(jnp.maximum(mass / (p + q), _LEAST_MASS) for mass in (p, q)))
        answers = jnp.stack([jnp.ones_like(p), normal_quantile(level), log_density])
        place = jnp.where(index < queue.length, node, NODES)
        return jnp.zeros((3, NODES), p.dtype).at[:, place].set(answers, mode="drop")

    was_asked, scores, log_densities = sum_of_blocks(of_block, queue.length, NODES, size)
    return was_asked > 0, scores, log_densities


def _checked(law: Law, nodes: _Nodes, queue: _Queue, is_first: Array) -> _Nodes:
    """With the true scores at the new nodes, and doubt cast around those that the curve missed."""
    is_new, scores, log_densities = _ask(law, nodes.values, nodes.slack, queue)
    scores = _filled(jnp.where(is_new, scores, nodes.scores), nodes.size)
    scores = -running_maximum(-scores[::-1])[::-1]  # from above, so that rounding takes nothing from an atom's bottom
    log_densities = jnp.where(is_new, log_densities, nodes.log_densities)

    misses = jnp.abs(scores - nodes.scores) - _rounding_noise(nodes.values, scores)
    misses = jnp.where(is_new & ~is_first, _discount(jnp.abs(scores)) * misses, 0)
    misses = once(jnp.pad(misses, (_NEIGHBOURS, _NEIGHBOURS + 1)))
    nearby = [misses[first : first + NODES] for first in range(2 * _NEIGHBOURS + 2)]
    doubts = functools.reduce(jnp.maximum, nearby, nodes.doubts)
    return nodes._replace(scores=scores, log_densities=log_densities, doubts=doubts)


def _rounding_noise(values: Array, scores: Array) -> Array:
    """How far the score at each node moves with a few roundings of its value."""
    across_values, across_scores = (jnp.pad(each[2:] - each[:-2], 1) for each in (values, scores))
    share = _NOISE_ULPS * jnp.finfo(values.dtype).eps * jnp.abs(values) / jnp.where(across_values > 0, across_values, 1)
    return across_scores * jnp.minimum(share, 1)


def _depths(scores: Array) -> Array:
    """How far each piece is from the median, in scores."""
    return jnp.maximum(jnp.maximum(scores[:-1], -scores[1:]), 0)


def _discount(depths: Array) -> Array:
    """What an error counts for, so far from the median."""
    return jnp.where(depths < _FARTHEST, jnp.exp(-2 * jnp.maximum(depths - _STRICT_UP_TO, 0)), 0)


def _discounted(scores: Array) -> Array:
    """Scores on a scale whose slope is the discount, or a little more."""
    beyond = jnp.maximum(jnp.abs(scores) - _STRICT_UP_TO, 0)
    return scores - jnp.sign(scores) * ((1 - _LEAST_SLOPE) * beyond + jnp.expm1(-2 * beyond) / 2)


def _errors(nodes: _Nodes) -> Array:
    """Of each piece. A miss that is large beside its width shows a rough piece, which may be off by all of that."""
    widths = _discount(_depths(nodes.scores)) * jnp.diff(nodes.scores)
    doubts = jnp.minimum(nodes.doubts[:-1], widths)
    roughness = doubts / jnp.where(widths > 0, _ROUGH_SHARE * widths, 1)
    return jnp.maximum(doubts, widths * jnp.minimum(roughness, 1) ** 2)


def _bends(nodes: _Nodes, is_whole: Array) -> tuple[Array, Array]:
    """From the density where the law gives it, and otherwise from the neighbouring pieces."""
    widths, rises = jnp.diff(nodes.scores), jnp.diff(nodes.values)
    is_known = jnp.isfinite(nodes.log_densities) & ~is_whole
    log_slopes = log_slopes_of(nodes.scores, jnp.where(is_known, nodes.log_densities, 0))
    exact = bends_from_slopes(widths, rises, log_slopes, is_known)
    smooth = smooth_bends(widths, rises)
    return jnp.where(is_known[:-1], exact[0], smooth[0]), jnp.where(is_known[1:], exact[1], smooth[1])


class _Thirds(NamedTuple):
    """Two new nodes for each piece, on the first axis."""

    values: Array
    scores: Array
    fit: Array  # whether there is a number for it, apart from the others


def _thirds(nodes: _Nodes, is_whole: Array) -> _Thirds:
    values, scores = nodes.values, nodes.scores
    piece = Piece(scores[:-1], jnp.diff(scores), values[:-1], values[1:], *_bends(nodes, is_whole))
    of_rise = piece._replace(lower=jnp.zeros_like(piece.lower), upper=jnp.ones_like(piece.upper))
    first = jnp.clip(of_rise.value(jnp.full_like(piece.width, 1 / 3)), _LEAST_SHARE, 1 - 3 * _LEAST_SHARE)
    second = jnp.clip(of_rise.value(jnp.full_like(piece.width, 2 / 3)), first + 2 * _LEAST_SHARE, 1 - _LEAST_SHARE)

    lower = values[:-1] + jnp.abs(nodes.slack[:-1])
    upper = values[1:] - jnp.abs(nodes.slack[1:])
    new = lower + jnp.stack([first, second]) * (upper - lower)
    new = jnp.where(is_whole, jnp.clip(to_half(new), to_half(lower + 0.5), -to_half(0.5 - upper)), new)
    fit = (new > lower) & (new < upper)
    fit = jnp.stack([fit[0], fit[1] & (new[1] > new[0])])
    return _Thirds(new, piece.start + piece.inverse(new) * piece.width, fit)


def _needs_cutting(nodes: _Nodes, errors: Array, tolerance: Array) -> Array:
    depths = _depths(nodes.scores)
    # A quadrature's error goes as the fourth power of the width, and counts further out than the curve's does.
    is_too_wide = (jnp.diff(nodes.scores) / _WIDEST) ** 4 * _discount(depths - 1) > 1
    return (errors > tolerance) | (is_too_wide & (depths < _FARTHEST))


def _is_idle(nodes: _Nodes, tolerance: Array) -> Array:
    """The nodes that can go, since that leaves a piece too narrow in scores to matter. A search leaves many.

    While there is room, those of an atom stay, and so do the ends of a gap.
    """
    is_frugal = nodes.size > _FRUGAL_SIZE
    halves = 2 * _discounted(nodes.scores) / (jnp.where(is_frugal, 1, _IDLE_SHARE) * tolerance)
    is_spare = (jnp.floor(halves[:-2]) == jnp.floor(halves[1:-1])) & (halves[2:] - halves[1:-1] < 1)
    is_gap = jnp.diff(nodes.scores) == 0
    is_plain = (is_gap[:-1] == is_gap[1:]) & (nodes.slack[1:-1] == 0)
    return jnp.pad(is_spare & (is_plain | is_frugal), 1) & _in_use(nodes.size - 1)


def _within_room(fit: Array, is_wanted: Array, errors: Array, room: Array) -> tuple[Array, Array, Array]:
    """Which thirds are added; how many were chosen up to each piece; and whether there is room for that many.

    When room is short, the worst pieces go first. Then they are cut from the lowest up, for as long as it lasts.
    """
    has_plenty = _WORST_FIRST * 2 * is_wanted.sum() <= room
    is_chosen = fit & is_wanted & (has_plenty | (_WORST_FIRST * errors >= errors.max()))
    chosen = jnp.cumsum(is_chosen.sum(0, dtype=jnp.int32))
    has_room = chosen <= room
    return is_chosen & has_room, chosen, has_room


def _next_doubts(nodes: _Nodes, thirds: _Thirds, is_added: Array, is_idle: Array, tolerance: Array) -> Array:
    """Between neighbouring numbers there is nothing to be wrong about. A joined piece may use up the tolerance."""
    doubts = jnp.where(thirds.fit.any(0), nodes.doubts[:-1], 0)
    doubts = jnp.where(is_added.any(0), jnp.where(jnp.isinf(doubts), 0, _INHERITED * doubts), doubts)
    return jnp.where(is_idle[1:], tolerance, doubts)


def _rebuilt(nodes: _Nodes, is_whole: Array, tolerance: Array, may_cut: Array) -> tuple[_Nodes, _Queue, Array]:
    """With doubtful pieces cut and idle nodes gone; the new nodes; and whether any piece was left for want of room."""
    thirds = _thirds(nodes, is_whole)
    is_idle = _is_idle(nodes, tolerance)
    gone_before = jnp.cumsum(is_idle, dtype=jnp.int32)
    size = nodes.size - gone_before[-1]

    can_be_cut = thirds.fit.any(0) & may_cut & ~is_idle[:-1] & ~is_idle[1:]
    errors = jnp.where(can_be_cut, _errors(nodes), 0)
    is_wanted = can_be_cut & _needs_cutting(nodes, errors, tolerance)

    is_added, added, has_room = _within_room(thirds.fit, is_wanted, errors, NODES - size)
    count = jnp.where(has_room, added, 0).max()
    added_before = jnp.pad(jnp.minimum(added, count), (1, 0))
    in_queue = added_before[:-1] + jnp.stack([jnp.zeros_like(added), is_added[0]])

    doubts = _next_doubts(nodes, thirds, is_added, is_idle, tolerance)

    # Each slot reads the old node or the new one that lands on it.
    index = jnp.arange(NODES, dtype=jnp.int32)
    of_old = jnp.where(is_idle, NODES, index - gone_before + added_before)
    of_new = jnp.where(is_added, (index - gone_before)[1:] + in_queue, NODES)
    places = jnp.append(of_old, of_new)
    source = jnp.zeros_like(index).at[places].set(jnp.arange(len(places), dtype=jnp.int32), mode="drop")
    queue = jnp.zeros_like(index).at[jnp.where(is_added, in_queue, NODES)].set(of_new, mode="drop")

    nothing = jnp.zeros_like(thirds.values)
    old = jnp.stack([*nodes[:4], jnp.pad(doubts, (0, 1))])
    new = jnp.stack([thirds.values, nothing, thirds.scores, nothing, nothing + doubts]).reshape(5, -1)
    fields = jnp.hstack([old, new])[:, _filled(source, size + count)]
    return _Nodes._make([*fields, size + count]), _Queue(queue, count), ~has_room[-1]


def kept_nodes(scores: Array, size: Array, farthest: float) -> tuple[Array, Array]:
    """The indices of the nodes within this score, and of the nearest on each side beyond; and their number."""
    first = jnp.maximum((scores < -farthest).sum(dtype=jnp.int32) - 1, 0)
    last = jnp.minimum((scores < farthest).sum(dtype=jnp.int32), size - 1)
    return jnp.minimum(first + jnp.arange(NODES, dtype=jnp.int32), last), last - first + 1


def _trimmed(nodes: _Nodes) -> _Nodes:
    """What lies beyond the outermost nodes goes into the pieces beside them, so that the table has all the mass."""
    kept, size = kept_nodes(nodes.scores, nodes.size, _FARTHEST)
    nodes = _Nodes._make([*(take(field, kept) for field in nodes[:-1]), size])
    scores = jnp.where(_in_use(size - 1), nodes.scores.at[0].set(-LAST_SCORE), LAST_SCORE)
    return nodes._replace(scores=scores, log_densities=jnp.where(scores == nodes.scores, nodes.log_densities, jnp.nan))


def _still(law: Law, start: Start, nodes: _Nodes) -> tuple[Array, Array, Array]:
    return nodes.values, nodes.scores, nodes.log_densities


@jax.checkpoint
def _moving(law: Law, start: Start, nodes: _Nodes) -> tuple[Array, Array, Array]:
    """`_still`, with derivatives."""
    after = jnp.clip(count_at_most(start.values, nodes.values), 1, NODES - 1)
    lower, upper = take(start.values, after - 1), take(start.values, after)
    share = jnp.where(upper > lower, (nodes.values - lower) / jnp.where(upper > lower, upper - lower, 1), 0)
    motions = moving_start(law, start)
    values = nodes.values + (1 - share) * take(motions, after - 1) + share * take(motions, after)

    _, scores, log_densities = _ask(law, values, nodes.slack, _Queue.of_first(nodes.size))
    scores = jnp.where(jnp.abs(nodes.scores) < LAST_SCORE, scores, 0)
    log_densities = jnp.where(jnp.isfinite(log_densities), log_densities, 0)
    return (
        values,
        nodes.scores + (scores - lax.stop_gradient(scores)),
        nodes.log_densities + (log_densities - lax.stop_gradient(log_densities)),
    )
