"""From a value x to its level F(x), for one member.

Each x is one of three kinds:

- at or beyond an *end* of the support, where F is 0 or 1;
- on an *atom*, a stretch where Q is flat, and F is the level at the top of that stretch;
- *interior*, where F is the root of Q = x, in a stretch on which Q is smooth.

`find` tells which, with no derivatives: through `closed_form.py` if the parts of the basis have inverses, and otherwise
from a table of Q and a root search. `position` then evaluates Q once at each root, for the density and for derivatives
of every order, which come from Q(F(x)) = x. A value that isn't interior passes through that too, with a harmless
target, and keeps its level still.

A basis that is one table, or one map of another distribution, does all of this for itself.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._distribution import closed_form, solving
from mqjax._distribution.found import Found
from mqjax._distribution.member import Member
from mqjax._distribution.stretches import ROUNDING_ULPS, Atoms, Ends, cut, survey
from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.position import Position, end_logit
from mqjax._numerics.roots import at_root, implicit_root, with_slope
from mqjax._numerics.tables import take
from mqjax._runtime.batching import in_chunks
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.fusion import once
from mqjax._runtime.loops import select

_CHUNK = 8192  # points that iterate together; they stay in cache, and a slow one delays only these


class _Chart(NamedTuple):
    """The tables that `find` makes once, for all chunks of x."""

    member: Member
    table: solving.QuantileTable
    atoms: Atoms


def find(member: Member, x: Array, hurried: bool = False, slack: Array | None = None) -> Found:
    """Where each of a vector x with no NaN lies.

    An x within its `slack` of an atom or an end is on it. See `closed_form.find` for `hurried`.
    """
    return _find_all(*lax.stop_gradient((member, x, slack)), hurried=hurried)


@compiled("hurried")
def _find_all(member: Member, x: Array, slack: Array | None, hurried: bool) -> Found:
    """As a call of its own it is traced once for all formulas, and `grad` steps over it."""
    if member.basis._locates_itself:
        return _as_found(_by_column(member, x, slack))
    if any(part._is_discrete for part in member.basis._parts):
        raise TypeError("A rounded column has no probabilities beside other columns. Add them up first, then round.")
    if closed_form.applies(member.basis):
        return in_chunks(lambda chunk: closed_form.find(member, chunk[0], chunk[1], hurried), (x, slack), _CHUNK)
    chart = _chart(member, len(x))
    return in_chunks(lambda chunk: once(_find(chart, *chunk)), (x, slack), _CHUNK)


def locate(member: Member, x: Array, slack: Array | None = None) -> Position:
    """`find`, and then `position`."""
    if member.basis._locates_itself:
        return _by_column(member, x, slack)
    return position(member, x, find(member, x, slack=slack))


def _by_column(member: Member, x: Array, slack: Array | None) -> Position:
    """For a basis that is one column, and locates its own values."""
    has_weight = member.weights[0] > 0
    weight = jnp.where(has_weight, member.weights[0], 1)
    size = jnp.abs(elementary.finite_or_zero(x)) + jnp.abs(member.loc)
    is_moved = (member.loc != 0) | (weight != 1)
    rounding = jnp.where(is_moved, ROUNDING_ULPS * float(jnp.finfo(x.dtype).eps) * size, 0)
    slack = lax.stop_gradient(rounding if slack is None else rounding + slack)

    is_finite = jnp.isfinite(x)
    value = (elementary.finite_or_zero(x) - member.loc) / weight
    is_inside = has_weight & is_finite & jnp.isfinite(value)
    own = member.basis._locate(jnp.where(is_inside, value, 0), lax.stop_gradient(slack / weight))
    scaled = own._replace(log_prob=own.log_prob - jnp.where(own.on_atom, 0, jnp.log(weight)))

    # What is left is a point mass, or a value beyond every number of the column.
    is_at = jnp.abs(x - member.loc) <= slack
    log_prob = jnp.where(is_at, 0, -jnp.inf).astype(x.dtype)
    is_above = x > member.loc
    return select(
        is_inside, scaled, Position(end_logit(is_above | is_at, x), end_logit(is_above & ~is_at, x), log_prob)
    )


def _as_found(at: Position) -> Found:
    nowhere = jnp.zeros_like(at.logit, jnp.int32)
    in_support = at.log_prob > -jnp.inf
    is_root = in_support & ~at.on_atom & (jnp.abs(at.logit) < logit_limit(at.logit.dtype))
    return Found(at.logit, at.logit_below, at.logit, nowhere, is_root, in_support, at.on_atom)


def _chart(member: Member, points: int) -> _Chart:
    stretches = cut(member)
    terrain = survey(member, stretches)
    return _Chart(
        member=member,
        table=solving.tabulate(member, stretches, terrain, points),
        atoms=Atoms.of(member.loc, terrain),
    )


def _find(chart: _Chart, x: Array, slack: Array | None) -> Found:
    member, table = chart.member, chart.table
    edges = table.stretches.edges
    low, high = (x, x) if slack is None else (x - slack, x + slack)
    on_atom, first_stretch, last_stretch = chart.atoms.holding(low, high)
    offset = x - member.loc
    ends = Ends.of(member, low, high)
    at_bottom = ends.at_bottom | (offset < table.edges.offset[0])
    at_top = ends.at_top | (offset >= table.edges.offset[-1])
    interior = once(~at_bottom & ~at_top & ~on_atom)

    root, clear, stretch = solving.solve(member, table, offset, interior)
    in_gap = jnp.zeros_like(interior)
    if member.basis._may_jump:
        in_gap = interior & _in_gap(member, offset, root, clear)

    end = end_logit(at_top, x)
    end_stretch = jnp.where(at_top, len(edges) - 2, 0).astype(stretch.dtype)
    logit = jnp.where(interior, root, jnp.where(on_atom, take(edges, last_stretch + 1), end))
    stretch = jnp.where(interior, stretch, jnp.where(on_atom, last_stretch, end_stretch))
    return Found(
        logit=logit,
        logit_below=jnp.where(on_atom, take(edges, first_stretch), logit),
        clear=jnp.where(interior, clear, logit),
        piece=take(table.stretches.piece, stretch),
        is_root=interior & ~in_gap,
        in_support=ends.in_support & ~in_gap,
        on_atom=on_atom,
        edges=(first_stretch, last_stretch + 1),
    )


def _in_gap(member: Member, target: Array, root: Array, clear: Array) -> Array:
    """Whether Q jumps over the target: the misfit is more than the slope and rounding can explain."""
    misfit, slope = with_slope(lambda logit: solving.residual(logit, (member, target)), clear)
    tolerance = jnp.finfo(member.dtype).eps ** 0.5
    by_slope = slope * (8 * jnp.abs(clear - root) + tolerance * (1 + jnp.abs(root)))
    by_rounding = tolerance * (jnp.abs(target) + member.weights.max())
    return (slope == 0) | (jnp.abs(misfit) > by_slope + by_rounding)


def _moving_clear(member: Member, found: Found, x: Array) -> Array:
    """`found.clear`, with the derivatives of a root where there is one."""
    target = jnp.where(found.is_root, x - member.loc, 0)
    root = implicit_root(solving.residual, (member.on_pieces(found.piece), target), found.clear)
    return jnp.where(found.is_root, root, found.clear)


def _moved_like(logit: Array, moving: Array) -> Array:
    return logit + (moving - lax.stop_gradient(moving))


def moving_logit(member: Member, found: Found, x: Array) -> Array:
    """`found.logit`, with the derivatives of a root where it is one."""
    return _moved_like(found.logit, _moving_clear(member, found, x))


def position(member: Member, x: Array, found: Found) -> Position:
    """With derivatives of every order."""
    if member.basis._locates_itself:
        return _by_column(member, x, None)
    return _evaluated(member, x, found) if found.log_prob is None else _as_given(member, x, found)


@jax.custom_jvp
def _as_given(member: Member, x: Array, found: Found) -> Position:
    assert found.log_prob is not None
    return Position(found.logit, found.logit_below, found.log_prob)


@_as_given.defjvp
@with_defaults
def _as_given_jvp(
    primals: tuple[Member, Array, Found], tangents: tuple[Member, Array, Found]
) -> tuple[Position, Position]:
    member, x, found = primals
    _, changes = jax.jvp(lambda member, x: _evaluated(member, x, found), (member, x), tangents[:2])
    return _as_given(member, x, found), changes


def _evaluated(member: Member, x: Array, found: Found) -> Position:
    stretches = cut(member)
    first_edge, last_edge = found.edges or stretches.edges_of(found.logit_below, found.logit)
    # The slope and the root's derivatives are taken at one level, so that the compiler evaluates the basis once.
    clear = _moving_clear(member, found, x)
    moving = _moved_like(found.logit, clear)
    log_density = jnp.where(found.in_support, -at_root(_log_slope, member.on_pieces(found.piece), clear), -jnp.inf)

    bottom = jnp.where(found.on_atom, take(stretches.edges, first_edge), moving)
    top = jnp.where(found.on_atom, take(stretches.edges, last_edge), moving)
    log_prob = jnp.where(found.on_atom, elementary.log(stretches.mass(first_edge, last_edge)), log_density)
    return Position(top, bottom, log_prob)


def _log_slope(logit: Array, member: Member) -> Array:
    return member.log_slope(Level.from_logit(logit))
