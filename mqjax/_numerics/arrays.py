"""Turning what users pass into real arrays, with errors that name the argument."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._numerics.pytree import Constant, Parameter, is_traced

_NOT_REAL = {
    "c": "complex values; pass their real part or their modulus",
    "M": "dates; convert them to numbers, such as days since a start",
    "m": "durations; divide them by a unit, such as np.timedelta64(1, 's')",
    "U": "text; convert it to numbers first",
    "S": "text; convert it to numbers first",
}


def as_real(value: Any, name: str) -> Any:
    """A JAX array if `value` holds any, else a NumPy array. Masked entries and None become NaN."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    elif isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_real(value.data, name))
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} has rows of unequal lengths; pass a rectangular array.") from error
    if array.dtype == object and value is not None:
        array = _from_objects(array, name)
    if array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    cause = _NOT_REAL.get(array.dtype.kind, f"a {type(value).__name__}; pass a number or an array of numbers")
    raise TypeError(f"{name} must be real numbers, but got {cause}.")


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    if any(isinstance(item, str | bytes) for item in array.flat):  # NumPy would parse "1.5" silently
        raise TypeError(f"{name} must be real numbers, but got {_NOT_REAL['U']}.")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers ({error}); pass a number or an array of numbers.") from error


def float_dtype(*arrays: Any) -> np.dtype:
    """float32 if every array with a precision of its own is float32 or narrower, else JAX's default float."""
    sizes = [
        array.dtype.itemsize
        for array in arrays
        if hasattr(array, "dtype") and jnp.issubdtype(array.dtype, jnp.floating) and not getattr(array, "weak_type", 0)
    ]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64))


def as_parameter(value: Any, name: str) -> Parameter:
    """JAX arrays become floating-point leaves, and everything else a `Constant`."""
    array = as_real(value, name)
    if isinstance(value, list | tuple) and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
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


def broadcast_shapes(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """`np.broadcast_shapes`, with the arguments' names in its error."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"These shapes must broadcast together: {listed}. Add or align an axis.") from None
