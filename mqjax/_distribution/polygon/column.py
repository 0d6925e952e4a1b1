"""A polygon and its atoms as one column, and that column rounded to whole numbers.

An outcome is one of a few atoms, or else comes from the continuous body, as in a hurdle model. The atoms may lie
anywhere, inside the body's range or outside it.
"""

from __future__ import annotations

from typing import final

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mqjax._distribution.forms.form import Atoms, ColumnWithForm, Form, Gaps, alone
from mqjax._distribution.forms.mapped import MappedForm
from mqjax._distribution.mapped import Mapped
from mqjax._distribution.maps import Round, between_halves
from mqjax._distribution.member import Member
from mqjax._distribution.polygon.body import Body
from mqjax._numerics import elementary
from mqjax._numerics.level import Level, logit_limit
from mqjax._numerics.position import Position

# A value this near an atom is on it. A column has about unit spread, and its atoms were read from a start's quantiles.
_ATOM_ULPS = 8
_MOST_RELATIVE_SLACK = 1e-3  # so that an atom near 0 takes in nothing much smaller or larger
_MOST_SLACK = 0.25  # and a large count's atom not the halves beside it
_ORDER_ULPS = 4  # by which rounding may leave two nodes out of order
_TOTAL_TOLERANCE = 1e-4  # by which masses that were scaled in float32 may miss 1


@final
class Polygon(ColumnWithForm):
    """Each array holds one member's numbers on its last axis.

    Args:
        values: The nodes, of which there are at least three.
        masses: The body's probability below the nodes, between each two and above them. Only a tail's may be 0.
        indices: Of the lower tail and the upper.
        atoms: Their values, in order, or None.
        shares: The probability of each atom and then of the body, or None.
    """

    values: Array
    masses: Array
    indices: Array
    atoms: Array | None
    shares: Array | None

    def __init__(
        self, values: Array, masses: Array, indices: Array, atoms: Array | None = None, shares: Array | None = None
    ) -> None:
        self._set(values=values, masses=masses, indices=indices, atoms=atoms, shares=shares)

    @property
    def names(self) -> tuple[str, ...]:
        return ("Polygon",)

    @property
    def _may_jump(self) -> bool:
        return self.atoms is not None

    def _work(self, integrate: bool) -> int:
        return self.masses.shape[-1] if integrate else 1

    def _valid(self) -> Array | bool:
        rounding = _ORDER_ULPS * jnp.finfo(self.values.dtype).eps * jnp.abs(self.values[1:])
        valid = (jnp.diff(self.values) >= -rounding).all() & (self.indices >= 0).all() & _add_up(self.masses)
        if self.atoms is None or self.shares is None:
            return valid
        return valid & (jnp.diff(self.atoms) >= 0).all() & _add_up(self.shares)

    def form(self, dtype: DTypeLike) -> PolygonForm:
        return PolygonForm(self, dtype)

    def _value(self, level: Level) -> Array:
        return self.form(level.dtype).quantile(level.at(0))[0][None]

    def _log_slope(self, level: Level) -> Array:
        return -self.form(level.dtype).quantile(level.at(0))[1][None]

    def _ends(self, dtype: DTypeLike) -> tuple[Array, Array]:
        lower, upper = self.form(dtype).ends()
        return lower.reshape(1, 1), upper.reshape(1, 1)

    def _tail_indices(self, dtype: DTypeLike) -> tuple[Array, Array]:
        lower, upper = (jnp.where(self.masses[end] > 0, self.indices[end], 0).astype(dtype) for end in (0, -1))
        return lower.reshape(1, 1), upper.reshape(1, 1)

    def _breakpoints(self, dtype: DTypeLike) -> Array:
        form = self.form(dtype)
        at_corners = form.locate(jnp.concatenate([form.body.values, form.body.pieces.halves()[1].start]))
        at_atoms = form.locate(form.values)
        logits = jnp.concatenate([at_corners.logit, at_atoms.logit, at_atoms.logit_below])
        return jnp.where(jnp.abs(logits) < logit_limit(dtype) / 2, logits, 0)

    def _integral(self, level: Level, order: int, upper: bool) -> Array:
        if order > 1:
            return super()._integral(level, order, upper)
        return self.form(level.dtype).integral(level.at(0), upper, is_whole=False)[None]

    def closed_crps(self, x: Array) -> Array:
        return self.form(x.dtype).crps(x, is_whole=False)


