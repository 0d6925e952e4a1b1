"""Preparing constants in float64, whatever the caller's precision and whatever it is tracing."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def cpu_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS may exclude the CPU
        return None


def in_float64(task: Callable[[], T]) -> T:
    """Run `task` eagerly with 64-bit types, on the CPU if JAX has one.

    It runs on a thread of its own. Traces and configuration contexts are thread-local, so the caller's are neither
    seen nor changed.
    """

    def run() -> T:
        with jax.enable_x64(True), jax.default_device(cpu_device()), jax.debug_nans(False), jax.debug_infs(False):
            return task()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()
