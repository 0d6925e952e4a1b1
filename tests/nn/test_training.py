"""Training a head in plain JAX, Equinox and Flax NNX."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import mqjax as mq
from mqjax import bases, nn
from tests import packages

eqx = packages.optional("equinox")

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


OPTIMISERS = {
    "sgd": optax.sgd(0.5),
    "adam": optax.adam(0.1),
    "adamw": optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(0.1, weight_decay=0.1)),
}


def train(head, loss, optimiser, steps):
    @jax.jit
    def step(head, memory):
        updates, memory = optimiser.update(jax.grad(loss)(head), memory, head)
        return optax.apply_updates(head, updates), memory

    memory = optimiser.init(head)
    for _ in range(steps):
        head, memory = step(head, memory)
    return head


@pytest.fixture(scope="module", params=OPTIMISERS)
def problem(request):
    """A head, a loss of any model, an optimiser, and the head that plain JAX reaches from them in five steps."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(32, 2))
    y = x[:, 0] + rng.exponential(size=32)
    head = nn.Head(2, bases.Logistic() + bases.GeneralizedPareto(jnp.array(0.1)))

    def loss(model):
        return nn.pinball_loss(jax.vmap(model)(x), y, LEVELS)

    trained = train(head, loss, OPTIMISERS[request.param], 5)
    assert trained.kernel[0, 0] > 0.3
    return head, loss, OPTIMISERS[request.param], trained


def assert_same(found, expected):
    for first, second in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(first, second, rtol=1e-8)


def test_equinox_trains_it(problem):
    head, loss, optimiser, expected = problem

    class Model(eqx.Module):
        body: eqx.nn.Identity
        head: nn.Head

        def __call__(self, x):
            return self.head(self.body(x))

    @eqx.filter_jit
    def step(model, memory):
        updates, memory = optimiser.update(eqx.filter_grad(loss)(model), memory, eqx.filter(model, eqx.is_array))
        return eqx.apply_updates(model, updates), memory

    model = Model(eqx.nn.Identity(), head)
    memory = optimiser.init(eqx.filter(model, eqx.is_array))
    for _ in range(5):
        model, memory = step(model, memory)
    assert_same(model.head, expected)


@pytest.fixture
def nnx():
    """Flax 0.12.12 imports a private name that jax 0.12.2 has dropped. With an earlier JAX these tests never skip."""
    if jax.__version_info__ >= (0, 12, 2):
        return pytest.importorskip("flax.nnx", exc_type=ImportError)
    return importlib.import_module("flax.nnx")


def train_in_nnx(nnx, model, loss, optimiser):
    @nnx.jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(loss)(model))

    optimiser = nnx.Optimizer(model, optimiser, wrt=nnx.Param)
    for _ in range(5):
        step(model, optimiser)
    return model


def test_flax_nnx_trains_it(nnx, problem):
    head, loss, optimiser, expected = problem

    class Model(nnx.Module):
        def __init__(self):
            self.head = nnx.data(jax.tree.map(nnx.Param, head))

        def __call__(self, x):
            return self.head(x)

    assert_same(train_in_nnx(nnx, Model(), loss, optimiser).head, expected)


def test_a_whole_head_in_one_flax_parameter_trains_if_the_optimisers_state_is_flat(nnx, problem):
    head, loss, optimiser, expected = problem
    if jax.tree.leaves(optimiser.init(head)):
        optimiser = optax.flatten(optimiser)

    class Model(nnx.Module):
        def __init__(self):
            self.head = nnx.Param(head)

        def __call__(self, x):
            return self.head.get_value()(x)

    assert_same(train_in_nnx(nnx, Model(), loss, optimiser).head.get_value(), expected)


@pytest.mark.parametrize("options", [{}, {"lower": 0.0}, {"scale": 1.0}, {"scale": 1.0, "lower": 0.0}], ids=str)
def test_a_head_trains_from_autofit_and_leaves_its_knots_alone(options):
    rng = np.random.default_rng(2)
    x = rng.uniform(-1, 1, (400, 2)).astype(np.float32)
    y = (np.exp(x[:, 0]) * rng.gamma(4, size=400)).astype(np.float32)

    def loss(head):
        return nn.pinball_loss(head(x), y, np.arange(1, 10) / 10)

    with jax.enable_x64(False):
        start = mq.autofit(y, support=(0, np.inf)).dist
        head = nn.Head(2, start, **options)
        assert_allclose(head(x[0]).quantile(LEVELS), start.quantile(LEVELS), rtol=0.02)
        trained = train(head, loss, OPTIMISERS["adamw"], 100)
        assert loss(trained) < 0.8 * loss(head)
        assert_same(trained.basis, head.basis)
        if "lower" in options:
            assert (trained(100 * x).support()[0] == 0).all()


