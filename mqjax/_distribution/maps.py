"""Monotone maps g of a distribution's values. For a rising g, the quantile function of g(X) is g(Q(p)).

A map says only what is particular to it. `Mapped` makes it a column, and every method of a distribution follows.
Its arrays are leaves, with one last axis as a basis's have.
"""

from __future__ import annotations

import abc
from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from mqjax._distribution.forms.form import Atoms, Form
from mqjax._distribution.forms.mapped import Monotone, is_whole_number
from mqjax._distribution.forms.stretches import ROUNDING_ULPS
from mqjax._distribution.member import Member
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.position import Place, Position, end_logit, log_mass
from mqjax._runtime.loops import select

_FAR_LOGITS = (2.0**39, 2.0**40)  # between which a tail's growth has settled: a normal's is down to 1e-6 a logit
_NO_MOMENTS = 1e3  # the tail index of the exponential of anything that grows faster than a logarithm
_EVEN_LOG_MASS = 0.3  # a mass this near what the density gives, in logarithms, holds no atom
_INTEGERS = 256  # that integrals sum over one by one. With more in play, the rest are as good as continuous
_LEAST_LOGIT = -25.0  # no integer below this level is worth one of those places
# The whole numbers at these levels are listed as atoms. The even levels meet every atom of mass over 0.001, and the
# others follow the tails out to 1e-13.
_ATOM_LOGITS = np.sort(np.append(special.logit((np.arange(1024) + 0.5) / 1024), np.linspace(-30, 30, 256)))


class Map(Monotone):
    """A nondecreasing map, with what its column needs besides."""

    name: ClassVar[str]
    rounds: ClassVar[bool] = False

    @abc.abstractmethod
    def log_slope(self, x: Array) -> Array:
        """log g′(x)."""

    def kinks(self, member: Member) -> Array:
        """The values of X at which an integral of g(X) must be cut."""
        return jnp.zeros(0, member.dtype)

    def integrand(self, x: Array, member: Member) -> Array:
        """g, or a stand-in that is smooth between the `kinks`."""
        return self(x)

    def tail_indices(self, member: Member) -> tuple[Array, Array]:
        return member.tail_indices()

    def bounded(self, below: bool, above: bool) -> tuple[bool, bool]:
        """Which ends of g(X) are certain to be finite, given those of X."""
        return below, above

    def is_valid(self) -> Array | bool:
        return True


def _outside(is_above: Array, like: Array) -> Position:
    logit = end_logit(is_above, like)
    return Position(logit, logit, jnp.full_like(like, -jnp.inf))


def _atom_values(position: Position, form: Form) -> Array:
    """The quantile well inside the atom at each position, whose ends may be infinite. Off an atom it means nothing."""
    position, member = lax.stop_gradient((position, form.member))
    bottom = jnp.where(position.on_atom, position.logit_below, 0)
    top = jnp.where(position.on_atom, position.logit, 0)
    inset = jnp.minimum((top - bottom) / 2, 1)
    logit = jnp.clip(0, bottom + inset, top - inset)
    return member.loc + member.inner_offset(Level.from_logit(logit))


@final
class Exp(Map):
    name = "exp"

    def __call__(self, x: Array) -> Array:
        return elementary.exp(x)

    def log_slope(self, x: Array) -> Array:
        return x

    def locate(self, y: Array, slack: Array, inner: Form) -> Position:
        is_positive = y >= jnp.finfo(y.dtype).tiny
        y = jnp.where(is_positive, y, 1)
        x = jnp.log(y)
        rounding = ROUNDING_ULPS * float(jnp.finfo(y.dtype).eps) * (1 + jnp.abs(x))
        position = inner.locate(x, lax.stop_gradient(jnp.log1p(slack / y) + rounding))
        position = position._replace(log_prob=position.log_prob - jnp.where(position.on_atom, 0, x))
        return select(is_positive, position, _outside(is_positive, y))

    def tail_indices(self, member: Member) -> tuple[Array, Array]:
        """A tail of X that grows by ξ for each logit becomes a power tail of index ξ."""
        member = lax.stop_gradient(member)
        near, far = member.inner_offset(Level.from_logit(jnp.array(_FAR_LOGITS, member.dtype)))
        growth = (far - near) / (_FAR_LOGITS[1] - _FAR_LOGITS[0])
        is_moderate = (growth < _NO_MOMENTS) & (member.tail_indices()[1] == 0)
        return jnp.zeros_like(growth), jnp.where(is_moderate, jnp.maximum(growth, 0), _NO_MOMENTS)

    def bounded(self, below: bool, above: bool) -> tuple[bool, bool]:
        return True, above


