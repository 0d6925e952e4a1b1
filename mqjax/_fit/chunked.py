"""Fitting a cube that Dask holds: each block of whole series on a worker, and the results put together."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import jax
import numpy as np

from mqjax._dask import cluster, lazy
from mqjax._data import cubes
from mqjax._data.labels import Names
from mqjax._data.samples import Samples, check_nan_policy, read_samples
from mqjax._fit.result import Fit, labelled, warn_of_failures, with_rounding
from mqjax._runtime import placement
from mqjax._runtime.types import SampleAxis, Shape, Tree, UserInput
from mqjax._solvers.status import Status


class ChunkedCube:
    """A series that can't be fitted is flagged, as under `jit`. An error would waste the work on all the others."""

    labels: Names | None
    shape: Shape  # of the batch

    def __init__(self, y: UserInput, axis: SampleAxis, nan_policy: str, sample_weight: UserInput) -> None:
        y, nan_policy, sample_weight = cubes.ungrouped(y, axis, nan_policy, sample_weight)
        self.omit = check_nan_policy(nan_policy)
        self.arrays, self.labels = lazy.samples_last(y, axis, sample_weight)
        self.shape, self.longest = self.arrays[0].shape[:-1], self.arrays[0].shape[-1]
        self.dtype = read_samples(np.ones(1, self.arrays[0].dtype), None, "raise", None).values.dtype

    def fit(self, function: Callable[..., Fit], options: Tree, ranks: Tree) -> Fit:
        """`function(samples, *options)` of each block. `ranks` has each option's number of batch axes."""
        last = [len(self.shape)]
        places = list(itertools.product(*lazy.slices_of(self.arrays[0], last)[:-1]))
        blocks = zip(*(grid.ravel() for grid in lazy.blocks_of(self.arrays, last)), strict=True)
        tasks = [
            cluster.task(_fit_block, function, cluster.held(self._share(options, ranks, place)), self.omit, *block)
            for place, block in zip(places, blocks, strict=True)
        ]

        def whole(*parts: np.ndarray) -> jax.Array:
            array = np.empty(self.shape + parts[0].shape[len(self.shape) :], parts[0].dtype)
            for place, part in zip(places, parts, strict=True):
                array[place] = part
            return placement.put_on_host(array, ())

        fit = jax.tree.map(whole, *cluster.compute(tasks, "Fitting"))
        warn_of_failures(fit, self.labels, stacklevel=5)
        return labelled(fit, self.labels)

    def _share(self, options: Tree, ranks: Tree, place: tuple[slice, ...]) -> Tree:
        def of_leaf(leaf: UserInput, rank: int) -> np.ndarray:
            leaf = np.asarray(leaf)
            if not rank:
                return leaf
            try:
                return np.broadcast_to(leaf, self.shape + leaf.shape[rank:])[place].copy()
            except ValueError:
                raise ValueError(
                    f"An option has the batch shape {leaf.shape[:rank]}, but the series have {self.shape}."
                ) from None

        return jax.tree.map(of_leaf, options, ranks)


def _fit_block(
    function: Callable[..., Fit], options: Tree, omit: bool, values: np.ndarray, weights: np.ndarray | None = None
) -> Fit:
    is_invalid = np.zeros(values.shape[:-1], bool)
    if weights is not None:
        is_invalid = ~(((weights >= 0) & (weights < np.inf)) | (omit & np.isnan(weights))).all(-1)
        weights = np.where(is_invalid[..., None], 0, weights)
    if not omit and np.isnan(values).any():
        values = np.where(np.isnan(values), np.inf, values)  # which is flagged, where NaN would be refused
    samples: Samples = read_samples(values, -1, "omit" if omit else "raise", weights)
    fit = jax.tree.map(np.asarray, with_rounding(function(samples, *options), samples.unrounded))
    return fit._replace(status=np.where(is_invalid, Status.INVALID_ARGUMENT.value, fit.status).astype(np.int32))
