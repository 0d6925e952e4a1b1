"""Families that start at Q(0) = 0 and have interquartile range 1."""

from __future__ import annotations

import abc
import math
from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._numerics import elementary
from mqjax._numerics.gamma_beta import beta_offset, gamma_offset
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import gauss_legendre
from mqjax._numerics.student import normal_quantile
from mqjax._runtime.pytree import Constant
from mqjax.bases import _generic
from mqjax.bases._family import Family
from mqjax.bases._two_sided import LOG_3, LOG_SQRT_2PI, log_exponential, prepend


class OneSided(Family):
    def _ends(self, dtype: Any) -> tuple[Array, Array]:
        return self._columns(0, dtype), self._columns(jnp.inf, dtype)


class _Pareto(OneSided):
    """((1 − p)^−ξ − 1) / ξ, scaled."""

    @abc.abstractmethod
    def _xi(self, dtype: Any) -> Array: ...

    def _log_scale(self, dtype: Any) -> Array:
        xi = self._xi(dtype)
        return -xi * math.log(4 / 3) - jnp.log(elementary.box_cox(jnp.asarray(math.log(3), dtype), xi))

    def _value(self, level: Level) -> Array:
        given = self._shapes["xi"]
        xi = np.broadcast_to(given.value, len(self))[:, None] if isinstance(given, Constant) else self._xi(level.dtype)
        return elementary.box_cox(-level.log_q, xi, self._log_scale(level.dtype))

    def _log_slope(self, level: Level) -> Array:
        return self._log_scale(level.dtype) - (1 + self._xi(level.dtype)) * level.log_q

    def _ends(self, dtype: Any) -> tuple[Array, Array]:
        xi = self._xi(dtype)
        bound = -jnp.exp(self._log_scale(dtype)) / jnp.where(xi < 0, xi, -1)
        return self._columns(0, dtype), jnp.where(xi < 0, bound, jnp.inf)

    def _tail_indices(self, dtype: Any) -> tuple[Array, Array]:
        return self._columns(0, dtype), jnp.maximum(self._xi(dtype), 0)

    def _integral(self, level: Level, order: int, upper: bool) -> Array:
        xi, log_scale, s = self._xi(level.dtype), self._log_scale(level.dtype), -level.log_q

        def boundary(m: int) -> Array:  # (1 − p)^m B(p)
            return elementary.box_cox(s, xi, log_scale - m * s)

        if upper:
            total = order * boundary(order) + jnp.exp(log_scale - order * s)
            return jnp.where(xi < order, total, 0) / (order * jnp.where(xi < order, order - xi, 1))
        # By parts. Where ξ ≥ 1 the two terms may overflow together, and so does the integral.
        rising = [elementary.box_cox(s, xi - m, log_scale) for m in (1, 2)]
        total = rising[0] - elementary.finite_or_zero(boundary(1))
        if order == 2:
            total -= elementary.finite_or_zero(rising[1] - boundary(2)) / 2
        # Near p = 0 those terms cancel, and a short Gauss rule in s is exact to rounding.
        short = s * (2 + jnp.abs(xi)) < 0.5
        length = jnp.where(short, s, 0)[..., None]
        nodes, weights = (array.astype(level.dtype) for array in gauss_legendre(6))
        t = length * nodes
        integrand = t * elementary.exprel(xi[..., None] * t) * jnp.exp(-t) * (-jnp.expm1(-t)) ** (order - 1)
        return jnp.where(short, jnp.exp(log_scale) * (length * weights * integrand).sum(-1), total)


@final
class GeneralizedPareto(_Pareto):
    """The generalized Pareto distribution. `xi > 0` is a heavy tail, 0 is exponential and `xi < 0` is bounded."""

    _signed: ClassVar[tuple[str, ...]] = ("xi",)

    def __init__(self, xi: Any) -> None:
        super().__init__(xi=xi)

    def _xi(self, dtype: Any) -> Array:
        return self._shape("xi", dtype)


@final
class Exponential(_Pareto):
    """The exponential distribution. A weight of log 3 is a mean of 1."""

    def __init__(self) -> None:
        super().__init__()

    def _xi(self, dtype: Any) -> Array:
        return self._columns(0, dtype)

    def _value(self, level: Level) -> Array:
        return self._spread(-level.log_q / math.log(3))


