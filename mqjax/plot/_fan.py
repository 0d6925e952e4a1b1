"""The fan chart of a batch."""

from __future__ import annotations

import datetime
import itertools
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mqjax._data.arrays import as_real, require
from mqjax._fit.result import Fit
from mqjax.plot import _inputs, _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TICKS = 30


def fan(model: Any, x: Any = None, *, coverage: Sequence[float] = (0.5, 0.8, 0.95), ax: Axes | None = None) -> Axes:
    """The median and the central intervals of each member of a batch with one axis. A failed member is a gap.

    Args:
        x: A place or a name for each member. The default is the fit's labels, or else 0, 1, 2, …. Increasing numbers or
            dates are joined into bands, and anything else gets a bar each.
        coverage: The probability inside each interval.
    """
    dist = _inputs.distribution(model)
    if len(dist.batch_shape) != 1 or not dist.batch_shape[0]:
        raise ValueError(
            f"A fan chart needs a nonempty batch with one axis, but got shape {dist.batch_shape}. Index the other "
            "axes, or for one distribution use mq.plot.quantiles."
        )
    shares = np.sort(np.ravel(as_real(coverage, "coverage")))[::-1]
    require(shares, lambda c: (c > 0) & (c < 1), "coverage holds probabilities inside (0, 1); divide percents by 100.")
    size, title = dist.batch_shape[0], ""
    if x is None and isinstance(model, Fit) and model._labels is not None:
        x, title = model.labels, ", ".join(str(each) for each in model._labels.names.titles if each is not None)
    places: list[Any] = list(range(size) if x is None else np.asarray(x) if hasattr(x, "device") else x)
    if len(places) != size:
        raise ValueError(f"x must have one entry for each of the {size} members, but has {len(places)}.")

    ax, joined = _style.axes(ax), _is_increasing(places)
    median, *ends = np.asarray(dist.quantile(np.concatenate([[0.5], (1 - shares) / 2, (1 + shares) / 2])), np.float64)
    for n, share in enumerate(shares):
        lower, upper = ends[n], ends[n + len(shares)]
        style: Any = _style.BAND | {"alpha": 0.15 + 0.25 * n / len(shares), "label": _style.percent(share)}
        if joined:
            ax.fill_between(places, lower, upper, **style)
        else:
            ax.bar(range(size), upper - lower, 0.7, lower, **style)
    if joined:
        ax.plot(places, median, label="median", marker="." if np.isnan(median).any() else "", **_style.MODEL)
        if not isinstance(places[0], numbers.Real):
            ax.xaxis.set_major_formatter(_style.matplotlib("dates").ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.hlines(median, np.arange(size) - 0.35, np.arange(size) + 0.35, label="median", **_style.MODEL)
        ticks = range(0, size, -(-size // _MAX_TICKS))
        names = [", ".join(map(str, places[n])) if isinstance(places[n], tuple) else str(places[n]) for n in ticks]
        ax.set_xticks(ticks, names, rotation=90 if sum(map(len, names)) > 40 else 0)
        ax.use_sticky_edges = False
        ax.autoscale_view()
    ax.set(xlabel=title, ylabel="value")
    _style.legend(ax)
    return ax


def _is_increasing(places: list[Any]) -> bool:
    kinds = (numbers.Real, datetime.date, np.datetime64)
    alike = any(all(isinstance(place, kind) for place in places) for kind in kinds)
    return alike and len(places) > 1 and all(first < second for first, second in itertools.pairwise(places))
