"""A column from the user's own function, with its ends, tails and flat stretches found by probing it once."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mqjax._data.arrays import as_real, require
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import rough_spots
from mqjax._numerics.roots import with_slope
from mqjax._runtime.host import eagerly
from mqjax._runtime.snapshot import Snapshot
from mqjax.bases._basis import Basis

Function = Callable[[Array], Array]

_DEPTHS = 2.0 ** -np.arange(13, 41)
_PROBES = np.concatenate([_DEPTHS[::-1], np.arange(1, 4096) / 4096, 1 - _DEPTHS])
_MAX_BREAKPOINTS = 256
_SAME_SPOT = 1e-4  # in logits: a kink is located no better than this, so a known one nearby is the same
_HEAVY = 0.05  # an estimated tail index above this marks an infinite end, even if rounding makes fn finite there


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
            given = np.asarray(as_real(tail_indices, "tail_indices"))
            if given.shape != (2,) or not np.isfinite(given).all():
                raise ValueError(f"tail_indices must be two finite numbers, (lower, upper), but got {tail_indices}.")
        found = eagerly(lambda: _probe(fn, upper, name, tail_indices, np.asarray(cuts, float)))
        self._set(fn=Snapshot(fn), name=name, upper=None if upper is None else Snapshot(upper), _size=1, **found)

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

    def _evaluate(self, level: Level) -> tuple[Array, Array]:
        """The function at the nearest level that it can be given, continued from there as a Pareto tail."""
        info, high = jnp.finfo(level.dtype), level.logit > 0
        mass, log_mass = jnp.where(high, level.q, level.p), jnp.where(high, level.log_q, level.log_p)
        # Stop short of where a slope like mass^−(1 + ξ), or the next derivative, would overflow.
        floors = [float(info.tiny) ** (0.9 / (2 + max(index, 0))) for index in self._indices]
        floors = [max(floor, float(info.eps) * coarse) for floor, coarse in zip(floors, self._coarse, strict=True)]
        floor = jnp.where(high, floors[1], floors[0])
        inner = jnp.where(mass < floor, floor, mass)
        p = jnp.where(high, 1 - inner, inner)
        value, slope = with_slope(lambda p: self.fn(p).astype(p.dtype), jnp.where(high & bool(self.upper), 0.5, p))
        if (upper := self.upper) is not None:
            above, falling = with_slope(lambda q: upper(q).astype(q.dtype), jnp.where(high, inner, 0.25))
            value, slope = jnp.where(high, above, value), jnp.where(high, -falling, slope)
        else:
            inner = jnp.where(high, 1 - jax.lax.optimization_barrier(p), inner)  # keep XLA from undoing the rounding
        index = jnp.where(high, *self._indices[::-1]).astype(level.dtype)
        further = jnp.where(inner == mass, 0, jnp.log(inner) - log_mass)
        slope = jnp.where(jnp.isnan(slope), 0, slope)
        extra = elementary.times(elementary.finite_or_zero(slope * inner), elementary.box_cox(further, index))
        value += jnp.where(high, extra, -extra)
        shape = (len(self), level.p.shape[1])
        return jnp.broadcast_to(value, shape), jnp.broadcast_to(elementary.log(slope) + (1 + index) * further, shape)

    def _value(self, level: Level) -> Array:
        return self._evaluate(level)[0]

    def _log_slope(self, level: Level) -> Array:
        return self._evaluate(level)[1]

    def _ends(self, dtype: Any) -> tuple[Array, Array]:
        return jnp.full((len(self), 1), self._limits[0], dtype), jnp.full((len(self), 1), self._limits[1], dtype)

    def _tail_indices(self, dtype: Any) -> tuple[Array, Array]:
        lower, upper = (jnp.full((len(self), 1), max(index, 0), dtype) for index in self._indices)
        return lower, upper

    def _breakpoints(self, dtype: Any) -> Array:
        return jnp.asarray(special.logit(np.array(self._cuts)), dtype)


def _sampler(function: Function, name: str) -> Callable[[Any], tuple[np.ndarray, np.ndarray]]:
    """Values and slopes of a user's function, padded so that one compilation serves every call."""
    compiled = jax.jit(lambda p: with_slope(function, p))

    def sample(levels: Any) -> tuple[np.ndarray, np.ndarray]:
        try:
            value, slope = map(np.asarray, compiled(np.resize(levels, _PROBES.shape)))
        except (TypeError, ValueError, jax.errors.UnexpectedTracerError) as error:
            raise TypeError(
                f"Custom {name!r} could not be traced. Write it with jax.numpy, as an elementwise function of one "
                "array, and let it close over constants only, not over traced values."
            ) from error
        if value.shape != _PROBES.shape or value.dtype.kind != "f":
            raise ValueError(f"Custom {name!r} must return one float for each level. Join Customs with + for more.")
        return value[: len(levels)], slope[: len(levels)]

    return sample


