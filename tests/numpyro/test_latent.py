"""Latent sites far in a tail or with atoms, and counts as a likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import mqjax as mq
from mqjax import bases
from mqjax.numpyro import QuantileDistribution, QuantileReparam, QuantileTransform

KEY = jax.random.key(0)
IQR = 2 * stats.norm.ppf(0.75)


def normal(loc=0.0):
    return mq.MixtureQuantile(bases.Normal(), loc, [IQR])


def draws_of(model, *arguments):
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1500, progress_bar=False)
    mcmc.run(KEY, *arguments)
    return mcmc.get_samples()


def test_a_posterior_may_lie_far_in_either_tail():
    observed = np.array([7.0, -7.0, 20.0])

    def model():
        x = numpyro.sample("x", QuantileDistribution(normal()).expand([3]))
        numpyro.sample("y", nd.Normal(x, 0.2), obs=observed)

    with jax.enable_x64(False):
        x = np.asarray(draws_of(handlers.reparam(model, config={"x": QuantileReparam()}))["x"])
    assert_allclose(x.mean(0), observed / 1.04, atol=0.03)
    assert_allclose(x.std(0), 0.2 / 1.04**0.5, rtol=0.1)


HIDDEN = {
    "transformed": lambda dist: nd.TransformedDistribution(QuantileDistribution(dist), nd.transforms.ExpTransform()),
    "pushed": lambda dist: nd.TransformedDistribution(nd.Uniform(), QuantileTransform(dist)),
    "plain": QuantileDistribution,
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_latent_atom_is_refused_wherever_it_hides(name):
    def slope(loc, lower):
        model = lambda: numpyro.sample("x", HIDDEN[name](normal(loc).clip(lower=lower)))  # noqa: E731
        return jax.grad(lambda x: log_density(model, (), {}, {"x": x})[0])(1.5)

    with pytest.raises(ValueError, match="QuantileReparam"):
        slope(0.0, 0.0)
    traced = jax.jit(slope)
    assert np.isfinite(traced(0.0, -np.inf))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="QuantileReparam"):
        float(traced(0.0, 0.0))
        jax.effects_barrier()


def test_the_remedy_visits_an_atom_inside_a_transformed_distribution():
    def model():
        with numpyro.plate("rows", 2):
            numpyro.sample("x", HIDDEN["transformed"](normal(0.5).clip(lower=0)))

    x = Predictive(handlers.reparam(model, config={"x": QuantileReparam()}), num_samples=4000)(KEY)["x"]
    assert x.shape == (4000, 2) and (x == 1).mean() == pytest.approx(stats.norm.cdf(-0.5), abs=0.02)


def test_counts_serve_as_a_likelihood():
    y = np.maximum(np.round(np.random.default_rng(0).normal(0.8, 1, 200)), 0).astype(int)

    def model():
        counts = QuantileDistribution(normal(numpyro.sample("loc", nd.Normal(0, 3))).clip(lower=0).round())
        assert counts.support.is_discrete
        numpyro.sample("y", counts, obs=y)

    grid = np.linspace(0, 2, 2001)[:, None]
    masses = stats.norm.cdf(y + 0.5, grid) - (y > 0) * stats.norm.cdf(y - 0.5, grid)
    posterior = np.exp(np.log(masses).sum(1)) * stats.norm.pdf(grid[:, 0], 0, 3)
    assert draws_of(model)["loc"].mean() == pytest.approx(np.average(grid[:, 0], weights=posterior), abs=0.01)


def test_its_arguments_rebuild_it():
    d = QuantileDistribution(normal(jnp.array([0.0, 1.0])), low=-1.0).expand((3, 2))
    again = type(d)(**d.get_args())
    assert again.batch_shape == (3, 2)
    assert_allclose(again.log_prob(0.5), d.log_prob(0.5))
