"""A head begins as its start, learns every part of it, and is never restored from another head's checkpoint."""

import functools
import io
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

import mqjax as mq
from mqjax import bases, nn
from tests import packages

eqx = packages.optional("equinox")

DECILES = np.arange(1, 10) / 10
SIZE = 3000
PAIR = bases.Logistic() + bases.Exponential()
LAWS = {
    "skewed": lambda rng: rng.lognormal(0, 2, SIZE),
    "heavy": lambda rng: 5 + rng.standard_t(2, SIZE),
    "zeros": lambda rng: rng.gamma(0.7, 5, SIZE) * (rng.random(SIZE) > 0.61),
    "zeros and a cap": lambda rng: np.clip(rng.normal(3, 3, SIZE), 0, 7.3),
    "an inner atom": lambda rng: rng.normal(size=SIZE) * (rng.random(SIZE) < 0.7),
    "a far mode": lambda rng: 10 + rng.normal(size=SIZE) + 50 * (rng.random(SIZE) < 0.25),
    "counts and amounts": lambda rng: np.where(
        rng.random(SIZE) < 0.5, rng.integers(0, 2, SIZE), 20 + rng.gamma(2, 3, SIZE)
    ),
    "a tiny atom": lambda rng: np.where(rng.random(SIZE) < 0.3, 0.01, 1e5 * rng.lognormal(0, 0.7, SIZE)),
    "half stars": lambda rng: rng.integers(1, 8, SIZE) / 2,
    "constant": lambda rng: np.full(SIZE, 3.5),
    "counts": lambda rng: rng.negative_binomial(2, 0.3, SIZE),
    "ratings": lambda rng: 1 + rng.choice(5, SIZE, p=[0.1, 0.05, 0.12, 0.3, 0.43]),
    "yes or no": lambda rng: rng.random(SIZE) < 0.33,
}
COUNTS = ("counts", "ratings", "yes or no")


def sample(name):
    return LAWS[name](np.random.default_rng(0)).astype(float)


@functools.cache
def start_of(name, dtype=np.float64):
    return mq.autofit(sample(name).astype(dtype)).dist


def shaken(head, size=0.7):
    return jax.tree.map(lambda leaf: leaf + size * jax.random.normal(jax.random.key(1), leaf.shape, leaf.dtype), head)


