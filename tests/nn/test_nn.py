"""Raw outputs, the head and the losses, against their formulas and SciPy."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mqjax as mq
from mqjax import bases, nn

PAIR = bases.Logistic() + bases.Exponential()
LEVELS = [0.1, 0.5, 0.95]


def close(actual, expected, dtype):
    tolerance = 2e-5 if dtype is np.float32 else 1e-10
    assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def test_importing_mqjax_loads_nothing_optional_and_is_silent():
    code = (
        "import sys, mqjax, mqjax.nn; print(*{'numpyro', 'optax', 'matplotlib', 'pandas'} & set(sys.modules), end='')"
    )
    result = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True, text=True, check=True)
    assert (result.stdout, result.stderr) == ("", "")


def test_to_distribution_follows_its_formula(dtype):
    raw = np.random.default_rng(0).normal(0, 3, (4, 2, 3)).astype(dtype)
    for build in (nn.to_distribution, jax.jit(nn.to_distribution), jax.vmap(nn.to_distribution, (0, None))):
        dist = build(raw, PAIR)
        assert (dist.batch_shape, dist.weights.dtype) == ((4, 2), dtype)
        close(dist.loc, raw[..., 0], dtype)
        close(dist.weights, np.log1p(np.exp(raw[..., 1:].astype(float))) / (2 * np.log(2)), dtype)
    close(nn.to_raw(dist, min_weight=1e-9), raw, dtype)


def test_zeros_have_unit_spread():
    first, third = nn.to_distribution(np.zeros(3), PAIR).quantile([0.25, 0.75])
    assert third - first == pytest.approx(1)


def test_half_precision_is_raised():
    assert nn.to_distribution(jnp.zeros(3, jnp.bfloat16), PAIR).weights.dtype == np.float32


def test_huge_inputs_stay_finite(dtype):
    sizes = np.array([1e4, 1e30, np.finfo(dtype).max / 2], dtype)
    raw = np.concatenate([np.outer(sizes, signs) for signs in ([1, 1, 1], [0, -1, -1], [-1, 1, -1])]).astype(dtype)

    def quantiles(raw):
        return nn.to_distribution(raw, PAIR).quantile([1e-6, 0.5, 1 - 1e-6])

    assert (nn.to_distribution(raw, PAIR).weights > 0).all()
    assert np.isfinite(jax.jit(quantiles)(raw)).all()
    assert np.isfinite(jax.jit(jax.grad(lambda raw: quantiles(raw).sum()))(raw)).all()


def test_to_raw_lifts_zero_weights_in_any_units():
    for unit in (1e-6, 1.0, 1e6):
        raw = nn.to_raw(mq.MixtureQuantile(PAIR, unit, [2 * unit, 0]))
        assert_allclose(nn.to_distribution(raw, PAIR).weights, [2 * unit, 0.01 * unit], rtol=1e-9)
    assert np.isfinite(nn.to_raw(mq.MixtureQuantile(PAIR, 7.0, [0, 0]))).all()


def test_a_new_head_predicts_its_start(dtype):
    start = mq.MixtureQuantile(PAIR, [1e4, 2e4], [[300.0, 100.0], [50.0, 700.0]])
    dist = jax.jit(lambda head, x: head(x))(nn.Head(3, start, center=1.5e4, scale=500), np.ones((5, 3), dtype))
    assert dist.batch_shape == (5, 2)
    close(dist.loc, np.broadcast_to(start.loc, (5, 2)), dtype)
    close(dist.weights, np.broadcast_to(start.weights, (5, 2, 2)), dtype)


def test_head_is_affine_in_its_features(dtype):
    rng = np.random.default_rng(1)
    head = jax.tree.map(lambda leaf: jnp.asarray(rng.normal(size=leaf.shape)), nn.Head(4, PAIR, center=3, scale=2))
    x = rng.normal(size=(6, 4)).astype(dtype)
    raw = x @ np.asarray(head.kernel) + np.asarray(head.bias)
    for dist in (head(x), jax.vmap(head)(x)):
        close(dist.loc, 3 + 2 * raw[:, 0], dtype)
        close(dist.weights, np.log1p(np.exp(raw[:, 1:])) / np.log(2), dtype)


def logistic_scores(loc, scale, y):
    """Closed forms, a row for each loss. The Wasserstein target is the standard logistic moved to y."""
    z, p = (y - loc) / scale, np.array(LEVELS)[:, None]
    error = y - stats.logistic.ppf(p, loc, scale)
    return {
        "crps": scale * (z - 2 * stats.logistic.logcdf(z) - 1),
        "nll": -stats.logistic.logpdf(y, loc, scale),
        "pinball": np.maximum(p * error, (p - 1) * error).mean(0),
        "wasserstein": (loc - y) ** 2 + (scale - 1) ** 2 * np.pi**2 / 3,
    }


def logistic(loc, scale):
    return mq.MixtureQuantile(bases.Logistic(), loc, jnp.asarray(scale)[..., None] * np.log(9).item())


LOSSES = {
    "crps": nn.crps_loss,
    "nll": nn.nll_loss,
    "pinball": lambda dist, y, mask: nn.pinball_loss(dist, y, LEVELS, mask=mask),
    "wasserstein": lambda dist, y, mask: nn.wasserstein_loss(dist, logistic(y, jnp.ones_like(y)), mask=mask),
}


@pytest.mark.parametrize("name", LOSSES)
def test_losses_and_gradients_ignore_what_is_masked(name, dtype):
    x = np.array([[0.5, -1], [np.nan, 1], [2, 0.3], [1, 1], [-1, 0.2]])
    y, mask = np.array([0.2, 1, -3, np.nan, 4]), np.array([True, False, True, False, True])
    kernel = np.array([[0.3, -0.2], [0.7, 0.4]])

    def expected(kernel):
        raw = x[mask] @ kernel
        return logistic_scores(raw[:, 0], np.log1p(np.exp(raw[:, 1])) / np.log(2) / np.log(9), y[mask])[name].mean()

    head = nn.Head(2, bases.Logistic())
    head = jax.tree.map(lambda leaf: jnp.asarray(kernel) if leaf.ndim == 2 else leaf, head)
    step = jax.jit(jax.value_and_grad(lambda head, mask: LOSSES[name](head(x), jnp.asarray(y), mask=mask)))
    value, gradient = step(head, mask)
    nudges = 1e-6 * np.eye(4).reshape(4, 2, 2)
    differences = [(expected(kernel + nudge) - expected(kernel - nudge)) / 2e-6 for nudge in nudges]
    assert value.dtype == dtype
    close(value, expected(kernel), dtype)
    assert_allclose(gradient.kernel.ravel(), differences, rtol=1e-4 if dtype is np.float32 else 1e-7)

    value, gradient = step(head, np.zeros(5, bool))
    assert value == 0 and not gradient.kernel.any()
    assert np.isnan(step(head, np.ones(5, bool))[0])


@pytest.mark.parametrize("y", [-9.0, 1.0, 4.0])
def test_the_crps_loss_and_its_slope_are_those_of_the_defining_integral(y):
    peer = stats.logistic(1, 2)
    below, _ = integrate.quad(lambda t: peer.cdf(t) ** 2, -np.inf, y)
    above, _ = integrate.quad(lambda t: peer.sf(t) ** 2, y, np.inf)
    loss, slope = jax.value_and_grad(lambda y: nn.crps_loss(logistic(1.0, 2.0), y))(y)
    assert_allclose(loss, below + above, rtol=1e-8)
    assert_allclose(slope, 2 * peer.cdf(y) - 1, atol=1e-9)
    assert_allclose(logistic_scores(1, 2, y)["crps"], below + above, rtol=1e-8)  # the oracle of the tests above


def test_pinball_scores_many_targets_against_one_distribution():
    y = np.array([[0.0, 1, 2], [3, -4, 5]])
    expected = logistic_scores(1, 2, y.ravel())["pinball"].mean()
    assert nn.pinball_loss(logistic(1.0, 2.0), y, LEVELS) == pytest.approx(expected)


def batch():
    return nn.to_distribution(np.zeros((4, 3)), PAIR)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: nn.to_distribution(np.zeros(2), PAIR), ValueError, r"1 \+ len\(basis\) = 3"),
        (lambda: nn.to_distribution(np.zeros(2), bases.Normal), TypeError, "call it"),
        (lambda: nn.to_raw(batch(), min_weight=0), ValueError, "positive"),
        (lambda: nn.to_raw(batch(), min_weight=[1, 1, 1]), ValueError, "each column"),
        (lambda: nn.Head(0, PAIR), ValueError, "in_features"),
        (lambda: nn.Head(2, "normal"), TypeError, "start"),
        (lambda: nn.Head(2, PAIR, scale=0), ValueError, "scale must be positive"),
        (lambda: nn.Head(2, PAIR, center=np.nan), ValueError, "center must be finite"),
        (lambda: nn.Head(2, PAIR, center=[1, 2]), TypeError, "one plain number"),
        (lambda: nn.Head(2, PAIR)(np.ones(5)), ValueError, "in_features = 2"),
        (lambda: nn.crps_loss(batch(), np.ones((4, 1))), ValueError, "every pair"),
        (lambda: nn.crps_loss(np.ones(4), batch()), TypeError, "MixtureQuantile"),
        (lambda: nn.nll_loss(batch(), np.ones(4), mask=np.ones(4)), TypeError, "booleans"),
        (lambda: nn.nll_loss(batch(), np.ones(4), mask=np.ones((4, 1), bool)), ValueError, "mask has shape"),
        (lambda: nn.pinball_loss(batch(), np.ones(4), [10, 90]), ValueError, "between 0 and 1"),
        (lambda: nn.wasserstein_loss(batch(), np.ones(4)), TypeError, "target"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
