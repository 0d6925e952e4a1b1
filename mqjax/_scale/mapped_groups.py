"""Quantile mapping of a long table's column. Each row goes by the members that bear its group's label."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.arrays import to_jax
from mqjax._data.groups import Grouped, gather
from mqjax._data.labels import Names, listed
from mqjax._data.padding import group_by_length
from mqjax._distribution.finding import check_same_columns, identity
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
        rows = _as_columns(order, starts[groups], sizes[groups])
        names = Names(table.names.labels[groups], table.names.titles)
        members = _members(source, names, "source"), _members(target, names, "target")
        mapped = map_values(table.values[rows], *members, None if shares is None else shares[rows])
        places[rows.ravel()] = sum(map(len, parts)) + np.arange(rows.size)
        parts.append(_on_host(mapped).ravel())
    return to_jax(gather(module_of(*parts).concatenate(parts), places, np.nan))


def _as_columns(order: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each group's rows. A short one repeats its last, since padding with NaN would spoil the fits' gradients."""
    offsets = np.minimum(np.arange(sizes.max())[:, None], sizes - 1)
    return order[starts + offsets]


def _on_host(array: Array) -> Array:
    """NumPy has nothing to compile."""
    return array if is_traced(array) else np.asarray(array)  # type: ignore[return-value]


def _members(dist: MixtureQuantile, groups: Names, name: str) -> MixtureQuantile:
    """One for each of these groups. A single distribution serves them all."""
    if not dist.batch_shape:
        return dist
    labels = dist._labels
    if labels is None or len(dist.batch_shape) != 1:
        raise ValueError(
            f"x is grouped, so {name} must be one distribution, or have one labelled axis, as a fit of a grouped "
            f"column has. Its batch shape is {dist.batch_shape}. Only a whole fit takes its labels into jit."
        )
    if is_traced(labels):
        return _traced_members(dist, labels.positions, _positions(groups, labels.names, name), len(labels.names.labels))
    return dist.isel(_positions(groups, Names(labels.read(), labels.names.titles), name))


def _positions(groups: Names, known: Names, name: str) -> np.ndarray:
    check_same_columns([groups.titles, known.titles], f"x and {name}")
    position = {identity(label): n for n, label in enumerate(known.labels)}
    if len(position) < len(known.labels):
        raise ValueError(f"{name} has a label more than once, so x's groups can't be matched to it. Keep one of each.")
    if lacking := [label for label in groups.labels if identity(label) not in position]:
        raise ValueError(
            f"x has the group {lacking[0]!r}, which {name} lacks: it has {listed(known.labels.tolist())}. Group both "
            "by the same columns, of the same types, and drop the rows that have no fit."
        )
    return np.array([position[identity(label)] for label in groups.labels])


def _traced_members(dist: MixtureQuantile, held: Array, wanted: np.ndarray, count: int) -> MixtureQuantile:
    """Which of the names the batch still holds isn't known yet. A group that has no member, or several, gets NaN."""
    member_of_name = jnp.zeros(count, int).at[held].set(jnp.arange(len(held)))
    members = dist._labelled(None).isel(member_of_name[wanted])
    has_one = jnp.bincount(held, length=count)[wanted] == 1
    return members + jnp.where(has_one, 0, jnp.nan).astype(dist.loc.dtype)