def train(head, loss, steps=400):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    def step(state, _):
        updates, memory = optimiser.update(jax.grad(loss)(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    return jax.lax.scan(step, (head, optimiser.init(head)), length=steps)[0][0]


@pytest.mark.parametrize("name", LAWS)
def test_a_new_head_has_the_deciles_and_atoms_of_its_start(name):
    with jax.enable_x64(False):
        start = start_of(name, np.float32)
        first = nn.Head(1, start)(np.ones(1))
        assert_allclose(first.quantile(DECILES), start.quantile(DECILES), rtol=0.02)
        values, counts = np.unique(sample(name), return_counts=True)
        atoms = values[counts > 0.015 * SIZE]
        assert_allclose(first.pdf(atoms), start.pdf(atoms), rtol=0.02)
        assert ("counts" in repr(nn.Head(1, start))) == (name in COUNTS)


def test_each_output_has_its_own_units_bounds_and_atoms():
    start = mq.autofit(np.stack([1e6 * sample("heavy"), 1e-6 * sample("zeros"), sample("zeros and a cap")])).dist
    first = jax.jit(lambda head: head(jnp.ones((2, 1))))(nn.Head(1, start))[0]
    assert_allclose(first.quantile(DECILES), start.quantile(DECILES), rtol=0.02)
    assert_allclose(first.cdf(0.0)[1:], start.cdf(0.0)[1:], rtol=1e-3)
    assert_array_equal(first.support()[0], [-np.inf, 0, 0])

    on_columns = mq.MixtureQuantile(PAIR, [1e6, 2e-6], [[3e5, 0], [1e-7, 2e-7]])
    head = nn.Head(1, on_columns)
    assert head.basis.names == PAIR.names and np.abs(head.bias[:, 0]).max() < 1
    assert_allclose(head(np.ones(1)).quantile(DECILES), on_columns.quantile(DECILES), rtol=0.005)


def test_a_lower_bound_keeps_the_atom_and_the_shape():
    assert nn.Head(1, start_of("zeros"), lower=0)(np.ones(1)).cdf(0) == pytest.approx(start_of("zeros").cdf(0))
    for start in (start_of("skewed"), mq.MixtureQuantile(bases.Exponential(), 5.0, 1.0)):
        first = nn.Head(1, start, lower=0)(np.ones(1))
        assert first.support()[0] == 0
        assert_allclose(first.quantile(DECILES), start.quantile(DECILES), rtol=0.02)
    with pytest.raises(ValueError, match="Most of start lies below"):
        nn.Head(1, start_of("heavy"), lower=100)


@pytest.mark.parametrize("name", ["heavy", "zeros and a cap", "an inner atom"])
def test_a_prediction_agrees_with_the_integrals_of_its_cdf(name):
    dist = shaken(nn.Head(1, start_of(name)))(np.ones(1))
    levels = np.array([1e-12, 1e-6, 0.01, 0.3, 0.5, 0.8, 0.999, 1 - 1e-7])
    quantiles = np.asarray(dist.quantile(levels))
    assert (dist.cdf(quantiles) >= levels * (1 - 1e-8)).all()
    assert (dist.cdf(quantiles - 1e-9 * (1 + abs(quantiles))) <= levels * (1 + 1e-8)).all()

    def integral(function, lower, upper):
        """Over t = sinh(s), between the atoms."""
        cuts = np.arcsinh(np.unique(np.clip([lower, 0, 7.3, upper], lower, upper)))
        grids = [np.linspace(a + 1e-12, b - 1e-12, 40_001) for a, b in itertools.pairwise(cuts)]
        return sum(integrate.simpson(np.asarray(function(np.sinh(s))) * np.cosh(s), x=s) for s in grids)

    for y in (-30.0, 0.0, 1.3, 7.3, 500.0):
        expected = integral(lambda t: dist.cdf(t) ** 2, -1e9, y) + integral(lambda t: dist.sf(t) ** 2, y, 1e9)
        assert float(dist.crps(y)) == pytest.approx(expected, rel=1e-6)
    assert dist.mean() == pytest.approx(integral(dist.sf, 0, 1e15) - integral(dist.cdf, -1e15, 0), rel=1e-5)
    assert dist.cvar(0.999) == pytest.approx(quantiles[6] + 1e3 * integral(dist.sf, quantiles[6], 1e15), rel=1e-4)
    assert integral(dist.pdf, 0.1, 7) == pytest.approx(float(dist.cdf(7) - dist.cdf(0.1)), rel=1e-5)
    assert (3 - 2 * dist).crps(1.0) == pytest.approx(2 * float(dist.crps(1.0)))


@pytest.mark.parametrize("size", [0.7, 2.0])
def test_predicted_counts_agree_with_the_sums_of_their_masses(size):
    dist = shaken(nn.Head(1, start_of("counts")), size)(np.ones(1))
    counts = np.arange(200_000.0)
    masses = np.asarray(dist.pdf(counts))
    assert masses.sum() == pytest.approx(1, abs=1e-8) and dist.pdf(1.5) == 0
    assert dist.mean() == pytest.approx(masses @ counts, rel=1e-6)
    for y in (-2.0, 0.0, 1.0, 2.25, 9.0, 5000.0):
        above = np.clip(counts + 1 - y, 0, 1)  # the share of each unit step that lies above y
        cdf = masses.cumsum()
        assert dist.crps(y) == pytest.approx(((1 - above) * cdf**2 + above * (1 - cdf) ** 2).sum() + max(-y, 0), 1e-6)
    assert (dist.sample(jax.random.key(0), (100,)) % 1 == 0).all()


@pytest.mark.parametrize("loss", [nn.crps_loss, nn.nll_loss])
@pytest.mark.parametrize("name", ["zeros and a cap", "counts"])
def test_gradients_match_differences_and_survive_any_outputs(name, loss):
    head, y = shaken(nn.Head(1, start_of(name))), sample(name)[:40]
    x = np.linspace(-0.9, 1, 40)[:, None]
    both = jax.jit(jax.value_and_grad(lambda bias, x: loss(jax.vmap(head._replace(bias=bias))(x), y, mask=x[:, 0] < 9)))
    nudges = 1e-5 * np.eye(len(head.bias))
    differences = [(both(head.bias + nudge, x)[0] - both(head.bias - nudge, x)[0]) / 2e-5 for nudge in nudges]
    assert_allclose(both(head.bias, x)[1], differences, rtol=1e-5, atol=1e-8)
    x[0] = np.nan
    assert np.isfinite(both(head.bias, x)[1]).all()

    with jax.enable_x64(False):
        single = shaken(nn.Head(1, start_of(name, np.float32)))
        far = np.geomspace(1, 1e30, 40)[:, None] * np.resize([[1], [-1]], (40, 1))
        value, gradient = jax.jit(jax.value_and_grad(lambda head: loss(head(far), y)))(single)
        assert np.isfinite(value) and np.isfinite(gradient.bias).all()


def test_the_crps_of_any_rounded_law_has_the_right_gradient():
    def loss(theta):
        return nn.crps_loss(mq.MixtureQuantile(bases.Logistic(), theta[0], theta[1:]).round(), np.array([0, 1, 2.5]))

    both, theta = jax.jit(jax.value_and_grad(loss)), np.array([0.3, 2.0])
    differences = [(both(theta + nudge)[0] - both(theta - nudge)[0]) / 2e-5 for nudge in 1e-5 * np.eye(2)]
    assert_allclose(both(theta)[1], differences, rtol=1e-5)


def test_a_gradient_that_would_miss_jumps_is_refused_but_the_loss_may_be_reported():
    x, y = np.ones((3, 1)), np.array([0.0, 1, 4])
    jumping = nn.Head(1, bases.Logistic() + bases.UpperTail(bases.Exponential(), 0.7))
    with pytest.raises(ValueError, match="density jumps within UpperTail"):
        jax.grad(lambda head: nn.nll_loss(head(x), y))(jumping)
    _, reported = jax.grad(lambda head: (head(x).loc.sum(), nn.nll_loss(head(x), y)), has_aux=True)(jumping)
    assert reported == pytest.approx(-jumping(x).log_prob(y).mean())
    with pytest.raises(ValueError, match="move in steps"):
        jax.grad(lambda head: nn.pinball_loss(head(x), y, 0.5))(nn.Head(1, start_of("counts")))


@pytest.mark.parametrize("loss", [nn.crps_loss, nn.nll_loss])
def test_it_learns_the_chance_of_zero_and_a_rate(loss):
    rng = np.random.default_rng(3)
    x = rng.choice([-1.0, 1.0], (SIZE, 1))
    is_high = x[:, 0] > 0
    rain = 1e6 * rng.gamma(2, np.where(is_high, 6, 2)) * (rng.random(SIZE) < np.where(is_high, 0.7, 0.1))
    for y in (rain, rng.poisson(np.where(is_high, 8, 0.7)).astype(float)):
        with jax.enable_x64(False):
            head = train(nn.Head(1, mq.autofit(y).dist), lambda head, y=y: loss(head(x), y))
            dist = head([[-1.0], [1.0]])
            assert_allclose(dist.cdf(0), [(y[rows] == 0).mean() for rows in (~is_high, is_high)], atol=0.015)
            assert_allclose(dist.mean(), [y[rows].mean() for rows in (~is_high, is_high)], rtol=0.05)


def test_an_atom_at_a_bound_that_float32_rounds_is_kept():
    with jax.enable_x64(False):
        start = mq.MixtureQuantile(bases.Logistic(), 3e5, 1e6).clip(0.1)
        for head in (nn.Head(1, start), nn.Head(1, start, lower=0.1)):
            assert_allclose(head(np.ones(1)).pdf([0.0, 0.1]), start.pdf([0.0, 0.1]), rtol=1e-4)


@pytest.mark.parametrize("loss", [nn.crps_loss, nn.nll_loss])
def test_it_learns_the_chance_of_a_far_mode(loss):
    rng = np.random.default_rng(1)
    x = rng.choice([-1.0, 1.0], (SIZE, 1))
    y = rng.normal(size=SIZE) + 1000 * (rng.random(SIZE) < 0.5 + 0.4 * x[:, 0])
    with jax.enable_x64(False):
        head = train(nn.Head(1, mq.autofit(y).dist), lambda head: loss(head(x), y))
        assert_allclose(head([[-1.0], [1.0]]).sf(500), [0.1, 0.9], atol=0.025)
        assert nn.nll_loss(head(x), y) < 1.85  # the true law's is 1.74


def test_the_masses_of_counts_too_large_for_halves_add_up_to_1():
    with jax.enable_x64(False):
        masses = mq.MixtureQuantile(bases.Normal(), 1e7, 4000.0).round().pdf(np.arange(1e7 - 2e4, 1e7 + 2e4))
    assert np.asarray(masses, float).sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_fit_states_the_scale(unit):
    rng = np.random.default_rng(4)
    x = rng.uniform(size=(500, 1))
    y = unit * (1 + 2 * x[:, 0] + 0.1 * rng.normal(size=500))
    head = train(nn.Head(1, mq.fit(y, bases.Normal()).dist), lambda head: nn.crps_loss(head(x), y))
    assert_allclose(head([[0.0], [1.0]]).quantile(0.5), [unit, 3 * unit], rtol=0.02)


def through_equinox(head, into):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, head)
    return eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), into)


