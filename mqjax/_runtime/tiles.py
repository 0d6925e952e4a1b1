"""Calls outside `jit`, cut into tiles of one shape, so that a new length or batch size compiles nothing.

The work is a table with a row for each member and a column for each point. NumPy cuts it into tiles, and fills those at
its borders with repeats. One small program then runs on each, in cache and on every core.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from mqjax._runtime import blocks, device
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.sharding import is_spread
from mqjax._runtime.types import Tree

T = TypeVar("T")

# A tile takes some hundreds of microseconds. That is little for a call with one point, and much beside a dispatch.
_MOST_SLOTS = 4096
_LEAST_SLOTS = 16
_WORK_IN_TILE = 2**16
_POINTS = 128
_SHARED_POINTS = 8
_MEMBERS_ALONE = 32

# A call with more tiles than this takes a noticeable time, and may be worth compiling a tile that suits it better.
_MANY_TILES = 256
_LARGER = 16
# What a tile costs beside its slots, in slots: for its dispatch, and for setting up each member.
_DISPATCH = 1024
_SET_UP = 32
_MOST_SLOTS_FROM_AFAR = 2**20  # on an accelerator, more are not worth the journey through the host


class Tile(NamedTuple):
    members: int
    points: int

    def needed(self, members: int, points: int) -> int:
        return math.ceil(members / self.members) * math.ceil(points / self.points)


@jax.jit
def _nothing() -> int:
    return 0


def can_tile(arguments: Tree, slots: int) -> bool:
    """Whether these arguments are at hand, on one device, with no caller compiling the call."""
    leaves = jax.tree.leaves(arguments)
    if not slots or is_traced(leaves) or any(map(is_spread, leaves)) or is_traced(_nothing()):
        return False
    return device.is_cpu(leaves) or slots <= _MOST_SLOTS_FROM_AFAR


def _slots(work: int) -> int:
    """The size of a tile whose slots each cost this much."""
    return int(np.clip(2 ** math.floor(math.log2(_WORK_IN_TILE / work)), _LEAST_SLOTS, _MOST_SLOTS))


def for_own_points(members: int, points: int, work: int) -> Tile:
    """The tile for members that each have their own points. It is the same for all but very large tables."""
    slots = _slots(work)
    usual = Tile(max(slots // _POINTS, 1), min(slots, _POINTS))
    if usual.needed(members, points) <= _MANY_TILES:
        return usual

    def cost(tile: Tile) -> int:
        return tile.needed(members, points) * (_DISPATCH + tile.members * (_SET_UP + tile.points))

    tall = Tile(slots // 4, 4)
    wide = Tile(1, _LARGER * slots)
    best = min(tall, wide, key=cost)
    return best if 2 * cost(best) < cost(usual) else usual


def for_shared_points(work: int) -> Tile:
    """The tile for members that share their points, and most of the work at each."""
    return Tile(_MOST_SLOTS // 4, max(_SHARED_POINTS * _slots(work) // _MOST_SLOTS, 1))


def for_members(members: int, work: int) -> Tile:
    """The tile for a result that takes no points."""
    usual = max(_MEMBERS_ALONE * _slots(work) // _MOST_SLOTS, 1)
    return Tile(usual if members <= usual * _MANY_TILES else usual * _LARGER, 1)


def run(
    program: Callable[..., T], tile: Tile, members: Tree, points: tuple[np.ndarray, ...], place: jax.Device | None
) -> T:
    """`program(members, *points)` on every tile, joined into NumPy arrays of shape (members, points, ...).

    Args:
        program: Compiled, with results of the tile's shape, followed by any further axes.
        tile: The shape.
        members: NumPy leaves, with the members on their first axis.
        points: Tables of shape (members, points), or vectors that all members share.
        place: The device to run on, or None for the default one.
    """
    leaves, structure = jax.tree.flatten(members)
    rows = len(leaves[0])
    columns = points[0].shape[-1] if points else 1
    across = math.ceil(columns / tile.points)
    # Settings are local to a thread.
    x64 = jax.enable_x64.value
    place = place or jax.default_device.value
    is_cpu = device.is_cpu() if place is None else getattr(place, "platform", place) == "cpu"

    def corner(number: int) -> tuple[int, int]:
        return number // across * tile.members, number % across * tile.points

    def on_tile(number: int) -> T:
        row, column = corner(number)
        own = jax.tree.unflatten(structure, [_window(leaf, 0, row, tile.members) for leaf in leaves])
        tables = [_window(table, 0, row, tile.members) if table.ndim == 2 else table for table in points]
        arguments = [_window(table, table.ndim - 1, column, tile.points) for table in tables]
        with jax.enable_x64(x64), jax.default_device(place), device.forced(cpu=is_cpu):
            return jax.tree.map(np.asarray, program(own, *arguments))

    first = on_tile(0)  # before any thread starts, since it may compile
    whole = jax.tree.map(lambda part: np.empty((rows, columns, *part.shape[2:]), part.dtype), first)

    def store(number: int, result: T) -> None:
        row, column = corner(number)
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(result), strict=True):
            target[row : row + tile.members, column : column + tile.points] = part[: rows - row, : columns - column]

    def on_later_tiles(block: slice) -> None:
        for number in range(block.start + 1, block.stop + 1):
            store(number, on_tile(number))

    store(0, first)
    later = tile.needed(rows, columns) - 1
    blocks.for_rows(on_later_tiles, later, max(math.ceil(later / blocks.cores()), 2))
    return whole


def _window(array: np.ndarray, axis: int, start: int, size: int) -> np.ndarray:
    """A copy of these entries along an axis. Past its end, the last is repeated."""
    return array.take(np.arange(start, start + size), axis, mode="clip")


def committed_device(arguments: Tree) -> jax.Device | None:
    """The device that any of the arrays is bound to."""
    bound = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array) and leaf.committed]
    return next(iter(bound[0].devices())) if bound else None
