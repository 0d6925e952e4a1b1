"""A panel taken one chunk at a time."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from mqjax._data.arrays import as_count
from mqjax._data.labels import Names
from mqjax._fit.result import Fit, FitWarning, labelled
from mqjax._scale.checks import check_function, check_panel, check_rows, is_fit, warn, within_range

T = TypeVar("T")

_CHUNK_VALUES = 2**23


def _chunks(panel: Any, chunk_size: int | None) -> tuple[Iterator[Any], int | None]:
    """The chunks, and the number of series if that is known."""
    if isinstance(panel, str | os.PathLike):
        if not os.fspath(panel).endswith(".npy"):
            raise ValueError(f"Only a .npy file can be mapped, not {os.fspath(panel)!r}. Pass an iterator of chunks.")
        panel = np.load(panel, mmap_mode="r")
    if not hasattr(panel, "shape"):
        if isinstance(panel, Mapping) or not isinstance(panel, Iterable):
            raise TypeError(
                f"panel must be an array, a .npy file or an iterable of chunks, not {type(panel).__name__}."
            )
        if chunk_size is not None:
            raise ValueError("An iterable's chunks are taken as they come, so it takes no chunk_size.")
        return iter(panel), None
    check_panel(panel)
    fitting = max(1, _CHUNK_VALUES // max(1, math.prod(panel.shape[1:])))
    step, count = fitting if chunk_size is None else as_count(chunk_size, "chunk_size", 1), panel.shape[0]
    return (np.asarray(panel[start : start + step]) for start in range(0, max(count, 1), step)), count


def _concatenate(*leaves: np.ndarray) -> jax.Array:
    return jnp.asarray(within_range(np.concatenate(leaves)))


def _join(*nodes: Any) -> Any:
    if not is_fit(nodes[0]):
        return _concatenate(*nodes)
    length = max((fit._record.length for fit in nodes), key=lambda each: each or 0)

    def aligned(fit: Fit) -> Fit:
        counts: Any = fit._record.counts
        if counts is not None:  # absent values come last
            counts = np.pad(counts, [(0, 0)] * (counts.ndim - 1) + [(0, length - counts.shape[-1])])
        return labelled(fit, None)._replace(_record=fit._record._replace(length=length, counts=counts))

    whole = jax.tree.map(_concatenate, *map(aligned, nodes))
    if whole.status.ndim > 1 or any(fit._labels is None for fit in nodes):
        return whole
    return labelled(whole, Names((label for fit in nodes for label in fit.labels), nodes[0]._labels.names.titles))


def _fetch(leaf: Any) -> np.ndarray:
    whole = getattr(leaf, "is_fully_addressable", True)
    # A copy, because the leaf may be a view of a buffer that the next chunk is read into.
    return np.array(leaf if whole else multihost_utils.process_allgather(leaf, tiled=True))


def _rows_of(part: Any, chunk: Any, earlier: list[Any]) -> int:
    """How many series a chunk's result has, once it is seen to fit the chunk and the results before it."""
    leaves = jax.tree.leaves(part)
    check_rows(part, len(chunk) if isinstance(chunk, np.ndarray | jax.Array | list) and len(chunk) else None)
    check_rows(part, rows := len(leaves[0]) if leaves else 0)

    def outline(result: Any) -> Any:
        public = jax.tree.map(lambda node: node.dist if is_fit(node) else node, result, is_leaf=is_fit)
        return jax.tree.structure(public), [leaf.shape[1:] for leaf in jax.tree.leaves(public)]

    if earlier and outline(part) != outline(earlier[0]):
        raise ValueError(
            "The function's results for two chunks differ in more than their first axis, so they can't be joined. "
            "Use one basis throughout, and put the series on the first axis."
        )
    return rows


@contextlib.contextmanager
def _collecting(messages: list[str]) -> Iterator[None]:
    """Hold back the warnings of fits, and let all others through."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        show = warnings.showwarning
        warnings.showwarning = lambda message, kind, *rest, **more: (  # type: ignore[assignment]
            messages.append(str(message)) if kind is FitWarning else show(message, kind, *rest, **more)
        )
        yield


def stream(function: Callable[[Any], T], panel: Any, *, chunk_size: int | None = None, progress: bool = True) -> T:
    """Apply `function` to one chunk of series at a time, and join the results. Only they stay in memory.

    Failures give one warning, at the end. If anything raises, or you interrupt it, the exception's
    `partial_result` holds the result for the chunks before.

    Args:
        function: From a chunk to a fit, or to any pytree of arrays with the series on their first axis.
        panel: The path of a `.npy` file, which is mapped; any array with one series a row that can be sliced, such as
            a `np.memmap` or an HDF5 data set; or an iterable of chunks, each in any form that `function` takes.
        chunk_size: The rows in a chunk of an array. By default, as many as hold 8 million values.
        progress: Whether to show a bar on standard error.

    >>> chunks = (np.arange(6.0).reshape(2, 3) + shift for shift in (0, 10))
    >>> print(mq.stream(lambda y: mq.fit(y, bases.Uniform()), chunks, progress=False).dist.quantile(0.5).round())
    [ 1.  4. 11. 14.]
    """
    from tqdm.auto import tqdm  # numpyro depends on it

    check_function(function)
    chunks, total = _chunks(panel, chunk_size)
    parts: list[Any] = []
    messages: list[str] = []
    done = 0
    try:
        with tqdm(total=total, unit=" series", disable=not progress) as bar, _collecting(messages):
            for chunk in chunks:
                part = jax.tree.map(_fetch, function(chunk))
                rows = _rows_of(part, chunk, parts)
                parts.append(part)
                done += rows
                bar.update(rows)
    except (Exception, KeyboardInterrupt) as error:
        error.partial_result = jax.tree.map(_join, *parts, is_leaf=is_fit) if parts else None  # type: ignore[union-attr]
        error.add_note(f"mq.stream had finished {done:,} series. This exception's partial_result holds their result.")
        raise
    if not parts:
        raise ValueError("The iterable gave no chunk. An iterator can be read only once, so make a new one.")
    result = jax.tree.map(_join, *parts, is_leaf=is_fit)
    overall: list[str] = []
    with _collecting(overall):
        warn(result)
    # Only the chunks' own warnings know of a fit that the function didn't return, or of the data before rounding.
    unsaid = [each for each in messages if not overall or ("barely resolve" in each and "barely" not in overall[0])]
    if unsaid:
        overall.append(f"The chunks gave {len(unsaid)} warnings. The first: {unsaid[0]}")
    if overall:
        warnings.warn(" ".join(overall), FitWarning, stacklevel=2)
    return result