def through_leaves(head, into):
    return jax.tree.structure(into).unflatten(jax.tree.leaves(head))


def through_flax(head, into):
    serialization = pytest.importorskip("flax.serialization", exc_type=ImportError)
    return serialization.from_bytes({"head": into}, serialization.to_bytes({"head": head}))["head"]


@pytest.mark.parametrize("restore", [through_equinox, through_leaves, through_flax])
def test_a_checkpoint_is_right_or_refused(restore, tmp_path):
    mq.save(tmp_path / "start.mq", start_of("zeros"))
    fitted = mq.MixtureQuantile(PAIR, 1e6, [2e6, 1e5])
    x = np.ones((2, 1))
    for head, alike, other in [
        (nn.Head(1, PAIR, center=1e6, scale=2e6), nn.Head(1, PAIR, center=1e6, scale=2e6), nn.Head(1, PAIR)),
        (nn.Head(1, fitted), nn.Head(1, fitted), nn.Head(1, PAIR)),
        (nn.Head(1, fitted), nn.Head(1, fitted), nn.Head(1, fitted * 2)),
        (nn.Head(1, start_of("zeros")), nn.Head(1, mq.load(tmp_path / "start.mq")), nn.Head(1, start_of("counts"))),
    ]:
        trained = shaken(head)
        assert_array_equal(restore(trained, alike)(x).quantile(0.9), trained(x).quantile(0.9))
        with pytest.raises((ValueError, RuntimeError)):
            restore(trained, other)(x)