def _probe(
    fn: Function, upper: Function | None, name: str, given: tuple[float, float] | None, cuts: np.ndarray
) -> dict[str, Any]:
    """The fields of a `Custom` that describe its ends and its breakpoints."""
    sample = _sampler(fn, name)
    values, slopes = sample(_PROBES)
    if (bad := np.isnan(values) | (np.isinf(values) & (np.abs(_PROBES - 0.5) < 0.499))).any():
        raise ValueError(
            f"Custom {name!r} is {values[bad][0]} at p = {_PROBES[bad][0]:g}; it must be finite in (0, 1)."
        )
    with np.errstate(invalid="ignore"):
        falls = np.diff(values) < -1e-12 * np.maximum(
            np.abs(values[1:]), np.abs(np.diff(np.percentile(values, [25, 75])))
        )
    if falls.any():
        raise ValueError(
            f"Custom {name!r} decreases near p = {_PROBES[1:][falls][0]:g}. A quantile function must be nondecreasing; "
            "check its sign."
        )
    depths = np.array([0, 2.0**-24, 2.0**-30, 2.0**-60, 2.0**-70])
    low, high = sample(depths), sample(1 - depths)
    if upper is not None:
        sample_upper = _sampler(upper, name)
        checks = np.array([0.5, 0.25, 0.01])
        if not np.allclose(
            sample_upper(checks)[0], sample(1 - checks)[0], rtol=1e-5, atol=1e-6 * np.ptp(values[99:-99])
        ):
            raise ValueError(f"Custom {name!r}: upper(q) must equal fn(1 − q), but they differ.")
        high = sample_upper(depths)
    lower_end = _describe_end(*low, -1, None if given is None else given[0])
    upper_end = _describe_end(*high, 1, None if given is None else given[1])
    limits, indices = zip(lower_end, upper_end, strict=True)
    # A function such as tan(π (p − ½)) rounds small levels away, and may even change sign there.
    coarse = tuple(
        bool(np.isinf(limit) and end[0][3] == end[0][4]) for limit, end in zip(limits, (low, high), strict=True)
    )
    cuts = np.union1d(cuts, _flat_ends(sample, values, slopes, name))
    rough = rough_spots(lambda p: sample(p)[0])
    rough = rough[(np.abs(rough[:, None] - special.logit(cuts)) > _SAME_SPOT).all(1)]
    return {
        "_checksum": hashlib.sha256(values.tobytes()).digest(),
        "_limits": limits,
        "_indices": indices,
        "_coarse": (coarse[0], coarse[1] or upper is None),
        "_cuts": tuple(map(float, np.union1d(cuts, special.expit(rough)))),
    }


def _describe_end(values: np.ndarray, slopes: np.ndarray, side: int, given: float | None) -> tuple[float, float]:
    """The limit and the index of one end, from values and slopes at the end itself and at two levels near it."""
    with np.errstate(all="ignore"):
        estimate = float(np.round(np.log(slopes[2] / slopes[1]) / np.log(64) - 1, 3))
    estimate = estimate if np.isfinite(estimate) else -1.0
    index = estimate if given is None else float(given)
    limit = values[2] if np.isnan(values[0]) and index < -_HEAVY else values[0]
    if np.isfinite(limit) and index <= _HEAVY:
        return float(limit), min(estimate, -1e-3)
    return side * np.inf, max(index, 0.0)


def _flat_ends(sample: Callable[[Any], Any], values: np.ndarray, slopes: np.ndarray, name: str) -> np.ndarray:
    """Bisect for the first and last level of each run of equal values with no slope."""
    flat = np.concatenate([[False], (np.diff(values) == 0) & ((slopes[:-1] == 0) | (slopes[1:] == 0)), [False]])
    first, last = np.flatnonzero(~flat[:-1] & flat[1:]), np.flatnonzero(flat[:-1] & ~flat[1:])
    first, last = first[first > 0], last[last < len(values) - 1]
    inside, beyond = np.concatenate([first, last]), np.concatenate([first - 1, last + 1])
    if len(inside) > 2 * _MAX_BREAKPOINTS:
        raise ValueError(f"Custom {name!r} has over {_MAX_BREAKPOINTS} flat stretches. Interpolate it, or use fewer.")
    on, off = _PROBES[inside], _PROBES[beyond]
    for _ in range(50 if len(inside) else 0):
        middle = (on + off) / 2
        same = sample(middle)[0] == values[inside]
        on, off = np.where(same, middle, on), np.where(same, off, middle)
    return np.unique(np.round(on, 14))
