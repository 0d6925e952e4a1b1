"""The density over a histogram."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mqjax._data.arrays import as_count
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._report.summary import Ordered
from mqjax.plot import _style
from mqjax.plot._inputs import POINTS, evaluate, one_distribution, optional_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = (np.arange(8 * POINTS) + 0.5) / (8 * POINTS)
_REACH = 3  # the axis ends at most this many times the central 80% range beyond that range
_NAMED_ATOMS = 3


def density(
    model: Any, y: Any = None, *, sample_weight: Any = None, bins: int | None = None, ax: Axes | None = None
) -> Axes:
    """The density, over a histogram of `y` with about this many `bins`.

    An atom is a stem whose height, as a share of the axes', is its mass; the values on it are left out of the bars.
    The axis leaves out far tails, which `tail` shows.
    """
    dist, data = one_distribution(model), optional_series(y, sample_weight)
    bins = None if bins is None else as_count(bins, "bins", 1)
    ax = _style.axes(ax)
    quantiles = evaluate(dist.icdf, _LEVELS)
    flat = evaluate(dist.quantile_density, _LEVELS) == 0
    atoms, repeats = np.unique(quantiles[flat], return_counts=True)
    atoms, masses = atoms[repeats > 1], repeats[repeats > 1] / len(_LEVELS)
    lower, upper = _window(dist, quantiles, flat, atoms, data)
    tolerance = 4 * np.finfo(dist.loc.dtype).eps * np.maximum(np.abs(atoms), abs(float(dist.loc)))

    def on_atom(values: np.ndarray) -> np.ndarray:
        found = np.zeros(len(values), bool)
        for atom, slack in zip(atoms, tolerance, strict=True):
            found |= np.abs(values - atom) <= slack
        return found

    top = 0.0
    if data is not None and (spread := ~on_atom(data.values)).any():
        values, counts = data.values[spread], data.counts[spread]
        edges = _bin_edges(values, counts.sum(), lower, upper, bins)
        heights = np.histogram(values, edges, weights=counts)[0] / np.diff(edges) / data.counts.sum()
        ax.stairs(heights, edges, fill=True, color="0.8", label="data")
        top = heights.max()
    if not flat.all():
        x = np.union1d(np.linspace(lower, upper, POINTS), quantiles[4::8].clip(lower, upper))
        x = x[~on_atom(x)]
        curve = evaluate(dist.pdf, x)
        ax.plot(x, curve, label="density", **_style.MODEL)
        # A density may be unbounded at a point, so the axis follows its averages over short stretches.
        averages = np.histogram(quantiles[~flat], 100, (lower, upper))[0] * 100 / (upper - lower) / len(_LEVELS)
        top = max(top, min(curve[np.isfinite(curve)].max(initial=0), 1.5 * averages.max()))
    _draw_atoms(ax, atoms, masses)
    ax.set(xlim=(lower, upper), ylim=(0, 1.08 * top or 1), xlabel="value", ylabel="density")
    if data is not None and (beyond := data.counts[(data.values < lower) | (data.values > upper)].sum()):
        ax.set_xlabel(f"value ({beyond:,.0f} of {data.counts.sum():,.0f} lie beyond the axis)")
    _style.legend(ax, "upper right")
    return ax


def _window(
    dist: MixtureQuantile, quantiles: np.ndarray, flat: np.ndarray, atoms: np.ndarray, data: Ordered | None
) -> tuple[float, float]:
    rising = quantiles if flat.all() else quantiles[~flat]
    lower, first, last, upper = np.quantile(rising, [0.002, 0.1, 0.9, 0.998], method="nearest")
    if data is not None:
        lower, upper = min(lower, data.values[0]), max(upper, data.values[-1])
    if not flat.all():
        lower, upper = max(lower, first - _REACH * (last - first)), min(upper, last + _REACH * (last - first))
    lower, upper = atoms.min(initial=lower), atoms.max(initial=upper)
    resolution = 1e3 * float(np.spacing(max(abs(lower), abs(upper))))
    margin = max(0.03 * (upper - lower), resolution) if upper > lower else 0.5 * abs(upper) or 0.5
    return lower - margin, upper + margin


def _bin_edges(values: np.ndarray, total: float, lower: float, upper: float, bins: int | None) -> np.ndarray:
    """Equal bins. For rounded values, each holds the same number of possible ones, or the bars would zigzag."""
    if bins is None:
        iqr = np.ptp(np.quantile(values, [0.25, 0.75]))
        freedman_diaconis = (upper - lower) * total ** (1 / 3) / (2 * iqr) if iqr > 0 else 0
        bins = int(np.clip(max(2.5 * total**0.4, freedman_diaconis), 8, 100))
    width = (upper - lower) / bins
    start = values[0] if values[0] > lower else lower
    steps = np.diff(np.unique(values[(values >= lower) & (values <= upper)]))
    if len(steps) > 1 and len(steps) < 0.8 * total and (step := steps.min()) > width / 50:
        multiples = steps / step
        if np.abs(multiples - multiples.round()).max() < 0.05:
            step = steps.sum() / multiples.round().sum()
            width, start = step * max(1, round(width / step)), values[values >= lower][0] - step / 2
    return start + width * np.arange(max(1, np.ceil((upper - start) / width)) + 1)


def _draw_atoms(ax: Axes, atoms: np.ndarray, masses: np.ndarray) -> None:
    if not len(atoms):
        return
    place = ax.get_xaxis_transform()
    ax.vlines(atoms, 0, masses, transform=place, color="C3", linewidth=1.6, zorder=4)
    largest = np.sort(np.argsort(-masses)[:_NAMED_ATOMS])
    listed = [f"{masses[n]:.1%} at {atoms[n]:.6g}" for n in largest] + ["..."] * (len(atoms) > _NAMED_ATOMS)
    label = ("atom: " if len(atoms) == 1 else "atoms:\n") + "\n".join(listed)
    ax.plot(atoms, masses, "o", transform=place, color="C3", markersize=5, zorder=4, clip_on=False, label=label)
