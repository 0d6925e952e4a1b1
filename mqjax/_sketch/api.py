"""The public `Sketch`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Literal, NoReturn, final

import numpy as np

from mqjax._dask import lazy
from mqjax._data.arrays import as_count
from mqjax._data.labels import Labels, label_batch
from mqjax._data.ragged import read_batch
from mqjax._data.samples import Samples, check_nan_policy, refuse_nan
from mqjax._distribution.indexing import Indexed, index_labelled
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import SampleAxis, Shape, UserInput
from mqjax._sketch import bins
from mqjax._sketch.bins import Binned
from mqjax._sketch.matching import union_of
from mqjax._sketch.partitions import over_partitions

LEAST_SIZE = 256  # with fewer bins, a series that spans many powers of ten would have bins as wide as their values
_BLOCK = 2**18  # values that are binned at once, which then stay in cache
_MOST_HELD = 2**22  # bins that `merge` takes from an iterator before it merges them


class _OnClassOnly(classmethod):  # type: ignore[type-arg]
    """On an instance, a class method would leave that instance's values out, with no word."""

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., UserInput]:
        return super().__get__(instance, owner) if instance is None else self._refuse

    @staticmethod
    def _refuse(*_: object) -> NoReturn:
        raise TypeError("A sketch never changes. To join two, write whole = mq.Sketch.merge([first, second]).")


@final
class Sketch(Indexed):
    """A summary of bounded size, of one series or of a labelled batch. `mq.autofit` fits it, and `merge` joins several.

    It holds the counts of at most `size` narrow bins for each series, with each bin's extremes and ties. A series with
    no more distinct values than that is kept exactly. It can be saved, pickled, and indexed as a fit can. It is made on
    the host, and not under `jit`.

    Args:
        y: Samples in any form that `mq.autofit` takes. A Dask column, table or array, or `mq.grouped` of Dask columns,
            is sketched by partition on the workers.
        axis, sample_weight, nan_policy: As in `mq.autofit`. Weights keep their scale, so all pieces must share one.
        size: The most bins for a series, at 56 bytes each.

    >>> first, second = mq.Sketch({"a": [1, 2, 4], "b": [0, 5]}), mq.Sketch({"b": [6, 7], "c": [3]})
    >>> whole = mq.Sketch.merge([first, second])
    >>> print(whole.labels, whole.count)
    ['a' 'b' 'c'] [3. 4. 1.]
    """

    _binned: Binned
    _batch_shape: Shape
    _labels: Labels | None
    _size: int
    _is_single: bool  # whether the data were all float32

    def __init__(
        self,
        y: UserInput,
        *,
        axis: SampleAxis = None,
        sample_weight: UserInput = None,
        nan_policy: Literal["raise", "omit"] = "raise",
        size: int = 2048,
    ) -> None:
        size = as_count(size, "size", LEAST_SIZE)
        check_nan_policy(nan_policy)
        if isinstance(y, Sketch):
            raise TypeError("y is a sketch already. To join several, use mq.Sketch.merge.")
        if lazy.is_lazy(y):
            whole, names = over_partitions(Sketch, Sketch.merge, y, axis, sample_weight, nan_policy, size)
            if names:
                whole._labels = label_batch(names, whole._shape)
            elif (order := lazy.order_of_categories(y, whole.labels)) is not None:
                whole = whole.isel(order)
            vars(self).update(vars(whole))
            return
        if is_traced((y, sample_weight)):
            raise TypeError("A sketch is made on the host, so its values can't be traced. Make it outside jit.")

        batch = read_batch(y, axis, nan_policy, sample_weight, scales=False)
        parts, are_single = zip(*(_binned(samples, size) for samples in batch.groups), strict=True)
        binned = bins.end_to_end(parts)
        if batch.positions is not None:
            numbers = np.split(np.arange(len(binned.tallies.length)), np.cumsum(list(map(len, batch.positions)))[:-1])
            binned = binned.take(np.ravel(batch.join(list(numbers))))
        labels = None if batch.labels is None else label_batch(batch.labels, batch.shape)
        vars(self).update(vars(Sketch._of(binned, batch.shape, labels, size, all(are_single))))

    @classmethod
    def _of(cls, binned: Binned, shape: Shape, labels: Labels | None, size: int, is_single: bool) -> Sketch:
        sketch = object.__new__(cls)
        vars(sketch).update(_binned=binned, _batch_shape=shape, _labels=labels, _size=size, _is_single=is_single)
        return sketch

    @_OnClassOnly
    def merge(cls: UserInput, sketches: Iterable[Sketch]) -> Sketch:
        """The sketch of all their values. It is the same in any order and grouping, but for the rounding of weights.

        Series are matched by label, and one that only some sketches have is kept. Without labels they are matched by
        position. An iterator is merged as it is read, so it may be longer than memory holds.
        """
        held: list[Sketch] = []
        waiting = 0
        for sketch in sketches:
            if not isinstance(sketch, Sketch):
                raise TypeError(f"merge takes a list of sketches, but found a {type(sketch).__name__} in it.")
            held.append(sketch)
            waiting += len(sketch._binned.bins.low)
            if waiting > max(_MOST_HELD, 4 * len(held[0]._binned.bins.low)):
                held, waiting = [_merged(held)], 0
        if not held:
            raise ValueError("There is nothing to merge: the list is empty.")
        return _merged(held)

    @property
    def batch_shape(self) -> Shape:
        return self._batch_shape

    @property
    def labels(self) -> UserInput:
        """As those of a fit."""
        return None if self._labels is None else self._labels.read()

    @property
    def count(self) -> np.ndarray:
        """The number of finite values in each series, or the sum of their weights."""
        return self._binned.totals().reshape(self._shape)

    @property
    def _shape(self) -> Shape:
        return self._batch_shape

    def _at(self, index: UserInput) -> Sketch:
        numbers = np.arange(math.prod(self._shape), dtype=np.int32).reshape(self._shape)
        chosen, labels = index_labelled(numbers, self._labels, self._shape, index)
        return Sketch._of(self._binned.take(np.ravel(chosen)), chosen.shape, labels, self._size, self._is_single)

    __iter__ = None  # so that `merge` of one batch, in place of a list, doesn't pool its series

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        mine, theirs = ((*each._binned.bins, *each._binned.tallies, each.labels, each._shape) for each in (self, other))
        return self._size == other._size and all(map(np.array_equal, mine, theirs))

    def __repr__(self) -> str:
        series = f"{math.prod(self._shape):,} series, " if self._shape else ""
        return f"Sketch({series}count={self.count.sum():,.10g}, bins={len(self._binned.bins.low):,})"


