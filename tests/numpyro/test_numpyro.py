"""What numpyro asks of its own distributions. Its `Logistic` and SciPy's are the oracles."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints, gof
from numpyro.distributions.batch_util import vmap_over
from scipy import stats

import mqjax as mq
from mqjax import bases
from mqjax.numpyro import QuantileDistribution, QuantileTransform

LOC, SCALE = np.array([-1.0, 0.0, 2.0]), np.array([0.5, 1.0, 3.0])
X = np.array([[-4.0], [0.3], [2.0], [60.0]])
KEY = jax.random.key(0)


def logistic(loc=LOC, scale=SCALE, **options):
    weights = jnp.asarray(scale)[..., None] * np.log(9).item()
    return QuantileDistribution(mq.MixtureQuantile(bases.Logistic(), loc, weights), **options)


def close(actual, expected, dtype=np.float64):
    tolerance = 3e-5 if dtype is np.float32 else 1e-9
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def test_values_match_scipy(dtype):
    p = np.array([[0.001], [0.3], [0.5], [0.9]])
    ours = jax.jit(lambda d: (d.log_prob(X), d.cdf(X), d.icdf(p), d.mean, d.variance, d.entropy()))(logistic())
    peer = stats.logistic(LOC, SCALE)
    expected = peer.logpdf(X), peer.cdf(X), peer.ppf(p), peer.mean(), peer.var(), peer.entropy()
    for actual, wanted in zip(ours, expected, strict=True):
        assert actual.dtype == dtype
        close(actual, wanted, dtype)


def test_gradients_match_numpyro(dtype):
    def gradients(family):
        def total(loc, scale, x):
            d = family(loc, scale)
            return d.log_prob(x).sum() + d.cdf(x).sum() + d.icdf(0.8).sum()

        return jax.jit(jax.grad(total, (0, 1, 2)))(LOC, SCALE, X[:3])

    for ours, theirs in zip(gradients(logistic), gradients(nd.Logistic), strict=True):
        close(ours, theirs, dtype)


def test_rsample_carries_gradients():
    def draws(loc, scale):
        return logistic(loc, scale).rsample(KEY, (5,))

    assert logistic().has_rsample
    x, (by_loc, by_scale) = jax.jit(lambda *at: (draws(*at), jax.jacrev(draws, (0, 1))(*at)))(1.0, 2.0)
    close(by_loc, np.ones(5))
    close(by_scale, (x - 1) / 2)


WRAPPERS = {
    "plain": lambda d: d,
    "expand": lambda d: d.expand((2, 4, 3)),
    "expand twice": lambda d: d.expand((1, 3)).expand((4, 3)),
    "expand_by": lambda d: d.expand_by((4,)),
    "to_event": lambda d: d.to_event(1),
    "expand, to_event": lambda d: d.expand((4, 3)).to_event(1),
    "to_event, expand": lambda d: d.to_event(1).expand((4,)),
    "mask": lambda d: d.mask(np.array([True, False, True])),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_wrappers_behave_as_on_a_built_in(name):
    ours, theirs = WRAPPERS[name](logistic()), WRAPPERS[name](nd.Logistic(LOC, SCALE))
    ours = jax.tree.unflatten(*jax.tree.flatten(ours)[::-1])
    assert (ours.batch_shape, ours.event_shape) == (theirs.batch_shape, theirs.event_shape)
    assert jax.eval_shape(lambda: ours.sample(KEY, (7, 1))).shape == theirs.shape((7, 1))
    assert jax.eval_shape(lambda: ours.mean).shape == theirs.mean.shape
    x = np.broadcast_to(X, (4, 3))
    close(ours.log_prob(x), theirs.log_prob(x))


def test_expand_keeps_the_cdf_and_draws_independently():
    expanded = logistic().expand((4, 3))
    close(expanded.icdf(expanded.cdf(0.5)), np.full((4, 3), 0.5))
    assert len(np.unique(expanded.cdf(expanded.sample(KEY)))) == 12
    for shape in [(), (4, 2)]:
        with pytest.raises(ValueError, match="broadcast"):
            logistic().expand(shape)


def test_shapes_follow_vmap():
    built = jax.vmap(logistic)(LOC, SCALE)
    assert built.batch_shape == (3,)
    assert len(np.unique(np.round((built.sample(KEY) - LOC) / SCALE, 6))) == 3
    close(built.log_prob(X), stats.logistic.logpdf(X, LOC, SCALE))
    axes = vmap_over(built, dist=0)
    assert jax.vmap(lambda d: d, (axes,), axes)(built).batch_shape == (3,)
    close(jax.vmap(lambda d: d.icdf(0.9))(logistic()), stats.logistic.ppf(0.9, LOC, SCALE))

    expanded = jax.vmap(lambda loc: logistic(loc, 1.0).expand((5,)))(LOC)
    close(expanded.icdf(0.5), np.broadcast_to(LOC[:, None], (3, 5)))
    assert jax.vmap(lambda loc: logistic(loc, 1.0, low=np.zeros(5)))(LOC).batch_shape == (3, 5)


def test_copies_are_equal():
    for clone in (copy.deepcopy(logistic()), pickle.loads(pickle.dumps(logistic())), jax.jit(lambda d: d)(logistic())):
        close(clone.log_prob(X), stats.logistic.logpdf(X, LOC, SCALE))


def test_draws_pass_numpyros_goodness_of_fit(dtype):
    d = QuantileDistribution(mq.MixtureQuantile(bases.Logistic() + bases.Exponential(), 1.0, [0.5, 2.0]))
    x = d.sample(KEY, (5000,))
    assert x.dtype == dtype
    density = np.exp(np.asarray(d.log_prob(x), float))
    assert gof.auto_goodness_of_fit(np.asarray(x, float), density) > 0.01
    p = np.linspace(0, 1, 100_001)[1:-1]
    quantiles = 1 + 0.5 * stats.logistic.ppf(p) / np.log(9) + 2 * stats.expon.ppf(p) / np.log(3)
    assert stats.kstest(np.interp(x, quantiles, p), "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("basis", "options", "kind", "bounds"),
    [
        (bases.Logistic() + bases.Uniform(), {}, type(constraints.real), {}),
        (bases.Exponential(), {}, constraints.greater_than_eq, {"lower_bound": 1}),
        (bases.LowerTail(bases.Exponential(), 0.5) + bases.Uniform(), {}, constraints.less_than_eq, {"upper_bound": 3}),
        (bases.Uniform(), {}, constraints.interval, {"lower_bound": 1, "upper_bound": 3}),
        (bases.Exponential(), {"low": 0, "high": 4}, constraints.interval, {"lower_bound": 1, "upper_bound": 4}),
        (bases.GeneralizedPareto(jnp.array(-0.5)), {}, constraints.greater_than_eq, {"lower_bound": 1}),
    ],
)
def test_the_kind_of_support_is_the_same_under_jit(basis, options, kind, bounds):
    dist = mq.MixtureQuantile(basis, 1.0, np.ones(len(basis)))
    d = QuantileDistribution(dist, validate_args=False, **options)
    for support in (d.support, jax.jit(lambda d: d.support)(d)):
        assert type(support) is kind
        assert {name: getattr(support, name) for name in bounds} == bounds
        assert support(nd.biject_to(support)(jnp.array([-9.0, 0.0, 9.0]))).all()


@numpyro.validation_enabled()  # which is the default from numpyro 0.22 on
def test_validation():
    failed = mq.MixtureQuantile(bases.Logistic(), [np.nan, 0, 2], SCALE[:, None] * np.log(9))
    with pytest.raises(ValueError, match=r"fit\.dist\[fit\.ok\]"):
        QuantileDistribution(failed)
    scores = QuantileDistribution(failed, validate_args=False).log_prob(X)
    assert np.isnan(scores[:, 0]).all()
    close(scores[:, 1:], stats.logistic.logpdf(X, LOC, SCALE)[:, 1:])
    with pytest.raises(RuntimeError, match="jitted"):
        jax.jit(lambda d: d.validate_args())(logistic())
    with pytest.raises(TypeError, match="MixtureQuantile"):
        QuantileDistribution(nd.Normal())
    with pytest.raises(TypeError, match="seed"):
        logistic().sample(None)

    uniform = mq.MixtureQuantile(bases.Uniform(), 0.0, 1.0)
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert QuantileDistribution(uniform).log_prob(-1) == -np.inf
    assert QuantileDistribution(uniform, validate_args=False).log_prob(-1) == -np.inf


def test_transform():
    transform = QuantileTransform(logistic().dist)
    pushed = jax.jit(lambda d: d)(nd.TransformedDistribution(nd.Uniform(), transform))
    assert pushed.batch_shape == (3,)
    assert pushed.support is constraints.real
    close(pushed.log_prob(X), stats.logistic.logpdf(X, LOC, SCALE))
    close(transform.inv(X), stats.logistic.cdf(X, LOC, SCALE))
    close(transform(0.9), stats.logistic.ppf(0.9, LOC, SCALE))
    assert transform == QuantileTransform(logistic().dist)
    assert transform != QuantileTransform(logistic(LOC + 1).dist)
    assert jax.jit(lambda a, b: a.eq(b))(transform, transform)
