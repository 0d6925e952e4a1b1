"""Quantile mapping of a long table's column. Each row goes by the members that bear its group's label."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

from mqjax._data.arrays import to_jax
from mqjax._data.axes import axes_of
from mqjax._data.groups import Grouped, gather
from mqjax._data.labels import Names
from mqjax._data.padding import group_by_length
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_traced
from mqjax._scale.levels import map_values


def map_groups(table: Grouped, source: MixtureQuantile, target: MixtureQuantile, key: Array | None) -> Array:
    """One value for each row, in the table's order. A row that belongs to no group is NaN."""
    sizes = table.sizes()
    filled = np.flatnonzero(sizes)
    if not len(filled):
        return to_jax(np.full(len(table.groups), np.nan), source.loc.dtype)
    shares = None if key is None else _on_host(jax.random.uniform(key, table.groups.shape, np.float32))
    order = table.order()
    starts = np.cumsum(sizes) - sizes

    parts: list[Array] = []
    places = np.full(len(table.groups), -1)  # of each row, among the parts' values
    for like_sized in group_by_length(sizes[filled]):
        groups = filled[like_sized]
        # Each group is a column. A short one repeats its last row, since NaN would spoil the fits' gradients.
        offsets = np.minimum(np.arange(sizes[groups].max())[:, None], sizes[groups] - 1)
        rows = order[starts[groups] + offsets]
        places[rows.ravel()] = sum(map(len, parts)) + np.arange(rows.size)
        names = Names(table.names.labels[groups], table.names.titles)
        members = _members(source, names, "source"), _members(target, names, "target")
        parts.append(
            _on_host(map_values(table.values[rows], *members, None if shares is None else shares[rows])).ravel()
        )
    return to_jax(gather(module_of(*parts).concatenate(parts), places, np.nan))


def _on_host(array: Array) -> Array:
    """NumPy has nothing to compile."""
    return array if is_traced(array) else np.asarray(array)  # type: ignore[return-value]


def _members(dist: MixtureQuantile, groups: Names, name: str) -> MixtureQuantile:
    """One for each of these groups. A single distribution serves them all."""
    if not dist.batch_shape:
        return dist
    axes = axes_of(dist._labels)
    if dist._labels is None or len(axes) != 1 or axes[0] is None:
        raise ValueError(
            f"x is grouped, so {name} must be one distribution, or have one labelled axis, as a fit of a grouped "
            f"column has. Its batch shape is {dist.batch_shape}. Under jit, close over it, so that it keeps its labels."
        )
    titles = dist._labels.names.titles
    if titles != groups.titles and set(titles) == set(groups.titles):
        raise ValueError(f"x is grouped by {groups.titles}, but {name} by {titles}. Group x in that order.")
    position = {label: n for n, label in enumerate(axes[0].labels)}
    if len(position) < len(axes[0].labels):
        raise ValueError(f"{name} has a label more than once, so x's groups can't be matched to it. Keep one of each.")
    if lacking := [label for label in groups.labels if label not in position]:
        raise ValueError(f"x has the group {lacking[0]!r}, which {name} lacks: it has {axes[0]}. Drop those rows.")
    return dist.isel(np.array([position[label] for label in groups.labels]))
