"""From a finished table to a distribution, or to a clear failure."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._distribution.mapped import Mapped
from mqjax._distribution.maps import RoundWhere
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile, of_column
from mqjax._distribution.tables.refinement import LOOSEST, kept_nodes
from mqjax._distribution.tables.table import NODES, Table
from mqjax._distribution.tabulated import curve_through
from mqjax._numerics.tables import take
from mqjax._runtime import batching
from mqjax._runtime.defaults import compiled
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray
from mqjax._runtime.warning import warn_caller
from mqjax.bases._basis import Basis
from mqjax.bases._reflected import unreflected

LARGEST_ERROR = 1.1 * LOOSEST  # in normal scores, with a margin for rounding
_TRUSTED_SCORE = 6.0  # 1e-9 from each end. Further out, what the tables leave out may show in a sum of very many

# A direct call keeps the least of these lengths that holds its nodes. They are few, so that results share programs.
_LENGTHS = (NODES // 16, NODES // 4, NODES)


class Fault(NamedTuple):
    """The words for a result that missed its tolerance."""

    cause: str
    remedy: str


_TOO_FINE = Fault(
    f"has more atoms and separate modes than a table of {NODES:,} values can follow",
    "Scale the members, and round them to whole numbers first.",
)


def may_be_whole(basis: Basis) -> bool:
    column, _ = unreflected(basis)
    return isinstance(column, Mapped) and column.is_rounded


def as_distribution(tables: Table, name: str, is_rounded: bool, fault: Fault = _TOO_FINE) -> MixtureQuantile:
    """For a batch of tables. One that missed its tolerance is a failed member, or an error if it is alone.

    Args:
        tables: With the batch on their first axes.
        name: What the caller asked for, for the message.
        is_rounded: Whether any of them may be on the whole numbers.
        fault: What the message says.
    """
    if is_traced(tables.error):
        return _distributions(tables, is_rounded, NODES)
    report_failures(tables.error, name, fault)
    longest = np.asarray(tables.size).max(initial=0)
    return _distributions(tables, is_rounded, next(length for length in _LENGTHS if length >= longest))


def report_failures(errors: EitherArray, name: str, fault: Fault = _TOO_FINE) -> None:
    if is_traced(errors):
        return
    has_failed = np.asarray(errors) > LARGEST_ERROR
    if not has_failed.any():
        return
    if has_failed.size == 1:
        raise ValueError(f"This {name} {fault.cause}. {fault.remedy}")
    warn_caller(
        f"Each of {has_failed.sum()} of the {has_failed.size} {name}s {fault.cause}, and is NaN. {fault.remedy}"
    )


@compiled("is_rounded", "length", quickly=True)
def _distributions(tables: Table, is_rounded: bool, length: int) -> MixtureQuantile:
    def of_one(table: Table) -> MixtureQuantile:
        column = _curve(table, length)
        if is_rounded:
            dtype = table.values.dtype
            member = Member(column, jnp.zeros((), dtype), jnp.ones(1, dtype))
            column = Mapped(member, RoundWhere(table.is_whole.astype(dtype)[None]))
        return of_column(column, table.values.dtype, valid=table.error <= LARGEST_ERROR)

    return batching.map_members(of_one, tables, tables.error.shape)


def _curve(table: Table, length: int) -> Basis:
    kept = kept_nodes(table.scores, table.size, _TRUSTED_SCORE)[0][:length]
    pieces = jnp.minimum(kept[:-1], NODES - 2)
    bends: tuple[Array, Array] = take(table.first_bends, pieces), take(table.last_bends, pieces)
    return curve_through(take(table.scores, kept), take(table.values, kept), table.tail_indices, table.support, bends)
