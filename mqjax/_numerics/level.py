"""A probability, carried in every form that the tails need."""

from __future__ import annotations

from types import EllipsisType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mqjax._numerics import elementary
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.types import EitherArray

_Index: TypeAlias = int | slice | EitherArray | EllipsisType | None
_LOG_HALF = -0.6931471805599453
_MEDIAN_FIELDS = (0.5, 0.5, _LOG_HALF, _LOG_HALF, 0.0)  # plain numbers, which take any level's precision


def logit_limit(dtype: DTypeLike) -> float:
    """The logit that stands for p = 1. It is finite, and so is its square, which keeps derivatives free of NaN."""
    return 2.0**60 if dtype == jnp.float32 else 2.0**500


class Level(NamedTuple):
    """A probability `p` with `q = 1 − p`. The logarithms go on where `p` or `q` underflows."""

    p: Array
    q: Array
    log_p: Array
    log_q: Array
    logit: Array

    @classmethod
    def from_pair(cls, p: Array, q: Array) -> Level:
        """From p and 1 − p, of which the smaller is trusted."""
        return _from_pair(p, q)

    @classmethod
    def from_masses(cls, p: Array, q: Array) -> Level:
        """A cheaper `from_pair`, for a level inside (0, 1) whose logarithms need only absolute precision."""
        tiny = jnp.finfo(p.dtype).tiny
        p = jnp.maximum(p, tiny)
        q = jnp.maximum(q, tiny)
        return cls(p, q, log_p=jnp.log(p), log_q=jnp.log(q), logit=jnp.log(p / q))

    @classmethod
    def from_logit(cls, logit: Array) -> Level:
        return _from_logit(logit)

    def reflect(self) -> Level:
        """The level 1 − p."""
        return Level(p=self.q, q=self.p, log_p=self.log_q, log_q=self.log_p, logit=-self.logit)

    def where(self, keep: Array, other: Level | None = None) -> Level:
        """This level where `keep`, and elsewhere `other`, by default the median."""
        fill: tuple[Array | float, ...] = _MEDIAN_FIELDS if other is None else other
        return Level(*(jnp.where(keep, mine, theirs) for mine, theirs in zip(self, fill, strict=True)))

    def at(self, index: _Index | tuple[_Index, ...]) -> Level:
        """Every field, indexed. `at(None)` makes a vector of levels the row that a basis takes."""
        return jax.tree.map(lambda field: field[index], self)

    @property
    def dtype(self) -> np.dtype:
        return self.p.dtype

    @property
    def is_zero(self) -> Array:
        return self.logit <= -logit_limit(self.dtype)

    @property
    def is_one(self) -> Array:
        return self.logit >= logit_limit(self.dtype)


# The derivatives of these two are short, but JAX's own would compile to several times as much as the values.


@jax.custom_jvp
def _from_pair(p: Array, q: Array) -> Level:
    is_lower = p < q
    small = jnp.where(is_lower, p, q)
    is_inside = small >= jnp.finfo(p.dtype).tiny
    distance = jnp.where(is_inside, jnp.log1p((1 - 2 * small) / small), logit_limit(p.dtype))
    return _with_logarithms(p, q, jnp.where(is_lower, -distance, distance), log_large=jnp.log1p(-small))


@_from_pair.defjvp
@with_defaults
def _from_pair_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Level, Level]:
    p, q = primals
    is_lower = p < q
    small = jnp.where(is_lower, p, q)
    change = jnp.where(is_lower, *tangents)
    _, of_log_small = jax.jvp(elementary.log, (small,), (change,))
    of_log_large = -change / (1 - small)
    of_log_p = jnp.where(is_lower, of_log_small, of_log_large)
    of_log_q = jnp.where(is_lower, of_log_large, of_log_small)
    return _from_pair(p, q), Level(*tangents, of_log_p, of_log_q, logit=of_log_p - of_log_q)


@jax.custom_jvp
@jax.jit
def _from_logit(logit: Array) -> Level:
    odds = jnp.exp(-jnp.abs(logit))
    large = 1 / (1 + odds)
    small = odds * large
    p = lax.select(logit < 0, small, large)
    q = lax.select(logit < 0, large, small)
    return _with_logarithms(p, q, logit, log_large=-jnp.log1p(odds))


@_from_logit.defjvp
@with_defaults
def _from_logit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Level, Level]:
    level = _from_logit(*primals)
    (change,) = tangents
    of_p = level.p * level.q * change
    return level, Level(p=of_p, q=-of_p, log_p=level.q * change, log_q=-level.p * change, logit=change)


def _with_logarithms(p: Array, q: Array, logit: Array, log_large: Array) -> Level:
    """Given that of the larger of p and q. The other is a sum of two numbers of one sign, so nothing cancels."""
    return Level(p, q, log_p=log_large + jnp.minimum(logit, 0), log_q=log_large - jnp.maximum(logit, 0), logit=logit)
