"""A level given as a Python float keeps its distance from 1, in float32 too."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mqjax as mq
from mqjax import bases

PARETO = bases.GeneralizedPareto(0.5)
SAMPLE = stats.genpareto(0.5).ppf((np.arange(500) + 0.5) / 500)


@pytest.mark.parametrize("kind", [mq.constraints.Quantile, mq.constraints.CVaR])
def test_constraints(dtype, kind):
    fit = jax.jit(lambda constraint: mq.fit(SAMPLE, PARETO, constraints=[constraint]))
    for mass in (1e-6, 1e-8):
        result = fit(kind(1 - mass, upper=300.0))
        scale = float(result.dist.weights[0]) / stats.genpareto(0.5).ppf([0.25, 0.75]).dot([-1, 1])
        quantile = stats.genpareto(0.5).isf(mass)
        bounded = quantile if kind is mq.constraints.Quantile else 2 * quantile + 2
        assert result.ok
        assert_allclose(result.dist.loc + scale * bounded, 300, rtol=1e-5)


def test_intervals_are_as_wide_in_both_tails(dtype):
    fit = mq.fit(stats.norm.ppf((np.arange(300) + 0.5) / 300), bases.Normal())
    lower, upper = mq.quantile_interval(fit, [1e-8, 1 - 1e-8])
    assert_allclose(upper[1] - lower[1], upper[0] - lower[0], rtol=1e-4)


def test_fitted_levels_count_from_the_nearer_end(dtype):
    # Of 1e9 values, the tenth from each end lies among the 20 at that end.
    options = {"sample_weight": [20, 1e9, 20], "levels": [1e-8, 1 - 1e-8, 1 - 1e-12]}
    fit = mq.fit([-3.0, 0.0, 5.0], bases.Normal(), **options)
    assert_allclose(fit.dist.quantile([1e-8, 1 - 1e-8]), [-3, 5], rtol=1e-5)


def test_scores_keep_their_levels_apart(dtype):
    dist = mq.MixtureQuantile(bases.Exponential(), 0.0, float(np.log(3)))
    report = mq.scores(dist, [1.0, 2.0, 3.0], tails=[1 / 3, 0.9999999, 0.99999999])
    assert "tail_mae_0.333333" in report
    for name, mass in (("0.9999999", 1e-7), ("0.99999999", 1e-8)):
        assert_allclose(report[f"var_difference_{name}"], stats.expon.isf(mass) - 3, rtol=1e-5)
        assert_allclose(report[f"es_difference_{name}"], stats.expon.isf(mass) + 1 - 3, rtol=1e-5)


def test_pinball_loss(dtype):
    dist = mq.MixtureQuantile(bases.Exponential(), 0.0, float(np.log(3)))
    assert_allclose(mq.nn.pinball_loss(dist, 0.0, 1 - 1e-8), 1e-8 * stats.expon.isf(1e-8), rtol=1e-5)
