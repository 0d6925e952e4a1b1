"""`mq.autofit` on samples that are not one smooth mode: known cases, and properties of generated ones."""

import warnings
from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mqjax as mq
from mqjax._autofit import pipeline
from tests import awkward
from tests.padding import ROWS, evaluate, padded, quantiles
from tests.pieces.laws import LAWS
from tests.reference import grid

POSITIVE = (0, np.inf)
COUNT = 20 * len(awkward.KINDS)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_far_mode_grows_no_tail(sign, dtype):
    y = sign * np.append(grid(stats.norm(12, 0.3), 980), grid(stats.norm(30_000, 2000), 20)).astype(dtype)
    fit = mq.autofit(y)
    assert fit.ok and not fit.heavy_tail
    assert padded(fit.dist).mean()[0] == pytest.approx(y.mean(), rel=0.1)
    assert_allclose(sign * quantiles(fit, 0.5 + sign * np.array([0, 0.499]))[0], [12, 33_300], rtol=0.05)


def test_a_small_far_mode_has_its_own_share_of_a_long_series(dtype):
    y = LAWS["latencies with retries"](np.random.default_rng(0), (20, 20_000)).astype(dtype)
    fit = mq.autofit(y)
    assert fit.ok.all()
    assert_allclose(fit.dist.sf(400), (y > 400).mean(1), rtol=0.03)


def test_many_orders_of_magnitude_are_followed(dtype):
    y = np.sort(np.random.default_rng(0).lognormal(0, 4, (ROWS, 200))).astype(dtype)
    fit = mq.autofit(y)
    assert np.all(fit.ok)
    assert np.abs(evaluate(fit.dist, "cdf", y) - (np.arange(200) + 0.5) / 200).max() < 0.115


def test_a_sentinel_leaves_the_body_alone(dtype):
    fit = mq.autofit(np.append(-9999, grid(stats.norm(10), 200)).astype(dtype))
    levels = np.array([0.01, 0.1, 0.5, 0.9])
    first, *others = quantiles(fit, levels)[0]
    assert 6.5 < first < 8  # the body's least value is 7.2
    share_below = (1 + 200 * stats.norm(10).cdf(others)) / 201
    assert np.all(np.abs(share_below - levels[1:]) < 1.5 * np.sqrt(levels * (1 - levels) / 201)[1:])


@pytest.mark.parametrize(
    ("y", "support", "atom", "mass"),
    [
        (np.append(0, grid(stats.gamma(2), 47)), POSITIVE, 0, 1 / 48),
        (np.repeat(np.arange(11), [9, 37, 73, 98, 98, 78, 52, 30, 15, 7, 3]), POSITIVE, 0, 0.018),
        (np.minimum(grid(stats.lognorm(1), 20_000), 20.8), (-np.inf, np.inf), 20.8, 0.0012),
        (np.repeat([1242.5, 1647.75, 4585.125], [170, 292, 53]), POSITIVE, 4585.125, 0.103),
    ],
    ids=["one value on a bound", "the rarest count", "a rare policy limit", "the rarest of three prices"],
)
def test_rare_atoms_have_their_share(y, support, atom, mass, dtype):
    fit = mq.autofit(y.astype(dtype), support=support)
    assert np.exp(evaluate(fit.dist, "log_prob", [atom])).item() == pytest.approx(mass, rel=0.05)


def test_more_prices_than_atoms_grow_no_tail(dtype):
    prices = np.array([2.31, 3.42, 3.65, 3.71, 5.27, 6.08, 10.33, 12.36, 20.26])
    y = np.repeat(prices, [21, 65, 302, 469, 310, 36, 142, 112, 169]).astype(dtype)
    fit = mq.autofit(y)
    assert fit.ok and not fit.heavy_tail
    assert_allclose([padded(fit.dist).mean()[0], padded(fit.dist).variance()[0]], [y.mean(), y.var()], rtol=0.05)


def test_small_counts_go_on_beyond_the_greatest(dtype):
    y = np.repeat(np.arange(6), [2, 6, 9, 5, 7, 1]).astype(dtype)
    assert 0.4 < evaluate(mq.autofit(y).dist, "sf", [5.5]).item() / stats.poisson(y.mean()).sf(5) < 1.5


