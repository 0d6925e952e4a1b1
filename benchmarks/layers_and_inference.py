"""Seeded checks of training and inference that are too slow for the test suite. Each asserts its thresholds.

python run.py bench layers_and_inference [head] [likelihood] [prior] [far] [svi] [portfolio]
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from jax import Array
from numpyro import handlers
from numpyro.diagnostics import split_gelman_rubin
from numpyro.distributions import LogNormal, Normal
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal
from scipy import stats

import mqjax as mq
from benchmarks.harness import timed
from mqjax import bases, nn
from mqjax.numpyro import QuantileDistribution, QuantileReparam

BASIS = bases.Logistic() + bases.Exponential()
TRUTH = np.array([1.0, 0.7, 2.0])  # loc and the two weights


def true_quantile(p: np.ndarray) -> np.ndarray:
    return TRUTH[0] + TRUTH[1] * stats.logistic.ppf(p) / np.log(9) + TRUTH[2] * stats.expon.ppf(p) / np.log(3)


def train(head: nn.Head, x: np.ndarray, y: np.ndarray, steps: int = 2000) -> Callable[[Any], mq.MixtureQuantile]:
    """A hidden layer of 16 units under `head`, by maximum likelihood."""
    model = jax.random.normal(jax.random.key(0), (2, 16)) * jnp.array([[2.0], [1.0]]), head
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))
    inputs, targets = jnp.asarray(x), jnp.asarray(y)

    def predict(model: Any, x: Array) -> mq.MixtureQuantile:
        return model[1](jnp.tanh(x[:, None] * model[0][0] + model[0][1]))

    def step(state: Any, rows: Array) -> tuple[Any, None]:
        gradient = jax.grad(lambda model: nn.nll_loss(predict(model, inputs[rows]), targets[rows]))(state[0])
        updates, memory = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    batches = jax.random.randint(jax.random.key(1), (steps, 128), 0, len(y))
    (model, _), _ = jax.lax.scan(step, (model, optimiser.init(model)), batches)
    return lambda x: predict(model, jnp.asarray(x))


def head() -> None:
    """A gamma variable whose sign and size follow the input, plus normal noise: not of the head's own family."""
    rng = np.random.default_rng(0)

    def draw(x: np.ndarray) -> np.ndarray:
        return np.sin(2 * x) + x * (rng.gamma(1.5, size=x.shape) - 1.5) + 0.2 * rng.normal(size=x.shape)

    x, new_x = rng.uniform(-1, 1, (2, 20_000))
    y, new_y = draw(x), draw(new_x)
    # CRPS = E|X − y| − E|X − X′| / 2, by 400 pairs of draws at each input
    pairs = ((draw(new_x), draw(new_x)) for _ in range(400))
    best = np.mean([(np.abs(a - new_y) + np.abs(b - new_y) - np.abs(a - b)).mean() / 2 for a, b in pairs])

    mixture = train(nn.Head(16, mq.autofit(y).dist), x, y)(new_x)
    gaussian = train(nn.Head(16, bases.Normal()), x, y)(new_x)
    ours = float(nn.crps_loss(mixture, new_y)), float(nn.nll_loss(mixture, new_y))
    sd = np.asarray(gaussian.weights[:, 0]) / (2 * stats.norm.ppf(0.75))
    z = (new_y - np.asarray(gaussian.loc)) / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    theirs = crps.mean(), (np.log(sd) - stats.norm.logpdf(z)).mean()
    crossings = int((np.diff(mixture.quantile(np.linspace(0.001, 0.999, 199)), axis=0) < 0).sum())
    print(f"head: CRPS {ours[0]:.4f}, Gaussian {theirs[0]:.4f}, true {best:.4f};", end=" ")
    print(f"log score {ours[1]:.4f}, Gaussian {theirs[1]:.4f}; {crossings} crossings")
    assert ours[0] < min(theirs[0], 1.01 * best) and ours[1] < theirs[1] and crossings == 0


def observed() -> None:
    y = true_quantile(np.random.default_rng(0).uniform(size=400))
    loc = numpyro.sample("loc", Normal(0.0, 5.0))
    weights = numpyro.sample("weights", LogNormal(jnp.zeros(2), 1.0).to_event(1))
    with numpyro.plate("values", len(y)):
        numpyro.sample("y", QuantileDistribution(mq.MixtureQuantile(BASIS, loc, weights)), obs=y)


def run_nuts(model: Callable[[], None], chains: int, draws: int) -> tuple[dict[str, Array], float]:
    def chain(key: Array) -> Any:
        mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=draws, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples(), mcmc.get_extra_fields()["diverging"]

    samples, diverging = jax.lax.map(chain, jax.random.split(jax.random.key(0), chains))
    return samples, float(diverging.mean())


