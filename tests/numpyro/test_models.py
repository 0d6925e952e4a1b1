"""The distribution inside numpyro's handlers, combinators and samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import mqjax as mq
from mqjax import bases
from mqjax.numpyro import QuantileDistribution, QuantileReparam

KEY = jax.random.key(0)
LOC = np.array([-1.0, 2.0])


def logistic(loc, scale=1.0):
    return QuantileDistribution(mq.MixtureQuantile(bases.Logistic(), loc, scale * np.log(9).item()))


def plated(family, y=None):
    with numpyro.plate("rows", 3, dim=-2), numpyro.plate("columns", 2):
        return numpyro.sample("y", family(LOC), obs=y)


def walk(family, y=None):
    def step(previous, observed):
        with numpyro.plate("walkers", 3):
            noise = numpyro.sample("y", family(previous), obs=observed)
        return noise.mean(), noise

    return scan(step, 0.0, y, length=4)[1]


@pytest.mark.parametrize(("model", "shape"), [(plated, (3, 2)), (walk, (4, 3))])
def test_plates_scan_and_predictive(model, shape):
    draws = jax.jit(lambda: Predictive(model, num_samples=1000)(KEY, logistic)["y"])()
    assert draws.shape == (1000, *shape)
    centers = LOC if model is plated else np.pad(draws.mean(-1, keepdims=True)[:, :-1], [(0, 0), (1, 0), (0, 0)])
    noise = (draws - centers).reshape(1000, -1)
    assert stats.kstest(noise.ravel(), "logistic").pvalue > 0.01
    assert np.abs(np.corrcoef(noise.T) - np.eye(noise.shape[1])).max() < 0.12

    def joint(family):
        return jax.jit(lambda y: log_density(model, (family, y), {}, {})[0])(draws[0])

    assert_allclose(joint(logistic), joint(nd.Logistic), rtol=1e-10)


COMBINATORS = {
    "mixture": lambda family: nd.MixtureSameFamily(nd.Categorical(jnp.array([0.3, 0.7])), family(LOC)),
    "general mixture": lambda family: nd.MixtureGeneral(
        nd.Categorical(jnp.array([0.3, 0.7])), [family(-1.0), nd.Normal(2.0)]
    ),
    "copula": lambda family: nd.GaussianCopula(family(LOC), jnp.array([[1, 0.6], [0.6, 1]])),
    "censoring": lambda family: nd.RightCensoredDistribution(family(1.0), jnp.array([True, False])),
}


@pytest.mark.parametrize("name", COMBINATORS)
def test_combinators(name):
    x = np.array([[0.3, -2.0], [1.0, 4.0]])

    def evaluate(family):
        d = COMBINATORS[name](family)
        return d.log_prob(x), d.sample(KEY, (2000,)).reshape(2000, -1)[:, -1]

    ours, theirs = (jax.jit(evaluate, static_argnums=0)(family) for family in (logistic, nd.Logistic))
    assert_allclose(ours[0], theirs[0], rtol=1e-9)
    assert stats.ks_2samp(ours[1], theirs[1], method="asymp").pvalue > 0.01


def test_the_reparameteriser_finds_no_roots(dtype):
    def model():
        with numpyro.plate("rows", 3):
            numpyro.sample("x", prior.to_event(1))

    # Two halves of a logistic, since one column has a closed inverse.
    halves = np.full(2, np.log(3), dtype)
    prior = QuantileDistribution(
        mq.MixtureQuantile(bases.Logistic() + bases.Logistic(), np.asarray(LOC, dtype), halves)
    )
    reparameterised = handlers.reparam(model, config={"x": QuantileReparam()})
    levels = np.array([[0.0, 0.2], [0.5, 0.7], [0.9, 1.0]], dtype)

    def run(levels):
        density, trace = log_density(reparameterised, (), {}, {"x_score": np.zeros((3, 2), dtype), "x_base": levels})
        assert trace["x_score"]["fn"].shape() == (3, 2)
        return density, trace["x"]["value"]

    density, x = jax.jit(run)(levels)
    assert density == pytest.approx(6 * stats.norm.logpdf(0)) and np.isfinite(x).all()
    assert_allclose(x.ravel()[1:-1], stats.logistic.ppf(levels, LOC).ravel()[1:-1], rtol=1e-5)
    assert "while" not in str(jax.make_jaxpr(run)(levels))
    assert "while" in str(jax.make_jaxpr(prior.log_prob)(levels))


def test_the_reparameteriser_refuses_other_sites():
    with pytest.raises(ValueError, match="observed"):
        QuantileReparam()("x", logistic(0.0), 1.0)
    with pytest.raises(TypeError, match="Normal"):
        QuantileReparam()("x", nd.Normal(), None)
