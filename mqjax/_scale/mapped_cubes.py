"""Quantile mapping of a DataArray, block by block. Each batch axis is matched to a dimension by its labels."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mqjax._dask import cluster
from mqjax._dask.lazy import blocks_of, slices_of
from mqjax._data.arrays import float_dtype
from mqjax._data.axes import LabelledAxis, axes_of
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._runtime.types import Shape, UserInput
from mqjax._scale.levels import map_values


class _Match(NamedTuple):
    """How one batch axis lies along the cube."""

    axis: int  # of the cube, or −1 for a coordinate that has one value for all of it
    positions: np.ndarray  # on the batch axis, for each step along the cube's
    is_grouping: bool  # whether many steps share a position, as days share a month


class _Share(NamedTuple):
    """The members that one block of the cube needs, in NumPy, and their matches to that block."""

    members: Member
    matches: list[_Match]


def map_cube(x: UserInput, source: MixtureQuantile, target: MixtureQuantile, key: Array | None) -> UserInput:
    seed = None if key is None else int.from_bytes(np.asarray(jax.random.bits(key, (8,), np.uint8)).tobytes())
    both = [(_on_host(dist), _matches(x, dist, name)) for dist, name in ((source, "source"), (target, "target"))]
    if x.chunks is None:
        whole = tuple(slice(0, size) for size in x.shape)
        shares = [_Share(_cut(*each, whole), _within(each[1], whole)) for each in both]
        return _like(x, _map_block(x.to_numpy(), whole, x.shape, seed, *shares))

    import dask.array as da

    [blocks] = blocks_of([x.data], whole=())
    edges = slices_of(x.data, whole=())
    dtype = float_dtype(x.data, source.loc, target.loc)
    held: dict[Hashable, UserInput] = {}  # blocks that differ only in time share their members
    mapped = np.empty(blocks.shape, object)
    for corner in np.ndindex(blocks.shape):
        place = tuple(along[n] for along, n in zip(edges, corner, strict=True))
        arguments = []
        for side, (members, matches) in enumerate(both):
            name = side, *(corner[match.axis] for match in matches if not match.is_grouping)
            if name not in held:
                held[name] = cluster.held(_cut(members, matches, place))
            arguments.append(cluster.task(_Share, held[name], cluster.held(_within(matches, place))))
        task = cluster.task(_map_block, blocks[corner], cluster.held(place), x.shape, seed, *arguments)
        mapped[corner] = da.from_delayed(task, tuple(each.stop - each.start for each in place), dtype)
    return _like(x, da.block(mapped.tolist()))


def _like(x: UserInput, values: UserInput) -> UserInput:
    """Without x's encoding, whose packed integers might not reach the new values."""
    mapped = x.copy(data=values)
    mapped.encoding = {}
    return mapped


def _on_host(dist: MixtureQuantile) -> Member:
    return jax.tree.map(np.asarray, dist._member().whole())


def _matches(x: UserInput, dist: MixtureQuantile, name: str) -> list[_Match]:
    """A batch without labels lies along the cube's last dimensions, as it would broadcast."""
    shape = dist.batch_shape
    axes = axes_of(dist._labels)
    if axes and all(axis and axis.title is not None for axis in axes):
        return [_match(x, axis, name) for axis in axes if axis]
    if len(shape) > x.ndim or any(n not in (1, m) for n, m in zip(shape[::-1], x.shape[::-1], strict=False)):
        raise ValueError(
            f"{name} has the batch shape {shape}, which doesn't lie along the last of x's {dict(x.sizes)}."
        )
    first = x.ndim - len(shape)
    if any(axes):
        titled = [axis and axis._replace(title=x.dims[n]) for n, axis in enumerate(axes, first)]
        if all(titled):
            return [_match(x, axis, name) for axis in titled if axis]
    return [_Match(n, np.arange(x.shape[n]) % size, False) for n, size in enumerate(shape, first)]


