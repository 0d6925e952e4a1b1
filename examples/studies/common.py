"""What the studies share: folds, baselines scored as the quantile mixtures are, tables and the command line."""

import argparse
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import special, stats
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import KFold

import mqjax as mq

Scores = dict[str, float]


def folds(y: np.ndarray, seed: int = 0) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The training and held-out parts of a shuffled 5-fold split."""
    splits = list(KFold(5, shuffle=True, random_state=seed).split(y))
    return [y[train] for train, _ in splits], [y[test] for _, test in splits]


def mixture_scores(dist: mq.MixtureQuantile, parts: list[np.ndarray]) -> Scores:
    """Means over the folds. Values outside the support are counted apart from the log-likelihood."""
    report = {name: np.asarray(values) for name, values in mq.scores(dist, parts).items()}
    means = {name: float(values.mean()) for name, values in report.items()}
    return means | {"log_likelihood": means["log_likelihood_inside"], "outside": float(report["outside"].sum())}


class Gaussians:
    """scikit-learn's Gaussian mixture, with the paper's tolerance and step limit."""

    def __init__(self, y: np.ndarray, components: int) -> None:
        model = GaussianMixture(components, tol=1e-6, max_iter=1000, random_state=0).fit(y[:, None])
        self.shares, self.means, self.sds = model.weights_, model.means_[:, 0], np.sqrt(model.covariances_[:, 0, 0])

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr((x[:, None] - self.means) / self.sds) @ self.shares

    def pdf(self, x: np.ndarray) -> np.ndarray:
        return stats.norm.pdf(x[:, None], self.means, self.sds) @ self.shares

    def ppf(self, p: np.ndarray) -> np.ndarray:
        grid = np.sort((self.means + self.sds * np.linspace(-7, 7, 4001)[:, None]).ravel())
        return np.interp(p, self.cdf(grid), grid)


def baseline_scores(models: list[Any], parts: list[np.ndarray]) -> Scores:
    """The entries of `mq.scores` for models with a `ppf`, and perhaps a `cdf` and a `pdf`; means over the folds."""
    reports = []
    for model, part in zip(models, parts, strict=True):
        y, p = np.sort(part), np.arange(1, len(part) + 1) / (len(part) + 1)
        error, report = np.abs(y - model.ppf(p)), {}
        if hasattr(model, "pdf"):
            report = {"mae": error.mean(), "mse": np.mean(error**2), "ks": stats.kstest(y, model.cdf).statistic}
            report["log_likelihood"] = np.log(model.pdf(y)).mean()
        for level in (0.95, 0.99):
            tail = level + (1 - level) * (np.arange(100_000) + 0.5) / 100_000
            shortfall = np.average(y, weights=np.clip(np.arange(1, len(y) + 1) - level * len(y), 0, 1))
            report[f"tail_mae_{level}"] = error[p >= level].mean()
            report[f"tail_mse_{level}"] = np.mean(error[p >= level] ** 2)
            report[f"var_difference_{level}"] = abs(model.ppf(np.array([level]))[0] - np.quantile(y, level))
            report[f"es_difference_{level}"] = abs(model.ppf(tail).mean() - shortfall)
        reports.append(report)
    return {name: float(np.mean([report[name] for report in reports])) for name in reports[0]}


def print_table(results: dict[str, Scores], rows: list[str]) -> None:
    print("| Model | " + " | ".join(rows) + " |\n" + "|---" * (len(rows) + 1) + "|")
    for model, scores in results.items():
        print(f"| {model} | " + " | ".join(f"{scores[row]:.7g}" if row in scores else "" for row in rows) + " |")


def command_line(
    description: str | None, picture: str, data: str | None = None, source: str = ""
) -> argparse.Namespace:
    """Read the arguments, and switch to float64 as the paper's figures need."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path(picture), help="where to write the figure")
    if data:
        parser.add_argument(
            "path", type=Path, nargs="?", default=Path(os.environ.get("MQJAX_DATA", "."), data), help=source
        )
    arguments = parser.parse_args()
    if data and not arguments.path.is_file():
        parser.error(f"{arguments.path} was not found. Pass the path of {source}")
    jax.config.update("jax_enable_x64", True)
    return arguments
