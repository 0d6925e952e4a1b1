"""From a value x to its level F(x): ends and atoms by comparison, the rest by a bracketed search in the logit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._distribution.member import Member
from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.roots import find_root, implicit_root, with_slope
from mqjax._runtime.batching import in_chunks
from mqjax.bases import _generic

_CHUNK = 8192  # points that iterate together; they stay in cache, and a slow one delays only these


class Atoms(NamedTuple):
    """One entry for each stretch between breakpoints."""

    mass: Array  # zero where Q rises
    offset: Array
    top: Array  # the logit at the stretch's upper end


class Survey(NamedTuple):
    """What one evaluation of the basis, at levels that don't depend on x, says about a member."""

    table: Array  # offsets at the logits asked for
    atoms: Atoms
    end_probes: Array


class Position(NamedTuple):
    level: Level  # F(x), right-continuous
    atom: Array  # the probability of x itself
    log_prob: Array


def survey(member: Member, logits: Array) -> Survey:
    edges = member.edges()
    ends = Level.from_logit(edges)
    mass = jnp.where(edges[1:] <= 0, jnp.diff(ends.p), -jnp.diff(ends.q))
    wide = mass > 4 * jnp.finfo(member.dtype).eps * jnp.minimum(ends.p[1:], ends.q[:-1])  # not one cut rounded twice
    # A column with no slope at two irrational shares of a stretch is flat throughout it.
    bounds = lax.stop_gradient(jnp.concatenate([edges[1:2] - 2, edges[1:-1], edges[-2:-1] + 2]))
    bounds = bounds if len(edges) > 2 else jnp.array([-2, 2], member.dtype)
    inner = (bounds[:-1] + np.array([[0.382], [0.707]], member.dtype) * jnp.diff(bounds)).ravel()
    level = Level.from_logit(jnp.concatenate([_generic.end_probes(member.dtype), inner, logits]))
    offsets, log_slopes = member.inner_offset(level)[4:], member.basis._log_slope(level.at(None))
    rises = (member.weights[:, None] > 0) & (log_slopes[:, 4 : 4 + len(inner)] > -jnp.inf)
    flat = ~rises.reshape(-1, len(mass)).any(0)
    atoms = Atoms(jnp.where(flat & wide, mass, 0), lax.stop_gradient(offsets[: len(mass)]), edges[1:])
    return Survey(lax.stop_gradient(offsets[len(inner) :]), atoms, log_slopes[:, :4])


def _grid(dtype: Any, points: int) -> np.ndarray:
    """Logits at which Q is tabulated. More points to invert pay for a finer table."""
    count = 24 if points < 64 else 96 if points < _CHUNK else 768
    far = [logit for logit in (64, 128, 256, 512, 1024, 1e4, 1e6, 1e10, 1e30) if logit < logit_limit(dtype)]
    half = np.concatenate([np.sinh(np.linspace(0, 4.3, count)[1:]), far, [logit_limit(dtype) / 2]])
    return np.concatenate([-half[::-1], [0], half]).astype(dtype)


def _residual(logit: Array, parameters: tuple[Member, Array]) -> Array:
    member, target = parameters
    return member.inner_offset(Level.from_logit(logit)) - target


def _band(member: Member, offset: Array) -> tuple[Array, Array]:
    """The values that count as equal to loc + offset: two compilations of one sum may round differently."""
    slack = 4 * jnp.finfo(member.dtype).eps * jnp.abs(elementary.finite_or_zero(offset))
    return member.loc + (offset - slack), member.loc + (offset + slack)


