"""Correcting a climate model's rain, which falls too seldom and too lightly, for each cell and month."""

import jax
import numpy as np
import pandas as pd
import xarray as xr

import mqjax as mq

rng, shape = np.random.default_rng(0), (7305, 2, 3)
grid = {"time": pd.date_range("1991-01-01", periods=7305), "lat": [50, 45], "lon": [0, 5, 10]}
model = xr.DataArray(rng.gamma(0.8, 3, shape) * (rng.random(shape) > 0.75), grid).chunk(lat=1)
observed = xr.DataArray(rng.gamma(0.7, 1, shape) * (rng.random(shape) > 0.71), grid)
observed *= 6 + 3 * np.cos(observed["time.month"] * np.pi / 6)  # winters are wetter

source, target = (mq.autofit(rain.groupby("time.month")) for rain in (model, observed))
corrected = mq.quantile_map(model, source, target, key=jax.random.key(0))  # still lazy
print(corrected.groupby("time.season").mean(...).to_pandas().round(2))
