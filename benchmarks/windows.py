"""A rolling `autofit`, beside the same windows given as a batch."""

import tracemalloc
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

import mqjax as mq
from benchmarks.harness import race, run_parts


def peak_megabytes(call: Callable[[], object]) -> float:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def compare(rows: int, window: int) -> None:
    """Making the batch is not timed, but its size is part of its memory."""
    series = pd.Series(np.random.default_rng(0).standard_t(4, rows), pd.date_range("1970-01-01", periods=rows))
    batch = np.array(sliding_window_view(series.to_numpy(), window))
    calls = {"rolling": lambda: mq.autofit(series.rolling(window)), "batch": lambda: mq.autofit(batch)}
    times = race(calls)
    rolled, batched = (np.asarray(call().dist.quantile([0.01, 0.5, 0.99])) for call in calls.values())
    memory = peak_megabytes(calls["rolling"]), peak_megabytes(calls["batch"]) + batch.nbytes / 2**20
    print(
        f"{rows:,} rows, window {window:,}: {times['rolling']:.2f} s, {times['rolling'] / times['batch']:.2f} times "
        f"the batch; {memory[0]:.0f} MB against {memory[1]:.0f}; quantiles differ by "
        f"{np.abs(rolled[:, window - 1 :] - batched).max():.1e}"
    )


def rolling() -> None:
    compare(2500, 250)
    compare(10_000, 250)
    compare(8000, 5000)


if __name__ == "__main__":
    run_parts(__doc__, rolling)
