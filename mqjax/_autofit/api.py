"""The public `autofit`: check the arguments, run the pipeline, and warn of what failed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Literal

import numpy as np

from mqjax._autofit.dispatch import run, run_on_bins
from mqjax._dask import lazy
from mqjax._data.arrays import float_dtype
from mqjax._data.labels import Names
from mqjax._data.pairing import check_paired
from mqjax._data.ragged import Batch, read_batch
from mqjax._data.samples import Samples, read_samples, refuse_nan
from mqjax._data.support import read_support
from mqjax._fit.chunked import ChunkedCube
from mqjax._fit.ragged import join_fits
from mqjax._fit.result import Fit, deliver, warn_of_failures, with_rounding
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.libraries import module_of
from mqjax._runtime.placement import for_checking
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.sharding import is_spread
from mqjax._runtime.types import EitherArray, SampleAxis, UserInput
from mqjax._sketch.api import Sketch

_DEFAULTS = {
    "axis": None,
    "nan_policy": "raise",
    "sample_weight": None,
    "support": (-np.inf, np.inf),
    "discrete": False,
}


@with_defaults
def _outside(samples: Samples, bounds: EitherArray) -> EitherArray:
    """Which values lie outside their bounds. Traced ones can't be told here, nor those on several devices."""
    is_known = not is_traced((samples.values, samples.counts, bounds)) and not is_spread(samples.values)
    if not is_known or not np.isfinite(bounds).any():
        return np.zeros((), bool)
    values = for_checking(samples.values)
    outside = ((values < bounds[..., :1]) | (values > bounds[..., 1:])) & module_of(values).isfinite(values)
    return outside if samples.counts is None else outside & (for_checking(samples.counts) > 0)


@with_defaults
def _whole_bounds(samples: Samples, bounds: EitherArray, may_refuse: bool = True) -> EitherArray:
    """The bounds of a law on the whole numbers. A series with no negative value is taken never to have one.

    A series with a fraction is refused, or under `jit` gets NaN bounds, and so a status.
    """
    is_known = not is_traced((samples.values, samples.counts)) and not is_spread(samples.values)
    values = for_checking(samples.values) if is_known else samples.values
    xp = module_of(values, samples.counts, bounds)
    is_present = xp.isfinite(values) if samples.counts is None else xp.isfinite(values) & (samples.counts > 0)
    is_fraction = is_present & (values != xp.round(values))
    if is_known and may_refuse and is_fraction.any():
        raise ValueError(
            f"discrete=True needs whole numbers, but y holds fractions, such as "
            f"{np.asarray(values)[np.asarray(is_fraction)][0]}. Round y, or divide it by its step."
        )
    never_negative = xp.isinf(bounds[..., 0]) & ~(is_present & (values < 0)).any(-1)
    lower = xp.where(never_negative, 0, xp.ceil(bounds[..., 0]))
    upper = xp.maximum(xp.floor(bounds[..., 1]), lower + 0.25)  # apart, even if they hold only one number
    return xp.where(is_fraction.any(-1, keepdims=True), np.nan, xp.stack([lower, upper], -1))


def _check_discrete(discrete: UserInput) -> None:
    if not isinstance(discrete, bool | np.bool):
        raise TypeError(f"discrete must be True or False, but got {discrete!r}.")


def _with_bounds(batch: Batch, support: UserInput, discrete: UserInput) -> Iterator[tuple[Samples, EitherArray]]:
    """Each group of the batch in turn, checked, with the bounds of its own series."""
    _check_discrete(discrete)
    every_bound = read_support(support, batch.shape, batch.dtype, batch.labels)

    for group, samples in enumerate(batch.groups):
        bounds = every_bound if batch.positions is None else every_bound.reshape(-1, 2)[batch.positions[group]]
        if not samples.omit:
            refuse_nan(samples.values, "y", samples.counts, samples.labels)
        if (outside := _outside(samples, bounds)).any():
            lower, upper = bounds[outside.any(-1)][0]
            raise ValueError(
                f"Some values lie outside the support, such as {np.asarray(samples.values)[outside][0]} for ({lower}, "
                f"{upper}). Widen support, clip y to it, or replace those values by NaN and pass nan_policy='omit'."
            )
        yield samples, _whole_bounds(samples, bounds) if discrete else bounds


def prepare(y: UserInput, options: dict[str, UserInput]) -> tuple[Samples, EitherArray]:
    """Read and check the arguments of `autofit`, as one padded batch and its bounds, of shape (*batch, 2)."""
    if unknown := sorted(options.keys() - _DEFAULTS.keys()):
        raise TypeError(f"Unknown option {unknown[0]!r}. With no basis, the options are {', '.join(_DEFAULTS)}.")
    options = _DEFAULTS | options
    samples = read_samples(y, options["axis"], options["nan_policy"], options["sample_weight"])
    return next(_with_bounds(Batch([samples], labels=samples.labels), options["support"], options["discrete"]))


