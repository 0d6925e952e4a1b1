"""Work on the host, in blocks of rows that stay in cache, on every core that the process may use."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")

_BLOCK_VALUES = 2**18  # small enough to stay in cache, and large enough that threads seldom wait for the interpreter
_ROWS_TOGETHER = 32

_ONE_THREAD_PRODUCTS = 2**19 - 1  # OpenBLAS keeps a product of up to this many multiplications on the calling thread
_THIN_ROWS = 8  # its kernels take rows in multiples of this

# NumPy copies a broadcast operand into a buffer if a row is shorter than that, which doubles the time of an operation.
_UFUNC_BUFFER = 256


def rows_in_cache(length: int) -> int:
    """The size of a block. Long rows still come a few together, to share each pass over a matrix that they meet."""
    length = max(length, 1)
    together = min(_ROWS_TOGETHER, _ROWS_TOGETHER * _BLOCK_VALUES // length)
    return max(_BLOCK_VALUES // length, together, 1)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_rows(task: Callable[[slice], T], rows: int, step: int) -> list[T]:
    """The task's result for each block, of which there is at least one."""
    if rows <= step:
        return [task(slice(0, rows))]
    starts = range(0, rows, step)
    waiting = deque(starts)
    results: dict[int, T] = {}

    def work() -> None:
        try:
            while (start := _next(waiting)) is not None:
                results[start] = task(slice(start, min(start + step, rows)))
        finally:
            waiting.clear()  # after an error, the others stop too

    # This thread works as well. To start another and wait for it takes as long as a small block.
    helpers = min(cores(), len(starts)) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        helping = [pool.submit(work) for _ in range(helpers)]
        work()
    for helper in helping:
        helper.result()
    return [results[start] for start in starts]


def _next(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def map_rows(task: Callable[[slice], T], rows: int, step: int) -> T:
    """The trees of arrays that the task returns, joined along their first axis."""
    parts = for_rows(task, rows, step)
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def thin_matmul(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`, a few rows at a time, so that BLAS starts no threads to compete with those of the blocks."""
    inner, width = matrix.shape
    together = _ONE_THREAD_PRODUCTS // matrix.size // _THIN_ROWS * _THIN_ROWS
    if not 0 < together < len(rows):
        return rows @ matrix
    whole = len(rows) - len(rows) % together
    result = np.empty((len(rows), width), rows.dtype)
    np.matmul(rows[:whole].reshape(-1, together, inner), matrix, out=result[:whole].reshape(-1, together, width))
    result[whole:] = rows[whole:] @ matrix
    return result


def subtract_from_rows(rows: np.ndarray, numbers: np.ndarray) -> None:
    """Take one number from each row, in place."""
    with np.errstate():  # which restores the buffer's size
        np.setbufsize(_UFUNC_BUFFER)
        rows -= numbers[:, None]
