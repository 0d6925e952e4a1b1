"""Reading the data: any layout becomes equal rows, with NaN where a value is missing."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._numerics.arrays import as_real, float_dtype, require
from mqjax._numerics.pytree import is_traced


class Samples(NamedTuple):
    values: Any  # (*batch, length), in the working precision
    counts: Any  # the same shape, or None
    omit: bool  # whether NaN means missing
    unrounded: Any  # the values as given, if rounding to the working precision may have changed them
    labels: Any = None  # of the series, if the data name them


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
    missing = np.isnan(np.asarray(values))
    if counts is not None:
        missing &= np.asarray(counts) != 0
    if missing.any():
        raise ValueError(
            f"{name} holds NaN ({missing.sum()} of {missing.size} values). Pass nan_policy='omit' to treat NaN as "
            "missing, or remove it."
        )


def _ragged_rows(value: Any, name: str) -> list[Any] | None:
    """The series of a list whose lengths differ, or else None."""
    listed = isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    )
    if not listed or not len(value) or not all(hasattr(row, "__len__") and getattr(row, "ndim", 1) for row in value):
        return None
    if len({len(row) for row in value}) == 1 and not any(isinstance(row, np.ma.MaskedArray) for row in value):
        return list(map(np.asarray, value)) if isinstance(value, np.ndarray) else None
    rows = [as_real(row, name) for row in value]
    if any(row.ndim != 1 for row in rows):
        raise ValueError(f"A ragged {name} must be a list of one-dimensional series. Flatten the batch into one list.")
    return rows


def _pad(rows: list[Any], fill: float) -> Any:
    length = max(map(len, rows))
    single = all(row.dtype.kind == "f" and row.dtype.itemsize <= 4 for row in rows if len(row))
    if is_traced(rows):
        dtype = float_dtype(*rows) if single else float
        return jnp.stack(
            [jnp.pad(jnp.asarray(row, dtype), (0, length - len(row)), constant_values=fill) for row in rows]
        )
    padded = np.full((len(rows), length), fill, np.float32 if single else np.float64)
    for line, row in zip(padded, rows, strict=True):
        line[: len(row)] = row
    return padded


def _sample_axis(y: Any, shape: tuple[int, ...], axis: Any) -> int:
    if not shape:
        raise ValueError("y is a single number, not a series. For one value, pass [y].")
    if axis is None:
        if hasattr(y, "columns"):
            return 0
        if len(shape) == 2 and shape[1] == 1 and shape[0] > 1:
            raise ValueError(
                f"y has shape {shape}, which would be {shape[0]} series of one value each. Pass axis=0 for one series, "
                "or axis=-1 if that is what you meant."
            )
        return len(shape) - 1
    try:
        index = operator.index(axis)
    except TypeError:
        raise TypeError(f"axis must be one integer or None, but got {axis!r}.") from None
    if not -len(shape) <= index < len(shape):
        raise ValueError(f"axis={axis} is out of range for y of shape {shape}.")
    return index % len(shape)


def _read_counts(sample_weight: Any, values: Any, axis: int, lengths: list[int] | None) -> Any:
    rows = _ragged_rows(sample_weight, "sample_weight")
    if (rows and list(map(len, rows))) != lengths and (rows or len(set(lengths or ())) > 1):
        raise ValueError("With a ragged batch, sample_weight must be a list of series with the same lengths as y's.")
    counts = _pad(rows, 0.0) if rows else as_real(sample_weight, "sample_weight")
    if counts.shape == values.shape:
        counts = module_of(counts).moveaxis(counts, axis, -1)
    elif counts.shape != (values.shape[axis],):
        raise ValueError(
            f"sample_weight must have y's shape {values.shape}, or one count for each of its {values.shape[axis]} "
            f"values a series, but has shape {counts.shape}."
        )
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
    return counts


def _gaps(y: Any, lengths: list[int] | None) -> np.ndarray:
    """Where NaN stands for padding or for a masked entry."""
    if lengths is None:
        return np.ma.getmaskarray(y)
    gaps = np.arange(max(lengths)) >= np.array(lengths)[:, None]
    for line, row in zip(gaps, y, strict=True):
        if isinstance(row, np.ma.MaskedArray):
            line[: len(row)] = np.ma.getmaskarray(row)
    return gaps


def _refuse_nan_beside_gaps(values: Any, gaps: np.ndarray, axis: int, counts: Any) -> Any:
    if is_traced(values):  # nothing can be raised, so make sure that the series is flagged
        return jnp.where(jnp.isnan(values) & ~gaps, jnp.inf, values)
    refuse_nan(np.moveaxis(np.where(gaps, 0, values), axis, -1), "y", counts)
    return values


def read_samples(y: Any, axis: Any, nan_policy: Any, sample_weight: Any) -> Samples:
    """NaN under nan_policy='raise' is refused here only where the padding would hide it; see `refuse_nan`."""
    omit = check_nan_policy(nan_policy)
    rows = _ragged_rows(y, "y")
    if rows is not None and axis not in (None, -1, 1):
        raise ValueError(f"A ragged batch is a list of series, so axis must be None, but got {axis!r}.")
    values = as_real(y, "y") if rows is None else _pad(rows, np.nan)
    axis = _sample_axis(y, values.shape, axis if rows is None else -1)
    lengths = None if rows is None else list(map(len, rows))
    counts = None if sample_weight is None else _read_counts(sample_weight, values, axis, lengths)

    if not omit and counts is not None:
        refuse_nan(counts, "sample_weight")
    if rows is not None or isinstance(y, np.ma.MaskedArray):
        if not omit:
            values = _refuse_nan_beside_gaps(values, _gaps(y, lengths), axis, counts)
        omit = True

    xp = module_of(values)
    values = values if axis == values.ndim - 1 else xp.moveaxis(values, axis, -1)
    dtype = float_dtype(values)
    if values.shape[-1] == 0:
        return Samples(np.full((*values.shape[:-1], 1), np.nan, dtype), None, True, None)
    if counts is not None:
        counts = module_of(counts).broadcast_to(counts.astype(dtype), values.shape)
    with np.errstate(over="ignore"):
        rounded = values if values.dtype == dtype else values.astype(dtype)
    return Samples(
        rounded, counts, omit, values if xp is np and values.dtype.itemsize > 2 and rounded is not values else None
    )
