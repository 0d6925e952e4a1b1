"""Derivatives through the fit, against central differences, and the transformations that it must survive."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mqjax as mq
from mqjax import bases
from mqjax.constraints import Quantile
from tests.reference import reference_basis, small_basis, workload

SMALL = small_basis()


def outputs(fit):
    return jnp.concatenate([fit.dist.loc[None], fit.dist.weights, fit.objective[None]])


def check(function, *arguments, steps=None):
    """For each member of the batch on the arguments' first axis, in each argument: forward, reverse and differences."""
    rng = np.random.default_rng(0)

    @jax.jit
    @jax.vmap
    def everything(point, direction):
        value, linear = jax.linearize(function, *point)
        mixing = jnp.cos(jnp.arange(len(value)))
        backward = jax.linear_transpose(linear, *point)(mixing)
        return value, linear(*direction), mixing, sum(map(jnp.vdot, backward, direction))

    for n, argument in enumerate(arguments):
        step = steps[n] if steps else 1e-6
        direction = [(m == n) * rng.normal(size=each.shape) for m, each in enumerate(arguments)]
        _, forward, mixing, reverse = everything(list(arguments), direction)
        moved = ([*arguments[:n], argument + sign * step * direction[n], *arguments[n + 1 :]] for sign in (1, -1))
        above, below = (everything(each, direction)[0] for each in moved)
        assert np.isfinite(forward).all() and np.abs(forward).max() > 1e-4
        assert_allclose(forward, (above - below) / (2 * step), rtol=1e-5, atol=1e-5 * np.abs(forward).max())
        assert_allclose(reverse, (forward * mixing).sum(-1), rtol=1e-7, atol=1e-9)


def test_data_and_penalties_on_the_reference_basis():
    basis, ones = reference_basis(), np.ones(8)

    def function(y, l1, l2, smoothness):
        return outputs(mq.fit(y, basis, l1=l1, l2=l2, smoothness=smoothness))

    check(function, workload(8, 200), 0.1 * ones, 0.01 * ones, ones)


def test_counts_and_shapes_on_ragged_rows_with_few_points_too():
    y = np.where(np.arange(30) < np.array([30, 20, 9, 3])[:, None], workload(4, 30), np.nan)

    def function(y, counts, xi):
        # At ξ = 0 a Pareto column is SMALL's exponential, and only the sum of their weights has a derivative.
        basis = bases.GeneralizedPareto(xi + 0.15) + bases.GEV(xi / 2) + SMALL
        return outputs(mq.fit(y, basis, nan_policy="omit", sample_weight=counts, weighting="normal"))

    check(function, y, np.random.default_rng(1).uniform(1, 3, y.shape), np.array([0.3, 0, -0.2, 0.1]))


def test_stated_quantiles_under_optimal_weighting():
    p = np.linspace(0.04, 0.96, 12) * np.ones((4, 1))
    q = np.quantile(workload(4, 200), p[0], axis=1).T
    check(lambda p, q: outputs(mq.fit_quantiles(p, q, SMALL, weighting="optimal", smoothness=1.0)), p, q)


@pytest.mark.parametrize(
    "loss", [mq.losses.Squared(), mq.losses.Absolute(), mq.losses.Huber(0.05), mq.losses.Power(3)], ids=repr
)
def test_losses_and_binding_constraints(loss):
    def function(y, bound, smoothness, weighting):
        constraints = [Quantile(0.95, lower=bound)]
        return outputs(mq.fit(y, SMALL, loss=loss, smoothness=smoothness, weighting=weighting, constraints=constraints))

    y = workload(6, 31)
    bound = np.quantile(y, 0.95, axis=1) + np.array([0.5, 0.5, 1, 1, -9, -9])
    weighting = np.random.default_rng(2).uniform(0.5, 2, y.shape)
    # Huber's fit is good to about 1e-11. Over a step of 1e-6, that is 2% of a small slope in smoothness.
    steps = [1e-6, 1e-6, 1e-3, 1e-6] if isinstance(loss, mq.losses.Huber) else None
    check(function, y, bound, np.full(6, 3.0), weighting, steps=steps)


