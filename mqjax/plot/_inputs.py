"""The arguments that the pictures share, and evaluation that compiles once for all of them."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mqjax._data.samples import read_samples
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.result import Fit
from mqjax._report.summary import Ordered, put_in_order
from mqjax._runtime.pytree import is_traced

POINTS = 1024
_MAX_MARKERS = 600


def distribution(model: Any) -> MixtureQuantile:
    dist = getattr(model, "dist", model)
    if not isinstance(dist, MixtureQuantile):
        raise TypeError(f"model comes first, and must be a Fit or a MixtureQuantile, but got a {type(model).__name__}.")
    if is_traced(dist):
        raise TypeError("A traced distribution has no values to draw. Return it from jit or vmap, and draw it outside.")
    return dist


def one_distribution(model: Any) -> MixtureQuantile:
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


def one_series(y: Any, sample_weight: Any) -> Ordered:
    """The values that are present, in order."""
    samples = read_samples(y, None, "omit", sample_weight)
    if samples.values.size != samples.values.shape[-1]:
        raise ValueError(f"y must be the one series to draw, but holds a batch of shape {samples.values.shape[:-1]}.")
    data = put_in_order(samples)
    data = Ordered(*(array[data.counts > 0] for array in data))
    if not len(data.values) or not np.isfinite(data.values).all():
        raise ValueError("y must hold at least one value, and no infinite ones. Remove those first.")
    return data


def optional_series(y: Any, sample_weight: Any) -> Ordered | None:
    if y is None and sample_weight is not None:
        raise ValueError("sample_weight counts the values of y, so it needs y.")
    return None if y is None else one_series(y, sample_weight)


def check_confidence(confidence: Any) -> float:
    """The probability beyond each side of a band."""
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise ValueError(f"confidence must be a number strictly between 0 and 1, or None, but got {confidence!r}.")
    return (1 - float(confidence)) / 2


def evaluate(method: Callable[[Any], Any], points: np.ndarray) -> np.ndarray:
    """An elementwise method in float64, called on pieces of one length."""
    pieces = np.resize(points, (max(1, -(-len(points) // POINTS)), POINTS))
    return np.concatenate([np.asarray(method(piece), np.float64) for piece in pieces])[: len(points)]


def level_grid(model: Any, data: Ordered | None) -> np.ndarray:
    """Levels evenly spaced in their logit, reaching a little beyond the data."""
    if data is not None:
        reach = min(0.01, 0.5 / (data.counts.sum() + 1))
    else:
        reach = min(1e-3, 0.5 / (float(model._record.spread.total) + 1)) if isinstance(model, Fit) else 1e-3
    return special.expit(np.linspace(1, -1, POINTS) * special.logit(reach))


def thinned(data: Ordered) -> Ordered:
    """Few enough values to draw: every extreme one, and ever fewer towards the middle."""
    size = len(data.values)
    if size <= _MAX_MARKERS:
        return data
    ranks = np.unique(np.round(size * special.expit(np.linspace(-1, 1, _MAX_MARKERS) * np.log(4 * size)) - 0.5))
    return Ordered(*(array[np.clip(ranks.astype(int), 0, size - 1)] for array in data))
