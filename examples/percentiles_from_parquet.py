"""Latency percentiles by endpoint, from a folder of Parquet files that need not fit in memory."""

import tempfile

import dask.dataframe as dd
import numpy as np

import mqjax as mq

rng = np.random.default_rng(0)
endpoint = rng.choice(["checkout", "search"], 400_000)
is_retried = (endpoint == "checkout") & (rng.random(400_000) < 0.005)
ms = rng.lognormal(3, 0.5, 400_000) + 1000 * is_retried
with tempfile.TemporaryDirectory() as folder:
    dd.from_dict({"endpoint": endpoint, "ms": ms}, npartitions=40).to_parquet(folder)
    logs = dd.read_parquet(folder)
    fit = mq.autofit(mq.grouped(logs["ms"], by=logs["endpoint"]))
print(percentiles := fit.to_frame(levels=[0.5, 0.99, 0.999]))
