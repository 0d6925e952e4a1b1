"""Running the pipeline over a batch: in NumPy on the host, in a caller's program, or directly on an accelerator."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit.backend import HOST_CHUNK
from mqjax._autofit.from_bins import probes_of
from mqjax._autofit.pipeline import Estimate, fit_sketches
from mqjax._autofit.sketch import ProbeSketch, sketch
from mqjax._autofit.spline import Parameters
from mqjax._data.samples import Samples
from mqjax._fit.result import Fit, Record
from mqjax._runtime import batching, blocks, device, eager, placement, sharding
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.memory import in_device_blocks, members_per_block
from mqjax._runtime.platforms import by_platform
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray
from mqjax._runtime.vmapping import with_derivative_of
from mqjax._sketch.bins import Binned
from mqjax._solvers.status import Status

T = TypeVar("T")

# The numbers that the pipeline keeps at once for a series: this many, and a few for each of its values.
_CPU_ENTRIES = (2**15, 8)
_ACCELERATOR_ENTRIES = (2**13, 5)  # by XLA's count for an H100, which fuses more

# The host fits a series in a quarter of a millisecond, and a value in 10 ns. An accelerator must first compile the
# pipeline, which takes tens of seconds, so host data go there only if they would otherwise take several.
_MANY_SERIES = 2**15
_MANY_VALUES = 2**28

# A direct call compiles the pipeline for one of these numbers of series, whatever their lengths.
_SMALL_BLOCK = 2**9
_LARGE_BLOCK = 2**14  # from about here on, its kernels take longer than their launches
_RESULT_BLOCK = 2**7  # on the host, where only the result is put together by a program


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


def _sketch_on_host(rows: np.ndarray, counts: np.ndarray | None, omit: bool) -> ProbeSketch:
    step = blocks.rows_in_cache(rows.shape[1])
    parts = [slice(start, start + step) for start in range(0, len(rows), step)]
    sketches = [sketch(rows[part], None if counts is None else counts[part], omit) for part in parts]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *sketches)


def _fit_never_alone(sketches: ProbeSketch, bounds: np.ndarray) -> Estimate:
    """NumPy adds in another order if the batch has length 1. In float32 that shows, so a lone series is doubled."""
    if bounds.shape[-1] > 1 or bounds.dtype == np.float64:
        return fit_sketches(sketches, np.ascontiguousarray(bounds))
    doubled = jax.tree.map(lambda leaf: leaf.repeat(2, axis=-1), (sketches, bounds))
    return jax.tree.map(lambda leaf: leaf[..., :1], fit_sketches(*doubled))


def _estimate_on_host(omit: bool, rows: np.ndarray, counts: np.ndarray | None, bounds: np.ndarray) -> Estimate:
    def task(block: slice) -> Estimate:
        with np.errstate(all="ignore"):  # failures are reported by status
            sketches = _sketch_on_host(rows[block], None if counts is None else counts[block], omit)
            return _batch_first(_fit_never_alone(sketches, bounds[block].T))

    even_share = max(math.ceil(len(rows) / blocks.threads()), blocks.rows_in_cache(rows.shape[1]))
    return blocks.map_rows(task, len(rows), min(HOST_CHUNK, even_share))


@with_defaults
def run_on_bins(binned: Binned, bounds: np.ndarray) -> Fit:
    """As `run`, for the series of an `mq.Sketch`. They are fitted on the host, in the precision of `bounds`."""
    batch = bounds.shape[:-1]
    if 0 in batch:
        return run(Samples(np.zeros((*batch, 1), bounds.dtype), None, False, None), bounds)
    flat = bounds.reshape(-1, 2)

    def task(block: slice) -> Estimate:
        with np.errstate(all="ignore"):  # failures are reported by status
            probes, is_coarse = probes_of(binned, block, bounds.dtype)
            estimate = _batch_first(_fit_never_alone(probes, flat[block].T))
        status: Any = estimate.spread.status
        is_coarse &= np.isin(status, [Status.OK, Status.POOR_FIT])
        status = np.where(is_coarse, Status.COARSE_SKETCH.value, status).astype(np.int32)
        return estimate._replace(spread=estimate.spread._replace(status=status))

    estimates = blocks.map_rows(task, len(flat), min(HOST_CHUNK, math.ceil(len(flat) / blocks.threads())))
    with placement.following(bounds, large=math.inf):
        fits = eager.in_blocks(_result, estimates, _RESULT_BLOCK, on_host=True)
        return placement.put_on_host(batching.unflatten(fits, batch), bounds)


def fit_one(values: np.ndarray, counts: np.ndarray) -> Parameters:
    """For other estimators: one series with open bounds, in NumPy and in its own precision."""
    weights = None if (counts == 1).all() else counts[None]
    estimate = _estimate_on_host(False, values[None], weights, np.array([[-np.inf, np.inf]], values.dtype))
    return jax.tree.map(lambda leaf: leaf[0], estimate.parameters)


def _entries(length: int) -> int:
    fixed, for_each_value = _CPU_ENTRIES if device.is_cpu() else _ACCELERATOR_ENTRIES
    return fixed + for_each_value * length


def _estimate_rows(omit: bool, rows: Array, counts: Array | None, bounds: Array) -> Estimate:
    return _batch_first(fit_sketches(sketch(rows, counts, omit), bounds.T))


@compiled("omit")
def _fit_traced(omit: bool, values: Array, counts: Array | None, bounds: Array) -> Fit:
    batch = values.shape[:-1]
    length = values.shape[-1]
    estimate = jax.jit(partial(_estimate_rows, omit))

    def in_chunks(*arrays: Array | None) -> Estimate:
        limit = members_per_block(_entries(length), arrays)
        return batching.in_chunks(lambda chunk: estimate(*chunk), arrays, limit)

    @by_platform
    def bounded(*arrays: Array | None) -> Estimate:
        """Chunks bound the memory of this call's own batch, and blocks that of a caller's `vmap`."""
        return in_device_blocks(in_chunks, _entries(length) * math.prod(batch))(*arrays)

    estimates = with_derivative_of(estimate, bounded)(*batching.flatten((values, counts, bounds), batch))
    return _result(batching.unflatten(estimates, batch))


@compiled("omit")
def _sketch_block(omit: bool, rows: Array, counts: Array | None) -> ProbeSketch:
    return _batch_first(sketch(rows, counts, omit))


@compiled()
def _estimate_block(sketches: ProbeSketch, bounds: Array) -> Estimate:
    return _batch_first(fit_sketches(_batch_first(sketches), bounds.T))


def _estimate_on_accelerator(
    omit: bool, rows: EitherArray, counts: EitherArray | None, bounds: EitherArray
) -> Estimate:
    """Only the sketch, which is a small part of the work of compiling, is compiled for each shape."""
    count, length = rows.shape
    sketch_size = eager.rows_fed_at_once(count, length)
    sketches = eager.in_blocks(lambda block: _sketch_block(omit, *block), (rows, counts), sketch_size, on_host=False)
    size = _SMALL_BLOCK if count < _LARGE_BLOCK // 2 else _LARGE_BLOCK
    return eager.in_blocks(lambda block: _estimate_block(*block), (sketches, bounds), size, on_host=False)


@with_defaults
def run(samples: Samples, bounds: EitherArray) -> Fit:
    """`bounds` has the shape of the batch, and then the two ends of the support."""
    arrays = samples.values, samples.counts, bounds
    batch = bounds.shape[:-1]
    if 0 in batch:  # a basis can't be built from empty parameters
        model = run(Samples(np.zeros(1, bounds.dtype), None, False, None), np.array([-np.inf, np.inf]))
        return jax.tree.map(lambda leaf: jnp.zeros(batch + leaf.shape, leaf.dtype), model)
    if is_traced(arrays) or any(map(sharding.is_spread, arrays)):
        if split := sharding.batch_sharding(samples.values):
            return sharding.on_shards(_fit_traced, (samples.omit,), split, (), arrays)
        return sharding.automatically(partial(_fit_traced, samples.omit), *arrays)

    large = 0 if math.prod(batch) >= _MANY_SERIES else _MANY_VALUES
    with placement.following(arrays, large):
        if placement.runs_on_host(arrays, large):
            estimates = _estimate_on_host(samples.omit, *batching.flatten(jax.tree.map(np.asarray, arrays), batch))
            if batch:
                fits = eager.in_blocks(_result, estimates, _RESULT_BLOCK, on_host=True)
                return placement.put_on_host(batching.unflatten(fits, batch), arrays)
        else:
            estimates = _estimate_on_accelerator(samples.omit, *batching.flatten(arrays, batch))
        return placement.bound_like(_result(batching.unflatten(estimates, batch)), arrays)
