"""Forecast next month's change in US electricity prices, as a whole distribution.

One small network is trained three times, with a quantile-mixture head, a Gaussian head and a head that outputs 19
separate quantiles. It learns from the months up to 2016 and is scored on the later ones.

It needs the US Energy Information Administration's monthly retail prices of electricity (public domain), as a CSV
file with the columns year, month, state, sector and price:

    python examples/forecaster.py electricity_prices.csv.gz --output forecaster.png
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
from jax import Array
from jax.scipy.stats import norm

from mqjax import bases, nn

LAGS, HIDDEN, STEPS, BATCH, LAST_TRAINING_YEAR = 24, 32, 1500, 128, 2016
LEVELS = np.arange(1, 20) / 20
BASIS = bases.Logistic() + bases.UpperTail(bases.Exponential(), [0.6, 0.95])
BASIS += bases.LowerTail(bases.Exponential(), [0.05, 0.4])


def load(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Features (months, series, 2 · LAGS), percent changes (months, series), dates, and the series' names."""
    table = pd.read_csv(path).query("sector in ['residential', 'commercial', 'industrial']")
    prices = table.pivot_table(index=["year", "month"], columns=["state", "sector"], values="price")
    prices = prices.loc[:, (prices > 0).all()]
    changes = 100 * np.diff(np.log(prices.to_numpy()), axis=0)
    past = np.lib.stride_tricks.sliding_window_view(changes[:-1], LAGS, axis=0)
    features = np.concatenate([np.arcsinh(past / 5), np.abs(np.arcsinh(past / 5))], axis=-1)
    dates = np.array([year + (month - 1) / 12 for year, month in prices.index[LAGS + 1 :]])
    return features, changes[LAGS:], dates, [", ".join(name) for name in prices.columns]


def train(head: Any, loss: Callable[[Any, Array, Array], Array], x: Array, y: Array) -> tuple[Any, Callable]:
    """Train a hidden layer and a head on `loss(head, hidden, y)`. Return the head and the hidden layer."""
    body = jax.random.normal(jax.random.key(0), (x.shape[-1], HIDDEN)) / x.shape[-1] ** 0.5, jnp.zeros(HIDDEN)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))

    def hidden(body: tuple[Array, Array], x: Array) -> Array:
        return jax.nn.silu(x @ body[0] + body[1])

    def step(state: Any, rows: Array) -> tuple[Any, None]:
        model, memory = state
        gradient = jax.grad(lambda model: loss(model[1], hidden(model[0], x[rows]), y[rows]))(model)
        updates, memory = optimiser.update(gradient, memory)
        return (optax.apply_updates(model, updates), memory), None

    batches = jax.random.randint(jax.random.key(1), (STEPS, BATCH), 0, len(y))
    ((body, head), _), _ = jax.lax.scan(step, ((body, head), optimiser.init((body, head))), batches)
    return head, lambda x: hidden(body, x)


def affine(head: Array, hidden: Array) -> Array:
    return 3 * (hidden @ head[1:] + head[0])


def gaussian(head: Array, hidden: Array) -> tuple[Array, Array]:
    raw = affine(head, hidden)
    return raw[:, 0], 3 * jax.nn.softplus(raw[:, 1] / 3)


def gaussian_crps(head: Array, hidden: Array, y: Array) -> Array:
    mean, sd = gaussian(head, hidden)
    z = (y - mean) / sd
    return (sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)).mean()


def pinball(quantiles: Array, y: Array) -> Array:
    error = y[:, None] - quantiles
    return (error * (LEVELS - (error < 0))).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prices", type=Path)
    parser.add_argument("--output", type=Path, default=Path("forecaster.png"))
    arguments = parser.parse_args()
    features, changes, dates, names = load(arguments.prices)
    early = dates < LAST_TRAINING_YEAR + 1
    x, new_x = (jnp.asarray(features[rows].reshape(-1, 2 * LAGS)) for rows in (early, ~early))
    y, new_y = (jnp.asarray(changes[rows].ravel()) for rows in (early, ~early))

    head, hidden = train(nn.Head(HIDDEN, BASIS, scale=3.0), lambda head, h, y: nn.crps_loss(head(h), y), x, y)
    forecast = head(hidden(new_x))
    scores = float(nn.crps_loss(forecast, new_y)), float(nn.nll_loss(forecast, new_y))
    results = {"mixture": (forecast.quantile(LEVELS).T, *scores)}

    head, hidden = train(jnp.zeros((HIDDEN + 1, 2)), gaussian_crps, x, y)
    mean, sd = gaussian(head, hidden(new_x))
    scores = float(gaussian_crps(head, hidden(new_x), new_y)), float(-norm.logpdf(new_y, mean, sd).mean())
    results["Gaussian"] = (mean[:, None] + sd[:, None] * norm.ppf(LEVELS), *scores)

    start = jnp.zeros((HIDDEN + 1, len(LEVELS))).at[0].set(norm.ppf(LEVELS))
    head, hidden = train(start, lambda head, h, y: pinball(affine(head, h), y), x, y)
    results["19 quantiles"] = (affine(head, hidden(new_x)), np.nan, np.nan)  # it has no distribution to score

    print(f"{len(new_y)} held-out forecasts\n{'head':14}pinball    CRPS  log score  crossing")
    for name, (quantiles, crps, log_score) in results.items():
        crossing = (np.diff(quantiles) < 0).any(-1).mean()
        print(f"{name:14}{pinball(quantiles, new_y):7.4f} {crps:7.4f} {log_score:10.4f} {crossing:9.2%}")

    shown = names.index("California, residential")
    bands = np.asarray(results["mixture"][0]).reshape(-1, len(names), len(LEVELS))[:, shown]
    figure, axes = plt.subplots(figsize=(9, 3.4), layout="constrained")
    for n, label in ((0, "90% forecast interval"), (4, "50% forecast interval")):
        axes.fill_between(
            dates[~early], bands[:, n], bands[:, -1 - n], color="C0", alpha=0.25 + n / 10, lw=0, label=label
        )
    axes.plot(dates[~early], changes[~early, shown], "k.", label="outcome")
    axes.set(title=f"{names[shown]}: held-out forecasts, a month ahead", ylabel="change in price, %")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(arguments.output, dpi=110)


if __name__ == "__main__":
    main()
