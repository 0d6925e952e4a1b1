"""Running tasks with Dask, on the caller's own client if there is one, and else on threads. Dask is optional."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable

import jax

from mqjax._runtime.types import Tree

_BAR_DELAY = 2  # seconds. A run that is any shorter shows no progress


def task(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """A call for a worker to make, in the caller's precision, which another process knows nothing of."""
    import dask

    is_double = jax.dtypes.canonicalize_dtype(float) == "float64"
    return dask.delayed(_in_precision, name=function.__name__.strip("_"))(is_double, function, *arguments)


def held(value: Tree) -> Tree:
    """An argument that Dask must not look into, and that several tasks may share."""
    import dask

    return dask.delayed(value, traverse=False)


def _in_precision(is_double: bool, function: Callable[..., Tree], *arguments: Tree) -> Tree:
    with jax.enable_x64(is_double):
        return function(*arguments)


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
