"""What `refine` minimises: the mean CRPS, or the negative log-likelihood with two guards.

The likelihood of a flexible basis is unbounded, since a spike on one value raises it without limit. It also gains by
dropping a tail. Each guard is a penalty that is exactly 0 away from those, so it leaves an ordinary optimum alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._refine.censoring import censored_log_prob
from mqjax._refine.observations import Observations
from mqjax.bases._basis import Basis
from mqjax.bases._spline import ISpline

_BLUR = 0.02  # in IQRs: half the width of the interval that stands for a value, where the density has jumps
_STIFFNESS = 4.0  # of the guards; the log density then settles within 1 / (2 · 4) of its limit
_GUARD_LEVELS = 64  # evenly spaced levels at which the density is checked, to catch a spike between the values


class RefineOptions(NamedTuple):
    """What is known before tracing."""

    likelihood: bool  # False for the CRPS
    censored: bool
    free_shapes: bool
    max_density: float
    max_steps: int


def plain_loss(dist: MixtureQuantile, data: Observations, options: RefineOptions) -> Array:
    """The mean loss that the user asked for, with no guard."""
    if not options.likelihood:
        return data.mean(dist.crps(data.lower))
    scores = censored_log_prob(dist, data.lower, data.upper) if options.censored else dist.log_prob(data.lower)
    return -data.mean(scores - _log_chance_of_being_seen(dist, data))


def _log_chance_of_being_seen(dist: MixtureQuantile, data: Observations) -> Array | float:
    return 0.0 if data.window is None else data.window.log_mass(dist)


def search_objective(
    start: MixtureQuantile, data: Observations, options: RefineOptions
) -> Callable[[MixtureQuantile], Array]:
    """The function that the search minimises, for distributions like `start`, and `data` of unit spread."""
    if not options.likelihood:
        # In logarithms a change of scale only adds a constant, as it does to the log-likelihood.
        return lambda dist: jnp.log(plain_loss(dist, data, options))
    tail_guard = _tail_guard(start, options.max_density)
    return lambda dist: _guarded_likelihood(dist, data, options) + tail_guard(dist.weights)


def density_jumps(basis: Basis) -> bool:
    """Whether any part has breakpoints, other than a spline whose density is continuous across its knots."""

    def jumps(part: Basis) -> bool:
        smooth_spline = isinstance(part, ISpline) and not part._has_kinks
        return len(part._breakpoints(jnp.float32)) > 0 and not smooth_spline

    return any(jumps(part) for part in basis._parts)


def _guarded_likelihood(dist: MixtureQuantile, data: Observations, options: RefineOptions) -> Array:
    """The negative log-likelihood, plus a penalty that is exactly 0 while the density stays under its limit.

    Where the density jumps, so does the likelihood, each time that a jump passes a value, and its gradient knows
    nothing of that. The probability of a short interval around each value is continuous, so it is used instead.
    """
    blurred = density_jumps(dist.basis)
    exact = data.lower == data.upper
    if blurred or options.censored:
        blur = jnp.where(exact & blurred, _BLUR, 0).astype(data.lower.dtype)
        ends = (data.lower - blur, data.upper + blur)
        scores = censored_log_prob(dist, *(ends if data.window is None else data.window.narrowed(*ends)))
    else:
        scores = dist.log_prob(data.lower)
    if not blurred:  # only a density can grow without limit; an interval's probability can't
        scores -= _spike_penalty(jnp.where(exact, scores, -jnp.inf), options.max_density)

    p = (jnp.arange(_GUARD_LEVELS, dtype=scores.dtype) + 0.5) / _GUARD_LEVELS
    log_density = -Member(dist.basis, dist.loc, dist.weights).log_slope(Level.from_pair(p, 1 - p))
    return _spike_penalty(log_density, options.max_density).mean() - data.mean(
        scores - _log_chance_of_being_seen(dist, data)
    )


def _spike_penalty(log_density: Array, max_density: float) -> Array:
    excess = jnp.maximum(log_density - math.log(max_density), 0)
    return _STIFFNESS * elementary.finite_or_zero(excess) ** 2


def _tail_guard(start: MixtureQuantile, max_density: float) -> Callable[[Array], Array]:
    """A penalty on the weights that is exactly 0 while each unbounded tail keeps 1 / (2 · max_density) IQRs of them.

    Beside bounded columns, the likelihood would drop the tails and end the support at the outermost values, and the
    next new extreme would score −inf.
    """
    if len(start.basis) == 1:
        return lambda weights: jnp.zeros_like(weights, shape=())
    bottom, first, third, top = start.basis(jnp.array([0, 0.25, 0.75, 1], start.loc.dtype))
    unbounded = jnp.isinf(jnp.stack([bottom, top]))  # (2 tails, columns)
    sizes = jnp.where(unbounded, jnp.maximum(third - first, 1), 0)  # a custom column may be in any units

    def penalty(weights: Array) -> Array:
        share_of_least = (sizes * weights).sum(-1) * (2 * max_density)
        share_of_least = jnp.where(unbounded.any(-1), share_of_least, 1)
        return _STIFFNESS * (jnp.minimum(jnp.log(share_of_least), 0) ** 2).sum()

    return penalty
