"""Turning what users pass into real arrays, with errors that name the argument."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._data import columns
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.pytree import Constant, Parameter, is_traced


def as_real(value: Any, name: str) -> Any:
    """A JAX array if `value` holds any, else a NumPy array. Masked entries, nulls and None become NaN."""
    if type(value) is np.ndarray or isinstance(value, jax.Array):
        array: Any = value
    elif isinstance(value, float | int):
        array = np.asarray(value)
    elif isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_real(value.data, name))
    elif isinstance(value, list | tuple):
        array = _from_list(value, name)
    elif columns.is_frame(value):
        array = columns.from_frame(value, name)
    elif columns.is_column(value):
        array = columns.from_column(value, name)
    else:
        array = _rectangular(value, name)
    if array.dtype == object and value is not None:
        array = columns.from_objects(array, name)
    if getattr(array.dtype, "kind", "V") in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    other = f"a {type(value).__name__}; pass a number or an array of numbers"
    columns.refuse(name, columns.NOT_REAL.get(getattr(array.dtype, "kind", "V"), other))


@with_defaults
def _from_list(items: Any, name: str) -> Any:
    kinds = set(map(type, items))
    if kinds <= {float, int}:
        return np.asarray(items)
    if not all(issubclass(kind, np.generic | float | int | str) or columns.is_null(kind) for kind in kinds):
        # NumPy would drop a row's mask, and read a categorical row as its values.
        given, items = items, [as_real(item, name) if _is_row(item) else item for item in items]
        if is_traced(items):
            return jnp.asarray(_private_leaves(given))
    if any(map(columns.is_null, kinds)):
        items = [np.nan if columns.is_null(type(item)) else item for item in items]
    return _rectangular(items, name)


def _private_leaves(items: Any) -> Any:
    return jax.tree.map(lambda leaf: private(leaf) if isinstance(leaf, np.ndarray) else leaf, items)


def _is_row(item: Any) -> bool:
    return not isinstance(item, jax.Array) and np.iterable(item)


def _rectangular(value: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal lengths; pass a rectangular array.") from error


def private(array: Any, dtype: Any = None) -> Any:
    """An array that its owner can't change afterwards: a copy, unless it belongs to JAX and so is immutable.

    On a CPU, JAX may keep a NumPy array's own memory, and may read it after the call that took it has returned. So
    a user's array passes through here, or through some other copy, on its way to JAX.
    """
    return array if array is None or isinstance(array, jax.Array) else np.array(array, dtype)


def to_jax(array: Any, dtype: Any = None) -> jax.Array:
    """`jnp.asarray`, sharing no memory with a NumPy array."""
    return jnp.asarray(private(array, dtype), dtype)


@functools.cache
def _is_floating(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def float_dtype(*arrays: Any) -> np.dtype:
    """float32 if every array with a precision of its own is float32 or narrower, else JAX's default float."""
    sizes = [
        array.dtype.itemsize
        for array in arrays
        if hasattr(array, "dtype") and _is_floating(array.dtype) and not getattr(array, "weak_type", 0)
    ]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64))


def as_parameter(value: Any, name: str) -> Parameter:
    """JAX arrays become floating-point leaves, and everything else a `Constant`."""
    array = as_real(value, name)
    if isinstance(value, list | tuple) and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(_private_leaves(value))
    if not isinstance(array, jax.Array):
        return Constant(array)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def require(array: Any, holds: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise `ValueError`, quoting the first offender, unless `holds` for every entry. Traced arrays pass."""
    if isinstance(array, jax.core.Tracer):
        return
    values = np.asarray(array)
    good = np.asarray(holds(values))
    if not good.all():
        raise ValueError(f"{message} Got {values[~good].flat[0]}.")


def as_count(value: Any, name: str, minimum: int) -> int:
    """A Python integer of at least `minimum`. Counts set array shapes, so they can't be traced."""
    try:
        count = operator.index(None if isinstance(value, bool) else value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be a plain integer, known before tracing, but got {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {count}.")
    return count
