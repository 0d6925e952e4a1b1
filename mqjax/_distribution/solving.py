"""The logit at which one member's offset equals a target. Nothing here has derivatives.

Q is tabulated at the edges of its stretches, and a search of that table brackets the root where Q is smooth. Then:

- If the parts of the basis have inverses and seldom rise together, as a spline between two tails does, the part that
  rises alone gives the root in closed form. The few targets where several rise go on to the root search.
- Otherwise Q is also tabulated on a fixed grid, which narrows the bracket, and every target goes to the root search.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mqjax._distribution.member import Member
from mqjax._distribution.stretches import Stretches, Terrain, is_wider_than_rounding
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.roots import find_root
from mqjax._numerics.tables import count_at_most, take
from mqjax._runtime.loops import redo_entries, select
from mqjax.bases._basis import Basis, spans

_BODY_REACH = 4.3  # the body of the grid ends at its sinh, a logit of 37, about where p rounds to 1 in float64
_FAR_LOGITS = (64, 128, 256, 512, 1024, 1e4, 1e6, 1e10, 1e30)
# From this many targets on, the body of the grid has this many logits on each side: more targets pay for a finer table.
_GRID_SIZES = ((0, 24), (64, 96), (8192, 768))


class _Knot(NamedTuple):
    """A point of the graph of Q."""

    logit: Array
    offset: Array


class _Bracket(NamedTuple):
    """Of each target, in one smooth stretch."""

    lower: _Knot
    upper: _Knot
    piece: Array
    target: Array


class QuantileTable(NamedTuple):
    stretches: Stretches
    terrain: Terrain
    logits: Array  # the stretches' edges, with finite levels in place of 0 and 1
    offsets: Array
    grid: _Knot | None


def has_closed_form(basis: Basis) -> bool:
    """Whether every part has an inverse, and all but one of them keep to a tail."""
    parts = basis._parts
    return all(part._is_invertible for part in parts) and sum(not part._is_tail for part in parts) <= 1


def residual(logit: Array, parameters: tuple[Member, Array]) -> Array:
    member, target = parameters
    return member.inner_offset(Level.from_logit(logit)) - target


def tabulate(member: Member, stretches: Stretches, terrain: Terrain, targets: int) -> QuantileTable:
    """The table for finding this many targets."""
    farthest = logit_limit(member.dtype) / 2
    logits = jnp.clip(stretches.edges, -farthest, farthest)
    if has_closed_form(member.basis):
        piece = jnp.append(stretches.piece, stretches.piece[-1])
        offsets = member.on_pieces(piece).tabulated(Level.from_logit(logits))
        grid = None
    else:
        grid_logits = _grid(member.dtype, targets)
        both = member.tabulated(Level.from_logit(jnp.concatenate([logits, grid_logits])))
        offsets = both[: len(logits)]
        grid = _Knot(grid_logits, both[len(logits) :])

    # An edge's level may have rounded into a neighbouring stretch. A flat stretch knows its offset exactly.
    starts = jnp.concatenate([jnp.where(terrain.is_flat, terrain.resting, offsets[:-1]), offsets[-1:]])
    offsets = jnp.concatenate([starts[:1], jnp.where(terrain.is_flat, terrain.resting, starts[1:])])
    return QuantileTable(stretches, terrain, logits, offsets, grid)


def _grid(dtype: DTypeLike, targets: int) -> Array:
    count = max(size for least, size in _GRID_SIZES if targets >= least)
    limit = logit_limit(dtype)
    body = np.sinh(np.linspace(0, _BODY_REACH, count)[1:])
    far = [logit for logit in _FAR_LOGITS if logit < limit]
    half = np.concatenate([body, far, [limit / 2]])
    logits = jnp.asarray(np.concatenate([-half[::-1], [0], half]), dtype)
    # The compiler takes seconds to fold the longest grid, which the program tabulates in no time.
    return lax.optimization_barrier(logits) if count == _GRID_SIZES[-1][1] else logits


def solve(member: Member, table: QuantileTable, target: Array, wanted: Array, hurried: bool) -> tuple[Array, Array]:
    """The root for each target that is `wanted`, and its stretch. Any other gets some level in some stretch.

    If `hurried`, the few roots that a closed form leaves over are NaN, which saves compiling their search.
    """
    target = jnp.where(wanted, target, 0)
    stretch, lower, upper = _look_up(_Knot(table.logits, table.offsets), target)
    bracket = _Bracket(lower, upper, take(table.stretches.piece, stretch), target)
    if table.grid is not None:
        return _search(member, _narrowed(bracket, table.grid), wanted), stretch

    root, is_exact = _in_closed_form(member, table.terrain, stretch, bracket)
    if len(member.basis._parts) == 1:
        return root, stretch
    is_left = wanted & ~is_exact & is_wider_than_rounding(bracket.lower.logit, bracket.upper.logit)
    if hurried:
        return jnp.where(is_left, jnp.nan, root), stretch
    return redo_entries(is_left, lambda few, active: _search(member, few, active), bracket, root), stretch


def _look_up(table: _Knot, target: Array) -> tuple[Array, _Knot, _Knot]:
    """The cell of the table that holds each target, and its two ends."""
    cell = count_at_most(table.offset[1:-1], target)
    lower = _Knot(take(table.logit, cell), take(table.offset, cell))
    upper = _Knot(take(table.logit, cell + 1), take(table.offset, cell + 1))
    return cell, lower, upper


def _narrowed(bracket: _Bracket, grid: _Knot) -> _Bracket:
    """The part of the bracket that lies in the target's cell of the grid."""
    _, lower, upper = _look_up(grid, bracket.target)

    def if_inside(knot: _Knot, otherwise: _Knot) -> _Knot:
        return select((knot.logit > bracket.lower.logit) & (knot.logit < bracket.upper.logit), knot, otherwise)

    return bracket._replace(lower=if_inside(lower, bracket.lower), upper=if_inside(upper, bracket.upper))


def _in_closed_form(member: Member, terrain: Terrain, stretch: Array, bracket: _Bracket) -> tuple[Array, Array]:
    """The root, if one part rises alone in the stretch, and whether that is so."""
    numbered = sum(number * rises for number, rises in enumerate(terrain.rising, start=1))
    alone = take(jnp.where(sum(terrain.rising) == 1, numbered, 0), stretch)
    rise = bracket.target - take(terrain.resting, stretch)
    largest = jnp.finfo(member.dtype).max

    root = bracket.lower.logit
    for number, (part, span) in enumerate(spans(member.on_pieces(bracket.piece).basis), start=1):
        value = jnp.clip(rise / member.weights[span], -largest, largest)
        root = jnp.where(alone == number, part._inverse(value[None]).logit[0], root)
    return jnp.clip(root, bracket.lower.logit, bracket.upper.logit), alone > 0


def _search(member: Member, bracket: _Bracket, wanted: Array) -> Array:
    """From linear interpolation in the bracket, with its nearer end as the secant's other point."""
    lower, upper, piece, target = bracket
    share = (target - lower.offset) / (upper.offset - lower.offset)
    start = lower.logit + jnp.where((share >= 0) & (share <= 1), share, 0.5) * (upper.logit - lower.logit)
    nearer = select(share < 0.5, lower, upper)
    known = (nearer.logit, nearer.offset - target)

    eps = float(jnp.finfo(member.dtype).eps)
    noise = jnp.where(wanted, eps * jnp.abs(target), jnp.inf)  # any other point stops at once
    parameters = (member.on_pieces(piece), target)
    return find_root(residual, parameters, start, lower.logit, upper.logit, known=known, noise=noise)
