"""A long spline is evaluated as one piecewise polynomial. SciPy's B-splines are the oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.interpolate import BSpline

import mqjax as mq
from mqjax import bases
from mqjax.bases._spline import AnchoredSpline

KNOTS = np.sort(np.random.default_rng(0).uniform(0.01, 0.99, 40))
LEVELS = np.array([1e-5, 0.03, 0.4, 0.5, 0.77, 0.999])


def oracle(weights, order, anchor):
    points = np.append(0, np.cumsum(weights))
    return BSpline(np.pad(KNOTS, order + 1, constant_values=(0, 1)), 2 + points - points[anchor], order)


@pytest.mark.parametrize(("order", "anchor"), [(1, 0), (2, 17), (3, 0)])
def test_against_scipy(order, anchor, dtype):
    weights = np.random.default_rng(1).uniform(0.1, 1, len(KNOTS) + order)
    knots, curve = jnp.asarray(KNOTS, dtype), oracle(weights, order, anchor)
    basis = AnchoredSpline(knots, order, jnp.array([anchor], dtype)) if anchor else bases.ISpline(KNOTS, order)

    @jax.jit
    def evaluate(weights):
        dist = mq.MixtureQuantile(basis, 2.0, weights)
        slope = jax.grad(lambda weights: mq.MixtureQuantile(basis, 2.0, weights).quantile(0.4))(weights)
        return dist.quantile(LEVELS), dist.quantile_density(LEVELS), dist.cvar(LEVELS), dist.cdf(curve(LEVELS)), slope

    tail_means = [curve.integrate(p, 1) / (1 - p) for p in LEVELS]
    columns = [oracle(unit, order, anchor)(0.4) - 2 for unit in np.eye(len(weights))]
    tolerance = 1e-9 if dtype is np.float64 else 2e-4
    truths = curve(LEVELS), curve(LEVELS, 1), tail_means, LEVELS, columns
    for found, expected in zip(evaluate(weights), truths, strict=True):
        assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 10)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_moments_of_a_spline_between_tails(order, dtype):
    """The tails overlap several pieces, and the upper one is heavy."""
    weights = np.random.default_rng(2).uniform(0.1, 1, len(KNOTS) + order)
    curve = oracle(weights, order, 0)
    tails = bases.LowerTail(bases.Exponential(), 0.2) + bases.UpperTail(bases.GeneralizedPareto(0.2), 0.9)
    dist = mq.MixtureQuantile(bases.ISpline(KNOTS, order) + tails, 2.0, np.append(weights, [3, 2]).astype(dtype))
    pareto = stats.genpareto(0.2, scale=2 / np.ptp(stats.genpareto(0.2).ppf([0.25, 0.75])))

    def quantile(logit):
        p, q = special.expit(logit), special.expit(-logit)
        return curve(p) + 3 * np.minimum(np.log(p / 0.2), 0) / np.log(3) + pareto.isf(np.minimum(q / 0.1, 1))

    cuts = np.sort(np.concatenate([special.logit([*KNOTS, 0.2, 0.9]), np.arange(-60, 300)]))
    nodes, shares = special.roots_sh_legendre(20)
    logit = cuts[:-1, None] + np.diff(cuts)[:, None] * nodes
    mass = np.diff(cuts)[:, None] * shares * special.expit(logit) * special.expit(-logit)
    deviation = quantile(logit) - (mass * quantile(logit)).sum()
    second, third, fourth = ((mass * deviation**power).sum() for power in (2, 3, 4))
    found = jax.jit(lambda dist: (dist.variance(), dist.skewness(), dist.kurtosis()))(dist)
    expected = second, third / second**1.5, fourth / second**2 - 3
    assert_allclose(found, expected, rtol=1e-7 if dtype is np.float64 else 1e-3)


def test_a_huge_rise_below_the_anchor_costs_the_rest_no_digits():
    weights = np.append(1e12, np.ones(len(KNOTS) + 1))
    with jax.enable_x64(False):
        found = mq.MixtureQuantile(AnchoredSpline(KNOTS, 2, [20.0]), 2.0, weights).quantile(LEVELS[2:])
    assert_allclose(found, oracle(np.append(0, weights[1:]), 2, 20)(LEVELS[2:]), rtol=1e-5, atol=1e-5)
