"""Every picture of one fit, in one figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mqjax._runtime.types import UserInput
from mqjax.plot import _inputs, _style
from mqjax.plot._curves import contributions, qq, quantiles, tail
from mqjax.plot._density import density
from mqjax.plot._inputs import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = ("Density", "Quantile function", "Q-Q", "Lower tail", "Upper tail", "Columns")


def panel(
    model: Model,
    y: UserInput,
    *,
    sample_weight: UserInput = None,
    confidence: float | None = 0.9,
    replicates: Model | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """`density`, `quantiles`, `qq`, both `tail`s and `contributions`, on six `axes` or in a new figure.

    Returns:
        The axes, as an array. Their figure is `axes.flat[0].figure`.
    """
    # Bad arguments are refused before a figure is opened.
    _inputs.one_distribution(model)
    _inputs.one_series(y, sample_weight)
    if axes is None:
        _, axes = _style.matplotlib("pyplot").subplots(2, 3, figsize=(13, 7.2), layout="constrained")
    axes = np.asarray(axes, object)
    if axes.size != len(_TITLES):
        raise ValueError(f"The panel needs six axes, as from plt.subplots(2, 3), but got {axes.size}.")
    each = [_style.axes(ax) for ax in axes.flat]
    density(model, y, sample_weight=sample_weight, ax=each[0])
    quantiles(model, y, sample_weight=sample_weight, confidence=confidence, replicates=replicates, ax=each[1])
    qq(model, y, sample_weight=sample_weight, confidence=confidence, ax=each[2])
    tail(model, y, sample_weight=sample_weight, side="lower", ax=each[3])
    tail(model, y, sample_weight=sample_weight, side="upper", ax=each[4])
    contributions(model, ax=each[5])
    for ax, title in zip(each, _TITLES, strict=True):
        ax.set_title(title)
    return axes
