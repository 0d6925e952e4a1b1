"""Section 7.2: the body and the tail of US electricity prices, against a Gaussian mixture and a Pareto tail."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import mqjax as mq
from examples.studies import common
from mqjax import bases

SOURCE = (
    "the US Energy Information Administration's monthly retail electricity prices by state and sector, 2001-01 to "
    "2024-01, as a CSV file with a column named price."
)
FAMILIES = (
    bases.Normal()
    + bases.StudentT([1, 5, 10, 30])
    + bases.UpperTail(bases.GeneralizedPareto([-1, -0.5, 0, 0.5, 1]), 0.95)
)


class ParetoTail:
    """SciPy's generalized Pareto, fitted by maximum likelihood to the top 5%."""

    def __init__(self, y: np.ndarray) -> None:
        threshold = np.quantile(y, 0.95)
        self.tail = stats.genpareto(*stats.genpareto.fit(y[y > threshold], floc=threshold))

    def ppf(self, p: np.ndarray) -> np.ndarray:
        return self.tail.ppf(np.maximum(p - 0.95, 0) / 0.05)


def load(path: Path) -> np.ndarray:
    prices = pd.read_csv(path)["price"].to_numpy()
    return prices[prices > 0]


def cross_validated(y: np.ndarray, knots: int, l1: float) -> tuple[mq.MixtureQuantile, common.Scores, common.Scores]:
    training, held_out = common.folds(y)
    dist = mq.fit(training, FAMILIES + bases.ISpline(knots), smoothness=100.0, l1=l1).dist
    return dist, common.mixture_scores(dist, training), common.mixture_scores(dist, held_out)


def errors(dist: mq.MixtureQuantile, y: np.ndarray) -> common.Scores:
    p = np.arange(1, len(y) + 1) / (len(y) + 1)
    error = np.abs(np.sort(y) - np.asarray(dist.quantile(p)))
    return {"mae": error.mean(), "mse": np.mean(error**2), "tail_mae_0.99": error[p >= 0.99].mean()}


def whole_sample(y: np.ndarray) -> common.Scores:
    fit = mq.fit(y, FAMILIES + bases.ISpline(10), smoothness=100.0)
    return {"objective": float(fit.objective)} | errors(fit.dist, y)


def over_shuffles(y: np.ndarray) -> common.Scores:
    """In-sample errors over ten shuffles. The MSE of one depends on which folds get the two largest prices."""
    parts = [part for seed in range(10) for part in common.folds(y, seed)[0]]
    dist = mq.fit(parts, FAMILIES + bases.ISpline(10), smoothness=100.0).dist
    return dict(pd.DataFrame(map(errors, dist, parts)).mean())


def run(y: np.ndarray, picture: Path) -> dict[str, common.Scores]:
    results = {"MQ, all values": whole_sample(y), "MQ matching, in-sample, 10 shuffles": over_shuffles(y)}
    for name, knots, l1 in (("as stated", 5, 100.0), ("matching", 10, 0.0)):
        dist, results[f"MQ {name}, in-sample"], results[f"MQ {name}, held out"] = cross_validated(y, knots, l1)
    training, held_out = common.folds(y)
    baselines = {"GMM": [common.Gaussians(part, 10) for part in training], "GPD": list(map(ParetoTail, training))}
    for name, models in baselines.items():
        results[f"{name}, in-sample"] = common.baseline_scores(models, training)
        results[f"{name}, held out"] = common.baseline_scores(models, held_out)
    draw(np.sort(training[-1]), dist[-1], baselines["GMM"][-1], baselines["GPD"][-1], picture)
    return results


def draw(
    y: np.ndarray, dist: mq.MixtureQuantile, gaussians: common.Gaussians, pareto: ParetoTail, picture: Path
) -> None:
    figure, (density, zipf) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    x, tail = np.linspace(1, 35, 1000), np.arange(len(y), 0, -1)[len(y) // 2 :] / (len(y) + 1)
    density.hist(y, 140, range=(0, 35), density=True, color="0.85")
    density.plot(x, dist.pdf(x), x, gaussians.pdf(x), "--")
    density.set(xlabel="price (cents per kWh)", ylabel="density")
    zipf.loglog(y[len(y) // 2 :], tail, ".", color="0.75", label="sample")
    zipf.loglog(dist.isf(tail), tail, label="quantile mixture")
    zipf.loglog(gaussians.ppf(1 - tail), tail, "--", label="Gaussian mixture")
    zipf.loglog(pareto.ppf(1 - tail[tail < 0.05]), tail[tail < 0.05], ":", label="generalized Pareto")
    zipf.set(xlabel="price (cents per kWh)", ylabel="probability of exceeding it")
    zipf.legend()
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    arguments = common.command_line(__doc__, "study_electricity.png", "electricity_prices.csv.gz", SOURCE)
    table = run(load(arguments.path), arguments.output)
    common.print_table(table, ["objective", "mae", "mse", "ks", "log_likelihood", "outside"])
    for level in (0.95, 0.99):
        common.print_table(
            table, [f"{name}_{level}" for name in ("tail_mae", "tail_mse", "var_difference", "es_difference")]
        )
