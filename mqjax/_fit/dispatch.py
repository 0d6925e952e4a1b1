"""Choosing the program that fits a batch, from where its data are and what its series share."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from mqjax._data.arrays import private
from mqjax._data.samples import Samples, refuse_nan
from mqjax._fit import programs, tuned, tuned_absolute, tuned_squares
from mqjax._fit.result import Fit
from mqjax._fit.settings import Settings
from mqjax._fit.shared_design import Recipe, stacked_designs
from mqjax._fit.summaries import Summarised, in_precision, summarise_on_host
from mqjax._fit.tuned import Outcome, Penalties
from mqjax._runtime import sharding
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.host import eagerly, on_host
from mqjax._solvers.losses import is_absolute, is_squared
from mqjax._solvers.status import Status
from mqjax.bases._basis import Basis

_MIN_RETRY = 8  # failures are refitted in a batch of a power of two, and at least this, so that few shapes compile


def _retry(outcome: Outcome, refit: Callable[[np.ndarray], Fit], dtype: Any) -> None:
    """The general solvers are slower but safer, and finish any series that a tuned one could not."""
    failed = np.flatnonzero(outcome.status == Status.STEP_LIMIT.value)
    if len(failed):
        failed = np.resize(failed, max(_MIN_RETRY, 1 << (len(failed) - 1).bit_length()))
        fit = eagerly(lambda: refit(failed), x64=dtype == np.float64)
        parts = fit.dist.loc, fit.dist.weights, fit.status, fit.objective, fit.optimality
        for whole, part in zip(outcome, parts, strict=True):
            whole[failed] = part


def _fit_summaries(recipe: Recipe, settings: Settings, summaries: Summarised, path: Any, batch: tuple[int, ...]) -> Fit:
    lengths, index, response, spread = summaries
    designs = stacked_designs(recipe, lengths, response.target.shape[1], math.prod(batch))
    designs, summary = in_precision((designs, (response, spread)), recipe.dtype)
    return programs.fit_summaries(recipe.basis, settings, designs, index, summary, path, batch=batch)


def _squares_on_host(recipe: Recipe, settings: Settings, plain: Penalties | None, samples: Samples, path: Any) -> Fit:
    values = np.asarray(samples.values)
    complete = values.ndim == 1 and not (samples.omit and np.isnan(values).any())
    if complete and plain and plain.l1 is None:
        fit = tuned_squares.fit_one_on_host(recipe, plain, settings, values)
        if fit is not None:
            return fit
    rows = values.reshape(-1, values.shape[-1])
    summaries = summarise_on_host(recipe, rows, samples.omit)
    if not samples.omit and summaries.spread.status.any():  # the sort has found that there is reason to look
        refuse_nan(rows, "y")
    if (prepared := tuned_squares.prepare(recipe, summaries.lengths, plain)) is None:
        fit = _fit_summaries(recipe, settings, summaries, path, values.shape[:-1])
        return fit._replace(_record=fit._record._replace(length=rows.shape[1]))  # not compiled in

    def refit(index: np.ndarray) -> Fit:
        some = Summarised(summaries.lengths, *jax.tree.map(lambda leaf: leaf[index], summaries[1:]))
        return _fit_summaries(recipe, settings, some, None, index.shape)

    outcome = tuned_squares.solve_on_host(prepared, summaries, recipe.dtype)
    _retry(outcome, refit, recipe.dtype)
    return tuned.place(recipe.basis, settings, outcome, summaries.spread, values)


def _absolute_on_host(recipe: Recipe, settings: Settings, plain: Penalties, values: np.ndarray) -> Fit:
    rows = values.reshape(-1, values.shape[-1])
    outcome, spread = tuned_absolute.solve_on_host(recipe, plain, rows)
    _retry(outcome, lambda index: _fit_locally(False, recipe.basis, settings, rows[index], None), recipe.dtype)
    return tuned.place(recipe.basis, settings, outcome, spread, values)


def _fit_locally(omit: bool, basis: Basis, settings: Settings, values: Any, counts: Any, path: Any = None) -> Fit:
    batch = broadcast_shapes(y=values.shape[:-1], basis=basis.batch_shape)
    return programs.fit_samples(basis, settings, values, counts, path, omit=omit, batch=batch)


@with_defaults
def run(samples: Samples, basis: Basis, settings: Settings, path: Any = None) -> Fit:
    values, counts, omit = samples.values, samples.counts, samples.omit
    recipe, squared = programs.shared_recipe(basis, settings, counts, values.dtype), is_squared(settings.loss)
    plain = tuned.penalties_if_plain(basis, settings) if recipe and path is None else None
    if recipe and squared and on_host(values):
        return _squares_on_host(recipe, settings, plain, samples, path)
    if not omit:
        refuse_nan(values, "y", counts)
    if recipe and plain and is_absolute(settings.loss) and on_host(values):
        values = np.asarray(values)
        if not (omit and np.isnan(values).any()) and tuned_absolute.applies(recipe, values.shape[-1]):
            return _absolute_on_host(recipe, settings, plain, values)

    values = private(values)  # the paths above have finished with it when they return, and these may not have begun
    program: tuple[Any, ...] = _fit_locally, (omit,), (basis, settings), (values, counts)
    if recipe and squared and not omit and values.dtype == np.float64:
        prepared = tuned_squares.prepare(recipe, values.shape[-1:], plain)
        if prepared and prepared.system.ridge is None:
            program = tuned_squares.fit_traced, (recipe,), (prepared, settings), (values,)
    function, options, shared, batched = program
    split = sharding.batch_sharding(values)
    if split and path is None and not basis.batch_shape and not any(jax.tree.leaves(settings.batch_ranks())):
        return sharding.on_shards(function, options, split, shared, batched)
    return sharding.automatically(partial(function, *options), *shared, *batched, *([] if path is None else [path]))