@final
class Clip(Map):
    """A bound of None is an open side, and so is an infinite one."""

    name = "clip"
    lower: Array | None
    upper: Array | None

    def __init__(self, lower: Array | None, upper: Array | None) -> None:
        self._set(lower=lower, upper=upper)

    def _bounds(self, like: Array) -> tuple[Array, Array]:
        lower = -jnp.inf if self.lower is None else self.lower[0]
        upper = jnp.inf if self.upper is None else self.upper[0]
        return jnp.asarray(lower, like.dtype), jnp.asarray(upper, like.dtype)

    def __call__(self, x: Array) -> Array:
        lower, upper = self._bounds(x)
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

    def log_slope(self, x: Array) -> Array:
        lower, upper = self._bounds(x)
        is_cut_off = (x < lower) | ((x >= upper) & jnp.isfinite(upper))
        return jnp.where(is_cut_off, -jnp.inf, jnp.zeros_like(x))

    def locate(self, y: Array, slack: Array, inner: Form) -> Position:
        """A bound takes all the mass beyond it. One that X never reaches is no atom."""
        lower, upper = self._bounds(y)
        at_lower = jnp.abs(y - lower) <= slack
        at_upper = jnp.abs(y - upper) <= slack
        position = inner.locate(jnp.where(at_lower, lower, jnp.where(at_upper, upper, y)), slack)

        top = jnp.where(at_upper, end_logit(at_upper, y), position.logit)
        bottom = jnp.where(at_lower, end_logit(~at_lower, y), position.logit_below)
        log_mass = jnp.where(at_upper, Level.from_logit(bottom).log_q, Level.from_logit(top).log_p)
        is_atom = (at_lower | at_upper) & (bottom < top)
        clipped = Position(top, bottom, jnp.where(is_atom, log_mass, position.log_prob))
        return select((y >= lower - slack) & (y <= upper + slack), clipped, _outside(y > upper, y))

    def atoms(self, inner: Form) -> Atoms:
        values, masses = inner.atoms()
        lower, upper = self._bounds(values)
        bounds = elementary.finite_or_zero(jnp.stack([lower, upper]))
        at_bounds = lax.stop_gradient(self.locate(bounds, jnp.zeros_like(bounds), inner))
        is_atom = at_bounds.on_atom & jnp.stack([jnp.isfinite(lower), jnp.isfinite(upper) & (upper > lower)])
        on_bounds = jnp.where(is_atom, jnp.exp(at_bounds.log_prob), 0)
        between = jnp.where((values > lower) & (values < upper), masses, 0)
        return Atoms(jnp.append(values, bounds), jnp.append(between, on_bounds))

    def is_whole(self, inner: Form) -> Array | bool:
        was_whole = inner.is_whole()
        return was_whole is not False and was_whole & is_whole_number(jnp.stack(self._bounds(inner.member.loc))).all()

    def kinks(self, member: Member) -> Array:
        return jnp.stack(self._bounds(member.loc))

    def tail_indices(self, member: Member) -> tuple[Array, Array]:
        lower, upper = self._bounds(member.loc)
        below, above = member.tail_indices()
        return jnp.where(jnp.isfinite(lower), 0, below), jnp.where(jnp.isfinite(upper), 0, above)

    def bounded(self, below: bool, above: bool) -> tuple[bool, bool]:
        return below or self.lower is not None, above or self.upper is not None

    def is_valid(self) -> Array | bool:
        lower = -jnp.inf if self.lower is None else self.lower[0]
        upper = jnp.inf if self.upper is None else self.upper[0]
        return (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)


def between_halves(whole: Array, is_whole: Array, first: tuple[Array, Array], last: tuple[Array, Array]) -> Position:
    """Where values lie in a rounded law, from the logit and the log density at the halves around their whole parts."""
    bottom, top = jnp.minimum(first[0], last[0]), last[0]
    # From 2²³ on, float32 has no halves, and those of an odd number round to its two neighbours.
    width = jnp.where((jnp.abs(whole) >= 1 / jnp.finfo(whole.dtype).eps) & (whole % 2 == 1), 2, 1).astype(top.dtype)
    mass = log_mass(Place.at(*first), Place.at(*last), width)
    is_spread = lax.stop_gradient(jnp.abs(mass - jnp.log(width) - (first[1] + last[1]) / 2)) < _EVEN_LOG_MASS
    mass -= jnp.where(is_spread, jnp.log(width), 0)
    # A mass that is lost in the rounding of its logits must still be seen as an atom's.
    just_below = top - lax.stop_gradient(jnp.finfo(top.dtype).eps * (1 + jnp.abs(top)))
    bottom = jnp.where((bottom == top) & (mass > -jnp.inf), just_below, bottom)
    return Position(top, jnp.where(is_whole, bottom, top), jnp.where(is_whole, mass, -jnp.inf))


