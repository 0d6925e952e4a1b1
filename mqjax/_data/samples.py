"""Reading the data: any layout becomes equal rows in the working precision, with NaN where a value is missing.

Padding and masked entries are NaN too, so they switch `omit` on. A NaN that the caller didn't ask to omit is refused
before that could hide it.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mqjax._data import cubes
from mqjax._data.arrays import as_real, float_dtype
from mqjax._data.containers import Contents, unpack
from mqjax._data.counts import as_counts, check_counts, in_order_of, read_counts
from mqjax._data.labels import Labels, Names, label_batch, listed
from mqjax._data.layouts import Layout, lay_out
from mqjax._data.pairing import check_paired, laid_out_like
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.libraries import module_of
from mqjax._runtime.placement import for_checking
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, SampleAxis, UserInput


class Samples(NamedTuple):
    """A batch of series, as every fit takes them."""

    values: EitherArray  # of shape (*batch, length), in the working precision
    counts: EitherArray | None  # of the same shape
    omit: bool  # whether NaN means missing
    unrounded: np.ndarray | None  # the values as given, if rounding to the working precision may have changed them
    labels: Names | None = None  # of the series, if the data name them

    @property
    def batch_labels(self) -> Labels | None:
        return None if self.labels is None else label_batch(self.labels, self.values.shape[:-1])


def check_nan_policy(nan_policy: UserInput) -> bool:
    """Whether NaN is to be omitted."""
    if not isinstance(nan_policy, str) or nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', but got {nan_policy!r}.")
    return nan_policy == "omit"


def refuse_nan(
    values: EitherArray, name: str, counts: EitherArray | None = None, labels: Names | None = None, padding: int = 0
) -> None:
    """Raise if any value with a count is NaN. Traced values pass. `labels` are those of the series."""
    if is_traced((values, counts)) or values.size == 0:
        return
    values = for_checking(values)
    missing = module_of(values).isnan(values)
    if counts is not None:
        missing = missing & (for_checking(counts) != 0)
    if missing.any():
        are_holed = np.ravel(np.asarray(missing).any(-1)) if missing.ndim else np.zeros(0, bool)
        is_named = labels is not None and len(labels.labels) == len(are_holed)
        where = f", in {listed(labels.labels[are_holed].tolist())}" if labels and is_named else ""
        raise ValueError(
            f"{name} holds NaN or nulls ({missing.sum()} of {missing.size - padding} values){where}. Pass "
            "nan_policy='omit' to treat them as missing, or remove them."
        )


@with_defaults
def read_samples(y: UserInput, axis: SampleAxis, nan_policy: str, sample_weight: UserInput) -> Samples:
    """NaN under nan_policy='raise' is refused here only where the padding would hide it; see `refuse_nan`."""
    y, nan_policy, sample_weight = cubes.ungrouped(y, axis, nan_policy, sample_weight)
    omit = check_nan_policy(nan_policy)
    return read_padded(y, unpack(y), axis, omit, sample_weight)


def read_alongside(y: UserInput, labels: Names | None, other: UserInput, axis: SampleAxis, name: str) -> EitherArray:
    """Values that are laid out as y, whose series have these labels, and go with its own. NaN is left as it is."""
    axis = cubes.numbered_axis(y, axis)
    if (table := unpack(y).table) is not None and getattr(other, "shape", None) == table.groups.shape:
        table.check_beside(other, name)
        other = dataclasses.replace(table, column=other, values=as_real(other, name))  # a column of the same table
    samples = read_samples(in_order_of(y, laid_out_like(y, other, name), name), axis, "omit", None)
    if not isinstance(other, list | tuple):  # whose columns would have names of their own
        check_paired(labels, samples.labels, name, "y")
    return samples.values


def check_upper(lows: EitherArray, highs: EitherArray, counts: EitherArray | None) -> None:
    """Refuse an upper bound below its value. Under `jit` that becomes a status instead."""
    if highs.shape != lows.shape:
        raise ValueError("upper must have y's shape, with y's own value wherever that is exact.")
    if is_traced((lows, highs, counts)):
        return
    lows = np.asarray(lows)
    highs = np.asarray(highs)
    counted = True if counts is None else np.asarray(counts) != 0
    wrong = counted & ~np.isnan(lows) & ~(lows <= highs)
    if wrong.any():
        raise ValueError(
            f"upper must be at least y, but is {highs[wrong][0]} where y is {lows[wrong][0]}. Use y's own value "
            "where that is exact, and inf where it is right-censored."
        )


def read_padded(
    y: UserInput, contents: Contents, axis: SampleAxis, omit: bool, sample_weight: UserInput, scales: bool = True
) -> Samples:
    """`read_samples`, for a caller that has unpacked y already."""
    layout = lay_out(y, axis, contents)
    counts = None if sample_weight is None else read_counts(sample_weight, y, layout)
    return to_samples(layout, counts, omit, scales)


def to_samples(layout: Layout, counts: EitherArray | None, omit: bool, scales: bool = True) -> Samples:
    """Check the values and their counts, and move the samples to the last axis, where the counts have theirs.

    If the series are only pieces of others, their weights are not yet counts, and `scales` is False.
    """
    values = layout.values
    if counts is not None:
        check_counts(counts)
        if not omit:
            refuse_nan(counts, "sample_weight")
    has_gaps = layout.gaps is not None
    if layout.gaps is not None and not omit:
        values = _refuse_nan_beside_gaps(layout, layout.gaps, counts)
    if layout.axis != values.ndim - 1:
        values = module_of(values).moveaxis(values, layout.axis, -1)
    if counts is not None and scales:
        counts = as_counts(counts, values, omit or has_gaps)
    samples = _in_working_precision(values, counts, omit or has_gaps, layout.labels)
    if counts is None or scales:
        return samples
    return samples._replace(counts=np.broadcast_to(counts, values.shape))


def _refuse_nan_beside_gaps(layout: Layout, gaps: np.ndarray, counts: EitherArray | None) -> EitherArray:
    values = layout.values
    if is_traced(values):  # nothing can be raised, so make sure that the series is flagged
        return jnp.where(jnp.isnan(values) & ~gaps, jnp.inf, values)
    if (np.isnan(values) > gaps).any():
        refuse_nan(np.moveaxis(np.where(gaps, 0, values), layout.axis, -1), "y", counts, layout.labels, gaps.sum())
    return values


def _in_working_precision(values: EitherArray, counts: EitherArray | None, omit: bool, labels: Names | None) -> Samples:
    """Series of no values become series of one missing value, so that no program meets an empty axis."""
    dtype = float_dtype(values)
    if values.shape[-1] == 0:
        missing = np.full((*values.shape[:-1], 1), np.nan, dtype)
        return Samples(missing, counts=None, omit=True, unrounded=None, labels=labels)
    if counts is not None:
        counts = module_of(counts).broadcast_to(counts.astype(dtype), values.shape)
    if values.dtype == dtype:
        return Samples(values, counts, omit, unrounded=None, labels=labels)
    with np.errstate(over="ignore"):  # a value that overflows is flagged by the fit
        rounded = values.astype(dtype)
    # float32 holds every number of two bytes exactly.
    unrounded = values if isinstance(values, np.ndarray) and values.dtype.itemsize > 2 else None
    return Samples(rounded, counts, omit, unrounded, labels)
