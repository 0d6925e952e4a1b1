"""Training a head in plain JAX, Equinox and Flax NNX."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

from mqjax import bases, nn

LEVELS = [0.1, 0.5, 0.9]


def test_a_layer_trained_far_from_zero_finds_its_data(dtype):
    y = np.random.default_rng(0).normal(-50, 1, 256).astype(dtype)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.5, 1000), b2=0.9)

    def step(state, _):
        raw, memory = state
        gradient = jax.grad(lambda raw: nn.crps_loss(nn.to_distribution(raw, bases.Logistic()), y))(raw)
        updates, memory = optimiser.update(gradient, memory)
        return (optax.apply_updates(raw, updates), memory), None

    (raw, _), _ = jax.lax.scan(step, (jnp.zeros(2), optimiser.init(jnp.zeros(2))), length=1000)
    first, median, third = nn.to_distribution(raw, bases.Logistic()).quantile([0.25, 0.5, 0.75])
    assert median == pytest.approx(-50, abs=0.15)
    assert third - first == pytest.approx(1.349, rel=0.15)


@pytest.fixture(scope="module")
def problem():
    """A head, data, and the kernel that plain JAX reaches from them in five steps."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(32, 2))
    y = x[:, 0] + rng.exponential(size=32)
    head = trained = nn.Head(2, bases.Logistic() + bases.Exponential())
    gradient = jax.jit(jax.grad(lambda head: nn.pinball_loss(head(x), y, LEVELS)))
    for _ in range(5):
        trained = jax.tree.map(lambda leaf, slope: leaf - 0.5 * slope, trained, gradient(trained))
    assert trained.kernel[0, 0] > 0.3
    return head, x, y, trained.kernel


def test_equinox_trains_it(problem):
    head, x, y, expected = problem

    class Model(eqx.Module):
        body: eqx.nn.Identity
        head: nn.Head

        def __call__(self, x):
            return self.head(self.body(x))

    @eqx.filter_jit
    def step(model):
        gradient = eqx.filter_grad(lambda model: nn.pinball_loss(jax.vmap(model)(x), y, LEVELS))(model)
        return eqx.apply_updates(model, jax.tree.map(lambda slope: -0.5 * slope, gradient))

    model = Model(eqx.nn.Identity(), head)
    for _ in range(5):
        model = step(model)
    assert_allclose(model.head.kernel, expected, rtol=1e-10)


def test_flax_nnx_trains_it(problem):
    head, x, y, expected = problem

    class Model(nnx.Module):
        def __init__(self):
            self.head = nnx.Param(head)

        def __call__(self, x):
            return self.head.get_value()(x)

    @nnx.jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(lambda model: nn.pinball_loss(model(x), y, LEVELS))(model))

    model = Model()
    optimiser = nnx.Optimizer(model, optax.sgd(0.5), wrt=nnx.Param)
    for _ in range(5):
        step(model, optimiser)
    assert_allclose(model.head.get_value().kernel, expected, rtol=1e-10)
