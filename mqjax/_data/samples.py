"""Reading the data: any layout becomes equal rows, with NaN where a value is missing."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._data.arrays import float_dtype, require
from mqjax._data.labels import Names
from mqjax._data.layouts import Layout, Pieces, find_pieces, lay_out, lay_out_counts
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.sharding import is_spread


class Samples(NamedTuple):
    values: Any  # (*batch, length), in the working precision
    counts: Any  # the same shape, or None
    omit: bool  # whether NaN means missing
    unrounded: Any  # the values as given, if rounding to the working precision may have changed them
    labels: Names | None = None  # of the series, if the data name them


def module_of(*arrays: Any) -> Any:
    """NumPy, unless any of the arrays belongs to JAX."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def check_nan_policy(nan_policy: Any) -> bool:
    if not isinstance(nan_policy, str) or nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', but got {nan_policy!r}.")
    return nan_policy == "omit"


def refuse_nan(values: Any, name: str, counts: Any = None) -> None:
    if is_traced((values, counts)) or values.size == 0:
        return
    xp = jnp if is_spread(values) else np  # other processes may hold some of it
    missing = xp.isnan(xp.asarray(values))
    if counts is not None:
        missing &= xp.asarray(counts) != 0
    if missing.any():
        raise ValueError(
            f"{name} holds NaN or nulls ({missing.sum()} of {missing.size} values). Pass nan_policy='omit' to treat "
            "them as missing, or remove them."
        )


def _read_counts(sample_weight: Any, y: Any, layout: Layout) -> Any:
    counts = lay_out_counts(sample_weight, y, layout)
    shape = layout.values.shape
    if counts.shape == shape:
        counts = module_of(counts).moveaxis(counts, layout.axis, -1)
    elif counts.shape != (shape[layout.axis],):
        raise ValueError(
            f"sample_weight must have y's shape {shape}, or one count for each of its {shape[layout.axis]} "
            f"values a series, but has shape {counts.shape}."
        )
    return counts


def _check_counts(counts: Any) -> None:
    require(
        counts, lambda c: ~((c < 0) | np.isinf(c)), "sample_weight must be finite and nonnegative: they are counts."
    )
    if not is_traced(counts):
        given = np.nan_to_num(np.asarray(counts, np.float64))
        if ((given.sum(-1) <= 1 + 1e-5) & ((given > 0) & (given < 1)).any(-1)).any():
            raise ValueError(
                "sample_weight sums to 1 or less, but it holds counts, not shares: their total is the sample size. "
                "Multiply the shares by the number of values, or by the effective sample size."
            )


def _refuse_nan_beside_gaps(values: Any, gaps: np.ndarray, axis: int, counts: Any) -> Any:
    if is_traced(values):  # nothing can be raised, so make sure that the series is flagged
        return jnp.where(jnp.isnan(values) & ~gaps, jnp.inf, values)
    if (np.isnan(values) > gaps).any():
        refuse_nan(np.moveaxis(np.where(gaps, 0, values), axis, -1), "y", counts)
    return values


@with_defaults
def read_samples(y: Any, axis: Any, nan_policy: Any, sample_weight: Any) -> Samples:
    """NaN under nan_policy='raise' is refused here only where the padding would hide it; see `refuse_nan`."""
    omit = check_nan_policy(nan_policy)
    return read_padded(y, find_pieces(y), axis, omit, sample_weight)


def read_padded(y: Any, pieces: Pieces, axis: Any, omit: bool, sample_weight: Any) -> Samples:
    layout = lay_out(y, axis, pieces)
    counts = None if sample_weight is None else _read_counts(sample_weight, y, layout)
    return to_samples(layout, counts, omit)


def to_samples(layout: Layout, counts: Any, omit: bool) -> Samples:
    values, axis, labels = layout.values, layout.axis, layout.labels
    if counts is not None:
        _check_counts(counts)
    if not omit and counts is not None:
        refuse_nan(counts, "sample_weight")
    if layout.gaps is not None:
        if not omit:
            values = _refuse_nan_beside_gaps(values, layout.gaps, axis, counts)
        omit = True

    xp = jnp if isinstance(values, jax.Array) else np
    values = values if axis == values.ndim - 1 else xp.moveaxis(values, axis, -1)
    dtype = float_dtype(values)
    if values.shape[-1] == 0:
        return Samples(np.full((*values.shape[:-1], 1), np.nan, dtype), None, True, None, labels)
    if counts is not None:
        counts = module_of(counts).broadcast_to(counts.astype(dtype), values.shape)
    if values.dtype == dtype:
        return Samples(values, counts, omit, None, labels)
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype)
    return Samples(rounded, counts, omit, values if xp is np and values.dtype.itemsize > 2 else None, labels)
