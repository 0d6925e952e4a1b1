"""A batch divided between devices."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mqjax._data.arrays import as_real
from mqjax._runtime.pytree import is_traced
from mqjax._scale.checks import check_function, check_panel, check_rows, warn, within_range

T = TypeVar("T")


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
    check_function(function)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices).ravel(), ("series",))
    if not mesh.size:
        raise ValueError("devices is empty. Pass some of jax.devices(), or None for all of them.")
    spec = PartitionSpec("series")

    def checked(*arrays: Any) -> T:
        result = function(*arrays)
        check_rows(result, len(arrays[0]))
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
            return within_range(np.asarray(array[np.arange(size)[index[0]].clip(max=count - 1)]))

        return jax.make_array_from_callback((size, *array.shape[1:]), NamedSharding(mesh, spec), rows)

    def sharded(y: Any, *others: Any) -> T:
        arrays = [as_real(each, "y" if each is y else "An argument") for each in (y, *others)]
        check_panel(y if hasattr(y, "shape") else arrays[0])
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
        warn(result, arrays[0])
        return result

    return sharded