def _add_up(probabilities: Array) -> Array:
    return (probabilities >= 0).all() & (jnp.abs(probabilities.sum() - 1) < _TOTAL_TOLERANCE)


@final
class RoundedPolygon(Mapped):
    """As any rounded distribution, but with closed integrals. Its atoms must be whole numbers already."""

    inner: Polygon

    def __init__(self, polygon: Polygon) -> None:
        zero = jnp.zeros_like(polygon.values[..., :1])
        super().__init__(Member(polygon, zero[..., 0], zero + 1), Round())

    def _integral(self, level: Level, order: int, upper: bool) -> Array:
        if order > 1:
            return super()._integral(level, order, upper)
        return self.inner.form(level.dtype).integral(level.at(0), upper, is_whole=True)[None]

    def closed_crps(self, x: Array) -> Array:
        return self.inner.form(x.dtype).crps(x, is_whole=True)

    def form(self, dtype: DTypeLike) -> Form:
        return MappedForm(alone(self, dtype), self.inner.form(dtype), _RoundClear())


@final
class _RoundClear(Round):
    """For a law with no atom on a half, which needs no look at where such an atom would go."""

    def locate(self, y: Array, slack: Array, inner: Form) -> Position:
        is_whole = jnp.abs(y - jnp.round(y)) <= slack
        whole = jnp.where(is_whole, jnp.round(y), jnp.floor(y))
        first, last = inner.locate(whole - 0.5), inner.locate(whole + 0.5)
        position = between_halves(whole, is_whole, (first.logit, first.log_prob), (last.logit, last.log_prob))
        # In a deep valley, a mass may be lost in the rounding of the CDF. Training needs it to stay above 0.
        is_lost = is_whole & (position.log_prob == -jnp.inf)
        by_density = jnp.maximum(first.log_prob, last.log_prob)
        return position._replace(log_prob=jnp.where(is_lost, by_density, position.log_prob))


