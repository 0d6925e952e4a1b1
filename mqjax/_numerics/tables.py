"""Sorted tables: searching them, merging them, and running totals along them.

On a CPU, XLA's sort, its cumulative operations and its sums over comparisons are each several times slower than a short
loop. These functions use such loops, whose cost grows at most in proportion to the table.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._runtime import device
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.fusion import once
from mqjax._runtime.types import EitherArray

_SHORT = 12  # a table of up to this many entries is written out, which fuses with its neighbours and needs no loop


class Merged(NamedTuple):
    values: Array
    from_first: Array  # how many entries of the first table lie in each slot or before it


def take(table: EitherArray, index: Array) -> Array:
    """`table[index]`, for a vector and indices that are known to be in range. It traces faster than indexing does."""
    entries = lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
    return lax.gather(table, lax.expand_dims(index, [index.ndim]), entries, slice_sizes=(1,), mode="promise_in_bounds")


@jax.custom_jvp
def take_one(table: Array, index: Array) -> Array:
    """`take`, for a single index. Its gradient is a mask, which fuses with its neighbours as a scatter can't."""
    return take(table, index)


@take_one.defjvp
@with_defaults
def _take_one_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    table, index = primals
    is_taken = jnp.arange(len(table), dtype=index.dtype) == index[..., None]
    return take_one(table, index), jnp.where(is_taken, tangents[0], 0).sum(-1)


def count_at_most(table: Array, x: Array) -> Array:
    """How many entries of a rising table are at most x, for each x.

    If rounding has left a long table out of order, the entry before the count is still at most x, and the next is not.
    """
    size = len(table)
    if size <= _SHORT:
        return sum(((entry <= x).astype(jnp.int32) for entry in table), start=jnp.zeros_like(x, jnp.int32))

    # The first comparison leaves a power of two of candidates, which each later one halves.
    halvings = size.bit_length() - 1
    pivot = size - 2**halvings

    def halve(step: Array, count: Array) -> Array:
        trial = count + jnp.right_shift(2**halvings // 2, step).astype(jnp.int32)
        return jnp.where(take(table, trial - 1) <= x, trial, count)

    return lax.fori_loop(0, halvings, halve, (table[pivot] <= x) * jnp.int32(pivot + 1))


def count_in_one_pass(table: Array, x: Array) -> Array:
    """`count_at_most` for a short vector x. It compares with every entry, which compiles faster than a loop does."""
    if len(table) <= _SHORT:
        return count_at_most(table, x)
    return _last_by_comparing(table, x) + 1


def last_at_most(table: Array, x: Array) -> Array:
    """The index of the last entry that is at most x, or −1, for each of a vector x. The table may be in any order."""
    if len(table) <= _SHORT:
        return once(_last_by_comparing(table, x))
    least_from_here = -running_maximum(-table[::-1])[::-1]
    return count_at_most(least_from_here, x) - 1


def _last_by_comparing(table: Array, x: Array) -> Array:
    """`last_at_most`, from a comparison of every entry with every x."""
    indices = jnp.arange(len(table), dtype=jnp.int32)
    return jnp.where(table[:, None] <= x, indices[:, None], -1).max(0)


def merge(first: Array, second: Array) -> Merged:
    """Two rising tables as one. The cost is least if `second` is the shorter."""
    slots = jnp.arange(len(first) + len(second), dtype=jnp.int32)
    if not len(second):
        return Merged(first, slots + 1)
    places = count_at_most(lax.stop_gradient(first), lax.stop_gradient(second)) + slots[: len(second)]
    from_second = count_at_most(places, slots)
    from_first = slots + 1 - from_second
    is_second = from_second > count_at_most(places, slots - 1)
    source = jnp.where(is_second, len(first) + from_second, from_first) - 1
    return Merged(take(jnp.concatenate([first, second]), source), from_first)


def running_maximum(terms: Array) -> Array:
    """The largest of each term and those before it."""
    if len(terms) <= _SHORT:
        return jnp.stack(list(itertools.accumulate(terms, jnp.maximum)))
    return device.cpu_or_else(_running_maximum_by_loop, lax.cummax, terms)


def _running_maximum_by_loop(terms: Array) -> Array:
    return lax.scan(lambda largest, term: (jnp.maximum(largest, term),) * 2, terms[0], terms)[1]


@jax.custom_jvp
def running_total(terms: Array) -> Array:
    """The sum of each term and those before it on axis 0, with the rounding errors of the additions put back."""
    return device.cpu_or_else(_running_total_by_loop, _corrected_cumsum, terms)


def _running_total_by_loop(terms: Array) -> Array:
    def add(state: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], Array]:
        before, lost = state
        after = before + term
        lost += _lost(before, term, after)
        return (after, lost), after + lost

    zero = jnp.zeros_like(terms[0])
    return lax.scan(add, (zero, zero), terms)[1]


@running_total.defjvp
@with_defaults
def _running_total_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return running_total(*primals), jnp.cumsum(tangents[0], axis=0)


def _corrected_cumsum(terms: Array) -> Array:
    sums = jnp.cumsum(terms, axis=0)
    before = jnp.concatenate([jnp.zeros_like(sums[:1]), sums[:-1]])
    return sums + jnp.cumsum(_lost(before, terms, sums), axis=0)


def _lost(before: Array, term: Array, after: Array) -> Array:
    """What rounding left out of `after`, which stands for before + term (Knuth's two-sum)."""
    step = after - before
    lost = (term - step) - ((after - step) - before)
    return jnp.where(jnp.isfinite(after), lost, 0)
