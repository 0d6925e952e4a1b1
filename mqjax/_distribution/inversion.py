"""From a value x to its level F(x), for one member.

Q is tabulated once, on a grid of logits that includes every breakpoint. Each x is then one of three kinds:

- at or beyond an *end* of the support, where F is 0 or 1;
- on an *atom*, a stretch where Q is flat, and F is the level at the top of that stretch;
- *interior*, where the table gives a cell in which Q is smooth, and a root search in the logit finds Q = x.

The first two are found by comparison. Every point still passes through the search, with a harmless target if it isn't
interior, so that none can put a NaN in a gradient. Derivatives come from Q(F(x)) = x, never from the table or the loop.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mqjax._distribution.member import Member
from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.roots import find_root, implicit_root, with_slope
from mqjax._runtime.batching import in_chunks
from mqjax.bases import _generic

_CHUNK = 8192  # points that iterate together; they stay in cache, and a slow one delays only these
_ROUNDING_ULPS = 4  # how far apart two computations of one number may land
_SHORT_TABLE = 128  # a table shorter than this is searched by comparing with every entry, which needs no loop
_WIDEST_MARGIN = 2e-3  # in logits; the margin for rounding would otherwise grow without bound in the tails
_FLATNESS_SHARES = (0.382, 0.707)  # a column with no slope at two irrational shares of a stretch is flat throughout it
_OUTER_STRETCH = 2  # the width, in logits, that is probed of a stretch that runs to p = 0 or 1
_BODY_REACH = 4.3  # the body of the grid ends at its sinh, a logit of 37, about where p rounds to 1 in float64
_FAR_LOGITS = (64, 128, 256, 512, 1024, 1e4, 1e6, 1e10, 1e30)


class Atoms(NamedTuple):
    """One entry for each stretch between breakpoints."""

    mass: Array  # zero where Q rises
    offset: Array
    top: Array  # the logit at the stretch's upper end


class Survey(NamedTuple):
    """What one evaluation of the basis, at levels that don't depend on x, says about a member."""

    table: Array  # offsets at the logits asked for
    atoms: Atoms
    end_probes: Array  # every column's log slope at `_generic.end_probes`


class Position(NamedTuple):
    level: Level  # F(x), right-continuous
    atom: Array  # the probability of x itself
    log_prob: Array


class _Band(NamedTuple):
    """The values that count as equal to one: two compilations of one sum may round differently."""

    low: Array
    high: Array


class _QuantileTable(NamedTuple):
    """All that the inversion needs and that doesn't depend on x."""

    logits: Array
    offsets: Array
    margins: Array  # how far from each logit a slope must be taken, to be on the side that is meant
    atoms: Atoms
    atom_bands: _Band
    lower_end: _Band
    upper_end: _Band
    end_probes: Array


def invert(member: Member, x: Array, finish: Callable[[Position, Array], Array]) -> Array:
    """`finish(position of x, x)`, for a vector x with no NaN."""
    frozen = lax.stop_gradient(member)
    table = _tabulate(member, frozen, len(x))
    return in_chunks(lambda chunk: finish(_locate(member, frozen, table, chunk), chunk), x, _CHUNK)


