"""The arguments that the pictures share."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jax import Array
from scipy import special

from mqjax._data.probability import read_confidence
from mqjax._data.samples import read_samples
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.result import Fit
from mqjax._report.ordered import Ordered, put_in_order
from mqjax._report.text import label_text
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import UserInput
from mqjax.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Model: TypeAlias = Fit | MixtureQuantile

POINTS = 1024  # on a curve
_MAX_MARKERS = 600  # more would only overlap

# However small the sample, levels run at least this near to 0 and 1.
_FIRST_LEVEL_WITH_DATA = 0.01
_FIRST_LEVEL_WITHOUT_DATA = 1e-3


def distribution(model: Model) -> MixtureQuantile:
    dist = getattr(model, "dist", model)
    if not isinstance(dist, MixtureQuantile):
        raise TypeError(f"model comes first, and must be a Fit or a MixtureQuantile, but got a {type(model).__name__}.")
    if is_traced(dist):
        raise TypeError("A traced distribution has no values to draw. Return it from jit or vmap, and draw it outside.")
    return dist


def one_distribution(model: Model) -> MixtureQuantile:
    dist = distribution(model)
    if dist.batch_shape:
        raise ValueError(
            f"This picture shows one distribution, but got a batch of shape {dist.batch_shape}. Pick one, as in "
            "fit[0], or use mq.plot.fan."
        )
    if not np.isfinite(evaluate(dist.icdf, np.array([0.5]))).all():
        cause = f": {model!r}" if isinstance(model, Fit) else ""
        raise ValueError(f"This distribution has NaN or invalid parameters, so there is nothing to draw{cause}.")
    return dist


def series_name(model: Model, y: UserInput = None) -> str:
    """What to call the values on an axis: y's own name, or a label that is text, or else just "value"."""
    names = (getattr(y, "name", None), distribution(model).labels)
    return _style.plain(next((name for name in names if isinstance(name, str) and name), "value"))


def series_title(model: Model) -> str:
    """Which series this is, such as "aircraft 2888". It is empty if the series has no label."""
    labels = distribution(model)._labels
    if labels is None or (label := labels.read()) is None:
        return ""
    titles = labels.names.titles
    parts = zip(titles, label if len(titles) > 1 else [label], strict=True)
    named = (label_text(part) if title is None else f"{title} {label_text(part)}" for title, part in parts)
    return _style.plain(", ".join(named))


def titled_axes(ax: Axes | None, model: Model) -> Axes:
    """The axes to draw one series on. Its label is their title, unless they have one."""
    ax = _style.axes(ax)
    if not ax.get_title() and (title := series_title(model)):
        ax.set_title(title)
    return ax


def one_series(y: UserInput, sample_weight: UserInput) -> Ordered:
    """The values that are present, in order."""
    samples = read_samples(y, None, "omit", sample_weight)
    if samples.values.size != samples.values.shape[-1]:
        raise ValueError(f"y must be the one series to draw, but holds a batch of shape {samples.values.shape[:-1]}.")
    data = put_in_order(samples)
    data = data.at(data.counts > 0)
    if not len(data.values) or not np.isfinite(data.values).all():
        raise ValueError("y must hold at least one value, and no infinite ones. Remove those first.")
    return data


def optional_series(y: UserInput, sample_weight: UserInput) -> Ordered | None:
    if y is None and sample_weight is not None:
        raise ValueError("sample_weight counts the values of y, so it needs y.")
    return None if y is None else one_series(y, sample_weight)


def check_confidence(confidence: UserInput) -> float:
    """The probability beyond each side of a band."""
    return (1 - read_confidence(confidence)) / 2


def evaluate(method: Callable[[np.ndarray], Array], points: np.ndarray) -> np.ndarray:
    """An elementwise method, in NumPy's float64."""
    return np.asarray(method(points), np.float64)


def level_grid(model: Model, data: Ordered | None) -> np.ndarray:
    """Levels evenly spaced in their logit, reaching a little beyond the data."""
    if data is not None:
        first = min(_FIRST_LEVEL_WITH_DATA, 0.5 / (data.counts.sum() + 1))
    elif isinstance(model, Fit):
        first = min(_FIRST_LEVEL_WITHOUT_DATA, 0.5 / (float(model._record.spread.total) + 1))
    else:
        first = _FIRST_LEVEL_WITHOUT_DATA
    return special.expit(np.linspace(1, -1, POINTS) * special.logit(first))


def thinned(data: Ordered) -> Ordered:
    """Few enough values to draw: every extreme one, and ever fewer towards the middle."""
    size = len(data.values)
    if size <= _MAX_MARKERS:
        return data
    logits = np.linspace(-1, 1, _MAX_MARKERS) * np.log(4 * size)  # to a quarter of a rank from each end
    ranks = np.unique(np.round(size * special.expit(logits) - 0.5))
    return data.at(np.clip(ranks.astype(int), 0, size - 1))
