"""Reading `support`: the least and the greatest possible value of each series."""

from __future__ import annotations

import numpy as np

from mqjax._data.arrays import as_real
from mqjax._data.labels import Names, label_batch
from mqjax._data.pairing import check_paired
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, Shape, UserInput

_EXAMPLE = "as in support=(0, np.inf)"


def _read_pair(support: UserInput) -> list[EitherArray]:
    """The lower bounds and the upper ones, each in its own shape."""
    if isinstance(support, str | dict | set) or not hasattr(support, "__len__") or getattr(support, "ndim", 1) == 0:
        raise TypeError(f"support must be a pair (lower, upper), {_EXAMPLE}, but got {support!r}.")
    if len(support) != 2:
        raise ValueError(f"support must be a pair (lower, upper), {_EXAMPLE}, but has {len(support)} entries.")
    if any(bound is None for bound in support):
        raise TypeError(f"An open side of support is infinite, not None, {_EXAMPLE}.")
    return [as_real(bound, "support") for bound in support]


def read_support(support: UserInput, batch: Shape, dtype: np.dtype, names: Names | None = None) -> EitherArray:
    """The bounds, of shape (*batch, 2). They stay in NumPy unless they are traced."""
    pair = _read_pair(support)
    lower, upper = support
    check_paired(lower, upper, "The upper end of support", "the lower")
    if names is not None and any(bound.ndim for bound in pair):
        for bound in support:
            check_paired(label_batch(names, batch), bound, "support")
    xp = module_of(*pair) if is_traced(pair) else np
    try:
        with np.errstate(over="ignore"):  # a bound beyond this precision is an open side
            bounds = xp.stack([xp.broadcast_to(xp.asarray(bound).astype(dtype), batch) for bound in pair], axis=-1)
    except ValueError:
        raise ValueError(
            f"Each bound of support must be a number, or have one for each series (shape {batch}), but their shapes "
            f"are {pair[0].shape} and {pair[1].shape}."
        ) from None
    if xp is np and (wrong := ~(bounds[..., 0] < bounds[..., 1])).any():
        lower, upper = bounds[wrong][0]
        raise ValueError(
            f"support must have lower < upper in {dtype}, with no NaN, {_EXAMPLE}. Got ({lower}, {upper})."
        )
    return bounds