def test_a_fit_that_misses_its_sample_is_flagged(monkeypatch):
    """Each fault is put into the last step of the pipeline, where only the check can see it."""
    y, assemble = grid(stats.gamma(2), 2000), pipeline.assemble
    faults = [
        lambda fit: fit._replace(loc=fit.loc + 0.3),
        lambda fit: fit._replace(weights=np.concatenate([fit.weights[:-1], 1 / (1 - fit.thresholds[1:])])),
        lambda fit: fit._replace(weights=np.concatenate([fit.weights[:-40], 0 * fit.weights[-40:]])),
    ]
    assert mq.autofit(y).ok
    for fault in faults:
        monkeypatch.setattr(pipeline, "assemble", lambda *parts, fault=fault: fault(assemble(*parts)))
        with pytest.warns(mq.FitWarning, match="further from its sample") as caught:
            fit = mq.autofit(y)
        assert fit.status == mq.Status.POOR_FIT and "max_steps" not in str(caught[0].message)


def fit_batch(batch, autofit=mq.autofit):
    with warnings.catch_warnings(action="ignore", category=mq.FitWarning):
        return autofit(batch.values, nan_policy="omit", support=batch.support)


@cache
def fitted(dtype):
    batch = awkward.generate(COUNT, 0, dtype)
    with jax.enable_x64(dtype is np.float64):
        fit = fit_batch(batch)
        return batch, fit, np.asarray(fit.dist.quantile(awkward.LEVELS))


def assert_alike(found, dtype, among=...):
    """A value that lies on the edge of a cell, or a tie at the limit of being an atom, may round either way."""
    batch, _, expected = fitted(dtype)
    gaps = awkward.disagreement(expected, found, batch)[among]
    assert np.mean(gaps < 0.01) > 0.97 and gaps.max() < 0.5


def test_awkward_series_are_followed(dtype):
    batch, fit, _ = fitted(dtype)
    assert np.mean(fit.ok) > 0.99
    assert not (np.asarray(fit.ok) & awkward.is_far(fit.dist, batch)).any()


def test_the_properties_see_a_wrong_fit(dtype):
    batch, fit, _ = fitted(dtype)
    of_another_series = jax.tree.map(lambda leaf: np.roll(leaf, 1, axis=0), fit.dist)
    assert awkward.is_far(of_another_series, batch).mean() > 0.9


@pytest.mark.parametrize("unit", [-1, 2.0**-20])
def test_awkward_series_in_other_units(unit, dtype):
    batch = fitted(dtype)[0]
    moved = fit_batch(batch._replace(values=unit * batch.values, support=np.sort(unit * batch.support, axis=0)))
    # A few whole numbers pass for counts, but in another unit only their recurring would show a lattice.
    is_comparable = (np.nan_to_num(batch.values) % 1 > 0).any(1) | (batch.sizes >= 100) | (unit == -1)
    assert_alike(np.asarray(moved.dist.quantile(awkward.LEVELS))[:: int(np.sign(unit))] / unit, dtype, is_comparable)


def test_awkward_series_in_both_precisions():
    assert_alike(fitted(np.float32)[2], np.float64)


def test_awkward_series_under_jit_and_vmap():
    batch, plain, _ = fitted(np.float32)

    def autofit(y, nan_policy, support):
        one = lambda row, bounds: mq.autofit(row, nan_policy=nan_policy, support=bounds)  # noqa: E731
        return jax.jit(jax.vmap(one, (0, 1)))(y, support)

    with jax.enable_x64(False):
        traced = fit_batch(batch, autofit)
        assert_alike(traced.dist.quantile(awkward.LEVELS), np.float32)
        assert not (np.asarray(traced.ok) & awkward.is_far(traced.dist, batch)).any()
    assert np.mean(np.asarray(traced.status) == np.asarray(plain.status)) > 0.99


def test_a_narrow_cluster_between_others_is_fitted_or_flagged():
    """Its cells are too coarse, and the fit misses the sample's CDF by more than chance explains."""
    batch = awkward.generate(128, 1004, np.float32)
    y = batch.values[127][: batch.sizes[127]]
    with warnings.catch_warnings(action="ignore"):
        fit = mq.autofit(y)
    assert not fit.ok or fit.optimality < 1.63 / np.sqrt(len(y))
