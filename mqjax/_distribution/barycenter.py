"""The average of a batch's quantile functions, as one distribution.

Each part of the basis is averaged by itself. A part that all members share keeps its columns. Otherwise the result has
the columns of every member, unless they are too many splines to evaluate, whose sum is then put on common knots.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mqjax._data.arrays import as_real, require
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._numerics.level import Level
from mqjax._runtime import batching
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.pytree import Constant, Parameter, is_traced
from mqjax.bases._basis import Basis, join, spans
from mqjax.bases._family import Family
from mqjax.bases._spline import AnchoredSpline, ISpline
from mqjax.bases._tails import LowerTail, UpperTail

# Each spline that is kept is compiled by itself, and each of its knots is a cut in every integral.
_MOST_SPLINES = 256
_MOST_SPLINE_COLUMNS = 2048
_KNOTS_BY_DENSITY = 4096  # the error falls as the square of their number, and is then about 1e-5 of the spread
_KNOTS_BY_RISE = 1024  # for a leap in one member, as to an outlier, which the others give no knots to


class _Term(NamedTuple):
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

    columns = shares[:, None] * jnp.where(members.weights < 0, jnp.nan, members.weights)  # traced ones weren't checked
    terms = [_add_up(part, columns[:, span]) for part, span in spans(members.basis)]
    loc = (shares * members.loc).sum() + sum(term.shift for term in terms)
    return MixtureQuantile(join([term.basis for term in terms]), loc, jnp.concatenate([term.weights for term in terms]))


def _read_shares(weights: ArrayLike | None, batch: tuple[int, ...], dtype: np.dtype) -> Array:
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


def _add_up(part: Basis, weights: Array) -> _Term:
    """The weighted sum over a flat batch of bases, with no batch axis."""
    count = len(weights)
    if not is_traced(part) and all((np.asarray(leaf) == np.asarray(leaf)[0]).all() for leaf in jax.tree.leaves(part)):
        return _Term(_member(part, 0), weights.sum(0))
    is_too_many = count > _MOST_SPLINES or weights.size > _MOST_SPLINE_COLUMNS
    if isinstance(part, ISpline) and not isinstance(part.knots, Constant) and is_too_many:
        return _on_common_knots(part, weights)
    return _Term(_side_by_side(part, count), weights.ravel())


def _side_by_side(part: Basis, count: int) -> Basis:
    """The columns of every member, one member after another."""
    shape = (count, len(part))

    def in_a_row(parameter: Parameter) -> Parameter:
        if isinstance(parameter, Constant):
            return Constant(np.broadcast_to(parameter.value, shape).ravel())
        return jnp.broadcast_to(parameter, shape).ravel()

    if isinstance(part, Family):
        return part._replace(_size=count * len(part), **{name: in_a_row(each) for name, each in part._shapes.items()})
    if isinstance(part, LowerTail | UpperTail):
        return part._replace(base=_side_by_side(part.base, count), threshold=in_a_row(part.threshold))
    if not jax.tree.leaves(part):
        return part._select(np.tile(np.arange(len(part)), count))
    return join([_member(part, index) for index in range(count)])


def _strictly_increasing(knots: Array) -> Array:
    """Positive floats are in the order of their bits, so this moves ties one float apart, and keeps them below 1."""
    integer = np.int32 if knots.dtype == np.float32 else np.int64
    ranks = np.arange(len(knots), dtype=integer)
    highest = np.ones((), knots.dtype).view(integer) - len(knots)
    bits = jnp.minimum(lax.cummax(lax.bitcast_convert_type(knots, integer) - ranks), highest) + ranks
    return lax.bitcast_convert_type(bits, knots.dtype)


def _where_knots_are_dense(knots: Array) -> Array:
    """Evenly spaced in the order of all the members' knots."""
    pooled = jnp.pad(jnp.sort(knots.ravel()), 1, constant_values=(0, 1))
    position = np.linspace(0, len(pooled) - 1, _KNOTS_BY_DENSITY + 2)[1:-1]
    before = position.astype(np.int32)
    return pooled[before] + (position - before).astype(pooled.dtype) * (pooled[before + 1] - pooled[before])


def _where_columns_rise(splines: ISpline, weights: Array) -> Array:
    """Within the spans of the columns. Each gets them by the root of its weight, as the error falls by their square."""
    padded = jnp.pad(jnp.asarray(splines.knots, weights.dtype), ((0, 0), (splines.order,) * 2), constant_values=(0, 1))
    starts = padded[:, np.array(splines._kept)].ravel()
    stops = padded[:, np.array(splines._kept) + splines.order].ravel()
    earned = jnp.cumsum(jnp.pad(jnp.sqrt(weights.ravel()), (1, 0)))
    wanted = earned[-1] * ((np.arange(_KNOTS_BY_RISE) + 0.5) / _KNOTS_BY_RISE).astype(weights.dtype)
    column = jnp.clip(jnp.searchsorted(earned, wanted) - 1, 0, weights.size - 1)
    share = jnp.nan_to_num((wanted - earned[column]) / (earned[column + 1] - earned[column]), nan=0.5)
    return starts[column] + share * (stops[column] - starts[column])


def _common_knots(splines: ISpline, weights: Array) -> Array:
    dense = _where_knots_are_dense(jnp.asarray(splines.knots, weights.dtype))
    knots = jnp.sort(jnp.concatenate([dense, _where_columns_rise(splines, weights)]))
    return _strictly_increasing(jnp.maximum(knots, np.finfo(knots.dtype).tiny))


def _control_levels(knots: Array, order: int) -> Level:
    """The level that each control point of a spline belongs to: the mean of its `order` knots."""
    padded = jnp.pad(knots, order, constant_values=(0, 1))
    windows = jnp.stack([padded[first : first + len(knots) + order + 1] for first in range(order)])
    return Level.from_pair(windows.mean(0), (1 - windows).mean(0))


@compiled()
def _on_common_knots(splines: ISpline, weights: Array) -> _Term:
    """Schoenberg's approximation, whose control points are values of the sum. It rises wherever the sum does."""
    knots = _common_knots(*lax.stop_gradient((splines, weights)))
    levels = _control_levels(knots, splines.order)

    def add_member(sums: tuple[Array, Array], member: Member) -> tuple[tuple[Array, Array], None]:
        values = jnp.where(member.basis._valid(), member.collapsed().offset(levels), jnp.nan)
        # The rises have a sum of their own: taken from the summed values, they would be mostly rounding.
        return (sums[0] + values, sums[1] + jnp.maximum(jnp.diff(values), 0)), None

    members = Member(splines, jnp.zeros_like(weights[:, 0]), weights)
    zeros = jnp.zeros_like(levels.p)
    (values, rises), _ = lax.scan(add_member, (zeros, zeros[1:]), members)
    anchor = jnp.argmin(jnp.abs(values))
    return _Term(AnchoredSpline(knots, splines.order, anchor[None].astype(knots.dtype)), rises, values[anchor])
