"""The public `total`: read the group, its weights and its dependence or count, and hand them to the right sum."""

from __future__ import annotations

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mqjax._data.axes import axes_of
from mqjax._data.pairing import check_axes, check_paired
from mqjax._distribution.counts import parameters_of, read_count
from mqjax._distribution.dependent import comonotone_total, correlated_total
from mqjax._distribution.groups import Axis, Distributions, Group, read_group
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._distribution.tables.compound import Count, compound_sum
from mqjax._distribution.tables.convolution import tolerance_for
from mqjax._distribution.tables.driving import for_each, side_by_side
from mqjax._distribution.tables.pool import pool_of_members
from mqjax._distribution.tables.result import as_distribution, may_be_whole
from mqjax._distribution.tables.series import sum_of_terms
from mqjax._distribution.tables.table import Table
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, where_data_lie
from mqjax._runtime.types import EitherArray, UserInput


@where_data_lie
def total(
    dist: Distributions,
    dependence: Literal["independent", "comonotone"] | ArrayLike = "independent",
    *,
    axis: Axis = None,
    weights: ArrayLike | None = None,
    count: UserInput = None,
) -> MixtureQuantile:
    """The distribution of the sum of the members. It keeps their atoms, their support and their heaviest tails.

    Args:
        dist: A batch of distributions; or a list of them, on any bases, whose own batches broadcast and remain.
        dependence: "comonotone" moves all members together, so that quantiles add, which is the worst case for CVaR. A
            matrix holds the correlations of the members' normal scores, for a Gaussian copula.
        axis: The batch axes to add over. None is all of them.
        weights: A factor of either sign for each member, as in a portfolio. `dependence` is still that of the members
            themselves. A member of weight 0 is left out even if its fit failed.
        count: Gives instead, for each member, the sum of this many independent draws of it. It is a whole number, a
            SciPy law such as `poisson(3.6)`, or a distribution on the whole numbers. Its batch broadcasts.

    >>> claims = mq.MixtureQuantile(bases.Exponential(), np.zeros(10), np.log(3))
    >>> print(f"{mq.total(claims).quantile(0.999):.1f}")
    22.7
    """
    is_independent = isinstance(dependence, str) and dependence == "independent"
    if count is not None:
        if not is_independent or axis is not None or weights is not None or isinstance(dist, list | tuple):
            raise ValueError(
                "count sums independent draws of each member, and reduces no axis. To add up the members as well, "
                "pass that result to total again, with the dependence, axis or weights."
            )
        return _compound_total(dist, count)

    group = read_group(dist, axis)
    factors = group.factors(weights)
    if is_independent:
        return group.named(_independent_total(group, factors))
    if not isinstance(dependence, str):
        group.check_matrix(dependence, weights)
        return group.named(correlated_total(group, factors, dependence))
    if dependence != "comonotone":
        raise ValueError(f"dependence must be 'independent', 'comonotone' or a correlation matrix, not {dependence!r}.")
    return group.named(comonotone_total(group, factors))


def _independent_total(group: Group, factors: EitherArray) -> MixtureQuantile:
    share = np.full(group.batch, 1 / group.size, group.dtype)
    sums = [for_each(_sum_of_members, group.batch, *piece, share) for piece in group.split(factors)]
    table = sums[0] if len(sums) == 1 else for_each(_sum_of_sums, group.batch, side_by_side(sums, len(group.batch)))
    return as_distribution(table, "total", is_rounded=all(may_be_whole(piece.basis) for piece in group.pieces))


@compiled(quickly=True)
def _table_of(member: Member, factor: Array, share: Array) -> Table:
    alone = jax.tree.map(lambda leaf: leaf[None], member)
    return pool_of_members(alone, jnp.ones(1, member.dtype), tolerance_for(share)).scaled(factor)


def _sum_of_members(members: Member, factors: Array, share: Array) -> Table:
    """Of members on one basis, each of which is this share of all the terms."""
    return sum_of_terms(lambda term: _table_of(*term, share), (members, factors), share)


def _sum_of_sums(tables: Table) -> Table:
    return sum_of_terms(lambda table: table, tables, share=jnp.asarray(1 / len(tables.size), tables.values.dtype))


def _compound_total(dist: Distributions, given: UserInput) -> MixtureQuantile:
    check_distribution(dist, "dist")
    assert isinstance(dist, MixtureQuantile)
    labelled = dist
    if isinstance(given, MixtureQuantile):
        check_axes(axes_of(dist._labels), axes_of(given._labels), "count")
        labelled = given if dist._labels is None else dist
    else:
        for parameter in parameters_of(given):
            check_paired(dist._labels, parameter, "count")
    count = read_count(given, dist.weights.dtype)
    batch = broadcast_shapes(dist=dist.batch_shape, count=count.least.shape)
    side = math.isqrt(count.masses.shape[-1])
    tables = for_each(_compound_sum, batch, dist._member().whole(batch), count.whole(batch), members_each=side)
    return as_distribution(tables, "total", may_be_whole(dist.basis))._labelled_like(labelled)


def _compound_sum(member: Member, count: Count) -> Table:
    return compound_sum(_table_of(member, np.ones((), member.dtype), count.share), count)
