"""Stated quantiles, histograms, pools and totals: their errors on known laws, and their speed, in float32.

python run.py bench evidence [tails] [buckets] [forecasts] [pools] [totals] [monte_carlo]
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, optimize, special, stats

import mqjax as mq
from benchmarks.harness import race, run_parts
from mqjax import bases

DECILES = np.arange(1, 10) / 10
HUB = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
# The first were looked at while the method was built, and the second never.
SEEN = [stats.norm(), stats.lognorm(0.5), stats.lognorm(1), stats.gamma(2), stats.t(5), stats.logistic()]
SEEN += [stats.gumbel_r(), stats.weibull_min(1.5), stats.expon(), stats.beta(2, 5)]
HELD_BACK = [stats.laplace(), stats.t(3), stats.genpareto(0.2), stats.invgauss(0.5), stats.fisk(4), stats.triang(0.3)]
HELD_BACK += [stats.johnsonsu(1, 2), stats.gamma(0.7), stats.rayleigh(), stats.exponnorm(2)]
FORECASTS = 100_000
MEMBERS = 100

Law = stats.distributions.rv_frozen


def ours(tails: str, p: np.ndarray, q: np.ndarray, asked: np.ndarray) -> np.ndarray:
    return np.asarray(mq.autofit_quantiles(p, q, tails=tails).dist.quantile(asked)).T


def straight_in(
    scale: Callable[[np.ndarray], np.ndarray], p: np.ndarray, q: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Each tail as a line through its two outermost pairs, on this scale of levels. The levels are symmetric."""
    reach = (scale(asked[1]) - scale(p[-1])) / (scale(p[-1]) - scale(p[-2]))
    return q[:, [0, -1]] + reach * (q[:, [0, -1]] - q[:, [1, -2]])


def tails() -> None:
    methods = {
        "estimated": partial(ours, "estimated"),
        "exponential": partial(ours, "exponential"),
        "normal": partial(straight_in, special.ndtri),
        "clamped": lambda p, q, asked: q[:, [0, -1]],
    }
    for title, p, asked in (("deciles", DECILES, [0.01, 0.99]), ("hub levels", HUB, [0.001, 0.999])):
        for group, laws in (("seen", SEEN), ("held back", HELD_BACK)):
            q, truth, median = (np.array([law.ppf(levels) for law in laws]) for levels in (p, asked, [0.5]))
            errors = {
                name: (method(p, q, np.array(asked)) - truth) / (truth - median) for name, method in methods.items()
            }
            listed = ", ".join(f"{name} {np.abs(error).mean():.1%}" for name, error in errors.items())
            returned = np.abs(ours("estimated", p, q, p) - q.astype(np.float32)).max()
            print(f"From {title}, {group}: {listed}; stated pairs return within {returned:.0e}")


def buckets() -> None:
    edges = np.append(0, 2.0 ** np.arange(20))
    for shape in (0.5, 1, 2, 5, 10, 20):
        law = stats.gamma(shape, scale=(30 / shape * 2 ** np.linspace(0, 1, 16))[:, None])
        counts = np.round(1e4 * np.diff(law.cdf(edges)))
        errors = np.abs(mq.autofit_histogram(edges, counts).dist.quantile([0.5, 0.99]).T / law.ppf([0.5, 0.99]) - 1)
        print(
            f"gamma({shape}), the worst of 16 scales: median {errors[:, 0].max():.1%}, Q(0.99) {errors[:, 1].max():.1%}"
        )


def forecasts() -> None:
    rng = np.random.default_rng(0)
    q = (rng.lognormal(3, 1, (FORECASTS, 1)) * np.exp(rng.uniform(0.1, 1, (FORECASTS, 1)) * special.ndtri(HUB))).astype(
        "f"
    )
    calls = {
        "a loop over PchipInterpolator": lambda: all(interpolate.PchipInterpolator(HUB, row) for row in q),
        "autofit_quantiles": partial(mq.autofit_quantiles, HUB, q),
        "jit(vmap(autofit_quantiles))": partial(jax.jit(jax.vmap(partial(mq.autofit_quantiles, HUB))), q),
    }
    times = race(calls, rounds=2)
    for name, seconds in times.items():
        print(f"{name}: {seconds:.2f} s, {times['a loop over PchipInterpolator'] / seconds:.0f} times as fast")


def like(basis: bases.Basis, law: Law, count: int) -> mq.MixtureQuantile:
    weight = np.ptp(law.ppf([0.25, 0.75]))
    start = law.support()[0] if np.isfinite(law.support()[0]) else law.median()
    return mq.MixtureQuantile(basis, np.full(count, start), [weight])


