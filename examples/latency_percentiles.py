"""Latency percentiles of each service, from the cumulative buckets that a monitoring system keeps."""

import numpy as np
import pandas as pd

import mqjax as mq

bounds = [5, 10, 25, 50, 100, 250, 500, 1000, np.inf]  # in milliseconds
cumulative = {
    "search": [0, 10, 498, 2184, 4198, 4967, 5000, 5000, 5000],
    "checkout": [0, 0, 3, 41, 322, 1410, 1862, 1978, 2000],
}
counts = pd.DataFrame({service: np.diff(seen, prepend=0) for service, seen in cumulative.items()}).T

fit = mq.autofit_histogram([0, *bounds], counts)
percentiles = fit.to_frame(levels=[0.5, 0.95, 0.99])[["q0.5", "q0.95", "q0.99"]]
print(percentiles.round())
