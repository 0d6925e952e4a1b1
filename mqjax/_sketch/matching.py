"""Matching the series of several sketches by their labels."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from mqjax._data.axes import LabelledAxis, axes_of
from mqjax._data.labels import Labels, Names, label_batch, names_of_grid
from mqjax._distribution.finding import check_same_columns, identity
from mqjax._runtime.types import Shape


class Union(NamedTuple):
    shape: Shape
    labels: Labels | None
    sources: list[np.ndarray]  # for each sketch, its position of every series in the union, or −1


def union_of(shapes: Sequence[Shape], labels: Sequence[Labels | None]) -> Union:
    """If the sketches' labels differ along an axis, the union has them all, sorted."""
    if len(set(map(len, shapes))) > 1:
        raise ValueError(f"These sketches have different numbers of batch axes: their shapes are {set(shapes)}.")
    if not shapes[0]:  # one series keeps its name only if all agree on it
        is_agreed = len({None if each is None else repr(each.read()) for each in labels}) == 1
        return _by_position(shapes, labels[0] if is_agreed else None)
    if all(each is None for each in labels):
        return _by_position(shapes, None)
    return _by_label(labels)


def _by_position(shapes: Sequence[Shape], labels: Labels | None) -> Union:
    if len(set(shapes)) > 1:
        raise ValueError(f"Sketches without labels are matched by position, but their shapes are {set(shapes)}.")
    return Union(shapes[0], labels, [np.arange(math.prod(shapes[0]))] * len(shapes))


def _by_label(labels: Sequence[Labels | None]) -> Union:
    by_axis = _matching_axes(labels)
    titles = {each.names.titles for each in labels if each}
    check_same_columns(titles, "These sketches")

    joined, places = zip(*map(_along_axis, by_axis), strict=True)
    shape = tuple(map(len, joined))
    if len(shape) > 1:
        names = names_of_grid([along[0].title for along in by_axis], joined)
    else:
        names = Names(joined[0], titles.pop() if len(titles) == 1 else [None])
    return Union(shape, label_batch(names, shape), [_sources(own, shape) for own in zip(*places, strict=True)])


def _matching_axes(labels: Sequence[Labels | None]) -> list[list[LabelledAxis]]:
    """For each batch axis, every sketch's own."""
    axes = [axes_of(each) for each in labels]
    if not all(own and all(own) for own in axes):
        raise ValueError("Some of these sketches have labels and some have none, so their series can't be matched.")
    by_axis = [[axis for axis in along if axis] for along in zip(*axes, strict=True)]
    if len(by_axis) > 1 and any(len({axis.title for axis in along}) > 1 for along in by_axis):
        raise ValueError("These sketches have different dimensions, or have them in different orders. Transpose them.")
    return by_axis


def _sources(places: Sequence[np.ndarray], shape: Shape) -> np.ndarray:
    """Of one sketch, whose labels lie at these places along each axis of the union."""
    own_shape = tuple(map(len, places))
    sources = np.full(shape, -1)
    sources[np.ix_(*places)] = np.arange(math.prod(own_shape)).reshape(own_shape)
    return sources.ravel()


def _along_axis(axes: list[LabelledAxis]) -> tuple[list[Hashable], list[np.ndarray]]:
    """All the labels, and where each sketch's own lie among them."""
    if all(axis.labels == axes[0].labels for axis in axes):
        return axes[0].labels, [np.arange(len(axes[0].labels))] * len(axes)
    owns = [list(map(identity, axis.labels)) for axis in axes]
    for axis, own in zip(axes, owns, strict=True):
        if len(set(own)) < len(own):
            raise ValueError(f"A label recurs among {axis}, so the series can't be matched by it.")
    # Of one label in several types, the same is kept in any order of merging.
    pairs = (pair for axis, own in zip(axes, owns, strict=True) for pair in zip(own, axis.labels, strict=True))
    distinct = dict(sorted(pairs, key=lambda pair: type(pair[1]).__name__))
    try:
        place = {key: n for n, key in enumerate(sorted(distinct))}
    except TypeError as error:
        raise TypeError(
            f"The labels of these sketches are of types that don't compare ({error}). Give them one type, or one "
            "series might be taken for two."
        ) from None
    joined = [distinct[key] for key in place]
    _refuse_rounded_twins(joined)
    return joined, [np.array([place[key] for key in own]) for own in owns]


def _refuse_rounded_twins(labels: list[Hashable]) -> None:
    """One piece may hold a coordinate in float32, and another in float64."""
    distinct = set(labels)
    fractions = np.array([label for label in labels if isinstance(label, float) and label % 1 > 0])
    for label, rounded in zip(fractions.tolist(), fractions.astype(np.float32).tolist(), strict=True):
        if label != rounded and rounded in distinct:
            raise ValueError(f"The labels {label} and {rounded} differ only in precision. Give them one type.")