def invert(member: Member, x: Array, finish: Callable[[Position, Array], Array]) -> Array:
    """`finish(position of x, x)`, for a vector x with no NaN."""
    eps, limit = float(jnp.finfo(member.dtype).eps), logit_limit(member.dtype)
    fixed = lax.stop_gradient(member)
    breakpoints = fixed.basis._breakpoints(member.dtype)
    grid = jnp.concatenate([_grid(member.dtype, len(x)), breakpoints])
    # The compiler takes seconds to fold a long constant grid, which the program sorts and tabulates in no time.
    grid = jnp.sort(lax.optimization_barrier(grid) if len(x) >= _CHUNK else grid)
    # Within `margin` of a breakpoint, rounding in p may land on its other side.
    on_break = (grid[:, None] == breakpoints).any(-1)
    margin = jnp.where(on_break, jnp.minimum(4 * eps * (2 + jnp.abs(grid) + jnp.exp(jnp.abs(grid))), 2e-3), 0)
    table, atoms, end_probes = survey(member, grid)
    atom_band = _band(fixed, atoms.offset)
    lower_band, upper_band = (_band(fixed, end) for end in fixed.end_offsets())

    def locate(x: Array) -> Array:
        hits = (x[:, None] >= atom_band[0]) & (x[:, None] <= atom_band[1]) & (atoms.mass > 0)
        atom = jnp.where(hits, atoms.mass, 0).sum(-1)
        target = x - member.loc
        first, last = (x <= lower_band[1]) | (target < table[0]), (x >= upper_band[0]) | (target >= table[-1])
        solved = ~first & ~last & (atom == 0)

        target = jnp.where(solved, target, table[len(table) // 2])
        plain = lax.stop_gradient(target)
        method = "compare_all" if len(table) < 128 else "scan"
        cell = jnp.clip(jnp.searchsorted(table, plain, side="right", method=method), 1, len(table) - 1)
        lower, upper = grid[cell - 1], grid[cell]
        share = (plain - table[cell - 1]) / (table[cell] - table[cell - 1])
        start = lower + jnp.where((share >= 0) & (share <= 1), share, 0.5) * (upper - lower)
        noise = jnp.where(solved, eps * jnp.abs(plain), jnp.inf)
        nearer = jnp.where(share < 0.5, cell - 1, cell)
        known = grid[nearer], table[nearer] - plain
        root = find_root(_residual, (fixed, plain), start, lower, upper, known=known, noise=noise)
        logit = implicit_root(_residual, (member, target), jnp.where(solved, root, 0))

        possible = (x >= lower_band[0]) & (x <= upper_band[1])
        clear = _clear_of_ends(root, lower, upper, margin[cell - 1], margin[cell])
        if member.basis._may_jump:
            in_gap = solved & _in_gap(fixed, plain, root, clear)
            possible &= ~in_gap
            logit = jnp.where(in_gap, root, logit)
        slope_logit = logit + lax.stop_gradient(jnp.where(solved, clear - root, 0))
        end = jnp.where(last, limit, -limit).astype(member.dtype)
        elsewhere = jnp.where(atom > 0, jnp.where(hits, atoms.top, -limit).max(-1), end)
        level, slope_level = (Level.from_logit(jnp.where(solved, each, elsewhere)) for each in (logit, slope_logit))
        log_density = jnp.where(possible, -member.log_slope(slope_level, end_probes), -jnp.inf)
        return finish(Position(level, atom, jnp.where(atom > 0, elementary.log(atom), log_density)), x)

    return in_chunks(locate, x, _CHUNK)


def _clear_of_ends(root: Array, lower: Array, upper: Array, lower_margin: Array, upper_margin: Array) -> Array:
    """The nearest logit that keeps both margins. If the bracket is too narrow for that, they shrink in proportion."""
    needed = lower_margin + upper_margin
    share = jnp.where(needed > upper - lower, (upper - lower) / needed, 1)
    return jnp.clip(root, lower + share * lower_margin, upper - share * upper_margin)


def _in_gap(member: Member, target: Array, root: Array, clear: Array) -> Array:
    """Whether Q jumps over the target: the misfit is more than the slope and rounding can explain."""
    misfit, slope = with_slope(lambda logit: _residual(logit, (member, target)), clear)
    tolerance = jnp.finfo(member.dtype).eps ** 0.5
    explained = slope * (8 * jnp.abs(clear - root) + tolerance * (1 + jnp.abs(root)))
    return (slope == 0) | (jnp.abs(misfit) > explained + tolerance * (jnp.abs(target) + member.weights.max()))
