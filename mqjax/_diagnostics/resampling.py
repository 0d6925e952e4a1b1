"""The bootstrap, the goodness-of-fit test and cross-validation. Each refits its replicates as one batch."""

from __future__ import annotations

import itertools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit.api import prepare as prepare_autofit
from mqjax._autofit.dispatch import run as run_autofit
from mqjax._data.arrays import as_count, as_real, private, require
from mqjax._data.samples import Samples, module_of, refuse_nan
from mqjax._diagnostics.replicates import resample, resample_and_simulate
from mqjax._diagnostics.scores import mean_where, ordered, pointwise_score
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.api import prepare
from mqjax._fit.dispatch import run
from mqjax._fit.result import Fit, conclude, labelled, warn_of_failures
from mqjax._fit.settings import spline_columns
from mqjax._fit.weighting import normal_weights
from mqjax._numerics.level import Level
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax.bases._basis import Basis

_SCORES = ("crps", "mae", "mse", "log_likelihood")


def _check_key(key: Any) -> None:
    if not isinstance(key, jax.Array | np.ndarray) or (key.dtype.kind in "fi" if hasattr(key.dtype, "kind") else False):
        raise TypeError(f"key comes first, and must be a JAX random key such as jax.random.key(0), not {key!r}.")


def _whole(samples: Samples, basis: Basis) -> Samples:
    """Checked for NaN, and at the full batch shape, so that a new first axis lines up."""
    values, counts, omit = private(samples.values), samples.counts, samples.omit
    if not omit:
        refuse_nan(values, "y", counts)
    shape = broadcast_shapes(y=values.shape[:-1], basis=basis.batch_shape) + values.shape[-1:]
    return Samples(
        jnp.broadcast_to(values, shape), None if counts is None else jnp.broadcast_to(counts, shape), omit, None
    )


def bootstrap(key: Array, y: Any, basis: Basis | None = None, *, replicates: int = 1000, **options: Any) -> Fit:
    """`fit(y, basis, **options)` on resamples drawn with replacement, along a new first axis of the result.

    It covers what `covariance` does not: any loss, constraint or `max_terms`. With `sample_weight`, the counts are
    redrawn. No resample goes beyond the sample's extremes, so limits for levels out there are too narrow.

    With no basis it is `autofit(y, **options)` that is repeated, and two replicates in three are drawn from that fit,
    so they do go further. These are the limits to use for a tail. If the data end at a hard edge, state it as
    `support`: otherwise limits for levels near it lie too far out.

    >>> fits = mq.bootstrap(jax.random.key(0), np.arange(20.0), bases.Uniform(), replicates=200)
    >>> lower, upper = jnp.nanquantile(fits.dist.quantile(0.5), jnp.array([0.05, 0.95]))
    >>> print(lower < 9.5 < upper)
    True
    """
    _check_key(key)
    replicates = as_count(replicates, "replicates", 1)
    if basis is None:
        samples, bounds = prepare_autofit(y, options)
        drawn = resample_and_simulate(key, samples, run_autofit(samples, bounds), bounds, replicates)
        result = run_autofit(drawn, module_of(bounds).broadcast_to(bounds, (replicates, *bounds.shape)))
    else:
        samples, settings = prepare(y, basis, options)
        result = run(resample(key, _whole(samples, basis), replicates), basis, settings)
    warn_of_failures(result)
    return labelled(result, samples.labels)


class GoodnessOfFit(NamedTuple):
    statistic: Array
    p_value: Array
    fit: Fit


@compiled("omit")
def _distance(fit: Fit, values: Array, omit: bool) -> Array:
    y, present, p = ordered(values, omit)
    weights = normal_weights(Level.from_pair(p, 1 - p))
    squares = ((y - fit.dist.icdf(p)) / fit._record.spread.scale) ** 2
    return jnp.sqrt(mean_where(weights * squares, present) / mean_where(weights, present))


@with_defaults
def _p_value(statistic: Array, null: Array) -> Array:
    """The share of the replicates, on the first axis of `null`, that are as far from their fit as the sample is."""
    p_value = (1 + (null >= statistic).sum(0)) / (1 + (~jnp.isnan(null)).sum(0))
    return jnp.where(jnp.isnan(statistic) | jnp.isnan(null).all(0), jnp.nan, p_value).astype(statistic.dtype)


