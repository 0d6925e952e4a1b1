"""How well a distribution describes a sample."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.arrays import as_real, private, require
from mqjax._data.pairing import check_paired
from mqjax._data.probability import level_names
from mqjax._data.samples import read_samples, refuse_nan
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._runtime import eager, placement, sorting, tiles
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.libraries import module_of
from mqjax._runtime.types import EitherArray, SampleAxis, Tree, UserInput
from mqjax._runtime.vmapping import in_precision


class SortedSamples(NamedTuple):
    """Each field is (length, *batch), so that it broadcasts against a batch of distributions."""

    values: EitherArray  # 0 where absent
    present: EitherArray
    positions: EitherArray  # n / (N + 1), and ½ where absent


def ordered(values: EitherArray, omit: bool) -> SortedSamples:
    """Samples of shape (*batch, length), sorted along a new first axis."""
    xp = module_of(values)
    sort_rows = np.sort if xp is np else jnp.vectorize(lambda row: sorting.sort(row, False), signature="(n)->(n)")
    values = xp.moveaxis(sort_rows(values), -1, 0)
    present = ~xp.isnan(values) if omit else xp.ones(values.shape, bool)
    rank = xp.arange(1, len(values) + 1, dtype=values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    return SortedSamples(
        values=xp.where(present, values, 0),
        present=present,
        positions=xp.where(present, rank / (present.sum(0) + 1).astype(values.dtype), 0.5),
    )


def mean_where(terms: EitherArray, present: EitherArray) -> EitherArray:
    """The mean down the first axis of the terms that are present, or NaN if none is."""
    return module_of(terms).where(present, terms, 0).sum(0) / present.sum(0).astype(terms.dtype)


def pointwise_score(name: str, dist: MixtureQuantile, y: EitherArray, p: EitherArray) -> Array:
    """One of the scores that are means over sorted values y at positions p."""
    if name in ("mae", "mse"):
        return jnp.abs(y - dist.icdf(p)) ** (1 if name == "mae" else 2)
    return dist.crps(y) if name == "crps" else dist.log_prob(y)


def _past(rank: EitherArray, level: float, span: EitherArray, dtype: np.dtype) -> EitherArray:
    """rank − level · span for integers, from the nearer end, so that a level near 1 keeps its digits."""
    if level < 0.5:
        return rank.astype(dtype) - level * span.astype(dtype)
    # The difference is taken in integers, or the compiler would merge it with the small term and round that away.
    return (rank - span).astype(dtype) + (1 - level) * span.astype(dtype)


class _RankedSample(NamedTuple):
    """Sorted values with their integer ranks, from which each tail is read."""

    values: EitherArray
    present: EitherArray
    rank: EitherArray  # from 1
    size: EitherArray

    @property
    def xp(self) -> ModuleType:
        return module_of(self.values)

    def kolmogorov(self, cdf: EitherArray, cdf_below: EitherArray) -> EitherArray:
        """The largest gap between the two CDFs. Either may jump at a value, so both sides of each are compared."""
        xp = self.xp
        rank = self.rank.astype(cdf.dtype)
        size = self.size.astype(cdf.dtype)
        gap = xp.where(self.present, xp.maximum(rank / size - cdf, cdf_below - (rank - 1) / size), 0)
        return xp.where((size == 0) | xp.isnan(gap).any(0), xp.nan, gap.max(0))

    def in_tail(self, level: float) -> EitherArray:
        """Whether each position n / (N + 1) is at or above the level."""
        dtype = self.values.dtype
        # A position that equals the level is in the tail, however the level and the product were rounded.
        rounding = 2 * float(np.finfo(dtype).eps) * min(level, 1 - level) + sys.float_info.epsilon
        slack = rounding * (self.size + 1)
        return self.present & (_past(self.rank, level, self.size + 1, dtype) >= -slack)

    def quantile(self, level: float) -> EitherArray:
        """The sample quantile, which interpolates between the two ranks around the level."""
        distance = self.xp.abs(_past(self.rank - 1, level, self.size - 1, self.values.dtype))
        nearness = self.xp.maximum(1 - distance, 0)
        return (self.xp.where(self.present, nearness, 0) * self.values).sum(0)

    def shortfall(self, level: float) -> EitherArray:
        """The mean of the sample's top 1 − level. The value that straddles the level counts in part."""
        past = _past(self.rank, level, self.size, self.values.dtype)
        share = self.xp.where(self.present, past.clip(0, 1), 0)
        return (share * self.values).sum(0) / share.sum(0)


