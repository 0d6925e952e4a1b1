"""A `Custom` column in a file that holds no code.

Saving records the function's values and tails. On loading, the caller supplies the function again, and it must match.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from mqjax._runtime.host import eagerly
from mqjax._runtime.types import UserInput
from mqjax._storage.container import Malformed, Node, field, numbers_field
from mqjax.bases import Basis, Custom

Supplied: TypeAlias = Mapping[str, Custom | Callable[[Array], Array]]

# Two levels in each tail, and an even grid that is shifted off the round levels at which a function might jump.
_PROBED_LEVELS = np.concatenate([[0.002, 0.01], (np.arange(31) + 0.37) / 31, [0.99, 0.998]])

# As a share of a Custom's size. Its constants may have been made in float32 in one process and float64 in another.
_SAME_VALUE = 1e-6
_SAME_INDEX = 2e-3  # an estimated tail index is rounded to three decimals

# So that a file can't ask for unbounded work.
_MAX_LEVELS = 1024
_MAX_BREAKPOINTS = 2**16


class _Fingerprint(NamedTuple):
    levels: np.ndarray
    values: np.ndarray  # of the function, at those levels
    tail_indices: np.ndarray  # lower and upper
    breakpoints: np.ndarray


def describe_custom(custom: Custom) -> Node:
    """Enough to recognise the function when it is supplied again."""
    return {
        "levels": _PROBED_LEVELS.tolist(),
        "values": _values(custom, _PROBED_LEVELS).tolist(),
        "upper": custom.upper is not None,
        "tail_indices": _tail_indices(custom),
        "breakpoints": list(custom._cuts),
    }


def recognise_custom(name: str, given: UserInput, description: object) -> Custom:
    """The supplied basis or function as one column, once it is seen to be the one that was saved."""
    saved = _read_fingerprint(description)
    custom = _as_custom(name, given)
    _check_values(name, custom, saved)
    _check_tails(name, custom, saved, had_upper=field(description, "upper", bool))
    return custom._replace(name=name, _size=1, _cuts=tuple(saved.breakpoints.tolist()))


def _values(custom: Custom, levels: np.ndarray) -> np.ndarray:
    """The function at some levels, in float64 whatever the caller's precision."""
    return eagerly(lambda: np.asarray(jax.jit(custom.fn)(levels), np.float64))


def _tail_indices(custom: Custom) -> list[float]:
    return [max(float(index), 0.0) for index in custom._indices]


def _read_fingerprint(description: object) -> _Fingerprint:
    saved = _Fingerprint(
        levels=numbers_field(description, "levels"),
        values=numbers_field(description, "values"),
        tail_indices=numbers_field(description, "tail_indices"),
        breakpoints=numbers_field(description, "breakpoints"),
    )
    probabilities = np.concatenate([saved.levels, saved.breakpoints])
    well_formed = (
        ((probabilities > 0) & (probabilities < 1)).all()
        and 0 < len(saved.levels) == len(saved.values) <= _MAX_LEVELS
        and len(saved.tail_indices) == 2
        and len(saved.breakpoints) <= _MAX_BREAKPOINTS
    )
    if not well_formed:
        raise Malformed("a Custom column is wrongly described")
    return saved


def _as_custom(name: str, given: UserInput) -> Custom:
    if isinstance(given, Custom):
        return given
    if isinstance(given, Basis) or not callable(given):
        raise TypeError(f"custom[{name!r}] must be a bases.Custom or its function, but got {given!r}.")
    return Custom(given, name)


def _check_values(name: str, custom: Custom, saved: _Fingerprint) -> None:
    found = _values(custom, saved.levels)
    sizes = np.abs(saved.values)
    same = np.abs(found - saved.values) <= _SAME_VALUE * (sizes + np.median(sizes))
    if not same.all():
        first = np.argmin(same)
        raise ValueError(
            f"custom[{name!r}] is not the function that was saved: at p = {saved.levels[first]:.4g} it is "
            f"{found[first]:.8g}, and was {saved.values[first]:.8g}. Supply the same one."
        )


def _check_tails(name: str, custom: Custom, saved: _Fingerprint, had_upper: bool) -> None:
    has_upper = custom.upper is not None
    index_gap = np.abs(_tail_indices(custom) - saved.tail_indices).max()
    if has_upper != had_upper or index_gap > _SAME_INDEX:
        raise ValueError(
            f"custom[{name!r}] has other tails than the one that was saved. Supply a bases.Custom "
            f"{'with' if had_upper else 'without'} `upper`, and with tail_indices={tuple(saved.tail_indices.tolist())}."
        )
