"""Whether `mq.autofit` can be trusted on awkward series, by the properties in tests/awkward.py.

python run.py bench awkward [sweep] [twins]
"""

import warnings

import jax
import numpy as np
import pandas as pd

import mqjax as mq
from benchmarks.harness import run_parts
from tests import awkward

BATCH = 1000
FIRST_SEED = 2000  # the tests and the tuning used smaller ones


def fit(batch: awkward.Batch) -> mq.Fit:
    return mq.autofit(batch.values, nan_policy="omit", support=batch.support)


def sweep(count: int = 20_000) -> None:
    for dtype in (np.float32, np.float64):
        tables = []
        for seed in range(FIRST_SEED, FIRST_SEED + count // BATCH):
            batch = awkward.generate(BATCH, seed, dtype)
            with jax.enable_x64(dtype == np.float64):
                result = fit(batch)
                ok, far = np.asarray(result.ok), awkward.is_far(result.dist, batch)
            columns = {"series": 1, "flagged": ~ok, "ok and far": ok & far, "heavy tail": np.asarray(result.heavy_tail)}
            tables.append(pd.DataFrame(columns, index=batch.kinds))
        table = pd.concat(tables).groupby(level=0).sum()
        table.loc["All"] = table.sum()
        print(f"\n{np.dtype(dtype)}\n{table.to_string()}")


def twins(count: int = 5000) -> None:
    """How far the quantiles move when only the precision or the sign of the data changes."""
    gaps: dict[str, list[np.ndarray]] = {"float64 twin": [], "mirror image": []}
    for seed in range(FIRST_SEED, FIRST_SEED + count // BATCH):
        batch = awkward.generate(BATCH, seed, np.float32)
        own = fit(batch).dist.quantile(awkward.LEVELS)
        mirrored = fit(batch._replace(values=-batch.values, support=-batch.support[::-1])).dist
        gaps["mirror image"].append(awkward.disagreement(own, -mirrored.quantile(1 - awkward.LEVELS), batch))
        with jax.enable_x64(True):
            twin = fit(awkward.generate(BATCH, seed, np.float64)).dist.quantile(awkward.LEVELS)
        gaps["float64 twin"].append(awkward.disagreement(own, twin, batch))
    for name, parts in gaps.items():
        gap = np.concatenate(parts)
        print(f"{name}: of {count:,} series, {sum(gap > 0.01)} differ by over 1%, and {sum(gap > 0.5)} by over half")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mq.FitWarning)
    run_parts(__doc__, sweep, twins)
