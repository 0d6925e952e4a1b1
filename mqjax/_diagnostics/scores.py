"""How well a distribution describes a sample."""

from __future__ import annotations

import sys
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.arrays import as_real, private, require
from mqjax._data.probability import level_names
from mqjax._data.samples import read_samples, refuse_nan
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._runtime import sorting
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.types import UserInput


class SortedSamples(NamedTuple):
    """Each field is (length, *batch), so that it broadcasts against a batch of distributions."""

    values: Array  # 0 where absent
    present: Array
    positions: Array  # n / (N + 1), and ½ where absent


def ordered(values: Array, omit: bool) -> SortedSamples:
    """Samples of shape (*batch, length), sorted along a new first axis."""
    sort_rows = jnp.vectorize(lambda row: sorting.sort(row, False), signature="(n)->(n)")
    values = jnp.moveaxis(sort_rows(values), -1, 0)
    present = ~jnp.isnan(values) if omit else jnp.ones(values.shape, bool)
    rank = jnp.arange(1, len(values) + 1, dtype=values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    return SortedSamples(
        values=jnp.where(present, values, 0),
        present=present,
        positions=jnp.where(present, rank / (present.sum(0) + 1), 0.5),
    )


def mean_where(terms: Array, present: Array) -> Array:
    """The mean down the first axis of the terms that are present, or NaN if none is."""
    return jnp.where(present, terms, 0).sum(0) / present.sum(0).astype(terms.dtype)


def _kolmogorov(dist: MixtureQuantile, y: Array, present: Array) -> Array:
    """The largest gap between the two CDFs. Either may jump at a value, so both sides of each are compared."""
    rank = jnp.cumsum(present, axis=0, dtype=y.dtype)
    count = present.sum(0)
    at, before = dist._probabilities(y, "cdf", "cdf_below")
    gap = jnp.maximum(rank / count - at, before - (rank - 1) / count)
    gap = jnp.where(present, gap, 0)
    return jnp.where((count == 0) | jnp.isnan(gap).any(0), jnp.nan, gap.max(0))


def pointwise_score(name: str, dist: MixtureQuantile, y: Array, p: Array) -> Array:
    """One of the scores that are means over sorted values y at positions p."""
    if name in ("mae", "mse"):
        return jnp.abs(y - dist.icdf(p)) ** (1 if name == "mae" else 2)
    return dist.crps(y) if name == "crps" else dist.log_prob(y)


def _past(rank: Array, level: float, span: Array, dtype: np.dtype) -> Array:
    """rank − level · span for integers, from the nearer end, so that a level near 1 keeps its digits."""
    if level < 0.5:
        return rank.astype(dtype) - level * span.astype(dtype)
    # The difference is taken in integers, or the compiler would merge it with the small term and round that away.
    return (rank - span).astype(dtype) + (1 - level) * span.astype(dtype)


class _RankedSample(NamedTuple):
    """Sorted values with their integer ranks, from which each tail is read."""

    values: Array
    present: Array
    rank: Array  # from 1
    size: Array

    def in_tail(self, level: float) -> Array:
        """Whether each position n / (N + 1) is at or above the level."""
        dtype = self.values.dtype
        # A position that equals the level is in the tail, however the level and the product were rounded.
        rounding = 2 * float(jnp.finfo(dtype).eps) * min(level, 1 - level) + sys.float_info.epsilon
        slack = rounding * (self.size + 1)
        return self.present & (_past(self.rank, level, self.size + 1, dtype) >= -slack)

    def quantile(self, level: float) -> Array:
        """The sample quantile, which interpolates between the two ranks around the level."""
        distance = jnp.abs(_past(self.rank - 1, level, self.size - 1, self.values.dtype))
        nearness = jnp.maximum(1 - distance, 0)
        return (jnp.where(self.present, nearness, 0) * self.values).sum(0)

    def shortfall(self, level: float) -> Array:
        """The mean of the sample's top 1 − level. The value that straddles the level counts in part."""
        past = _past(self.rank, level, self.size, self.values.dtype)
        share = jnp.where(self.present, jnp.clip(past, 0, 1), 0)
        return (share * self.values).sum(0) / share.sum(0)


@compiled("omit", "tails")
def _report(dist: MixtureQuantile, values: Array, omit: bool, tails: tuple[float, ...]) -> dict[str, Array]:
    """The entries of `scores`, for values of shape (*batch, length)."""
    y, present, p = ordered(values, omit)
    terms = {name: pointwise_score(name, dist, y, p) for name in ("mae", "mse", "log_likelihood", "crps")}
    report = {name: mean_where(each, present) for name, each in terms.items()}
    outside = present & (terms["log_likelihood"] == -jnp.inf)
    report["ks"] = _kolmogorov(dist, y, present)
    report["outside"] = outside.sum(0)
    report["log_likelihood_inside"] = mean_where(terms["log_likelihood"], present & ~outside)

    sample = _RankedSample(y, present, size=present.sum(0), rank=jnp.cumsum(present, axis=0))
    for level, name in zip(tails, level_names(tails, digits=6), strict=True):
        in_tail = sample.in_tail(level)
        quantile = sample.quantile(level)
        shortfall = sample.shortfall(level)
        report[f"tail_mae_{name}"] = mean_where(terms["mae"], in_tail)
        report[f"tail_mse_{name}"] = mean_where(terms["mse"], in_tail)
        quantile_error = jnp.abs(dist.quantile(level) - quantile)
        report[f"var_difference_{name}"] = jnp.where(sample.size > 0, quantile_error, jnp.nan)
        report[f"es_difference_{name}"] = jnp.abs(dist.cvar(level) - shortfall)
    return report


@with_defaults
def scores(
    dist: MixtureQuantile,
    y: UserInput,
    *,
    axis: int | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    tails: tuple[float, ...] = (0.95, 0.99),
) -> dict[str, Array]:
    """Score a batch of distributions on samples, laid out as for `fit`. Every entry has the batch's shape.

    | Key | Meaning |
    |---|---|
    | `mae`, `mse` | Between the sorted values and Q(n / (N + 1)) |
    | `ks` | The Kolmogorov–Smirnov distance |
    | `crps`, `log_likelihood` | Means over the values |
    | `outside`, `log_likelihood_inside` | How many values score −inf, and the mean over the others |
    | `tail_mae_0.95`, `tail_mse_0.95` | Over the positions at or above that level; NaN if there are none |
    | `var_difference_0.95`, `es_difference_0.95` | Absolute errors of the quantile and of the CVaR |

    The last two rows repeat for each level in `tails`. A key shows its level to six digits, or in full if those
    would confuse it with 1 or with another level.
    """
    check_distribution(dist, "dist")
    samples = read_samples(y, axis, nan_policy, None)
    values = samples.values
    if not samples.omit:
        refuse_nan(values, "y")
    levels = np.ravel(as_real(tails, "tails"))
    require(levels, lambda p: (p > 0) & (p < 1), "tails holds levels strictly inside (0, 1); divide percents by 100.")
    batch = broadcast_shapes(y=values.shape[:-1], dist=dist.batch_shape)
    values = jnp.broadcast_to(private(values), batch + values.shape[-1:])
    return _report(dist._pruned(), values, samples.omit, tuple(map(float, levels)))
