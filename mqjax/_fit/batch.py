"""Running the pipeline over a batch. Nothing here changes what a series goes through, only when and where.

A batch is one compiled program, which works through it in blocks. Rows in main memory are reduced before it starts, so
that no length is compiled in. If they then need only pivoting, the host hands out the blocks itself, so that no batch
size is compiled in either.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.arrays import private
from mqjax._data.samples import Samples, refuse_nan
from mqjax._fit.limits import INTERIOR_VECTORS
from mqjax._fit.pipeline import fit_series
from mqjax._fit.reduce.designs import shared_recipe
from mqjax._fit.reduce.on_host import Prereduced
from mqjax._fit.reduce.series import Evidence, Pairs, Sample, reduce_ahead
from mqjax._fit.result import Fit
from mqjax._fit.settings import Settings
from mqjax._fit.solve import Plan, choose_method, make_plan
from mqjax._runtime import batching, blocks, device, sharding
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.host import call_in_float64
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, Shape, Tree
from mqjax._runtime.vmapping import in_bounded_memory, in_precision, separate
from mqjax._solvers.losses import is_squared
from mqjax._solvers.status import Status
from mqjax._solvers.tableau import MAX_COLUMNS
from mqjax.bases._basis import Basis

# A block that the host hands out is large enough to hide the cost of the call, and small enough that padding is cheap.
_BLOCK_ENTRIES = 2**22
_SMALL_BLOCK = 64
_LARGE_BLOCK = 1024
_HUGE_BLOCK = 2560  # from about this size on, the calls no longer show in the time

# That are alive at once on the way to the Gram matrix. Rows of the basis itself go through more steps, some in float64.
_TRIANGLE_COPIES = 4
_DESIGN_COPIES = 8


class _Job(NamedTuple):
    """The arguments of `fit_series` for a batch. A leaf that differs between series starts with batch axes."""

    basis: Basis
    settings: Settings
    evidence: Evidence
    path: Array | None


def _batch_ranks(job: _Job) -> _Job:
    """The job, with each leaf replaced by how many of its axes are batch axes."""

    def ranks(tree: Tree, rank: int) -> Tree:
        return jax.tree.map(lambda _: rank, tree)

    def all_but_last(tree: Tree) -> Tree:
        return jax.tree.map(lambda leaf: leaf.ndim - 1, tree)

    evidence = all_but_last(job.evidence)
    if isinstance(job.evidence, Prereduced):
        evidence = ranks(job.evidence, job.evidence.spread.status.ndim)._replace(designs=ranks(job.evidence.designs, 0))
    return _Job(all_but_last(job.basis), job.settings.batch_ranks(), evidence, ranks(job.path, 0))


def _one_batch_axis(job: _Job, ranks: _Job, batch: Shape) -> _Job:
    """The job, with every leaf that has batch axes broadcast to the batch and flattened to one."""

    def flatten(leaf: EitherArray, rank: int) -> EitherArray:
        if not rank:
            return leaf
        xp = module_of(leaf)
        core = leaf.shape[rank:]
        try:
            return xp.broadcast_to(leaf, batch + core).reshape(math.prod(batch), *core)
        except ValueError:
            raise ValueError(
                f"A penalty or a bound has the batch shape {leaf.shape[:rank]}, but the series have {batch}. Give one "
                "value, or one a series; to try several values on the same series, use jax.vmap."
            ) from None

    return jax.tree.map(flatten, job, ranks)


def _entries(plan: Plan, job: _Job) -> int:
    """Roughly how many numbers the fit of one series keeps at once."""
    basis, settings, evidence, _ = job
    if isinstance(evidence, Prereduced):
        length = rows = evidence.response.target.shape[-1]
        has_own_design = evidence.which is not None
    elif isinstance(evidence, Pairs):
        length = rows = evidence.q.shape[-1]
        has_own_design = True
    else:
        length = evidence.values.shape[-1]
        rows = length if settings.levels is None else len(settings.levels)
        is_shared = shared_recipe(basis, settings, evidence.counts is not None, plan.dtype) is not None
        has_host = device.is_cpu() and settings.solver.callbacks
        if has_host and is_shared and is_squared(settings.loss) and len(basis) <= MAX_COLUMNS:
            length = rows = min(length, 1 + len(basis))  # the host works through the values in blocks of its own
        has_own_design = not is_shared or plan.omit

    columns = len(basis)
    if not is_squared(settings.loss):
        return length + rows * (columns + INTERIOR_VECTORS)
    copies = _TRIANGLE_COPIES if rows <= 1 + columns else _DESIGN_COPIES
    of_design = copies * rows * columns if has_own_design or columns > MAX_COLUMNS else 0
    return length + of_design + min(columns, MAX_COLUMNS) ** 2


def _path_first(fit: Fit, job: _Job, batch: Shape) -> Fit:
    if job.path is None:
        return fit
    return jax.tree.map(lambda leaf: module_of(leaf).moveaxis(leaf, len(batch), 0), fit)


@compiled("plan", "batch")
def _program(plan: Plan, batch: Shape, job: _Job) -> Fit:
    ranks = _batch_ranks(job)
    job = _one_batch_axis(job, ranks, batch)
    one = in_bounded_memory(partial(fit_series, plan), _entries(plan, job))
    if not batch:
        return one(*job)
    rows, rebuild = separate(job, ranks)
    fits = jax.vmap(lambda own: one(*rebuild(own)))(rows)
    return _path_first(batching.unflatten(fits, batch), job, batch)


def _fit_block(options: tuple[Plan, tuple[int, ...] | None], job: _Job) -> Fit:
    """The options are the plan, and which leaves have the block's axis; None for a lone series."""
    plan, ranks = options
    if ranks is None:
        return fit_series(plan, *_one_batch_axis(job, _batch_ranks(job), ()))
    rows, rebuild = separate(job, ranks)
    return jax.vmap(lambda own: fit_series(plan, *rebuild(own)))(rows)


