"""A fit's figures as a pandas DataFrame. pandas loads only here, on use."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mqjax._data.labels import Labels
from mqjax._runtime.types import Shape

if TYPE_CHECKING:
    import pandas as pd


def to_frame(figures: dict[str, np.ndarray], shape: Shape, labels: Labels | None) -> pd.DataFrame:
    """A row for each series of a batch of this shape."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("Fit.to_frame needs pandas. Install it with: pip install 'mqjax[plot]'") from error
    columns = {name: column.flatten() for name, column in figures.items()}
    return pd.DataFrame(columns, index=_index(shape, labels))


def _index(shape: Shape, labels: Labels | None) -> pd.Index | None:
    """A level for each batch axis. Labels take the place of the axis that they lie along, or else come last."""
    import pandas as pd

    levels = [pd.Index(positions.ravel()) for positions in np.indices(shape)]
    if labels is not None and labels.read() is not None:
        axis = _axis_of(np.asarray(labels.positions))
        if labels.names.grid is not None and len(labels.names.titles) <= len(shape):
            levels[len(shape) - len(labels.names.titles) :] = _label_levels(labels)
        elif axis is None:
            levels += _label_levels(labels)
        else:
            levels[axis : axis + 1] = _label_levels(labels)
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels)
    return levels[0] if levels else None


def _label_levels(labels: Labels) -> list[pd.Index]:
    """Each series' label, with a level for each column that the labels came from."""
    import pandas as pd

    names = labels.names
    if len(names.titles) > 1:
        distinct = pd.MultiIndex.from_tuples(names.labels.tolist(), names=names.titles)
    else:
        distinct = pd.Index(names.labels.tolist(), name=names.titles[0], tupleize_cols=False)
    positions = np.asarray(labels.positions).ravel()
    return [distinct.get_level_values(level).take(positions) for level in range(distinct.nlevels)]


def _axis_of(positions: np.ndarray) -> int | None:
    """The axis along which the labels all differ while they are the same across the others, if there is one."""
    if positions.ndim == 1 or not positions.size:
        return positions.ndim - 1
    for axis in reversed(range(positions.ndim)):
        rows = np.moveaxis(positions, axis, -1).reshape(-1, positions.shape[axis])
        if (rows == rows[0]).all() and len(set(rows[0])) == len(rows[0]):
            return axis
    return None
