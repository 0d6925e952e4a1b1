"""Running any fit over several devices, or over more series than memory holds."""

from __future__ import annotations

import functools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mqjax._fitting.labels import Names
from mqjax._fitting.result import Fit, FitWarning, labelled, warn_of_failures
from mqjax._numerics import columns
from mqjax._numerics.arrays import as_count, as_real
from mqjax._numerics.pytree import is_traced

T = TypeVar("T")

_CHUNK_VALUES = 2**23


def _check_function(function: Any) -> None:
    if not callable(function):
        raise TypeError(
            f"The function comes first, as in mq.autofit or lambda y: mq.fit(y, basis), but got a "
            f"{type(function).__name__}."
        )


def _check_panel(panel: Any) -> None:
    if columns.library_of(panel) or isinstance(panel, np.ma.MaskedArray):
        raise TypeError(
            f"The series must be the rows of a plain array, but got a {type(panel).__name__}. Convert it, with NaN for "
            "missing values and nan_policy='omit'."
        )
    if len(panel.shape) < 2:
        raise ValueError(f"The series must be the rows of an array, but it has shape {panel.shape}. Fit one directly.")


def _check_rows(result: Any, rows: int | None) -> None:
    for leaf in jax.tree.leaves(result):
        if not np.ndim(leaf) or (rows is not None and len(leaf) != rows):
            raise ValueError(
                f"Every array that the function returns must have the series on its first axis, but "
                f"{rows or 'several'} series gave the shape {np.shape(leaf)}. Return the fit, or move that axis first, "
                "as in dist.quantile(levels).T."
            )


def _is_fit(node: Any) -> bool:
    return isinstance(node, Fit)


def _warn(result: Any) -> None:
    for node in jax.tree.leaves(result, is_leaf=_is_fit):
        if _is_fit(node):
            warn_of_failures(node, stacklevel=4)


def shard(function: Callable[..., T], devices: Sequence[Any] | None = None) -> Callable[..., T]:
    """`function`, with the series divided evenly between devices that don't communicate.

    The result takes arrays with the series on their first axis, such as `y` and its weights. Their number need not
    divide evenly. It is compiled, so a series with NaN is flagged rather than refused; and it is differentiable.

    Args:
        function: From such arrays to a fit, or to any pytree of arrays with the series on their first axis.
        devices: By default, those of every process. Each process passes the same arrays, and reads only its own rows.

    >>> fit = mq.shard(lambda y: mq.fit(y, bases.Uniform()))(np.arange(15.0).reshape(5, 3))
    >>> print(fit.dist.quantile(0.5).round())
    [ 1.  4.  7. 10. 13.]
    """
    _check_function(function)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices).ravel(), ("series",))
    if not mesh.size:
        raise ValueError("devices is empty. Pass some of jax.devices(), or None for all of them.")
    spec = PartitionSpec("series")

    def checked(*arrays: Any) -> T:
        result = function(*arrays)
        _check_rows(result, len(arrays[0]))
        return result

    @functools.partial(jax.jit, static_argnums=0)
    def program(count: int, *arrays: Any) -> T:
        padding = -len(arrays[0]) % mesh.size
        padded = (jnp.pad(a, [(0, padding)] + [(0, 0)] * (a.ndim - 1), "edge") if padding else a for a in arrays)
        result = jax.shard_map(checked, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(*padded)
        return jax.tree.map(lambda leaf: leaf[:count], result)

    def distribute(array: Any) -> Any:
        """Padding repeats the last series."""
        count = len(array)
        size = count + -count % mesh.size
        if isinstance(array, jax.Array) and size == count:
            return jax.device_put(array, NamedSharding(mesh, spec))

        def rows(index: Any) -> np.ndarray:
            return np.asarray(array[np.arange(size)[index[0]].clip(max=count - 1)])

        return jax.make_array_from_callback((size, *array.shape[1:]), NamedSharding(mesh, spec), rows)

    def sharded(y: Any, *others: Any) -> T:
        arrays = [as_real(each, "y" if each is y else "An argument") for each in (y, *others)]
        _check_panel(y if hasattr(y, "shape") else arrays[0])
        if any(each.shape[:1] != arrays[0].shape[:1] for each in arrays):
            raise ValueError(
                f"Every argument needs one entry a series on its first axis, but their shapes are "
                f"{[each.shape for each in arrays]}. Let the function close over whatever the series share."
            )
        count = len(arrays[0])
        if not count:
            return function(*arrays)
        if is_traced(arrays):
            return program(count, *arrays)
        result = program(count, *map(distribute, arrays))
        _warn(result)
        return result

    return sharded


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
    _check_panel(panel)
    fitting = max(1, _CHUNK_VALUES // max(1, math.prod(panel.shape[1:])))
    step, count = fitting if chunk_size is None else as_count(chunk_size, "chunk_size", 1), panel.shape[0]
    return (np.asarray(panel[start : start + step]) for start in range(0, max(count, 1), step)), count


def _concatenate(*leaves: np.ndarray) -> jax.Array:
    return jnp.asarray(np.concatenate(leaves))


def _join(*nodes: Any) -> Any:
    if not _is_fit(nodes[0]):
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


def stream(function: Callable[[Any], T], panel: Any, *, chunk_size: int | None = None, progress: bool = True) -> T:
    """Apply `function` to one chunk of series at a time, and join the results. Only they stay in memory.

    One warning at the end counts the series that failed. If anything raises, or you interrupt it, the exception's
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

    _check_function(function)
    chunks, total = _chunks(panel, chunk_size)
    parts, done = [], 0
    try:
        with tqdm(total=total, unit=" series", disable=not progress) as bar, warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            for chunk in chunks:
                part = jax.device_get(function(chunk))
                _check_rows(part, None if total is None else len(chunk))
                rows = len(jax.tree.leaves(part)[0]) if jax.tree.leaves(part) else 0
                _check_rows(part, rows)
                parts.append(part)
                done += rows
                bar.update(rows)
    except (Exception, KeyboardInterrupt) as error:
        error.partial_result = jax.tree.map(_join, *parts, is_leaf=_is_fit) if parts else None  # type: ignore[union-attr]
        error.add_note(f"mq.stream had finished {done:,} series. This exception's partial_result holds their result.")
        raise
    if not parts:
        raise ValueError("The iterable gave no chunk. An iterator can be read only once, so make a new one.")
    result = jax.tree.map(_join, *parts, is_leaf=_is_fit)
    _warn(result)
    return result
