"""Running the pipeline over a batch. Nothing here changes what a series goes through, only when and where.

| The series | Go through |
|---|---|
| Lie on the host, share a design, and suit pivoting | The host's reduction, and then `host_blocks.py` |
| Are too many to cross to an accelerator at once | `_program`, a block at a time |
| Lie on several devices | `_program`, on each device's own |
| Any others, and all under `jit` | `_program`, compiled for the batch's shape |
"""

from __future__ import annotations

import math
from functools import partial

import jax
import numpy as np
from jax import Array

from mqjax._data.arrays import private
from mqjax._data.samples import Samples, refuse_nan
from mqjax._fit import footprint, host_blocks
from mqjax._fit.job import Job
from mqjax._fit.pipeline import fit_series
from mqjax._fit.reduce.on_host import Prereduced
from mqjax._fit.reduce.series import Sample, StatedQuantiles, reduce_ahead
from mqjax._fit.result import Fit
from mqjax._fit.settings import Settings
from mqjax._fit.solve import Plan, make_plan
from mqjax._runtime import batching, eager, placement, sharding
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.memory import in_device_blocks
from mqjax._runtime.platforms import by_platform
from mqjax._runtime.types import Shape, Tree
from mqjax._runtime.vmapping import in_precision, with_derivative_of
from mqjax.bases._basis import Basis

# The host reduces a value in about 5 ns, and compiles nothing for it. Fewer than this many aren't worth an accelerator.
_LARGE_FOR_HOST = 2**26
_MOST_PROGRAMS = 32  # enough for a search over bases and losses. Each keeps about 20 MB


@compiled("plan", "batch", most=_MOST_PROGRAMS)
def _program(plan: Plan, batch: Shape, job: Job) -> Fit:
    def in_blocks(*series: Tree) -> Fit:
        def entries(differs: Tree) -> int:
            return footprint.entries(plan, Job(*series), Job(*differs))

        return in_device_blocks(partial(fit_series, plan), entries)(*series)

    # A derivative keeps every series' arrays until its backward pass, so blocks would save it nothing.
    one = with_derivative_of(partial(fit_series, plan._replace(is_differentiated=True)), by_platform(in_blocks))
    rows, rebuild = job.as_rows(batch)
    if not batch:
        return one(*rebuild(rows))
    return job.shaped(jax.vmap(lambda own: one(*rebuild(own)))(rows), batch)


def _fit_locally(plan: Plan, basis: Basis, settings: Settings, path: Array | None, sample: Sample) -> Fit:
    batch = broadcast_shapes(y=sample.values.shape[:-1], basis=basis.batch_shape)
    return _program(plan, batch, Job(basis, settings, sample, path))


def _fit_fed(plan: Plan, batch: Shape, job: Job) -> Fit:
    """For host data that go to an accelerator a block at a time."""
    rows, rebuild = job.as_rows(batch)
    size = eager.rows_fed_at_once(math.prod(batch), length=max(leaf[0].size for leaf in rows))

    def fit_block(own: list[Array]) -> Fit:
        fits = _program(plan, (size,), rebuild(own))
        return fits if job.path is None else jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), fits)  # series first

    return job.shaped(eager.in_blocks(fit_block, rows, size, on_host=False), batch)


def _fit_samples(plan: Plan, job: Job) -> Fit:
    """`_program`, on whatever part of the batch a device should have at once."""
    basis, settings, sample, path = job
    assert isinstance(sample, Sample)
    if eager.needs_feeding(job, sample.values):
        return _fit_fed(plan, broadcast_shapes(y=sample.values.shape[:-1], basis=basis.batch_shape), job)

    sample = sample._replace(values=private(sample.values))  # the program may not have read it when this returns
    split = sharding.batch_sharding(sample.values)
    share_all_else = path is None and not basis.batch_shape and not any(jax.tree.leaves(settings.batch_ranks()))
    if split and share_all_else:
        return sharding.on_shards(_fit_locally, (plan,), split, (basis, settings, None), (sample,))
    return sharding.automatically(partial(_fit_locally, plan), basis, settings, path, sample)


def _fit_reduced(plan: Plan, batch: Shape, job: Job) -> Fit:
    """For series that the host has reduced, which stay on the host unless another argument is traced."""
    with placement.following(job, large=math.inf):
        if host_blocks.suits(plan, job):
            return host_blocks.fit(plan, batch, job)
        return _program(plan, batch, job._replace(evidence=in_precision(job.evidence, plan.dtype)))


def _reduce_on_host(samples: Samples, basis: Basis, settings: Settings) -> Prereduced | None:
    """None unless the samples lie in main memory, and share their design."""
    if samples.counts is not None or not placement.in_main_memory(samples.values, _LARGE_FOR_HOST):
        return None
    *batch, length = samples.values.shape
    reduced = reduce_ahead(basis, settings, np.asarray(samples.values).reshape(-1, length), samples.omit)
    if reduced is None:
        return None
    return Prereduced(reduced.designs, *batching.unflatten(reduced[1:], tuple(batch)))


@with_defaults
def run(samples: Samples, basis: Basis, settings: Settings, path: Array | None = None) -> Fit:
    """Fit every series. With a `path`, fit it once for each row of that as `l1`, along a new first axis."""
    values, counts, omit = samples.values, samples.counts, samples.omit
    plan = make_plan(settings, omit, values.dtype)
    reduced = _reduce_on_host(samples, basis, settings)
    if not omit and (reduced is None or reduced.spread.status.any()):  # a sort finds out if there is reason to look
        refuse_nan(values, "y", counts, samples.labels)

    if reduced is None:
        fit = _fit_samples(plan, Job(basis, settings, Sample._make((values, counts)), path))
    else:
        fit = _fit_reduced(plan._replace(omit=False), values.shape[:-1], Job(basis, settings, reduced, path))
        fit = placement.bound_like(fit, values)
    return fit._replace(_record=fit._record._replace(length=values.shape[-1]))


def run_stated(pairs: StatedQuantiles, basis: Basis, settings: Settings, omit: bool, batch: Shape) -> Fit:
    return _program(make_plan(settings, omit, pairs.q.dtype), batch, Job(basis, settings, pairs, None))
