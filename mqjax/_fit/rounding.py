"""What float32 does to a small spread on a large offset: first a note, and then a status."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

from mqjax._runtime.light import as_jax
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray
from mqjax._solvers.status import Status

# One unit in the last place of a series' values, as a share of its scale.
_COARSE = 2e-3  # from here on, rounding shows in the third digit of the spread
_TOO_COARSE = 2e-2  # and from here on it makes ties that a fit would take for the data's own

_NOISE = 1e-14  # of the values: some fifty roundings in float64, which arithmetic on a constant may leave


def flag_rounded(status: Array, centre: EitherArray, scale: EitherArray, unrounded: np.ndarray | None) -> Array:
    """`ROUNDED` for each series that had digits which matter, and lost them. Its values are on the last axis."""
    if unrounded is None or centre.dtype != np.float32 or not _is_at_hand(status, centre, scale):
        return status
    is_coarse = _is_coarse(centre, scale, _TOO_COARSE) & np.isin(status, [Status.OK, Status.POOR_FIT])
    if not is_coarse.any():
        return status
    with np.errstate(over="ignore", invalid="ignore"):
        finite = np.where(np.isfinite(unrounded), unrounded, np.nan)
        has_changed = (np.abs(finite.astype(np.float32) - finite) > 0).any(-1)
        extent = np.fmax.reduce(finite, axis=-1) - np.fmin.reduce(finite, axis=-1)
    # A fit that saw no spread is judged by the values' range. One within float64's own noise is no range at all.
    is_lost = is_coarse & has_changed & ((np.asarray(scale) > 0) | _is_coarse(centre, extent, _TOO_COARSE))
    is_lost &= extent > _NOISE * np.abs(np.asarray(centre))
    return as_jax(np.where(is_lost, Status.ROUNDED.value, status), dtype=np.int32) if is_lost.any() else status


def note_on_rounding(status: Array, centre: EitherArray, scale: EitherArray) -> str:
    """For the series that are ok, but whose results float32 can barely tell apart. It is empty if there are none."""
    if centre.dtype != np.float32:
        return ""
    is_coarse = _is_coarse(centre, scale, _COARSE) & (np.asarray(scale) > 0) & (np.asarray(status) == Status.OK)
    if not is_coarse.any():
        return ""
    return (
        f"float32 can barely resolve the spread of {is_coarse.sum()} of {is_coarse.size} series. Subtract an offset "
        "from the data, or pass float64 after jax.config.update('jax_enable_x64', True)."
    )


def _is_coarse(centre: EitherArray, scale: EitherArray, share: float) -> np.ndarray:
    return np.finfo(np.float32).eps * np.abs(np.asarray(centre)) > share * np.asarray(scale)


def _is_at_hand(*arrays: EitherArray) -> bool:
    return not is_traced(arrays) and all(each.is_fully_addressable for each in arrays if isinstance(each, jax.Array))
