"""A weighted sum of a spline's columns as one piecewise polynomial, whose cost hardly grows with their number.

Evaluating it is a search for the *piece*, the stretch between two knots, and then one short polynomial.
"""

from __future__ import annotations

from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mqjax._numerics import elementary, tables
from mqjax._numerics.level import Level
from mqjax.bases._basis import Basis
from mqjax.bases._pieces import Pieces


def _rank(p: Array, q: Array) -> Array:
    """An integer that is in the order of the levels, and keeps the digits that p loses near 1."""
    integer = np.int32 if p.dtype == np.float32 else np.int64
    # Positive floats are in the order of their bits.
    smaller = lax.bitcast_convert_type(lax.stop_gradient(jnp.abs(jnp.minimum(p, q))), integer)
    half = np.array(0.5, p.dtype).view(integer)
    return jnp.where(p <= q, smaller - half, half - smaller)


def _control_points(weights: Array, falls: Array | None) -> Array:
    """The sums of the weights, counted outward from where the columns marked in `falls` give way to the others."""
    if falls is None:
        return jnp.pad(tables.running_total(weights), (1, 0))
    outward = jnp.stack([jnp.where(falls, 0, weights), jnp.where(falls, weights, 0)[::-1]], axis=1)
    totals = tables.running_total(outward)
    return jnp.pad(totals[:, 0], (1, 0)) - jnp.pad(totals[::-1, 1], (0, 1))


@final
class SplineSum(Basis):
    """One column. It exists only inside a program, for one member, and its weights may have either sign.

    Args:
        knots: The interior knots.
        weights: One for each of the `len(knots) + order` columns.
        falls: Whether each column runs from −1 to 0, and not from 0 to 1. None if none does.
    """

    _static: ClassVar[tuple[str, ...]] = ("order",)
    knots: Array
    table: Array  # a row for each piece, with the fields of `Pieces` side by side, so that one lookup finds them
    piece: Array | None  # of each level that will be asked for, if a caller knows them and so saves the search
    order: int

    def __init__(self, knots: Array, weights: Array, falls: Array | None) -> None:
        pieces = Pieces.of_spline(knots, weights, _control_points(weights, falls))
        table = jnp.stack(jax.tree.leaves(pieces), axis=1)
        self._set(knots=knots, table=table, piece=None, order=len(pieces.steps))

    def __len__(self) -> int:
        return 1

    @property
    def names(self) -> tuple[str, ...]:
        return ("SplineSum",)

    def _select(self, index: np.ndarray) -> Basis:
        raise NotImplementedError("A sum of spline columns can't be taken apart.")

    def pieces(self, index: Array | slice = slice(None)) -> Pieces:
        rows = self.table[index] if isinstance(index, slice) else tables.take(self.table, index)
        left, right, lower, upper, *steps = rows.T
        return Pieces(left, right, lower, upper, tuple(steps))

    def _piece_of(self, level: Level) -> Array:
        """For a row of levels, as a vector."""
        if self.piece is not None:
            return self.piece
        return tables.count_at_most(_rank(self.knots, 1 - self.knots), _rank(level.p[0], level.q[0]))

    def _value(self, level: Level) -> Array:
        return self.pieces(self._piece_of(level)).value(level.p, level.q)

    def _slope(self, level: Level) -> Array:
        return jnp.broadcast_to(self.pieces(self._piece_of(level)).slope(level.p, level.q), level.p.shape)

    def _log_slope(self, level: Level) -> Array:
        return elementary.log(self._slope(level))

    def _slope_terms(self, weights: Array, level: Level) -> tuple[Array, Array]:
        """The slope is a factor, since its logarithm would lose the derivative in a weight of zero."""
        slope = self._slope(level)
        return weights * slope, jnp.zeros_like(slope)

    def _ends(self, dtype: DTypeLike) -> tuple[Array, Array]:
        every = self.pieces()
        return every.lower[:1, None], every.upper[-1:, None]

    def _breakpoints(self, dtype: DTypeLike) -> Array:
        return Level.from_masses(self.knots, 1 - self.knots).logit

    def _on_stretches(self, probes: Array) -> tuple[Array, Array]:
        pieces = self.pieces(self._piece_of(Level.from_logit(probes[:1])))
        return pieces.rises[None], pieces.lower[None]

    @property
    def _is_invertible(self) -> bool:
        return self.order <= 2

    def _inverse(self, value: Array) -> Level:
        piece = tables.count_at_most(self.pieces().lower[1:], value[0]) if self.piece is None else self.piece
        return self.pieces(piece).inverse(value)

    def _integral(self, level: Level, order: int, upper: bool) -> Array:
        """The whole pieces between the level's own and the end, and the part of its own on that side."""
        every = self.pieces()
        far_knots = every.left if upper else every.right
        whole = every.integral(far_knots, 1 - far_knots, order, upper)
        totals = tables.running_total(whole[::-1] if upper else whole)
        piece = self._piece_of(level)
        passed = len(self.knots) - piece if upper else piece
        between = jnp.where(passed > 0, tables.take(totals, jnp.maximum(passed - 1, 0)), 0)
        return between + self.pieces(piece).integral(level.p, level.q, order, upper)
