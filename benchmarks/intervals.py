"""How often the 90% limits of `quantile_interval` cover Q(0.99), and how often they warn when they don't."""

import warnings

import numpy as np
from scipy import stats

import mqjax as mq
from benchmarks.harness import run_parts
from mqjax import bases

LEVEL = 0.99
SAMPLES = 2000
VALUES = 200
BASIS = bases.Normal() + bases.StudentT(3) + bases.ISpline(5)
WITH_TAILS = BASIS + bases.GeneralizedPareto([0, 0.25, 0.5])
LAWS = {
    "Normal": stats.norm(),
    "t(3)": stats.t(3),
    "Gamma(2)": stats.gamma(2),
    "Lognormal(1)": stats.lognorm(1),
    "Generalized Pareto(0.2)": stats.genpareto(0.2),
    "Generalized Pareto(0.5)": stats.genpareto(0.5),
}


def covers(fit: mq.Fit, truth: float) -> tuple[np.ndarray, bool]:
    """Whether each series' limits hold the truth, and whether the call warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lower, upper = mq.quantile_interval(fit, LEVEL, confidence=0.9)
    return np.asarray((lower <= truth) & (truth <= upper)), bool(caught)


def coverage() -> None:
    print("law, cover, series that warn, miss with no warning, cover with the tail columns, with weighting='normal'")
    for name, law in LAWS.items():
        y = law.rvs((SAMPLES, VALUES), random_state=np.random.default_rng(0))
        truth = law.ppf(LEVEL)
        covered, warned = np.array([covers(one, truth) for one in mq.fit(y, BASIS)]).T
        others = [covers(fit, truth)[0] for fit in (mq.fit(y, WITH_TAILS), mq.fit(y, BASIS, weighting="normal"))]
        shares = [covered, warned, ~covered & ~warned, *others]
        print(name, *(f"{share.mean():.0%}" for share in shares), sep=" | ", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, coverage)
