"""Timing, and the peers' shared set-up."""

import os
import platform
import resource
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(calls: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """The best warm time of each call. They take turns, so that a slow spell of the machine hits all alike."""
    for call in calls.values():
        timed(call)
    times = np.array([[timed(call)[0] for call in calls.values()] for _ in range(rounds)])
    return dict(zip(calls, times.min(0).tolist(), strict=True))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if platform.system() == "Darwin" else 2**10)


def machine() -> str:
    return (
        f"jax {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    )
