"""What each option of `mq.fit` costs under `jit(vmap)`, on the reference workload, already on the device and warm.

    python run.py bench options [--float32] [CALL ...]

The unit is tuned NumPy's time a series for the plain problem, in the same run. The error is the worst objective above
that of SciPy's nnls (of Clarabel, under a constraint), over the tolerance in docs/performance.md.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mqjax as mq
from benchmarks.harness import machine, race, timed
from benchmarks.reference_workload import BASIS, LENGTH, tuned_numpy
from tests.reference import Posed, evaluate, pose, pose_pairs, scale_of, workload

SERIES = 10_000
CHECKED = 24  # series of each call that an outside solver fits too
PERCENTILES = np.arange(1, 100) / 100
HUB_LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
CVAR_LEVEL, CVAR_BOUND = 0.95, 3.0  # it binds for three series in four

fit = partial(mq.fit, basis=BASIS, smoothness=1.0)
posed = partial(pose, basis=BASIS, smoothness=1.0)


class Call(NamedTuple):
    target: float
    function: Callable[..., object]  # of one series
    arguments: tuple[np.ndarray, ...]
    oracle: Callable[..., tuple[Posed, np.ndarray]] | None  # the problem of one series, and its optimum


def by_nnls(problem: Posed) -> tuple[Posed, np.ndarray]:
    return problem, problem.nnls()


def by_clarabel(problem: Posed, **constraints: np.ndarray) -> tuple[Posed, np.ndarray]:
    """Clarabel gets the triangle of a QR factorisation, which has the same optimum and far fewer rows."""
    q, r = np.linalg.qr(problem.design)
    small = Posed(**vars(problem) | {"design": r, "target": problem.target @ q, "weights": np.ones(len(r))})
    return problem, small.clarabel(**constraints)


def under_cvar_bound(row: np.ndarray) -> tuple[Posed, np.ndarray]:
    with jax.enable_x64(True):
        cvars = np.asarray(mq.MixtureQuantile(BASIS, 0.0, np.eye(len(BASIS))).cvar(CVAR_LEVEL))
    infinite = ~np.isfinite(cvars)
    rows = np.vstack([np.append(1, np.where(infinite, 0, cvars)), np.append(0, infinite)])
    return by_clarabel(posed(row), matrix=-rows, bounds=np.array([-CVAR_BOUND, 0]))


def make_calls(y: np.ndarray) -> dict[str, Call]:
    rng = np.random.default_rng(0)
    lengths = rng.integers(200, LENGTH + 1, (len(y), 1))
    ragged = np.where(np.arange(LENGTH) < lengths, y, np.nan)
    stated = np.quantile(y, HUB_LEVELS, axis=1).T.astype(y.dtype)
    smoothness = np.exp(rng.uniform(-2, 2, len(y))).astype(y.dtype)
    counts = rng.integers(1, 4, y.shape).astype(y.dtype)
    bound = mq.constraints.CVaR(CVAR_LEVEL, upper=CVAR_BOUND)
    omit = partial(fit, nan_policy="omit")
    return {
        "plain": Call(0.33, fit, (y,), lambda row: by_nnls(posed(row))),
        "omit": Call(0.5, omit, (y,), lambda row: by_nnls(posed(row))),
        "l1": Call(0.5, partial(fit, l1=1.0), (y,), lambda row: by_clarabel(posed(row, l1=1.0))),
        "levels": Call(
            0.5, partial(fit, levels=PERCENTILES), (y,), lambda row: by_nnls(posed(row, levels=PERCENTILES))
        ),
        "fit_quantiles": Call(
            0.5,
            lambda q: mq.fit_quantiles(HUB_LEVELS, q, BASIS, smoothness=1.0),
            (stated,),
            lambda q: by_nnls(pose_pairs(HUB_LEVELS, q.astype(float), BASIS, scale_of(q), smoothness=1.0)),
        ),
        "gradient": Call(1, jax.grad(lambda row: fit(row).dist.quantile(0.99)), (y,), None),
        "ragged": Call(1.5, omit, (ragged,), lambda row: by_nnls(posed(row))),
        "smoothness": Call(
            1.5,
            lambda row, own: fit(row, smoothness=own),
            (y, smoothness),
            lambda row, own: by_nnls(posed(row, smoothness=float(own))),
        ),
        "cvar": Call(2, partial(fit, constraints=[bound]), (y,), under_cvar_bound),
        "sample_weight": Call(
            6,
            lambda row, own: fit(row, sample_weight=own),
            (y, counts),
            lambda row, own: by_nnls(posed(row, sample_weight=own.astype(int))),
        ),
        "optimal": Call(6, partial(fit, weighting="optimal"), (y,), lambda row: by_nnls(posed_optimally(row))),
    }


def posed_optimally(row: np.ndarray) -> Posed:
    """Generalised least squares, with the slopes of a pilot fit by "normal" weighting."""
    p, step = np.arange(1, LENGTH + 1) / (LENGTH + 1), 1e-7
    slopes = (evaluate(BASIS, p + step) - evaluate(BASIS, p - step)) / (2 * step)
    slope = np.maximum(slopes @ posed(row, weighting="normal").nnls()[1:], 0.1)
    bridge = np.minimum.outer(p, p) - np.outer(p, p)
    weights = np.linalg.inv(bridge) / np.outer(slope, slope)
    return posed(row, weighting=weights * LENGTH / weights.sum())


def share_of_tolerance(call: Call, result: mq.Fit) -> float:
    relative, floor = (1e-3, 1e-6) if result.objective.dtype == np.float32 else (1e-8, 1e-10)
    shares = []
    for n in range(CHECKED):
        problem, optimum = call.oracle(*(argument[n] for argument in call.arguments))
        best = problem.objective(optimum)
        excess = problem.objective(problem.x_of(result.dist[n])) - best
        shares.append(excess / (relative * best + floor * problem.total))
    return float(np.max(shares))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("calls", nargs="*")
    arguments = parser.parse_args()
    dtype = np.float32 if arguments.float32 else np.float64
    jax.config.update("jax_enable_x64", not arguments.float32)
    y = workload(SERIES, LENGTH).astype(dtype)
    calls = make_calls(y)
    calls["direct"] = calls["plain"]._replace(target=0.25)
    peer = partial(tuned_numpy(dtype), y)

    print(f"{machine()}, {dtype.__name__}\n")
    print("| Call | Target | Cost | µs a series | Not ok | Error / tolerance | First call (s) |\n" + "|---" * 7 + "|")
    accurate = True
    for name in arguments.calls or calls:
        call = calls[name]
        function = call.function if name == "direct" else jax.jit(jax.vmap(call.function))
        run = partial(function, *map(jnp.asarray, call.arguments))
        first, result = timed(run)
        times = race({"peer": peer, "own": run}, rounds=15 if call.target < 1.5 else 7)
        failed, error = "", ""
        if call.oracle:
            share = share_of_tolerance(call, result)
            accurate &= share <= 1
            failed, error = str(np.count_nonzero(result.status)), f"{share:.0e}"
        cost, each = times["own"] / times["peer"], times["own"] / SERIES * 1e6
        print(f"| {name} | {call.target} | {cost:.2f} | {each:.0f} | {failed} | {error} | {first:.1f} |", flush=True)
    if not accurate:
        sys.exit("mqjax missed its tolerance on this device.")


if __name__ == "__main__":
    main()
