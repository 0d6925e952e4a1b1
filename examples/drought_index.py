"""A standardised precipitation index for each cell of a grid, where some months have no rain at all."""

import numpy as np
import xarray as xr
from scipy.stats import norm

import mqjax as mq

rng = np.random.default_rng(0)
july = rng.gamma(2, 30, size=(60, 3, 4)) * (rng.random((60, 3, 4)) > 0.15)  # 15% of Julys are dry
rain = xr.DataArray(july, {"year": range(1961, 2021), "lat": [40, 35, 30], "lon": [0, 5, 10, 15]})

fit = mq.autofit(rain, axis="year", support=(0, np.inf))
level = np.where(rain > 0, fit.dist.cdf(rain), fit.dist.cdf(0) / 2)  # a dry month takes the middle of its atom
index = rain.copy(data=norm.ppf(level))
print(index.sel(year=2020).round(1).to_pandas())
