"""Splines with equal knots, short and long, against SciPy's B-splines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

import mqjax as mq
from mqjax import bases
from mqjax._refine.objective import density_jumps

LEVELS = np.array([1e-4, 0.1, 0.249, 0.251, 0.4, 0.51, 0.749, 0.751, 0.999])
CASES = [
    pytest.param(2, 32, True, id="long_quadratic_traced"),
    pytest.param(3, 4, False, id="short_cubic"),
    pytest.param(2, 4, True, id="short_quadratic_traced", marks=pytest.mark.exhaustive),
    pytest.param(3, 32, False, id="long_cubic", marks=pytest.mark.exhaustive),
]


def knots_and_weights(order, intervals):
    """Even knots, with the first quartile doubled, and the third repeated as often as it may be."""
    knots = np.sort([*np.arange(1, intervals) / intervals, 0.25, *[0.75] * (order - 1)])
    return knots, np.random.default_rng(order).uniform(0.1, 1, len(knots) + order)


def oracle(knots, weights):
    order = len(weights) - len(knots)
    return BSpline(np.pad(knots, order + 1, constant_values=(0, 1)), np.append(0, np.cumsum(weights)), order)


def integral(function, cuts):
    """Exact for a function that is a polynomial of low degree between the cuts."""
    edges = np.unique([0, *cuts, 1])
    nodes, shares = np.polynomial.legendre.leggauss(5)
    widths = np.diff(edges)[:, None]
    return (widths * shares / 2 * function(edges[:-1, None] + widths * (nodes + 1) / 2)).sum()


@pytest.mark.parametrize(("order", "intervals", "traced"), CASES)
def test_against_scipy(order, intervals, traced, dtype):
    knots, weights = knots_and_weights(order, intervals)
    curve = oracle(knots, weights)
    basis = bases.ISpline(jnp.asarray(knots, dtype) if traced else knots, order)
    x = curve(LEVELS)

    @jax.jit
    def evaluate(dist):
        return dist.quantile(LEVELS), dist.cdf(x), dist.pdf(x), dist.crps(x), dist.variance()

    def crps(level):
        return integral(lambda p: 2 * (curve(level) - curve(p)) * (p - (p > level)), [*knots, level])

    variance = integral(lambda p: (curve(p) - curve.integrate(0, 1)) ** 2, knots)
    truths = x, LEVELS, 1 / curve(LEVELS, 1), [crps(level) for level in LEVELS], variance
    for found, expected in zip(evaluate(mq.MixtureQuantile(basis, 0.0, weights.astype(dtype))), truths, strict=True):
        assert_allclose(found, expected, rtol=1e-9 if dtype is np.float64 else 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("intervals", [4, 32])
def test_the_gradient_in_knots_that_move_together(intervals):
    knots, weights = knots_and_weights(2, intervals)
    direction = np.sin(9 * knots)
    x = oracle(knots, weights)(LEVELS)

    def log_likelihood(knots):
        return mq.MixtureQuantile(bases.ISpline(knots, 2), 0.0, weights).log_prob(x).sum()

    step = 1e-7
    after, before = (log_likelihood(jnp.asarray(knots + move * direction)) for move in (step, -step))
    assert_allclose(jax.grad(log_likelihood)(knots) @ direction, (after - before) / (2 * step), rtol=1e-5)


@pytest.mark.parametrize("intervals", [4, 32])
def test_equal_knots_hold_no_atom_and_the_density_is_taken_from_the_right(intervals):
    knots, weights = knots_and_weights(2, intervals)
    curve = oracle(knots, np.ones_like(weights))
    dist = mq.MixtureQuantile(bases.ISpline(knots, 2), 0.0, np.ones_like(weights))
    x = curve([0.25, 0.75])
    assert_allclose(dist.cdf(x), [0.25, 0.75], rtol=1e-12)
    assert_allclose(dist.pdf(x), 1 / curve([0.25, 0.75], 1), rtol=1e-9)
    assert np.isfinite(dist.entropy())


def test_more_equal_knots_than_the_order_are_refused():
    with pytest.raises(ValueError, match="at most 2 may be equal"):
        bases.ISpline([0.5, 0.5, 0.5], order=2)
    median = jax.vmap(lambda knots: mq.MixtureQuantile(bases.ISpline(knots, 2), 0.0, np.ones(5)).quantile(0.5))
    assert_array_equal(np.isnan(median(jnp.array([[0.5, 0.5, 0.5], [0.5, 0.5, 0.6]]))), [True, False])


def test_refine_knows_where_the_density_can_jump():
    assert density_jumps(bases.ISpline([0.5, 0.5], order=2))
    assert not density_jumps(bases.ISpline([0.5, 0.5], order=3))
    assert not density_jumps(bases.ISpline([0.4, 0.5], order=2))
