"""How well a distribution describes a sample."""

from __future__ import annotations

import sys
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.arrays import as_real, private, require
from mqjax._data.probability import level_names
from mqjax._data.samples import read_samples, refuse_nan
from mqjax._distribution import pointwise
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._runtime import sorting
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, with_defaults


def ordered(values: Array, omit: bool) -> tuple[Array, Array, Array]:
    """Samples sorted along a new first axis, which of them are present, and their positions n / (N + 1)."""
    values = jnp.moveaxis(jnp.vectorize(lambda row: sorting.sort(row, False), signature="(n)->(n)")(values), -1, 0)
    present = ~jnp.isnan(values) if omit else jnp.ones(values.shape, bool)
    rank = jnp.arange(1, len(values) + 1, dtype=values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.where(present, values, 0), present, jnp.where(present, rank / (present.sum(0) + 1), 0.5)


def mean_where(terms: Array, present: Array) -> Array:
    return jnp.where(present, terms, 0).sum(0) / present.sum(0).astype(terms.dtype)


def _kolmogorov(dist: MixtureQuantile, y: Array, present: Array) -> Array:
    rank, count = jnp.cumsum(present, axis=0, dtype=y.dtype), present.sum(0)
    at, before = dist.cdf(y), dist._at_value(pointwise.cdf_below, y)
    gap = jnp.where(present, jnp.maximum(rank / count - at, before - (rank - 1) / count), 0)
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


@compiled("omit", "tails")
def _report(dist: MixtureQuantile, values: Array, omit: bool, tails: tuple[float, ...]) -> dict[str, Array]:
    y, present, p = ordered(values, omit)
    terms = {name: pointwise_score(name, dist, y, p) for name in ("mae", "mse", "log_likelihood", "crps")}
    report = {name: mean_where(each, present) for name, each in terms.items()}
    outside = present & (terms["log_likelihood"] == -jnp.inf)
    report["ks"] = _kolmogorov(dist, y, present)
    report["outside"] = outside.sum(0)
    report["log_likelihood_inside"] = mean_where(terms["log_likelihood"], present & ~outside)
    count = present.sum(0)
    rank = jnp.cumsum(present, axis=0)
    for level, name in zip(tails, level_names(tails, digits=6), strict=True):
        # A position that equals the level is in the tail, however the level and the product were rounded.
        slack = (2 * float(jnp.finfo(y.dtype).eps) * min(level, 1 - level) + sys.float_info.epsilon) * (count + 1)
        beyond = present & (_past(rank, level, count + 1, y.dtype) >= -slack)
        # The sample quantile interpolates between the two ranks around the level.
        nearness = jnp.maximum(1 - jnp.abs(_past(rank - 1, level, count - 1, y.dtype)), 0)
        quantile = (jnp.where(present, nearness, 0) * y).sum(0)
        share = jnp.where(present, jnp.clip(_past(rank, level, count, y.dtype), 0, 1), 0)  # of each value in the tail
        shortfall = (share * y).sum(0) / share.sum(0)
        report[f"tail_mae_{name}"] = mean_where(terms["mae"], beyond)
        report[f"tail_mse_{name}"] = mean_where(terms["mse"], beyond)
        report[f"var_difference_{name}"] = jnp.where(count > 0, jnp.abs(dist.quantile(level) - quantile), jnp.nan)
        report[f"es_difference_{name}"] = jnp.abs(dist.cvar(level) - shortfall)
    return report


@with_defaults
def scores(
    dist: MixtureQuantile,
    y: Any,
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
    values, omit = samples.values, samples.omit
    if not omit:
        refuse_nan(values, "y")
    levels = np.ravel(as_real(tails, "tails"))
    require(levels, lambda p: (p > 0) & (p < 1), "tails holds levels strictly inside (0, 1); divide percents by 100.")
    batch = broadcast_shapes(y=values.shape[:-1], dist=dist.batch_shape)
    values = jnp.broadcast_to(private(values), batch + values.shape[-1:])
    return _report(dist._pruned(), values, omit, tuple(map(float, levels)))
