"""Pictures of one quantile function: itself, against the data, in a tail, and term by term."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import special

from mqjax._diagnostics.uncertainty import interval
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.terms import Term, terms
from mqjax._fit.result import Fit
from mqjax._report.summary import Ordered
from mqjax.plot import _inputs, _style
from mqjax.plot._inputs import evaluate, level_grid, one_distribution, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TERMS = 8


def _iqr(dist: MixtureQuantile) -> float:
    first, third = evaluate(dist.icdf, np.array([0.25, 0.75]))
    return third - first


def quantiles(
    model: Any,
    y: Any = None,
    *,
    sample_weight: Any = None,
    confidence: float | None = 0.9,
    replicates: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Q(p) with a pointwise confidence band, over the sorted values of `y`.

    The band comes from `replicates`, the result of `mq.bootstrap`, if that is given; else from `mq.quantile_interval`
    where that holds and would not warn; else from the order statistics of `y`, which assumes no model. The
    legend says which. `confidence=None` draws none.
    """
    dist, data = one_distribution(model), _inputs.optional_series(y, sample_weight)
    levels = level_grid(model, data)
    band = None if confidence is None else _band(model, data, replicates, levels, confidence)
    ax = _style.axes(ax)
    shown = [evaluate(dist.icdf, levels)]
    ax.plot(levels, shown[0], label="Q(p)", **_style.MODEL)
    if band is not None:
        ax.fill_between(levels, band[0], band[1], label=f"{_style.percent(confidence or 0)} {band[2]}", **_style.BAND)
        shown += band[:2]
    elif confidence is not None and isinstance(model, Fit):
        _style.note(ax, "no band: pass y, or replicates from mq.bootstrap")
    if data is not None:
        data = thinned(data)
        ax.plot(data.positions, data.values, label="data", **_style.DATA)
        shown.append(data.values)
    _style.level_axis(ax, levels)
    _style.value_scale(ax, "y", np.concatenate(shown), _iqr(dist))
    ax.set_ylabel("quantile")
    _style.legend(ax, "upper left")
    return ax


