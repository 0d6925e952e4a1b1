"""From a value x to its level F(x), for one member.

Each x is one of three kinds:

- at or beyond an *end* of the support, where F is 0 or 1;
- on an *atom*, a stretch where Q is flat, and F is the level at the top of that stretch;
- *interior*, where F is the root of Q = x, in a stretch on which Q is smooth.

`find` tells which, with no derivatives: the first two by comparison, and the last through `solving.py`. `position` then
evaluates Q once at each root, for the density and for derivatives of every order, which come from Q(F(x)) = x. A value
that isn't interior passes through that too, at a harmless level, so that none can put a NaN in a gradient.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mqjax._distribution import solving
from mqjax._distribution.member import Member
from mqjax._distribution.stretches import ROUNDING_ULPS, Atoms, Band, cut, mass_between, survey
from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.roots import implicit_root, with_slope
from mqjax._numerics.tables import take
from mqjax._runtime.batching import in_chunks

_CHUNK = 8192  # points that iterate together; they stay in cache, and a slow one delays only these
_WIDEST_MARGIN = 2e-3  # in logits; the margin for rounding would otherwise grow without bound in the tails


class Found(NamedTuple):
    """Where each value lies. It has no derivatives."""

    logit: Array  # of F(x), right-continuous
    logit_below: Array  # of P(X < x), which is less only on an atom
    clear: Array  # the nearest logit that is clear of the breakpoints around an interior root
    piece: Array  # of the member's `main_spline`
    is_root: Array  # whether Q equals x there and rises, so that F has the derivatives of a root
    in_support: Array
    on_atom: Array
    first_edge: Array  # of the atom, as indices
    last_edge: Array


class Position(NamedTuple):
    """All that follows from where a value lies."""

    logit: Array
    logit_below: Array
    log_prob: Array

    def read(self, name: str) -> Array:
        """The method of a distribution with this name. A name that ends in `_below` leaves out an atom at x."""
        if name in ("pdf", "log_prob"):
            return elementary.exp(self.log_prob) if name == "pdf" else self.log_prob
        logit = self.logit_below if name.endswith("_below") else self.logit
        is_missing = jnp.isnan(logit)
        level = Level.from_logit(jnp.where(is_missing, 0, -logit if "sf" in name else logit))
        probability = jnp.where(level.is_zero, -jnp.inf, level.log_p) if name.startswith("log_") else level.p
        return jnp.where(is_missing, jnp.nan, probability)


class _Chart(NamedTuple):
    """All that `find` needs and that doesn't depend on x."""

    member: Member
    table: solving.QuantileTable
    atoms: Atoms
    lower_end: Band
    upper_end: Band


def find(member: Member, x: Array, hurried: bool = False) -> Found:
    """Where each of a vector x with no NaN lies. See `solving.solve` for `hurried`."""
    member, x = lax.stop_gradient((member, x))
    chart = _chart(member, len(x))
    return in_chunks(lambda chunk: _find(chart, chunk, hurried), x, _CHUNK)


def _chart(member: Member, points: int) -> _Chart:
    stretches = cut(member)
    terrain = survey(member, stretches)
    lower_end, upper_end = member.end_offsets()
    return _Chart(
        member=member,
        table=solving.tabulate(member, stretches, terrain, points),
        atoms=Atoms.of(member.loc, terrain),
        lower_end=Band.around(member.loc, lower_end),
        upper_end=Band.around(member.loc, upper_end),
    )


def _find(chart: _Chart, x: Array, hurried: bool) -> Found:
    member, table = chart.member, chart.table
    edges = table.stretches.edges
    on_atom, first_stretch, last_stretch = chart.atoms.holding(x)
    offset = x - member.loc
    at_bottom = (x <= chart.lower_end.high) | (offset < table.offsets[0])
    at_top = (x >= chart.upper_end.low) | (offset >= table.offsets[-1])
    interior = ~at_bottom & ~at_top & ~on_atom

    root, stretch = solving.solve(member, table, offset, interior, hurried)
    clear = _clear_of_kinks(root, take(edges, stretch), take(edges, stretch + 1))
    in_gap = jnp.zeros_like(interior)
    if member.basis._may_jump:
        in_gap = interior & _in_gap(member, offset, root, clear)

    limit = logit_limit(member.dtype)
    end = jnp.where(at_top, limit, -limit).astype(member.dtype)
    end_stretch = jnp.where(at_top, len(edges) - 2, 0).astype(stretch.dtype)
    logit = jnp.where(interior, root, jnp.where(on_atom, take(edges, last_stretch + 1), end))
    stretch = jnp.where(interior, stretch, jnp.where(on_atom, last_stretch, end_stretch))
    return Found(
        logit=logit,
        logit_below=jnp.where(on_atom, take(edges, first_stretch), logit),
        clear=jnp.where(interior, clear, logit),
        piece=take(table.stretches.piece, stretch),
        is_root=interior & ~in_gap,
        in_support=(x >= chart.lower_end.low) & (x <= chart.upper_end.high) & ~in_gap,
        on_atom=on_atom,
        first_edge=first_stretch,
        last_edge=last_stretch + 1,
    )


def _clear_of_kinks(root: Array, lower: Array, upper: Array) -> Array:
    """The nearest logit at which rounding in p can't land on the other side of an edge of the stretch.

    If the stretch is too narrow for both margins, they shrink in proportion.
    """
    distance = jnp.abs(root)
    rounding = ROUNDING_ULPS * float(jnp.finfo(root.dtype).eps) * (2 + distance + jnp.exp(distance))
    margin = jnp.minimum(jnp.minimum(rounding, _WIDEST_MARGIN), upper / 2 - lower / 2)
    return jnp.clip(root, lower + margin, upper - margin)


def _in_gap(member: Member, target: Array, root: Array, clear: Array) -> Array:
    """Whether Q jumps over the target: the misfit is more than the slope and rounding can explain."""
    misfit, slope = with_slope(lambda logit: solving.residual(logit, (member, target)), clear)
    tolerance = jnp.finfo(member.dtype).eps ** 0.5
    by_slope = slope * (8 * jnp.abs(clear - root) + tolerance * (1 + jnp.abs(root)))
    by_rounding = tolerance * (jnp.abs(target) + member.weights.max())
    return (slope == 0) | (jnp.abs(misfit) > by_slope + by_rounding)


def moving_logit(member: Member, found: Found, x: Array) -> Array:
    """`found.logit`, with the derivatives of a root where it is one."""
    target = jnp.where(found.is_root, x - member.loc, 0)
    parameters = (member.on_pieces(found.piece), target)
    root = implicit_root(solving.residual, parameters, jnp.where(found.is_root, found.logit, 0))
    return jnp.where(found.is_root, root, found.logit)


def position(member: Member, x: Array, found: Found) -> Position:
    stretches = cut(member)
    moving = moving_logit(member, found, x)
    # The slope is taken clear of any kink, at a level that has the root's derivatives.
    slope_level = Level.from_logit(moving + (found.clear - found.logit))
    log_density = jnp.where(found.in_support, -member.on_pieces(found.piece).log_slope(slope_level), -jnp.inf)

    bottom = jnp.where(found.on_atom, take(stretches.edges, found.first_edge), moving)
    top = jnp.where(found.on_atom, take(stretches.edges, found.last_edge), moving)
    log_prob = jnp.where(found.on_atom, elementary.log(mass_between(bottom, top)), log_density)
    return Position(top, bottom, log_prob)
