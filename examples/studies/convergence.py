"""Appendix G: the weighted Wasserstein distance to the true distribution falls like 1 / √N."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import mqjax as mq
from examples.studies import common
from mqjax import bases

GAMMAS = np.concatenate([1 / np.linspace(2, 1.2, 5), np.linspace(1, 2, 6)])
BASIS = bases.grid(bases.SkewT, gamma=GAMMAS, df=np.arange(5, 26, 2))
WEIGHTS = np.repeat(np.where(GAMMAS > 1, 1.0, 0.2), 11)
SIZES = (10 ** np.linspace(2, 4, 9)).astype(int)


def normal_weight(p: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.pdf(jax.scipy.special.ndtri(p)) ** 2 / (p * (1 - p))


def run(order: int, sizes: np.ndarray = SIZES, repeats: int = 30) -> np.ndarray:
    """Distances of shape (sizes, repeats), for least squares (order 2) or least absolute deviations (order 1)."""
    truth = mq.MixtureQuantile(BASIS, 1.0, WEIGHTS)
    draws = np.asarray(truth.sample(jax.random.key(order), (repeats, int(sizes.sum()))))
    # Absolute loss uses 100 sample quantiles, so that one compilation serves every size.
    options = {"loss": mq.losses.Absolute(), "levels": (np.arange(100) + 1) / 101} if order == 1 else {}
    series = [row for block in np.split(draws, np.cumsum(sizes)[:-1], axis=1) for row in block]
    fit = mq.fit(series, BASIS, weighting="normal", **options)
    assert fit.ok.all()
    blocks = (fit.dist[start : start + repeats] for start in range(0, len(series), repeats))
    return np.array([mq.wasserstein(block, truth, q=order, weight=normal_weight) for block in blocks])


def slope(sizes: np.ndarray, distances: np.ndarray) -> float:
    return stats.linregress(np.log(sizes), np.log(distances.mean(1))).slope


if __name__ == "__main__":
    output = common.command_line(__doc__, "study_convergence.png").output
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for panel, order, name in zip(panels, (2, 1), ("squared loss", "absolute loss"), strict=True):
        distances = run(order)
        print(f"{name}: log-log slope {slope(SIZES, distances):.3f}")
        panel.fill_between(SIZES, *np.quantile(distances, [0.05, 0.95], axis=1), alpha=0.25, label="90% of repeats")
        panel.loglog(SIZES, distances.mean(1), "o-", label="mean")
        panel.set(title=name, xlabel="sample size", ylabel=f"weighted {order}-Wasserstein distance")
        panel.legend()
    figure.savefig(output, dpi=100)
