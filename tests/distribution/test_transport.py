"""Wasserstein distances against independent quadrature, and barycenters against averaged quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mqjax as mq
from mqjax import bases
from tests import oracles
from tests.oracles import column, mostly_float32, optional

FIRST = bases.Logistic() + bases.ISpline([0.2, 0.7]), [column(stats.logistic(), True), oracles.spline([0.2, 0.7], 3)]
SECOND = bases.StudentT(6) + bases.Uniform(), [column(stats.t(6), True), column(stats.uniform())]


def step_and_ramp(p, xp=jnp):
    """A jump at 0.9, a kink at 0.3, and a smooth but sharp rise at 0.97."""
    return (p > 0.9) + xp.abs(p - 0.3) + xp.tanh(300 * (p - 0.97)) + 1


@pytest.mark.parametrize(("q", "weight"), [(1, None), (2, step_and_ramp), optional(3.5, None)])
def test_distances(q, weight):
    rng = np.random.default_rng(0)
    first, second, loc = rng.exponential(size=(4, 6)), rng.exponential(size=(4, 2)), rng.normal(size=4) / 4
    found = mq.wasserstein(
        mq.MixtureQuantile(FIRST[0], loc, first), mq.MixtureQuantile(SECOND[0], 1.0, second), q, weight
    )
    for n in range(4):

        def gap(p, rest, n=n):
            a, b = (oracles.evaluate(columns, p, rest)[0] for _, columns in (FIRST, SECOND))
            return loc[n] + first[n] @ a - 1 - second[n] @ b

        def at_logit(logit):
            return gap(special.expit(np.atleast_1d(logit)), special.expit(-np.atleast_1d(logit)))

        logits = np.linspace(-30, 30, 1201)
        cells = np.flatnonzero(np.diff(at_logit(logits) > 0))
        crossings = special.expit([optimize.brentq(lambda t: at_logit(t)[0], *logits[k : k + 2]) for k in cells])
        grid = oracles.grid([0.2, 0.7, 0.3, 0.9, 0.97, *crossings])
        terms = np.abs(gap(grid.p, grid.q)) ** q * (weight(grid.p, np) if weight else 1)
        assert_allclose(found[n], (terms @ grid.weights) ** (1 / q), rtol=1e-7)


@mostly_float32
def test_heavy_tails_cancel_diverge_or_are_tamed_by_the_weight(dtype):
    cauchy = mq.MixtureQuantile(bases.StudentT(1), 0.0, 2.0)
    others = mq.MixtureQuantile(
        bases.Uniform() + bases.StudentT(1), [3, 0, 0, np.nan], [[0, 2], [0, 2], [0, 4], [0, 2]]
    )
    tolerance = 1e-7 if dtype is np.float64 else 1e-4
    assert_allclose(mq.wasserstein(cauchy, others), [3, 0, np.inf, np.nan], rtol=tolerance)
    grid = oracles.grid()
    tamed = (grid.p * grid.q / np.tan(np.pi * np.minimum(grid.p, grid.q))) ** 2 @ grid.weights
    found = mq.wasserstein(cauchy, others, weight=lambda p: (p * (1 - p)) ** 2)
    assert_allclose(found[:3], np.sqrt([9 / 30, 0, tamed]), rtol=tolerance)


@oracles.exhaustive
def test_derivatives_where_the_shapes_are_equal_and_where_the_distance_is_zero():
    def distance(theta):
        a = mq.MixtureQuantile(bases.GeneralizedPareto(theta[0]), theta[1], theta[2])
        b = mq.MixtureQuantile(bases.GeneralizedPareto(theta[3]), 0.0, 1.0)
        return mq.wasserstein(a, b, 1, lambda p: 1 - p)

    run, theta = jax.jit(jax.value_and_grad(distance)), np.array([1.2, -1, 2, 1.2])
    expected = [(run(theta + step)[0] - run(theta - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_allclose(run(theta)[1], expected, rtol=1e-5)
    value, gradient = run(np.array([0.2, 0, 1, 0.2]))
    assert value < 1e-14
    assert np.isfinite(gradient).all()


def test_a_barycenter_averages_quantiles_and_skips_members_of_no_share():
    shapes, shares, p = jnp.array([[0.1], [0.3], [np.e], [-0.2]]), np.array([1.0, 2, 0, 5]), np.array([0.05, 0.5, 0.99])
    basis = (
        bases.Logistic() + bases.GEV(shapes) + bases.UpperTail(bases.Uniform(), jnp.array([[0.2], [0.4], [0.6], [0.8]]))
    )
    weights = np.array([[1, 2, 3], [0, 1, 1], [np.nan] * 3, [2, 0.5, 0]])
    dist = mq.MixtureQuantile(basis, [0, 1, np.nan, 3], weights)
    expected = np.nan_to_num(dist.quantile(p)) @ shares / 8
    assert_allclose(mq.barycenter(dist, shares).quantile(p), expected, rtol=1e-12)
    assert_allclose(jax.jit(lambda dist: mq.barycenter(dist, shares).quantile(p))(dist), expected, rtol=1e-12)
    assert np.isnan(mq.barycenter(dist).quantile(p)).all()


def test_a_member_of_no_share_may_have_failed_shapes():
    def median(shapes):
        basis = bases.Weibull(shapes) + bases.UpperTail(bases.Weibull(shapes), 0.25)
        return mq.barycenter(mq.MixtureQuantile(basis, 0.0, [1.0, 0.0]), [0, 1]).quantile(0.5)

    assert_allclose(jax.jit(median)(jnp.array([[np.nan], [1]])), np.log(2) / np.log(3))


@pytest.mark.parametrize(("count", "tolerance"), [(3, 1e-6), (300, 3e-4)])
def test_a_barycenter_of_autofit_results(count, tolerance, dtype):
    """Their knots, thresholds and shapes all differ. One has a sentinel, which must not cost the rest its digits."""
    rng = np.random.default_rng(0)
    y = rng.gamma(rng.uniform(1, 4, (count, 1)), size=(count, 100)).astype(dtype)
    y[0, 0] = -1e9
    dist, p = mq.autofit(y).dist, np.array([1e-6, 0.05, 0.3, 0.5, 0.9, 0.999, 1 - 1e-6])
    average = mq.barycenter(dist)
    assert_allclose(average.quantile(p), np.asarray(dist.quantile(p), float).mean(1), rtol=tolerance)


def test_a_barycenter_on_common_knots_is_differentiable_and_skips_failures():
    rng = np.random.default_rng(0)
    knots, weights = np.sort(rng.uniform(0.05, 0.95, (300, 2))), rng.random((300, 5))
    knots[0], weights[0], shares = np.nan, np.nan, np.append(0, rng.random(299))

    def averaged(knots, weights):
        return mq.barycenter(mq.MixtureQuantile(bases.ISpline(knots), 1.0, weights), shares).quantile(0.4)

    value, slopes = jax.jit(jax.value_and_grad(averaged, 1))(knots, weights)
    expected = np.asarray(bases.ISpline(jnp.asarray(knots[1:]))(0.4)) * shares[1:, None] / shares.sum()
    assert_allclose(value, 1 + (expected * weights[1:]).sum(), rtol=1e-6)
    assert_allclose(slopes[1:], expected, atol=1e-7)


PAIR = mq.MixtureQuantile(bases.Uniform(), [0.0, 1.0], 1.0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mq.wasserstein(PAIR, 1.0), TypeError, "b must be a MixtureQuantile"),
        (lambda: mq.wasserstein(PAIR, PAIR, 0.5), ValueError, "at least 1"),
        (lambda: mq.wasserstein(PAIR, PAIR, weight=[1]), TypeError, "function of p"),
        (lambda: mq.wasserstein(PAIR, PAIR, weight=lambda p: p - 0.5), ValueError, "nonnegative"),
        (lambda: mq.wasserstein(PAIR, PAIR, weight=lambda p: 1 / (1 - p)), ValueError, "integrable"),
        (lambda: mq.wasserstein(PAIR, mq.MixtureQuantile(bases.Uniform(), np.zeros(3), 1.0)), ValueError, "broadcast"),
        (lambda: mq.barycenter(PAIR, [1]), ValueError, "batch's shape"),
        (lambda: mq.barycenter(PAIR, [2, -1]), ValueError, "nonnegative"),
        (lambda: mq.barycenter(PAIR, [0, 0]), ValueError, "positive weight"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
