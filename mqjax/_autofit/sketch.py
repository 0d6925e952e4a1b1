"""A series of any length, reduced to a fixed number of order statistics with their exact ranks."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._autofit.backend import module
from mqjax._numerics import sorting
from mqjax._solvers.status import Status

PROBES = 128

# How deep each probe lies from its end of the series, as a share of it. They crowd into the tails, as a fourth power.
_INDEX = np.minimum(np.arange(PROBES), np.arange(PROBES)[::-1]).astype(np.int32)
_SHARE = np.polyval([-20, 70, -84, 35, 0, 0, 0, 0], _INDEX / (PROBES - 1)).astype(np.float32)
_LOWER_HALF = np.arange(PROBES) < PROBES // 2


class Sketch(NamedTuple):
    values: Any  # distinct and increasing, from the least to the greatest, which repeats to fill the rest
    copies: Any  # the count of each value; 0 for the repeats
    skipped: Any  # the count strictly between the previous value and this one
    status: Any


def _search(tables: Any, points: Any, side: Any) -> Any:
    if module(tables) is np:
        return np.array([table.searchsorted(own, side) for table, own in zip(tables, points, strict=True)])
    return jax.vmap(partial(jnp.searchsorted, side=side))(tables, points)


def _take(rows: Any, index: Any) -> Any:
    return module(rows).take_along_axis(rows, index, axis=-1)


def _sort(keys: Any, counts: Any, callbacks: bool) -> tuple[Any, Any]:
    on_host = module(keys) is np
    if counts is None:
        return np.sort(keys) if on_host else jax.vmap(lambda row: sorting.sort(row, callbacks))(keys), None
    order = np.argsort(keys) if on_host else sorting.argsort(keys, callbacks)
    return _take(keys, order), _take(counts, order)


def _probe_ranks(size: Any) -> Any:
    """Ranks from 0 to size − 1, distinct if there are enough. Rounding is the same in every precision."""
    xp = module(size)
    spare = xp.maximum(size - PROBES, 0).astype(np.float32)
    depth = xp.minimum(_INDEX, (size - 1) // 2) + (spare * _SHARE).astype(np.int32)
    return xp.where(_LOWER_HALF, depth, size - 1 - depth)


def _runs(ordered: Any, index: Any, size: Any) -> tuple[Any, Any]:
    """Where each distinct probed value starts and stops in its sorted row.

    Spare probes in a run of ties first move to the values on either side, which show where the rest resumes.
    """
    xp, values = module(ordered), _take(ordered, index)
    same = xp.pad(values[:, 1:] == values[:, :-1], ((0, 0), (1, 2)))
    before, after, second_after = same[:, :-2], same[:, 1:-1], same[:, 2:]
    index = xp.where(before & ~after, _search(ordered, values, "right"), index)
    index = xp.where(~before & after & second_after, _search(ordered, values, "left") - 1, index)
    previous = xp.pad(index[:, :-1], ((0, 0), (1, 0)))  # two adjacent runs have just swapped probes
    values = _take(ordered, xp.minimum(xp.maximum(index, previous), size - 1))
    changes = xp.cumsum(xp.pad(values[:, 1:] != values[:, :-1], ((0, 0), (1, 0))), axis=-1, dtype=np.int32)
    wanted = xp.minimum(np.arange(PROBES, dtype=np.int32), changes[:, -1:])
    values = _take(values, _search(changes, wanted, "left"))
    return _search(ordered, values, "left"), _search(ordered, values, "right")


def sketch(rows: Any, counts: Any, omit: bool, callbacks: bool = True) -> Sketch:
    """Of each row, with the batch moved last. The sketch of a row whose status is not OK means nothing."""
    xp = module(rows)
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

    dtype = np.float64 if xp is np else rows.dtype
    if counts is None:
        index = _probe_ranks(size)
    else:
        running = xp.pad(xp.cumsum(counts, axis=-1, dtype=dtype), ((0, 0), (1, 0)))
        total = running[:, -1:]
        invalid |= ((total <= 1 + 1e-5) & ((total < 1) | (size > 1)))[:, 0]
        # Whole counts are probed exactly as the repeated values would be, and small ones in finer steps.
        steps = xp.maximum(xp.round(xp.minimum(total, 2.0**30)).astype(np.int32), size)
        index = _search(running, (_probe_ranks(steps).astype(dtype) + 0.5) * (total / steps), "right") - 1
        index = xp.where(_INDEX == 0, (size - 1) * ~_LOWER_HALF, xp.clip(index, 0, size - 1))

    below, through = _runs(ordered, index, size)
    values = _take(ordered, below)
    if counts is not None:
        below, through = _take(running, below), _take(running, through)
    previous = xp.pad(through[:, :-1], ((0, 0), (1, 0)))
    copies, skipped = xp.maximum(through - xp.maximum(below, previous), 0), xp.maximum(below - previous, 0)
    status = xp.where(invalid, Status.INVALID_ARGUMENT.value, Status.OK.value)
    status = xp.where(broken, Status.NON_FINITE.value, xp.where(length == 0, Status.EMPTY.value, status))
    fields = (field.T.astype(dtype) for field in (values, copies, skipped))
    values, copies, skipped = map(np.ascontiguousarray, fields) if xp is np else fields
    return Sketch(values, copies, skipped, status)