def test_a_checkpoint_of_a_head_for_zeros_keeps_its_meaning():
    """The stamp and the outline are worked out again from the start, so neither may change in a later release."""
    start = mq.MixtureQuantile(PAIR, 0.5, [1.0, 2.0]).clip(lower=0)
    head = nn.Head(1, start)
    assert head._stamp_lengths == (20, 9, 13)
    restored = head._replace(bias=jnp.cos(jnp.arange(13.0)))
    assert_allclose(restored(np.ones(1)).quantile([0.5, 0.9, 0.9999]), [0.0, 4.2704005, 180.6551813], rtol=1e-6)


@pytest.mark.parametrize("name", ["zeros", "counts"])
def test_heads_and_their_predictions_can_be_stored(name, tmp_path):
    head = shaken(nn.Head(1, start_of(name)))
    dist = head(np.array([[0.0], [1.0]]))
    mq.save(tmp_path / "dist.mq", dist)
    again = pickle.loads(pickle.dumps((head, dist)))
    for restored in (mq.load(tmp_path / "dist.mq"), again[0](np.array([[0.0], [1.0]])), again[1]):
        assert_array_equal(restored.quantile(DECILES), dist.quantile(DECILES))


def test_it_serves_in_equinox_and_linen():
    head = nn.Head(2, start_of("zeros"))
    model = eqx.nn.Sequential([eqx.nn.Linear(3, 2, key=jax.random.key(0)), head])
    assert model(jnp.ones(3)).cdf(0) == pytest.approx(start_of("zeros").cdf(0))
    linen = pytest.importorskip("flax.linen", exc_type=ImportError)

    class Model(linen.Module):
        @linen.compact
        def __call__(self, x):
            return self.param("head", lambda key: nn.Head(2, start_of("zeros")))(linen.Dense(2)(x))

    assert "weights" in Model().tabulate(jax.random.key(0), jnp.ones((4, 3)), console_kwargs={"width": 200})


def test_a_start_that_cannot_be_read_is_refused():
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda start: nn.Head(1, start))(start_of("zeros"))
    with pytest.raises(ValueError, match="failed fit"):
        nn.Head(1, mq.MixtureQuantile(PAIR, np.nan, [1, 1]))
