"""SciPy's probability plot and Kolmogorov-Smirnov test, on a fit and on values that it hasn't seen."""

import numpy as np
from scipy import stats

import mqjax as mq

seen, unseen = np.random.default_rng(0).gamma(2, size=(2, 2000))
frozen = mq.autofit(seen).dist.to_scipy()

_, (slope, intercept, correlation) = stats.probplot(unseen[:300], dist=frozen)
test = stats.kstest(unseen[:300], frozen.cdf)
print(f"slope {slope:.2f}, correlation {correlation:.3f}, p-value {test.pvalue:.2f}")
