"""The average of a batch's quantile functions, as one distribution.

Each part of the basis is averaged by itself. A part that all members share keeps its columns. Otherwise the result has
the columns of every member, unless they are too many splines to evaluate, whose sum is then put on common knots.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mqjax._data.arrays import as_real, require
from mqjax._distribution.common_knots import on_common_knots
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._runtime import batching
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.pytree import Constant, Parameter, is_constant, is_traced
from mqjax._runtime.types import Shape
from mqjax.bases._basis import Basis, join, spans
from mqjax.bases._family import Family
from mqjax.bases._spline import ISpline
from mqjax.bases._tails import LowerTail, UpperTail

# Each spline that is kept is compiled by itself, and each of its knots is a cut in every integral.
_MOST_SPLINES = 256
_MOST_SPLINE_COLUMNS = 2048


class _PartSum(NamedTuple):
    """One part of the basis, summed over the batch: shift + Σ weights · columns."""

    basis: Basis
    weights: Array
    shift: Array | float = 0.0


@with_defaults
def barycenter(dist: MixtureQuantile, weights: ArrayLike | None = None) -> MixtureQuantile:
    """The Wasserstein barycenter of a whole batch: the distribution whose quantile function is their average.

    Args:
        dist: A batch of distributions. If their bases differ, the result has the columns of all of them. Only if that
            would be over 256 splines, or 2,048 columns of splines, is their sum approximated, on 5,120 knots.
        weights: Nonnegative shares, of shape `batch_shape`; they need not sum to 1. A member with share 0 is left
            out even if its fit failed, so `weights=fit.ok` averages the good ones.

    >>> pair = mq.MixtureQuantile(bases.Normal(), [0.0, 4.0], [[1.0], [3.0]])
    >>> mq.barycenter(pair)
    MixtureQuantile(2 + 2 * Normal())
    """
    check_distribution(dist, "dist")
    members = batching.flatten(Member(dist.basis, dist.loc, dist.weights).whole(), dist.batch_shape)
    shares = _read_shares(weights, dist.batch_shape, members.dtype)
    members = jax.tree.map(lambda leaf: _without_failures(leaf, shares), members)

    checked_weights = jnp.where(members.weights < 0, jnp.nan, members.weights)  # no constructor saw traced ones
    column_weights = shares[:, None] * checked_weights
    sums = [_add_up(part, column_weights[:, span]) for part, span in spans(members.basis)]
    return MixtureQuantile(
        basis=join([part.basis for part in sums]),
        loc=(shares * members.loc).sum() + sum(part.shift for part in sums),
        weights=jnp.concatenate([part.weights for part in sums]),
    )


def _read_shares(weights: ArrayLike | None, batch: Shape, dtype: np.dtype) -> Array:
    """As a vector that sums to 1."""
    given = np.ones(batch) if weights is None else as_real(weights, "weights")
    if given.shape != batch:
        raise ValueError(f"weights must have the batch's shape {batch}, one share a member, but has {given.shape}.")
    require(given, lambda share: (share >= 0) & np.isfinite(share), "weights must be finite and nonnegative.")
    require(given.sum(), lambda total: total > 0, "A barycenter needs at least one member of positive weight.")
    shares = jnp.asarray(given, dtype).ravel()
    return jnp.where((shares >= 0).all(), shares / shares.sum(), jnp.nan)


def _without_failures(leaf: Array, shares: Array) -> Array:
    """A failed member of no share takes the parameters of another, since zero times NaN would be NaN."""
    rows = leaf.reshape(len(leaf), -1)
    is_replaced = jnp.isnan(rows).any(1) & (shares == 0)
    return jnp.where(is_replaced[:, None], rows[shares.argmax()], rows).reshape(leaf.shape)


def _member(part: Basis, index: int) -> Basis:
    return jax.tree.map(lambda leaf: leaf[index], part)


def _is_shared(part: Basis) -> bool:
    """Whether every member is known to have the same parameters."""
    if is_traced(part):
        return False
    leaves = map(np.asarray, jax.tree.leaves(part))
    return all((leaf == leaf[0]).all() for leaf in leaves)


def _add_up(part: Basis, weights: Array) -> _PartSum:
    """The sum over a flat batch of bases, whose `weights` have shape (members, columns). It has no batch axis."""
    count = len(weights)
    if _is_shared(part):
        return _PartSum(_member(part, 0), weights.sum(0))
    is_too_many = count > _MOST_SPLINES or weights.size > _MOST_SPLINE_COLUMNS
    if isinstance(part, ISpline) and not isinstance(part.knots, Constant) and is_too_many:
        merged = on_common_knots(part, weights)
        return _PartSum(merged.basis, merged.weights, shift=merged.loc)
    return _PartSum(_side_by_side(part, count), weights.ravel())


def _side_by_side(part: Basis, count: int) -> Basis:
    """The columns of every member, one member after another. Where it can, it keeps them one part, compiled once."""
    shape = (count, len(part))

    def in_a_row(parameter: Parameter) -> Parameter:
        if isinstance(parameter, Constant):
            return Constant(np.broadcast_to(parameter.value, shape).ravel())
        return jnp.broadcast_to(parameter, shape).ravel()

    if isinstance(part, Family):
        shapes = {name: in_a_row(parameter) for name, parameter in part._shapes.items()}
        return part._replace(_size=count * len(part), **shapes)
    if isinstance(part, LowerTail | UpperTail):
        return part._replace(base=_side_by_side(part.base, count), threshold=in_a_row(part.threshold))
    if is_constant(part):
        return part._select(np.tile(np.arange(len(part)), count))
    return join([_member(part, index) for index in range(count)])