@final
class PolygonForm(Form):
    body: Body
    values: Array  # of the atoms, of which there may be none
    masses: Array
    share: Array  # of the body

    def __init__(self, polygon: Polygon, dtype: DTypeLike) -> None:
        polygon = jax.tree.map(lambda leaf: leaf.astype(dtype), polygon)
        shares = jnp.ones(1, dtype) if polygon.shares is None else polygon.shares
        self._set(
            member=alone(polygon, dtype),
            body=Body.of(polygon.values, polygon.masses, polygon.indices),
            values=jnp.zeros(0, dtype) if polygon.atoms is None else polygon.atoms,
            masses=shares[:-1],
            share=shares[-1],
        )

    def atoms(self) -> Atoms:
        return Atoms(self.values, self.masses)

    def gaps(self) -> Gaps:
        """Between each atom that lies outside the body's range, and the next value towards it."""
        lower, upper = self._ends_of_body()
        points = jnp.sort(jnp.concatenate([self.values, jnp.stack(self.body.edges)]))
        is_outside = (points[1:] <= lower) | (points[:-1] >= upper)
        return Gaps(points[:-1], jnp.where(is_outside, points[1:], points[:-1]))

    def _ends_of_body(self) -> tuple[Array, Array]:
        is_open = [tail.mass > 0 for tail in self.body.tails]
        lowest, highest = self.body.edges
        return jnp.where(is_open[0], -jnp.inf, lowest), jnp.where(is_open[1], jnp.inf, highest)

    def ends(self) -> tuple[Array, Array]:
        lower, upper = self._ends_of_body()
        return jnp.append(self.values, lower).min(), jnp.append(self.values, upper).max()

    def _of_atoms(self, are_counted: Array) -> Array:
        """The mass of some atoms for each point, from a table of points by atoms."""
        return jnp.where(are_counted, self.masses, 0).sum(-1)

    def locate(self, x: Array, slack: Array | None = None) -> Position:
        in_body = self.body.locate(x)
        if not len(self.values):
            of_body = in_body.log_below - in_body.log_above
            return Position(of_body, of_body, in_body.log_density)

        size = jnp.abs(self.values)
        rounding = jnp.minimum(_ATOM_ULPS * jnp.finfo(x.dtype).eps * (size + 1), _MOST_RELATIVE_SLACK * size)
        reach = jnp.minimum(rounding, _MOST_SLACK) + (0 if slack is None else slack[:, None])
        is_past, is_short = x[:, None] > self.values + reach, x[:, None] < self.values - reach
        log_share = jnp.log(self.share)

        def logit(are_below: Array) -> Array:
            log_below = _log_sum(log_share + in_body.log_below, self._of_atoms(are_below))
            return log_below - _log_sum(log_share + in_body.log_above, self._of_atoms(~are_below))

        mass = self._of_atoms(~is_past & ~is_short)
        top = logit(~is_short)
        bottom = jnp.where(mass > 0, logit(is_past), top)
        return Position(top, bottom, jnp.where(mass > 0, elementary.log(mass), log_share + in_body.log_density))

    def quantile(self, level: Level) -> tuple[Array, Array]:
        """The value at each level, and the log density there, which is infinite on an atom."""
        if not len(self.values):
            return self.body.quantile(level.log_p, level.log_q)
        at_atoms = lax.stop_gradient(self.locate(self.values))
        is_past = level.logit[:, None] > at_atoms.logit
        is_on = ~is_past & (level.logit[:, None] >= at_atoms.logit_below) & (self.masses > 0)

        log_share = jnp.log(self.share)
        log_below = _log_difference(level.p, level.log_p, self._of_atoms(is_past)) - log_share
        log_above = _log_difference(level.q, level.log_q, self._of_atoms(~is_past)) - log_share
        value, log_density = self.body.quantile(log_below, log_above)

        # Rounding must not take a value across an atom.
        value = jnp.maximum(value, jnp.where(is_past, self.values, -jnp.inf).max(-1))
        next_atom = jnp.where(is_past, jnp.inf, self.values).min(-1)
        on_atom = is_on.any(-1)
        value = jnp.where(on_atom | (value > next_atom), next_atom, value)
        return value, jnp.where(on_atom, jnp.inf, log_share + log_density)

    def integral(self, level: Level, upper: bool, is_whole: bool) -> Array:
        """∫ Q from each level to 1 is x (1 − p) + E (X − x)₊ at x = Q(p), and likewise from 0 to the level."""
        side = 1 if upper else -1
        # Deep in the other tail those two terms would cancel, and what is left there adds nothing.
        deepest = jnp.log(jnp.finfo(level.dtype).eps).astype(level.dtype)
        level = level.where(side * level.logit > deepest, Level.from_logit(side * deepest))
        x = elementary.finite_or_zero(self.quantile(level)[0])
        x = jnp.round(x) if is_whole else x
        of_atoms = (self.masses * jnp.maximum(side * (self.values - x[:, None]), 0)).sum(-1)
        excess = self.share * self.body.excess(x, upper, is_whole) + of_atoms
        return x * (level.q if upper else level.p) + side * excess

    def crps(self, x: Array, is_whole: bool) -> Array:
        """That of a mixture is the mean of its parts' own, less ∫ (Fᵢ − Fⱼ)² for each pair, weighted by their shares.

        Between the body and an atom, that integral is the body's CRPS at the atom.
        """
        whole = jnp.floor(x) if is_whole else x
        of_body = self.body.crps(whole, is_whole)
        if is_whole:  # between two whole numbers, the score's slope is 2F − 1
            of_body += (x - whole) * (2 * jnp.exp(self.body.locate(whole + 0.5).log_below) - 1)
        if not len(self.values):
            return of_body
        at_atoms = self.body.crps(self.values, is_whole)
        of_atoms = (self.masses * jnp.abs(self.values - x[:, None])).sum(-1)
        among_atoms = (self.masses * self.masses[:, None] * jnp.abs(self.values - self.values[:, None])).sum() / 2
        return self.share * (of_body - (self.masses * at_atoms).sum()) + of_atoms - among_atoms


def _log_sum(logarithm: Array, mass: Array) -> Array:
    """log(exp(logarithm) + mass), which goes on where the first underflows and the second is 0."""
    return jnp.where(mass > 0, elementary.log(jnp.exp(logarithm) + mass), logarithm)


def _log_difference(probability: Array, logarithm: Array, mass: Array) -> Array:
    """log(probability − mass), in the same way."""
    tiny = jnp.finfo(mass.dtype).tiny
    return jnp.where(mass > 0, elementary.log(jnp.maximum(probability - mass, tiny)), logarithm)