class Round(Map):
    name = "round"
    rounds = True

    def __call__(self, x: Array) -> Array:
        return jnp.round(x)

    def log_slope(self, x: Array) -> Array:
        return jnp.full_like(x, -jnp.inf)

    def locate(self, y: Array, slack: Array, inner: Form) -> Position:
        """An integer takes the mass within a half of it. An atom at a half goes where its own value rounds to."""
        is_whole = jnp.abs(y - jnp.round(y)) <= slack
        whole = jnp.where(is_whole, jnp.round(y), jnp.floor(y))
        halves = jnp.concatenate([whole - 0.5, whole + 0.5])
        at_halves = inner.locate(halves, jnp.zeros_like(halves))
        first = Position._make(field[: len(y)] for field in at_halves)
        last = Position._make(field[len(y) :] for field in at_halves)

        # Among large numbers, an atom that is within rounding of a half may lie on either integer beside it.
        at_first, at_last = jnp.split(self(_atom_values(at_halves, inner)), 2)
        top = jnp.where(at_last <= whole, last.logit, last.logit_below)
        bottom = jnp.minimum(jnp.where(at_first >= whole, first.logit_below, first.logit), top)
        log_densities = jnp.split(jnp.where(at_halves.on_atom, jnp.nan, at_halves.log_prob), 2)  # an atom has none
        return between_halves(whole, is_whole, (bottom, log_densities[0]), (top, log_densities[1]))

    def atoms(self, inner: Form) -> Atoms:
        inner = lax.stop_gradient(inner)
        quantiles = inner.member.inner_offset(Level.from_logit(jnp.asarray(_ATOM_LOGITS, inner.member.dtype)))
        values = elementary.finite_or_zero(self(inner.member.loc + quantiles))
        masses = jnp.exp(self.locate(values, jnp.zeros_like(values), inner).log_prob)
        is_new = jnp.isfinite(quantiles) & jnp.append(values[:-1] != values[1:], True)
        return Atoms(values, jnp.where(is_new, masses, 0))

    def is_whole(self, inner: Form) -> Array | bool:
        return jnp.array(True)

    def kinks(self, member: Member) -> Array:
        """The halves around the median. If few lie below it, the rest go above."""
        fixed = lax.stop_gradient(member)
        least, median = fixed.loc + fixed.inner_offset(Level.from_logit(jnp.array([_LEAST_LOGIT, 0], member.dtype)))
        first = jnp.round(jnp.maximum(least, median - _INTEGERS // 2))
        return first + (jnp.arange(_INTEGERS + 1, dtype=member.dtype) - 0.5)

    def integrand(self, x: Array, member: Member) -> Array:
        halves = self.kinks(member)
        return jnp.where((x > halves[0]) & (x < halves[-1]), jnp.round(x), x)


@final
class RoundWhere(Map):
    """`Round` for the members where `is_on` is 1. It puts a table of a sum of counts back on the whole numbers.

    The table has nearly all of its mass there already. So integrals and derivatives are those of the table itself.
    """

    name = "round_where"
    rounds = True
    is_on: Array

    def __init__(self, is_on: Array) -> None:
        self._set(is_on=is_on)

    def __call__(self, x: Array) -> Array:
        moving = elementary.finite_or_zero(x)
        return jnp.where(self.is_on[0] > 0, jnp.round(x) + (moving - lax.stop_gradient(moving)), x)

    def log_slope(self, x: Array) -> Array:
        return jnp.where(self.is_on[0] > 0, -jnp.inf, jnp.zeros_like(x))

    def locate(self, y: Array, slack: Array, inner: Form) -> Position:
        return select(self.is_on[0] > 0, Round().locate(y, slack, inner), inner.locate(y, slack))

    def atoms(self, inner: Form) -> Atoms:
        own, whole = inner.atoms(), Round().atoms(inner)
        is_on = self.is_on[0] > 0
        masses = jnp.append(jnp.where(is_on, 0, own.masses), jnp.where(is_on, whole.masses, 0))
        return Atoms(jnp.append(own.values, whole.values), masses)

    def is_whole(self, inner: Form) -> Array | bool:
        return self.is_on[0] > 0

    def integrand(self, x: Array, member: Member) -> Array:
        return x
