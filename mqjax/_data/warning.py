"""The library's one kind of warning."""

from __future__ import annotations

import inspect
import warnings


class FitWarning(UserWarning, RuntimeWarning):
    """Some series were not fitted, lost digits to float32, or may have been read otherwise than you meant.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=mq.FitWarning):
    ...     print(mq.autofit([[1.0, 2.0, 4.0], [1.0, 2.0, np.inf]]).ok)
    [ True False]
    """


def warn_caller(message: str) -> None:
    """Point at the nearest line outside the library, however deep inside it this is called."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "mqjax":
        frame = frame.f_back
        level += 1
    warnings.warn(message, FitWarning, stacklevel=level)