def test_parameters_that_leave_their_range_are_reflected_back(dtype):
    def basis(knots, df, start):
        knots, df, start = (jnp.asarray(each, dtype) for each in (knots, df, start))
        return bases.ISpline(knots) + bases.StudentT(df) + bases.UpperTail(bases.Exponential(), start)

    def moved_to(*values):
        head = nn.Head(1, basis([0.2, 0.5, 0.7], 3.0, 0.9))
        leaves, structure = jax.tree.flatten(head)
        return structure.unflatten([*(jnp.asarray(each, dtype) for each in values), *leaves[3:]])(np.zeros(1, dtype))

    expected = nn.Head(1, basis([0.1, 0.6, 0.8], 2.0, 0.75))(np.zeros(1, dtype)).quantile(LEVELS)
    assert_allclose(moved_to([0.6, -0.1, 1.2], [-2.0], [1.25]).quantile(LEVELS), expected, rtol=1e-5)
    assert (np.diff(moved_to([0.5, 0.5, 1.0], [0.5], [0.0]).quantile(LEVELS)) > 0).all()


def test_a_lower_bound_holds_for_any_output_and_the_likelihood_finds_a_scale(dtype):
    basis = bases.Exponential()
    raw = np.random.default_rng(0).normal(0, 30, (50, 2)).astype(dtype)
    assert (nn.to_distribution(raw, basis, lower=1.5).support()[0] == 1.5).all()
    y = (1.5 + np.random.default_rng(1).exponential(40, 500)).astype(dtype)
    head = nn.Head(1, basis, scale=10, lower=1.5)
    features = np.zeros(1, dtype)
    trained = train(head, lambda head: nn.nll_loss(head(features), y), optax.adam(0.1), 300)
    assert trained(features).mean() == pytest.approx(y.mean(), rel=1e-3)
    with pytest.raises(ValueError, match=r"Normal\(\) is not. Use one-sided"):
        nn.Head(1, basis + bases.Normal(), lower=0)


def test_a_checkpoint_of_the_first_release_predicts_what_it_did():
    """The leaves are the basis's arrays, the kernel and the bias, in that order. The figures are the release's."""
    head = nn.Head(1, bases.StudentT(jnp.array(5.0)) + bases.ISpline(jnp.array([0.5]), 1), center=3.0, scale=2.0)
    leaves = [[3.0], [0.3], [[0.5, -1.0, 0.2, 0.7]], [0.1, 0.2, -0.3, 0.4]]
    restored = jax.tree.structure(head).unflatten(list(map(jnp.array, leaves)))
    assert_allclose(
        restored(np.array([1.5])).quantile(LEVELS),
        [4.67406245877392, 5.8230317686513295, 6.983921736068957],
        rtol=1e-12,
    )


def test_a_checkpoint_of_the_first_release_that_started_from_autofit_is_restored_as_documented():
    """The figures are the release's."""
    pareto, p = bases.GeneralizedPareto(jnp.array(0.0)), jnp.array(0.5)
    spline = bases.ISpline(jnp.linspace(0.1, 0.9, 73), 2)
    head = nn.Head(1, bases.LowerTail(pareto, p) + spline + bases.UpperTail(pareto, p), scale=1.0)
    leaves = [[0.1], [0.02], np.arange(1, 74) / 74, [0.2], [0.97], np.sin(np.arange(78))[None], np.cos(np.arange(78))]
    assert [leaf.shape for leaf in jax.tree.leaves(head)] == list(map(np.shape, leaves))
    restored = jax.tree.structure(head).unflatten(list(map(jnp.array, leaves)))
    assert_allclose(
        restored(np.array([1.5])).quantile(np.array([0.001, 0.5, 0.999])),
        [0.896365861136504, 1.6124928713118276, 2.339501877453543],
        rtol=1e-12,
    )
