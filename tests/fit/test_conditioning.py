"""Fits at the edge of the floating-point range, and with singular weighting matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mqjax as mq
from mqjax import bases

SIZE = 40
Y = np.sort(np.random.default_rng(0).logistic(size=SIZE))
DESIGN = np.column_stack([np.ones(SIZE), special.logit(np.arange(1, SIZE + 1) / (SIZE + 1)) / np.log(9)])


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
def test_gradients_at_any_scale(dtype, nan_policy):
    def weight(y):
        return mq.fit(y, bases.Logistic(), nan_policy=nan_policy)[1].dist.weights[0]

    gradient = jax.jit(jax.grad(weight))
    for scale in (1e-20, 1e20):
        found = gradient(np.stack([Y, scale * Y]).astype(dtype))[1]
        assert_allclose(found, np.linalg.pinv(DESIGN)[1], atol=2e-6)


def test_intervals_at_any_scale():
    y = (np.array([[1], [1e-25], [1e25]]) * Y).astype(np.float32)
    lower, upper = mq.quantile_interval(mq.fit(y, bases.Logistic()), 0.5)
    assert_allclose((upper - lower) / (upper - lower)[0], [1, 1e-25, 1e25], rtol=1e-4)


def parameters(matrix):
    dist = mq.fit(Y, bases.Logistic(), weighting=matrix).dist
    return jnp.append(dist.loc, dist.weights)


def test_a_singular_weighting_has_one_answer(dtype):
    traced = jax.jit(parameters)
    low_rank = np.random.default_rng(1).normal(size=(10, SIZE))
    for factor in (low_rank, np.eye(SIZE)[5:], np.diff(np.eye(SIZE), axis=0)):
        expected = np.linalg.lstsq(factor @ DESIGN, factor @ Y)[0]
        if not factor.sum(1).any():  # differences ignore a shift
            expected[0] = np.mean(Y - DESIGN[:, 1] * expected[1])
        for function in (parameters, traced):
            assert_allclose(function(factor.T @ factor), expected, atol=2e-5 if dtype == np.float32 else 1e-8)
    assert np.isnan(traced(-np.eye(SIZE))).all()


def test_the_derivative_in_a_singular_weighting():
    factor, change = np.random.default_rng(1).normal(size=(2, 10, SIZE))

    def exact(step):
        moved = factor + step * change
        return np.linalg.lstsq(moved @ DESIGN, moved @ Y)[0][1]

    gradient = jax.jit(jax.grad(lambda factor: parameters(factor.T @ factor)[1]))(factor)
    assert_allclose((gradient * change).sum(), (exact(1e-6) - exact(-1e-6)) / 2e-6, rtol=1e-6)


def test_a_range_that_is_vast_beside_a_tiny_iqr_does_not_overflow():
    y = np.r_[np.arange(1, 18) * 1e-160, 1e-12, 1e-11, 1e-10]
    basis = bases.Normal() + bases.Uniform()
    tiny = mq.fit(y, basis)
    assert tiny.ok
    assert_allclose(tiny.dist.weights, 1e-10 * mq.fit(1e10 * y, basis).dist.weights, rtol=1e-9)
