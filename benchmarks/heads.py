"""Heads that start from `autofit`, in float32, beside a Gaussian head and the usual heads for amounts and counts.

    python run.py bench heads [starts] [units] [tables] [steps]

`tables` needs MQJAX_DATA. Each part asserts its thresholds, except the timings.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array
from jax.scipy import special, stats

import mqjax as mq
from benchmarks.harness import race, read_file, run_parts
from benchmarks.using import adam_step, gaussian_loss
from mqjax import nn

DECILES = np.arange(1, 10) / 10
HIDDEN = 32
STEPS = 3000
BATCH = 256
CHECKS = 30  # of the loss on the validation rows. The best of those models is the one that is scored
COMPONENTS = 3
LARGEST_COUNT = 400  # the peers' CRPS is summed up to it


def samples(size: int = 3000) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    return {
        "skewed": rng.lognormal(0, 2, size),
        "heavy-tailed": 5 + rng.standard_t(2, size),
        "61% zeros": rng.gamma(0.7, 5, size) * (rng.random(size) > 0.61),
        "zeros and a cap": np.clip(rng.normal(3, 3, size), 0, 7.3),
        "a far mode": 10 + rng.normal(size=size) + 50 * (rng.random(size) < 0.25),
        "Poisson": rng.poisson(3, size).astype(float),
        "overdispersed": rng.negative_binomial(1, 0.15, size).astype(float),
    }


def starts() -> None:
    for name, y in samples().items():
        start = mq.autofit(y).dist
        first = nn.Head(1, start)(np.ones(1))
        deciles = np.asarray(start.quantile(DECILES))
        decile_error = (np.abs(first.quantile(DECILES) - deciles) / np.where(deciles == 0, 1, deciles)).max()
        values, counts = np.unique(y, return_counts=True)
        atoms = values[(counts > 1) & (np.asarray(start.pdf(values)) >= 0.01)]
        atom_error = np.abs(np.asarray(first.pdf(atoms) / start.pdf(atoms)) - 1).max(initial=0)
        print(f"{name:16} deciles within {decile_error:.2%}, {len(atoms):2} atoms within {atom_error:.2%}")
        assert max(decile_error, atom_error) < 0.02


def units() -> None:
    """The final CRPS in the target's own units, over that for a factor of 1."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(2000, 1))
    noise = rng.normal(size=2000)
    targets = {
        "a line": 1 + 2 * x[:, 0] + 0.2 * noise,
        "zeros": np.exp(x[:, 0] + noise / 2) * (rng.random(2000) < x[:, 0]),
    }
    optimiser = optax.adam(0.02)

    def trained(start: mq.MixtureQuantile, y: np.ndarray, loss: Callable[..., Array]) -> float:
        def step(state: Any, _: None) -> tuple[Any, None]:
            updates, memory = optimiser.update(jax.grad(lambda head: loss(head(x), y))(state[0]), state[1])
            return (optax.apply_updates(state[0], updates), memory), None

        head = nn.Head(1, start)
        (head, _), _ = jax.lax.scan(step, (head, optimiser.init(head)), length=600)
        return float(nn.crps_loss(head(x), y))

    automatic = lambda y: mq.autofit(y).dist  # noqa: E731
    normal = lambda y: mq.fit(y, mq.bases.Normal()).dist  # noqa: E731
    for target, fit, kind in (
        ("a line", normal, "fit"),
        ("a line", automatic, "autofit"),
        ("zeros", automatic, "autofit"),
    ):
        for loss in (nn.crps_loss, nn.nll_loss):
            y = targets[target]
            small, plain, large = (trained(fit(unit * y), unit * y, loss) / unit for unit in (1e-6, 1, 1e6))
            print(f"{target}, from {kind}, by {loss.__name__}: CRPS {plain:.4f};", end=" ")
            print(f"times 1e-6 {small / plain:.4f} of that, times 1e6 {large / plain:.4f}")
            assert abs(small / plain - 1) < 0.01 and abs(large / plain - 1) < 0.01


class Peer(NamedTuple):
    """A head as its first raw outputs, and as functions of raw outputs and targets."""

    first: np.ndarray
    log_prob: Callable[[Array, Array], Array]
    cdf: Callable[[Array, Array], Array]


