"""A fit's figures as a pandas DataFrame. pandas loads only here, on use."""

from __future__ import annotations

from typing import Any

import numpy as np

from mqjax._data.labels import Labels


def to_frame(figures: dict[str, np.ndarray], shape: tuple[int, ...], labels: Labels | None) -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("Fit.to_frame needs pandas. Install it with: pip install 'mqjax[plot]'") from error
    # A level of the index for each batch axis. Labels take the place of the axis that they lie along.
    levels = [[pd.Index(each.ravel())] for each in np.indices(shape)]
    if labels is not None and labels.read() is not None:
        positions, names = np.asarray(labels.positions), labels.names
        if len(names.titles) > 1:
            whole = pd.MultiIndex.from_tuples(names.labels.tolist(), names=names.titles)
        else:
            whole = pd.Index(names.labels.tolist(), name=names.titles[0], tupleize_cols=False)
        own = [whole.get_level_values(n).take(positions.ravel()) for n in range(whole.nlevels)]
        axis = _axis_of(positions)
        levels[slice(len(shape), None) if axis is None else slice(axis, axis + 1)] = [own]
    flat = [level for each in levels for level in each]
    index = pd.MultiIndex.from_arrays(flat) if len(flat) > 1 else flat[0] if flat else None
    return pd.DataFrame({name: column.flatten() for name, column in figures.items()}, index=index)


def _axis_of(positions: np.ndarray) -> int | None:
    """The axis along which the labels all differ while they are the same across the others, if there is one."""
    if positions.ndim == 1 or not positions.size:
        return positions.ndim - 1
    for axis in reversed(range(positions.ndim)):
        rows = np.moveaxis(positions, axis, -1).reshape(-1, positions.shape[axis])
        if (rows == rows[0]).all() and len(set(rows[0])) == len(rows[0]):
            return axis
    return None
