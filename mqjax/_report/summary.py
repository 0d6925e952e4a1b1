"""The figures that describe each series of a fit."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from mqjax._data.arrays import as_real, require
from mqjax._data.pairing import check_paired
from mqjax._data.samples import read_samples
from mqjax._distribution.mixture import check_tail
from mqjax._report.ordered import Ordered, put_in_order
from mqjax._report.text import Figures, lines_of_batch, lines_of_one
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import SampleAxis, Shape, UserInput
from mqjax._solvers.status import Status

if TYPE_CHECKING:
    from mqjax._fit.result import Fit

_ROUNDING = 4  # in units of the last place: a value this little beyond an end of the support is on it


FAR_LEVEL = (0.95,)  # the default of `cvar`. It is told from the same level, given on purpose, by its identity
_FAR_LOWER_LEVEL = (0.05,)


class Request(NamedTuple):
    """The arguments of `Fit.to_frame`."""

    y: UserInput
    axis: SampleAxis
    sample_weight: UserInput
    levels: UserInput
    cvar: UserInput
    tail: Literal["upper", "lower"]


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def describe(fit: Fit, table: Figures) -> Summary:
    lines = lines_of_batch(fit, table) if fit.status.shape else lines_of_one(fit, table)
    return Summary("\n".join(lines))


def figures(fit: Fit, request: Request) -> Figures:
    """One array of the batch's shape for each column of `Fit.to_frame`, in order."""
    if is_traced(fit):
        raise TypeError("A traced fit has no values to show. Return it from jit or vmap, and summarise it outside.")
    dist = fit.dist
    check_tail(request.tail)
    is_lower = request.tail == "lower"
    levels = _read_levels(request.levels, "levels")
    cvar = _read_levels(_FAR_LOWER_LEVEL if is_lower and request.cvar is FAR_LEVEL else request.cvar, "cvar")
    data = None if request.y is None else _read_like(fit, request.y, request.axis, request.sample_weight)

    status_names = np.array([status.name for status in Status], object)
    mean = np.asarray(dist.mean())
    table = {"status": status_names[np.asarray(fit.status)], "n": np.asarray(fit._record.spread.total), "mean": mean}
    table |= _by_level("q", levels, np.asarray(dist.quantile(levels.tolist())))
    table |= _by_level("lower_cvar" if is_lower else "cvar", cvar, np.asarray(dist.cvar(cvar.tolist(), request.tail)))
    table["objective"] = np.asarray(fit.objective)
    if data is not None:
        table["mae"] = _mean_absolute_error(fit, data)
    table["columns_used"] = (np.asarray(dist.weights) > 0).sum(-1)
    table["no_mean"] = np.isfinite(dist.loc) & ~np.isfinite(mean)
    table["outside_support"] = _outside_support(fit, data, mean.dtype)
    if fit._record.automatic:
        table["heavy_tail"] = np.asarray(fit.heavy_tail)
    return {name: np.broadcast_to(column, fit.status.shape) for name, column in table.items()}


def _read_levels(given: UserInput, name: str) -> np.ndarray:
    levels = np.ravel(as_real(given, name)).astype(np.float64)
    require(levels, lambda p: (p >= 0) & (p <= 1), f"{name} holds probabilities in [0, 1]; divide percents by 100.")
    return levels


def _by_level(prefix: str, levels: np.ndarray, values: np.ndarray) -> Figures:
    return {f"{prefix}{level:.12g}": column for level, column in zip(levels, values, strict=True)}


def _read_like(fit: Fit, y: UserInput, axis: SampleAxis, sample_weight: UserInput) -> Ordered:
    """The samples as (*batch, length), once their shape and labels are seen to suit the fit."""
    samples = read_samples(y, axis, "omit", sample_weight)
    batch = fit.status.shape
    own = samples.values.shape[:-1]
    if not _broadcasts_to(own, batch):
        raise ValueError(f"y holds a batch of shape {own}, but the fit's is {batch}. Pass the series that were fitted.")
    check_paired(fit._labels, samples.batch_labels, "y", "the fit")
    return Ordered._make(np.broadcast_to(array, batch + array.shape[-1:]) for array in put_in_order(samples))


def _broadcasts_to(shape: Shape, target: Shape) -> bool:
    from_the_end = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(length in (1, wanted) for length, wanted in from_the_end)


def _mean_absolute_error(fit: Fit, data: Ordered) -> np.ndarray:
    quantiles = fit.dist.icdf(np.moveaxis(data.positions, -1, 0))
    fitted = np.moveaxis(np.asarray(quantiles), 0, -1)
    with np.errstate(invalid="ignore"):  # an empty series gives NaN
        errors = np.where(data.counts > 0, data.counts * np.abs(data.values - fitted), 0)
        return errors.sum(-1) / data.counts.sum(-1)


def _outside_support(fit: Fit, data: Ordered | None, dtype: np.dtype) -> np.ndarray:
    """Whether any of the data, or else of the values that were fitted, lies beyond an end of the support."""
    spread = fit._record.spread
    if data is None:
        lowest = np.asarray(spread.lowest)
        highest = np.asarray(spread.highest)
    else:
        lowest = np.where(data.counts > 0, data.values, np.inf).min(-1)
        highest = np.where(data.counts > 0, data.values, -np.inf).max(-1)
    scale = np.where(spread.constant, 0, spread.scale)

    def slack(end: np.ndarray) -> np.ndarray:
        size = np.abs(np.nan_to_num(end, posinf=0, neginf=0)) + scale
        return _ROUNDING * np.finfo(dtype).eps * size

    lower, upper = map(np.asarray, fit.dist.support())
    return (lowest < lower - slack(lower)) | (highest > upper + slack(upper))
