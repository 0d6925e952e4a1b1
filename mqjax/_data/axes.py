"""A batch's labels, axis by axis."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from mqjax._data.labels import Labels, Names, label_batch, listed
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import UserInput


class LabelledAxis(NamedTuple):
    title: Hashable
    labels: UserInput  # a list, or a pandas index

    def __str__(self) -> str:
        return f"[{listed(list(self.labels[:10]))}]"


def axes_of(labels: Labels | None) -> list[LabelledAxis | None]:
    """One entry for each batch axis, and None for an axis without labels. It is empty if there are none to read."""
    if labels is None or is_traced(labels) or not labels.positions.ndim or (array := labels.read()) is None:
        return []
    if not array.size:
        return []
    titles = labels.names.titles
    if array.ndim == 1:
        return [LabelledAxis(titles[0] if len(titles) == 1 else None, array.tolist())]
    axes: list[LabelledAxis | None] = []
    for axis in range(array.ndim):
        line = np.moveaxis(array, axis, -1)[(0,) * (array.ndim - 1)].tolist()
        if labels.names.grid is None:
            is_labelled = len(set(map(repr, line))) > 1 or (len(line) == 1 and axis == array.ndim - 1)
            axes.append(LabelledAxis(titles[0] if len(titles) == 1 else None, line) if is_labelled else None)
            continue
        level = _level_along(line, axis - array.ndim + len(titles))
        axes.append(None if level is None else LabelledAxis(titles[level], [label[level] for label in line]))
    return axes


def _level_along(line: list[tuple[Hashable, ...]], usual: int) -> int | None:
    """The entry of a grid's labels that changes along a line. On a line of one label, that is the `usual` one."""
    if len(line) == 1:
        return usual if usual >= 0 else None
    changing = [level for level, values in enumerate(zip(*line, strict=True)) if len(set(map(repr, values))) > 1]
    return changing[0] if len(changing) == 1 else None


def without_fixed_levels(labels: Labels | None) -> Labels | None:
    """After indexing has removed some axes of a grid, the labels of the others. One series keeps its whole label."""
    if labels is None or labels.names.grid is None or is_traced(labels) or not labels.positions.size:
        return labels
    array = labels.read()
    if not 0 < labels.positions.ndim < len(labels.names.titles):
        return labels
    levels = list(zip(labels.names.titles, zip(*array.flat, strict=True), strict=True))
    kept = [(title, values) for title, values in levels if any(value != values[0] for value in values)]
    if len(kept) != array.ndim:
        return labels
    titles, values = zip(*kept, strict=True)
    names = Names(values[0], titles) if len(kept) == 1 else Names(zip(*values, strict=True), titles, array.shape)
    return label_batch(names, array.shape)


def are_equal(first: UserInput, second: UserInput) -> bool:
    """NaN equals itself, and pandas' NA is never asked for its truth."""
    if isinstance(first, tuple) != isinstance(second, tuple):  # a NumPy scalar would compare with each entry
        return False
    is_equal = first == second
    return is_equal is True or is_equal is np.True_ or repr(first) == repr(second)
