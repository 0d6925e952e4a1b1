"""Samples that a sketch must keep, for the tests and the benchmark."""

import numpy as np

LAWS = {
    "latencies with retries": lambda rng, n: np.where(
        rng.random(n) < 0.005, 1000 + rng.gamma(2, 12, n), rng.lognormal(3, 0.5, n)
    ),
    "70% zeros": lambda rng, n: rng.gamma(0.8, 6, n) * (rng.random(n) > 0.7),
    "a capped Pareto": lambda rng, n: np.minimum(1 + rng.pareto(1.5, n), 60),
    "small counts": lambda rng, n: rng.poisson(3, n).astype(float),
    "wide counts": lambda rng, n: rng.negative_binomial(0.5, 0.001, n).astype(float),
    "a large offset": lambda rng, n: 1e4 + rng.normal(size=n),
    "an inner atom": lambda rng, n: np.where(rng.random(n) < 0.1, np.pi, rng.gamma(3, 3, n)),
    "a tight body, a long tail": lambda rng, n: np.where(
        rng.random(n) < 0.02, 100 * rng.lognormal(0.5, 0.7, n), rng.normal(100, 1, n)
    ),
    "both signs": lambda rng, n: 2 + rng.standard_t(5, n),
}
