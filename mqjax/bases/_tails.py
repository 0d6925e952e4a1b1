"""One-sided bases squeezed into one tail."""

from __future__ import annotations

from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._data.arrays import require
from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.pytree import Constant, Parameter, unwrap
from mqjax.bases._basis import Basis, broadcast_basis, check_basis
from mqjax.bases._custom import Custom
from mqjax.bases._family import column_parameter, label, select_columns
from mqjax.bases._one_sided import OneSided
from mqjax.bases._spline import ISpline


def _starts_at_zero(part: Basis) -> bool:
    if isinstance(part, Custom):
        return part._limits[0] == 0
    return isinstance(part, OneSided | UpperTail) or type(part) is ISpline


class _Tail(Basis):
    """Written for the upper tail. The lower one is its reflection, −B(1 − p)."""

    _sign: ClassVar[int]
    _argument: ClassVar[str]
    base: Basis
    threshold: Parameter

    def __init__(self, base: Basis, threshold: Any) -> None:
        name = f"{type(self).__name__}'s {self._argument}"
        check_basis(base, f"{type(self).__name__}'s base")
        for part in base._parts:
            if not _starts_at_zero(part):
                raise ValueError(
                    f"{type(self).__name__} needs a one-sided base, which is 0 at p = 0, but {part.names[0]} is not. "
                    "Use one such as Exponential() or GeneralizedPareto(xi)."
                )
        threshold = column_parameter(threshold, name)
        require(unwrap(threshold), lambda p: (p > 0) & (p < 1), f"{name} is a level, strictly between 0 and 1.")
        shape = broadcast_shapes(base=(*base.batch_shape, len(base)), **{self._argument: unwrap(threshold).shape})
        if len(base) != shape[-1]:
            base = base._select(np.zeros(shape[-1], int))
        if not isinstance(threshold, Constant):
            threshold = broadcast_basis(threshold, shape[:-1])
        self._set(base=broadcast_basis(base, shape[:-1]), threshold=threshold)

    def __len__(self) -> int:
        return len(self.base)

    @property
    def names(self) -> tuple[str, ...]:
        kind, names = type(self).__name__, enumerate(self.base.names)
        return tuple(f"{kind}({name}, {self._argument}={label(self.threshold, n)})" for n, name in names)

    def _select(self, index: np.ndarray) -> Basis:
        shared = unwrap(self.threshold).shape[-1] == 1
        threshold = self.threshold if shared else select_columns(self.threshold, index)
        return self._replace(base=self.base._select(index), threshold=threshold)

    @property
    def _may_jump(self) -> bool:
        return self.base._may_jump

    def _valid(self) -> Any:
        if isinstance(self.threshold, Constant):
            return self.base._valid()
        return self.base._valid() & ((self.threshold > 0) & (self.threshold < 1)).all()

    def _masses(self, dtype: Any) -> tuple[Array, Array]:
        """The probability outside the tail and inside it, each as (1 or columns, 1)."""
        threshold = unwrap(self.threshold)[:, None]
        if not isinstance(self.threshold, Constant):
            threshold = jnp.where((threshold > 0) & (threshold < 1), threshold, 0.5).astype(dtype)
        outside, inside = (threshold, 1 - threshold)[:: self._sign]
        return jnp.asarray(outside, dtype), jnp.asarray(inside, dtype)

    def _inner(self, level: Level) -> tuple[Array, Level]:
        """Whether each level lies in the tail, and the base's level there (0 outside)."""
        level = level if self._sign > 0 else level.reflect()
        outside, inside = self._masses(level.dtype)
        past = jnp.where(outside < 0.5, level.p - outside, inside - level.q)
        # A level equal to the threshold is at it exactly, however 1 − p happened to round.
        coarse = jnp.minimum(outside, inside) > 1e3 * jnp.finfo(level.dtype).eps
        at = coarse & (level.p == outside if self._sign > 0 else level.q == inside)
        past -= lax.stop_gradient(jnp.where(at, past, 0))
        within = past >= 0 if self._sign > 0 else past > 0  # slopes are taken from the right
        p = jnp.where(within, past, 0) / inside
        log_p = jnp.maximum(elementary.log(p), -logit_limit(level.dtype))
        early = p < 0.5
        log_q = jnp.where(early, jnp.log1p(-jnp.where(early, p, 0)), level.log_q - jnp.log(inside))
        q = jnp.where(early, 1 - p, level.q / inside)
        log_p = jnp.where(early, log_p, jnp.log1p(-jnp.where(early, 0, q)))
        return within, Level(p, q, log_p, log_q, log_p - log_q)

    def _value(self, level: Level) -> Array:
        within, inner = self._inner(level)
        value = self.base._value(inner)
        value -= lax.stop_gradient(jnp.where(inner.p > 0, 0, value))  # exactly 0 at the threshold, with its slope
        return self._sign * jnp.where(within, value, 0)

    def _log_slope(self, level: Level) -> Array:
        within, inner = self._inner(level)
        return jnp.where(within, self.base._log_slope(inner) - jnp.log(self._masses(level.dtype)[1]), -jnp.inf)

    def _ends(self, dtype: Any) -> tuple[Array, Array]:
        start, end = self.base._ends(dtype)
        return (start, end) if self._sign > 0 else (-end, start)

    def _tail_indices(self, dtype: Any) -> tuple[Array, Array]:
        light, heavy = self.base._tail_indices(dtype)
        return (light, heavy) if self._sign > 0 else (heavy, light)

    def _breakpoints(self, dtype: Any) -> Array:
        outside, inside = self._masses(dtype)
        inner = Level.from_logit(self.base._breakpoints(dtype))
        p, log_q = jnp.append(inner.p, 0), jnp.append(inner.log_q, 0)
        return self._sign * (jnp.log(outside + inside * p) - jnp.log(inside) - log_q).ravel()

    def _integral(self, level: Level, order: int, upper: bool) -> Array:
        _, inner = self._inner(level)
        outside, inside = self._masses(level.dtype)
        outward = upper == (self._sign > 0)
        total = elementary.times(inside**order, self.base._integral(inner, order, outward))
        if order == 2 and not outward:
            total += elementary.times(outside * inside, self.base._integral(inner, 1, False))
        return self._sign * total


@final
class UpperTail(_Tail):
    """`base((p − start) / (1 − start))` above the level `start`, and 0 below it. `base` is one-sided."""

    _sign, _argument = 1, "start"

    def __init__(self, base: Basis, start: Any) -> None:
        super().__init__(base, start)


@final
class LowerTail(_Tail):
    """`−base((end − p) / end)` below the level `end`, and 0 above it. `base` is one-sided."""

    _sign, _argument = -1, "end"

    def __init__(self, base: Basis, end: Any) -> None:
        super().__init__(base, end)