def goodness_of_fit(key: Array, y: Any, basis: Basis, *, replicates: int = 499, **options: Any) -> GoodnessOfFit:
    """Test whether each series could come from the model that `fit(y, basis, **options)` fits to it.

    The statistic is the 2-Wasserstein distance between the sample and its fit, at the positions n / (N + 1) and in
    IQRs, with the weights of `weighting="normal"`: without them, chance in the extremes hides any misfit of the body.
    Its null distribution comes from refitting samples drawn from the fit. The values should be independent and
    not coarsely rounded.

    Returns:
        `statistic`, `p_value` and `fit`. A series that can't be fitted has NaN for the first two.
    """
    _check_key(key)
    samples, settings = prepare(y, basis, options)
    if samples.counts is not None:
        raise ValueError("The test simulates single values, so it takes no sample_weight. Pass np.repeat(y, counts).")
    whole = _whole(samples, basis)
    values, omit = whole.values, whole.omit
    fit = run(whole, basis, settings)
    warn_of_failures(fit, samples.unrounded)
    drawn = jnp.moveaxis(fit.dist.sample(key, (values.shape[-1], as_count(replicates, "replicates", 1))), 0, -1)
    drawn = jnp.where(jnp.isnan(values) & omit, jnp.nan, jnp.where(jnp.isnan(drawn), jnp.inf, drawn))
    statistic = _distance(fit, values, omit)
    null = _distance(run(Samples(drawn, None, omit, None), basis, settings), drawn, omit)
    return GoodnessOfFit(statistic, _p_value(statistic, null), labelled(fit, samples.labels))


class CrossValidation(NamedTuple):
    candidates: dict[str, Array]
    scores: Array
    best: dict[str, Array]
    fit: Fit


@compiled("omit", "folds")
def _assign_folds(key: Array, values: Array, omit: bool, folds: int) -> Array:
    """Where each fold's held-out values are, on a new first axis. Sizes differ by at most one."""
    lots = jnp.where(jnp.isnan(values) & omit, 2, jax.random.uniform(key, values.shape))
    fold = jnp.argsort(jnp.argsort(lots, axis=-1), axis=-1) % folds
    return fold == jnp.arange(folds).reshape(-1, *[1] * values.ndim)


@compiled("name")
def _held_out_score(name: str, dist: MixtureQuantile, held_out: Array) -> Array:
    y, present, p = ordered(held_out, omit=True)
    terms = pointwise_score(name, dist, y, p)
    return jnp.where(present, terms, 0).sum((0, 1)) / present.sum((0, 1)).astype(terms.dtype)


def _read_candidates(given: Any, name: str) -> np.ndarray:
    array = np.atleast_1d(as_real(given, name)).astype(np.float64)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or a flat list of candidates, but has shape {array.shape}.")
    require(array, lambda x: (x >= 0) & (x < np.inf), f"{name} must be finite and nonnegative.")
    return array


def cross_validate(
    key: Array,
    y: Any,
    basis: Basis,
    *,
    folds: int = 5,
    score: Literal["crps", "mae", "mse", "log_likelihood"] = "crps",
    l1: Any = 0.0,
    l2: Any = 0.0,
    smoothness: Any = 0.0,
    **options: Any,
) -> CrossValidation:
    """Choose each series' penalties by shuffled k-fold cross-validation, and refit it with them.

    Args:
        key: Shuffles the values into folds.
        folds: How many.
        score: An entry of `mq.scores`, averaged over all the held-out values.
        l1, l2, smoothness: Each a number or a list of candidates. Every combination is tried.
        options: Any other argument of `fit`, except `sample_weight`.

    Returns:
        `candidates`, the three penalties of each combination; `scores`, of shape `(combinations,) + batch_shape`;
        `best`, the three penalties for each series; and `fit`, on all of the data with those.
    """
    _check_key(key)
    if not isinstance(score, str) or score not in _SCORES:
        raise ValueError(f"score must be one of {_SCORES}, but got {score!r}.")
    lists = {name: _read_candidates(given, name) for name, given in dict(l1=l1, l2=l2, smoothness=smoothness).items()}
    # With the largest ridge among the options, a basis that is too large for one is refused before any fit.
    samples, settings = prepare(y, basis, {**options, "l2": float(lists["l2"].max())})
    if samples.counts is not None:
        raise ValueError("Folds hold single values, so there can be no sample_weight. Pass np.repeat(y, counts).")
    whole = _whole(samples, basis)
    values, omit = whole.values, whole.omit
    candidates = dict(zip(lists, np.array(list(itertools.product(*lists.values())), values.dtype).T, strict=True))

    @with_defaults
    def penalised(choice: Any) -> Any:
        chosen = {name: jnp.asarray(each)[choice] for name, each in candidates.items() if each.any()}
        covered = (~spline_columns(basis)).astype(values.dtype)
        return settings._replace(**{n: x if n == "smoothness" else x[..., None] * covered for n, x in chosen.items()})

    held = _assign_folds(key, values, omit, as_count(folds, "folds", 2))
    usable = jnp.where(jnp.isnan(values) & (not omit), jnp.inf, values)
    training, testing = Samples(jnp.where(held, jnp.nan, usable), None, True, None), jnp.where(held, usable, jnp.nan)
    combinations = range(len(candidates["l1"]))
    table = jnp.stack([_held_out_score(score, run(training, basis, penalised(n)).dist, testing) for n in combinations])
    winner = jnp.argmin(jnp.where(jnp.isnan(table), jnp.inf, -table if score == "log_likelihood" else table), axis=0)
    fit = conclude(run(whole, basis, penalised(winner)), samples)
    listed = {name: jnp.asarray(each) for name, each in candidates.items()}
    return CrossValidation(listed, table, {name: each[winner] for name, each in listed.items()}, fit)
