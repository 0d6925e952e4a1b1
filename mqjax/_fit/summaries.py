"""Shrinking each series to one number a column, by a sort and a product with its shared design.

On a CPU, NumPy does that block by block, and in float64 whatever the precision of the data.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._fit.regression import Response
from mqjax._fit.shared_design import Factored, Recipe, each_factored, factored
from mqjax._fit.targets import Spread, choose_scale
from mqjax._numerics.elementary import divide, matmul
from mqjax._runtime import blocks, sorting
from mqjax._runtime.defaults import with_defaults
from mqjax._solvers.status import Status

Summary = tuple[Response, Spread]

_NON_FINITE = np.int32(Status.NON_FINITE)


class Summarised(NamedTuple):
    """A batch on the host. A target has one entry for each row of its design, and zeros after them."""

    lengths: tuple[int, ...]
    which: np.ndarray | None  # the index of each series' length among them; None if there is just one
    response: Response
    spread: Spread


def _spread(at: Callable[[Any], Any], length: Any, dtype: Any, xp: Any) -> Spread:
    """`at(rank)` gives each series' order statistic."""

    def quartile(quarters: int) -> Any:
        below, rest = divmod(quarters * (length - 1), 4)
        low = at(below)
        return (low - centre) + rest / 4 * (at(below + (rest > 0)) - low)

    lowest, centre, highest = at(0), at((length - 1) // 2), at(length - 1)
    centre = centre if xp is np else lax.stop_gradient(centre)  # the fit is equivariant to it
    extent = highest - lowest
    scale = choose_scale(quartile(3) - quartile(1), extent, centre, xp)
    largest = np.finfo(dtype).max
    status = ~(((extent / scale) ** 2 <= largest) & (extent <= largest)) * _NON_FINITE
    return Spread(centre, scale, extent == 0, xp.full(scale.shape, length, scale.dtype), lowest, highest, status)


def clean(response: Response, spread: Spread, xp: Any) -> Summary:
    """Finite numbers in place of those of a series that can't be fitted."""
    broken = spread.status != 0
    if xp is np and not np.count_nonzero(broken):
        return response, spread
    zeroed = {name: xp.where(broken, 0, getattr(spread, name)) for name in ("centre", "lowest", "highest")}
    rest = (xp.where(broken, 0, each) for each in response[1:])
    response = Response(xp.where(broken[..., None], 0, response.target), *rest)
    return response, spread._replace(scale=xp.where(broken, 1, spread.scale), **zeroed)


def _project(values: np.ndarray, factors: Factored, coefficients: np.ndarray) -> np.ndarray:
    """Fill in the coefficients of standardised rows, which are overwritten, and return their sums of squares."""
    if factors.root is not None:
        values *= factors.root
    coefficients[..., : factors.q.shape[1]] = blocks.thin_matmul(values, factors.q)
    return np.vecdot(values, values)


def _finish(coefficients: np.ndarray, squares: np.ndarray, spread: Spread) -> Summary:
    unexplained = np.maximum(squares - np.vecdot(coefficients, coefficients), 0)
    mean = coefficients[..., 0] / np.sqrt(spread.total)
    coefficients[..., 0] = 0
    return clean(Response(coefficients, mean, unexplained), spread, np)  # type: ignore[arg-type]


def standardise(rows: np.ndarray) -> tuple[np.ndarray, Spread]:
    """A few complete series, or just one, in increasing order and in units of their scale."""
    values = np.sort(rows).astype(np.float64, copy=False)
    ranks = values.T
    spread = _spread(ranks.__getitem__ if ranks.ndim == 1 else lambda n: ranks[n].copy(), len(ranks), rows.dtype, np)
    ranks -= spread.centre
    ranks *= 1 / spread.scale
    return values, spread


@np.errstate(all="ignore")
def summarise_block(factors: Factored, width: int, rows: np.ndarray) -> Summary:
    values, spread = standardise(rows)
    coefficients = np.zeros((*rows.shape[:-1], width))
    return _finish(coefficients, _project(values, factors, coefficients), spread)


def _summarise_rows(factors: Factored, width: int, rows: np.ndarray) -> Summary:
    step = blocks.rows_in_cache(rows.shape[1])
    return blocks.map_rows(lambda block: summarise_block(factors, width, rows[block]), len(rows), step)


@np.errstate(all="ignore")
def _summarise_ragged(recipe: Recipe, width: int, flat: np.ndarray, counts: np.ndarray) -> Summarised:
    """`flat` holds the series end to end. Those of one length are moved together, where they make a matrix."""
    order = np.argsort(counts, kind="stable")
    sizes = np.maximum(counts[order], 1)  # an empty series borrows one value
    starts = np.cumsum(sizes) - sizes
    sources = np.arange(sizes.sum()) + np.repeat((np.cumsum(counts) - counts)[order] - starts, sizes)
    values = np.append(flat, 0)[sources].astype(np.float64, copy=False)
    lengths, firsts, index = np.unique(sizes, return_index=True, return_inverse=True)
    pieces = np.split(values, starts[firsts[1:]])
    groups = [piece.reshape(-1, length) for piece, length in zip(pieces, lengths.tolist(), strict=True)]
    for group in groups:
        group.sort()
    spread = _spread(lambda rank: values[starts + rank], sizes, recipe.dtype, np)
    values -= np.repeat(spread.centre, sizes)
    values *= np.repeat(1 / spread.scale, sizes)
    coefficients = np.zeros((len(counts), width))
    each = zip(groups, each_factored(recipe, lengths.tolist()), np.split(coefficients, firsts[1:]), strict=True)
    squares = np.concatenate([_project(*group) for group in each])
    empty = counts[order] == 0
    spread = spread._replace(status=np.where(empty, np.int32(Status.EMPTY), spread.status))  # type: ignore[arg-type]
    response, spread = _finish(coefficients, squares, spread)
    spread = spread._replace(total=np.where(empty, 0, spread.total))  # type: ignore[arg-type]
    back = np.argsort(order)
    which = None if len(lengths) == 1 else index.astype(np.int32)
    return Summarised(tuple(lengths.tolist()), *jax.tree.map(lambda leaf: leaf[back], (which, response, spread)))


def summarise_on_host(recipe: Recipe, rows: np.ndarray, omit: bool) -> Summarised:
    """The width doesn't depend on the length, unless the basis is far wider than that, so one program serves all."""
    length = rows.shape[1]
    width = min(1 + len(recipe.basis), max(257, -(-length // 128) * 128))
    if omit and not (present := rows == rows).all():
        return _summarise_ragged(recipe, width, rows[present], np.count_nonzero(present, axis=1))
    return Summarised((length,), None, *_summarise_rows(factored(recipe, [length])[0], width, rows))


def _summarise_natively(factors: Factored, y: Array, callbacks: bool) -> Summary:
    broken = ~jnp.isfinite(y.max() - y.min())
    ordered, q = sorting.sort(jnp.where(broken, 0, y), callbacks), factors.q.astype(y.dtype, copy=False)
    spread = _spread(ordered.__getitem__, len(y), y.dtype, jnp)
    spread = spread._replace(status=jnp.where(broken, _NON_FINITE, spread.status))
    values = divide(ordered - spread.centre, spread.scale)
    values = values if factors.root is None else values * factors.root.astype(y.dtype)
    coefficients = matmul(values, q)
    if y.dtype == np.float32:  # a difference of sums of squares would lose too many of its digits
        unexplained = ((values - matmul(coefficients, q.T)) ** 2).sum()
    else:
        unexplained = (values**2).sum() - (coefficients**2).sum()
        unexplained -= lax.stop_gradient(jnp.minimum(unexplained, 0))
    target = coefficients * (np.arange(q.shape[1]) > 0)
    return clean(Response(target, coefficients[0] / len(y) ** 0.5, unexplained), spread, jnp)


def in_precision(tree: Any, dtype: Any) -> Any:
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf, tree)


def summarise_traced(factors: Factored, y: Array, callbacks: bool) -> Summary:
    """For one series with no missing value."""

    def without_total(summary: Summary) -> Summary:
        # The length is batched when a callback returns it, and not when the derivative's rule does. `vmap` can't
        # reconcile the two, and would leave it without its batch axis.
        response, spread = summary
        return response, spread._replace(total=None)  # type: ignore[arg-type]

    def host(y: np.ndarray) -> Summary:
        summary = in_precision(_summarise_rows(factors, factors.q.shape[1], y.reshape(-1, y.shape[-1])), y.dtype)
        return without_total(jax.tree.map(lambda leaf: leaf.reshape(y.shape[:-1] + leaf.shape[1:]), summary))

    def native(y: Array, callbacks: bool) -> Summary:
        return without_total(_summarise_natively(factors, y, callbacks))

    @jax.custom_jvp
    def summarise(y: Array) -> Summary:
        return sorting.on_host_if_cpu(host, partial(native, callbacks=False), y, callbacks)

    @summarise.defjvp
    @with_defaults
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Summary, Summary]:
        return jax.jvp(partial(native, callbacks=callbacks), primals, tangents)

    response, spread = summarise(y)
    return response, spread._replace(total=jnp.asarray(len(y), y.dtype))
