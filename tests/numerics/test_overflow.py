"""Products, exponentials and weighted sums where a factor is zero or has overflowed."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from mqjax._numerics import elementary, mixing


def test_zero_times_anything_is_zero(dtype):
    values = np.array([0, -2, np.inf, np.nan], dtype)
    expected = [
        [0, 0, 0, 0],
        [0, 4, -np.inf, np.nan],
        [0, -np.inf, np.inf, np.nan],
        [0, np.nan, np.nan, np.nan],
    ]
    assert_array_equal(jax.jit(elementary.times)(values[:, None], values), expected)


def test_the_exponential_has_zero_derivatives_where_it_overflows(dtype):
    x = np.array([-np.inf, -3, 0, 80, 1000, np.inf], dtype)
    finite = np.exp(x[:4])
    slope = jax.grad(elementary.exp)
    assert_allclose(jax.vmap(elementary.exp)(x), [*finite, np.inf, np.inf], rtol=1e-6)
    for derivative in (slope, jax.grad(slope)):
        assert_allclose(jax.jit(jax.vmap(derivative))(x), [*finite, 0, 0], rtol=1e-6)


def test_an_infinite_column_of_weight_zero_changes_no_sum_and_no_derivative(dtype):
    def total(weights, x):
        first = jnp.stack([x, elementary.exp(1000 * x)])
        second = jnp.stack([x**2])
        constant = (jnp.ones(1, dtype), jnp.ones((1, 1), dtype))
        return mixing.mix_parts([(weights[:2], first), (weights[2:], second), constant])[0]

    weights = np.array([2, 0, 5], dtype)
    value, (by_weight, by_x) = jax.jit(jax.value_and_grad(total, (0, 1)))(weights, np.array([3], dtype))
    assert value == 2 * 3 + 5 * 9 + 1
    assert_array_equal(by_weight, [3, 0, 9])
    assert_array_equal(by_x, [2 + 5 * 6])


def test_a_sum_of_logarithms_ignores_a_far_larger_one_of_weight_zero(dtype):
    weights = np.array([0.5, 0, 2], dtype)[:, None]
    logs = np.array([-900, 900, -901], dtype)[:, None]

    def total(logs):
        return mixing.mix_logs([(weights[:2], logs[:2]), (weights[2:], logs[2:])])[0]

    value, gradient = jax.jit(jax.value_and_grad(total))(logs)
    weighted = [-900 + np.log(0.5), -np.inf, -901 + np.log(2)]
    assert_allclose(value, logsumexp(weighted), rtol=1e-6)
    assert_allclose(gradient[:, 0], softmax(weighted), rtol=1e-6)
