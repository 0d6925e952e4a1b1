"""Monotone splines (Ramsay, 1988).

An M-spline is a B-spline scaled to be a density, so its integral, an I-spline, rises from 0 to 1. Any nonnegative sum
of them is therefore monotone. The ends 0 and 1 are knots too, each repeated `order` times.
"""

from __future__ import annotations

import numbers
from types import ModuleType
from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mqjax._data.arrays import as_count, as_parameter, require
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import gauss_legendre
from mqjax._runtime.pytree import Constant, Parameter, unwrap
from mqjax._runtime.types import EitherArray, UserInput
from mqjax.bases._basis import Basis
from mqjax.bases._spline_sum import SplineSum, de_boor

_FEW_COLUMNS = 24  # up to this many, evaluating them all costs no more than searching for those that rise


def _read_knots(knots: UserInput) -> Parameter:
    """The positions of the interior knots, from those positions or from their count."""
    is_integer_scalar = getattr(knots, "ndim", None) == 0 and knots.dtype.kind in "iu"
    if isinstance(knots, numbers.Integral) or is_integer_scalar:
        count = as_count(knots, "ISpline's count of knots", 0)
        knots = np.arange(1, count + 1) / (count + 1)
    positions = as_parameter(knots, "ISpline's knots")
    array = unwrap(positions)
    if array.ndim == 0 or (array.ndim > 1 and isinstance(positions, Constant)):
        raise ValueError(f"ISpline's knots must be an integer count or a flat list of positions, but got {knots}.")
    require(array, lambda knot: (knot > 0) & (knot < 1), "ISpline's knots must lie strictly between 0 and 1.")
    require(array, lambda knot: np.diff(knot, prepend=0) > 0, "ISpline's knots must increase; sort them.")
    return positions


