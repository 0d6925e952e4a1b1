"""The CPU's way to reduce series whose design is shared: NumPy's sort, and a product with the cached factor.

It works block by block on every core, and in float64 whatever the precision of the data. It serves a batch in main
memory before any program runs, and a traced one from a callback.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from mqjax._fit.reduce.designs import Factored, Recipe, each_factored, factored, row_design, stack, widen
from mqjax._fit.reduce.regression import Design, Response
from mqjax._fit.reduce.spread import Spread, choose_scale
from mqjax._runtime import blocks
from mqjax._solvers.status import Status

FactorsOf = Callable[[Sequence[int]], Iterable[Factored]]  # of some lengths

# A triangle has a row for each column, whatever the length, so that one program serves all lengths. For a basis that is
# wider than this, most of those would be zeros, so the rows follow the length, in steps.
_FULL_ROWS = 257
_ROW_STEP = 128


class Prereduced(NamedTuple):
    """Series that were reduced on the host."""

    designs: Design  # one, or one for each length along a first axis
    which: np.ndarray | None  # each series' index among them; None if there is just one
    response: Response
    spread: Spread


def _spread(ordered: np.ndarray, lengths: np.ndarray, dtype: np.dtype) -> Spread:
    """Of sorted rows, whose first `lengths` values are present. A row that can't be fitted gets harmless numbers."""
    last = np.maximum(lengths - 1, 0)[:, None]
    below, quarters = np.divmod(last * [1, 3], 4)
    ranks = np.concatenate([0 * last, last // 2, last, below, below + (quarters > 0)], axis=1)
    picked = ordered[np.arange(len(ordered))[:, None], ranks]
    lowest, centre, highest = picked[:, :3].T
    low, high = picked[:, 3:5], picked[:, 5:]
    quartiles = (low - centre[:, None]) + quarters / 4 * (high - low)

    extent = highest - lowest
    scale = choose_scale(quartiles[:, 1] - quartiles[:, 0], extent, centre, np)
    largest = np.finfo(dtype).max
    is_sound = ((extent / scale) ** 2 <= largest) & (extent <= largest)
    status = np.where(is_sound, Status.OK.value, np.where(lengths > 0, Status.NON_FINITE.value, Status.EMPTY.value))
    lowest, centre, highest = np.where(is_sound, [lowest, centre, highest], 0)
    fields = centre, np.where(is_sound, scale, 1), extent == 0, lengths.astype(float), lowest, highest
    return Spread._make((*fields, status.astype(np.int32)))


def _standardise(rows: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, Spread]:
    """The rows in increasing order and in units of their scale, cut to the longest. One that can't be fitted is 0."""
    values = np.sort(rows)[:, : lengths.max(initial=1)].astype(np.float64, copy=False)
    spread = _spread(values, lengths, rows.dtype)
    values -= np.asarray(spread.centre)[:, None]
    values *= 1 / np.asarray(spread.scale)[:, None]
    values[spread.status != 0] = 0
    return values, spread


@np.errstate(all="ignore")
def _shrink_block(factors_of: FactorsOf, width: int, rows: np.ndarray, lengths: np.ndarray) -> tuple[Response, Spread]:
    """The lengths must not decrease."""
    values, spread = _standardise(rows, lengths)
    lengths = np.maximum(lengths, 1)  # an empty series is now a zero
    starts = np.flatnonzero(np.diff(lengths, prepend=0)).tolist()
    coefficients = np.zeros((len(rows), width))
    squares = np.empty(len(rows))
    runs = zip(starts, [*starts[1:], len(rows)], factors_of(lengths[starts].tolist()), strict=True)
    for start, stop, (_, root, q) in runs:
        run = values[start:stop, : len(q)]
        if root is not None:
            run *= root
        coefficients[start:stop, : q.shape[1]] = blocks.thin_matmul(run, q)
        squares[start:stop] = np.vecdot(run, run)

    unexplained = np.maximum(squares - np.vecdot(coefficients, coefficients), 0)
    mean = coefficients[:, 0] / np.sqrt(lengths)
    coefficients[:, 0] = 0
    return Response._make((coefficients, mean, unexplained)), spread


def count_values(rows: np.ndarray, omit: bool) -> np.ndarray:
    lengths = np.full(len(rows), rows.shape[1])
    if omit:
        is_missing = np.isnan(rows)
        if is_missing.any():
            lengths -= is_missing.sum(1, dtype=np.int32)
    return lengths


def shrink(factors_of: FactorsOf, width: int, rows: np.ndarray, lengths: np.ndarray) -> tuple[Response, Spread]:
    """Each row's response on the triangle of its own length, which is padded to `width` rows."""
    is_ragged = (lengths != lengths[:1]).any()
    order = np.argsort(lengths, kind="stable") if is_ragged else None  # so that a block holds few lengths

    def task(block: slice) -> tuple[Response, Spread]:
        members = block if order is None else order[block]
        return _shrink_block(factors_of, width, rows[members], lengths[members])

    shrunk = blocks.map_rows(task, len(rows), blocks.rows_in_cache(rows.shape[1]))
    if order is None:
        return shrunk
    back = np.argsort(order)
    return jax.tree.map(lambda leaf: leaf[back], shrunk)


def to_triangles(recipe: Recipe, rows: np.ndarray, omit: bool) -> Prereduced:
    """For squared loss."""
    width = min(1 + len(recipe.basis), max(_FULL_ROWS, -(-rows.shape[1] // _ROW_STEP) * _ROW_STEP))
    lengths = count_values(rows, omit)
    distinct, which = np.unique(np.maximum(lengths, 1), return_inverse=True)
    designs = [widen(factors.design, width) for factors in each_factored(recipe, distinct.tolist())]
    response, spread = shrink(lambda lengths: each_factored(recipe, lengths), width, rows, lengths)
    if len(designs) == 1:
        return Prereduced(designs[0], None, response, spread)
    padded = min(1 << (len(designs) - 1).bit_length(), len(rows))  # so that few shapes compile
    designs += designs[-1:] * (padded - len(designs))
    return Prereduced(stack(designs), which.astype(np.int32), response, spread)


def to_sorted_rows(recipe: Recipe, rows: np.ndarray) -> Prereduced:
    """For the other losses, and series with nothing missing."""
    count, length = rows.shape

    @np.errstate(all="ignore")
    def task(block: slice) -> tuple[np.ndarray, Spread]:
        return _standardise(rows[block], np.full(len(rows[block]), length))

    values, spread = blocks.map_rows(task, count, blocks.rows_in_cache(length))
    (factors,) = factored(recipe, [length])
    return Prereduced(row_design(factors), None, Response._make((values, np.zeros(count), np.zeros(count))), spread)
