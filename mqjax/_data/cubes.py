"""Reading an xarray DataArray: its dimensions by name, and its coordinates as labels. xarray is never imported."""

from __future__ import annotations

from collections.abc import Hashable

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
    if axis is None and y.ndim > 1:
        if "time" not in y.dims:
            raise ValueError(
                f"y has the dimensions {y.dims}, and none is called 'time'. Name the one that holds the samples, as in "
                f"axis={y.dims[0]!r}."
            )
        return y.dims.index("time")
    return axis
