"""The tails of a `Curve`, beyond its outermost nodes. They are written for the upper side.

A tail is edge + slope · T(d), where the *depth* d counts from the edge. In a Pareto tail the depth is the cumulative
hazard, and otherwise it is the normal score. T has slope 1 and curvature `shape` at d = 0:

    (exp(shape · d) − 1) / shape    for shape ≥ 0: a generalised Pareto law, or a lognormal one;
    (√(1 − 2 · shape · d) − 1) / −shape    for shape < 0: lighter than a normal, but still without an end.

A finite bound truncates the tail. So the density stays positive right up to the bound, and no atom is invented there.
"""

from __future__ import annotations

from typing import ClassVar, final

import jax.numpy as jnp
from jax import Array

from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.normal import log_density, log_mass_below, logit_of_log
from mqjax._numerics.position import Position, end_logit
from mqjax._numerics.student import normal_quantile
from mqjax._runtime.pytree import Pytree

_DEEPEST = 1e8  # a depth whose square is still short of the logit that stands for p = 1
_SMALL_GROWTH = 1e-4  # below it, two terms of the series of log(1 + x) / x are exact in float32; its square in float64


def _rise(depth: Array, shape: Array) -> tuple[Array, Array]:
    """T(d), and log T′(d)."""
    heavy = jnp.maximum(shape, 0)
    root = jnp.sqrt(1 - 2 * jnp.minimum(shape, 0) * depth)
    rise = jnp.where(shape < 0, 2 * depth / (1 + root), elementary.box_cox(depth, heavy))
    return rise, heavy * depth - jnp.log(root)


def _depth(rise: Array, shape: Array) -> Array:
    """The inverse of T."""
    rise = jnp.minimum(rise, jnp.where(shape > 0, jnp.finfo(rise.dtype).max ** 0.9, _DEEPEST))
    growth = shape * rise
    is_large = growth > (_SMALL_GROWTH if rise.dtype == jnp.float32 else _SMALL_GROWTH**2)
    logarithm = jnp.log1p(jnp.where(is_large, growth, 0)) / jnp.where(is_large, shape, 1)
    return jnp.minimum(jnp.where(is_large, logarithm, rise * (1 - jnp.where(is_large, 0, growth) / 2)), _DEEPEST)


@final
class CurveTail(Pytree):
    """Its arrays broadcast together. A *share* is a probability over that of the whole tail before truncation."""

    _static: ClassVar[tuple[str, ...]] = ("pareto",)
    score: Array  # of the edge
    log_mass: Array  # beyond the edge
    edge: Array
    slope: Array  # or 1, if the tail is flat
    shape: Array
    end: Array
    is_flat: Array
    log_cut: Array  # of the share that the bound cuts off; very negative if there is no bound
    pareto: bool

    @classmethod
    def of(cls, score: Array, edge: Array, slope: Array, shape: Array, bound: Array, pareto: bool) -> CurveTail:
        is_flat = (slope == 0) | (bound <= edge)
        tail = cls._unchecked(
            score=score,
            log_mass=log_mass_below(-score),
            edge=edge,
            slope=jnp.where(is_flat, 1, slope),
            shape=shape,
            end=jnp.where(is_flat, edge, bound),
            is_flat=is_flat,
            pareto=pareto,
        )
        is_cut = jnp.isfinite(bound) & ~is_flat
        room = jnp.where(is_cut, elementary.finite_or_zero(bound) - edge, 1)
        log_cut = jnp.minimum(tail._log_share(_depth(room / tail.slope, shape)), -jnp.finfo(edge.dtype).eps)
        return tail._replace(log_cut=jnp.where(is_cut, log_cut, -2 * logit_limit(edge.dtype)))

    @property
    def index(self) -> Array:
        """The tail index."""
        return jnp.where(jnp.isinf(self.end) & self.pareto, jnp.maximum(self.shape, 0), 0)

    @property
    def _log_kept(self) -> Array:
        return jnp.log(-jnp.expm1(self.log_cut))

    def _log_share(self, depth: Array) -> Array:
        return -depth if self.pareto else log_mass_below(-(self.score + depth)) - self.log_mass

    def _log_slope(self, depth: Array) -> Array:
        """log Q′(p) at this depth."""
        log_rate = self.log_mass - depth if self.pareto else log_density(self.score + depth)
        log_slope = jnp.log(self.slope) + _rise(depth, self.shape)[1] + self._log_kept - log_rate
        return jnp.where(self.is_flat, -jnp.inf, log_slope)

    def log_slope_at_edge(self) -> Array:
        return self._log_slope(jnp.zeros_like(self.edge))

    def at(self, log_q: Array) -> tuple[Array, Array]:
        """The value and log Q′, at the level with this much beyond it."""
        log_share = jnp.logaddexp(self.log_cut, self._log_kept + jnp.minimum(log_q - self.log_mass, 0))
        log_share = jnp.minimum(log_share, 0)
        if self.pareto:
            depth = -log_share
        else:
            depth = -normal_quantile(Level.from_logit(logit_of_log(self.log_mass + log_share))) - self.score
        depth = jnp.maximum(depth, 0)
        value = self.edge + elementary.times(self.slope, _rise(depth, self.shape)[0])
        return jnp.where(value < self.end, value, self.end), self._log_slope(depth)

    def locate(self, value: Array) -> Position:
        """For values at or beyond the edge."""
        rise = (jnp.where(value > self.edge, value, self.edge) - self.edge) / self.slope
        depth = _depth(rise, self.shape)
        log_share = self._log_share(depth)
        is_inside = (value < self.end) & (log_share > self.log_cut)
        log_beyond_cut = jnp.log(-jnp.expm1(jnp.where(is_inside, self.log_cut - log_share, -1)))
        log_q = jnp.minimum(log_share + log_beyond_cut - self._log_kept, 0) + self.log_mass
        logit = jnp.where(is_inside, -logit_of_log(log_q), end_logit(~is_inside, value))
        return Position(logit, logit, jnp.where((value <= self.end) & ~self.is_flat, -self._log_slope(depth), -jnp.inf))