def _match(x: UserInput, axis: LabelledAxis, name: str) -> _Match:
    import pandas as pd

    coordinate = _coordinate(x, axis.title, name)
    if axis.title in x.dims and axis.title not in x.indexes:
        if len(coordinate) != len(axis.labels):
            raise ValueError(f"x has no coordinate {axis.title!r}, and its length there is not that of {name}.")
        return _Match(x.dims.index(axis.title), np.arange(len(coordinate)), False)
    labels = np.ravel(coordinate)
    positions = pd.Index(axis.labels).get_indexer(labels)
    if (positions < 0).any():
        raise ValueError(
            f"x has {axis.title} = {labels[positions < 0][0]}, which {name} lacks: it has {axis}. Regrid x, or select "
            "the part of it that was fitted."
        )
    return _Match(x.dims.index(coordinate.dims[0]) if coordinate.ndim else -1, positions, axis.title not in x.dims)


def _coordinate(x: UserInput, title: Hashable, name: str) -> UserInput:
    """A dimension, another coordinate, or a part of a date, as `groupby("time.month")` names one."""
    for candidate in (title, *(f"{dimension}.{title}" for dimension in x.coords)):
        try:
            if (coordinate := x[candidate]).ndim <= 1:
                return coordinate
        except (KeyError, AttributeError):
            continue
    raise ValueError(
        f"{name} is fitted by {title!r}, but x has no such coordinate. Its dimensions are {x.dims}. If that is a "
        f"grouping of your own, give each step its group, as in x.assign_coords({title}=('time', groups))."
    )


def _cut(members: Member, matches: list[_Match], place: tuple[slice, ...]) -> Member:
    """The members of a block's own cells, in its order, and of every group."""
    for axis, match in enumerate(matches):
        if not match.is_grouping:
            positions = match.positions[place[match.axis]]
            members = jax.tree.map(lambda leaf, axis=axis, positions=positions: leaf.take(positions, axis), members)
    return members


def _within(matches: list[_Match], place: tuple[slice, ...]) -> list[_Match]:
    return [
        match._replace(positions=match.positions[place[match.axis]]) if match.axis >= 0 else match for match in matches
    ]


def _map_block(
    values: np.ndarray, place: tuple[slice, ...], shape: Shape, seed: int | None, source: _Share, target: _Share
) -> np.ndarray:
    """One group at a time, such as all the Januaries."""
    groupings = [
        match for share in (source, target) for match in share.matches if match.is_grouping and match.axis >= 0
    ]
    runs = []
    for axis, size in enumerate(values.shape):
        codes = [np.zeros(size, int), *(match.positions for match in groupings if match.axis == axis)]
        group = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
        runs.append([np.flatnonzero(group == n) for n in range(group.max(initial=-1) + 1)])

    mapped = np.empty(values.shape, float_dtype(values, source.members.loc, target.members.loc))
    for steps in itertools.product(*runs):
        index = np.ix_(*steps)
        shares = (
            None
            if seed is None
            else _uniform(seed, [n + each.start for n, each in zip(index, place, strict=True)], shape)
        )
        mapped[index] = map_values(values[index], _lined_up(source, steps), _lined_up(target, steps), shares)
    return mapped


def _lined_up(share: _Share, steps: tuple[np.ndarray, ...]) -> MixtureQuantile:
    """The members for these steps of the block, with an axis for each of the block's."""
    grid = np.ix_(*steps)
    index = tuple(
        np.full((1,) * len(steps), match.positions[steps[match.axis][0] if match.axis >= 0 else 0])
        if match.is_grouping
        else grid[match.axis]
        for match in share.matches
    )
    return MixtureQuantile._unchecked(**jax.tree.map(lambda leaf: leaf[index], share.members)._asdict())


def _uniform(seed: int, index: list[np.ndarray], shape: Shape) -> np.ndarray:
    """SplitMix64 at each value's place in the whole cube. So a draw doesn't depend on how the cube is cut."""
    state = np.uint64(seed) + np.ravel_multi_index(index, shape).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state ^ (state >> np.uint64(31))) * 2.0**-64
