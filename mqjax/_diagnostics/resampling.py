"""The bootstrap, the goodness-of-fit test and cross-validation. Each refits its replicates as one batch."""

from __future__ import annotations

import itertools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit.api import prepare as prepare_autofit
from mqjax._autofit.api import rounded_if
from mqjax._autofit.dispatch import run as run_autofit
from mqjax._data.arrays import as_count, as_real, private, require
from mqjax._data.samples import Samples, refuse_nan
from mqjax._diagnostics.replicates import resample, resample_and_simulate
from mqjax._diagnostics.scores import mean_where, ordered, pointwise_score
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.api import prepare
from mqjax._fit.batch import run
from mqjax._fit.reduce.weighting import normal_weights
from mqjax._fit.result import Fit, deliver, labelled, warn_of_failures, with_rounding
from mqjax._fit.settings import Settings, spline_columns
from mqjax._numerics.level import Level
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.libraries import module_of
from mqjax._runtime.types import UserInput
from mqjax.bases._basis import Basis

_SCORES = ("crps", "mae", "mse", "log_likelihood")


def _check_key(key: UserInput) -> None:
    """Refuse data in the key's place. A key has a type of its own, or else is unsigned."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if not is_array or getattr(key.dtype, "kind", None) in ("f", "i"):
        raise TypeError(f"key comes first, and must be a JAX random key such as jax.random.key(0), not {key!r}.")


def _whole_batch(samples: Samples, basis: Basis) -> Samples:
    """Checked for NaN, and at the full batch shape, so that a new first axis lines up."""
    values = private(samples.values)
    if not samples.omit:
        refuse_nan(values, "y", samples.counts, samples.labels)
    shape = broadcast_shapes(y=values.shape[:-1], basis=basis.batch_shape) + values.shape[-1:]
    counts = None if samples.counts is None else jnp.broadcast_to(samples.counts, shape)
    return Samples(jnp.broadcast_to(values, shape), counts, samples.omit, None)


def bootstrap(
    key: Array, y: UserInput, basis: Basis | None = None, *, replicates: int = 1000, **options: UserInput
) -> Fit:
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
        discrete = options.get("discrete")
        fit = rounded_if(discrete, run_autofit(samples, bounds))
        drawn = resample_and_simulate(key, samples, fit, bounds, replicates)
        repeated_bounds = module_of(bounds).broadcast_to(bounds, (replicates, *bounds.shape))
        result = rounded_if(discrete, run_autofit(drawn, repeated_bounds))
    else:
        samples, settings = prepare(y, basis, options)
        drawn = resample(key, _whole_batch(samples, basis), replicates)
        result = run(drawn, basis, settings)
    warn_of_failures(result)
    return labelled(result, samples.labels)


class GoodnessOfFit(NamedTuple):
    """The result of `goodness_of_fit`, with one entry a series."""

    statistic: Array
    p_value: Array
    fit: Fit


@compiled("omit")
def _distance(fit: Fit, values: Array, omit: bool) -> Array:
    """The test's statistic: the weighted root mean square gap between sorted values and their fit, in IQRs."""
    y, present, p = ordered(values, omit)
    weights = normal_weights(Level.from_pair(jnp.asarray(p), jnp.asarray(1 - p)))
    squares = ((y - fit.dist.icdf(p)) / fit._record.spread.scale) ** 2
    return jnp.sqrt(mean_where(weights * squares, present) / mean_where(weights, present))


@with_defaults
def _p_value(statistic: Array, null: Array) -> Array:
    """The share of the replicates, on the first axis of `null`, that are as far from their fit as the sample is."""
    as_far = 1 + (null >= statistic).sum(0)  # the sample counts as one of its replicates
    p_value = as_far / (1 + (~jnp.isnan(null)).sum(0))
    unknown = jnp.isnan(statistic) | jnp.isnan(null).all(0)
    return jnp.where(unknown, jnp.nan, p_value).astype(statistic.dtype)


