"""One distribution, with no batch axes: the form that every formula in this package is written for."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.quadrature import Rule
from mqjax._runtime import batching
from mqjax._runtime.types import Shape
from mqjax.bases import _generic
from mqjax.bases._basis import Basis, Joined, broadcast_basis, spans

_MOST_ENTRIES = 2**24  # of a table of columns by nodes, which is 128 MB in float64


class Member(NamedTuple):
    """Methods take a `Level` of shape (points,) and return that shape. An *offset* is a value less `loc`."""

    basis: Basis
    loc: Array
    weights: Array

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    def whole(self, batch: Shape = (), dtype: DTypeLike | None = None) -> Member:
        """For a batch of members: every leaf at the full batch shape, and in one precision."""
        batch = np.broadcast_shapes(batch, self.loc.shape, self.weights.shape[:-1], self.basis.batch_shape)
        dtype = self.dtype if dtype is None else dtype
        loc = jnp.broadcast_to(self.loc, batch)
        weights = jnp.broadcast_to(self.weights, (*batch, len(self.basis)))
        return Member(broadcast_basis(self.basis, batch), loc.astype(dtype), weights.astype(dtype))

    def checked(self) -> tuple[Member, Array]:
        """A member that is safe to differentiate, and whether it is this one. A failed fit has NaN parameters."""
        weights_valid = ((self.weights >= 0) & (self.weights < jnp.inf)).all()
        valid = jnp.isfinite(self.loc) & weights_valid & self.basis._valid()
        return Member(self.basis, jnp.where(valid, self.loc, 0), jnp.where(valid, self.weights, 1)), valid

    def collapsed(self) -> Member:
        """The same quantile function, with each long spline as one column."""
        collapsed = [part._collapsed(self.weights[span]) for part, span in spans(self.basis)]
        parts, weights = zip(*collapsed, strict=True)
        if sum(map(len, parts)) == len(self.basis):
            return self
        return Member(Joined(parts), self.loc, jnp.concatenate(weights))

    def at_nodes(self, evaluate: Callable[[Rule], Array], rule: Rule) -> Array:
        """`evaluate(rule)`, in chunks if need be: a basis with thousands of columns has as many cuts in its rule."""
        return batching.in_chunks(evaluate, rule, max(_MOST_ENTRIES // len(self.basis), 1))

    def combine(self, evaluate: Callable[[Basis], Array]) -> Array:
        """The weighted sum of the columns that `evaluate` gives for each part of the basis."""
        sums = [mix(self.weights[span], evaluate(part)) for part, span in spans(self.basis)]
        return sum(sums[1:], start=sums[0])

    def inner_offset(self, level: Level) -> Array:
        """Q(p) − loc, for 0 < p < 1."""
        return self.combine(lambda part: part._value(level.at(None)))

    def end_offsets(self) -> tuple[Array, Array]:
        """Q(0) − loc and Q(1) − loc, as scalars."""
        lower, upper = self.basis._ends(self.dtype)
        return mix(self.weights, lower)[0], mix(self.weights, upper)[0]

    def offset(self, level: Level) -> Array:
        """Q(p) − loc, at 0 and 1 too."""
        lower, upper = self.end_offsets()
        return jnp.where(level.is_zero, lower, jnp.where(level.is_one, upper, self.inner_offset(level)))

    def inner_log_slope(self, level: Level) -> Array:
        """log Q′(p), for 0 < p < 1."""
        terms = [part._slope_terms(self.weights[span], level.at(None)) for part, span in spans(self.basis)]
        factors, logs = zip(*terms, strict=True)
        return mix_logs(jnp.concatenate(factors), jnp.concatenate(logs))

    def log_slope(self, level: Level, end_probes: Array) -> Array:
        """log Q′(p), given every column's log slope at `_generic.end_probes`."""
        lower, upper = mix_logs(self.weights[:, None], _generic.end_log_slopes(end_probes))
        inner = self.inner_log_slope(level)
        return jnp.where(level.is_zero, lower, jnp.where(level.is_one, upper, inner))

    def integral(self, level: Level, order: int, upper: bool) -> Array:
        """The weighted sum of `Basis._integral`. Check `diverges` first."""
        return self.combine(lambda part: part._integral(level.at(None), order, upper))

    def diverges(self, power: float) -> tuple[Array, Array]:
        """Whether ∫ |Q|^power is infinite in the lower tail, and in the upper one."""
        lower, upper = heavy_columns(self, power)
        used = self.weights != 0
        return (used & lower[:, 0]).any(), (used & upper[:, 0]).any()

    def edges(self) -> Array:
        """Sorted logits, from p = 0 to p = 1, between which Q is smooth and either flat or rising."""
        limit = jnp.array([logit_limit(self.dtype)], self.dtype)
        return jnp.concatenate([-limit, jnp.sort(self.basis._breakpoints(self.dtype)), limit])


def heavy_columns(member: Member, power: float) -> tuple[Array, Array]:
    """The columns for which ∫ |B|^power is infinite, in each tail. An index like 1/3 may have been rounded down."""
    bound = 1 - 2 * jnp.finfo(member.dtype).eps
    lower, upper = member.basis._tail_indices(member.dtype)
    return lower * power >= bound, upper * power >= bound


def _shield(weights: Array, columns: Array) -> Array:
    """Cap a huge column of weight zero. Derivatives would overflow, and zero times that is NaN."""
    cap = float(jnp.finfo(columns.dtype).max) ** 0.5
    huge = (weights == 0) & (jnp.abs(columns) > cap)
    return jnp.where(huge, lax.stop_gradient(jnp.clip(elementary.finite_or_zero(columns), -cap, cap)), columns)


def mix(weights: Array, columns: Array) -> Array:
    """Σ weights · columns, where a column of weight zero has no effect even if it is infinite.

    The shapes are (columns,) and (columns, points), and the result has (points,).
    """
    return _weighted_sum(weights[:, None], columns)


def _weighted_sum(weights: Array, columns: Array) -> Array:
    return elementary.times(weights, _shield(weights, columns)).sum(0)


def mix_logs(weights: Array, logs: Array) -> Array:
    """log Σ weights · exp(logs), for weights that broadcast against the logarithms. The sum is over axis 0."""
    top = lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max(0))
    regular = jnp.isfinite(top)  # otherwise the largest term is 0 or infinite, and is the answer
    total = _weighted_sum(weights, elementary.exp(logs - jnp.where(regular, top, 0)))
    return jnp.where(regular, jnp.log(jnp.where(regular, total, 1)) + elementary.finite_or_zero(top), top)
