"""Reading what a caller says about the outcomes: y, its censoring, its exposure and its support."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._conditional.proportion import check_exposure
from mqjax._data.arrays import as_real, require
from mqjax._data.features import indexed_like
from mqjax._data.pairing import check_aligned
from mqjax._data.samples import Samples, check_upper
from mqjax._data.support import read_support
from mqjax._runtime.types import UserInput


class Given(NamedTuple):
    """In float64, with an entry for each row."""

    low: np.ndarray
    high: np.ndarray  # the same, where the outcome is exact
    counts: np.ndarray  # 0 for a row that is omitted
    exposure: np.ndarray | None
    support: tuple[float, float] | None
    is_logged: bool


def _alongside(values: UserInput, name: str, y: UserInput, x: UserInput, rows: int) -> np.ndarray:
    check_aligned(y, values, "y", name)
    check_aligned(indexed_like(x), values, "x", name)
    array = np.asarray(as_real(values, name), np.float64)
    if array.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(f"{name} must have one value for each of y's {rows:,}, but has shape {array.shape}.")
    return np.broadcast_to(array.ravel(), rows)


def _check_censoring(low: np.ndarray, high: np.ndarray) -> None:
    check_upper(low, high, None)
    if low.max() < high.min():
        raise ValueError(
            "The censored values all overlap, so no distribution is best. upper must be y's own value wherever that is "
            "exact."
        )


def _check_at_risk(exposure: np.ndarray, low: np.ndarray) -> None:
    check_exposure(exposure)
    require(low, lambda y: y >= 0, "With an exposure, y must not be negative. Pass the exposure as a feature instead.")
    require(low[exposure == 0], lambda y: y == 0, "y must be 0 where the exposure is. Mend or drop those rows.")


def _read_bounds(support: UserInput, low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    lower, upper = read_support(support, (), np.dtype(np.float64)).tolist()
    is_outside = np.where(low == high, (low < lower) | (low > upper), (high <= lower) | (low >= upper))
    if is_outside.any():
        raise ValueError(
            f"{is_outside.sum()} of {len(low)} values of y lie outside the support, such as {low[is_outside][0]} for "
            f"({lower}, {upper}). Widen support, or clip y to it."
        )
    return lower, upper


def read_outcomes(
    samples: Samples, y: UserInput, x: UserInput, upper: UserInput, exposure: UserInput, support: UserInput, log: bool
) -> Given:
    series = np.asarray(samples.values if samples.unrounded is None else samples.unrounded, np.float64)
    if series.size != series.shape[-1]:
        raise ValueError(f"y must be one series, but holds {series.shape[:-1]} of them. Fit each in turn.")
    low = series.ravel() + 0.0  # which makes −0 equal to 0 in its bits too
    high = low if upper is None else _alongside(upper, "upper", y, x, len(low)) + 0.0
    sizes = None if exposure is None else _alongside(exposure, "exposure", y, x, len(low))
    counts = np.ones(len(low)) if samples.counts is None else np.asarray(samples.counts, np.float64).ravel()
    counts = np.where(np.isnan(low) | np.isnan(counts), 0, counts)
    if sizes is not None:
        counts = np.where(np.isnan(sizes) & samples.omit, 0, counts)
        _check_at_risk(sizes[counts > 0], low[counts > 0])
        counts = np.where(sizes > 0, counts, 0)  # a row that was never at risk says nothing
    is_kept = counts > 0
    if not is_kept.any():
        raise ValueError("Every row has a missing y, or a weight or an exposure of zero, so there is nothing to fit.")

    _check_censoring(low[is_kept], high[is_kept])
    largest = np.finfo(samples.values.dtype).max
    exact = low[is_kept & (low == high)]
    require(exact, lambda y: np.abs(y) < largest, "y must be finite in this precision. Drop those rows.")
    if log:
        require(high[is_kept], lambda y: y > 0, "log=True needs every y above 0. Leave it out: zeros then get an atom.")
    bounds = None if support is None else _read_bounds(support, low[is_kept], high[is_kept])
    if log or sizes is not None:
        bounds = (0.0, np.inf) if bounds is None else (max(bounds[0], 0.0), bounds[1])
    return Given(low, high, counts, sizes, bounds, log)
