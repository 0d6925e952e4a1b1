"""Pictures of one quantile function: itself, against the data, in a tail, and term by term."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import special

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.terms import Term, terms
from mqjax._fit.result import Fit
from mqjax._runtime.types import UserInput
from mqjax.plot import _inputs, _style
from mqjax.plot._bands import confidence_band
from mqjax.plot._inputs import Model, evaluate, level_grid, one_distribution, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TERMS = 8  # so that each curve has a colour of its own, of matplotlib's ten
_LEGEND_WIDTH = 40  # in characters

# A distance from the median falls to 0 there, which a logarithmic axis can't show. So such a tail starts further out.
_FIRST_MASS_OF_DISTANCE = 0.4
_TAIL_EXTENSION = 5  # the model's tail goes on to probabilities this many times smaller than in the other pictures


def _iqr(dist: MixtureQuantile) -> float:
    first, third = evaluate(dist.icdf, np.array([0.25, 0.75]))
    return third - first


def quantiles(
    model: Model,
    y: UserInput = None,
    *,
    sample_weight: UserInput = None,
    confidence: float | None = 0.9,
    replicates: Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Q(p) with a pointwise confidence band, over the sorted values of `y`.

    The band comes from `replicates`, the result of `mq.bootstrap`, if that is given; else from `mq.quantile_interval`
    where that holds and the fit follows its sample; else from the order statistics of `y`, which assumes no model. The
    legend says which. `confidence=None` draws none.

    >>> y = np.random.default_rng(0).gamma(2, size=200)
    >>> ax = mq.plot.quantiles(mq.autofit(y), y)
    """
    dist = one_distribution(model)
    data = _inputs.optional_series(y, sample_weight)
    levels = level_grid(model, data)
    band = None if confidence is None else confidence_band(model, data, replicates, levels, confidence)
    ax = _inputs.titled_axes(ax, model)
    curve = evaluate(dist.icdf, levels)
    ax.plot(levels, curve, label="Q(p)", **_style.MODEL)
    shown = [curve]
    if band is not None:
        label = f"{_style.percent(confidence or 0)} {band.name}"
        ax.fill_between(levels, band.lower, band.upper, label=label, **_style.BAND)
        shown += [band.lower, band.upper]
    elif confidence is not None and isinstance(model, Fit):
        _style.note(ax, "no band: pass y, or replicates from mq.bootstrap")
    if data is not None:
        data = thinned(data)
        ax.plot(data.positions, data.values, label="data", **_style.DATA)
        shown.append(data.values)
    _style.level_axis(ax, levels)
    _style.value_scale(ax, "y", np.concatenate(shown), _iqr(dist))
    ax.set_ylabel(_inputs.series_name(model, y))
    _style.legend(ax)
    return ax


