"""The 97.5% expected shortfall of each asset on each day, from its last 250 returns."""

import numpy as np
import pandas as pd

import mqjax as mq

days = pd.bdate_range("2021-01-01", periods=750, name="day")
shocks = np.random.default_rng(0).standard_t(4, size=(750, 3))
returns = pd.DataFrame(shocks * [0.010, 0.005, 0.020], days, columns=["equities", "bonds", "oil"])

fit = mq.autofit(returns.rolling(250))  # one distribution for each day and asset
shortfall = -fit.to_frame(cvar=[0.025], tail="lower")["lower_cvar0.025"].unstack()
print(shortfall.tail(3).round(4))