def pools() -> None:
    rng = np.random.default_rng(0)
    for count in (2, 20, 2000):
        for basis, law in ((bases.Normal(), stats.norm()), (bases.StudentT(2), stats.t(2))):
            loc, scale = rng.normal(0, 5, count), rng.lognormal(size=count)
            x = np.asarray(mq.mix(like(basis, law, count) * scale + loc).quantile([0.001, 0.999]), float)
            beyond = np.array([law.cdf((x[0] - loc) / scale).mean(), law.sf((x[1] - loc) / scale).mean()])
            print(f"{count} of {basis.names[0]}: the tail probability is off by {np.abs(beyond / 0.001 - 1).max():.4%}")


def rare_claims(level: float) -> float:
    counts = np.arange(1, MEMBERS + 1)
    masses = stats.binom.pmf(counts, MEMBERS, 0.02)
    return optimize.brentq(lambda x: masses @ stats.gamma.sf(x, counts) - (1 - level), 0, 100)


def totals() -> None:
    levels = np.array([0.5, 0.999])
    exponentials = partial(like, bases.Exponential(), stats.expon())
    rare = mq.MixtureQuantile(bases.UpperTail(bases.Exponential(), 0.98), np.zeros(MEMBERS), np.log(3))
    scales = np.geomspace(0.01, 100, 10)
    correlation = np.where(np.eye(10) > 0, 1, 0.3)
    cases = {
        "10 exponentials": (mq.total(exponentials(10)), stats.gamma(10).ppf(levels)),
        "1,000 exponentials": (mq.total(exponentials(1000)), stats.gamma(1000).ppf(levels)),
        "10 of gamma(0.2)": (mq.total(like(bases.Gamma(0.2), stats.gamma(0.2), 10)), stats.gamma(2).ppf(levels)),
        "100 Cauchy laws": (
            mq.total(like(bases.StudentT(1), stats.cauchy(1), 100)),
            stats.cauchy(100, 100).ppf(levels),
        ),
        "100 rare claims": (mq.total(rare), np.array(list(map(rare_claims, levels)))),
        "10 normals of unlike scales, correlated": (
            mq.total(like(bases.Normal(), stats.norm(1), 10) * scales, correlation),
            stats.norm(scales.sum(), (scales @ correlation @ scales) ** 0.5).ppf(levels),
        ),
        "10 exponentials, by the identity matrix": (
            mq.total(exponentials(10), np.eye(10)),
            stats.gamma(10).ppf(levels),
        ),
        "10 geometric counts": (
            mq.total((exponentials(10) - 0.5).round()),
            stats.nbinom(10, 1 - np.exp(-1)).ppf(levels),
        ),
    }
    for name, (total, truth) in cases.items():
        median, tail = np.asarray(total.quantile(levels)) / truth - 1
        print(f"{name}: median {median:+.3%}, Q(0.999) {tail:+.3%}")


def monte_carlo() -> None:
    """NumPy draws gammas directly. Its error is the root mean square over 20 runs, and falls as 1 / √draws."""
    shapes = np.random.default_rng(0).uniform(0.2, 3, MEMBERS)
    iqrs = np.diff(stats.gamma(shapes[:, None]).ppf([0.25, 0.75]))
    members = mq.MixtureQuantile(bases.Gamma(jnp.asarray(shapes[:, None])), 0.0, iqrs)
    truth = stats.gamma(shapes.sum()).ppf(0.999)
    rng = np.random.default_rng(1)

    def simulate(draws: int) -> float:
        return np.quantile(rng.standard_gamma(shapes, (draws, MEMBERS), np.float32).sum(1), 0.999)

    def summed(members: mq.MixtureQuantile) -> jax.Array:
        return mq.total(members).quantile(0.999)

    sizes = (10_000, 100_000)
    calls = {"total": partial(summed, members), "jit(total)": partial(jax.jit(summed), members)}
    errors = {name: abs(float(call()) / truth - 1) for name, call in calls.items()}
    for draws in sizes:
        name = f"{draws:,} draws"
        calls[name] = partial(simulate, draws)
        errors[name] = np.sqrt(np.mean([(simulate(draws) / truth - 1) ** 2 for _ in range(20)]))
    for name, seconds in race(calls).items():
        print(f"{name}: {seconds * 1e3:.0f} ms, with Q(0.999) off by {errors[name]:.4%}")


if __name__ == "__main__":
    run_parts(__doc__, tails, buckets, forecasts, pools, totals, monte_carlo)
