"""The public `autofit_quantiles` and `autofit_histogram`: read and check the evidence, and put it in rows of pairs."""

from __future__ import annotations

from typing import Literal

import jax.numpy as jnp
import numpy as np

from mqjax._data.arrays import as_real, float_dtype, require
from mqjax._data.labels import names_in
from mqjax._data.pairing import axes_in, check_axes
from mqjax._data.probability import with_complement
from mqjax._data.samples import check_nan_policy, refuse_nan
from mqjax._data.support import read_support
from mqjax._fit.result import Fit, labelled, warn_of_failures, with_rounding
from mqjax._fit.stated_labels import check_levels, order_of_buckets
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, Shape, UserInput
from mqjax._runtime.warning import is_held_back
from mqjax._solvers.status import Status
from mqjax._stated.rows import StatedRows, fit_rows

_OPEN = (-np.inf, np.inf)
_DIP_ROUNDINGS = 4  # of a histogram's total, by which a count may be negative
_LEAST_DIP = 1e-12  # the same as a share, for rates in float64 that were summed over many servers
_CROSSED = (
    "The values of q must not fall as the level rises, and a level may have only one value. If they are a model's "
    "output, sort them with np.sort(q, axis=-1), which brings them no further from the truth; or use mq.fit_quantiles, "
    "which smooths them."
)
_OUTSIDE = "Some of the evidence lies outside the support. Widen support, or clip the values to it."
_UNSORTED = "edges must increase, with no NaN. Sort the buckets, with their counts, and merge any of zero width."
_NEGATIVE = "counts must be finite and nonnegative. If a counter was reset between two readings, drop that interval."


def _read(value: UserInput, name: str) -> EitherArray:
    """In NumPy, unless it is traced. So it can be checked, and nothing is compiled for that."""
    array = as_real(value, name)
    return array if is_traced(array) else np.asarray(array)


def _status(batch: Shape, non_finite: EitherArray, *faults: tuple[EitherArray | np.bool, str]) -> EitherArray:
    """Each row's status. A fault that every row has is an error, since nothing would be left to return.

    That is not so in a stream, whose other chunks may be sound.
    """
    xp = module_of(non_finite, *(is_bad for is_bad, _ in faults))
    status = xp.full(batch, Status.OK.value, np.int32)
    may_refuse = xp is np and 0 not in batch and not is_held_back()
    for is_bad, message in faults:
        if may_refuse and np.all(is_bad):
            raise ValueError(message)
        status = xp.where(is_bad, Status.INVALID_ARGUMENT.value, status)
    return xp.where(non_finite, Status.NON_FINITE.value, status).astype(np.int32)


def _in_order_of_level(levels: EitherArray, values: EitherArray) -> tuple[EitherArray, EitherArray]:
    if not is_traced(levels) and (np.diff(levels) > 0).all():
        return levels, values
    xp = module_of(levels, values)
    order = module_of(levels).argsort(levels, axis=-1)
    shape = np.broadcast_shapes(levels.shape, values.shape)
    by_level = xp.take_along_axis(xp.broadcast_to(values, shape), xp.broadcast_to(order, shape), -1)
    return module_of(levels).take_along_axis(levels, order, -1), by_level


def _crossed(levels: EitherArray, values: EitherArray) -> EitherArray:
    """Whether each row's values fall, or one level has two. Missing values are passed over."""
    xp = module_of(levels, values)
    is_missing = xp.isnan(values)
    highest_yet = xp.maximum.accumulate(xp.where(is_missing, -np.inf, values), axis=-1)[..., :-1]
    last_level = xp.maximum.accumulate(xp.where(is_missing, -np.inf, levels), axis=-1)[..., :-1]
    is_repeat = (levels[..., 1:] == last_level) & (values[..., 1:] > highest_yet)
    return ((values[..., 1:] < highest_yet) | is_repeat).any(-1)


