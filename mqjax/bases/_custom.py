"""A column from the user's own function, with its ends, tails and flat stretches found by probing it once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from scipy import special

from mqjax._data.arrays import as_real, require
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.roots import with_slope
from mqjax._runtime.host import eagerly
from mqjax._runtime.snapshot import Snapshot
from mqjax.bases._basis import Basis
from mqjax.bases._probing import Function, probe

_USABLE_RANGE = 0.9  # the share of the floats' exponent range that the function's second derivative may take up


@final
class Custom(Basis):
    """One column from any nondecreasing, elementwise JAX function of p. It is used as given, not standardised.

    Args:
        fn: The quantile function. It is probed at about 4,000 levels, and refused if it is seen to decrease.
            The column is the function as it is now: later changes to the variables that it reads have no effect.
        name: The column's label.
        upper: The same function in terms of q = 1 − p, for levels too close to 1 for p to resolve. Without it, the
            tail beyond the last float below 1 is continued as a generalized Pareto with the slope found there.
        tail_indices: The ξ of the lower and of the upper tail, where |fn| grows like p^−ξ and q^−ξ (0 for a light or
            bounded tail). They decide which moments exist. Without them, each is estimated to three decimals from the
            slopes at 2⁻²⁴ and 2⁻³⁰ from its end, which overstates slowly varying tails such as the lognormal's.
        breakpoints: Levels where `fn` has a kink or a jump, which quadrature must not straddle. Up to 120 of them
            between 1e-7 and 1 − 1e-7, and the ends of flat stretches wider than 1/2048, are found without being listed.

    >>> square = bases.Custom(lambda p: p**2, name="square")
    >>> print(square(0.5))
    [0.25]
    """

    _static: ClassVar[tuple[str, ...]] = (
        "fn",
        "name",
        "upper",
        "_limits",
        "_indices",
        "_cuts",
        "_coarse",
        "_checksum",
        "_size",
    )
    fn: Snapshot
    name: str
    upper: Snapshot | None
    _limits: tuple[float, float]
    _indices: tuple[float, float]  # negative where the end is finite
    _cuts: tuple[float, ...]
    _coarse: tuple[bool, bool]  # whether the function can't tell levels within an ulp of 1 from that end
    _checksum: bytes  # of the probed values, which also show a change in Python code that `fn` calls back to
    _size: int

    def __init__(
        self,
        fn: Function,
        name: str = "Custom",
        *,
        upper: Function | None = None,
        tail_indices: tuple[float, float] | None = None,
        breakpoints: Sequence[float] = (),
    ) -> None:
        if not callable(fn) or not (upper is None or callable(upper)) or not isinstance(name, str):
            raise TypeError(
                "Custom takes a function of p, a name as text, and optionally `upper`, a function of 1 − p."
            )
        cuts = np.ravel(as_real(breakpoints, "breakpoints"))
        require(cuts, lambda p: (p > 0) & (p < 1), "Custom's breakpoints are levels, strictly between 0 and 1.")
        if tail_indices is not None:
            _check_tail_indices(tail_indices)
        found = eagerly(lambda: probe(fn, upper, name, tail_indices, np.asarray(cuts, float)))
        self._set(
            fn=Snapshot(fn),
            name=name,
            upper=None if upper is None else Snapshot(upper),
            _size=1,
            _checksum=found.checksum,
            _limits=found.limits,
            _indices=found.indices,
            _coarse=found.coarse,
            _cuts=found.cuts,
        )

    def __len__(self) -> int:
        return self._size

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,) * len(self)

    @property
    def _may_jump(self) -> bool:
        return True

    def _select(self, index: np.ndarray) -> Basis:
        return self._replace(_size=len(index))

    @property
    def _starts_at_zero(self) -> bool:
        return self._limits[0] == 0

    def _evaluate(self, level: Level) -> tuple[Array, Array]:
        """B and log B′: the function at the nearest level that it can be given, continued as a Pareto tail."""
        high = level.logit > 0
        mass = jnp.where(high, level.q, level.p)  # the distance from the nearer end
        log_mass = jnp.where(high, level.log_q, level.log_p)
        floor = jnp.where(high, self._floor(1, level.dtype), self._floor(0, level.dtype))
        value, slope, reached = self._call(high, jnp.where(mass < floor, floor, mass))
        slope = jnp.where(jnp.isnan(slope), 0, slope)

        lower_index, upper_index = self._indices
        index = jnp.where(high, upper_index, lower_index).astype(level.dtype)
        further = jnp.where(reached == mass, 0, jnp.log(reached) - log_mass)
        pareto_scale = elementary.finite_or_zero(slope * reached)
        extra = elementary.times(pareto_scale, elementary.box_cox(further, index))
        value += jnp.where(high, extra, -extra)
        log_slope = elementary.log(slope) + (1 + index) * further

        shape = (len(self), level.p.shape[1])
        return jnp.broadcast_to(value, shape), jnp.broadcast_to(log_slope, shape)

    def _floor(self, end: int, dtype: np.dtype) -> float:
        """The least distance from the lower (0) or the upper (1) end at which the function is called."""
        info = jnp.finfo(dtype)
        # Stop short of where a slope like mass^−(1 + ξ), or the next derivative, would overflow.
        floor = float(info.tiny) ** (_USABLE_RANGE / (2 + max(self._indices[end], 0)))
        return max(floor, float(info.eps)) if self._coarse[end] else floor

    def _call(self, high: Array, mass: Array) -> tuple[Array, Array, Array]:
        """The value and slope at `mass` from 1 where `high`, else from 0; and that distance once p is rounded."""
        p = jnp.where(high, 1 - mass, mass)
        value, slope = with_slope(lambda p: self.fn(p).astype(p.dtype), jnp.where(high & bool(self.upper), 0.5, p))
        upper = self.upper
        if upper is None:
            rounded = 1 - lax.optimization_barrier(p)  # keep XLA from undoing the rounding
            return value, slope, jnp.where(high, rounded, mass)
        upper_value, slope_in_q = with_slope(lambda q: upper(q).astype(q.dtype), jnp.where(high, mass, 0.25))
        return jnp.where(high, upper_value, value), jnp.where(high, -slope_in_q, slope), mass

    def _value(self, level: Level) -> Array:
        return self._evaluate(level)[0]

    def _log_slope(self, level: Level) -> Array:
        return self._evaluate(level)[1]

    def _ends(self, dtype: DTypeLike) -> tuple[Array, Array]:
        lower, upper = self._limits
        return jnp.full((len(self), 1), lower, dtype), jnp.full((len(self), 1), upper, dtype)

    def _tail_indices(self, dtype: DTypeLike) -> tuple[Array, Array]:
        lower, upper = self._indices
        return jnp.full((len(self), 1), max(lower, 0), dtype), jnp.full((len(self), 1), max(upper, 0), dtype)

    def _breakpoints(self, dtype: DTypeLike) -> Array:
        return jnp.asarray(special.logit(np.array(self._cuts)), dtype)


def _check_tail_indices(tail_indices: tuple[float, float]) -> None:
    given = np.asarray(as_real(tail_indices, "tail_indices"))
    if given.shape != (2,) or not np.isfinite(given).all():
        raise ValueError(f"tail_indices must be two finite numbers, (lower, upper), but got {tail_indices}.")