def _formula_band(
    fit: Fit, levels: np.ndarray, confidence: float, has_data: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """The limits of `quantile_interval`, with a gap wherever it would warn. None if another band would be better."""
    try:
        lower, upper, doubts = interval(fit, levels, confidence)
    except ValueError:
        return None  # its formula does not hold for this fit
    biased = np.ravel(doubts.misfit) > 1
    shown = np.isfinite(lower) & ~biased & ~np.ravel(doubts.extrapolated)
    if not shown.any() or (has_data and biased.any()):
        return None
    return np.where(shown, lower, np.nan), np.where(shown, upper, np.nan)


def _band(
    model: Any, data: Ordered | None, replicates: Any, levels: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray, str] | None:
    beyond = _inputs.check_confidence(confidence)
    if replicates is not None:
        batch = _inputs.distribution(replicates)
        if len(batch.batch_shape) != 1:
            raise ValueError(
                f"replicates must be one series' resampled fits, but has batch shape {batch.batch_shape}. Pick the "
                "series, as in replicates[:, 0]."
            )
        curves = np.asarray(batch.quantile(levels))[:, np.isfinite(batch.loc)]
        if not curves.size:
            raise ValueError("None of the replicates could be fitted. See their status.")
        lower, upper = np.quantile(curves, [beyond, 1 - beyond], axis=1)
        return lower, upper, "bootstrap band"
    if isinstance(model, Fit) and (limits := _formula_band(model, levels, confidence, data is not None)):
        return *limits, "band"
    if data is None:
        return None
    # The number of values below Q(p) is binomial, whatever the distribution.
    from scipy.stats import binom  # slow to import

    ends = data.counts.cumsum()
    size = max(1, round(ends[-1]))
    ranks = binom.ppf(beyond, size, levels), binom.ppf(1 - beyond, size, levels) + 1
    lower, upper = (data.values[np.searchsorted(ends, rank - 0.5).clip(max=len(ends) - 1)] for rank in ranks)
    known = (ranks[0] >= 1) & (ranks[1] <= size)
    return np.where(known, lower, np.nan), np.where(known, upper, np.nan), "band from order statistics"


def qq(
    model: Any, y: Any, *, sample_weight: Any = None, confidence: float | None = 0.9, ax: Axes | None = None
) -> Axes:
    """The sorted values of `y` against Q(n / (N + 1)).

    The band is where each value would lie, with this `confidence`, in a new sample of that size from the model.
    """
    dist, whole = one_distribution(model), _inputs.one_series(y, sample_weight)
    beyond = None if confidence is None else _inputs.check_confidence(confidence)
    ax, data = _style.axes(ax), thinned(whole)
    fitted = evaluate(dist.icdf, data.positions)
    both = np.concatenate([fitted, data.values])
    ends = np.array([both.min(), both.max()])
    ax.plot(fitted, data.values, label="data", **_style.DATA)
    ax.plot(ends, ends, label="perfect fit", color=_style.MODEL["color"], linewidth=1)
    _style.value_scale(ax, "xy", both, _iqr(dist))
    if beyond is not None:
        limits, size = ax.get_ylim(), whole.counts.sum() + 1
        shapes = size * data.positions, size * (1 - data.positions)
        lower, upper = (evaluate(dist.icdf, special.betaincinv(*shapes, p)) for p in (beyond, 1 - beyond))
        ax.fill_between(fitted, lower, upper, label=f"{_style.percent(1 - 2 * beyond)} of samples", **_style.BAND)
        ax.set_ylim(limits)
    ax.set(xlabel="fitted quantile", ylabel="sorted value")
    _style.legend(ax, "upper left")
    return ax


def tail(
    model: Any,
    y: Any = None,
    *,
    sample_weight: Any = None,
    side: Literal["upper", "lower"] = "upper",
    ax: Axes | None = None,
) -> Axes:
    """A Zipf plot: the probability beyond each value, on logarithmic axes, where a power law is a straight line.

    An upper tail is drawn against the value if the median is positive. Otherwise, and for a lower tail, it is drawn
    against the distance from the median.
    """
    if not isinstance(side, str) or side not in ("upper", "lower"):
        raise ValueError(f"side must be 'upper' or 'lower', but got {side!r}.")
    dist, data = one_distribution(model), _inputs.optional_series(y, sample_weight)
    ax, sign = _style.axes(ax), 1 if side == "upper" else -1
    median = evaluate(dist.icdf, np.array([0.5]))[0]
    raw = sign > 0 and median > 0
    origin, start = (0.0, 0.5) if raw else (median, 0.4)
    masses = np.geomspace(start, level_grid(model, data)[0] / 5, _inputs.POINTS)
    curves = [(sign * (evaluate(dist.isf if sign > 0 else dist.icdf, masses) - origin), masses, "model", _style.MODEL)]
    if data is not None:
        data = thinned(data)
        beyond = 1 - data.positions if sign > 0 else data.positions
        curves.append((sign * (data.values - origin), beyond, "data", _style.DATA))
    for x, mass, label, style in curves:
        if (shown := (x > 0) & np.isfinite(x) & (mass <= start)).any():
            ax.loglog(x[shown], mass[shown], label=label, **style)
    place = "value" if raw else f"distance {'above' if sign > 0 else 'below'} the median"
    ax.set(xlabel=place, ylabel=f"probability {'above' if sign > 0 else 'below'}")
    if not ax.lines:
        _style.note(ax, f"no {side} tail beyond the median")
        return ax
    left, right = ax.get_xlim()
    if right < 30 * left:  # too few powers of ten to read the axis by
        ticker = _style.matplotlib("ticker")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4) if right < 5 * left else ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:.10g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    _style.legend(ax, "lower left")
    return ax


def contributions(model: Any, *, ax: Axes | None = None) -> Axes:
    """weight · column(p) for each column in use. They add up to Q(p) − loc.

    With more than eight columns in use, each spline is one curve, and so are the smallest of the other terms.
    """
    dist, levels = one_distribution(model), level_grid(model, None)
    ax, weights = _style.axes(ax), np.asarray(dist.weights, np.float64)
    used = np.flatnonzero(weights > 0)
    values = np.zeros((len(levels), len(weights)))
    if used.size:
        values[:, used] = np.asarray(dist.basis[used](levels)) * weights[used]
    found = terms(dist.basis, weights > 0, merge_above=_MAX_TERMS if used.size <= _MAX_TERMS else 1)
    if len(found) > _MAX_TERMS:
        found.sort(key=lambda term: -np.ptp(values[:, term.columns].sum(1)))
        rest = np.concatenate([term.columns for term in found[_MAX_TERMS - 1 :]])
        found[_MAX_TERMS - 1 :] = [Term(f"{len(rest)} other columns", rest)]
    ax.plot(levels, values.sum(1), color="0.75", linewidth=4, label="Q(p) − loc")
    for term in found:
        ax.plot(levels, values[:, term.columns].sum(1), linewidth=1.4, label=textwrap.fill(term.name, 40))
    _style.level_axis(ax, levels)
    _style.value_scale(ax, "y", np.append(values.sum(1), 0), _iqr(dist))
    ax.set_ylabel(f"contribution (loc = {float(dist.loc):.5g})")
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax
