"""Running tasks with Dask, on the caller's own client if there is one, and else on threads."""

from __future__ import annotations

import contextlib
import sys
import uuid
from collections.abc import Callable

import jax

from mqjax._runtime.types import Tree

_BAR_DELAY = 2  # seconds. A run that is any shorter shows no progress


def task(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """A call for a worker to make, in the caller's precision, which another process knows nothing of."""
    import dask

    is_double = jax.dtypes.canonicalize_dtype(float) == "float64"
    key = f"{function.__name__.strip('_')}-{uuid.uuid4()}"  # by which the dashboard groups its tasks
    return dask.delayed(_in_precision)(is_double, function, *arguments, dask_key_name=key)


def held(value: Tree) -> Tree:
    """An argument that Dask must not look into, and that several tasks may share."""
    import dask

    return dask.delayed(value, traverse=False)


def _in_precision(is_double: bool, function: Callable[..., Tree], *arguments: Tree) -> Tree:
    with jax.enable_x64(is_double):
        return function(*arguments)


def first_failure(tasks: list[Tree]) -> int | None:
    """The position of the first task that raises, by bisection. Dask's errors don't say whose they are."""
    import dask

    def fails(start: int, stop: int) -> bool:
        try:
            dask.compute(*(task(id, each) for each in tasks[start:stop]))  # which keeps no result
        except Exception:
            return True
        return False

    start, stop = 0, len(tasks)
    while stop - start > 1:
        middle = (start + stop) // 2
        start, stop = (start, middle) if fails(start, middle) else (middle, stop)
    return start if fails(start, stop) else None


def compute(tasks: list[Tree], title: str) -> list[Tree]:
    """Their results. Dask itself runs a task again if its worker is lost."""
    import dask
    from tqdm.dask import TqdmCallback

    with TqdmCallback(desc=title, unit=" tasks", delay=_BAR_DELAY, leave=False):  # which a client ignores
        started = dask.persist(*tasks)
    if (distributed := sys.modules.get("distributed")) and (futures := distributed.futures_of(started)):
        with contextlib.suppress(TimeoutError):
            distributed.wait(futures, timeout=_BAR_DELAY)
        if not all(future.done() for future in futures):
            distributed.progress(futures, notebook=False)
    return list(dask.compute(*started))
