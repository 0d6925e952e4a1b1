"""A posterior for each aircraft's 95% arrival delay, from a few of its flights, with NUTS.

Each aircraft's delays are a logistic body plus a generalized Pareto tail. The aircraft share the body's spread, and
their locations and tail weights come from common priors, so one with ten flights borrows from the rest.

    python examples/hierarchical_tails.py --output hierarchical_tails.png
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
from numpyro.diagnostics import split_gelman_rubin
from numpyro.distributions import HalfNormal, Normal
from numpyro.infer import MCMC, NUTS, init_to_median

import mqjax as mq
from mqjax import bases
from mqjax.numpyro import QuantileDistribution

FLIGHTS = Path(__file__).parent / "data" / "flight_delays_by_aircraft.csv.gz"
BASIS = bases.Logistic() + bases.GeneralizedPareto(0.5)
COUNTS = np.repeat([10, 20, 40], 4)  # of the flights that the model sees, for each aircraft
LEVEL = 0.95


def model(delays: np.ndarray, seen: np.ndarray) -> None:
    """`delays` and `seen` are (flights, aircraft)."""
    # The location in tens of minutes, and the logarithm of the tail's weight: their means, and how they vary.
    mean = numpyro.sample("mean", Normal(jnp.array([-1.0, 2.5]), 1.0).to_event(1))
    spread = numpyro.sample("spread", HalfNormal(jnp.full(2, 0.5)).to_event(1))
    log_body = numpyro.sample("log_body", Normal(2.5, 1.0))
    with numpyro.plate("aircraft", delays.shape[1]):
        own = mean + spread * numpyro.sample("offset", Normal(jnp.zeros(2), 1.0).to_event(1))
        weights = jnp.exp(jnp.stack(jnp.broadcast_arrays(log_body, own[:, 1]), axis=-1))
        dist = mq.MixtureQuantile(BASIS, 10 * own[:, 0], weights)
        numpyro.deterministic("tail", dist.quantile(LEVEL))
        with numpyro.plate("flights", len(delays)):
            numpyro.sample("delay", QuantileDistribution(dist).mask(seen), obs=delays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("hierarchical_tails.png"))
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    groups = pd.read_csv(FLIGHTS).groupby("aircraft")["arr_delay_min"]
    busy = [rng.permutation(delays.to_numpy(float)) for _, delays in groups if len(delays) >= 300]
    chosen = [busy[n] for n in rng.choice(len(busy), len(COUNTS), replace=False)]
    delays = np.stack([series[: COUNTS.max()] for series in chosen], axis=1)
    seen = np.arange(len(delays))[:, None] < COUNTS

    sampler = NUTS(model, init_strategy=init_to_median, target_accept_prob=0.9)
    mcmc = MCMC(sampler, num_warmup=400, num_samples=800, progress_bar=False)

    @jax.jit  # otherwise numpyro sets up one operation at a time, and compiles each
    def run(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        mcmc.run(key, delays, seen)
        return mcmc.get_samples()["tail"], mcmc.get_extra_fields()["diverging"]

    tails, diverging = map(np.asarray, run(jax.random.key(0)))
    low, median, high = np.quantile(tails, [0.05, 0.5, 0.95], axis=0)
    sample = np.array([np.quantile(series[:count], LEVEL) for series, count in zip(chosen, COUNTS, strict=True)])
    rest = np.array([np.quantile(series[count:], LEVEL) for series, count in zip(chosen, COUNTS, strict=True)])
    print(f"R-hat at most {split_gelman_rubin(tails[None]).max():.3f}, {diverging.sum()} divergences")
    print(
        f"mean error against the unseen flights: posterior median {np.abs(median - rest).mean():.0f} minutes,", end=" "
    )
    print(f"sample quantile {np.abs(sample - rest).mean():.0f}")

    figure, axes = plt.subplots(figsize=(8, 3.8), layout="constrained")
    places = np.arange(len(COUNTS))
    axes.errorbar(places, median, (median - low, high - median), fmt="o", label="posterior median and 90% interval")
    axes.plot(places - 0.2, sample, "x", label="quantile of the seen flights")
    axes.plot(places + 0.2, rest, "k_", markersize=10, label="quantile of the unseen flights")
    axes.set_xticks(places, COUNTS)
    axes.set(title="The 95% arrival delay of twelve aircraft", xlabel="flights seen", ylabel="minutes")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(arguments.output, dpi=110)


if __name__ == "__main__":
    main()