def _call_block(plan: Plan, job: _Job, ranks: tuple[int, ...] | None) -> Fit:
    """The general kernel is compiled only if pivoting leaves a series unfinished."""
    fit = call_in_float64(_fit_block, (plan._replace(finishes=False), ranks), job)
    if Status.STEP_LIMIT.value in np.asarray(fit.status):
        return call_in_float64(_fit_block, (plan, ranks), job)
    return fit


@compiled()
def _to_device(fit: Fit) -> Fit:
    """Several times faster than `jax.device_put`, for small arrays."""
    return jax.tree.map(jnp.copy, fit)


def _block_size(count: int) -> int:
    """One of a few, since each is compiled."""
    if count <= 4 * _SMALL_BLOCK:
        return _SMALL_BLOCK
    has_two_for_each_core = math.ceil(count / _HUGE_BLOCK) >= 2 * blocks.cores()
    return _HUGE_BLOCK if has_two_for_each_core else _LARGE_BLOCK


def _in_host_blocks(plan: Plan, batch: Shape, job: _Job) -> Fit:
    """For rows that were reduced ahead. The blocks run on every core, in float64."""
    ranks = _batch_ranks(job)
    job = _one_batch_axis(jax.tree.map(np.asarray, job), ranks, batch)
    rows, rebuild = separate(job, ranks)
    evidence = job.evidence
    assert isinstance(evidence, Prereduced)
    count = math.prod(batch)
    size = max(min(_block_size(count), _BLOCK_ENTRIES // _entries(plan, job)), 1)

    order = np.arange(count)
    if evidence.which is not None:
        order = np.argsort(evidence.which)  # like lengths take like steps
        own_designs = jax.tree.map(lambda _: 1, evidence.designs)
        ranks = ranks._replace(evidence=ranks.evidence._replace(designs=own_designs, which=None))  # type: ignore[call-arg]
    flags = tuple(min(rank, 1) for rank in jax.tree.leaves(ranks))

    def task(block: slice) -> Fit:
        members = order[block]
        padded = members if len(members) == size else np.resize(members, size)
        own = rebuild([leaf.take(padded, axis=0) for leaf in rows])
        own = own._replace(evidence=_ready_block(own.evidence, len(members)))  # type: ignore[arg-type]
        return jax.tree.map(np.asarray, _call_block(plan, own, flags))

    back = slice(count) if evidence.which is None else np.argsort(order)  # either leaves out the last block's padding
    fits = jax.tree.map(lambda leaf: leaf[back], blocks.map_rows(task, count, size))
    return _to_device(_path_first(batching.unflatten(fits, batch), job, batch))


def _ready_block(block: Prereduced, used: int) -> Prereduced:
    """The block with a design for each series if they differ, and with padding that takes no steps."""
    np.asarray(block.response.target)[used:] = 0
    if block.which is None:
        return block
    return block._replace(designs=jax.tree.map(lambda leaf: leaf[block.which], block.designs), which=None)


def _run_prereduced(plan: Plan, batch: Shape, job: _Job) -> Fit:
    assert isinstance(job.evidence, Prereduced)
    unique = job.evidence.designs.unique
    pivots = choose_method(plan, job.basis, job.settings, unique, len(job.basis)).pivots
    if pivots and not is_traced(job) and not job.settings.constraints:  # bounds are met in the data's own precision
        return _in_host_blocks(plan, batch, job) if batch else _call_block(plan, job, None)
    return _program(plan, batch, job._replace(evidence=in_precision(job.evidence, plan.dtype)))


def _fit_locally(plan: Plan, basis: Basis, settings: Settings, path: Array | None, sample: Sample) -> Fit:
    batch = broadcast_shapes(y=sample.values.shape[:-1], basis=basis.batch_shape)
    return _program(plan, batch, _Job(basis, settings, sample, path))


def _run_on_devices(plan: Plan, job: _Job) -> Fit:
    """If the batch is divided between devices and the series share all else, each device fits its own."""
    basis, settings, sample, path = job
    assert isinstance(sample, Sample)
    split = sharding.batch_sharding(sample.values)
    if split and path is None and not basis.batch_shape and not any(jax.tree.leaves(settings.batch_ranks())):
        return sharding.on_shards(_fit_locally, (plan,), split, (basis, settings, None), (sample,))
    return sharding.automatically(partial(_fit_locally, plan), basis, settings, path, sample)


@with_defaults
def run(samples: Samples, basis: Basis, settings: Settings, path: Array | None = None) -> Fit:
    """Fit every series. With a `path`, fit it once for each row of that as `l1`, along a new first axis."""
    values, counts, omit = samples.values, samples.counts, samples.omit
    *batch, length = values.shape
    plan = make_plan(settings, omit, values.dtype)
    ahead = None
    if counts is None and device.in_main_memory(values):
        ahead = reduce_ahead(basis, settings, np.asarray(values).reshape(-1, length), omit)
    if not omit and (ahead is None or ahead.spread.status.any()):  # a sort finds out if there is reason to look
        refuse_nan(values, "y", counts)

    if ahead is None:
        sample = Sample._make((private(values), counts))  # the program may not have read it when this returns
        fit = _run_on_devices(plan, _Job(basis, settings, sample, path))
    else:
        ahead = Prereduced(ahead.designs, *batching.unflatten(ahead[1:], tuple(batch)))
        fit = _run_prereduced(plan._replace(omit=False), tuple(batch), _Job(basis, settings, ahead, path))
    return fit._replace(_record=fit._record._replace(length=length))


def run_stated(pairs: Pairs, basis: Basis, settings: Settings, omit: bool, batch: Shape) -> Fit:
    return _program(make_plan(settings, omit, pairs.q.dtype), batch, _Job(basis, settings, pairs, None))
