"""A series of any length, reduced to a fixed number of order statistics with their exact ranks.

The rest of the recipe sees only this, so it compiles once for all lengths. The code serves NumPy and JAX alike.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._fitting.samples import module_of
from mqjax._numerics import sorting
from mqjax._solvers.status import Status

PROBES = 128

# Where the probes of the lower half sit, as shares of the series. They crowd into the tail, as the cube of their index.
_INDEX = np.minimum(np.arange(PROBES), np.arange(PROBES)[::-1]).astype(np.int32)
_SHARE = np.polyval([6, -15, 10, 0, 0, 0], _INDEX / (PROBES - 1)).astype(np.float32)
_LOWER_HALF = np.arange(PROBES) < PROBES // 2


class Sketch(NamedTuple):
    values: Any  # nondecreasing, from the least value to the greatest; all of them, if there are few enough
    copies: Any  # the count of each value, or 0 where the previous probe has the same one
    skipped: Any  # the count strictly between the previous probe and this one
    status: Any


def _search(tables: Any, points: Any, side: Any) -> Any:
    if isinstance(tables, np.ndarray):
        return np.array([table.searchsorted(own, side) for table, own in zip(tables, points, strict=True)])
    return jax.vmap(partial(jnp.searchsorted, side=side))(tables, points)


def _take(rows: Any, index: Any) -> Any:
    return module_of(rows).take_along_axis(rows, index, axis=-1)


def _sort(keys: Any, counts: Any, callbacks: bool) -> tuple[Any, Any]:
    on_host = isinstance(keys, np.ndarray)
    if counts is None:
        return np.sort(keys) if on_host else jax.vmap(lambda row: sorting.sort(row, callbacks))(keys), None
    order = np.argsort(keys) if on_host else sorting.argsort(keys, callbacks)
    return _take(keys, order), _take(counts, order)


def _probe_ranks(size: Any) -> Any:
    """Ranks from 0 to size − 1, distinct if there are enough. Rounding is the same in every precision."""
    xp = module_of(size)
    spare = xp.maximum(size - PROBES, 0).astype(np.float32)
    depth = xp.minimum(_INDEX, (size - 1) // 2) + (spare * _SHARE).astype(np.int32)
    return xp.where(_LOWER_HALF, depth, size - 1 - depth)


def _past_ties(ordered: Any, index: Any, size: Any) -> Any:
    """Move the spare probes in a run of ties to the values on either side, which show where the rest resumes."""
    xp, values = module_of(ordered), _take(ordered, index)
    same = xp.pad(values[:, 1:] == values[:, :-1], ((0, 0), (1, 2)))
    before, after, second_after = same[:, :-2], same[:, 1:-1], same[:, 2:]
    index = xp.where(before & ~after, _search(ordered, values, "right"), index)
    index = xp.where(~before & after & second_after, _search(ordered, values, "left") - 1, index)
    previous = xp.pad(index[:, :-1], ((0, 0), (1, 0)))  # two adjacent runs have just swapped probes
    return xp.minimum(xp.maximum(index, previous), size - 1)


def sketch(rows: Any, counts: Any, omit: bool, callbacks: bool = True) -> Sketch:
    """Of each row. The sketch of a row whose status is not OK means nothing."""
    xp, dtype = module_of(rows, counts), rows.dtype
    present = ~xp.isnan(rows) if omit else xp.ones(rows.shape, bool)
    invalid = xp.zeros(len(rows), bool)
    if counts is not None:
        present &= (counts != 0) & ~(omit & xp.isnan(counts))
        usable = (counts > 0) & (counts < np.inf)
        invalid = (present & ~usable).any(-1)
        counts = xp.where(present, xp.where(usable, counts, 1), 0)
    finite = xp.isfinite(rows)
    broken = (present & ~finite).any(-1)
    ordered, counts = _sort(xp.where(present & finite, rows, np.inf), counts, callbacks)
    length = present.sum(-1, dtype=np.int32)
    size = xp.maximum(length, 1)[:, None]

    if counts is None:
        index = _probe_ranks(size)
    else:
        running = xp.cumsum(counts, axis=-1, dtype=np.float64 if xp is np else dtype)
        running = xp.concatenate([xp.zeros_like(running[:, :1]), running], axis=-1)
        total = running[:, -1:]
        invalid |= ((total <= 1 + 1e-5) & ((total < 1) | (size > 1)))[:, 0]
        # Whole counts are probed exactly as the repeated values would be, and small ones in finer steps.
        steps = xp.maximum(xp.round(xp.minimum(total, 2.0**30)).astype(np.int32), size)
        index = _search(running, (_probe_ranks(steps).astype(total.dtype) + 0.5) * (total / steps), "right") - 1
        index = xp.where(_INDEX == 0, (size - 1) * ~_LOWER_HALF, xp.clip(index, 0, size - 1))

    values = _take(ordered, _past_ties(ordered, index, size))
    below, through = (_search(ordered, values, side) for side in ("left", "right"))
    if counts is not None:
        below, through = _take(running, below), _take(running, through)
    previous = xp.concatenate([xp.zeros_like(through[:, :1]), through[:, :-1]], axis=-1)
    copies, skipped = through - xp.maximum(below, previous), xp.maximum(below - previous, 0)
    status = xp.where(invalid, Status.INVALID_ARGUMENT.value, Status.OK.value)
    status = xp.where(broken, Status.NON_FINITE.value, xp.where(length == 0, Status.EMPTY.value, status))
    return Sketch(values, copies.astype(dtype), skipped.astype(dtype), status.astype(np.int32))