def hurdle_mixture(y: np.ndarray, components: int, is_whole: bool) -> Peer:
    """An atom at 0 and a mixture of lognormal laws. For counts, each number gets the mass within a half of it."""
    logs = np.log(y[y > 0] - 0.5 * is_whole)
    centres = np.quantile(logs, (np.arange(components) + 0.5) / components)
    spreads = np.full(components, np.log(logs.std()))
    first = np.concatenate([[special.logit((y == 0).mean())], centres, spreads, np.zeros(components)])

    def of_body(raw: Array, t: Array, function: Callable[..., Array]) -> Array:
        centres, log_spreads, log_weights = jnp.split(raw[..., 1:], 3, axis=-1)
        terms = function(jnp.log(jnp.maximum(t, 1e-20))[..., None], centres, jnp.exp(log_spreads))
        return special.logsumexp(terms + jax.nn.log_softmax(log_weights), axis=-1)

    def log_prob(raw: Array, t: Array) -> Array:
        positive = jnp.where(t > 0, t, 1)
        if is_whole:
            before, after = (of_body(raw, end, stats.norm.logsf) for end in (positive - 1, positive))
            body = before + jnp.log(-jnp.expm1(jnp.minimum(after - before, -1e-7)))
        else:
            body = of_body(raw, positive, stats.norm.logpdf) - jnp.log(positive)
        return jnp.where(t > 0, jax.nn.log_sigmoid(-raw[..., 0]) + body, jax.nn.log_sigmoid(raw[..., 0]))

    def cdf(raw: Array, t: Array) -> Array:
        return 1 - jax.nn.sigmoid(-raw[..., 0]) * jnp.exp(of_body(raw, t, stats.norm.logsf))

    return Peer(first, log_prob, cdf)


def negative_binomial(y: np.ndarray) -> Peer:
    def log_prob(raw: Array, t: Array) -> Array:
        return stats.nbinom.logpmf(t, jnp.exp(raw[..., 1]), jax.nn.sigmoid(raw[..., 1] - raw[..., 0]))

    def cdf(raw: Array, t: Array) -> Array:
        return jnp.cumsum(jnp.exp(log_prob(raw, t)), axis=0)  # `t` counts up from 0

    return Peer(np.log([y.mean(), y.mean() ** 2 / (y.var() - y.mean())]), log_prob, cdf)


def peer_crps(peer: Peer, raw: Array, y: Array, is_whole: bool) -> Array:
    """∫ (F − [t ≥ y])², over the counts, or by the trapezoid rule in log t on each side of y."""
    if is_whole:
        counts = jnp.arange(LARGEST_COUNT, dtype=float)[:, None]
        return ((peer.cdf(raw, counts) - (counts >= y)) ** 2).sum(0)
    middle = jnp.log(jnp.maximum(y, 1e-3))
    below, above = jnp.linspace(np.log(1e-4), middle, 400), jnp.linspace(middle, np.log(1e8), 400)
    of_below = jnp.trapezoid(peer.cdf(raw, jnp.exp(below)) ** 2 * jnp.exp(below), below, axis=0)
    return of_below + jnp.trapezoid((1 - peer.cdf(raw, jnp.exp(above))) ** 2 * jnp.exp(above), above, axis=0)


