"""Short runs of NUTS and SVI, against posteriors that are known without them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import mqjax as mq
from mqjax import bases
from mqjax.numpyro import QuantileDistribution, QuantileReparam

KEY = jax.random.key(0)
Y = stats.logistic(2.0, 0.5).rvs(60, random_state=0)
IQR = np.log(9).item()  # of the standard logistic, and so the weight that gives it


def model(y):
    loc = numpyro.sample("loc", nd.Normal(0.0, 3.0))
    log_scale = numpyro.sample("log_scale", nd.Normal(0.0, 1.0))
    dist = mq.MixtureQuantile(bases.Logistic(), loc, IQR * jnp.exp(log_scale)[None])
    with numpyro.plate("values", len(y)):
        numpyro.sample("y", QuantileDistribution(dist), obs=y)


@pytest.fixture(scope="module")
def posterior():
    """The mean and standard deviation of each of the model's parameters, from SciPy's densities on a grid."""
    loc, log_scale = np.meshgrid(np.linspace(1, 3, 101), np.linspace(-1.8, 0.2, 101))
    log_prior = stats.norm.logpdf(loc, 0, 3) + stats.norm.logpdf(log_scale)
    log_likelihood = stats.logistic.logpdf(Y[:, None, None], loc, np.exp(log_scale)).sum(0)
    density = np.exp(log_prior + log_likelihood)

    def moments(values):
        mean = np.average(values, weights=density)
        return mean, np.sqrt(np.average((values - mean) ** 2, weights=density))

    return {"loc": moments(loc), "log_scale": moments(log_scale)}


def run_nuts(model, *arguments):
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, *arguments)
    assert not mcmc.get_extra_fields()["diverging"].any()
    return mcmc.get_samples()


def assert_follows(draws, mean, deviation):
    """To four standard errors of 250 independent draws, which 1,000 from a chain should be worth."""
    assert_allclose(draws.mean(), mean, atol=0.25 * deviation)
    assert_allclose(draws.std(), deviation, rtol=0.18)


def test_nuts_samples_the_posterior(posterior):
    draws = run_nuts(model, Y)
    for name, (mean, deviation) in posterior.items():
        assert_follows(draws[name], mean, deviation)


def test_svi_finds_the_posterior(posterior):
    guide = AutoNormal(model)
    optimiser = numpyro.optim.Adam(lambda step: 0.1 * 0.995**step)
    result = SVI(model, guide, optimiser, Trace_ELBO(num_particles=4)).run(KEY, 1000, Y, progress_bar=False)
    assert np.isfinite(result.losses).all()
    draws = guide.sample_posterior(KEY, result.params, sample_shape=(4000,))
    for name, (mean, deviation) in posterior.items():
        assert_follows(draws[name], mean, deviation)


@pytest.mark.exhaustive
def test_nuts_samples_a_truncated_latent_site_through_the_reparameteriser():
    def latent():
        prior = QuantileDistribution(mq.MixtureQuantile(bases.Logistic(), 0.0, IQR), low=0.5)
        numpyro.sample("y", nd.Normal(numpyro.sample("x", prior), 1.0), obs=1.5)

    draws = run_nuts(handlers.reparam(latent, config={"x": QuantileReparam()}))["x"]
    x = np.linspace(0.5, 10, 10_001)
    density = stats.logistic.pdf(x) * stats.norm.pdf(1.5, x)
    mean = np.average(x, weights=density)
    assert draws.min() >= 0.5
    assert_follows(draws, mean, np.sqrt(np.average((x - mean) ** 2, weights=density)))