def _report(dist: MixtureQuantile, values: EitherArray, omit: bool, tails: tuple[float, ...]) -> dict[str, EitherArray]:
    """The entries of `scores`, for values of shape (*batch, length). NumPy values are summed there, in float64."""
    xp = module_of(values)

    def widened(array: EitherArray) -> EitherArray:
        return np.asarray(array, np.float64) if xp is np else array

    y, present, p = ordered(values, omit)
    sample = _RankedSample(widened(y), present, size=present.sum(0), rank=present.cumsum(0))
    errors = xp.abs(sample.values - widened(dist.icdf(p)))
    log_prob, cdf, cdf_below = map(widened, dist._probabilities(y, "log_prob", "cdf", "cdf_below"))
    outside = present & (log_prob == -xp.inf)
    report = {
        "mae": mean_where(errors, present),
        "mse": mean_where(errors**2, present),
        "log_likelihood": mean_where(log_prob, present),
        "crps": mean_where(widened(dist.crps(y)), present),
        "ks": sample.kolmogorov(cdf, cdf_below),
        "outside": outside.sum(0),
        "log_likelihood_inside": mean_where(log_prob, present & ~outside),
    }
    for level, name in zip(tails, level_names(tails, digits=6), strict=True):
        in_tail = sample.in_tail(level)
        report[f"tail_mae_{name}"] = mean_where(errors, in_tail)
        report[f"tail_mse_{name}"] = mean_where(errors**2, in_tail)
        quantile_error = xp.abs(widened(dist.quantile(level)) - sample.quantile(level))
        report[f"var_difference_{name}"] = xp.where(sample.size > 0, quantile_error, xp.nan)
        report[f"es_difference_{name}"] = xp.abs(widened(dist.cvar(level)) - sample.shortfall(level))
    return report


_compiled_report: Callable[..., Tree] = compiled("omit", "tails")(_report)


@with_defaults
def scores(
    dist: MixtureQuantile,
    y: UserInput,
    *,
    axis: SampleAxis = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    tails: tuple[float, ...] = (0.95, 0.99),
) -> dict[str, Array]:
    """Score a batch of distributions on samples, laid out as for `fit`. Every entry has the batch's shape.

    - `mae`, `mse`: between the sorted values and Q(n / (N + 1)).
    - `ks`: the Kolmogorov–Smirnov distance.
    - `crps`, `log_likelihood`: means over the values.
    - `outside`, `log_likelihood_inside`: how many values score −inf, and the mean over the others.
    - `tail_mae_0.95`, `tail_mse_0.95`: over the positions at or above that level; NaN if there are none.
    - `var_difference_0.95`, `es_difference_0.95`: absolute errors of the quantile and of the CVaR.

    The last two kinds repeat for each level in `tails`. A key shows its level to six digits, or in full if those
    would confuse it with 1 or with another level.

    >>> y = np.random.default_rng(0).normal(size=200)
    >>> print(f"{mq.scores(mq.MixtureQuantile(bases.Normal(), 0.0, 1.349), y)['crps']:.2f}")
    0.55
    """
    check_distribution(dist, "dist")
    samples = read_samples(y, axis, nan_policy, None)
    check_paired(dist._labels, samples.batch_labels, "y")
    values = samples.values
    if not samples.omit:
        refuse_nan(values, "y", None, samples.labels)
    levels = np.ravel(as_real(tails, "tails"))
    require(levels, lambda p: (p > 0) & (p < 1), "tails holds levels strictly inside (0, 1); divide percents by 100.")
    batch = broadcast_shapes(y=values.shape[:-1], dist=dist.batch_shape)
    shape = batch + values.shape[-1:]
    tails = tuple(map(float, levels))
    arguments = dist, values
    if not (0 not in shape and eager.is_direct(arguments) and tiles.suits_host(arguments, math.prod(shape))):
        return _compiled_report(dist._pruned(), jnp.broadcast_to(private(values), shape), samples.omit, tails)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):  # an empty series or tail gives NaN
        report = _report(dist, np.broadcast_to(np.asarray(values), shape), samples.omit, tails)
    rounded = in_precision(jax.tree.map(np.asarray, report), np.promote_types(dist.loc.dtype, values.dtype))
    return placement.put_on_host(rounded, arguments)
