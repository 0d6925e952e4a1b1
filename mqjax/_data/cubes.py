"""Reading an xarray DataArray: its dimensions by name, and its coordinates as labels."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from mqjax._runtime.types import SampleAxis, UserInput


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
    if kind.startswith("Dataset"):
        raise TypeError("y is a grouped Dataset. Group one of its variables, as in dataset['rain'].groupby(...).")


def is_groupby(value: object) -> bool:
    return type(value).__name__ in ("DataArrayGroupBy", "DataArrayResample")


def ungrouped(y: UserInput, axis: SampleAxis, nan_policy: str, weights: UserInput) -> tuple[UserInput, str, UserInput]:
    """A groupby as one cube, with the groups on a first dimension and padded with NaN. Anything else stays as it is."""
    if not is_groupby(y):
        return y, nan_policy, weights
    if weights is not None and not is_groupby(weights):
        raise TypeError("With a grouped DataArray, sample_weight must be a DataArray that is grouped in the same way.")
    if isinstance(axis, int):
        raise TypeError(f"With a grouped DataArray, axis is the name of a dimension, but got {axis}.")
    groups = [group for _, group in y]
    if nan_policy == "raise" and groups[0].chunks is not None:
        groups = [group.fillna(np.inf) for group in groups]  # which is flagged, and not taken for padding
    elif nan_policy == "raise" and any(group.isnull().any() for group in groups):
        raise ValueError("y holds NaN. Pass nan_policy='omit' to treat it as missing, or remove it.")
    along = groups[0].dims[0 if groups[0].ndim == 1 else numbered_axis(groups[0], axis)]
    weights = None if weights is None else _stacked(weights, [group for _, group in weights], along)
    return _stacked(y, groups, along), "omit" if nan_policy == "raise" else nan_policy, weights


def _stacked(groupby: UserInput, groups: list[UserInput], along: Hashable) -> UserInput:
    import xarray as xr

    labels = groupby.map(lambda group: xr.DataArray(0))
    if labels.ndim != 1:
        raise TypeError("y is grouped by several variables. Combine them into one coordinate, and group by that.")
    labels = labels[labels.notnull()]  # a bin or a period may be empty
    name = labels.dims[0] if _is_own_name(labels, groups, along) else "group"
    longest = max(group.sizes[along] for group in groups)
    bare = [group.drop_vars([key for key, each in group.coords.items() if along in each.dims]) for group in groups]
    padded = [group.pad({along: (0, longest - group.sizes[along])}) for group in bare]
    try:
        return xr.concat(
            padded, labels.get_index(labels.dims[0]).rename(name), join="exact", coords="minimal", compat="override"
        )
    except ValueError:
        raise ValueError(
            f"The samples lie along {along!r}, so that must be the dimension that y is grouped on."
        ) from None


def _is_own_name(labels: UserInput, groups: list[UserInput], along: Hashable) -> bool:
    """False if the grouping's name would be taken for something else. xarray still calls `time.dt.hour + 9` "hour"."""
    [name] = labels.dims
    if name in groups[0].dims:
        return False
    try:
        parts = [group[name if name in group.coords else f"{along}.{name}"] for group in groups]
    except (KeyError, AttributeError):
        return True
    return all((part.to_numpy() == label).all() for part, label in zip(parts, labels[name].to_numpy(), strict=True))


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
