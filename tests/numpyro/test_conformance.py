"""What numpyro asks of its own distributions, and its samplers' refusal of an atom."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.distributions.batch_util import vmap_over
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

import mqjax as mq
from mqjax import bases
from mqjax.numpyro import QuantileDistribution, QuantileReparam

KEY = jax.random.key(0)
IQR = np.log(9).item()


def logistic(loc, weights, **options):
    return QuantileDistribution.from_parameters(bases.Logistic(), loc, weights, **options)


def zero_or_exponential(**bounds):
    """0 with probability 0.4."""
    return QuantileDistribution(mq.MixtureQuantile(bases.UpperTail(bases.Exponential(), 0.4), 0.0, 1.0), **bounds)


@pytest.mark.parametrize("bounds", [{}, {"low": 0.0}])
def test_bad_parameters_raise_only_under_validation(bounds):
    weights = np.array([[-1.0], [IQR]])
    with pytest.raises(ValueError, match="invalid loc or weights"):
        logistic(0.0, weights, validate_args=True, **bounds)
    unchecked = logistic(0.0, weights, validate_args=False, **bounds)
    for result in (unchecked.sample(KEY), unchecked.log_prob(1.0), unchecked.log_cdf(1.0), unchecked.mean):
        assert np.isnan(result).tolist() == [True, False]


@pytest.mark.parametrize("mapped", [("loc",), ("weights",), ("loc", "weights", "low")])
def test_vmap_over_gives_the_axes_of_each_parameter(mapped):
    single = {"loc": jnp.array(1.0), "weights": jnp.array([IQR]), "low": jnp.array(-0.5)}
    batch = {name: jnp.stack([value, 2 * value]) if name in mapped else value for name, value in single.items()}
    axes = vmap_over(logistic(**single), **dict.fromkeys(mapped, 0))
    in_axes = ({name: 0 if name in mapped else None for name in single},)
    batched = jax.vmap(lambda arguments: logistic(**arguments), in_axes, out_axes=axes)(batch)
    found = jax.vmap(lambda each: each.log_prob(0.3), (axes,))(batched)
    law = stats.logistic(batch["loc"], batch["weights"][..., 0] / IQR)
    assert_allclose(found, law.logpdf(0.3) - law.logsf(batch["low"]), rtol=1e-10)


def test_log_cdf_goes_on_where_the_cdf_underflows(dtype):
    x = np.array([-900, -3, 0.5, 20], dtype)
    weights = np.array([IQR], dtype)
    assert_allclose(logistic(0.0, weights).log_cdf(x), stats.logistic.logcdf(x), rtol=1e-5)
    truncated = np.minimum(stats.logistic.logcdf(x) - stats.logistic.logcdf(1), 0)
    assert_allclose(logistic(0.0, weights, high=1.0).log_cdf(x), truncated, rtol=1e-5)


def latent(prior):
    return lambda: numpyro.sample("x", prior)


@pytest.mark.parametrize("wrap", [lambda d: d, lambda d: d.expand([2]).to_event(1)], ids=["plain", "event"])
def test_samplers_refuse_a_latent_atom(wrap):
    model = latent(wrap(zero_or_exponential()))
    with pytest.raises(ValueError, match=r"has an atom.*QuantileReparam"):
        MCMC(NUTS(model), num_warmup=1, num_samples=1, progress_bar=False).run(KEY)
    with pytest.raises(ValueError, match="has an atom"):
        jax.jit(SVI(model, AutoNormal(model), numpyro.optim.Adam(0.1), Trace_ELBO()).init)(KEY)


def test_the_atom_of_an_automatic_fit_is_seen_and_only_inside_the_bounds():
    y = np.random.default_rng(0).gamma(2, size=(2, 300))
    y[0, :100] = 0
    with_atom, without = mq.autofit(y).dist
    with handlers.seed(rng_seed=0):
        with pytest.raises(ValueError, match="has an atom"):
            nd.biject_to(QuantileDistribution(with_atom).support)
        assert QuantileDistribution(without).support is nd.constraints.real
        assert nd.biject_to(QuantileDistribution(with_atom, low=0.01).support)(0.0) == pytest.approx(1.01)


def test_an_atom_may_be_observed():
    prior = zero_or_exponential()
    density, _ = log_density(lambda: numpyro.sample("y", prior, obs=0.0), (), {}, {})
    assert density == pytest.approx(np.log(0.4))


def test_nuts_finds_the_mass_of_an_atom_through_the_reparameteriser():
    model = handlers.reparam(latent(zero_or_exponential()), config={"x": QuantileReparam()})
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    assert (mcmc.get_samples()["x"] == 0).mean() == pytest.approx(0.4, abs=0.04)
