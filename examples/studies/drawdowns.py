"""Section 7.3: a few GB2 quantile functions, chosen from hundreds, for the drawdowns of the S&P 500."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import optimize, stats

import mqjax as mq
from examples.studies import common
from mqjax import bases

SOURCE = (
    "the largest fall, in percent, of each S&P 500 drawdown period from 1982 to 2021 (daily closes), as a CSV file "
    "with a column named max_drawdown_pct."
)
LOSSES = {"squared": mq.losses.Squared(), "absolute": mq.losses.Absolute()}
PENALTIES = np.concatenate([[0], np.geomspace(0.01, 300, 60)])


def load(path: Path) -> np.ndarray:
    y = -np.log1p(-pd.read_csv(path)["max_drawdown_pct"].to_numpy() / 100)
    return np.sort(y / stats.iqr(y))


def dictionary(size: int, fine: bool = False) -> bases.Basis:
    """The grid's columns that are neither tiny at the first position nor huge at the last: 688, or 6,466 if fine."""
    shapes = np.arange(1, 21) / 2 if fine else np.arange(1, 11)
    grid = bases.grid(bases.GB2, a=np.arange(1, 21 if fine else 11) / 10, p=shapes, q=shapes)
    first, last = np.asarray(grid(np.array([1, size]) / (size + 1)))
    return grid[(first >= 1e-4) & (last <= 1e3)]


def errors(y: np.ndarray, fitted: np.ndarray) -> common.Scores:
    return {"mse": float(np.mean((y - fitted) ** 2)), "mae": float(np.abs(y - fitted).mean())}


def gb2_by_likelihood(y: np.ndarray) -> tuple[np.ndarray, float]:
    """The quantiles at n / (N + 1), and the log-likelihood. (y / b)^a is beta prime with shapes p and q."""

    def cost(logs: np.ndarray) -> float:
        a, b, p, q = np.exp(logs)
        return -np.sum(stats.betaprime.logpdf((y / b) ** a, p, q) + np.log(a / y) + a * np.log(y / b))

    best = optimize.minimize(cost, np.zeros(4), method="Nelder-Mead", options={"maxfev": 10_000, "fatol": 1e-8})
    a, b, p, q = np.exp(best.x)
    return b * stats.betaprime.ppf(np.arange(1, len(y) + 1) / (len(y) + 1), p, q) ** (1 / a), -best.fun


def run(y: np.ndarray, picture: Path) -> dict[str, common.Scores]:
    p, basis, fine = np.arange(1, len(y) + 1) / (len(y) + 1), dictionary(len(y)), dictionary(len(y), fine=True)
    fits = {}
    for name, loss in LOSSES.items():
        fits[name] = mq.fit(y, basis, loss=loss)
        path = mq.lasso_path(y, basis, PENALTIES, loss=loss)
        used = np.asarray((path.dist.weights > 0).sum(-1))
        for terms in (2, 1):
            fits[f"{name}, max_terms={terms}"] = mq.fit(y, basis, loss=loss, max_terms=terms)
            least = int(np.flatnonzero(used == terms)[0])
            fits[f"{name}, lasso to {terms} (l1={PENALTIES[least]:.2g})"] = path[least]
    for terms in (None, 2, 1):
        fits[f"squared, fine grid, max_terms={terms}"] = mq.fit(y, fine, max_terms=terms)

    results, fitted = {}, {}
    for name, fit in fits.items():
        fitted[name] = np.asarray(fit.dist.quantile(p))
        results[name] = errors(y, fitted[name]) | {"terms": int((fit.dist.weights > 0).sum()), "ok": int(fit.ok)}
    fitted["GB2 by likelihood"], log_likelihood = gb2_by_likelihood(y)
    results["GB2 by likelihood"] = errors(y, fitted["GB2 by likelihood"]) | {"log_likelihood": log_likelihood}

    figure, panels = plt.subplots(2, 3, figsize=(10, 6), sharex=True, sharey=True, layout="constrained")
    shown = [
        "squared",
        "squared, max_terms=2",
        "squared, max_terms=1",
        "absolute",
        "absolute, max_terms=1",
        "GB2 by likelihood",
    ]
    for panel, name in zip(panels.flat, shown, strict=True):
        panel.axline((0, 0), slope=1, color="0.7")
        panel.plot(y, fitted[name], ".")
        panel.set_title(name)
    figure.supxlabel("sorted log drawdown (IQRs)")
    figure.supylabel("model quantile")
    figure.savefig(picture, dpi=100)
    return results


if __name__ == "__main__":
    arguments = common.command_line(__doc__, "study_drawdowns.png", "sp500_drawdowns.csv", SOURCE)
    common.print_table(run(load(arguments.path), arguments.output), ["mse", "mae", "terms", "ok", "log_likelihood"])
