"""A fit's figures as an xarray Dataset. xarray loads only here, on use."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from mqjax._data.axes import LabelledAxis, axes_of
from mqjax._data.labels import Labels
from mqjax._runtime.types import Shape

if TYPE_CHECKING:
    import xarray


def to_dataset(figures: dict[str, np.ndarray], shape: Shape, labels: Labels | None) -> xarray.Dataset:
    """A dimension for each batch axis, with its labels as coordinates."""
    try:
        import pandas as pd
        import xarray
    except ImportError as error:
        raise ImportError("Fit.to_xarray needs xarray. Install it with: pip install xarray") from error
    axes = axes_of(labels) or [None] * len(shape)
    if labels is not None and labels.names.grid is not None and len(shape) > 1 and not _is_crossed(labels, axes):
        axes = [None] * len(shape)
    dims = [f"dim_{n}" if axis is None or axis.title is None else axis.title for n, axis in enumerate(axes)]
    coords: dict[object, object] = {
        dim: (dim, pd.Index(axis.labels, tupleize_cols=False)) for dim, axis in zip(dims, axes, strict=True) if axis
    }
    if labels is not None and not coords and labels.read() is not None:
        coords["label"] = (dims, labels.names.labels[np.ravel(labels.positions)].reshape(shape))
    return xarray.Dataset({name: (dims, np.array(column)) for name, column in figures.items()}, coords)


def _is_crossed(labels: Labels, axes: list[LabelledAxis | None]) -> bool:
    """Whether each series' label holds the labels of its places on the axes. Fancy indexing can undo that."""
    places = itertools.product(
        *(axis.labels if axis else [None] * size for axis, size in zip(axes, labels.positions.shape, strict=True))
    )
    return all(
        all(part in label for part, axis in zip(place, axes, strict=True) if axis)
        for place, label in zip(places, labels.read().flat, strict=True)
    )
