"""A distribution passed through a map, as one column: g(Q(p)). The result is again a mixture, and so they compose.

Quantiles and probabilities are exact, since both pass straight through to the inner distribution. Integrals are by
quadrature, cut at the inner distribution's breakpoints and at the levels of the map's kinks.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mqjax._distribution.forms.choice import form_of
from mqjax._distribution.forms.form import ColumnWithForm, Form, alone
from mqjax._distribution.forms.mapped import MappedForm
from mqjax._distribution.maps import Map, Round
from mqjax._distribution.member import Member
from mqjax._numerics.level import Level
from mqjax._runtime.light import with_last_axis
from mqjax.bases import _generic
from mqjax.bases._basis import Basis, broadcast_basis
from mqjax.bases._reflected import unreflected

_FARTHEST_CUT = 64  # in logits. A kink beyond has no mass to speak of, and a cut there would make a segment too long
_STEADYING_CUTS = (-32, -12, -4, 4, 12, 32)  # they keep every segment short enough for an integrand that grows fast


class Mapped(ColumnWithForm):
    inner: Basis
    loc: Array  # with a last axis of length 1, as every leaf of a basis has one
    weights: Array
    mapping: Map

    def __init__(self, member: Member, mapping: Map) -> None:
        leaves = jax.tree.leaves(mapping)
        batch = np.broadcast_shapes(*(leaf.shape[:-1] for leaf in leaves))
        member = member.whole(batch)
        mapping = broadcast_basis(mapping, member.loc.shape)
        self._set(inner=member.basis, loc=with_last_axis(member.loc), weights=member.weights, mapping=mapping)

    @property
    def names(self) -> tuple[str, ...]:
        inner = self.inner.names[0] if len(self.inner) == 1 else f"mixture of {len(self.inner)} columns"
        return (f"{self.mapping.name}({inner})",)

    def _member(self, dtype: DTypeLike) -> Member:
        member, _ = Member(self.inner, self.loc[0].astype(dtype), self.weights.astype(dtype)).checked()
        return member.collapsed()

    def _valid(self) -> Array | bool:
        _, valid = Member(self.inner, self.loc[0], self.weights).checked()
        return valid & self.mapping.is_valid()

    def _value(self, level: Level) -> Array:
        member = self._member(level.dtype)
        return self.mapping(member.loc + member.inner_offset(level.at(0)))[None]

    def _integrand(self, level: Level) -> Array:
        member = self._member(level.dtype)
        return self.mapping.integrand(member.loc + member.combine(lambda part: part._integrand(level)), member)[None]

    def _log_slope(self, level: Level) -> Array:
        member = self._member(level.dtype)
        of_map = self.mapping.log_slope(member.loc + member.inner_offset(level.at(0)))
        return jnp.where(of_map > -jnp.inf, of_map + member.log_slope(level.at(0)), -jnp.inf)[None]

    def _ends(self, dtype: DTypeLike) -> tuple[Array, Array]:
        member = self._member(dtype)
        lower, upper = (self.mapping(member.loc + end).reshape(1, 1) for end in member.end_offsets())
        return lower, upper

    def _tail_indices(self, dtype: DTypeLike) -> tuple[Array, Array]:
        lower, upper = self.mapping.tail_indices(self._member(dtype))
        return lower.reshape(1, 1), upper.reshape(1, 1)

    def _breakpoints(self, dtype: DTypeLike) -> Array:
        member = self._member(dtype)
        cuts = [member.basis._breakpoints(dtype), jnp.array(_STEADYING_CUTS, dtype)]
        kinks = self.mapping.kinks(member)
        if len(kinks):
            logits = form_of(member).locate(kinks).logit
            cuts.append(jnp.where(jnp.abs(logits) < _FARTHEST_CUT, logits, 0))
        return jnp.concatenate(cuts)

    def form(self, dtype: DTypeLike) -> Form:
        return MappedForm(alone(self, dtype), form_of(self._member(dtype)), self.mapping)

    def _work(self, integrate: bool) -> int:
        return self.inner._work(integrate=False) * (_generic.NODES_PER_INTEGRAL if integrate else 1)

    @property
    def _may_jump(self) -> bool:
        return self.inner._may_jump

    @property
    def is_rounded(self) -> bool:
        inner, _ = unreflected(self.inner)
        return self.mapping.rounds or (isinstance(inner, Mapped) and inner.is_rounded)


def is_in_steps(basis: Basis) -> bool:
    """Whether every member was rounded, before any other maps. Its quantiles then have no derivatives."""
    column, _ = unreflected(basis)
    return isinstance(column, Mapped) and (isinstance(column.mapping, Round) or is_in_steps(column.inner))