def test_selected_terms():
    basis = bases.GeneralizedPareto([-0.5, 0, 0.5]) + bases.Logistic()
    check(lambda y: outputs(mq.fit(y, basis, max_terms=1)), workload(4, 30))


def test_second_derivatives_in_the_data():
    def slope(y):
        return jax.grad(lambda y: mq.fit(y, SMALL, l1=0.5, smoothness=1.0).objective)(y)

    check(slope, workload(2, 20))
    with pytest.raises(NotImplementedError, match="second derivatives"):
        jax.eval_shape(jax.hessian(lambda y: mq.fit(y, SMALL, loss=mq.losses.Power(3)).dist.loc), np.arange(9.0))


def test_ties_and_identical_columns_give_finite_gradients_that_respect_a_shift(dtype):
    basis = bases.Logistic() + bases.Logistic() + bases.ISpline(5)
    y = np.stack([np.round(workload(1, 6)[0]), np.arange(6), np.zeros(6), [0, 0, 0, 0, 0, 1]]).astype(dtype)
    slopes = jax.vmap(jax.grad(lambda row: mq.fit(row, basis).dist.quantile(0.8)))(y)
    assert np.isfinite(slopes).all()
    assert_allclose(slopes.sum(-1), 1, rtol=1e-4)
    assert np.abs(slopes[:3]).max() < 10
    # Ties are a kink. Raising the last series' fifth value alone has a slope of 22, so a gradient may be that steep.
    step = 2**-7
    raised = y[3] + step * np.eye(6, dtype=dtype)[4]
    before, after = mq.fit(np.stack([y[3], raised]), basis).dist.quantile(0.8)
    assert np.abs(slopes[3]).max() <= 1.001 * (after - before) / step


def test_without_callbacks_a_fit_can_be_exported():
    y = workload(3, 50)
    exported = jax.export.export(jax.jit(lambda y: mq.fit(y, SMALL, solver=mq.Solver(callbacks=False)).dist.weights))(y)
    assert_allclose(exported.call(y), mq.fit(y, SMALL).dist.weights, atol=1e-10)


@pytest.mark.parametrize("weighting", ["equal", pytest.param("normal", marks=pytest.mark.exhaustive)])
def test_the_hosts_gradient_is_that_of_xla_whatever_sets_the_scale(weighting, dtype):
    y = workload(6, 40).astype(dtype)
    y[1, :34] = 0  # the IQR is 0, so the range is the scale
    y[2] = 3
    y[3, 5] = np.nan
    y[4] += 1e3
    y[5] = y[5].clip(*np.quantile(y[5], [0.35, 0.65]))  # the IQR is the range

    def gradients(callbacks):
        def quantile(row):
            fit = mq.fit(row, SMALL, l1=0.5, weighting=weighting, solver=mq.Solver(callbacks=callbacks))
            return fit.dist.quantile(0.9) + fit.objective / 40

        return jax.jit(jax.vmap(jax.grad(quantile)))(y)

    on_host = gradients(True)
    assert_allclose(on_host, gradients(False), atol=2e-4 if dtype == np.float32 else 1e-10)
    assert_allclose(on_host.sum(1), [1, 1, 1, 0, 1, 1], atol=1e-4)  # a shift moves the quantile as much


@pytest.mark.exhaustive
def test_second_derivatives_pass_through_the_hosts_transpose():
    y, direction = np.random.default_rng(0).normal(size=(2, 20))
    gradient = jax.jit(jax.grad(lambda y: mq.fit(y, bases.Normal() + bases.Uniform(), l1=0.5).objective))
    step = 1e-6
    expected = (gradient(y + step * direction) - gradient(y - step * direction)) / (2 * step)
    assert_allclose(jax.jvp(gradient, (y,), (direction,))[1], expected, atol=1e-6)
    assert_allclose(jax.vjp(gradient, y)[1](direction)[0], expected, atol=1e-6)