def _locate(member: Member, frozen: Member, table: _QuantileTable, x: Array) -> Position:
    """The position of each value in a vector. `frozen` is the member without derivatives."""
    on_atom = _is_within(table.atom_bands, x[:, None]) & (table.atoms.mass > 0)
    atom = jnp.where(on_atom, table.atoms.mass, 0).sum(-1)
    offset = x - member.loc
    at_bottom = (x <= table.lower_end.high) | (offset < table.offsets[0])
    at_top = (x >= table.upper_end.low) | (offset >= table.offsets[-1])
    interior = ~at_bottom & ~at_top & (atom == 0)

    target = jnp.where(interior, offset, table.offsets[len(table.offsets) // 2])
    frozen_target = lax.stop_gradient(target)
    root, clear = _search(frozen, table, frozen_target, interior)
    logit = implicit_root(_residual, (member, target), jnp.where(interior, root, 0))

    in_support = _is_within(_Band(table.lower_end.low, table.upper_end.high), x)
    if member.basis._may_jump:
        in_gap = interior & _in_gap(frozen, frozen_target, root, clear)
        in_support &= ~in_gap
        logit = jnp.where(in_gap, root, logit)  # F is constant across a gap

    compared = _logit_by_comparison(table.atoms, on_atom, atom, at_top)
    level = Level.from_logit(jnp.where(interior, logit, compared))
    # The slope is taken clear of any kink, at a level that has the root's derivatives.
    slope_logit = logit + lax.stop_gradient(jnp.where(interior, clear - root, 0))
    slope_level = Level.from_logit(jnp.where(interior, slope_logit, compared))
    log_density = jnp.where(in_support, -member.log_slope(slope_level, table.end_probes), -jnp.inf)
    return Position(level, atom, log_prob=jnp.where(atom > 0, elementary.log(atom), log_density))


def _is_within(band: _Band, x: Array) -> Array:
    return (x >= band.low) & (x <= band.high)


def _logit_by_comparison(atoms: Atoms, on_atom: Array, atom: Array, at_top: Array) -> Array:
    """For a value that isn't interior: the top of the highest stretch whose atom it is on, or else an end."""
    dtype = atoms.top.dtype
    limit = logit_limit(dtype)
    end = jnp.where(at_top, limit, -limit).astype(dtype)
    return jnp.where(atom > 0, jnp.where(on_atom, atoms.top, -limit).max(-1), end)


def _residual(logit: Array, parameters: tuple[Member, Array]) -> Array:
    member, target = parameters
    return member.inner_offset(Level.from_logit(logit)) - target


def _search(member: Member, table: _QuantileTable, target: Array, interior: Array) -> tuple[Array, Array]:
    """The logit at which the offset is `target`, and the nearest one that is clear of the breakpoints around it."""
    logits = table.logits
    offsets = table.offsets
    method = "compare_all" if len(offsets) < _SHORT_TABLE else "scan"
    above = jnp.clip(jnp.searchsorted(offsets, target, side="right", method=method), 1, len(offsets) - 1)
    below = above - 1
    lower = logits[below]
    upper = logits[above]

    # Start from linear interpolation in the cell, with the cell's nearer end as the secant's other point.
    share = (target - offsets[below]) / (offsets[above] - offsets[below])
    start = lower + jnp.where((share >= 0) & (share <= 1), share, 0.5) * (upper - lower)
    nearer = jnp.where(share < 0.5, below, above)
    known = (logits[nearer], offsets[nearer] - target)

    eps = float(jnp.finfo(member.dtype).eps)
    noise = jnp.where(interior, eps * jnp.abs(target), jnp.inf)  # any other point stops at once
    root = find_root(_residual, (member, target), start, lower, upper, known=known, noise=noise)
    return root, _clear_of_ends(root, lower, upper, table.margins[below], table.margins[above])


def _clear_of_ends(root: Array, lower: Array, upper: Array, lower_margin: Array, upper_margin: Array) -> Array:
    """The nearest logit that keeps both margins. If the bracket is too narrow for that, they shrink in proportion."""
    needed = lower_margin + upper_margin
    share = jnp.where(needed > upper - lower, (upper - lower) / needed, 1)
    return jnp.clip(root, lower + share * lower_margin, upper - share * upper_margin)


def _in_gap(member: Member, target: Array, root: Array, clear: Array) -> Array:
    """Whether Q jumps over the target: the misfit is more than the slope and rounding can explain."""
    misfit, slope = with_slope(lambda logit: _residual(logit, (member, target)), clear)
    tolerance = jnp.finfo(member.dtype).eps ** 0.5
    by_slope = slope * (8 * jnp.abs(clear - root) + tolerance * (1 + jnp.abs(root)))
    by_rounding = tolerance * (jnp.abs(target) + member.weights.max())
    return (slope == 0) | (jnp.abs(misfit) > by_slope + by_rounding)


# The table.


def _tabulate(member: Member, frozen: Member, points: int) -> _QuantileTable:
    """The table for inverting this many points. `frozen` is the member without derivatives."""
    breakpoints = frozen.basis._breakpoints(member.dtype)
    logits = jnp.concatenate([_grid(member.dtype, points), breakpoints])
    if points >= _CHUNK:
        # The compiler takes seconds to fold a long constant grid, which the program sorts and tabulates in no time.
        logits = lax.optimization_barrier(logits)
    logits = jnp.sort(logits)
    surveyed = survey(member, logits)
    lower_end, upper_end = frozen.end_offsets()
    return _QuantileTable(
        logits=logits,
        offsets=surveyed.table,
        margins=_margins(logits, breakpoints),
        atoms=surveyed.atoms,
        atom_bands=_band(frozen, surveyed.atoms.offset),
        lower_end=_band(frozen, lower_end),
        upper_end=_band(frozen, upper_end),
        end_probes=surveyed.end_probes,
    )


def _grid(dtype: DTypeLike, points: int) -> np.ndarray:
    """Logits at which Q is tabulated. More points to invert pay for a finer table."""
    if points < 64:
        count = 24
    elif points < _CHUNK:
        count = 96
    else:
        count = 768
    limit = logit_limit(dtype)
    body = np.sinh(np.linspace(0, _BODY_REACH, count)[1:])
    far = [logit for logit in _FAR_LOGITS if logit < limit]
    half = np.concatenate([body, far, [limit / 2]])
    return np.concatenate([-half[::-1], [0], half]).astype(dtype)


def _margins(logits: Array, breakpoints: Array) -> Array:
    """The distance from a breakpoint within which rounding in p may land on its other side; zero at other logits."""
    eps = float(jnp.finfo(logits.dtype).eps)
    is_breakpoint = (logits[:, None] == breakpoints).any(-1)
    distance = jnp.abs(logits)
    rounding = _ROUNDING_ULPS * eps * (2 + distance + jnp.exp(distance))
    return jnp.where(is_breakpoint, jnp.minimum(rounding, _WIDEST_MARGIN), 0)


def _band(member: Member, offset: Array) -> _Band:
    """Around loc + offset."""
    slack = _ROUNDING_ULPS * jnp.finfo(member.dtype).eps * jnp.abs(elementary.finite_or_zero(offset))
    return _Band(member.loc + (offset - slack), member.loc + (offset + slack))


def survey(member: Member, logits: Array) -> Survey:
    """The offsets at a vector of logits, the atoms and the slopes near the ends.

    Each evaluation of a basis is compiled anew, so the three sets of levels are joined, and evaluated as one.
    """
    edges = member.edges()
    stretches = len(edges) - 1
    end_probes = _generic.end_probes(member.dtype)
    flatness_probes = _flatness_probes(edges)
    level = Level.from_logit(jnp.concatenate([end_probes, flatness_probes, logits]))
    offsets = member.inner_offset(level)[len(end_probes) :]
    log_slopes = member.basis._log_slope(level.at(None))

    probed_slopes = log_slopes[:, len(end_probes) : len(end_probes) + len(flatness_probes)]
    rises = (member.weights[:, None] > 0) & (probed_slopes > -jnp.inf)
    is_flat = ~rises.reshape(-1, stretches).any(0)
    atoms = Atoms(mass=_atom_masses(edges, is_flat), offset=lax.stop_gradient(offsets[:stretches]), top=edges[1:])
    table = lax.stop_gradient(offsets[len(flatness_probes) :])
    return Survey(table, atoms, end_probes=log_slopes[:, : len(end_probes)])


def _flatness_probes(edges: Array) -> Array:
    """A logit inside each stretch, and then a second one inside each."""
    if len(edges) > 2:
        bounds = jnp.concatenate([edges[1:2] - _OUTER_STRETCH, edges[1:-1], edges[-2:-1] + _OUTER_STRETCH])
        bounds = lax.stop_gradient(bounds)
    else:
        bounds = jnp.array([-_OUTER_STRETCH, _OUTER_STRETCH], edges.dtype)
    shares = np.array(_FLATNESS_SHARES, edges.dtype)[:, None]
    return (bounds[:-1] + shares * jnp.diff(bounds)).ravel()


def _atom_masses(edges: Array, is_flat: Array) -> Array:
    """The probability of each flat stretch, as a difference of whichever of p and 1 − p is smaller."""
    ends = Level.from_logit(edges)
    mass = jnp.where(edges[1:] <= 0, jnp.diff(ends.p), -jnp.diff(ends.q))
    # A stretch no wider than rounding is one breakpoint, which two parts of the basis have rounded differently.
    rounding = _ROUNDING_ULPS * jnp.finfo(edges.dtype).eps * jnp.minimum(ends.p[1:], ends.q[:-1])
    return jnp.where(is_flat & (mass > rounding), mass, 0)
