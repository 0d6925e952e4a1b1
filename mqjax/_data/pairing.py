"""The one check of labels. Whatever is paired by position must have the same labels, in order, if it has any."""

from __future__ import annotations

from collections.abc import Sequence

from mqjax._data import cubes, tables
from mqjax._data.axes import LabelledAxis, are_equal, axes_of
from mqjax._data.labels import Labels, Names, label_batch
from mqjax._runtime.types import UserInput

Axes = Sequence[LabelledAxis | None]


def axes_in(value: UserInput) -> list[LabelledAxis | None]:
    """Of a batch's labels, of the names of series that were just read, or of whatever a user passed."""
    if isinstance(value, Names):  # a single name may be a lone series' own, and then labels no axis
        return axes_of(label_batch(value, value.grid or value.labels.shape)) if len(value.labels) > 1 else []
    if value is None or isinstance(value, Labels):
        return axes_of(value)
    if cubes.is_cube(value):
        return [LabelledAxis(name, value.indexes.get(name, [])) for name in value.dims]
    rows: Axes = [] if (index := tables.index_of(value)) is None else [LabelledAxis(None, index)]
    return [*(rows or [None]), LabelledAxis(None, tables.column_names(value))] if tables.is_table(value) else [*rows]


def batch_axes_in(value: UserInput, rank: int) -> list[LabelledAxis | None]:
    """Of a value that has this many axes of its own for each series."""
    axes = axes_in(value)
    return [axis and axis._replace(labels=list(axis.labels)) for axis in axes[: max(len(axes) - rank, 0)]]


def check_paired(first: UserInput, second: UserInput, name: str, owner: str = "the batch") -> None:
    """For two that broadcast, so that their last axes go together."""
    if first is not None and (given := axes_in(second)):
        check_axes(axes_in(first), given, name, owner)


def check_aligned(first: UserInput, second: UserInput, first_name: str, second_name: str, axis: int = 0) -> None:
    """For two that share their rows, and their columns if both have several. One column lies along `axis`."""
    if (given := axes_in(second)) and (own := axes_in(first)):
        is_column = len(given) == 1 or len(own) == 1 or len(given[1].labels if given[1] else ()) == 1
        own, given = ([own[min(axis, len(own) - 1)]], given[:1]) if is_column else (own, given)
        check_axes(own, given, second_name, first_name)


def check_axes(own: Axes, given: Axes, name: str, owner: str = "the batch") -> None:
    """The two are lined up from the end."""
    titles = [None if axis is None else axis.title for axis in own]
    for from_end, axis in enumerate(reversed(given), start=1):
        mine = own[-from_end] if from_end <= len(own) else None
        if axis and axis.title is not None and axis.title in titles and (not mine or mine.title != axis.title):
            raise ValueError(
                f"{name} has {axis.title!r} on another axis than {owner}, whose own are {tuple(titles)}. Transpose "
                "it so that those come last, in that order."
            )
        if axis and mine and not _agree(mine.labels, axis.labels):
            raise ValueError(
                f"{name} is labelled {axis}, but {owner} is labelled {mine}, and they would be paired by position. "
                "Give them the same labels in the same order, as reindex does, or pass .to_numpy() to pair by position."
            )


def _agree(first: UserInput, second: UserInput) -> bool:
    """pandas' default 0, 1, 2, … says nothing, unless the other side has some of those labels too."""
    if len(first) != len(second):  # one entry may serve for all, unless it is labelled as one of them
        return len(second) != 1 or are_equal(second[0], 0) or not any(are_equal(label, second[0]) for label in first)
    if hasattr(first, "equals") and hasattr(second, "equals") and first.equals(second):  # far quicker, for many rows
        return True
    if all(map(are_equal, first, second)):
        return True
    is_default = any(all(map(are_equal, labels, range(len(labels)))) for labels in (first, second))
    return is_default and set(first).isdisjoint(second)


def laid_out_like(y: UserInput, other: UserInput, name: str) -> UserInput:
    """If both are DataArrays, the other on y's dimensions and in y's order."""
    if not (cubes.is_cube(y) and cubes.is_cube(other)):
        return other
    own = dict(zip(y.dims, axes_in(y), strict=True))
    for dimension, axis in zip(other.dims, axes_in(other), strict=True):
        if other.sizes[dimension] != y.sizes.get(dimension):
            raise ValueError(f"{name} and y differ along {dimension!r}: their sizes are {other.sizes} and {y.sizes}.")
        check_axes([own[dimension]], [axis], name, "y")
    return other.drop_vars(list(other.coords)).broadcast_like(y).transpose(*y.dims)
