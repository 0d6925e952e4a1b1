"""What every result that has one entry for each series can do: name its series, count them, and be indexed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import jax
from jax import Array

from mqjax._data.labels import Labels
from mqjax._distribution.finding import has_label
from mqjax._distribution.indexing import Indexed, index_labelled
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._runtime.light import numpy_or_compiled
from mqjax._runtime.pytree import Pytree, is_traced
from mqjax._runtime.types import Shape, Tree, UserInput
from mqjax._solvers.status import Status


@numpy_or_compiled()
def _is_ok(status: Array) -> Array:
    return status == Status.OK.value


class Batched(Pytree, Indexed):
    status: Array
    _labels: Labels | None = None

    def _set(self, **fields: Tree) -> None:
        """A result's distribution always bears the result's labels."""
        if "_labels" in fields and fields["_labels"] is None:  # so that all results without any have one structure
            del fields["_labels"]
        super()._set(**fields)
        if isinstance(dist := fields.get("dist"), MixtureQuantile):
            super()._set(dist=dist._labelled(self._labels))

    @property
    def ok(self) -> Array:
        """Whether each series passed its check.

        That is optimality for a convex fit, and a local optimum for `refine`. After `autofit`, it is that the
        distribution follows its sample.
        """
        return _is_ok(self.status)

    @property
    def labels(self) -> UserInput:
        """What the data called each series: an object array of the batch's shape, one label, or None.

        >>> fit = mq.fit({"a": [1, 2, 4], "b": [0, 5, 6]}, bases.Uniform())
        >>> print(fit.labels, fit["b"].labels, len(fit))
        ['a' 'b'] b 2
        """
        return None if self._labels is None else self._labels.read()

    @property
    def _shape(self) -> Shape:
        return self.status.shape

    def _at(self, index: UserInput) -> Self:
        result, labels = index_labelled(self._replace(_labels=None), self._labels, self.status.shape, index)
        return result if labels is None else result._replace(_labels=labels)

    def __contains__(self, label: UserInput) -> bool:
        return has_label(self._labels, label)

    def __len__(self) -> int:
        if not self.status.shape:
            raise TypeError("This is the result for one series, so it has no length and can't be iterated over.")
        return len(self.status)

    def __iter__(self) -> Iterator[Self]:
        return (self._at(n) for n in range(len(self)))

    def __bool__(self) -> bool:
        """True, whatever its length. `ok` says whether it succeeded."""
        return True

    @property
    def _is_showable(self) -> bool:
        """Whether its leaves are still the arrays of a result, and are at hand."""
        return isinstance(self.status, jax.Array) and not is_traced(self) and self.status.dtype.kind == "i"
