"""Running JAX code at once, in a precision of its own, whatever the caller is tracing."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from mqjax._runtime.defaults import with_defaults

T = TypeVar("T")

_compiling = threading.Lock()  # so that two threads don't each compile the same program


def on_host(array: Any) -> bool:
    """Whether an array is in main memory now, and work on it would run on one CPU device."""
    if not isinstance(array, jax.Array):
        return jax.default_backend() == "cpu"
    devices: Any = () if isinstance(array, jax.core.Tracer) else array.sharding.device_set
    return [device.platform for device in devices] == ["cpu"]


def cpu_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS may exclude the CPU
        return None


def eagerly(task: Callable[[], T], x64: bool = True) -> T:
    """Run `task` now, with or without 64-bit types, on the CPU if JAX has one.

    It runs on a thread of its own. Traces and configuration contexts are thread-local, so the caller's are neither
    seen nor changed.
    """

    def run() -> T:
        with jax.enable_x64(x64), jax.default_device(cpu_device()), jax.debug_nans(False), jax.debug_infs(False):
            return with_defaults(task)()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


@functools.lru_cache(maxsize=128)
def _compile(function: Callable[..., Any], structure: Any, shapes: tuple[tuple[int, ...], ...], *options: Any) -> Any:
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes])
    return eagerly(lambda: jax.jit(functools.partial(function, *options)).lower(*arguments).compile())


def compile_in_float64(function: Callable[..., Any], options: tuple[Any, ...], *like: Any) -> Callable[..., Any]:
    """`function(*options, ...)` for float64 arrays like these. It is compiled ahead of time, so no trace sees it."""
    leaves, structure = jax.tree.flatten(like)
    with _compiling:
        program = _compile(function, structure, tuple(leaf.shape for leaf in leaves), *options)

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return program(*arguments)

    return call


def call_in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    return compile_in_float64(function, (), *arguments)(*arguments)
