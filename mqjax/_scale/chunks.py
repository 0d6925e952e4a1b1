"""A panel taken one chunk at a time.

Each chunk's result is copied to the host before the next chunk is read, and the results are joined at the end. The
warnings of the chunks are held back, so that the caller gets one, about the whole panel.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from mqjax._data import cubes, tables
from mqjax._data.arrays import as_count
from mqjax._data.pairing import axes_in
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.batched import Batched
from mqjax._runtime.types import EitherArray, Shape, Tree, UserInput
from mqjax._runtime.warning import holding_back, warn
from mqjax._scale.checks import check_function, check_panel, check_rows, has_labels, is_fit, judged
from mqjax._scale.joining import concatenate, end_to_end

T = TypeVar("T")

_CHUNK_VALUES = 2**23  # 64 MB in float64


def _chunks(panel: UserInput, chunk_size: int | None) -> tuple[Iterator[UserInput], int | None]:
    """The chunks, and the number of series if that is known."""
    if isinstance(panel, str | os.PathLike):
        if not os.fspath(panel).endswith(".npy"):
            raise ValueError(f"Only a .npy file can be mapped, not {os.fspath(panel)!r}. Pass an iterator of chunks.")
        panel = np.load(panel, mmap_mode="r")
    if not hasattr(panel, "shape"):
        if isinstance(panel, Mapping) or type(panel).__name__.endswith("GroupBy") or not isinstance(panel, Iterable):
            raise TypeError(
                f"panel must be an array, a .npy file or an iterable of chunks, not {type(panel).__name__}."
            )
        if chunk_size is not None:
            raise ValueError("An iterable's chunks are taken as they come, so it takes no chunk_size.")
        return iter(panel), None
    axis, take = _slicing(panel)
    count = panel.shape[axis]
    step = _default_chunk_size(panel.shape, axis) if chunk_size is None else as_count(chunk_size, "chunk_size", 1)
    starts = range(0, max(count, 1), step)  # an empty panel is one empty chunk, so that there is a result
    return (take(slice(start, start + step)) for start in starts), count


def _slicing(panel: UserInput) -> tuple[int, Callable[[slice], UserInput]]:
    """The axis that the series lie along, and what takes some of them. A labelled panel's chunks keep their labels."""
    if tables.is_pandas(panel, "DataFrame"):
        return 1, lambda some: panel.iloc[:, some]
    if (table := tables.as_table(panel)) is not None:
        return 1, lambda some: table[:, some].to_native()
    check_panel(panel)
    if not cubes.is_cube(panel):
        return 0, lambda some: np.asarray(panel[some])
    along = next(name for name in panel.dims if name != "time")
    numbered = panel if along in panel.indexes else panel.assign_coords({along: np.arange(panel.sizes[along])})
    return panel.dims.index(along), lambda some: numbered.isel({along: some})


