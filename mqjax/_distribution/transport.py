"""Wasserstein distances, which act on quantile functions directly.

The *gap* Q_a − Q_b is itself a `Member`, with signed weights. Its q-norm comes from one quadrature rule, cut wherever
the integrand has a kink: at the breakpoints of both bases and of the weight, and where the gap changes sign. Tail
indices decide whether the integral diverges; quadrature never does.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._data.arrays import float_dtype
from mqjax._data.axes import axes_of
from mqjax._data.pairing import check_axes
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._distribution.transport_weight import (
    DECAY_SLACK,
    Weight,
    as_it_is_now,
    checked_breakpoints,
    decay_powers,
    log_weight_at,
)
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.mixing import mix
from mqjax._numerics.quadrature import Rule, unit_interval_rule
from mqjax._numerics.roots import find_root
from mqjax._runtime import batching
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, where_data_lie
from mqjax._runtime.pytree import is_constant
from mqjax._runtime.types import Shape
from mqjax.bases import _generic
from mqjax.bases._basis import Basis, join

# The number of crossings sets a shape, so room is made for one a column and a few more, up to a limit.
_SPARE_CROSSINGS = 4
_MAX_CROSSINGS = 256
_CROSSING_REACH = 50  # in logits; the mass beyond is 2e-22, so no crossing is sought there
# Two columns are the same if they agree to rounding at these logits, in the body and in both tails.
_IDENTITY_LOGITS = (-12, -2, 0.3, 3, 12)
_IDENTITY_ULPS = 64


@where_data_lie
def wasserstein(a: MixtureQuantile, b: MixtureQuantile, q: float = 2, weight: Weight | None = None) -> Array:
    """(∫ |Q_a(p) − Q_b(p)|^q weight(p) dp)^(1/q), for batches that broadcast; inf where the integral diverges.

    Args:
        a, b: Distributions, on any bases.
        q: The order, a plain number of at least 1.
        weight: A nonnegative, integrable, elementwise JAX function of p. It may have jumps and kinks. Within 2⁻⁴⁴ of
            an end (2⁻¹⁸ in float32) it is continued as a power law.

    >>> a, b = (mq.MixtureQuantile(bases.Normal(), loc, 1.0) for loc in (0.0, 3.0))
    >>> print(f"{mq.wasserstein(a, b):.4f}")
    3.0000
    """
    check_distribution(a, "a")
    check_distribution(b, "b")
    if not isinstance(q, numbers.Real) or not 1 <= float(q) < np.inf:
        raise ValueError(f"q must be a plain, finite number of at least 1, but got {q!r}.")
    if not (weight is None or callable(weight)):
        raise TypeError("weight must be a function of p, such as lambda p: p * (1 - p).")
    check_axes(axes_of(a._labels), axes_of(b._labels), "b")
    batch = broadcast_shapes(a=a.batch_shape, b=b.batch_shape)
    if weight is not None:
        weight = as_it_is_now(weight)
    return _distances(a._member(), b._member(), batch, float(q), weight)


@compiled("batch", "q", "weight")
def _distances(a: Member, b: Member, batch: Shape, q: float, weight: Weight | None) -> Array:
    dtype = float_dtype(a.weights, b.weights)
    pair = (a.whole(batch, dtype), b.whole(batch, dtype))
    return batching.map_members(lambda pair: _distance(pair[0], pair[1], q, weight), pair, batch)


def _distance(a: Member, b: Member, q: float, weight: Weight | None) -> Array:
    """Between two members: inf if the gap has a column too heavy to integrate, and NaN if either has failed."""
    a, a_valid = a.checked()
    b, b_valid = b.checked()
    decay = jnp.zeros(2, a.dtype) if weight is None else decay_powers(weight, a.dtype)
    slack = 2 * jnp.finfo(a.dtype).eps if weight is None else DECAY_SLACK
    heavy_in = partial(_divergent_columns, q=q, decay=decay, threshold=1 - slack)

    gap, scale = _normalised(_difference(a, b, heavy_in))
    most_crossings = min(len(gap.basis) + _SPARE_CROSSINGS, _MAX_CROSSINGS)
    gap = gap.collapsed()
    heavy = heavy_in(gap.basis)

    rule = unit_interval_rule(_kinks(gap, q, weight, most_crossings))
    if weight is not None:
        rule = Rule(rule.level, rule.log_weight + log_weight_at(weight, rule.level, decay))
    terms = gap.at_nodes(partial(_weighted_gap, gap, heavy, q), rule)

    diverges = (heavy[:, 0] & (gap.weights != 0)).any()
    distance = jnp.where(diverges, jnp.inf, _scaled_norm(scale, terms, q))
    return jnp.where(a_valid & b_valid, distance, jnp.nan)


def _divergent_columns(basis: Basis, q: float, decay: Array, threshold: float | np.floating) -> Array:
    """Whether |B|^q · weight grows like 1 / p or faster at either end, as (columns, 1). `threshold` stands for 1."""
    lower, upper = basis._tail_indices(decay.dtype)
    return (q * lower - decay[0] >= threshold) | (q * upper - decay[1] >= threshold)


def _difference(a: Member, b: Member, heavy_in: Callable[[Basis], Array]) -> Member:
    """Q_a − Q_b, with signed weights. A heavy column that both have is counted once, so that it can cancel."""
    if _are_one_basis(a.basis, b.basis):
        return Member(a.basis, a.loc - b.loc, a.weights - b.weights)
    basis = join([a.basis, b.basis])
    weights = jnp.concatenate([a.weights, -b.weights])
    owner = _first_copy(basis, heavy_in(basis), a.dtype)
    return Member(basis, a.loc - b.loc, jnp.zeros_like(weights).at[owner].add(weights))


def _are_one_basis(a: Basis, b: Basis) -> bool:
    """A basis with no leaves is wholly described by its tree structure."""
    return is_constant((a, b)) and len({jax.tree.structure(a), jax.tree.structure(b)}) == 1


def _first_copy(basis: Basis, heavy: Array, dtype: np.dtype) -> Array:
    """For each heavy column, the position of the first one equal to it. For any other, its own."""
    probes = Level.from_logit(jnp.array([_IDENTITY_LOGITS], dtype))
    values = lax.stop_gradient(basis._value(probes))
    rounding = _IDENTITY_ULPS * jnp.finfo(dtype).eps * jnp.abs(values)
    same = (jnp.abs(values[:, None] - values) <= rounding).all(-1)
    comparable = heavy & (values != 0).any(-1, keepdims=True)  # columns that no probe reaches would all look alike
    return jnp.argmax((same & comparable & comparable.T) | jnp.eye(len(basis), dtype=bool), axis=1)


def _normalised(gap: Member) -> tuple[Member, Array]:
    """The gap in units of its largest coefficient, and that unit."""
    largest = lax.stop_gradient(jnp.maximum(jnp.abs(gap.weights).max(), jnp.abs(gap.loc)))
    scale = jnp.where(largest > 0, largest, 1)
    return Member(gap.basis, gap.loc / scale, gap.weights / scale), scale


def _kinks(gap: Member, q: float, weight: Weight | None, most_crossings: int) -> Array:
    """The logits at which |gap|^q · weight is not smooth."""
    cuts = gap.basis._breakpoints(gap.dtype)
    if weight is not None:
        cuts = jnp.concatenate([cuts, checked_breakpoints(weight).astype(gap.dtype)])
    if q % 2:  # an even power is smooth through zero
        cuts = jnp.concatenate([cuts, _crossings(gap, cuts, most_crossings)])
    return cuts


def _weighted_gap(gap: Member, heavy: Array, q: float, nodes: Rule) -> Array:
    """|gap| times the q-th root of each node's weight, without the heavy columns."""
    log_factor = nodes.log_weight / q
    columns = _generic.scaled_values(gap.basis, nodes.level.at(None), jnp.where(heavy, -jnp.inf, log_factor))
    return jnp.abs(gap.loc * jnp.exp(log_factor) + mix(gap.weights, columns))