@with_defaults
def autofit_quantiles(
    p: UserInput,
    q: UserInput,
    *,
    support: tuple[UserInput, UserInput] = _OPEN,
    tails: Literal["estimated", "exponential"] = "estimated",
    nan_policy: Literal["raise", "omit"] = "raise",
) -> Fit:
    """The smooth distribution through stated quantiles, such as a forecast's. It returns every stated pair.

    Equal values are an atom, and levels 0 and 1 state the ends. It works under `jit`, `vmap` and `grad`.

    Args:
        p: The levels, on the last axis and in any order.
        q: The values at them, on the last axis. The other axes broadcast into a batch, labelled by a table's index.
        support: The least and greatest possible values, each a number or one for each row.
        tails: "estimated" continues the bend of the outermost pairs. "exponential" is steadier if those are noisy, as a
            model's output often is.
        nan_policy: "omit" treats NaN as a level that wasn't stated.

    Returns:
        An `mq.Fit`. A row whose values cross is flagged `INVALID_ARGUMENT`; if every row does, that is an error.

    >>> fit = mq.autofit_quantiles([0.1, 0.5, 0.9], [0.0, 3.0, 12.0], support=(0, np.inf))
    >>> print(f"{fit.dist.quantile(0.9):.1f} {fit.dist.cdf(0):.2f}")
    12.0 0.10
    """
    omit = check_nan_policy(nan_policy)
    if not isinstance(tails, str) or tails not in ("estimated", "exponential"):
        raise ValueError(f"tails must be 'estimated' or 'exponential', but got {tails!r}.")
    levels = _read(p, "p")
    given = _read(q, "q")
    if levels.ndim == 0 or given.ndim == 0 or levels.shape[-1] != given.shape[-1] or not given.shape[-1]:
        raise ValueError(
            f"p and q need the same, positive number of entries on their last axis, but have shapes {levels.shape} and "
            f"{given.shape}. Move the levels to the last axis."
        )
    batch = broadcast_shapes(p=levels.shape[:-1], q=given.shape[:-1])
    require(levels, lambda p: ~((p < 0) | (p > 1)), "p holds probabilities in [0, 1]; divide percents by 100.")
    check_levels(p, levels, q)
    if not omit:
        refuse_nan(levels, "p")
        refuse_nan(given, "q")
    dtype = float_dtype(given)
    names = names_in(q, given.ndim - 1)
    bounds = read_support(support, batch, dtype, names)

    with np.errstate(over="ignore"):
        levels, values = _in_order_of_level(levels, given.astype(dtype))
    xp = module_of(levels, values, bounds)
    values = xp.where(xp.isnan(levels), np.nan, values)
    is_missing = xp.isnan(values)
    status = _status(
        batch,
        is_missing.any(-1) & (not omit),
        (_crossed(levels, values), _CROSSED),
        ((xp.isfinite(values) & ((values < bounds[..., :1]) | (values > bounds[..., 1:]))).any(-1), _OUTSIDE),
        (((levels < 0) | (levels > 1)).any(-1), ""),
    )
    rows = StatedRows(*with_complement(levels, dtype), values, bounds, size=(~is_missing).sum(-1), status=status)
    fit = with_rounding(fit_rows(rows, batch, tails), given)
    warn_of_failures(fit, names, stacklevel=4)
    return labelled(fit, names)


def _are_counts(tallies: EitherArray) -> EitherArray:
    """The differences of cumulative rates may be negative by a few roundings of their total."""
    xp = module_of(tallies)
    is_finite = xp.isfinite(tallies)
    eps = float(jnp.finfo(tallies.dtype).eps) if jnp.issubdtype(tallies.dtype, jnp.floating) else 0.0
    total = xp.where(is_finite, tallies, 0).sum(-1, keepdims=True)
    return is_finite & (tallies >= -max(_DIP_ROUNDINGS * eps, _LEAST_DIP) * xp.abs(total))