def _binned(samples: Samples, size: int) -> tuple[Binned, bool]:
    """The series' bins, and whether the values were given in float32."""
    if not samples.omit:
        refuse_nan(samples.values, "y", samples.counts, samples.labels)
    values = np.asarray(samples.values if samples.unrounded is None else samples.unrounded)
    rows = values.reshape(-1, values.shape[-1])
    weights = None if samples.counts is None else np.asarray(samples.counts).reshape(rows.shape)

    def of_block(some: slice) -> Binned:
        blocks = [(some, slice(start, start + _BLOCK)) for start in range(0, rows.shape[1], _BLOCK)]
        parts = [bins.of_rows(rows[block], None if weights is None else weights[block], size) for block in blocks]
        return parts[0] if len(parts) == 1 else bins.merged(parts, size)

    step = max(_BLOCK // rows.shape[1], 1)
    parts = [of_block(slice(start, start + step)) for start in range(0, max(len(rows), 1), step)]
    return bins.end_to_end(parts), values.dtype == np.float32


def _merged(sketches: list[Sketch]) -> Sketch:
    """A batch of no series, as an empty partition gives, has no say. The result has the least of the sizes."""
    sketches = [sketch for sketch in sketches if 0 not in sketch._shape] or sketches[:1]
    if len(sketches) == 1:
        return sketches[0]
    shape, labels, sources = union_of(*zip(*((sketch._shape, sketch._labels) for sketch in sketches), strict=True))
    size = min(sketch._size for sketch in sketches)
    binned = bins.merged([sketch._binned.take(source) for sketch, source in zip(sketches, sources, strict=True)], size)
    is_single = all(sketch._is_single for sketch in sketches if len(sketch._binned.bins.low))
    return Sketch._of(binned, shape, labels, size, is_single)
