"""Choosing the program that fits a batch, from where its data are and what its series share."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._fitting import programs, tuned
from mqjax._fitting.result import Fit
from mqjax._fitting.samples import Samples, refuse_nan
from mqjax._fitting.settings import Settings
from mqjax._fitting.shared_design import Recipe, stacked_designs
from mqjax._fitting.summaries import Summarised, in_precision, summarise_on_host
from mqjax._numerics.arrays import broadcast_shapes
from mqjax._solvers.status import Status
from mqjax.bases._basis import Basis

Shape = tuple[int, ...]


def on_host(values: Any) -> bool:
    """Whether the data are in main memory now, and the fit would run on a CPU."""
    if not isinstance(values, jax.Array):
        return jax.default_backend() == "cpu"
    return not isinstance(values, jax.core.Tracer) and [device.platform for device in values.devices()] == ["cpu"]


def _fit_summaries(recipe: Recipe, settings: Settings, summarised: Summarised, path: Any, batch: Shape) -> Fit:
    lengths, index, response, spread = summarised
    designs = stacked_designs(recipe, lengths, response.target.shape[1], math.prod(batch))
    index = None if len(lengths) == 1 or index is None else index.astype(np.int32)
    designs, summary = in_precision((designs, (response, spread)), recipe.dtype)
    return programs.fit_summaries(recipe.basis, settings, designs, index, summary, path, batch=batch)


def _retry(recipe: Recipe, settings: Settings, summarised: Summarised, outcome: tuned.Outcome) -> None:
    """The general solver forms no Gram matrix, so it can finish the few series that the tuned one could not."""
    failed = np.flatnonzero(outcome.status == Status.STEP_LIMIT.value)
    failed = np.resize(failed, 1 << max(len(failed) - 1, 7).bit_length())  # fewer shapes to compile
    some = Summarised(summarised.lengths, *jax.tree.map(lambda leaf: leaf[failed], summarised[1:]))
    with jax.ensure_compile_time_eval():
        fit = _fit_summaries(recipe, settings, some, None, failed.shape)
    for whole, part in zip(
        outcome, (fit.dist.loc, fit.dist.weights, fit.status, fit.objective, fit.optimality), strict=True
    ):
        whole[failed] = part


@jax.jit
def _place(arrays: Any) -> Any:
    """Several times faster than `jax.device_put`, for small arrays."""
    return jax.tree.map(jnp.copy, arrays)


def _fit_on_host(recipe: Recipe, settings: Settings, samples: Samples, path: Any) -> Fit:
    batch, length = samples.values.shape[:-1], samples.values.shape[-1]
    values, plain = np.asarray(samples.values), path is None and tuned.applies(recipe.basis, settings)
    if plain and not batch and (result := tuned.fit_one_on_host(recipe, settings, values)) is not None:
        return result
    rows = values.reshape(-1, length)
    summarised = summarise_on_host(recipe, rows, samples.omit)
    if not samples.omit and summarised.spread.status.any():  # the sort has found that there is reason to look
        refuse_nan(rows, "y")
    if not plain or (prepared := tuned.prepare(recipe, summarised.lengths, settings)) is None:
        result = _fit_summaries(recipe, settings, summarised, path, batch)
        return result._replace(_record=result._record._replace(length=length))  # not compiled in
    outcome = tuned.solve_on_host(prepared, summarised, recipe.dtype)
    if (outcome.status == Status.STEP_LIMIT.value).any():
        _retry(recipe, settings, summarised, outcome)

    def shaped(array: Any) -> np.ndarray:
        array = array.astype(recipe.dtype) if array.dtype.kind == "f" else array
        return array.reshape(batch + array.shape[1:])

    penalties = {name: each for name in ("smoothness", "l2") if (each := getattr(settings, name)) is not None}
    repeated = {name: np.full(batch + each.shape, each) for name, each in penalties.items()}
    arrays = [list(map(shaped, outcome)), list(map(shaped, summarised.spread)), np.zeros(batch, bool), repeated]
    results, spread, binding, repeated = _place(arrays)
    settings, spread = settings._replace(**repeated), summarised.spread._make(spread)
    return tuned.assemble(recipe.basis, settings, outcome._make(results), spread, binding, length)


def run(samples: Samples, basis: Basis, settings: Settings, path: Any = None) -> Fit:
    values, counts, omit = samples.values, samples.counts, samples.omit
    recipe = programs.shared_recipe(basis, settings, counts, values.dtype)
    if recipe is not None and on_host(values):
        return _fit_on_host(recipe, settings, samples, path)
    if not omit:
        refuse_nan(values, "y", counts)
    if (
        recipe is not None
        and not omit
        and path is None
        and values.dtype == np.float64
        and tuned.applies(basis, settings)
    ):
        prepared = tuned.prepare(recipe, values.shape[-1:], settings)
        if prepared is not None and prepared.system.ridge is None:
            return tuned.fit_traced(recipe, prepared, settings, values)
    batch = broadcast_shapes(y=values.shape[:-1], basis=basis.batch_shape)
    return programs.fit_samples(basis, settings, values, counts, path, omit=omit, batch=batch)
