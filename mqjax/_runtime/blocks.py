"""Work on the host, in blocks of rows that stay in cache, on every core that the process may use."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")

_BLOCK_VALUES = 2**18  # small enough to stay in cache, and large enough that threads seldom wait for the interpreter


def rows_in_cache(length: int) -> int:
    """The size of a block. Long rows still come a few together, to share each pass over a matrix that they meet."""
    return max(_BLOCK_VALUES // max(length, 1), min(32, 32 * _BLOCK_VALUES // max(length, 1)), 1)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_rows(task: Callable[[slice], T], rows: int, step: int) -> list[T]:
    """The task's result for each block, of which there is at least one."""
    if rows <= step:
        return [task(slice(0, rows))]
    blocks = [slice(start, min(start + step, rows)) for start in range(0, rows, step)]
    with ThreadPoolExecutor(min(cores(), len(blocks))) as pool:
        return list(pool.map(task, blocks))


def map_rows(task: Callable[[slice], T], rows: int, step: int) -> T:
    """The trees of arrays that the task returns, joined along their first axis."""
    parts = for_rows(task, rows, step)
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def thin_matmul(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`, a few rows at a time, so that BLAS starts no threads to compete with those of the blocks."""
    whole = len(rows) // 8 * 8
    if matrix.size > 2**15 or rows.size * matrix.shape[1] <= 2**18:
        return rows @ matrix
    result = np.empty((len(rows), matrix.shape[1]), rows.dtype)
    np.matmul(rows[:whole].reshape(-1, 8, len(matrix)), matrix, out=result[:whole].reshape(-1, 8, matrix.shape[1]))
    result[whole:] = rows[whole:] @ matrix
    return result
