"""Running the recipe over a batch: in NumPy for data in main memory, and otherwise as one JAX program."""

from __future__ import annotations

import math
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit.backend import HOST_CHUNK
from mqjax._autofit.recipe import Estimate, fit_sketches
from mqjax._autofit.sketch import Sketch, sketch
from mqjax._data.samples import Samples
from mqjax._fit.result import Fit, Record
from mqjax._runtime import batching, blocks, device, sharding
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.types import EitherArray
from mqjax._runtime.vmapping import in_bounded_memory, members_per_block

T = TypeVar("T")

# The numbers that the recipe keeps at once for a series: this many, and a few for each of its values.
_RECIPE_ENTRIES = 2**15
_ENTRIES_A_VALUE = 8


def _batch_first(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf.T, tree)


@compiled()
def _result(estimate: Estimate) -> Fit:
    """Compiled, since its few slices and broadcasts would otherwise take a fifth of the time for one series."""
    spread = estimate.spread
    record = Record(
        settings=None,
        spread=spread,
        binding=spread.status < 0,
        length=None,
        counts=None,
        pilot=None,
        heavy_tail=estimate.heavy_tail,
    )
    return Fit(
        dist=estimate.parameters.distribution(),
        status=spread.status,
        objective=estimate.objective,
        optimality=estimate.optimality,
        _record=record,
    )


def _sketch_on_host(rows: np.ndarray, counts: np.ndarray | None, omit: bool) -> Sketch:
    step = blocks.rows_in_cache(rows.shape[1])
    parts = [slice(start, start + step) for start in range(0, len(rows), step)]
    sketches = [sketch(rows[part], None if counts is None else counts[part], omit) for part in parts]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *sketches)


def _fit_never_alone(sketches: Sketch, bounds: np.ndarray) -> Estimate:
    """NumPy adds in another order if the batch has length 1. In float32 that shows, so a lone series is doubled."""
    if bounds.shape[-1] > 1 or bounds.dtype == np.float64:
        return fit_sketches(sketches, np.ascontiguousarray(bounds))
    pair = jax.tree.map(lambda leaf: leaf.repeat(2, axis=-1), (sketches, bounds))
    return jax.tree.map(lambda leaf: leaf[..., :1], fit_sketches(*pair))


def _estimate_on_host(rows: np.ndarray, counts: np.ndarray | None, bounds: np.ndarray, omit: bool) -> Estimate:
    def task(block: slice) -> Estimate:
        with np.errstate(all="ignore"):  # failures are reported by status
            sketches = _sketch_on_host(rows[block], None if counts is None else counts[block], omit)
            return _batch_first(_fit_never_alone(sketches, bounds[block].T))

    even_share = max(math.ceil(len(rows) / blocks.cores()), blocks.rows_in_cache(rows.shape[1]))
    return blocks.map_rows(task, len(rows), min(HOST_CHUNK, even_share))


@compiled("omit")
def _fit_traced(omit: bool, values: Array, counts: Array | None, bounds: Array) -> Fit:
    batch = values.shape[:-1]
    entries = _RECIPE_ENTRIES + _ENTRIES_A_VALUE * values.shape[-1]
    limit = members_per_block(entries)

    def fit_chunk(chunk: tuple[Array, Array | None, Array]) -> Estimate:
        rows, counts, bounds = chunk
        return _batch_first(fit_sketches(sketch(rows, counts, omit), bounds.T))

    def fit_rows(rows: Array, counts: Array | None, bounds: Array) -> Estimate:
        return batching.in_chunks(fit_chunk, (rows, counts, bounds), limit)

    # That bounds this call's own batch, and this a caller's `vmap`. The recipe is too slow to compile for each core.
    bounded = in_bounded_memory(fit_rows, entries * math.prod(batch))
    return _result(batching.unflatten(bounded(*batching.flatten((values, counts, bounds), batch)), batch))


@with_defaults
def run(samples: Samples, bounds: EitherArray) -> Fit:
    """`bounds` has the shape of the batch, and then the two ends of the support."""
    arrays = samples.values, samples.counts, bounds
    batch = bounds.shape[:-1]
    if 0 in batch:  # a basis can't be built from empty parameters
        model = run(Samples(np.zeros(1, bounds.dtype), None, False, None), np.array([-np.inf, np.inf]))
        return jax.tree.map(lambda leaf: jnp.zeros(batch + leaf.shape, leaf.dtype), model)
    if not all(map(device.in_main_memory, jax.tree.leaves(arrays))):
        if split := sharding.batch_sharding(samples.values):
            return sharding.on_shards(_fit_traced, (samples.omit,), split, (), arrays)
        return sharding.automatically(partial(_fit_traced, samples.omit), *arrays)
    rows, counts, bounds = batching.flatten(jax.tree.map(np.asarray, arrays), batch)
    return _result(batching.unflatten(_estimate_on_host(rows, counts, bounds, samples.omit), batch))
