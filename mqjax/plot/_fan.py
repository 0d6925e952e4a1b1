"""The fan chart of a batch."""

from __future__ import annotations

import datetime
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mqjax._data.arrays import as_real, require
from mqjax._data.pairing import check_paired
from mqjax._data.tables import as_column
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._report.text import label_text
from mqjax._runtime.types import UserInput
from mqjax.plot import _inputs, _style
from mqjax.plot._inputs import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TICKS = 30
_MAX_DATE_TICKS = 7  # so that they stay apart in a narrow panel
_MAX_UPRIGHT_CHARACTERS = 40  # of all the tick labels; more are turned on their side
_BAR_WIDTH = 0.7


class _Fan(NamedTuple):
    coverage: np.ndarray  # (intervals,), widest first
    median: np.ndarray  # (members,)
    lower: np.ndarray  # (intervals, members)
    upper: np.ndarray

    def style(self, interval: int) -> _style.BandStyle:
        """A narrower interval is darker."""
        return {**_style.BAND, "alpha": 0.15 + 0.25 * interval / len(self.coverage)}


def fan(
    model: Model, x: UserInput = None, *, coverage: Sequence[float] = (0.5, 0.8, 0.95), ax: Axes | None = None
) -> Axes:
    """The median and the central intervals of each member of a batch with one axis. A failed member is a gap.

    Args:
        x: A place or a name for each member. The default is the fit's labels, or else 0, 1, 2, …. Increasing numbers or
            dates are joined into bands, and anything else gets a bar each.
        coverage: The probability inside each interval.

    >>> ax = mq.plot.fan(mq.autofit({"north": [1, 2, 4, 7], "south": [3, 5, 6, 12]}))
    """
    dist = _inputs.distribution(model)
    if len(dist.batch_shape) != 1 or not dist.batch_shape[0]:
        raise ValueError(
            f"A fan chart needs a nonempty batch with one axis, but got shape {dist.batch_shape}. Index the other "
            "axes, or for one distribution use mq.plot.quantiles."
        )
    shares = read_coverage(coverage)
    places, title = _places(model, x, dist.batch_shape[0])

    ax = _style.axes(ax)
    draw_fan(ax, dist, places, shares)
    ax.set(xlabel=_style.plain(title), ylabel="value")
    _style.legend(ax)
    return ax


def read_coverage(coverage: Sequence[float]) -> np.ndarray:
    """The widest first."""
    shares = np.sort(np.ravel(as_real(coverage, "coverage")))[::-1]
    require(shares, lambda c: (c > 0) & (c < 1), "coverage holds probabilities inside (0, 1); divide percents by 100.")
    return shares


def draw_fan(ax: Axes, dist: MixtureQuantile, places: list[UserInput], coverage: np.ndarray) -> None:
    intervals = _central_intervals(dist, coverage)
    if is_increasing(places):
        _draw_bands(ax, places, intervals)
    else:
        _draw_bars(ax, intervals)
        _name_bars(ax, places)


def _places(model: Model, x: UserInput, size: int) -> tuple[list[UserInput], str]:
    """Each member's place or name, and the title of the axis."""
    title = ""
    if x is None and (labels := _inputs.distribution(model)._labels) is not None:
        x = labels.read()
        title = ", ".join(str(each) for each in labels.names.titles if each is not None)
    if x is None:
        x = range(size)
    elif hasattr(x, "device"):  # the entries of a JAX array would be arrays, not numbers
        x = np.asarray(x)
    check_paired(_inputs.distribution(model)._labels, x, "x")
    places = list(x) if (column := as_column(x)) is None else column.to_list()
    if len(places) != size:
        raise ValueError(f"x must have one entry for each of the {size} members, but has {len(places)}.")
    return places, title


def _central_intervals(dist: MixtureQuantile, coverage: np.ndarray) -> _Fan:
    levels = np.concatenate([[0.5], (1 - coverage) / 2, (1 + coverage) / 2])
    quantiles = np.asarray(dist.quantile(levels), np.float64)
    lower, upper = np.split(quantiles[1:], 2)
    return _Fan(coverage, quantiles[0], lower, upper)


def _draw_bands(ax: Axes, places: list[UserInput], intervals: _Fan) -> None:
    for n, share in enumerate(intervals.coverage):
        ax.fill_between(
            places, intervals.lower[n], intervals.upper[n], label=_style.percent(share), **intervals.style(n)
        )
    is_gap = np.r_[True, np.isnan(intervals.median), True]
    is_alone = is_gap[:-2] & is_gap[2:]  # a member between two gaps has no line
    ax.plot(places, intervals.median, label="median", marker=".", markevery=is_alone.tolist(), **_style.MODEL)
    if not isinstance(places[0], numbers.Real):
        dates = _style.matplotlib("dates")
        ax.xaxis.set_major_locator(dates.AutoDateLocator(minticks=3, maxticks=_MAX_DATE_TICKS))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _draw_bars(ax: Axes, intervals: _Fan) -> None:
    centres = np.arange(len(intervals.median))
    for n, share in enumerate(intervals.coverage):
        heights = intervals.upper[n] - intervals.lower[n]
        ax.bar(centres, heights, _BAR_WIDTH, intervals.lower[n], label=_style.percent(share), **intervals.style(n))
    ax.hlines(intervals.median, centres - _BAR_WIDTH / 2, centres + _BAR_WIDTH / 2, label="median", **_style.MODEL)


def _name_bars(ax: Axes, places: list[UserInput]) -> None:
    step = math.ceil(len(places) / _MAX_TICKS)
    names = list(map(label_text, places[::step]))
    crowded = sum(map(len, names)) > _MAX_UPRIGHT_CHARACTERS
    ax.set_xticks(range(0, len(places), step), list(map(_style.plain, names)), rotation=90 if crowded else 0)
    ax.use_sticky_edges = False  # or the lowest bar would touch the axis
    ax.autoscale_view()


def is_increasing(places: list[UserInput]) -> bool:
    kinds = (numbers.Real, datetime.date, np.datetime64)
    alike = any(all(isinstance(place, kind) for place in places) for kind in kinds)
    return alike and len(places) > 1 and all(first < second for first, second in itertools.pairwise(places))