def _default_chunk_size(shape: Shape, axis: int) -> int:
    values_in_row = max(1, math.prod(shape[:axis] + shape[axis + 1 :]))
    return max(1, _CHUNK_VALUES // values_in_row)


def _join(parts: list[T]) -> T:
    """The chunks' results as one, along their first axis."""

    def join_nodes(*nodes: Tree) -> Tree:
        return concatenate(nodes) if has_labels(nodes[0]) else end_to_end(*nodes)

    return jax.tree.map(join_nodes, *parts, is_leaf=has_labels)


def _on_host(node: Tree) -> Tree:
    """A distribution's labels are no part of its tree."""
    fetched = jax.tree.map(_fetch, node)
    return fetched._labelled(node._labels) if isinstance(node, MixtureQuantile) else fetched


def _fetch(leaf: EitherArray) -> np.ndarray:
    is_local = getattr(leaf, "is_fully_addressable", True)
    # A copy, because the leaf may be a view of a buffer that the next chunk is read into.
    array = np.array(leaf if is_local else multihost_utils.process_allgather(leaf, tiled=True))
    if array.dtype.kind in "OSUTMm":
        raise TypeError(
            f"function must return fits or arrays of numbers, but its {type(leaf).__name__} holds other things. Return "
            "the fit, and make a table of the joined result, as with its to_frame()."
        )
    return array


def _rows_of(part: Tree, chunk: UserInput, expected: int | None, earlier: list[Tree]) -> int:
    """How many series a chunk's result has, once it is seen to fit the chunk and the results before it."""
    has_rows = isinstance(chunk, np.ndarray | jax.Array | list) and len(chunk) > 0
    check_rows(part, len(chunk) if has_rows else expected)
    leaves = jax.tree.leaves(part)
    rows = len(leaves[0]) if leaves else 0
    check_rows(part, rows)
    if earlier and _outline(part) != _outline(earlier[0]):
        raise ValueError(
            "The function's results for two chunks differ in more than their first axis, so they can't be joined. "
            "Use one basis throughout, and put the series on the first axis."
        )
    return rows


def _check_series(part: Tree, chunk: UserInput, total: int | None) -> None:
    """A labelled panel was cut across its series. A function that takes its samples that way would see only parts."""
    if total is None or not (own := axes_in(chunk)) or not (axes := axes_in(getattr(part, "_labels", None))):
        return
    cut, first = own[_slicing(chunk)[0]], axes[0]
    if cut is None or first is None:
        return
    has_other_title = bool(cut.title) and cut.title != first.title
    if has_other_title or list(cut.labels) != first.labels:
        raise ValueError(
            "stream cuts a table into columns, and a DataArray along its first dimension other than time, but the "
            "function's series lie along another axis. Transpose the panel."
        )


def _length(chunk: UserInput) -> int | None:
    return chunk.shape[_slicing(chunk)[0]] or None


def _outline(result: Tree) -> tuple[object, list[Shape]]:
    """What must be the same in every chunk's result. Of a fit, that is only its distribution's, and never a label."""

    def shown(node: Tree) -> Tree:
        return node.dist if is_fit(node) else node._replace(_labels=None) if isinstance(node, Batched) else node

    public = jax.tree.map(shown, result, is_leaf=has_labels)
    return jax.tree.structure(public), [leaf.shape[1:] for leaf in jax.tree.leaves(public)]


def _one_warning(result: Tree, of_chunks: list[str]) -> str:
    """What the joined result warns of, and then whatever only the chunks did. It is empty if all is well."""
    overall: list[str] = []
    with holding_back(overall):
        judged(result)
    # Only the chunks' own warnings know of a fit that the function didn't return, or of the data before rounding.
    if not overall:
        unsaid = of_chunks
    elif "barely" in overall[0]:
        unsaid = []
    else:
        unsaid = [message for message in of_chunks if "barely resolve" in message]
    if unsaid:
        overall.append(f"The chunks gave {len(unsaid)} warnings. The first: {unsaid[0]}")
    return " ".join(overall)


def stream(
    function: Callable[[UserInput], T], panel: UserInput, *, chunk_size: int | None = None, progress: bool = True
) -> T:
    """Apply `function` to one chunk of series at a time, and join the results. Only they stay in memory.

    Failures give one warning, at the end. If anything raises, or you interrupt it, the exception's
    `partial_result` holds the result for the chunks before.

    Args:
        function: From a chunk to a fit, or to any pytree of arrays with the series on their first axis.
        panel: The path of a `.npy` file, which is mapped; any array with one series a row that can be sliced, such as
            a `np.memmap` or an HDF5 data set; a table, with one series a column; a DataArray, which is cut along its
            first dimension other than time; or an iterable of chunks, each in any form that `function` takes.
        chunk_size: The length of a chunk, along the axis that is cut. By default, as many as hold 8 million values.
        progress: Whether to show a bar on standard error.

    >>> chunks = (np.arange(6.0).reshape(2, 3) + shift for shift in (0, 10))
    >>> print(mq.stream(lambda y: mq.fit(y, bases.Uniform()), chunks, progress=False).dist.quantile(0.5).round())
    [ 1.  4. 11. 14.]
    """
    from tqdm.auto import tqdm  # here, so that importing mqjax stays quick

    check_function(function)
    chunks, total = _chunks(panel, chunk_size)
    parts: list[T] = []
    messages: list[str] = []
    done = 0
    try:
        with tqdm(total=total, unit=" series", disable=not progress) as bar, holding_back(messages):
            for chunk in chunks:
                part = jax.tree.map(_on_host, function(chunk), is_leaf=has_labels)
                rows = _rows_of(part, chunk, None if total is None else _length(chunk), parts)
                _check_series(part, chunk, total)
                parts.append(part)
                done += rows
                bar.update(rows)
    except (Exception, KeyboardInterrupt) as error:
        error.partial_result = _join(parts) if parts else None  # type: ignore[union-attr]
        error.add_note(f"mq.stream had finished {done:,} series. This exception's partial_result holds their result.")
        raise
    if not parts:
        raise ValueError("The iterable gave no chunk. An iterator can be read only once, so make a new one.")
    result = _join(parts)
    if message := _one_warning(result, messages):
        warn(message, stacklevel=2)
    return result