def qq(
    model: Model,
    y: UserInput,
    *,
    sample_weight: UserInput = None,
    confidence: float | None = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The sorted values of `y` against Q(n / (N + 1)).

    The band is where each value would lie, with this `confidence`, in a new sample of that size from the model.

    >>> y = np.random.default_rng(0).gamma(2, size=200)
    >>> ax = mq.plot.qq(mq.autofit(y), y)
    """
    dist = one_distribution(model)
    whole = _inputs.one_series(y, sample_weight)
    beyond = None if confidence is None else _inputs.check_confidence(confidence)
    ax = _inputs.titled_axes(ax, model)
    data = thinned(whole)
    fitted = evaluate(dist.icdf, data.positions)
    both = np.concatenate([fitted, data.values])
    ends = np.array([both.min(), both.max()])
    ax.plot(fitted, data.values, label="data", **_style.DATA)
    ax.plot(ends, ends, label="perfect fit", color=_style.MODEL["color"], linewidth=1)
    if beyond is not None:
        lower, upper = _order_statistic_limits(dist, data.positions, whole.counts.sum(), beyond)
        ax.fill_between(fitted, lower, upper, label=f"{_style.percent(1 - 2 * beyond)} of samples", **_style.BAND)
    _style.value_scale(ax, "xy", both, _iqr(dist))
    ax.set(xlabel="fitted quantile", ylabel=f"sorted {_inputs.series_name(model, y)}")
    _style.spaced_ticks(ax)
    _style.legend(ax)
    return ax


def _order_statistic_limits(
    dist: MixtureQuantile, positions: np.ndarray, size: float, beyond: float
) -> tuple[np.ndarray, np.ndarray]:
    """The level of the n-th of N values has the distribution Beta(n, N + 1 − n)."""
    rank = (size + 1) * positions
    rank_from_top = (size + 1) * (1 - positions)
    lower = special.betaincinv(rank, rank_from_top, beyond)
    upper = special.betaincinv(rank, rank_from_top, 1 - beyond)
    return evaluate(dist.icdf, lower), evaluate(dist.icdf, upper)


def tail(
    model: Model,
    y: UserInput = None,
    *,
    sample_weight: UserInput = None,
    side: Literal["upper", "lower"] = "upper",
    ax: Axes | None = None,
) -> Axes:
    """A Zipf plot: the probability beyond each value, on logarithmic axes, where a power law is a straight line.

    An upper tail is drawn against the value if the median is positive. Otherwise, and for a lower tail, it is drawn
    against the distance from the median.

    >>> y = np.random.default_rng(0).gamma(2, size=200)
    >>> ax = mq.plot.tail(mq.autofit(y), y)
    """
    if not isinstance(side, str) or side not in ("upper", "lower"):
        raise ValueError(f"side must be 'upper' or 'lower', but got {side!r}.")
    dist = one_distribution(model)
    data = _inputs.optional_series(y, sample_weight)
    ax = _inputs.titled_axes(ax, model)
    is_upper = side == "upper"
    direction = "above" if is_upper else "below"
    median = evaluate(dist.icdf, np.array([0.5]))[0]
    against_value = is_upper and median > 0
    origin = 0.0 if against_value else median
    first_mass = 0.5 if against_value else _FIRST_MASS_OF_DISTANCE

    def draw(values: np.ndarray, masses: np.ndarray, label: str, style: _style.LineStyle) -> None:
        distances = values - origin if is_upper else origin - values
        shown = (distances > 0) & np.isfinite(distances) & (masses <= first_mass)
        if shown.any():
            ax.loglog(distances[shown], masses[shown], label=label, **style)

    last_mass = level_grid(model, data)[0] / _TAIL_EXTENSION
    masses = np.geomspace(first_mass, last_mass, _inputs.POINTS)
    draw(evaluate(dist.isf if is_upper else dist.icdf, masses), masses, "model", _style.MODEL)
    if data is not None:
        data = thinned(data)
        draw(data.values, 1 - data.positions if is_upper else data.positions, "data", _style.DATA)
    name = _inputs.series_name(model, y)
    ax.set(xlabel=name if against_value else f"distance {direction} the median", ylabel=f"probability {direction}")
    if not ax.lines:
        _style.note(ax, f"no {side} tail beyond the median")
        return ax
    _style.readable_log_ticks(ax)
    _style.legend(ax)
    return ax


def shortfall(model: Model, y: UserInput, sample_weight: UserInput, ax: Axes) -> None:
    """The mean beyond each level, on the side of the nearer end, for the fit and for the data."""
    dist = one_distribution(model)
    whole = _inputs.one_series(y, sample_weight)
    levels = level_grid(model, whole)
    lower, upper = np.split(levels, 2)
    curves = [np.asarray(dist.cvar(lower, "lower"), float), np.asarray(dist.cvar(upper), float)]
    ax.plot(np.r_[lower, 0.5, upper], np.r_[curves[0], np.nan, curves[1]], label="model", **_style.MODEL)

    weighted = whole.counts * whole.values
    below = weighted.cumsum() / whole.counts.cumsum()
    above = (weighted[::-1].cumsum() / whole.counts[::-1].cumsum())[::-1]
    data = thinned(whole._replace(values=np.where(whole.positions < 0.5, below, above)))
    ax.plot(data.positions, data.values, label="data", **_style.DATA)
    _style.level_axis(ax, levels)
    _style.value_scale(ax, "y", np.concatenate([*curves, data.values]), _iqr(dist))
    ax.set_ylabel("mean below p, or above it")
    _style.legend(ax)


def contributions(model: Model, *, ax: Axes | None = None) -> Axes:
    """weight · column(p) for each column in use. They add up to Q(p) − loc.

    With more than eight columns in use, each spline is one curve, and so are the smallest of the other terms.

    >>> ax = mq.plot.contributions(mq.MixtureQuantile(bases.Normal() + bases.Exponential(), 0.0, [1.0, 0.5]))
    """
    dist = one_distribution(model)
    levels = level_grid(model, None)
    ax = _inputs.titled_axes(ax, model)
    weights = np.asarray(dist.weights, np.float64)
    used = np.flatnonzero(weights > 0)
    values = np.zeros((len(levels), len(weights)))
    if used.size:
        values[:, used] = np.asarray(dist.basis[used](levels)) * weights[used]
    total = values.sum(1)

    ax.plot(levels, total, color="0.75", linewidth=4, label="Q(p) − loc")
    found = terms(dist.basis, weights > 0, merge_above=_MAX_TERMS if used.size <= _MAX_TERMS else 1)
    for term in _with_smallest_merged(found, values):
        name = _style.plain(textwrap.fill(term.name, _LEGEND_WIDTH))
        name = f" {name}" if name.startswith("_") else name  # a legend leaves out what starts so
        ax.plot(levels, values[:, term.columns].sum(1), linewidth=1.4, label=name)
    _style.level_axis(ax, levels)
    _style.value_scale(ax, "y", np.append(total, 0), _iqr(dist))
    ax.set_ylabel(f"contribution (loc = {float(dist.loc):.5g})")
    _style.legend(ax)
    return ax


def _with_smallest_merged(found: list[Term], values: np.ndarray) -> list[Term]:
    """At most `_MAX_TERMS` terms. Those that rise least over `values`, which is (levels, columns), become the last."""
    if len(found) <= _MAX_TERMS:
        return found
    by_rise = sorted(found, key=lambda term: -np.ptp(values[:, term.columns].sum(1)))
    rest = np.concatenate([term.columns for term in by_rise[_MAX_TERMS - 1 :]])
    return [*by_rise[: _MAX_TERMS - 1], Term(f"{len(rest)} other columns", rest)]