def _simulate(key: Array, dist: MixtureQuantile, like: Samples, replicates: int) -> Samples:
    """Draws from the fit, as (replicates, *batch, length), with values missing where the sample's are."""
    drawn = jnp.moveaxis(dist.sample(key, (like.values.shape[-1], replicates)), 0, -1)
    missing = jnp.isnan(like.values) & like.omit
    drawn = jnp.where(jnp.isnan(drawn), jnp.inf, drawn)  # a failed fit's draws must fail, not pass for missing
    return Samples(jnp.where(missing, jnp.nan, drawn), None, like.omit, None)


def goodness_of_fit(
    key: Array, y: UserInput, basis: Basis, *, replicates: int = 499, **options: UserInput
) -> GoodnessOfFit:
    """Test whether each series could come from the model that `fit(y, basis, **options)` fits to it.

    The statistic is the 2-Wasserstein distance between the sample and its fit, at the positions n / (N + 1) and in
    IQRs, with the weights of `weighting="normal"`: without them, chance in the extremes hides any misfit of the body.
    Its null distribution comes from refitting samples drawn from the fit. The values should be independent and
    not coarsely rounded.

    Returns:
        `statistic`, `p_value` and `fit`. A series that can't be fitted has NaN for the first two.

    >>> y = np.random.default_rng(0).exponential(size=200)
    >>> print(mq.goodness_of_fit(jax.random.key(0), y, bases.Normal(), replicates=99).p_value < 0.05)
    True
    """
    _check_key(key)
    samples, settings = prepare(y, basis, options)
    if samples.counts is not None:
        raise ValueError("The test simulates single values, so it takes no sample_weight. Pass np.repeat(y, counts).")
    whole = _whole_batch(samples, basis)
    fit = with_rounding(run(whole, basis, settings), samples.unrounded)
    warn_of_failures(fit, samples.labels)
    drawn = _simulate(key, fit.dist, whole, as_count(replicates, "replicates", 1))
    statistic = _distance(fit, whole.values, whole.omit)
    null = _distance(run(drawn, basis, settings), drawn.values, drawn.omit)
    return GoodnessOfFit(statistic, _p_value(statistic, null), labelled(fit, samples.labels))


class CrossValidation(NamedTuple):
    """The result of `cross_validate`, which explains the fields."""

    candidates: dict[str, Array]
    scores: Array
    best: dict[str, Array]
    fit: Fit


@compiled("omit", "folds")
def _assign_folds(key: Array, values: Array, omit: bool, folds: int) -> Array:
    """Where each fold's held-out values are, on a new first axis. Sizes differ by at most one."""
    # A missing value draws a lot beyond all others, so those that are present are dealt out evenly.
    lots = jnp.where(jnp.isnan(values) & omit, 2, jax.random.uniform(key, values.shape))
    rank = jnp.argsort(jnp.argsort(lots, axis=-1), axis=-1)
    fold = rank % folds
    return fold == jnp.arange(folds).reshape(-1, *[1] * values.ndim)


def _split(key: Array, samples: Samples, folds: int) -> tuple[Samples, Array]:
    """The training samples and the held-out values, each (folds, *batch, length) with NaN in the other's places."""
    held = _assign_folds(key, samples.values, samples.omit, folds)
    # NaN now means "in another fold", so one that was not to be omitted must still fail its series.
    usable = jnp.where(jnp.isnan(samples.values) & (not samples.omit), jnp.inf, samples.values)
    training = Samples(jnp.where(held, jnp.nan, usable), None, True, None)
    return training, jnp.where(held, usable, jnp.nan)


@compiled("name")
def _held_out_score(name: str, dist: MixtureQuantile, held_out: Array) -> Array:
    """Each series' mean score, over the values and the folds."""
    y, present, p = ordered(held_out, omit=True)
    terms = pointwise_score(name, dist, y, p)
    return jnp.where(present, terms, 0).sum((0, 1)) / present.sum((0, 1)).astype(terms.dtype)


