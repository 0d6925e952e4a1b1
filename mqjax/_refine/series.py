"""Refining one series: its objective, the guard against spikes, and the choice between the result and the start."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mqjax._distribution.member import Member, heavy_columns
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._refine.censoring import censored_log_prob
from mqjax._refine.chart import Chart
from mqjax._refine.ends import bounded_ends
from mqjax._refine.search import minimise
from mqjax.bases._basis import Basis
from mqjax.bases._spline import ISpline

_BLUR = 0.02  # in IQRs: half the width of the interval that stands for a value, where the density has jumps
_STIFFNESS = 4.0  # of the guard; the log density then settles within 1 / (2 · 4) of its limit
_GUARD_LEVELS = 64
_NEGLIGIBLE = 1e-6  # of the total weight


class Options(NamedTuple):
    likelihood: bool
    censored: bool
    free_shapes: bool
    max_density: float
    max_steps: int


class Series(NamedTuple):
    """Each value lies in (lower, upper], or equals both. Absent ones are NaN and have share 0."""

    lower: Array
    upper: Array
    shares: Array

    def mean(self, scores: Array) -> Array:
        return (self.shares * jnp.where(self.shares > 0, scores, 0)).sum()


class Outcome(NamedTuple):
    dist: MixtureQuantile
    objective: Array
    converged: Array
    informative: Array  # False if no single distribution is best, as when every value is right-censored


def refine_series(start: MixtureQuantile, series: Series, options: Options) -> Outcome:
    present = series.shares > 0
    floor = jnp.where(present, series.upper, jnp.inf).min()
    ceiling = jnp.where(present, series.lower, -jnp.inf).max()
    constant = present.any() & (~present | ((series.lower == floor) & (series.upper == floor))).all()
    regular = floor < ceiling
    center, scale = _center_and_scale(series)
    scale = jnp.where(regular, scale, jnp.nan)  # NaN ends the search at once

    def standard(x: Array) -> Array:
        return (x - center) / scale

    bounded = bounded_ends(start.basis) if options.likelihood else (False, False)
    chart = Chart(start.basis, bounded, standard(floor), standard(ceiling), jnp.abs(center) / scale)
    lower, upper = heavy_columns(Member(start.basis, start.loc, start.weights), 0.5)
    usable = ~(lower | upper)[:, 0] | options.likelihood  # the others have no finite CRPS
    scaled = MixtureQuantile(start.basis, standard(start.loc), start.weights / scale)
    first, unravel = ravel_pytree(chart.start(scaled, usable, options.likelihood, options.free_shapes))
    data = Series(standard(series.lower), standard(series.upper), series.shares)
    blurred = options.likelihood and _density_jumps(start.basis)
    tail_guard = _tail_guard(start, options)

    def objective(x: Array) -> Array:
        dist = chart.distribution(unravel(x))
        if options.likelihood:
            return _guarded_likelihood(dist, data, options, blurred) + tail_guard(dist.weights)
        return jnp.log(_loss(dist, data, options))

    minimum = minimise(objective, first, options.max_steps, progress=1e-7 if blurred else 1e-12)
    found = chart.distribution(unravel(minimum.x))
    found = MixtureQuantile(found.basis, center + scale * found.loc, scale * found.weights)
    dist, value = _best(start, found, series, options)
    point = MixtureQuantile(start.basis, floor, jnp.zeros_like(start.weights))
    dist = jax.tree.map(lambda a, b: jnp.where(constant, a, b), point, dist)
    return Outcome(dist, jnp.where(constant, 0, value), minimum.converged | constant, regular | constant)


def _center_and_scale(series: Series) -> tuple[Array, Array]:
    """The median, and the IQR or else the range, with a censored value standing at its midpoint or its known end."""
    lower = jnp.where(jnp.isinf(series.lower), series.upper, series.lower)
    values = lower / 2 + jnp.where(jnp.isinf(series.upper), lower, series.upper) / 2
    known = jnp.isfinite(values) & (series.shares > 0)
    values, shares = lax.sort((jnp.where(known, values, jnp.inf), jnp.where(known, series.shares, 0)), num_keys=1)
    cumulative = jnp.cumsum(shares)
    # Just off the quartiles, so that rounding in the shares never decides between two neighbours.
    levels = jnp.array([0.25, 0.5, 0.75], shares.dtype) - 1e-4 / math.pi
    first, median, third = values[(cumulative < levels[:, None] * cumulative[-1]).sum(-1)]
    return median, jnp.where(third > first, third - first, values[known.sum() - 1] - values[0])


def _density_jumps(basis: Basis) -> bool:
    smooth = (isinstance(part, ISpline) and part.order > 1 for part in basis._parts)
    return any(
        len(part._breakpoints(jnp.float32)) and not each for part, each in zip(basis._parts, smooth, strict=True)
    )


def _loss(dist: MixtureQuantile, series: Series, options: Options) -> Array:
    if not options.likelihood:
        return series.mean(dist.crps(series.lower))
    if options.censored:
        return -series.mean(censored_log_prob(dist, series.lower, series.upper))
    return -series.mean(dist.log_prob(series.lower))


def _guarded_likelihood(dist: MixtureQuantile, series: Series, options: Options, blurred: bool) -> Array:
    """The negative log-likelihood, plus a penalty that is exactly 0 while the density stays under its limit.

    Where the density jumps, so does the likelihood, each time that a jump passes a value, and its gradient knows
    nothing of that. The probability of a short interval around each value is continuous, so it is used instead.
    """

    def excess(log_density: Array) -> Array:
        over = jnp.maximum(log_density - math.log(options.max_density), 0)
        return _STIFFNESS * elementary.finite_or_zero(over) ** 2

    exact = series.lower == series.upper
    if blurred or options.censored:
        blur = jnp.where(exact & blurred, _BLUR, 0).astype(series.lower.dtype)
        scores = censored_log_prob(dist, series.lower - blur, series.upper + blur)
    else:
        scores = dist.log_prob(series.lower)
    if not blurred:
        scores -= excess(jnp.where(exact, scores, -jnp.inf))
    p = (jnp.arange(_GUARD_LEVELS, dtype=scores.dtype) + 0.5) / _GUARD_LEVELS
    log_slopes = Member(dist.basis, dist.loc, dist.weights).inner_log_slope(Level.from_pair(p, 1 - p))
    return excess(-log_slopes).mean() - series.mean(scores)


def _tail_guard(start: MixtureQuantile, options: Options) -> Callable[[Array], Array]:
    """A penalty that is exactly 0 while each unbounded tail keeps a little weight.

    Beside bounded columns, the likelihood would drop the tails and end the support at the outermost values, and the
    next new extreme would score −inf.
    """
    if len(start.basis) == 1 or not options.likelihood:
        return lambda weights: jnp.zeros_like(weights, shape=())
    bottom, first, third, top = start.basis(jnp.array([0, 0.25, 0.75, 1], start.loc.dtype))
    unbounded = jnp.isinf(jnp.stack([bottom, top]))
    sizes = jnp.where(unbounded, jnp.maximum(third - first, 1), 0)  # a custom column may be in any units

    def penalty(weights: Array) -> Array:
        kept = jnp.where(unbounded.any(-1), (sizes * weights).sum(-1) * (2 * options.max_density), 1)
        return _STIFFNESS * (jnp.minimum(jnp.log(kept), 0) ** 2).sum()

    return penalty


def _best(
    start: MixtureQuantile, found: MixtureQuantile, series: Series, options: Options
) -> tuple[MixtureQuantile, Array]:
    """Judge by the plain loss, in the data's units. A trace of a heavy column would cost the mean, so try without."""
    negligible = found.weights < _NEGLIGIBLE * found.weights.sum()
    sparse = MixtureQuantile(found.basis, found.loc, jnp.where(negligible, 0, found.weights))
    candidates = jax.tree.map(lambda *leaves: jnp.stack(leaves), start, sparse, found)
    values = lax.map(lambda dist: _loss(dist, series, options), candidates)
    ranks = jnp.where(values > -jnp.inf, values, jnp.inf)  # NaN, or a value on a pole of the density
    slack = jnp.maximum(_NEGLIGIBLE / 100, 16 * jnp.finfo(values.dtype).eps) * (options.likelihood + jnp.abs(ranks[2]))
    refined = jnp.where((ranks[1] <= ranks[2] + slack) & (ranks[1] <= ranks[0]), 1, 2)
    best = jnp.where(ranks[refined] < ranks[0], refined, 0)
    return jax.tree.map(lambda leaf: leaf[best], candidates), values[best]
