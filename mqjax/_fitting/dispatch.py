"""Choosing the program that fits a batch, from where its data are and what its series share."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from mqjax._fitting import programs, shared_design
from mqjax._fitting.result import Fit
from mqjax._fitting.samples import Samples, refuse_nan
from mqjax._fitting.settings import Settings
from mqjax._numerics.arrays import broadcast_shapes
from mqjax._numerics.pytree import is_traced
from mqjax._solvers.status import Status
from mqjax.bases._basis import Basis


def _on_host(values: Any) -> bool:
    """Whether the data are in main memory now, and the fit would run on a CPU."""
    if not isinstance(values, jax.Array):
        return jax.default_backend() == "cpu"
    return not is_traced(values) and [device.platform for device in values.devices()] == ["cpu"]


def run(samples: Samples, basis: Basis, settings: Settings, path: Any = None) -> Fit:
    values, counts, omit = samples.values, samples.counts, samples.omit
    batch = broadcast_shapes(y=values.shape[:-1], basis=basis.batch_shape)
    if _on_host(values) and programs.shares_design(basis, settings, counts):
        rows = np.asarray(values).reshape(-1, values.shape[-1])
        summarised = shared_design.summarise_on_host(programs.recipe_for(basis, settings, rows.dtype), rows, omit)
        if not omit:  # the sort has found the series to look at
            refuse_nan(rows if (summarised[2][:, -1] == Status.NON_FINITE).any() else rows[:0], "y")
        result = programs.fit_summaries(basis, settings, *summarised, path, batch=batch)
        return result._replace(_record=result._record._replace(length=rows.shape[1]))  # not compiled in
    if not omit:
        refuse_nan(values, "y", counts)
    if isinstance(values, jax.Array) and not is_traced(values) and len(values.devices()) > 1:
        settings = settings._replace(solver=dataclasses.replace(settings.solver, callbacks=False))
    return programs.fit_samples(basis, settings, values, counts, path, omit=omit, batch=batch)