def errors(samples: dict[str, Array]) -> np.ndarray:
    """The distances from the posterior means to the truth, in posterior standard deviations."""
    draws = np.column_stack([samples["loc"].ravel(), samples["weights"].reshape(-1, 2)])
    return np.abs(draws.mean(0) - TRUTH) / draws.std(0)


def likelihood() -> None:
    for double in (False, True):
        with jax.enable_x64(double):
            samples, diverging = jax.device_get(run_nuts(observed, 4, 500))
        r_hat = max(split_gelman_rubin(draws).max() for draws in samples.values())
        print(f"NUTS, {samples['loc'].dtype}: R-hat {r_hat:.4f}, {diverging:.2%} divergent,", end=" ")
        print(f"errors of {errors(samples).round(2)} posterior sd")
        assert r_hat < 1.02 and diverging < 0.01 and errors(samples).max() < 3


def prior() -> None:
    def model() -> None:
        for name in ("direct", "reparameterised"):
            numpyro.sample(name, QuantileDistribution(mq.MixtureQuantile(BASIS, TRUTH[0], TRUTH[1:])))

    samples, diverging = run_nuts(handlers.reparam(model, config={"reparameterised": QuantileReparam()}), 1, 20_000)
    p = np.linspace(0, 1, 100_001)[1:-1]
    for name in ("direct", "reparameterised"):
        pvalue = stats.kstest(np.interp(samples[name][0, ::10], true_quantile(p), p), "uniform").pvalue
        print(f"prior, {name}: KS p = {pvalue:.3f}, {diverging:.2%} divergent")
        assert pvalue > 0.01 and diverging < 0.01


def far() -> None:
    """The prior N(0, 1) and an observation of ±7 with an error of 0.2 have the posterior ±6.73 ± 0.196."""
    prior = QuantileDistribution(mq.MixtureQuantile(bases.Normal(), np.zeros(2), [2 * stats.norm.ppf(0.75)]))

    def model() -> None:
        numpyro.sample("y", Normal(numpyro.sample("x", prior), 0.2), obs=np.array([7.0, -7.0]))

    draws = np.asarray(run_nuts(handlers.reparam(model, config={"x": QuantileReparam()}), 1, 4000)[0]["x"][0])
    print(f"far in the tails, {draws.dtype}: {draws.mean(0)} ± {draws.std(0)}")
    assert np.allclose(abs(draws.mean(0)), 7 / 1.04, atol=0.02) and np.allclose(draws.std(0), 0.196, atol=0.015)


def portfolio() -> None:
    """The slope of a fitted CVaR along 251 mixes of three stocks, which should change sign once."""
    rng = np.random.default_rng(0)
    losses = jnp.asarray(0.01 * (rng.standard_t(4, (1500, 3)) * [1.0, 1.3, 0.8] + rng.standard_t(4, (1500, 1))))
    basis = bases.Logistic() + bases.StudentT(3) + bases.ISpline(4)

    def cvar(share: Array) -> Array:
        return mq.fit(losses @ jnp.stack([share, (1 - share) / 2, (1 - share) / 2]), basis).dist.cvar(0.95)

    seconds, slopes = timed(lambda: jax.jit(jax.vmap(jax.grad(cvar)))(jnp.linspace(0, 1, 251)))
    changes = np.count_nonzero(np.diff(np.sign(slopes)))
    print(f"portfolio: the slope changes sign {changes} times, and took {seconds:.1f} s with compiling")
    assert changes == 1


def svi() -> None:
    @jax.jit
    def run(key: Array) -> Any:
        guide = AutoMultivariateNormal(observed)
        engine = SVI(observed, guide, optax.adam(optax.cosine_decay_schedule(0.05, 3000)), Trace_ELBO())
        state, losses = jax.lax.scan(lambda state, _: engine.update(state), engine.init(key), length=3000)
        return guide.sample_posterior(key, engine.get_params(state), sample_shape=(2000,)), losses

    samples, losses = jax.device_get(run(jax.random.key(0)))
    drift = abs(losses[-500:].mean() - losses[-1000:-500].mean())
    print(f"SVI: the loss drifts by {drift:.2f} nats at the end; errors of {errors(samples).round(2)} posterior sd")
    assert drift < 0.5 and errors(samples).max() < 3


if __name__ == "__main__":
    checks = {check.__name__: check for check in (head, likelihood, prior, far, svi, portfolio)}
    for name in sys.argv[1:] or checks:
        checks[name]()
