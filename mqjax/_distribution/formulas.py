"""The kinds of formula for one member, each with its guard.

A failed member, or an argument out of range, is replaced with a harmless one before the formula sees it, and gets NaN
afterwards. A NaN in one entry therefore never reaches the gradient of another.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mqjax._distribution import closed_form, inversion, spline_moments
from mqjax._distribution.found import Found
from mqjax._distribution.member import Member
from mqjax._numerics.level import Level
from mqjax._runtime.types import Tree


class Prepared(NamedTuple):
    """A collapsed member that is safe to work on, and whether it stands for the one given."""

    member: Member
    valid: Array

    @classmethod
    def of(cls, given: Member | Prepared) -> Prepared:
        if isinstance(given, Prepared):
            return given
        member, valid = given.checked()
        return cls(member.collapsed(), valid)


@dataclass(frozen=True)
class OfLevel:
    """A formula of a `Level`, as a function of one member and the vectors p and 1 − p."""

    formula: Callable[[Member, Level], Array]
    integrates: bool = False  # whether it takes the basis's integrals, which may cost far more than its values

    def __call__(self, given: Member | Prepared, p: Array, q: Array) -> Array:
        member, valid = Prepared.of(given)
        inside = (p >= 0) & (q >= 0)
        level = Level.from_pair(jnp.where(inside, p, 0.5), jnp.where(inside, q, 0.5))
        return jnp.where(valid & inside, self.formula(member, level), jnp.nan)


@dataclass(frozen=True)
class OfValue:
    """A formula of a vector of values and of where they lie. It may give a named tuple of vectors."""

    formula: Callable[[Member, Array, Found], Tree]
    integrates: bool = False
    takes_any_level: bool = False  # whether it reads only the level and its piece, and any on an atom will do

    def __call__(self, given: Member | Prepared, x: Array, found: Found | None = None) -> Tree:
        member, x, valid = _harmless(given, x)
        results = self.formula(member, x, inversion.find(member, x) if found is None else found)
        return jax.tree.map(lambda result: jnp.where(valid, result, jnp.nan), results)


@dataclass(frozen=True)
class Finding:
    """The first half of every `OfValue`. Outside `jit` it is a program of its own, which they share."""

    hurried: bool

    def __call__(self, given: Member | Prepared, x: Array) -> tuple[Found, Array]:
        member, x, valid = _harmless(given, x)
        return inversion.find(member, x, self.hurried).for_values_only(), valid


def finding_any_level(given: Prepared, x: Array) -> tuple[Found, Array]:
    """Less than a hurried `Finding`, for a formula that `takes_any_level` and a basis that is in closed form."""
    member, x, valid = _harmless(given, x)
    return closed_form.find_any_level(member, x), valid


def _harmless(given: Member | Prepared, x: Array) -> tuple[Member, Array, Array]:
    """A collapsed member and values that are safe to work on, and where they are the ones given."""
    member, valid = Prepared.of(given)
    missing = jnp.isnan(x)
    return member, jnp.where(missing, member.loc, x), valid & ~missing


@dataclass(frozen=True)
class OfMember:
    """A formula that takes no points."""

    formula: Callable[..., Array]
    options: tuple[int, ...]
    is_moment: bool  # whether it can be a `HurriedMoment`

    def __call__(self, given: Member | Prepared) -> Array:
        member, valid = Prepared.of(given)
        return jnp.where(valid, self.formula(member, *self.options), jnp.nan)


@dataclass(frozen=True)
class HurriedMoment:
    """A moment of a long spline in closed form, and whether it needs a quadrature instead."""

    formula: Callable[..., Array]

    def __call__(self, given: Prepared) -> tuple[Array, Array]:
        member, valid = given
        moment = jnp.where(valid, self.formula(member, hurried=True), jnp.nan)
        return moment, valid & ~spline_moments.is_in_closed_form(member)
