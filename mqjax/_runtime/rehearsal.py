"""Compiling a chain of programs together, so that the first call of it waits less.

In a *rehearsal*, a program that is called is not run. It is traced, is handed to another thread to be compiled, and
answers with zeros. So the next is traced while it compiles, and JAX's caches hold them all for the real call.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import TypeVar

import jax
import numpy as np
from jax.stages import Lowered

from mqjax._runtime.types import Tree

T = TypeVar("T")

_MOST_KEYS = 256  # each keeps a basis alive. To forget one costs a millisecond, since JAX still has its programs

_rehearsed: set[Hashable] = set()
_hand_over: ContextVar[Callable[[Lowered], object] | None] = ContextVar("hand_over", default=None)


def call(program: jax.stages.Wrapped, *arguments: Tree, **keywords: Tree) -> Tree:
    """A jitted program's result, or in a rehearsal zeros of its shape."""
    hand_over = _hand_over.get()
    if hand_over is None:
        return program(*arguments, **keywords)
    lowered = _with_hand_over(None, lambda: program.lower(*arguments, **keywords))  # what it calls is part of it
    hand_over(lowered)
    return jax.tree.map(lambda result: np.zeros(result.shape, result.dtype), lowered.out_info)


def rehearse(chain: Callable[[], object], key: Hashable, settings: Callable[[], AbstractContextManager[None]]) -> None:
    """Compile the programs that `chain` calls, unless that was done under this key.

    `settings` gives another thread what the caller has in force. A compiler's error is left for the real call to meet.
    """
    if key in _rehearsed:
        return
    if len(_rehearsed) >= _MOST_KEYS:
        _rehearsed.clear()
    _rehearsed.add(key)

    def compile_program(lowered: Lowered) -> None:
        with settings():
            lowered.compile()

    with ThreadPoolExecutor() as pool:
        _with_hand_over(lambda lowered: pool.submit(compile_program, lowered), chain)


def _with_hand_over(hand_over: Callable[[Lowered], object] | None, task: Callable[[], T]) -> T:
    before = _hand_over.set(hand_over)
    try:
        return task()
    finally:
        _hand_over.reset(before)