def _levels_at_edges(counts: EitherArray) -> tuple[EitherArray, EitherArray]:
    """The share of the count below each edge, and above it. Each is summed from its own end, to keep its digits."""
    xp = module_of(counts)
    padding = [(0, 0)] * (counts.ndim - 1)
    below = xp.pad(xp.cumsum(counts, axis=-1), [*padding, (1, 0)])
    above = xp.pad(xp.cumsum(counts[..., ::-1], axis=-1)[..., ::-1], [*padding, (0, 1)])
    total = xp.where(below[..., -1:] > 0, below[..., -1:], 1)
    return below / total, above / total


@with_defaults
def autofit_histogram(edges: UserInput, counts: UserInput, *, support: tuple[UserInput, UserInput] = _OPEN) -> Fit:
    """The smooth distribution that gives every bucket of a histogram exactly its share of the count.

    It ends where the outermost buckets that aren't empty do. An open one gets a tail that continues the bend of those
    before it. It works under `jit`, `vmap` and `grad`.

    Args:
        edges: k + 1 increasing edges, on the last axis. The first and the last may be infinite.
        counts: The k counts or shares, on the last axis, and not cumulative. The other axes broadcast into a batch,
            which a DataFrame's index labels. Counts that are labelled by their buckets may come in any order.
        support: The least and greatest possible values, which close or narrow the outermost buckets.

    Returns:
        An `mq.Fit`. A row with a negative count or unsorted edges is flagged `INVALID_ARGUMENT`; if every row has
        one, that is an error. A row whose open bucket holds far more than those before it suggest, as timeouts make
        it do, gets a modest tail and `POOR_FIT`. Close that bucket with `support`.

    >>> fit = mq.autofit_histogram([0, 10, 20, 40, np.inf], [20, 50, 25, 5])
    >>> print(f"{fit.dist.cdf(20):.2f} {fit.dist.quantile(0.5):.0f}")
    0.70 15
    """
    given = _read(edges, "edges")
    tallies = _read(counts, "counts")
    if given.ndim == 0 or tallies.ndim == 0 or given.shape[-1] != tallies.shape[-1] + 1 or not tallies.shape[-1]:
        raise ValueError(
            f"k counts need k + 1 edges, both on the last axis, but counts has shape {tallies.shape} and edges "
            f"{given.shape}. If the edges are upper limits, put the first bucket's lower one before them."
        )
    batch = broadcast_shapes(edges=given.shape[:-1], counts=tallies.shape[:-1])
    check_axes(axes_in(edges)[:-1], axes_in(counts)[:-1], "counts", "edges")
    if axes_in(counts):
        tallies = tallies[..., order_of_buckets(given, counts, tallies)]
    dtype = float_dtype(given if hasattr(edges, "dtype") else 0.0, tallies)
    names = names_in(counts, tallies.ndim - 1)
    bounds = read_support(support, batch, dtype, names)

    xp = module_of(given, tallies, bounds)
    is_count = _are_counts(tallies)
    tallies = xp.where(is_count & (tallies > 0), tallies, 0).astype(np.float64 if xp is np else dtype)
    with np.errstate(over="ignore"):
        values = given.astype(dtype)
    is_beyond = (values[..., 1:] <= bounds[..., :1]) | (values[..., :-1] >= bounds[..., 1:])
    status = _status(
        batch,
        xp.zeros((), bool),
        (~is_count.all(-1), _NEGATIVE),
        (~(given[..., 1:] > given[..., :-1]).all(-1), _UNSORTED),
        ((is_beyond & (tallies > 0)).any(-1), _OUTSIDE),
    )
    size = tallies.sum(-1)
    status = xp.where((status == Status.OK.value) & (size == 0), Status.EMPTY.value, status)
    p, q = (level.astype(dtype) for level in _levels_at_edges(tallies))
    fit = with_rounding(fit_rows(StatedRows(p, q, values, bounds, size, status), batch, "open buckets"), given)
    warn_of_failures(fit, names, stacklevel=4)
    return labelled(fit, names)
