"""The compiled programs that apply a formula for one member to a whole batch.

Each replaces a failed member, or an argument out of range, with a harmless one before the formula sees it, and puts NaN
in its place afterwards. A NaN in one entry therefore never reaches the gradient of another.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from mqjax._distribution import pointwise
from mqjax._distribution.member import Member
from mqjax._numerics.level import Level
from mqjax._runtime import batching
from mqjax._runtime.defaults import compiled
from mqjax._runtime.sharding import automatically
from mqjax._runtime.types import Shape

LevelFormula: TypeAlias = Callable[[Member, Level], Array]
ValueFormula: TypeAlias = Callable[[Member, Array], Array]


@compiled("formula", "lift")
def of_level(formula: LevelFormula, lift: Callable[..., Array], members: Member, p: Array, q: Array) -> Array:
    """`formula` at the levels p = 1 − q. `lift` is `batching.outer` or `batching.elementwise`, and sets the shape."""

    def for_one(member: Member, p: Array, q: Array) -> Array:
        member, valid = member.checked()
        inside = (p >= 0) & (q >= 0)
        level = Level.from_pair(jnp.where(inside, p, 0.5), jnp.where(inside, q, 0.5))
        return jnp.where(valid & inside, formula(member.collapsed(), level), jnp.nan)

    def for_all(members: Member, p: Array, q: Array) -> Array:
        return lift(for_one, members, members.loc.shape, (p, q))

    return automatically(for_all, members.whole(dtype=p.dtype), p, q)


@compiled("formula")
def of_value(formula: ValueFormula, members: Member, x: Array) -> Array:
    """`formula` at the values x, which broadcast against the batch."""

    def for_one(member: Member, x: Array) -> Array:
        member, valid = member.checked()
        missing = jnp.isnan(x)
        result = formula(member.collapsed(), jnp.where(missing, member.loc, x))
        return jnp.where(valid & ~missing, result, jnp.nan)

    def for_all(members: Member, x: Array) -> Array:
        return batching.elementwise(for_one, members, members.loc.shape, (x,))

    return automatically(for_all, members.whole(dtype=x.dtype), x)


@compiled("formula", "options")
def summary(formula: Callable[..., Array], members: Member, options: tuple[int, ...] = ()) -> Array:
    """`formula(member, *options)` for each member: shape `batch_shape`, then any axes of the formula's own."""

    def for_one(member: Member) -> Array:
        member, valid = member.checked()
        return jnp.where(valid, formula(member.collapsed(), *options), jnp.nan)

    def for_all(members: Member) -> Array:
        return batching.map_members(for_one, members, members.loc.shape)

    return automatically(for_all, members.whole())


@compiled("sample_shape")
def sample(members: Member, key: Array, sample_shape: Shape) -> Array:
    members = members.whole()
    p, q = pointwise.uniform_pair(key, sample_shape + members.loc.shape, members.dtype)
    return of_level(pointwise.draw, batching.elementwise, members, p, q)
