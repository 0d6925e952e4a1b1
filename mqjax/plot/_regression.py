"""Pictures of a regression: what each feature does, and whether the predicted probabilities come true."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mqjax._conditional.additive import Additive
from mqjax._conditional.effects import Levels
from mqjax._conditional.linear import LinearPredictor
from mqjax._conditional.model import ConditionalFit
from mqjax._conditional.parts import Parts
from mqjax._data.arrays import as_real
from mqjax._data.features import Features, as_categories, as_quantities, as_times, indexed_like, matching_columns
from mqjax._data.pairing import check_aligned, check_paired
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._report.text import label_text
from mqjax._runtime.types import UserInput
from mqjax.plot import _inputs, _style
from mqjax.plot._fan import draw_fan, is_increasing, read_coverage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FEATURES = 12  # that are drawn unasked
_PANELS_ACROSS = 4
_PANEL_INCHES = (3.3, 2.8)
_CURVE_POINTS = 100
_MOST_BARS = 15  # the commonest levels of a category
_FEW_VALUES = 2  # a quantity with no more gets a bar for each
_RUG = 300  # marks along an axis, at evenly spaced ranks
_CALIBRATION_BINS = 20
_MEAN: dict[str, UserInput] = {"color": "0.2", "linestyle": ":"}
_ATOM: dict[str, UserInput] = {"color": "C3", "linestyle": "--"}


def effects(
    model: ConditionalFit,
    x: UserInput,
    y: UserInput = None,
    *,
    features: Sequence[UserInput] | None = None,
    coverage: Sequence[float] = (0.5, 0.9),
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """The predicted distribution as each feature varies, with the others held at their median or commonest value.

    If the model has an atom, such as zero, its probability is drawn too, on an axis at the right, and so is the mean.
    A model with an exposure is drawn at one unit of it.

    Args:
        model: One regression.
        x: Rows that give each feature's range and typical value, such as the training rows.
        y: Their outcomes, which are drawn if the model has one feature.
        features: The names or positions to draw. By default, up to twelve: those of the largest effect.
        coverage: The probability inside each interval.
        axes: One for each feature. By default they are made in a new figure.

    Returns:
        The axes, as a flat array.

    >>> dose = np.linspace(0, 10, 200)
    >>> y = np.sqrt(dose) + np.random.default_rng(0).normal(size=200) / 5
    >>> axes = mq.plot.effects(mq.autofit_conditional(y, {"dose": dose}), {"dose": dose}, y)
    >>> axes[0].get_xlabel()
    'dose'
    """
    if not isinstance(model, ConditionalFit) or model.status.shape:
        raise TypeError("effects draws one mq.ConditionalFit. Index a batch first, or pass an estimator's .model_.")
    if getattr(model._predictor, "source", None) == "given":
        raise ValueError(
            "effects can't vary a spread that was given as values. Fit with names of columns, or a function."
        )
    shares = read_coverage(coverage)
    known = model._features
    columns, _ = matching_columns(x, known)
    check_aligned(indexed_like(x), y, "x", "y")
    chosen = _strongest(model) if features is None else known.positions(features, "features")
    if not chosen:
        raise ValueError("The model has no features to draw. Draw its one distribution with mq.plot.quantiles.")
    variations = [_Varied(model, position, column) for position, column in enumerate(columns)]
    parts = model._predictor if isinstance(model._predictor, Parts) else None
    exposure = 1.0 if parts and parts.exposure else None
    predictions = [model.predict(_rows(known, variations, position), exposure=exposure) for position in chosen]

    panels = _panels(len(chosen), axes)
    for ax, position, dist in zip(panels, chosen, predictions, strict=True):
        varied = variations[position]
        draw_fan(ax, dist, varied.places, shares)
        if varied.observed is not None and y is not None and len(columns) == 1:
            ax.plot(varied.observed, as_real(y, "y"), label="data", **_style.DATA)
        elif varied.observed is not None:
            _draw_rug(ax, varied.observed)
        ax.set_xlabel(_style.plain(known.title(position)))
    if parts and len(parts.atoms.value):
        _draw_atom(panels, predictions, [variations[position].places for position in chosen], parts.atoms.value[0])
    for ax in panels[::_PANELS_ACROSS]:
        ax.set_ylabel("y" if model.labels is None else _style.plain(str(model.labels)))
    _style.legend(panels[0])
    if parts and len(parts.atoms.value):
        panels[0].get_legend().set_loc("center right")  # it can't see the atom's line, which is usually high or low
    return panels


def _draw_atom(panels: np.ndarray, predictions: list[MixtureQuantile], places: list[UserInput], atom: float) -> None:
    """With the mean, since an atom can hold the median and every interval."""
    name = f"P(y = {atom:g})"
    for ax, dist, own in zip(panels, predictions, places, strict=True):
        at, line = (own, {}) if is_increasing(own) else (range(len(own)), {"linestyle": "", "marker": "o"})
        top, bottom = dist._probabilities(np.asarray(atom), "cdf", "cdf_below")
        ax.plot(at, dist.mean(), label="mean", **_MEAN | line)
        right = ax.twinx()
        right.plot(at, np.asarray(top) - np.asarray(bottom), label=name, **_ATOM | line)
        right.set_ylim(0, 1)
        right.tick_params(axis="y", colors=_ATOM["color"])
    right.set_ylabel(name, color=_ATOM["color"])


class _Varied:
    """The values that one feature is drawn at, their places on the axis, and the value that it is otherwise held at."""

    def __init__(self, model: ConditionalFit, position: int, column: UserInput) -> None:
        name = model._features.quoted(position)
        cells = None if isinstance(model._predictor, LinearPredictor) else model._predictor.cells[position]
        self.observed: np.ndarray | None = None
        if isinstance(cells, Levels):
            present = set(as_categories(column, name))
            levels = [level for level in cells.names.labels if level in present] or list(cells.names.labels)
            self.typical = np.fromiter(levels[:1], object)
            self.values = np.fromiter(sorted(levels[:_MOST_BARS], key=_natural_order), object)
            self.places = ["(missing)" if level is None else label_text(level) for level in self.values]
            return
        times = as_times(column) if model._features.are_times[position] else None
        given = np.asarray(as_quantities(column, name), np.float64) if times is None else times
        known = np.sort(given[np.isfinite(given)]) if np.isfinite(given).any() else np.zeros(1, given.dtype)
        self.typical = known[[len(known) // 2]]
        self.values = np.unique(known)
        self.places = [f"{value:g}" if times is None else str(value) for value in self.values[:_FEW_VALUES]]
        if len(self.values) > _FEW_VALUES:
            self.values = known[0] + (known[-1] - known[0]) * np.linspace(0, 1, _CURVE_POINTS)
            self.observed = _plottable(given)
            self.places = list(_plottable(self.values))


def _natural_order(level: object) -> tuple[str, UserInput]:
    """Levels of one type are compared with each other."""
    return type(level).__name__, 0 if level is None else level


def _plottable(values: np.ndarray) -> np.ndarray:
    """Durations become days."""
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


def _rows(features: Features, variations: list[_Varied], position: int) -> UserInput:
    """Rows along which one feature varies, as a dict of columns or, if the fit had no names, as a matrix."""
    values = variations[position].values
    columns = [values if n == position else each.typical.repeat(len(values)) for n, each in enumerate(variations)]
    if features.are_named:
        return dict(zip(features.names.labels, columns, strict=True))
    return columns[0] if len(columns) == 1 else np.column_stack(columns)


def _strongest(model: ConditionalFit) -> list[int]:
    positions = range(len(model._features.names.labels))
    predictor = model._predictor
    if isinstance(predictor, Parts):
        return predictor.strongest()[:_MOST_FEATURES]
    if not isinstance(predictor, Additive):
        return list(positions)[:_MOST_FEATURES]
    every = (*predictor.location, *predictor.spread)
    sizes = [sum(each.size(predictor.masses) for each in every if n in each.features) for n in positions]
    return sorted(positions, key=lambda n: -sizes[n])[:_MOST_FEATURES]


def _panels(count: int, axes: Sequence[Axes] | np.ndarray | None) -> np.ndarray:
    if axes is not None:
        given = np.ravel(np.asarray(axes, object))
        if len(given) != count:
            raise ValueError(f"There are {count} features to draw, so axes must hold as many, but has {len(given)}.")
        return np.fromiter(map(_style.axes, given), object)
    if count == 1:
        return np.fromiter([_style.axes(None)], object)
    across = min(count, _PANELS_ACROSS)
    down = math.ceil(count / across)
    size = (across * _PANEL_INCHES[0], down * _PANEL_INCHES[1])
    _, grid = _style.matplotlib("pyplot").subplots(down, across, figsize=size, sharey=True, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return grid.flat[:count]


def _draw_rug(ax: Axes, observed: np.ndarray) -> None:
    ordered = np.sort(observed[~np.isnan(observed)])
    marks = ordered[np.linspace(0, len(ordered) - 1, _RUG).round().astype(int)]
    ax.plot(marks, np.zeros(_RUG), "|", color="0.25", alpha=0.3, transform=ax.get_xaxis_transform())


def calibration(dist: MixtureQuantile, y: UserInput, *, confidence: float | None = 0.9, ax: Axes | None = None) -> Axes:
    """Where outcomes fell in their predicted distributions. If the predictions are right, the bars are equal.

    A U shape means that they are too narrow, a hump that they are too wide, and a slope that they are biased. An
    outcome on an atom is spread over the atom's levels.

    Args:
        dist: One prediction for each outcome, such as `model.predict(x)` of rows that the model hasn't seen.
        y: The outcomes. Missing ones are left out.
        confidence: Of the band in which a bar would lie by chance. None draws no band.

    >>> y = np.random.default_rng(0).normal(size=400)
    >>> mq.plot.calibration(mq.MixtureQuantile(bases.Normal(), 0.0, 1.349), y).get_ylabel()
    'outcomes, relative to those expected'
    """
    from scipy.stats import binom  # slow to import

    check_distribution(dist, "dist")
    beyond = None if confidence is None else _inputs.check_confidence(confidence)
    check_paired(dist._labels, y, "y")
    outcomes = as_real(y, "y")
    if dist.batch_shape not in ((), outcomes.shape):
        raise ValueError(f"y must have the shape of dist's batch, {dist.batch_shape}, but has {outcomes.shape}.")
    top, bottom = (np.ravel(each).astype(float) for each in dist._probabilities(outcomes, "cdf", "cdf_below"))
    is_known = ~np.isnan(top)
    count = np.count_nonzero(is_known)
    if not count:
        raise ValueError("No outcome has both a value and a prediction, so there is nothing to draw.")
    edges = np.linspace(0, 1, int(np.clip(math.sqrt(count) // 2, 4, _CALIBRATION_BINS)) + 1)
    shares = np.diff([0, *(_share_below(edge, bottom[is_known], top[is_known]) for edge in edges[1:-1]), 1])

    ax = _style.axes(ax)
    ax.stairs(shares / edges[1], edges, fill=True, color="0.8", label=f"{count:,} outcomes")
    ax.axhline(1, label="calibrated", **_style.MODEL)
    if beyond is not None:
        lower, upper = binom.ppf([beyond, 1 - beyond], count, edges[1]) / (count * edges[1])
        ax.axhspan(lower, upper, label=f"{_style.percent(1 - 2 * beyond)} by chance", **_style.BAND)
    ax.set(
        xlim=(0, 1), xlabel="predicted probability of a lower outcome", ylabel="outcomes, relative to those expected"
    )
    _style.legend(ax)
    return ax


def _share_below(level: float, bottom: np.ndarray, top: np.ndarray) -> float:
    """Of outcomes that each lie evenly between two levels."""
    width = np.where(top > bottom, top - bottom, 1)
    return float(np.where(top > bottom, np.clip((level - bottom) / width, 0, 1), top <= level).mean())
