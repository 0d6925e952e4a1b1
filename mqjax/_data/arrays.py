"""Turning what users pass into real arrays, with errors that name the argument."""

from __future__ import annotations

import datetime
import functools
import operator
from collections.abc import Callable
from types import UnionType
from typing import NoReturn, overload

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from mqjax._data import tables, text
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.light import as_jax
from mqjax._runtime.placement import for_checking
from mqjax._runtime.pytree import Constant, Parameter, is_traced
from mqjax._runtime.types import EitherArray, UserInput

# NumPy would turn each of these into a float without complaint, or complain without naming the cause.
_NOT_REAL: dict[type | UnionType, str] = {
    datetime.timedelta | np.timedelta64: "durations; divide them by a unit, such as np.timedelta64(1, 's')",
    datetime.date | datetime.time | np.datetime64: "dates or times; convert them to numbers, such as days",
    complex | np.complexfloating: "complex values; pass their real part or their modulus",
}


def as_real(value: UserInput, name: str) -> EitherArray:
    """A JAX array if `value` holds any, else a NumPy array. Masked entries, nulls and None become NaN.

    Booleans and integers keep their type. Anything that is not real raises a `TypeError` with the argument's name.
    """
    array = _as_array(value, name)
    kind = getattr(array.dtype, "kind", "V")  # the type of a JAX random key has none
    if kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if kind == "V" or value is None:
        _refuse(name, f"a {type(value).__name__}; pass a number or an array of numbers")
    return _from_objects(np.asarray(array), name)


def _refuse(name: str, cause: str) -> NoReturn:
    raise TypeError(f"{name} must be real numbers, but got {cause}.")


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """float64, with NaN for None and pandas' NA."""
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        _refuse(name, f"text, such as {text.first_not_plain(array.ravel().tolist())!r}. {text.TO_NUMBERS}")
    nulls = set(filter(tables.is_null, kinds))
    for kind in kinds - nulls:
        for group, cause in _NOT_REAL.items():
            if issubclass(datetime.date if kind.__name__ == "Period" else kind, group):
                _refuse(name, cause)
        if not hasattr(kind, "__float__"):
            _refuse(name, f"a {kind.__name__}; pass a number or an array of numbers")
    if nulls:
        missing = np.fromiter((type(item) in nulls for item in array.flat), bool, array.size)
        array = np.where(missing.reshape(array.shape), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be real numbers ({error}); pass a number or an array of numbers.") from error


def _from_column(column: nw.Series, name: str) -> np.ndarray:
    """Floats, which are float32 only if the column is, whether or not there are nulls."""
    if (label := tables.name_of(column)) is not None:
        name = f"{name} (column {label!r})"
    if tables.is_categorical(column):
        _refuse(name, "a categorical column; cast it to numbers if its categories are quantities")
    values = np.asarray(as_real(tables.values_of(column), name))
    return values if values.dtype.kind == "f" and not column.dtype.is_integer() else values.astype(np.float64)


def _from_table(table: nw.DataFrame, name: str) -> np.ndarray:
    """As (rows, columns)."""
    types = set(table.schema.dtypes())
    if table.columns and (types <= {nw.Float64(), nw.Int64()} or types == {nw.Float32()}):
        values = table.to_numpy()  # thousands of columns are slow to visit one by one
        if values.dtype != object:
            return values.astype(np.float32 if nw.Float32() in types else np.float64, copy=False)
    columns = [_from_column(column, name) for column in tables.columns_of(table)]
    if any(column.ndim != 1 for column in columns):
        _refuse(name, "a table with a column of arrays; pass that column alone")
    return np.stack(columns).T if columns else np.empty((len(table), 0))


def _as_array(value: UserInput, name: str) -> EitherArray:
    """An array of any type. The commonest inputs are tried first."""
    if type(value) is np.ndarray or isinstance(value, jax.Array):
        return value
    if isinstance(value, float | int):
        return np.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_real(value.data, name))
    if isinstance(value, list | tuple):
        return _from_list(value, name)
    if (table := tables.as_table(value)) is not None:
        return _from_table(table, name)
    if (column := tables.as_column(value)) is not None:
        return _from_column(column, name)
    return _rectangular(value, name)