class ISpline(Basis):
    """Integrated M-splines: `knots + order` columns, each rising from 0 to 1 over `order` knot intervals.

    Args:
        knots: A count of evenly spaced interior knots, or their increasing positions inside (0, 1).
        order: The order of the M-splines, which is the degree of the columns. 1 is piecewise linear.
    """

    _static: ClassVar[tuple[str, ...]] = ("order", "_kept")
    knots: Parameter
    order: int
    _kept: tuple[int, ...]  # the columns of the whole spline that have been selected

    def __init__(self, knots: UserInput, order: int = 3) -> None:
        order = as_count(order, "ISpline's order", 1)
        positions = _read_knots(knots)
        columns = unwrap(positions).shape[-1] + order
        self._set(knots=positions, order=order, _kept=tuple(range(columns)))

    def __len__(self) -> int:
        return len(self._kept)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"ISpline(knots={unwrap(self.knots).shape[-1]}, order={self.order})[{n}]" for n in self._kept)

    def _select(self, index: np.ndarray) -> Basis:
        return self._replace(_kept=tuple(self._kept[position] for position in index))

    def _neighbours(self) -> np.ndarray:
        position = {column: n for n, column in enumerate(self._kept)}
        pairs = [(n, position[column + 1]) for column, n in position.items() if column + 1 in position]
        return np.array(pairs, dtype=int).reshape(-1, 2)

    def _valid(self) -> Array | bool:
        return isinstance(self.knots, Constant) or (jnp.diff(self.knots, prepend=0, append=1) > 0).all()

    def _interior(self, dtype: DTypeLike) -> tuple[ModuleType, EitherArray]:
        """The array module to compute in, and the interior knots. Bad traced ones are replaced, as `_valid` reports."""
        if isinstance(self.knots, Constant):
            return np, self.knots.value
        even = np.linspace(0, 1, len(self.knots) + 2, dtype=dtype)[1:-1]
        return jnp, jnp.where(self._valid(), self.knots.astype(dtype), even)

    def _breakpoints(self, dtype: DTypeLike) -> Array:
        xp, knots = self._interior(dtype)
        return jnp.asarray(xp.log(knots) - xp.log1p(-knots), dtype)

    def _own_knots(self, dtype: DTypeLike) -> tuple[ModuleType, list[EitherArray]]:
        """The order + 1 knots of each column, each as (columns, 1)."""
        xp, interior = self._interior(dtype)
        padded = xp.concatenate([xp.zeros(self.order, interior.dtype), interior, xp.ones(self.order, interior.dtype)])
        return xp, [padded[np.array(self._kept) + n][:, None] for n in range(self.order + 1)]

    def _starts(self, dtype: DTypeLike) -> Array:
        """Each column's value at p = 0, as (columns, 1)."""
        return jnp.zeros((len(self), 1), dtype)

    def _rise(self, p: Array, q: Array, slope: bool) -> Array:
        """Each column's rise since p = 0, or its slope."""
        _, knots = self._own_knots(p.dtype)
        # p − knot, by way of 1 − p for the knot at 1
        past = [jnp.where(knot == 1, -q, p - knot.astype(p.dtype)) for knot in knots]
        return de_boor(knots, past, slope)

    def _value(self, level: Level) -> Array:
        return self._rise(level.p, level.q, slope=False)

    def _log_slope(self, level: Level) -> Array:
        return elementary.log(self._rise(level.p, level.q, slope=True))

    def _ends(self, dtype: DTypeLike) -> tuple[Array, Array]:
        return self._starts(dtype), self._starts(dtype) + 1

    def _integral(self, level: Level, order: int, upper: bool) -> Array:
        xp, knots = self._own_knots(level.dtype)
        edges = xp.stack([*knots, xp.ones_like(knots[0])], axis=-1)
        return self._integral_between(edges, 0, level, order, upper)

    def _integral_between(self, edges: Array, starts: Array | int, level: Level, order: int, upper: bool) -> Array:
        """Of columns that are polynomials between their `edges`, so that Gauss's rule is exact, and 0 outside them."""
        # Positions are measured from the end that is integrated to.
        limit = level.q if upper else level.p
        edges = (1 - edges[..., ::-1] if upper else edges).astype(level.dtype)
        edges = jnp.where(limit[..., None] < edges, limit[..., None], edges)
        first = edges[..., :-1, None]
        width = edges[..., 1:, None] - first
        nodes, weights = gauss_legendre((self.order + order + 1) // 2, level.dtype)
        position = first + width * nodes  # (columns, points, pieces, nodes)
        flat = position.reshape(len(self), -1)
        p, q = (1 - flat, flat) if upper else (flat, 1 - flat)
        value = (starts + self._rise(p, q, slope=False)).reshape(position.shape)
        return (width * weights * position ** (order - 1) * value).sum((-2, -1))

    def _collapsed(self, weights: Array) -> tuple[Basis, Array]:
        """A long spline becomes one `SplineSum`, in which the columns that weren't selected have weight zero."""
        if len(self) <= _FEW_COLUMNS:
            return self, weights
        _, interior = self._interior(weights.dtype)
        knots = jnp.asarray(interior, weights.dtype)
        whole = self._replace(_kept=tuple(range(len(knots) + self.order)))
        if self._kept != whole._kept:
            weights = jnp.zeros(len(whole), weights.dtype).at[np.array(self._kept)].add(weights)
        # A power of two, so that it changes no digit, keeps the sum near 1 as other columns are.
        largest = lax.stop_gradient(jnp.abs(weights).max())
        mantissa, _ = jnp.frexp(largest)
        scale = jnp.where(largest > 0, largest / (2 * mantissa), 1)
        starts = whole._starts(weights.dtype)[:, 0]
        return SplineSum(knots, weights * (1 / scale), starts), scale[None]


@final
class AnchoredSpline(ISpline):
    """An `ISpline` whose first `anchor` columns rise from −1 to 0.

    Their sum is then counted outward from there. A huge rise at a low level, as from a sentinel value, costs the rest
    no digits. `autofit` returns these.
    """

    anchor: Parameter

    def __init__(self, knots: ArrayLike, order: int, anchor: ArrayLike) -> None:
        super().__init__(knots, order)
        self._set(anchor=as_parameter(anchor, "A spline's anchor"))

    def _starts(self, dtype: DTypeLike) -> Array:
        middles = np.array(self._kept, dtype)[:, None] + 0.5  # the anchor is a whole number, held as a float
        return -jnp.asarray(middles < unwrap(self.anchor), dtype)

    def _value(self, level: Level) -> Array:
        return self._starts(level.dtype) + super()._value(level)

    def _integral(self, level: Level, order: int, upper: bool) -> Array:
        xp, knots = self._own_knots(level.dtype)
        edges = xp.stack([xp.zeros_like(knots[0]), *knots, xp.ones_like(knots[0])], axis=-1)
        return self._integral_between(edges, self._starts(level.dtype), level, order, upper)
