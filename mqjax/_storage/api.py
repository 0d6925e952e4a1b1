"""`save` and `load`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping

import jax
import numpy as np
from jax.typing import DTypeLike

from mqjax._data.arrays import as_count
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.batched import Batched
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import Tree, UserInput
from mqjax._runtime.warning import warn_caller
from mqjax._sketch.api import Sketch
from mqjax._storage import container
from mqjax._storage.custom import Supplied
from mqjax._storage.decode import decode
from mqjax._storage.encode import encode
from mqjax._storage.labels import encode_label
from mqjax._storage.results import decode_result, encode_result
from mqjax.bases import Custom


def save(path: str | os.PathLike[str], dist: MixtureQuantile | Batched | Sketch) -> None:
    """Write a distribution, a fit, a refinement, a regression or a sketch to exactly this path, with its labels.

    The file is replaced atomically: if saving is interrupted, an earlier one stays whole. It holds numbers and JSON
    but no code, so a `Custom` basis is recorded by its name.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.mq")
    ...     mq.save(path, mq.autofit({"a": [1, 2, 4], "b": [0, 5, 6]}))
    ...     mq.load(path)
    Fit(2 OK, labels=['a', 'b'])
    """
    name = _check_path(path)
    if not isinstance(dist, MixtureQuantile | Batched | Sketch):
        hint = next(
            (f"; save its .{name}" for name in ("model_", "fit") if isinstance(getattr(dist, name, 0), Batched)), ""
        )
        raise TypeError(f"save takes a MixtureQuantile, a fit or a Sketch, but got a {type(dist).__name__}{hint}.")
    if is_traced(dist):
        raise TypeError("A traced result has no values to save. Return it from jit or vmap, and save it outside.")
    try:
        # The first version is enough for a distribution without labels, and earlier releases can read it.
        if isinstance(dist, MixtureQuantile) and not _keeps_labels(dist):
            container.write(name, 1, *encode(dist))
        else:
            container.write(name, container.VERSION, *encode_result(dist))
    except container.Unsavable as error:
        raise ValueError(f"This can't be saved: {error}.") from None


def _keeps_labels(dist: MixtureQuantile) -> bool:
    """A distribution is whole without its labels, so one that can't be written is no reason to refuse it."""
    if dist._labels is None:
        return False
    try:
        for label in (*dist._labels.names.labels, *dist._labels.names.titles):
            encode_label(label)
    except container.Unsavable as error:
        warn_caller(f"The distribution is saved without its labels: {error}.")
        return False
    return True


def load(
    path: str | os.PathLike[str],
    *,
    custom: Supplied | Iterable[Custom] | Custom = (),
    dtype: DTypeLike | None = None,
    max_bytes: int = 2**30,
) -> Tree:
    """Read what `save` wrote, bit for bit. A truncated, corrupt, foreign, newer or oversized file is a `ValueError`.

    Args:
        path: The file.
        custom: The `Custom` bases that it uses: a list of them, or a dict from each name to the basis or its function.
            Each is checked against values and tails that were saved.
        dtype: Convert the arrays to float32 or float64. Without it, float64 is refused while JAX's 64-bit types are
            off, because it would be rounded.
        max_bytes: A larger file is refused unread.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.mq")
    ...     mq.save(path, mq.MixtureQuantile(bases.StudentT(3), loc=1.0, weights=2.0))
    ...     mq.load(path)
    MixtureQuantile(1 + 2 * StudentT(df=3))
    """
    name = _check_path(path)
    supplied = _by_name(custom)
    limit = as_count(max_bytes, "max_bytes", 0)
    precision = None if dtype is None else np.dtype(dtype)
    if precision is not None and precision not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32, float64 or None, but got {precision}.")
    try:
        version, header, arrays = container.read(name, limit)
        converted = [_convert(array, precision, name) if array.dtype.kind == "f" else array for array in arrays]
        return (decode if version == 1 else decode_result)(header, converted, supplied)
    except container.Malformed as error:
        raise ValueError(f"{name} is not a valid mqjax file: {error}. Save it again, or upgrade mqjax.") from None


def _check_path(path: UserInput) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path comes first, and must be text or a Path, but got a {type(path).__name__}.")
    return os.fsdecode(path)


def _by_name(custom: UserInput) -> Supplied:
    if isinstance(custom, Mapping):
        return custom
    is_collection = isinstance(custom, Iterable) and not isinstance(custom, Custom)
    listed = list(custom) if is_collection else [custom]
    if not all(isinstance(each, Custom) for each in listed):
        raise TypeError("custom must be a list of bases.Custom, or a dict from each name to the basis or its function.")
    return {each.name: each for each in listed}


def _convert(array: np.ndarray, dtype: np.dtype | None, path: str) -> np.ndarray:
    """The array in `dtype`, or else in its own precision. It refuses to round unasked, and to overflow."""
    wanted = array.dtype if dtype is None else dtype
    if jax.dtypes.canonicalize_dtype(wanted) != wanted:
        raise ValueError(
            f"Loading {path} needs float64, which JAX would round to float32. Call "
            "jax.config.update('jax_enable_x64', True) first, or pass dtype='float32' to round on purpose."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        converted = array.astype(wanted, copy=False)
    if converted is not array and (np.isinf(converted) & np.isfinite(array)).any():
        raise ValueError(f"{path} holds values too large for float32. Load it as float64, with jax_enable_x64.")
    return converted
