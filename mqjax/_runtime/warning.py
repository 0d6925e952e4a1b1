"""The library's one kind of warning."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_held_back: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


class FitWarning(UserWarning, RuntimeWarning):
    """Some series were not fitted, or lost digits to float32.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=mq.FitWarning):
    ...     print(mq.autofit([[1.0, 2.0, 4.0], [1.0, 2.0, np.inf]]).ok)
    [ True False]
    """


@contextlib.contextmanager
def holding_back(messages: list[str]) -> Iterator[None]:
    """A context in which this thread's `FitWarning`s go to a list. Python's filters, which all threads share, stay."""
    before = _held_back.set(messages)
    try:
        yield
    finally:
        _held_back.reset(before)


def is_held_back() -> bool:
    """Whether this call's batch is only a part of the user's, on which its caller will report."""
    return _held_back.get() is not None


def warn(message: str, stacklevel: int) -> None:
    """Every `FitWarning` is given here. `stacklevel` counts from the caller, as for `warnings.warn`."""
    held = _held_back.get()
    if held is None:
        warnings.warn(message, FitWarning, stacklevel=stacklevel + 1)
    else:
        held.append(message)


def warn_caller(message: str) -> None:
    """Point at the nearest line outside the library, however deep inside it this is called."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "mqjax":
        frame = frame.f_back
        level += 1
    warn(message, stacklevel=level)