def rounded_if(discrete: UserInput, fit: Fit) -> Fit:
    """A fit to whole numbers spreads each over the values within a half of it, so rounding gives their law."""
    return fit._replace(dist=fit.dist.round()) if discrete else fit


def _of_block(discrete: bool, samples: Samples, bounds: np.ndarray) -> Fit:
    """Nothing is refused here: a series that is outside its support, or has a fraction, gets a status."""
    return rounded_if(discrete, run(samples, _whole_bounds(samples, bounds, may_refuse=False) if discrete else bounds))


def _of_sketch(sketch: Sketch, support: UserInput, discrete: bool) -> Fit:
    """The checks that need values see each series' extremes, and any fraction that it is known to hold."""
    dtype = float_dtype(np.empty(0, np.float32 if sketch._is_single else np.float64))
    known = sketch._binned.landmarks().reshape(*sketch.batch_shape, 3)
    with np.errstate(over="ignore"):
        samples = Samples(known.astype(dtype), None, True, None if sketch._is_single else known)
    for bound in support if isinstance(support, tuple | list) else ():
        check_paired(sketch._labels, bound, "support")
    _, bounds = next(_with_bounds(Batch([samples]), support, discrete))

    fit = rounded_if(discrete, run_on_bins(sketch._binned, np.asarray(bounds, dtype)))
    fit = with_rounding(fit, samples.unrounded)._replace(_labels=sketch._labels)
    names = None if sketch._labels is None else Names(sketch._labels.names.labels[np.ravel(sketch._labels.positions)])
    warn_of_failures(fit, names, stacklevel=4)
    return fit


def autofit(
    y: UserInput,
    *,
    axis: SampleAxis = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    sample_weight: UserInput = None,
    support: tuple[UserInput, UserInput] = (-np.inf, np.inf),
    discrete: bool = False,
) -> Fit:
    """Fit a distribution to each series of samples, with no basis or penalty to choose.

    It aims to predict new values well, and adapts to the sample size, skew, fat tails, several modes and rounding. A
    value that recurs far more often than its neighbours, such as an exact zero, becomes an atom, and so does each of a
    series of small counts. A tail is as heavy as the data show it to be. It promises quality rather than particular
    numbers, which may change between releases.

    It works under `jit`, `vmap` and `grad`. float32 data give a float32 fit, and any other JAX's default float.

    Args:
        y: Unsorted samples along `axis`; other axes are the batch. A list of unequal series is a ragged batch.
            Tables, dicts, groups, DataArrays and pandas' rolling windows also give the fit its `labels`. It may
            be an `mq.Sketch`, an xarray groupby, or held by Dask.
        axis: None is an array's last axis, down a table's columns, or a DataArray's "time". It may be a name.
        nan_policy: "omit" treats NaN as missing, which is how a ragged batch enters `jit`.
        sample_weight: Counts or shares, in the order of `y`, as in `mq.fit`. Counts give the fit of repeated values.
        support: The least and greatest possible values, each a number or one for each series. An infinite side keeps
            a positive density, unless the series is constant, is small counts, or ends on a tie at 0. Data outside
            are refused, or under `jit` flagged.
        discrete: Gives a law on the whole numbers, for counts of any size. `log_prob` is then a log mass.

    Returns:
        An `mq.Fit`. A series that can't be fitted gets its status and NaN parameters, and disturbs no other. `ok` means
        that the distribution follows the sample, out to both ends. `heavy_tail` means that a tail is so heavy
        that the variance doesn't exist. The mean may not either.

    >>> rain = [0, 0, 0, 0, 0.4, 1.1, 2.5, 3.2, 7.9, 21.0]
    >>> fit = mq.autofit(rain, support=(0, np.inf))
    >>> print(fit.ok, f"{fit.dist.cdf(0):.2f}")
    True 0.40
    """
    _check_discrete(discrete)
    if lazy.is_array(y) and getattr(y, "ndim", None) != 1:
        cube = ChunkedCube(y, axis, nan_policy, sample_weight)
        bounds = read_support(support, cube.shape, cube.dtype, cube.labels)
        return cube.fit(partial(_of_block, discrete), (bounds,), ranks=(len(cube.shape),))
    if isinstance(y, Sketch):
        if axis is not None or sample_weight is not None:
            raise TypeError("A sketch has its axis and its weights already. Give them to mq.Sketch.")
        return _of_sketch(y, support, discrete)
    if lazy.is_lazy(y):
        return _of_sketch(Sketch(y, axis=axis, sample_weight=sample_weight, nan_policy=nan_policy), support, discrete)

    batch = read_batch(y, axis, nan_policy, sample_weight)
    fits = [run(samples, bounds) for samples, bounds in _with_bounds(batch, support, discrete)]
    return deliver(rounded_if(discrete, join_fits(fits, batch)), batch.outline(), batch.windows)
