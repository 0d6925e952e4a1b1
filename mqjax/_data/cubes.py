"""Reading an xarray DataArray: its dimensions by name, and its coordinates as labels. xarray is never imported."""

from __future__ import annotations

from collections.abc import Hashable

from mqjax._data.warning import warn_caller
from mqjax._runtime.types import UserInput


def is_cube(value: object) -> bool:
    return any(kind.__name__ == "DataArray" and kind.__module__.startswith("xarray") for kind in type(value).__mro__)


def refuse_other_xarray(value: object) -> None:
    if not type(value).__module__.startswith("xarray") or is_cube(value):
        return
    kind = type(value).__name__
    if kind == "Dataset":
        raise TypeError("y is an xarray Dataset. Pass one of its variables, as in dataset['rain'].")
    if "Rolling" in kind:
        raise TypeError(
            "y is xarray's rolling object. Pass y.construct('window') with axis='window', nan_policy='omit'."
        )
    if kind.endswith(("GroupBy", "Resample")):
        raise TypeError("y is a grouped DataArray. Fit each group, and join the fits with mq.concatenate.")


def coordinates(cube: UserInput, dimension: Hashable) -> list[Hashable]:
    """The labels along a dimension, or its positions if it has none."""
    return cube.get_index(dimension).tolist()


def numbered_axis(y: UserInput, axis: int | str | None) -> int | None:
    """The position of a dimension that is given by name. Any other `axis` is left for the caller to judge."""
    if not is_cube(y):
        if isinstance(axis, str):
            raise TypeError(f"axis={axis!r} names a dimension, which only an xarray DataArray has. Pass an integer.")
        return axis
    if isinstance(axis, str):
        if axis not in y.dims:
            raise ValueError(f"axis={axis!r} is not a dimension of y. Those are {y.dims}.")
        return y.dims.index(axis)
    if axis is None and y.ndim > 1 and y.dims[-1] != "time":
        likely = "time" if "time" in y.dims else y.dims[0]
        warn_caller(
            f"y has the dimensions {y.dims}, and its samples are taken along the last, {y.dims[-1]!r}. Name the one "
            f"that you mean, as in axis={likely!r}."
        )
    return axis


def laid_out_like(y: UserInput, other: UserInput, name: str) -> UserInput:
    """Another DataArray on y's dimensions, in y's order, once its coordinates are seen to be y's."""
    for dimension in other.dims:
        if dimension not in y.dims:
            raise ValueError(f"{name} has the dimension {dimension!r}, which y lacks. Those of y are {y.dims}.")
        are_labelled = dimension in y.indexes and dimension in other.indexes
        if other.sizes[dimension] != y.sizes[dimension] or (
            are_labelled and not other.indexes[dimension].equals(y.indexes[dimension])
        ):
            raise ValueError(f"{name} and y differ along {dimension!r}. Align them first, as with reindex_like.")
    return other.broadcast_like(y).transpose(*y.dims)
