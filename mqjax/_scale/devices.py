"""A batch divided between devices.

The series are padded to a multiple of the devices by repeating the last one, so that no device is given data that would
fail. Each device runs the function on its own rows, and the padding is cut from the result.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mqjax._data.arrays import as_real
from mqjax._runtime.programs import MOST_PROGRAMS, Programs
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, UserInput
from mqjax._scale.checks import check_function, check_panel, check_rows, judged, within_range

T = TypeVar("T")

_AXIS = "series"


def shard(function: Callable[..., T], devices: Sequence[jax.Device] | None = None) -> Callable[..., T]:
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
    check_function(function)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices).ravel(), (_AXIS,))
    if not mesh.size:
        raise ValueError("devices is empty. Pass some of jax.devices(), or None for all of them.")
    program = _program(function, mesh)

    def sharded(y: UserInput, *others: UserInput) -> T:
        arrays = _read_arguments(y, others)
        count = len(arrays[0])
        if not count:
            return function(*arrays)
        if is_traced(arrays):
            return program(count, *arrays)
        result = program(count, *(_distribute(array, mesh) for array in arrays))
        return judged(result, arrays[0])

    return sharded


def _read_arguments(y: UserInput, others: tuple[UserInput, ...]) -> list[EitherArray]:
    arrays = [as_real(each, "y" if each is y else "An argument") for each in (y, *others)]
    check_panel(y if hasattr(y, "shape") else arrays[0])
    if any(each.shape[:1] != arrays[0].shape[:1] for each in arrays):
        raise ValueError(
            f"Every argument needs one entry a series on its first axis, but their shapes are "
            f"{[each.shape for each in arrays]}. Let the function close over whatever the series share."
        )
    return arrays


def _program(function: Callable[..., T], mesh: Mesh) -> Callable[..., T]:
    """The compiled function of `(count, *arrays)`, where the arrays hold `count` series and may be padded already."""
    by_series = PartitionSpec(_AXIS)

    def checked(*arrays: Array) -> T:
        result = function(*arrays)
        check_rows(result, len(arrays[0]))
        return result

    def program(count: int, *arrays: Array) -> T:
        on_each_device = jax.shard_map(checked, mesh=mesh, in_specs=by_series, out_specs=by_series, check_vma=False)
        result = on_each_device(*(_padded(array, mesh) for array in arrays))
        return jax.tree.map(lambda leaf: leaf[:count], result)

    return Programs(program, ("count",), MOST_PROGRAMS)


def _padding(count: int, mesh: Mesh) -> int:
    return -count % mesh.size


def _padded(array: Array, mesh: Mesh) -> Array:
    padding = _padding(len(array), mesh)
    if not padding:
        return array
    return jnp.pad(array, [(0, padding)] + [(0, 0)] * (array.ndim - 1), "edge")


def _distribute(array: EitherArray, mesh: Mesh) -> Array:
    """The padded array on the devices. A process reads only the rows of its own devices."""
    sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
    count = len(array)
    size = count + _padding(count, mesh)
    if isinstance(array, jax.Array) and size == count:
        return jax.device_put(array, sharding)

    def read_rows(index: tuple[slice, ...] | None) -> np.ndarray:
        rows = np.arange(size)[slice(None) if index is None else index[0]]
        return within_range(np.asarray(array[rows.clip(max=count - 1)]))

    return jax.make_array_from_callback((size, *array.shape[1:]), sharding, read_rows)