@final
class Uniform(OneSided):
    """The uniform distribution on [0, 2]: Q(p) = 2p."""

    def __init__(self) -> None:
        super().__init__()

    def _value(self, level: Level) -> Array:
        return self._spread(2 * level.p)

    def _log_slope(self, level: Level) -> Array:
        return self._spread(jnp.full_like(level.p, math.log(2)))

    def _ends(self, dtype: Any) -> tuple[Array, Array]:
        return self._columns(0, dtype), self._columns(2, dtype)

    def _integral(self, level: Level, order: int, upper: bool) -> Array:
        if upper:
            return self._spread(2 * level.q**order * (1 / order - level.q / (order + 1)))
        return self._spread(2 * level.p ** (order + 1) / (order + 1))


class _Exponentiated(OneSided):
    """exp(g(p)), scaled, for an increasing g that runs from −∞ to ∞."""

    @abc.abstractmethod
    def _exponent(self, level: Level) -> tuple[Array, Array]:
        """g, up to a constant, and log g′."""

    def _logs(self, level: Level) -> tuple[Array, Array]:
        """log B and log B′."""
        exponent, log_rate = self._exponent(prepend(level, -LOG_3, LOG_3, *_generic.end_probes(level.dtype)))
        first, third = exponent[:, :1], exponent[:, 1:2]
        log_value = exponent[:, 2:] - third - jnp.log(-jnp.expm1(first - third))
        log_slope = log_value + log_rate[:, 2:]
        # At p = 0, which a tail asks for at its threshold, those two terms are huge and may cancel.
        start = _generic.end_log_slopes(log_slope[:, :4])[:, :1]
        return log_value[:, 4:], jnp.where(level.is_zero, start, log_slope[:, 4:])

    def _value(self, level: Level) -> Array:
        return elementary.exp(self._logs(level)[0])

    def _log_slope(self, level: Level) -> Array:
        return self._logs(level)[1]


@final
class LogNormal(_Exponentiated):
    """The lognormal distribution whose logarithm has standard deviation `sigma`."""

    def __init__(self, sigma: Any) -> None:
        super().__init__(sigma=sigma)

    def _exponent(self, level: Level) -> tuple[Array, Array]:
        sigma, x = self._shape("sigma", level.dtype), normal_quantile(level)
        return sigma * x, jnp.log(sigma) + x**2 / 2 + LOG_SQRT_2PI


@final
class Weibull(_Exponentiated):
    """The Weibull distribution of shape `k`."""

    def __init__(self, k: Any) -> None:
        super().__init__(k=k)

    def _exponent(self, level: Level) -> tuple[Array, Array]:
        k, log_hazard = self._shape("k", level.dtype), log_exponential(level)
        return log_hazard / k, -jnp.log(k) - log_hazard - level.log_q


@final
class Gamma(_Exponentiated):
    """The gamma distribution of shape `k`."""

    def __init__(self, k: Any) -> None:
        super().__init__(k=k)

    def _exponent(self, level: Level) -> tuple[Array, Array]:
        offset, log_density = gamma_offset(level.logit, self._shape("k", level.dtype))
        return offset, -log_density


@final
class GB2(_Exponentiated):
    """The generalized beta distribution of the second kind: (z / (1 − z))^(1/a), with z the Beta(p, q) quantile."""

    def __init__(self, a: Any, p: Any, q: Any) -> None:
        super().__init__(a=a, p=p, q=q)

    def _exponent(self, level: Level) -> tuple[Array, Array]:
        a, p, q = (self._shape(name, level.dtype) for name in "apq")
        given = self._shapes["p"], self._shapes["q"]
        columns: Any = slice(None)
        if len(level.p) == 1 and isinstance(given[0], Constant) and isinstance(given[1], Constant):
            # A grid repeats each (p, q) for every a, so each is solved once.
            pairs = np.stack(np.broadcast_arrays(given[0].value, given[1].value, np.empty(len(self)))[:2], axis=1)
            _, distinct, columns = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
            p, q = p[distinct], q[distinct]
        offset, log_density = beta_offset(level.logit, p, q)
        return offset[columns] / a, -log_density[columns] - jnp.log(a)

    def _tail_indices(self, dtype: Any) -> tuple[Array, Array]:
        return self._columns(0, dtype), 1 / (self._shape("a", dtype) * self._shape("q", dtype))
