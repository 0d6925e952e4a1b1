"""Every weighting as Σ weights · loss(whiten(r)). Diagonal ones need no whitening, and the others no weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mqjax._distribution.member import Member
from mqjax._fit.reduce.targets import Terms
from mqjax._fit.settings import Settings
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.student import normal_quantile
from mqjax._runtime.pytree import Parameter, unwrap
from mqjax._solvers.problem import positive_or_one

# The least slope, in IQRs, that optimal weighting believes of a pilot fit. A normal's is never under 1.86, and a
# flat stretch would otherwise get infinite weight.
_MIN_PILOT_SLOPE = 0.1


class Weighting(NamedTuple):
    weights: Array
    whiten: Callable[[Array], Array] | None  # acts on the rows of a matrix
    ignores_shift: Array | bool = False  # whether adding one number to every residual costs nothing


def normal_weights(level: Level) -> Array:
    """φ(Φ⁻¹(p))² / (p (1 − p)), up to a factor: the inverse variance of a normal sample's quantile."""
    inner = ~level.is_zero & ~level.is_one
    level = level.where(inner)
    return jnp.where(inner, jnp.exp(-(normal_quantile(level) ** 2) - level.log_p - level.log_q), 0)


def _bridge(terms: Terms, pilot: Member) -> Callable[[Array], Array]:
    """C⁻¹ is tridiagonal: r / Q′ is a Brownian bridge, so its increments over √Δp are white."""
    present = (terms.multiplicity > 0) & ~terms.level.is_zero & ~terms.level.is_one
    order = jnp.argsort(jnp.where(present, terms.level.logit, jnp.inf))
    present, level = present[order], terms.level.at(order)
    log_slope = pilot.inner_log_slope(level.where(present))
    density = jnp.where(present, jnp.exp(-jnp.maximum(log_slope, jnp.log(_MIN_PILOT_SLOPE))), 0)
    p = jnp.pad(jnp.where(present, level.p, 1), 1, constant_values=(0, 1))
    q = jnp.pad(jnp.where(present, level.q, 0), 1, constant_values=(1, 0))
    step = jnp.where(p[1:] < 0.5, jnp.diff(p), -jnp.diff(q))
    root = jnp.where(step > 0, positive_or_one(step) ** -0.5, 0)

    def whiten(rows: Array) -> Array:
        return root[:, None] * jnp.diff(jnp.pad(density[:, None] * rows[order], ((1, 1), (0, 0))), axis=0)

    total = (whiten(jnp.ones_like(density)[:, None]) ** 2).sum()
    factor = jnp.sqrt(positive_or_one(terms.multiplicity.sum()) / positive_or_one(total))
    return lambda rows: factor * whiten(rows)


def _by_matrix(given: Parameter, counts: Array) -> Weighting:
    """`given` is the factor F with FᵀF = W."""
    factor = elementary.finite_or_zero(jnp.asarray(unwrap(given), counts.dtype))
    root = jnp.where(counts > 0, jnp.sqrt(positive_or_one(counts)), 0)
    # 1ᵀW1 is a sum whose rounding error is about eps times the trace. If it is no more than that, it is zero.
    of_shift = (elementary.matmul(factor, root) ** 2).sum()
    trace = elementary.matmul(factor**2, counts).sum()
    ignores_shift = of_shift <= jnp.finfo(counts.dtype).eps * trace
    return Weighting(jnp.ones_like(counts), lambda rows: elementary.matmul(factor, root[:, None] * rows), ignores_shift)


def weigh(terms: Terms, settings: Settings, pilot: Member | None = None) -> Weighting:
    """`pilot` is in units of the series' scale. Without one, "optimal" gives the weighting of its own pilot fit."""
    kind, counts = settings.weighting_kind, terms.multiplicity
    if kind == "equal":
        return Weighting(counts, None)
    if kind == "vector":
        return Weighting(
            counts * jnp.where(settings.weighting >= 0, elementary.finite_or_zero(settings.weighting), 0), None
        )
    if kind == "matrix":
        return _by_matrix(settings.weighting, counts)
    if pilot is not None:
        return Weighting(jnp.ones(len(counts) + 1, counts.dtype), _bridge(terms, pilot))
    weights = counts * normal_weights(terms.level)
    return Weighting(weights * (counts.sum() / positive_or_one(weights.sum())), None)
