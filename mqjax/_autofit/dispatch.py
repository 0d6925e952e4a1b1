"""Running the recipe over a batch, with as few compilations as the place of the data allows."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit.recipe import fit_series
from mqjax._autofit.sketch import Sketch, sketch
from mqjax._fitting.result import Fit
from mqjax._fitting.samples import Samples
from mqjax._numerics import batching, sorting
from mqjax._numerics.pytree import is_traced

# On the host every batch goes through one program for this many series, so no new length or batch size compiles.
_LANES = 16
_CHUNK = 1024  # series that a traced program works on at once, which bounds its memory

_fit_sketches = jax.jit(jax.vmap(fit_series))


def _on_host(arrays: Any) -> bool:
    if is_traced(arrays):
        return False
    placed = [array.devices() for array in jax.tree.leaves(arrays) if isinstance(array, jax.Array)]
    return jax.default_backend() == "cpu" and all(len(devices) == 1 for devices in placed)


def _fit_on_host(rows: np.ndarray, counts: np.ndarray | None, bounds: np.ndarray, omit: bool) -> Fit:
    def lanes(block: slice) -> list[Fit]:
        inputs = sketch(rows[block], None if counts is None else counts[block], omit), bounds[block]
        size = len(bounds[block])
        picks = (np.arange(start, start + _LANES).clip(max=size - 1) for start in range(0, size, _LANES))
        return [_fit_sketches(*jax.tree.map(lambda leaf, pick=pick: leaf[pick], inputs)) for pick in picks]

    step = _LANES * int(np.clip(2**20 // (_LANES * rows.shape[1]), 1, 16))
    parts = [part for start in range(0, len(rows), step) for part in lanes(slice(start, start + step))]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)


@partial(jax.jit, static_argnums=(3, 4))
def _fit_traced(values: Array, counts: Array | None, bounds: Array, omit: bool, callbacks: bool) -> Fit:
    batch = values.shape[:-1]
    rows, counts, bounds = batching.flatten((values, counts, bounds), batch)
    inputs: tuple[Sketch, Array] = sketch(rows, counts, omit, callbacks), bounds
    return batching.unflatten(batching.in_chunks(lambda chunk: _fit_sketches(*chunk), inputs, _CHUNK), batch)


def run(samples: Samples, bounds: Any) -> Fit:
    """`bounds` has the shape of the batch, and then the two ends of the support."""
    arrays, batch = (samples.values, samples.counts, bounds), bounds.shape[:-1]
    if not math.prod(batch) or not _on_host(arrays):
        spread = isinstance(arrays[0], jax.Array) and not is_traced(arrays[0]) and len(arrays[0].devices()) > 1
        return _fit_traced(*arrays, samples.omit, not spread)
    with jax.ensure_compile_time_eval():
        fit = _fit_on_host(*batching.flatten(jax.tree.map(np.asarray, arrays), batch), samples.omit)
    return jax.device_put(batching.unflatten(fit, batch))
