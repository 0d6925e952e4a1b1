"""The public `sample_l_moments`, which reads its samples as a fit does."""

from __future__ import annotations

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.cubes import is_cube
from mqjax._data.samples import Samples, read_samples, refuse_nan
from mqjax._data.tables import is_table
from mqjax._distribution.l_moments import sorted_l_moments
from mqjax._distribution.mixture import as_l_moment_count
from mqjax._runtime.defaults import compiled
from mqjax._runtime.types import SampleAxis, Shape, UserInput
from mqjax._runtime.warning import warn


class _DefaultAxis(int):
    """−1, which a table's own layout overrides because the caller didn't ask for it."""


_LAST = _DefaultAxis(-1)


def sample_l_moments(
    y: UserInput, m: int, *, axis: SampleAxis = _LAST, nan_policy: Literal["raise", "omit"] = "raise"
) -> Array:
    """The first m unbiased sample L-moments (not their ratios), with shape `batch_shape + (m,)`.

    The r-th is NaN for a series of fewer than r values, and all are NaN for one that holds an infinity.

    Args:
        y: Unsorted samples, in any form that `mq.fit` takes. The series come in the order of that fit's batch.
        m: How many, from 1 to 12.
        axis: If it is not given, it is the last axis of an array, and down the columns of a DataFrame.
        nan_policy: "omit" treats NaN as missing. "raise" refuses it; under `jit` it gives that series NaN instead.

    >>> print(" ".join(f"{each:.4f}" for each in mq.sample_l_moments([8, 1, 4, 2], 3)))
    3.7500 1.9167 0.7500
    """
    count = as_l_moment_count(m)
    axis = None if axis is _LAST else axis
    if axis is None and _is_one_column(y) and not is_cube(y):
        message = f"y is read as {len(y)} series of one value each. Pass axis=0 for one series, or axis=-1 to confirm."
        warn(message, stacklevel=2)
        axis = -1
    samples = read_samples(y, axis, nan_policy, None)
    if not samples.omit:
        refuse_nan(samples.values, "y", None, samples.labels)
    if isinstance(samples.values, jax.Array):
        return _of_samples(samples.values, 0.0, count, samples.omit)
    centred, centre = _centred(samples)
    return _of_samples(centred, centre, count, samples.omit)


def _centred(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Host data less each series' mean, and that mean, in the working precision.

    It is centred before it is rounded, so a small spread on a large offset survives in float32.
    """
    dtype = samples.values.dtype
    values = np.asarray(samples.values if samples.unrounded is None else samples.unrounded, np.float64)
    finite = np.isfinite(values)
    size = np.maximum(finite.sum(-1, keepdims=True), 1)
    centre = (values / size).sum(-1, where=finite)  # divided first, so that the sum can't overflow
    return (values - centre[..., None]).astype(dtype), centre.astype(dtype)


def _is_one_column(y: UserInput) -> bool:
    """Whether y is an array or a list of shape (n, 1). A fit refuses that without `axis`, and this function doesn't."""
    if isinstance(y, list | tuple):
        return len(y) > 1 and all(map(_is_one_value, y))
    shape: Shape = getattr(y, "shape", ())
    return len(shape) == 2 and shape[0] > 1 and shape[1] == 1 and not is_table(y)


def _is_one_value(row: UserInput) -> bool:
    if isinstance(row, list | tuple):
        return len(row) == 1 and not np.iterable(row[0])
    return getattr(row, "shape", None) == (1,)


@compiled("m", "omit")
def _of_samples(values: Array, centre: Array, m: int, omit: bool) -> Array:
    """The L-moments of `centre + values`. A shift changes only the first."""
    values = jnp.sort(values)
    present = ~jnp.isnan(values) if omit else jnp.ones(values.shape, bool)
    return sorted_l_moments(values, present, m).at[..., 0].add(centre)