def _read_candidates(given: UserInput, name: str) -> np.ndarray:
    array = np.atleast_1d(as_real(given, name)).astype(np.float64)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or a flat list of candidates, but has shape {array.shape}.")
    require(array, lambda x: (x >= 0) & (x < np.inf), f"{name} must be finite and nonnegative.")
    return array


def _combinations(lists: dict[str, np.ndarray], dtype: np.dtype) -> dict[str, np.ndarray]:
    """Each penalty's value in every combination of the candidates."""
    table = np.array(list(itertools.product(*lists.values())), dtype)
    return dict(zip(lists, table.T, strict=True))


@with_defaults
def _penalised(settings: Settings, basis: Basis, candidates: dict[str, np.ndarray], choice: int | Array) -> Settings:
    """The settings with the penalties of one combination, or of one for each series."""
    penalties = {}
    for name, values in candidates.items():
        if not values.any():  # a penalty that is never used stays out of the program
            continue
        penalties[name] = jnp.asarray(values)[choice]
        if name != "smoothness":  # as in `fit`, one number for l1 or l2 spares the splines
            covered = (~spline_columns(basis)).astype(values.dtype)
            penalties[name] = penalties[name][..., None] * covered
    return settings._replace(**penalties)


def _best_combination(scores: Array, score: str) -> Array:
    """For each series, from scores of shape (combinations, *batch). A combination that failed comes last."""
    losses = -scores if score == "log_likelihood" else scores
    return jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, losses), axis=0)


def cross_validate(
    key: Array,
    y: UserInput,
    basis: Basis,
    *,
    folds: int = 5,
    score: Literal["crps", "mae", "mse", "log_likelihood"] = "crps",
    l1: UserInput = 0.0,
    l2: UserInput = 0.0,
    smoothness: UserInput = 0.0,
    **options: UserInput,
) -> CrossValidation:
    """Choose each series' penalties by shuffled k-fold cross-validation, and refit it with them.

    Args:
        key: Shuffles the values into folds.
        folds: How many.
        score: An entry of `mq.scores`, averaged over all the held-out values.
        l1, l2, smoothness: Each a number or a list of candidates. Every combination is tried.
        options: UserInput other argument of `fit`, except `sample_weight`.

    Returns:
        `candidates`, the three penalties of each combination; `scores`, of shape `(combinations,) + batch_shape`;
        `best`, the three penalties for each series; and `fit`, on all of the data with those.

    >>> y = np.random.default_rng(0).normal(size=200)
    >>> result = mq.cross_validate(jax.random.key(0), y, bases.Normal(), l1=[0, 1000], score="mse")
    >>> print(f"{result.fit.dist.weights[0]:.1f}")
    1.3
    """
    _check_key(key)
    if not isinstance(score, str) or score not in _SCORES:
        raise ValueError(f"score must be one of {_SCORES}, but got {score!r}.")
    given = {"l1": l1, "l2": l2, "smoothness": smoothness}
    lists = {name: _read_candidates(values, name) for name, values in given.items()}
    # With the largest ridge among the options, a basis that is too large for one is refused before any fit.
    samples, settings = prepare(y, basis, {**options, "l2": float(lists["l2"].max())})
    if samples.counts is not None:
        raise ValueError("Folds hold single values, so there can be no sample_weight. Pass np.repeat(y, counts).")
    whole = _whole_batch(samples, basis)
    candidates = _combinations(lists, whole.values.dtype)
    training, held_out = _split(key, whole, as_count(folds, "folds", 2))

    def score_of(combination: int) -> Array:
        fits = run(training, basis, _penalised(settings, basis, candidates, combination))
        return _held_out_score(score, fits.dist, held_out)

    scores = jnp.stack([score_of(combination) for combination in range(len(candidates["l1"]))])
    winner = _best_combination(scores, score)
    fit = deliver(run(whole, basis, _penalised(settings, basis, candidates, winner)), samples)
    listed = {name: jnp.asarray(values) for name, values in candidates.items()}
    best = {name: values[winner] for name, values in listed.items()}
    return CrossValidation(listed, scores, best, fit)
