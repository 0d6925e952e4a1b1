"""Section 7.1: a quantile mixture against the Gaussian mixture that generated the data."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mqjax as mq
from examples.studies import common
from mqjax import bases

BASIS = bases.Normal() + bases.ISpline(100)


def simulate(size: int = 5000) -> np.ndarray:
    rng = np.random.default_rng(0)
    component = rng.choice(5, size, p=[0.3, 0.3, 0.1, 0.2, 0.1])
    return rng.normal(np.array([10, 10, 12, 13, 14])[component], np.array([0.2, 2.5, 2, 2, 2])[component])


def run(picture: Path | None = None) -> dict[str, common.Scores]:
    training, held_out = common.folds(simulate())
    results = {}
    for smoothness in (100.0, 1.0):  # the paper states 100, and its figures match 1
        dist = mq.fit(training, BASIS, smoothness=smoothness).dist
        results[f"MQ, smoothness {smoothness:g}, in-sample"] = common.mixture_scores(dist, training)
        results[f"MQ, smoothness {smoothness:g}, held out"] = common.mixture_scores(dist, held_out)
    gaussians = [common.Gaussians(part, 5) for part in training]
    results["GMM, in-sample"] = common.baseline_scores(gaussians, training)
    results["GMM, held out"] = common.baseline_scores(gaussians, held_out)
    if picture:
        draw(np.sort(training[-1]), dist[-1], gaussians[-1], picture)
    return results


def draw(y: np.ndarray, dist: mq.MixtureQuantile, gaussians: common.Gaussians, picture: Path) -> None:
    figure, (density, quantile) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    p, x = np.arange(1, len(y) + 1) / (len(y) + 1), np.linspace(y[0], y[-1], 1000)
    density.hist(y, 120, density=True, color="0.85", label="sample")
    density.plot(x, dist.pdf(x), label="quantile mixture")
    density.plot(x, gaussians.pdf(x), "--", label="Gaussian mixture")
    density.set(xlabel="x", ylabel="density")
    density.legend()
    quantile.plot(p, y, ".", color="0.75")
    quantile.plot(p, dist.quantile(p), p, gaussians.ppf(p), "--")
    quantile.set(xlabel="level", ylabel="quantile")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    output = common.command_line(__doc__, "study_gaussian_mixture.png").output
    common.print_table(run(output), ["mae", "mse", "ks", "log_likelihood", "outside"])
