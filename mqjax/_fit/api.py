"""The public fitting functions: read the arguments, run the pipeline on the batch, and warn of what failed."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from mqjax._dask import lazy
from mqjax._data.arrays import as_real, float_dtype, require
from mqjax._data.labels import Names, names_in
from mqjax._data.pairing import axes_in, batch_axes_in, check_axes
from mqjax._data.probability import with_complement
from mqjax._data.ragged import read_batch
from mqjax._data.samples import Samples, check_nan_policy, read_samples, refuse_nan
from mqjax._fit.batch import run, run_stated
from mqjax._fit.chunked import ChunkedCube
from mqjax._fit.constraints import Constraint
from mqjax._fit.ragged import fit_by_length
from mqjax._fit.reduce.series import StatedQuantiles
from mqjax._fit.result import Fit, deliver, labelled, warn_of_failures, with_rounding
from mqjax._fit.settings import PENALTY_RANKS, Settings, spline_columns
from mqjax._fit.stated_labels import check_levels
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.types import SampleAxis, UserInput
from mqjax._solvers.losses import Loss, Squared
from mqjax._solvers.options import Solver
from mqjax.bases._basis import Basis, check_basis

_SQUARED = Squared()


def fit(
    y: UserInput,
    basis: Basis,
    *,
    axis: SampleAxis = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    sample_weight: UserInput = None,
    levels: ArrayLike | None = None,
    plotting_position: float = 0.0,
    weighting: Literal["equal", "normal", "optimal"] | ArrayLike = "equal",
    loss: Loss = _SQUARED,
    l1: ArrayLike = 0.0,
    l2: ArrayLike = 0.0,
    smoothness: ArrayLike = 0.0,
    constraints: Sequence[Constraint] = (),
    max_terms: int | None = None,
    solver: Solver | None = None,
) -> Fit:
    """Fit Q(p) = loc + Σ weights[i] · basis_i(p), with weights ≥ 0, to each series of samples.

    With y sorted, pₙ = (n − a) / (N + 1 − 2a), s the series' IQR and θ = weights / s, this minimises

        Σ wₙ · loss((yₙ − Q(pₙ)) / s) + l1 · Σ θᵢ + l2 · Σ θᵢ² + smoothness · Σ (θᵢ₊₁ − θᵢ)².

    It works under `jit`, `vmap` and `grad`. float32 data give a float32 fit, and any other JAX's default float.

    Args:
        y: Unsorted samples along `axis`; other axes are the batch. A list of unequal series is a ragged batch.
            A table, a dict of series, groups, a DataArray and pandas' rolling windows also give it `labels`.
        basis: The columns to mix.
        axis: None is the last axis of an array, and down the columns of a DataFrame. A DataArray's may be named.
        nan_policy: "omit" treats NaN and nulls as missing, which is how a ragged batch enters `jit`.
        sample_weight: Counts or shares, in the order of `y`. 0 is absent, and equal shares are unweighted. The
            sample's size is the larger of Σw and (Σw)² / Σw².
        levels: Fit only these sample quantiles. One beyond a series' first or last position is dropped for it.
        plotting_position: The a above, in [0, 1).
        weighting: The w above: "equal"; "normal", the inverse variances of a normal sample's quantiles; "optimal",
            feasible generalised least squares; or a vector or a matrix, by rank.
        loss: From `mq.losses`.
        l1, l2: One number for the columns that are not splines, or one value for every column.
        smoothness: Covers neighbours within each spline.
        constraints: From `mq.constraints`.
        max_terms: Use at most this many of the columns that are not splines.
        solver: An `mq.Solver`, for the tolerance, limits and back end.

    Returns:
        An `mq.Fit`. A series that can't be fitted gets its status and NaN parameters, and disturbs no other.

    >>> fit = mq.fit([3.0, 1.0, 2.0], bases.Uniform())
    >>> print(fit.ok, fit.dist.quantile([0.25, 0.75]).round(4))
    True [1. 3.]
    """
    check_basis(basis)
    read = ChunkedCube if lazy.is_array(y) else read_batch
    batch = read(y, axis, nan_policy, sample_weight)
    settings = Settings(
        basis,
        batch.longest,
        batch.dtype,
        levels=levels,
        plotting_position=plotting_position,
        weighting=weighting,
        loss=loss,
        l1=l1,
        l2=l2,
        smoothness=smoothness,
        constraints=constraints,
        max_terms=max_terms,
        solver=solver,
    )
    _check_labels(batch.labels, settings, l1=l1, l2=l2, smoothness=smoothness)
    if isinstance(batch, ChunkedCube):
        return batch.fit(
            run, (basis, settings), (jax.tree.map(lambda leaf: leaf.ndim - 1, basis), settings.batch_ranks())
        )
    return deliver(fit_by_length(batch, basis, settings), batch.outline(), batch.windows)


def fit_quantiles(
    p: ArrayLike,
    q: ArrayLike,
    basis: Basis,
    *,
    nan_policy: Literal["raise", "omit"] = "raise",
    weighting: Literal["equal", "normal", "optimal"] | ArrayLike = "equal",
    loss: Loss = _SQUARED,
    l1: ArrayLike = 0.0,
    l2: ArrayLike = 0.0,
    smoothness: ArrayLike = 0.0,
    constraints: Sequence[Constraint] = (),
    max_terms: int | None = None,
    solver: Solver | None = None,
) -> Fit:
    """Fit stated pairs of a level `p` and a value `q`, such as forecasts, expert opinion or a sketch.

    The pairs lie along the last axis, in any order, and the other axes broadcast into a batch. Values may cross: the
    fit is monotone regardless. Levels 0 and 1 are allowed, and keep every column that is infinite there at zero. The
    other arguments are those of `fit`, with s taken from the values and a weighting in the order of the pairs.

    >>> fit = mq.fit_quantiles([0.1, 0.5, 0.9], [8.0, 10.0, 12.0], bases.Normal())
    >>> print(f"{fit.dist.quantile(0.9):.3f}")
    12.000
    """
    check_basis(basis)
    omit = check_nan_policy(nan_policy)
    levels = as_real(p, "p")
    values = as_real(q, "q")
    if levels.ndim == 0 or values.ndim == 0 or levels.shape[-1] != values.shape[-1]:
        raise ValueError(
            f"p and q need the same number of entries on their last axis, but have shapes {levels.shape} and "
            f"{values.shape}. Move the levels to the last axis."
        )
    batch = broadcast_shapes(p=levels.shape[:-1], q=values.shape[:-1], basis=basis.batch_shape)
    require(levels, lambda p: ~((p < 0) | (p > 1)), "p holds probabilities in [0, 1]; divide percents by 100.")
    check_levels(p, levels, q)
    if not omit:
        refuse_nan(levels, "p")
        refuse_nan(values, "q")
    dtype = float_dtype(values)
    if values.shape[-1] == 0:  # one missing pair gives the same status, and a shape that can be compiled
        levels = np.full(1, 0.5)
        values = np.full((*batch, 1), np.nan)
        omit = True
    settings = Settings(
        basis,
        values.shape[-1],
        dtype,
        weighting=weighting,
        loss=loss,
        l1=l1,
        l2=l2,
        smoothness=smoothness,
        constraints=constraints,
        max_terms=max_terms,
        solver=solver,
    )
    names = names_in(q, values.ndim - 1)
    _check_labels(names, settings, l1=l1, l2=l2, smoothness=smoothness)
    if settings.l_moment_count:
        raise ValueError("LMoments compares with a sample's L-moments, and stated quantiles have none. Use mq.fit.")
    with np.errstate(over="ignore"):
        stated = StatedQuantiles._make((*with_complement(levels, dtype), values.astype(dtype)))
        result = run_stated(stated, basis, settings, omit, batch)
    result = with_rounding(result, values)
    warn_of_failures(result, names)
    return labelled(result, names)


def lasso_path(y: UserInput, basis: Basis, l1: ArrayLike, **options: UserInput) -> Fit:
    """`fit(y, basis, l1=value, **options)` for each value in `l1`, along a new first axis of the result.

    The series are sorted and their designs built once, and under squared loss each fit starts from the one before.

    >>> path = mq.lasso_path([1.0, 2.0, 4.0, 8.0], bases.Normal() + bases.Exponential(), l1=[0.0, 100.0])
    >>> print((path.dist.weights > 0).sum(-1))
    [1 0]
    """
    check_basis(basis)
    reading, fitting = _split_options(options)
    batch = read_batch(y, **reading)
    settings = Settings(basis, batch.longest, batch.dtype, **fitting)
    _check_labels(batch.labels, settings, **fitting)
    values = as_real(l1, "l1").astype(batch.dtype)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"l1 must be a flat, nonempty list of penalties, but has shape {values.shape}.")
    require(values, lambda x: (x >= 0) & (x < np.inf), "l1 must be finite and nonnegative.")
    path = values[:, None] * (~spline_columns(basis)).astype(values.dtype)[None]
    return deliver(fit_by_length(batch, basis, settings, path), batch.outline(), batch.windows)


_DEFAULTS = {
    name: each.default for name, each in inspect.signature(fit).parameters.items() if each.kind is each.KEYWORD_ONLY
}


def _split_options(options: dict[str, UserInput]) -> tuple[dict[str, UserInput], dict[str, UserInput]]:
    """The options of `fit` with their defaults: those for reading the samples, and those for `Settings`."""
    if unknown := sorted(options.keys() - _DEFAULTS.keys()):
        raise TypeError(f"Unknown option {unknown[0]!r}. The options are those of mq.fit: {', '.join(_DEFAULTS)}.")
    fitting = _DEFAULTS | options
    reading = {name: fitting.pop(name) for name in ("axis", "nan_policy", "sample_weight")}
    return reading, fitting


def prepare(y: UserInput, basis: Basis, options: dict[str, UserInput]) -> tuple[Samples, Settings]:
    """Read the arguments of `fit`, for the functions that take them as `**options` and need one padded array."""
    check_basis(basis)
    reading, fitting = _split_options(options)
    samples = read_samples(y, **reading)
    settings = Settings(basis, samples.values.shape[-1], samples.values.dtype, **fitting)
    _check_labels(samples.labels, settings, **fitting)
    return samples, settings


def _check_labels(names: Names | None, settings: Settings, **options: UserInput) -> None:
    """A penalty or a bound for each series must come in the order of the series."""
    if names is None:
        return
    given = [(name, batch_axes_in(options[name], rank)) for name, rank in PENALTY_RANKS.items()]
    given += [(f"A bound of {type(each).__name__}", axes) for each in settings.constraints for axes in each._given_axes]
    for name, axes in given:
        if any(axes):
            check_axes(axes_in(names), axes, name)
