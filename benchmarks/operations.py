"""Everything else that has a speed target, each as a ratio within one run, in float64.

Name the parts to run: evaluation, gradient, single, absolute, subsets, reading. The default is all of them.
"""

import os
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.interpolate import BSpline
from scipy.optimize import linprog, nnls

import mqjax as mq
from benchmarks.harness import machine, race, timed
from benchmarks.reference_workload import BASIS, scaled_design
from examples import quickstart
from examples.studies import drawdowns
from mqjax._data.samples import read_samples
from mqjax._runtime.types import UserInput
from tests.reference import Posed, pose, workload


def evaluation() -> None:
    rng = np.random.default_rng(0)
    p, weights = rng.random(10**6), rng.uniform(0.1, 1, 18)
    dist = mq.MixtureQuantile(BASIS, 0.0, weights)
    dfs, xis = (1, 5, 10, 30), (-1, -0.5, 0, 0.5, 1)
    iqrs = [np.ptp(f.ppf([0.25, 0.75])) for f in (stats.norm, *map(stats.t, dfs), *map(stats.genpareto, xis))]
    scaled = weights[:10] / iqrs
    spline = BSpline(np.r_[[0] * 3, np.linspace(0, 1, 7), [1] * 3], np.append(0, np.cumsum(weights[10:])), 3)

    def from_scipy() -> np.ndarray:
        total = scaled[0] * special.ndtri(p) + spline(p)
        for weight, df in zip(scaled[1:5], dfs, strict=True):
            total += weight * special.stdtrit(df, p)
        tail = p > 0.95
        total[tail] -= sum(w * special.boxcox((1 - p[tail]) / 0.05, -xi) for w, xi in zip(scaled[5:], xis, strict=True))
        return total

    levels, x = jnp.asarray(p), dist.icdf(p)
    np.testing.assert_allclose(x, from_scipy(), rtol=1e-9, atol=1e-9)
    times = race({"scipy": from_scipy, "icdf": lambda: dist.icdf(levels), "log_prob": lambda: dist.log_prob(x)}, 3)
    print(
        f"icdf of a million levels: {times['icdf']:.2f} s, {times['scipy'] / times['icdf']:.1f} times as fast as SciPy"
    )
    print(f"log_prob of a million values: {times['log_prob'] / times['icdf']:.1f} times the cost of icdf")


def gradient() -> None:
    y = jnp.asarray(workload(10_000, 1000))
    slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda row: mq.fit(row, BASIS, smoothness=1.0).dist.quantile(0.99))))
    times = race({"fit": lambda: mq.fit(y, BASIS, smoothness=1.0), "gradient": lambda: slopes(y)}, 3)
    print(f"0.99-quantiles with their gradients in the data: {times['gradient'] / times['fit']:.1f} times the fit")


def single() -> None:
    y, (design, _) = workload(200, 1000), scaled_design()

    def peer() -> None:
        for row in y:
            nnls(design, np.append(np.sort(row) - row.mean(), np.zeros(7)))

    times = race({"nnls": peer, "fit": lambda: [mq.fit(row, BASIS, smoothness=1.0) for row in y]})
    micros, ratio = times["fit"] / len(y) * 1e6, times["fit"] / times["nnls"]
    print(f"one fit from Python: {micros:.0f} µs, {ratio:.2f} times nnls's time")


def absolute() -> None:
    """HiGHS gets the dual program with no presolve, its fastest form. It takes no smoothness, so we run both ways."""
    y, loss = workload(10_000, 1000), mq.losses.Absolute()
    problems = [pose(row, BASIS) for row in y[:100]]

    def highs(problem: Posed) -> float:
        constant, columns = problem.design[:, :1].T, problem.design[:, 1:].T
        return -linprog(-problem.target, columns, np.zeros(18), constant, [0], (-1, 1), options={"presolve": False}).fun

    peer, best = timed(lambda: list(map(highs, problems)))
    for smoothness in (0.0, 1.0):
        call = partial(mq.fit, basis=BASIS, loss=loss, smoothness=smoothness)
        call(y[:256])
        seconds, fit = timed(partial(call, y))
        speed = peer / len(problems) / (seconds / len(y))
        print(f"absolute loss, smoothness {smoothness:g}: {seconds / len(y) * 1e3:.2f} ms a series,", end=" ")
        print(f"{speed:.1f} times as fast as HiGHS, {fit.ok.sum()} ok")
        if not smoothness:
            print(f"  objective within {np.abs(fit.objective[: len(best)] / np.array(best) - 1).max():.0e} of HiGHS's")


def subsets() -> None:
    path = Path(os.environ.get("MQJAX_DATA", "."), "sp500_drawdowns.csv")
    if not path.is_file():
        print(f"subsets: skipped. It needs sp500_drawdowns.csv in the folder MQJAX_DATA: {drawdowns.SOURCE}")
        return
    y = drawdowns.load(path)
    basis = drawdowns.dictionary(len(y), fine=True)
    (first, _), (warm, fit) = (timed(lambda: mq.fit(y, basis, max_terms=2)) for _ in range(2))
    print(f"best 2 of {len(basis):,} columns: first call {first:.1f} s, then {warm:.1f} s", end="; ")
    print(f"MSE {fit.objective / len(y):.7f}")


def reading() -> None:
    """The quickstart's flights, from a long table to the padded batch, beside the fit of its list of arrays."""
    import pandas as pd
    import polars as pl
    import pyarrow as pa

    table = pd.read_csv(Path(quickstart.__file__).parent / "data" / "flight_delays_by_aircraft.csv.gz")
    by, values = table.columns
    _, series = quickstart.load_delays()

    def read(table: UserInput) -> object:
        return read_samples(mq.grouped(table[values], table[by]), None, "raise", None).values

    tables = {"pandas": table, "Polars": pl.from_pandas(table), "Arrow": pa.table(table)}
    tables["pandas, by text"] = table.astype({by: str})
    times = race({"fit": lambda: mq.autofit(series), **{name: partial(read, each) for name, each in tables.items()}})
    for name in tables:
        print(
            f"{name:16} {times[name] * 1e3:3.0f} ms, {times[name] / times['fit']:.1%} of the fit's {times['fit']:.2f} s"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    for part in (evaluation, gradient, single, absolute, subsets, reading):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
