"""A weighted sum of a spline's columns as one piecewise polynomial, whose cost hardly grows with their number.

At any level only `order` columns are rising. Each of the others is at one of its ends, so their sum is one number for
each *piece*, the stretch between two knots. Evaluating is then a search for the piece and a short recurrence.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import gauss_legendre
from mqjax._runtime.types import EitherArray
from mqjax.bases._basis import Basis


def de_boor(knots: Sequence[EitherArray], past: Sequence[Array], slope: bool) -> Array:
    """An I-spline column or its slope, from its `order` + 1 knots and from p − knot for each of them.

    It starts from a step at each knot, and each round blends neighbours into a spline that spans one more interval.
    M-splines share this recurrence with their integrals. No term in it is negative.
    """
    dtype = past[0].dtype
    terms = [((gap >= 0) & (knot < 1)).astype(dtype) for gap, knot in zip(past, knots, strict=True)]
    for span in range(1, len(knots)):
        blended = []
        for n, (left, right) in enumerate(itertools.pairwise(terms)):
            inverse = _inverse_width(knots[n], knots[n + span], dtype)
            if not slope:
                blended.append(right + past[n] * inverse * (left - right))
            elif span == 1:
                blended.append(inverse * (left - right))
            else:
                blended.append(span / (span - 1) * inverse * (past[n] * left - past[n + span] * right))
        terms = blended
    return terms[0]


def _inverse_width(first: EitherArray, last: EitherArray, dtype: DTypeLike) -> Array:
    """1 / (last − first), or 0 between repeated knots. Constant knots are subtracted before they are rounded."""
    xp = np if isinstance(first, np.ndarray) else jnp
    is_open = last > first
    return (is_open / xp.where(is_open, last - first, 1)).astype(dtype)


def _rank(p: Array, q: Array) -> Array:
    """An integer that is in the order of the levels, and keeps the digits that p loses near 1."""
    integer = np.int32 if p.dtype == np.float32 else np.int64
    # Positive floats are in the order of their bits.
    smaller = lax.bitcast_convert_type(lax.stop_gradient(jnp.abs(jnp.minimum(p, q))), integer)
    half = np.array(0.5, p.dtype).view(integer)
    return jnp.where(p <= q, smaller - half, half - smaller)


def _running_total(terms: Array) -> Array:
    """The sums of the first 0, 1, 2, ... terms, with their rounding errors put back, so that atoms land exactly."""
    sums = jnp.cumsum(jnp.pad(terms, (1, 0)))
    before, after = lax.stop_gradient((sums[:-1], sums[1:]))
    steps = after - before
    lost = (lax.stop_gradient(terms) - steps) - ((after - steps) - before)
    return sums + jnp.cumsum(jnp.pad(lost, (1, 0)))


class _Pieces(NamedTuple):
    """The last axis runs over pieces."""

    knots: Array  # the 2 · order nearest; the piece lies between the middle two
    weights: Array  # of the `order` rising columns
    starts: Array  # their values at p = 0
    resting: Array  # the weighted sum of all other columns

    def rising(self, p: Array, q: Array, slope: bool) -> Array:
        """How far each rising column has risen, or its slope: (order, pieces)."""
        order = len(self.weights)
        past = jnp.where(self.knots > 0.5, (1 - self.knots) - q, p - self.knots)  # from the nearer end, for its digits
        windows = [slice(first, first + order) for first in range(order + 1)]
        return de_boor([self.knots[each] for each in windows], [past[each] for each in windows], slope)

    def value(self, p: Array, q: Array) -> Array:
        return self.resting + (self.weights * (self.starts + self.rising(p, q, slope=False))).sum(0)

    def edges(self, upper: bool) -> tuple[Array, Array]:
        """The near and the far edge, as distances from p = 1 if `upper`, and otherwise from p = 0."""
        order = len(self.weights)
        left = self.knots[order - 1]
        right = self.knots[order]
        return (1 - right, 1 - left) if upper else (left, right)

    def integral(self, stop: Array, order: int, upper: bool) -> Array:
        """From the near edge to the distance `stop`, by Gauss's rule, which is exact."""
        start, _ = self.edges(upper)
        nodes, weights = gauss_legendre((len(self.weights) + order + 1) // 2, stop.dtype)
        distance = start + (stop - start) * nodes[:, None]
        p, q = (1 - distance, distance) if upper else (distance, 1 - distance)
        values = jax.vmap(self.value)(p, q)
        return (stop - start) * (weights[:, None] * distance ** (order - 1) * values).sum(0)


@final
class SplineSum(Basis):
    """One column. It exists only inside a program, for one member, and its weights may have either sign.

    Args:
        knots: The interior knots.
        weights: One for each of the `len(knots) + order` columns.
        starts: Each column's value at p = 0, from which it rises by 1.
    """

    _static: ClassVar[tuple[str, ...]] = ("order",)
    knots: Array
    table: Array  # a row for each piece, with the fields of `_Pieces` side by side, so that one lookup finds them
    ends: Array
    order: int

    def __init__(self, knots: Array, weights: Array, starts: Array) -> None:
        order = len(weights) - len(knots)
        padded = jnp.pad(knots, order, constant_values=(0, 1))
        # On a piece, the columns before the rising ones have finished, and those after them are still at their starts.
        finished = _running_total(weights * (starts + 1))
        waiting = _running_total((weights * starts)[::-1])[::-1]
        pieces = len(knots) + 1

        def windows(array: Array, width: int) -> list[Array]:
            return [array[first : first + pieces] for first in range(width)]

        resting = finished[:pieces] + waiting[order:]
        fields = [*windows(padded, 2 * order), *windows(weights, order), *windows(starts, order), resting]
        ends = jnp.stack([waiting[0], finished[-1]])
        self._set(knots=knots, table=jnp.stack(fields, axis=1), ends=ends, order=order)

    def __len__(self) -> int:
        return 1

    @property
    def names(self) -> tuple[str, ...]:
        return ("SplineSum",)

    def _select(self, index: np.ndarray) -> Basis:
        raise NotImplementedError("A sum of spline columns can't be taken apart.")

    def _pieces(self, index: Array | slice) -> _Pieces:
        knots, weights, starts, resting = jnp.split(self.table[index].T, self.order * np.array([2, 3, 4]))
        return _Pieces(knots, weights, starts, resting[0])

    def _locate(self, level: Level) -> tuple[Array, Array, Array]:
        """The piece of each level, with its p and q, as vectors."""
        p = level.p[0]
        q = level.q[0]
        index = jnp.searchsorted(_rank(self.knots, 1 - self.knots), _rank(p, q), side="right")
        return index, p, q

    def _value(self, level: Level) -> Array:
        index, p, q = self._locate(level)
        return self._pieces(index).value(p, q)[None]

    def _slope_terms(self, weights: Array, level: Level) -> tuple[Array, Array]:
        index, p, q = self._locate(level)
        pieces = self._pieces(index)
        return weights * pieces.weights, elementary.log(pieces.rising(p, q, slope=True))

    def _log_slope(self, level: Level) -> Array:
        index, p, q = self._locate(level)
        pieces = self._pieces(index)
        return elementary.log((pieces.weights * pieces.rising(p, q, slope=True)).sum(0, keepdims=True))

    def _ends(self, dtype: DTypeLike) -> tuple[Array, Array]:
        return self.ends[:1, None], self.ends[1:, None]

    def _breakpoints(self, dtype: DTypeLike) -> Array:
        return jnp.log(self.knots) - jnp.log1p(-self.knots)

    def _integral(self, level: Level, order: int, upper: bool) -> Array:
        """The whole pieces between the level's own and the end, and the part of its own on that side."""
        every = self._pieces(slice(None))
        _, far_edges = every.edges(upper)
        whole = every.integral(far_edges, order, upper)
        if upper:
            between = lax.cumsum(jnp.pad(whole[1:], (0, 1)), reverse=True)
        else:
            between = jnp.cumsum(jnp.pad(whole[:-1], (1, 0)))
        index, p, q = self._locate(level)
        own_part = self._pieces(index).integral(q if upper else p, order, upper)
        return (between[index] + own_part)[None]
