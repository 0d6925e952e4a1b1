"""Reducing one traced series on a design that the host has factored.

On a CPU the host does the reducing too, in a callback. Derivatives are those of the JAX version.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._fit.reduce import on_host
from mqjax._fit.reduce.designs import Factored, Recipe, each_factored, factored, row_design, stack, widen
from mqjax._fit.reduce.ranks import rank_series
from mqjax._fit.reduce.regression import Design, Reduced, Response, project
from mqjax._fit.reduce.spread import Spread
from mqjax._numerics.elementary import divide
from mqjax._runtime import callback, sorting
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.types import EitherArray
from mqjax._runtime.vmapping import in_precision, redo_where, with_derivative_of
from mqjax._solvers.status import Status

# A callback must not call JAX, so every design that it may need is factored while tracing. This many entries take about
# a second and 130 MB. They cover all lengths up to 1,300 on 18 columns.
_TABLE_ENTRIES = 2**24

_QUARTERS = (0, 0.25, 0.75, 1)  # the shares of the ranks at which a scale is read


class _Shrunk(NamedTuple):
    response: Response
    spread: Spread
    has_iqr: Array  # whether that is the scale, which its derivative needs to know


class _Table(NamedTuple):
    """The designs of the lengths from `shortest` up."""

    shortest: int
    factors: list[Factored]
    designs: Design


def _on_device(design: Design, dtype: np.dtype) -> Design:
    return jax.tree.map(jnp.asarray, in_precision(design, dtype))


def sorted_rows(recipe: Recipe, y: Array, callbacks: bool) -> Reduced:
    """For a complete series, and a loss other than squares."""
    (factors,) = factored(recipe, [len(y)])
    ranked = rank_series(y, None, False, callbacks)
    zero = jnp.zeros((), y.dtype)
    return Reduced(_on_device(row_design(factors), y.dtype), Response(ranked.values, zero, zero), ranked.spread)


def _shrink_in_jax(factors: Factored, y: Array, callbacks: bool) -> tuple[Response, Spread]:
    ranked = rank_series(y, None, False, callbacks)
    values = ranked.in_fixed_units()
    if factors.root is not None:
        values *= factors.root.astype(y.dtype)
    coefficients, unexplained = project(values, jnp.asarray(factors.q, y.dtype))
    # It is 1. Taking the scale's derivative here, and not on every value, saves several passes over them.
    ratio = divide(lax.stop_gradient(ranked.spread.scale), ranked.spread.scale)
    return Response(*_target_and_mean(ratio * coefficients, len(y)), ratio**2 * unexplained), ranked.spread


def _target_and_mean(coefficients: Array, length: int) -> tuple[Array, Array]:
    """The first column of Q is the constant's."""
    return coefficients * (np.arange(len(coefficients)) > 0), coefficients[0] / length**0.5


def _linear_summaries(factors: Factored) -> np.ndarray:
    """The matrix that takes sorted values to their IQR, their range, and then their coefficients on Q."""
    ranks = np.arange(len(factors.q))
    lowest, first, third, highest = (np.maximum(1 - np.abs(ranks - share * ranks[-1]), 0) for share in _QUARTERS)
    weighted = factors.q if factors.root is None else factors.root[:, None] * factors.q
    return np.column_stack([third - first, highest - lowest, weighted])


def _linear_changes(factors: Factored, y: Array, dy: Array, shrunk: _Shrunk) -> tuple[Array, Array, Array]:
    """The derivatives of the target, the mean and the scale. All three follow from one product."""
    response, spread, has_iqr = shrunk
    changes = sorting.product_by_rank(dy, y, _linear_summaries(factors))
    changes = jnp.where(spread.status == Status.OK, changes, 0)
    of_scale = jnp.where(spread.constant, 0, jnp.where(has_iqr, changes[0], changes[1]))
    of_target, of_mean = _target_and_mean(changes[2:], len(y))
    return (
        divide(of_target - response.target * of_scale, spread.scale),
        divide(of_mean - response.mean * of_scale, spread.scale),
        of_scale,
    )


def _has_iqr(y: EitherArray, xp: ModuleType) -> Array:
    first, third = xp.quantile(y, xp.asarray([0.25, 0.75], y.dtype), axis=-1)
    return third > first