def train(head: Any, loss: Callable[..., Array], x: Array, y: Array, seed: int) -> tuple[Any, Array]:
    """On the first 60% of the rows, stopped by the next 20%. It gives the head, and its features for the rest."""
    first, second = len(y) * 6 // 10, len(y) * 8 // 10
    keys = jax.random.split(jax.random.key(seed), 3)
    sizes = (x.shape[1], HIDDEN)
    body = [
        (jax.random.normal(key, (n, HIDDEN)) / n**0.5, jnp.zeros(HIDDEN)) for key, n in zip(keys, sizes, strict=False)
    ]
    optimiser = optax.adam(1e-3)

    def hidden(body: Any, x: Array) -> Array:
        for kernel, bias in body:
            x = jax.nn.relu(x @ kernel + bias)
        return x

    def objective(model: Any, rows: Any) -> Array:
        return loss(model[1], hidden(model[0], x[rows]), y[rows])

    def step(state: Any, rows: Array) -> tuple[Any, None]:
        updates, memory = optimiser.update(jax.grad(objective)(state[0], rows), state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    def stage(state: Any, batches: Array) -> tuple[Any, Any]:
        state, _ = jax.lax.scan(step, state, batches)
        return state, (state[0], objective(state[0], slice(first, second)))

    batches = jax.random.randint(keys[2], (CHECKS, STEPS // CHECKS, BATCH), 0, first)
    _, (models, losses) = jax.lax.scan(stage, ((body, head), optimiser.init((body, head))), batches)
    body, head = jax.tree.map(lambda leaf: leaf[jnp.nanargmin(losses)], models)
    return head, hidden(body, x[second:])


def scores_on(x: Array, y: Array, is_whole: bool, seed: int) -> dict[str, tuple[float, float]]:
    """The CRPS and the negative log score of each head, on the last 20% of the rows."""
    seen, unseen = np.asarray(y[: len(y) * 6 // 10]), y[len(y) * 8 // 10 :]
    scores = {}
    start = nn.Head(HIDDEN, mq.autofit(seen).dist)
    for name, loss in (("ours, by CRPS", nn.crps_loss), ("ours, by likelihood", nn.nll_loss)):
        head, features = train(start, lambda head, h, y, loss=loss: loss(head(h), y), x, y, seed)
        scores[name] = float(nn.crps_loss(head(features), unseen)), float(nn.nll_loss(head(features), unseen))

    peers = {
        "hurdle lognormal": hurdle_mixture(seen, 1, is_whole),
        "mixture": hurdle_mixture(seen, COMPONENTS, is_whole),
    }
    for name, peer in (peers | {"negative binomial": negative_binomial(seen)} if is_whole else peers).items():
        layer = jnp.zeros((HIDDEN, len(peer.first))), jnp.asarray(peer.first)
        layer, features = train(layer, lambda w, h, y, peer=peer: -peer.log_prob(h @ w[0] + w[1], y).mean(), x, y, seed)
        raw = features @ layer[0] + layer[1]
        scores[name] = float(peer_crps(peer, raw, unseen, is_whole).mean()), -float(peer.log_prob(raw, unseen).mean())
    return scores


def tables() -> None:
    for file, target, others in (("medical_costs_by_person", "meddol", []), ("doctor_visits", "visits", ["novisits"])):
        table = read_file(f"{file}.csv.gz")
        x = pd.get_dummies(table.drop(columns=[target, *others]), drop_first=True).to_numpy(float)
        x, y = jnp.asarray((x - x.mean(0)) / x.std(0)), jnp.asarray(table[target].to_numpy(float))
        orders = [np.random.default_rng(seed).permutation(len(y)) for seed in range(3)]
        runs = [scores_on(x[order], y[order], target == "visits", seed) for seed, order in enumerate(orders)]
        means = {name: np.mean([run[name] for run in runs], axis=0) for name in runs[0]}
        best = np.min([mean for name, mean in means.items() if "ours" not in name], axis=0)
        for name, mean in means.items():
            print(f"{file}, {name:20} CRPS {mean[0]:8.3f}, log score {mean[1]:.4f}; of the best peer's {mean / best}")
        assert all((mean < 1.01 * best).all() for name, mean in means.items() if "ours" in name)


def steps() -> None:
    kinds = {
        "heavy-tailed": lambda y: 5 + y,
        "61% zeros": lambda y: jnp.maximum(y, 0),
        "overdispersed": lambda y: jnp.round(3 * jnp.abs(y)),
    }
    heads = {"Gaussian": (2, gaussian_loss)}
    for kind, as_kind in kinds.items():
        outline = nn.Head(1, mq.autofit(samples()[kind]).dist)._outline
        for loss in (nn.crps_loss, nn.nll_loss):
            objective = partial(lambda o, loss, as_kind, raw, y: loss(o(raw), as_kind(y)), outline, loss, as_kind)
            heads[f"{kind}, {loss.__name__}"] = outline.raw_shape[0], objective
    for rows in (256, 4096):
        made = {name: adam_step(*head, rows) for name, head in heads.items()}
        times = race({name: partial(jax.jit(step), *arguments) for name, (step, arguments) in made.items()}, rounds=60)
        for name, time in times.items():
            print(f"{rows:4} rows, {name:26} {time * 1e3:5.2f} ms, {time / times['Gaussian']:.1f} times")


if __name__ == "__main__":
    run_parts(__doc__, starts, units, tables, steps)