def _scaled_norm(scale: Array, terms: Array, q: float) -> Array:
    """scale · (Σ terms^q)^(1/q). The largest term is factored out, so that a large q can't overflow."""
    top = lax.stop_gradient(jnp.where(terms.max() > 0, terms.max(), 1))
    total = jnp.exp(q * elementary.log(terms / top)).sum()
    return scale * top * jnp.exp(elementary.log(total) / q)


def _signed_gap(logit: Array, parameters: tuple[Member, Array]) -> Array:
    gap, direction = parameters
    return direction * (gap.loc + gap.inner_offset(Level.from_logit(logit)))


def _crossings(gap: Member, cuts: Array, slots: int) -> Array:
    """The logits where the two quantile functions cross, at which |gap|^q has a kink. Spare slots hold the median."""
    gap, cuts = lax.stop_gradient((gap, cuts))
    grid = jnp.clip(unit_interval_rule(cuts).level.logit, -_CROSSING_REACH, _CROSSING_REACH)
    positive = _signed_gap(grid, (gap, jnp.ones((), gap.dtype))) > 0
    (cell,) = jnp.nonzero(positive[1:] != positive[:-1], size=slots, fill_value=-1)
    lower = jnp.where(cell >= 0, grid[cell], 0)
    upper = jnp.where(cell >= 0, grid[cell + 1], 0)
    direction = jnp.where(positive[cell], -1, 1).astype(gap.dtype)  # the search needs a function that increases
    return find_root(_signed_gap, (gap, direction), (lower + upper) / 2, lower, upper)