def _shrink_on_host(factors: Factored, y: Array) -> tuple[Response, Spread]:
    def fill(outputs: _Shrunk, rows: np.ndarray) -> None:
        lengths = on_host.count_values(rows, False)
        response, spread = on_host.shrink(lambda _: [factors], factors.q.shape[1], rows, lengths)
        has_iqr = np.asarray(spread.scale < spread.highest - spread.lowest)
        # A scale that equals the range may be the IQR as well. Only those few rows are looked at again.
        is_unclear = ~has_iqr & ~spread.constant & (spread.status == Status.OK.value)
        has_iqr[is_unclear] = _has_iqr(rows[is_unclear], np)
        callback.store(outputs, _Shrunk._make((response, spread, has_iqr)))

    def portable(y: Array) -> _Shrunk:
        return _Shrunk(*_shrink_in_jax(factors, y, callbacks=False), _has_iqr(y, jnp))

    @jax.custom_jvp
    def shrink(y: Array) -> _Shrunk:
        return callback.on_host_if_cpu(fill, portable, y)

    @shrink.defjvp
    @with_defaults
    def shrink_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Shrunk, _Shrunk]:
        shrunk = shrink(*primals)
        target, mean, scale = _linear_changes(factors, *primals, *tangents, shrunk)
        # Only the objective needs the rest. Where its derivative isn't asked for, the compiler drops this line.
        _, (of_response, of_spread) = jax.jvp(lambda y: _shrink_in_jax(factors, y, True), primals, tangents)
        of_response = of_response._replace(target=target, mean=mean)
        return shrunk, _Shrunk._make((of_response, of_spread._replace(scale=scale), np.zeros((), jax.dtypes.float0)))

    response, spread, _ = shrink(y)
    return response, spread


def complete(recipe: Recipe, y: Array, callbacks: bool) -> Reduced:
    """For a complete series under squared loss."""
    (factors,) = factored(recipe, [len(y)])
    is_for_host = callbacks and callback.pays(y)
    response, spread = _shrink_on_host(factors, y) if is_for_host else _shrink_in_jax(factors, y, callbacks)
    return Reduced(_on_device(factors.design, y.dtype), response, spread)


@functools.lru_cache(maxsize=2)
def _table(recipe: Recipe, longest: int) -> _Table:
    """Every length if that is affordable, and otherwise just the longest."""
    columns = len(recipe.basis)
    width = 1 + min(longest, columns)
    entries = longest * width * (longest / 2 + columns)
    shortest = 1 if entries <= _TABLE_ENTRIES else longest
    factors = list(each_factored(recipe, range(shortest, longest + 1)))
    designs = jax.tree.map(np.ascontiguousarray, stack([widen(each.design, width) for each in factors]))
    return _Table(shortest, factors, in_precision(designs, recipe.dtype))


def with_gaps(recipe: Recipe, y: Array, in_jax: Callable[[Array, bool], Reduced]) -> Reduced:
    """For a series with missing values under squared loss, on a CPU.

    `in_jax(y, callbacks)` gives the same from a design of the series' own. It serves any length that the table lacks.
    """
    table = _table(recipe, len(y))
    width = table.designs.weights.shape[1]

    def fill(outputs: Reduced, rows: np.ndarray) -> None:
        lengths = on_host.count_values(rows, True)
        # A length that the table lacks is passed as the longest. The series then fails on its NaN, and is redone.
        is_lacking = np.maximum(lengths, 1) < table.shortest
        passed = np.where(is_lacking, len(y), lengths)
        response, spread = on_host.shrink(factors_of, width, rows, passed)
        which = np.maximum(passed, 1) - table.shortest
        for output, tabulated in zip(*map(jax.tree.leaves, (outputs.design, table.designs)), strict=True):
            tabulated.take(which, axis=0, out=output, mode="clip")  # the default mode would go through a copy
        callback.store((outputs.response, outputs.spread), (response, spread._replace(total=lengths)))  # type: ignore[arg-type]

    def factors_of(lengths: Sequence[int]) -> list[Factored]:
        return [table.factors[length - table.shortest] for length in lengths]

    def from_table(y: Array) -> Reduced:
        reduced = callback.on_host_if_cpu(fill, lambda y: in_jax(y, False), y)
        if table.shortest == 1:
            return reduced
        return redo_where(reduced.spread.total < table.shortest, lambda y: in_jax(y, True), (y,), reduced)

    return with_derivative_of(lambda y: in_jax(y, True), from_table)(y)
