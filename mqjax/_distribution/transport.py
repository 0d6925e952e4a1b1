"""Wasserstein distances, which act on quantile functions directly."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._data.arrays import float_dtype, require
from mqjax._distribution.member import Member, mix
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import ROUGH_CELLS, ROUGH_NODES, Rule, rough_spots, unit_interval_rule
from mqjax._numerics.roots import find_root
from mqjax._runtime import batching
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.host import eagerly
from mqjax._runtime.pytree import is_constant
from mqjax._runtime.snapshot import keyed
from mqjax.bases import _generic
from mqjax.bases._basis import Basis, join

Weight = Callable[[Array], Array]

_MAX_CROSSINGS = 256
_DECAY_SLACK = 1e-3  # the power at which a weight decays is only estimated


@with_defaults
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
    batch = broadcast_shapes(a=a.batch_shape, b=b.batch_shape)
    return _distances(a._member(), b._member(), batch, float(q), None if weight is None else _as_it_is_now(weight))


def _as_it_is_now(weight: Weight) -> Weight:
    """The weight, under a key that changes with the values in its closure, so that no cache serves an old one."""
    try:
        return keyed(weight)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "weight must be written with jax.numpy, and must not close over traced values, because it is probed for "
            "jumps first."
        ) from error


@compiled("batch", "q", "weight")
def _distances(a: Member, b: Member, batch: tuple[int, ...], q: float, weight: Weight | None) -> Array:
    dtype = float_dtype(a.weights, b.weights)
    pair = (a.whole(batch, dtype), b.whole(batch, dtype))
    return batching.map_members(lambda pair: _distance(pair[0], pair[1], q, weight), pair, batch)


def _distance(a: Member, b: Member, q: float, weight: Weight | None) -> Array:
    (a, a_valid), (b, b_valid) = a.checked(), b.checked()
    decay = jnp.zeros(2, a.dtype) if weight is None else _decay(weight, a.dtype)
    slack = 2 * jnp.finfo(a.dtype).eps if weight is None else _DECAY_SLACK

    def heavy_in(basis: Basis) -> Array:
        lower, upper = basis._tail_indices(a.dtype)
        return (q * lower - decay[0] >= 1 - slack) | (q * upper - decay[1] >= 1 - slack)

    gap = _difference(a, b, heavy_in)
    largest = lax.stop_gradient(jnp.maximum(jnp.abs(gap.weights).max(), jnp.abs(gap.loc)))
    scale = jnp.where(largest > 0, largest, 1)
    slots = min(len(gap.basis) + 4, _MAX_CROSSINGS)
    gap = Member(gap.basis, gap.loc / scale, gap.weights / scale).collapsed()

    cuts = gap.basis._breakpoints(gap.dtype)
    if weight is not None:
        cuts = jnp.concatenate([cuts, _rough_spots(weight).astype(gap.dtype)])
    if q % 2:
        cuts = jnp.concatenate([cuts, _crossings(gap, cuts, slots)])
    level, log_weight = unit_interval_rule(cuts)
    if weight is not None:
        log_weight += _log_weight(weight, level, decay)
    heavy = heavy_in(gap.basis)

    def weighted_gap(nodes: Rule) -> Array:
        log_factor = nodes.log_weight / q
        columns = _generic.scaled_values(gap.basis, nodes.level.at(None), jnp.where(heavy, -jnp.inf, log_factor))
        return jnp.abs(gap.loc * jnp.exp(log_factor) + mix(gap.weights, columns))

    terms = gap.at_nodes(weighted_gap, Rule(level, log_weight))
    top = lax.stop_gradient(jnp.where(terms.max() > 0, terms.max(), 1))  # so that a large q can't overflow
    total = jnp.exp(q * elementary.log(terms / top)).sum()
    norm = scale * top * jnp.exp(elementary.log(total) / q)
    distance = jnp.where((heavy[:, 0] & (gap.weights != 0)).any(), jnp.inf, norm)
    return jnp.where(a_valid & b_valid, distance, jnp.nan)


def _difference(a: Member, b: Member, heavy_in: Callable[[Basis], Array]) -> Member:
    """Q_a − Q_b, with signed weights. A heavy column that both have is counted once, so that it can cancel."""
    if is_constant((a.basis, b.basis)) and len({jax.tree.structure(each.basis) for each in (a, b)}) == 1:
        return Member(a.basis, a.loc - b.loc, a.weights - b.weights)
    basis, weights = join([a.basis, b.basis]), jnp.concatenate([a.weights, -b.weights])
    probes = Level.from_logit(jnp.array([[-12, -2, 0.3, 3, 12]], a.dtype))
    values = lax.stop_gradient(basis._value(probes))
    same = (jnp.abs(values[:, None] - values) <= 64 * jnp.finfo(a.dtype).eps * jnp.abs(values)).all(-1)
    heavy = heavy_in(basis) & (values != 0).any(-1, keepdims=True)  # columns that no probe reaches can't be compared
    owner = jnp.argmax((same & heavy & heavy.T) | jnp.eye(len(basis), dtype=bool), axis=1)
    return Member(basis, a.loc - b.loc, jnp.zeros_like(weights).at[owner].add(weights))


def _signed_gap(logit: Array, parameters: tuple[Member, Array]) -> Array:
    gap, direction = parameters
    return direction * (gap.loc + gap.inner_offset(Level.from_logit(logit)))


def _crossings(gap: Member, cuts: Array, slots: int) -> Array:
    """The logits where the two quantile functions cross, at which |gap|^q has a kink. Spare slots hold the median."""
    gap, cuts = lax.stop_gradient((gap, cuts))
    grid = jnp.clip(unit_interval_rule(cuts).level.logit, -50, 50)
    positive = _signed_gap(grid, (gap, jnp.ones((), gap.dtype))) > 0
    (cell,) = jnp.nonzero(positive[1:] != positive[:-1], size=slots, fill_value=-1)
    lower, upper = (jnp.where(cell >= 0, grid[index], 0) for index in (cell, cell + 1))
    direction = jnp.where(positive[cell], -1, 1).astype(gap.dtype)
    return find_root(_signed_gap, (gap, direction), (lower + upper) / 2, lower, upper)


def _floor(dtype: Any) -> float:
    """The distance from an end within which the weight is not evaluated."""
    return 2.0**-18 if dtype == jnp.float32 else 2.0**-44


def _log_at(weight: Weight, p: Array) -> Array:
    value = jnp.broadcast_to(jnp.asarray(weight(p), p.dtype), p.shape)
    return jnp.where(value >= 0, elementary.log(value), jnp.nan)


def _decay(weight: Weight, dtype: Any) -> Array:
    """The powers of p and of 1 − p at which the weight decays."""
    ends, inner = (_log_at(weight, jnp.array([mass, 1 - mass], dtype)) for mass in (_floor(dtype), 2 * _floor(dtype)))
    power = (inner - ends) / math.log(2)
    return jnp.where(jnp.isneginf(ends), 1e3, jnp.where(jnp.isneginf(inner), 0, power))


def _log_weight(weight: Weight, level: Level, decay: Array) -> Array:
    floor = _floor(level.dtype)
    beyond = [jnp.minimum(log_mass - math.log(floor), 0) for log_mass in (level.log_p, level.log_q)]
    return _log_at(weight, jnp.clip(level.p, floor, 1 - floor)) + decay[0] * beyond[0] + decay[1] * beyond[1]


@lru_cache(maxsize=64)
def _rough_spots(weight: Weight) -> np.ndarray:
    """Check the weight, and find the logits of its jumps and kinks."""

    def search() -> np.ndarray:
        program = jax.jit(lambda p: jnp.broadcast_to(jnp.asarray(weight(p), float), p.shape))

        def sample(levels: np.ndarray) -> np.ndarray:
            values = np.asarray(program(np.resize(levels, ROUGH_CELLS * ROUGH_NODES)))[: len(levels)]
            require(values, lambda value: (value >= 0) & (value < np.inf), "weight must be finite and nonnegative.")
            return values

        masses = _floor(np.float64) * np.array([1, 2])
        ends, inner = sample(np.concatenate([masses, 1 - masses])).reshape(2, 2).T
        if (ends > inner * 2 ** (1 - _DECAY_SLACK)).any():
            raise ValueError("weight must be integrable, but it grows like 1 / p or 1 / (1 − p), or faster. Cap it.")
        return rough_spots(sample)

    return eagerly(search)
