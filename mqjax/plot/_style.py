"""Loading matplotlib, and the look that the pictures share."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, TypedDict

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LineStyle(TypedDict, total=False):
    color: str
    linewidth: float
    zorder: float


class BandStyle(TypedDict):
    color: str
    alpha: float
    linewidth: float


class MarkerStyle(LineStyle):
    marker: str
    markersize: float
    linestyle: str


MODEL = LineStyle(color="C0", linewidth=1.6, zorder=3)
BAND = BandStyle(color="C0", alpha=0.2, linewidth=0)
DATA = MarkerStyle(color="0.25", marker=".", markersize=4, linestyle="none", zorder=2)

# As shares of the axes.
_WIDEST_LEGEND = 0.95
_TALLEST_LEGEND = 0.6
_LEGEND_GAP = 0.01

_SHORT_LABEL = 3  # characters
_LABEL_GAP = 3  # the same, between two labels
_DIGIT_WIDTH = 0.64  # as a share of the font's size

_MAX_DECADES = 3  # a level axis that is deeper has room for only two ticks in each tail
_FAT = 50  # a range of more IQRs than this would flatten the body on a linear axis

# Ratios between the ends of a logarithmic axis. Under the first it is ticked at 1, 2 and 5; under the second, evenly.
_FEW_DECADES = 30
_NEARLY_LINEAR = 5


def matplotlib(module: str) -> ModuleType:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("mq.plot needs matplotlib. Install it with: pip install 'mqjax[plot]'") from error


def axes(ax: Axes | None) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is None:
        return matplotlib("pyplot").subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise TypeError(f"ax must be one matplotlib Axes, or None for a new figure, but got a {type(ax).__name__}.")
    return ax


def plain(text: str) -> str:
    """A user's text, which matplotlib would set as maths between two dollar signs."""
    return text.replace("$", r"\$")


def legend(ax: Axes, most_columns: int = 4) -> None:
    """Along the top, in room that is made for it above the data. Call it last, once the limits are set."""
    entries = len(ax.get_legend_handles_labels()[1])
    room = ax.get_window_extent()
    for columns in range(max(min(entries, most_columns), 1), 0, -1):
        drawn = ax.legend(loc="upper right", ncols=columns, fontsize="small", frameon=False, columnspacing=1.2)
        extent = drawn.get_window_extent()
        if extent.width < _WIDEST_LEGEND * room.width:
            break
    taken = min((room.y1 - extent.y0) / room.height + _LEGEND_GAP, _TALLEST_LEGEND)
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(ax.get_ylim())
    ax.set_ylim(top=scale.inverted().transform([bottom + (top - bottom) / (1 - taken)])[0], auto=None)


def note(ax: Axes, text: str) -> None:
    ax.text(0.98, 0.03, text, transform=ax.transAxes, ha="right", va="bottom", fontsize="small", color="0.35")


def percent(share: float) -> str:
    """A probability for a legend, with enough digits to tell it from 100%."""
    short = f"{100 * share:g}"
    return f"{100 * share:.15g}%" if short == "100" else f"{short}%"


def level_axis(ax: Axes, levels: np.ndarray) -> None:
    """A logit axis, which gives the tails as much room as the body."""
    ax.set_xscale("logit")
    depth = int(-np.log10(levels[0]) + 1e-9)  # an exact power of ten must not round down
    powers = range(depth, 0, -1) if depth <= _MAX_DECADES else (depth, depth // 2)
    lower = {10.0**-n: f"{10.0**-n:.{n}f}" for n in powers}
    upper = {1 - 10.0**-n: f"{1 - 10.0**-n:.{n}f}" for n in reversed(powers)}
    ticks = lower | {0.5: "0.5"} | upper
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set_xticks([], minor=True)
    ax.set(xlim=(levels[0], levels[-1]), xlabel="level p")


def spaced_ticks(ax: Axes) -> None:
    """Thin the ticks of a linear x axis until their labels fit. matplotlib leaves room for about three digits each."""
    if ax.get_xscale() != "linear":
        return
    labels = ax.xaxis.get_major_formatter().format_ticks(ax.get_xticks().tolist())
    if (longest := max(map(len, labels))) > _SHORT_LABEL:
        points_wide = ax.get_window_extent().width * 72 / ax.figure.dpi
        label_width = _DIGIT_WIDTH * ax.get_xticklabels()[0].get_fontproperties().get_size_in_points()
        ax.locator_params("x", nbins=max(int(points_wide / (label_width * (longest + _LABEL_GAP))), 2))


def readable_log_ticks(ax: Axes) -> None:
    """Put plain numbers on a logarithmic x axis that spans too few powers of ten to be read by them."""
    left, right = ax.get_xlim()
    if right >= _FEW_DECADES * left:
        return
    ticker = matplotlib("ticker")
    locator = ticker.MaxNLocator(4) if right < _NEARLY_LINEAR * left else ticker.LogLocator(subs=(1, 2, 5))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter("{x:.10g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def value_scale(ax: Axes, which: str, values: np.ndarray, iqr: float) -> None:
    """Compress the axes named in `which` if the values are fat-tailed."""
    values = values[np.isfinite(values)]
    if not iqr > 0 or not values.size or np.ptp(values) <= _FAT * iqr:
        return
    for name in which:
        set_scale = getattr(ax, f"set_{name}scale")
        if values.min() > 0:
            set_scale("log")
        else:
            set_scale("asinh", linear_width=iqr)  # symlog would put a kink in a smooth curve
            ticks = matplotlib("ticker").SymmetricalLogLocator(base=10, linthresh=10 ** np.ceil(np.log10(iqr)))
            getattr(ax, f"{name}axis").set_major_locator(ticks)
    ax.autoscale_view()  # margins are measured on the new scale