@with_defaults
def _from_list(items: UserInput, name: str) -> EitherArray:
    """A list or a tuple, of numbers, nulls or rows."""
    kinds = set(map(type, items))
    if kinds <= {float, int}:
        return np.asarray(items)
    if not all(map(_is_scalar_type, kinds)):
        # NumPy would drop a row's mask, and read a categorical row as its values.
        rows = [as_real(item, name) if _is_row(item) else item for item in items]
        if is_traced(rows):
            return jnp.asarray(_private_leaves(items))
        items = rows
    if any(map(tables.is_null, kinds)):
        items = [np.nan if tables.is_null(type(item)) else item for item in items]
    return _rectangular(items, name)


def _is_scalar_type(kind: type) -> bool:
    return issubclass(kind, np.generic | float | int | str) or tables.is_null(kind)


def _is_row(item: UserInput) -> bool:
    return not isinstance(item, jax.Array) and np.iterable(item)


def _private_leaves(items: UserInput) -> UserInput:
    return jax.tree.map(lambda leaf: private(leaf) if isinstance(leaf, np.ndarray) else leaf, items)


def _rectangular(value: UserInput, name: str) -> np.ndarray:
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal lengths; pass a rectangular array.") from error


@overload
def private(array: None, dtype: DTypeLike | None = None) -> None: ...
@overload
def private(array: jax.Array, dtype: DTypeLike | None = None) -> jax.Array: ...
@overload
def private(array: UserInput, dtype: DTypeLike | None = None) -> EitherArray: ...
def private(array: UserInput, dtype: DTypeLike | None = None) -> EitherArray | None:
    """An array that its owner can't change afterwards: a copy, unless it belongs to JAX and so is immutable.

    On a CPU, JAX may keep a NumPy array's own memory, and may read it after the call that took it has returned. So
    a user's array passes through here, or through some other copy, on its way to JAX.
    """
    return array if array is None or isinstance(array, jax.Array) else np.array(array, dtype)


def to_jax(array: UserInput, dtype: DTypeLike | None = None) -> jax.Array:
    """`jnp.asarray`, sharing no memory with a NumPy array, and compiling nothing for one."""
    return as_jax(array if isinstance(array, jax.Array) else np.asarray(array), dtype=dtype)


@functools.cache
def _is_floating(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def float_dtype(*arrays: UserInput) -> np.dtype:
    """float32 if every array with a precision of its own is float32 or narrower, else JAX's default float."""
    sizes = [
        array.dtype.itemsize
        for array in arrays
        if isinstance(getattr(array, "dtype", None), np.dtype)  # a table's column may have a type of its own
        and _is_floating(array.dtype)
        and not getattr(array, "weak_type", 0)
    ]
    is_single = bool(sizes) and max(sizes) <= 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if is_single else np.float64))


def as_parameter(value: UserInput, name: str) -> Parameter:
    """JAX arrays become floating-point leaves, and everything else a `Constant`."""
    array = as_real(value, name)
    if isinstance(value, list | tuple) and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(_private_leaves(value))
    if not isinstance(array, jax.Array):
        return Constant(array)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


@with_defaults
def require(array: ArrayLike, holds: Callable[[UserInput], ArrayLike], message: str) -> None:
    """Raise `ValueError`, quoting the first offender, unless `holds` for every entry. Traced arrays pass.

    If `holds` is written with operators alone, a large array on an accelerator is checked there.
    """
    if isinstance(array, jax.core.Tracer):
        return
    values = for_checking(array)
    good = holds(values)
    if not np.all(good):
        raise ValueError(f"{message} Got {np.asarray(values)[~np.asarray(good)].flat[0]}.")


def as_count(value: UserInput, name: str, minimum: int) -> int:
    """A Python integer of at least `minimum`. Counts set array shapes, so they can't be traced."""
    try:
        count = operator.index(None if isinstance(value, bool) else value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be a plain integer, known before tracing, but got {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {count}.")
    return count
