"""Every weighting as Σ weights · loss(whiten(r)). Diagonal ones need no whitening, and the others no weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mqjax._distribution.member import Member
from mqjax._fit.reduce.targets import Terms
from mqjax._fit.settings import Settings
from mqjax._numerics.elementary import finite_or_zero, matmul
from mqjax._numerics.level import Level
from mqjax._numerics.student import normal_quantile
from mqjax._runtime.pytree import Parameter, unwrap
from mqjax._solvers.problem import positive_or_one

# The least slope, in IQRs, that optimal weighting believes of a pilot fit. A normal's is never under 1.86, and a
# flat stretch would otherwise get infinite weight.
_MIN_PILOT_SLOPE = 0.1


class Weighting(NamedTuple):
    weights: Array
    whiten: Callable[[Array], Array] | None  # a linear map of the last axis, which holds the terms
    ignores_shift: Array | bool = False  # whether adding one number to every residual costs nothing


def normal_weights(level: Level) -> Array:
    """φ(Φ⁻¹(p))² / (p (1 − p)), up to a factor: the inverse variance of a normal sample's quantile."""
    is_inner = ~level.is_zero & ~level.is_one
    level = level.where(is_inner)
    return jnp.where(is_inner, jnp.exp(-(normal_quantile(level) ** 2) - level.log_p - level.log_q), 0)


def _gaps(level: Level, is_present: Array) -> Array:
    """Between 0, the increasing levels and 1. Absent levels come last, and stand at 1."""
    p = jnp.pad(jnp.where(is_present, level.p, 1), 1, constant_values=(0, 1))
    q = jnp.pad(jnp.where(is_present, level.q, 0), 1, constant_values=(1, 0))
    return jnp.where(p[1:] < 0.5, jnp.diff(p), -jnp.diff(q))


def _bridge(terms: Terms, pilot: Member) -> Callable[[Array], Array]:
    """C⁻¹ is tridiagonal: r / Q′ is a Brownian bridge, so its increments over √Δp are white."""
    is_present = (terms.multiplicity > 0) & ~terms.level.is_zero & ~terms.level.is_one
    order = jnp.argsort(jnp.where(is_present, terms.level.logit, jnp.inf))
    is_present = is_present[order]
    level = terms.level.at(order)
    log_slope = jnp.maximum(pilot.log_slope(level.where(is_present)), jnp.log(_MIN_PILOT_SLOPE))
    density = jnp.pad(jnp.where(is_present, jnp.exp(-log_slope), 0), 1)  # the bridge is 0 at both ends
    gaps = _gaps(level, is_present)
    root = jnp.where(gaps > 0, positive_or_one(gaps) ** -0.5, 0)

    # The constant gets the weight of the sample, as under the other weightings.
    of_constant = ((root * jnp.diff(density)) ** 2).sum()
    root *= jnp.sqrt(positive_or_one(terms.multiplicity.sum()) / positive_or_one(of_constant))

    def whiten(residuals: Array) -> Array:
        padded = residuals[..., jnp.pad(order, 1)]
        return root * density[1:] * padded[..., 1:] - root * density[:-1] * padded[..., :-1]

    return whiten


def _by_matrix(given: Parameter, counts: Array) -> Weighting:
    """`given` is the factor F with FᵀF = W."""
    factor = finite_or_zero(jnp.asarray(unwrap(given), counts.dtype))
    root = jnp.where(counts > 0, jnp.sqrt(positive_or_one(counts)), 0)
    # 1ᵀW1 is a sum whose rounding error is about eps times the trace. If it is no more than that, it is zero.
    of_shift = (matmul(factor, root) ** 2).sum()
    trace = matmul(factor**2, counts).sum()
    ignores_shift = of_shift <= jnp.finfo(counts.dtype).eps * trace
    return Weighting(jnp.ones_like(counts), lambda residuals: matmul(root * residuals, factor.T), ignores_shift)


def weigh(terms: Terms, settings: Settings, pilot: Member | None = None) -> Weighting:
    """`pilot` is in units of the series' scale. Without one, "optimal" gives the weighting of its own pilot fit."""
    kind = settings.weighting_kind
    counts = terms.multiplicity
    if kind == "equal":
        return Weighting(counts, None)
    if kind == "vector":
        return Weighting(counts * jnp.where(settings.weighting >= 0, finite_or_zero(settings.weighting), 0), None)
    if kind == "matrix":
        return _by_matrix(settings.weighting, counts)
    if pilot is not None:
        return Weighting(jnp.ones(len(counts) + 1, counts.dtype), _bridge(terms, pilot))
    weights = counts * normal_weights(terms.level)
    return Weighting(weights * (counts.sum() / positive_or_one(weights.sum())), None)
