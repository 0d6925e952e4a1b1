"""Reading `sample_weight`, which comes in the same form as its samples and is paired with them by position.

Past this file every weight is a count, and a series' counts add up to its size.
"""

from __future__ import annotations

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from mqjax._data import tables
from mqjax._data.arrays import as_real, require
from mqjax._data.containers import Contents, is_ragged, separate_series
from mqjax._data.groups import Grouped, gather
from mqjax._data.layouts import Layout, pad_series
from mqjax._data.pairing import check_aligned, laid_out_like
from mqjax._data.windows import windows_of
from mqjax._runtime.libraries import module_of
from mqjax._runtime.placement import for_checking
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, UserInput


def read_counts(sample_weight: UserInput, y: UserInput, layout: Layout) -> EitherArray:
    """The counts, of shape (*batch, length) or (length,). Padding has count 0."""
    counts = _lay_out(laid_out_like(y, sample_weight, "sample_weight"), y, layout)
    shape = layout.values.shape
    if counts.shape == shape:
        return module_of(counts).moveaxis(counts, layout.axis, -1)
    if counts.shape != (shape[layout.axis],):
        raise ValueError(
            f"sample_weight must have y's shape {shape}, or one count for each of its {shape[layout.axis]} "
            f"values a series, but has shape {counts.shape}."
        )
    return counts


def check_counts(counts: EitherArray) -> None:
    """Refuse what can't be weights. NaN is left for `nan_policy` to judge."""
    require(counts, lambda c: ~((c < 0) | (c == np.inf)), "sample_weight must be finite and nonnegative.")


def as_counts(weights: EitherArray, values: EitherArray, omit: bool) -> EitherArray:
    """The weights of each series, scaled up if need be so that they add up to its size.

    That size is the larger of Σw and Kish's effective size, (Σw)² / Σw². So counts of 1 or more stay as they are, and
    shares or decaying weights count for as many equal values as would give a mean the same variance.
    """
    if not is_traced(weights):
        weights = for_checking(weights)
        if not ((weights > 0) & (weights < 1)).any():
            return weights
    xp = module_of(weights, values) if omit else module_of(weights)
    is_used = (weights > 0) & (weights < np.inf)
    if omit:
        is_used = is_used & ~xp.isnan(values)
    used = xp.where(is_used, weights, 0).astype(np.float64 if xp is np else jnp.result_type(weights, values, float))

    largest = used.max(-1, keepdims=True, initial=0)
    relative = used / xp.where(largest > 0, largest, 1)  # so that no square underflows
    effective_largest = relative.sum(-1, keepdims=True) / xp.maximum((relative**2).sum(-1, keepdims=True), 1)
    return xp.where(is_used & (effective_largest > largest), relative * effective_largest, weights)


def _lay_out(sample_weight: UserInput, y: UserInput, layout: Layout) -> EitherArray:
    """The counts as one array, which is in the shape of `layout.values` if they came in y's own form."""
    if windows_of(y) is not None:
        raise TypeError("Windows take no sample_weight. Repeat the rows, or pass the windows and weights as arrays.")
    if layout.table is not None:
        return gather(counts_of_table(sample_weight, layout.table), layout.table.rows(), 0.0)
    sample_weight = in_order_of(y, sample_weight, "sample_weight", layout.axis)
    _, series, labels, _ = separate_counts(sample_weight, layout.lengths)
    if series is not None and layout.lengths is not None:
        return pad_series(series, "sample_weight", labels, 0.0)
    return as_real(sample_weight if series is None else series, "sample_weight")


def counts_of_table(sample_weight: UserInput, table: Grouped) -> EitherArray:
    """One count for each row of a long table."""
    if isinstance(sample_weight, Grouped) or type(sample_weight).__name__.endswith("GroupBy"):
        raise TypeError("With grouped values, sample_weight is a plain column of the same table. Don't group it.")
    table.check_beside(sample_weight, "sample_weight")
    counts = as_real(sample_weight, "sample_weight")
    if counts.shape != table.groups.shape:
        raise ValueError(
            f"With grouped values, sample_weight must be a column with one count for each of the table's "
            f"{len(table.groups)} rows, but has shape {counts.shape}."
        )
    return counts


def in_order_of(y: UserInput, other: UserInput, name: str, axis: int = 0) -> UserInput:
    """What goes with y value by value, once its labels are seen to be y's. A dict is put in the order of y's keys."""
    if isinstance(other, Mapping):
        if not isinstance(y, Mapping) or y.keys() != other.keys():
            raise ValueError(f"{name} can be a dict only if y is a dict with the same keys.")
        other = {label: other[label] for label in y}
    if isinstance(y, Mapping | list | tuple) and (own := separate_series(y).series):
        if tables.is_table(other):
            raise TypeError(f"{name} can be a table only if y is one. Pass its columns, in the form that y has.")
        for series, beside in zip(own, separate_series(other).series or [other] * len(own), strict=False):
            check_aligned(series, beside, "y", name)
    first, second = (each.column if isinstance(each, Grouped) else each for each in (y, other))
    check_aligned(first, second, "y", name, axis)
    return other


def separate_counts(sample_weight: UserInput, lengths: list[int] | None) -> Contents:
    """Each series' counts, if they came one by one. `lengths` are those of y's series, if they did too."""
    contents = separate_series(sample_weight)
    if contents.series is None:
        matches = len(set(lengths or ())) <= 1
    elif lengths is None:
        matches = not is_ragged(contents.series)
    else:
        matches = lengths == list(map(len, contents.series))
    if not matches:
        raise ValueError("With a ragged batch, sample_weight must be a list of series with the same lengths as y's.")
    return contents
