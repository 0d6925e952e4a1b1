"""Seeded random problems across losses, penalties and constraints, against Clarabel and HiGHS."""

import functools
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import mqjax as mq
from mqjax import Status, bases
from mqjax.constraints import CVaR, Linear, LMoments, Mean, Quantile, Support
from mqjax.losses import Absolute, Huber, Power, Squared
from tests.reference import pose, small_basis, workload

# Pareto columns with ξ = −1/2, 0.3 and 1 (no mean), then three spline columns.
BASIS = bases.GeneralizedPareto([-0.5, 0.3, 1]) + bases.ISpline(1, order=2)
LOSSES = [
    (Squared(), {}, np.square),
    (Absolute(), {"power": 1}, np.abs),
    (Huber(0.1), {"delta": 0.1}, lambda r: 2 * special.huber(0.1, r)),
    (Power(1.5), {"power": 1.5}, lambda r: np.abs(r) ** 1.5),
    pytest.param(Power(3), {"power": 3}, lambda r: np.abs(r) ** 3, marks=pytest.mark.exhaustive),
]
SERIES, LENGTH = 32, 40


@functools.cache
def average(start, factor=lambda p: 1):
    """Each column's mean over (start, 1), by SciPy's quadrature; 0 for the column that has none."""
    paretos = [stats.genpareto(xi) for xi in (-0.5, 0.3)]
    columns = [lambda p, f=f: f.ppf(p) / np.ptp(f.ppf([0.25, 0.75])) for f in paretos]
    columns += [lambda p: 0, lambda p: 1 - max(1 - 2 * p, 0) ** 2]
    columns += [lambda p: 2 * p**2 if p < 0.5 else 1 - 2 * (1 - p) ** 2, lambda p: max(2 * p - 1, 0) ** 2]
    pieces = [(start, max(start, 0.5)), (max(start, 0.5), 1)]
    totals = [sum(integrate.quad(lambda p, f=f: f(p) * factor(p), *ends)[0] for ends in pieces) for f in columns]
    return np.array(totals) / (1 - start)


@pytest.fixture(scope="module")
def problems():
    """Each series has its own penalties, and its own subset of the constraints; the rest have infinite bounds."""
    rng = np.random.default_rng(0)
    y = workload(SERIES, LENGTH).astype(np.float32).astype(float)
    y[np.arange(LENGTH) >= rng.integers(3, LENGTH + 9, (SERIES, 1))] = np.nan
    y[::5] = np.round(y[::5])

    def sometimes(values, otherwise):
        return np.where(rng.random(SERIES) < 0.4, values, otherwise)

    low, middle, high = np.nanquantile(y, [0, 0.5, 0.95], axis=1)
    penalties = {name: sometimes(rng.uniform(0, 1, SERIES), 0) for name in ("l1", "l2", "smoothness")}
    mean = sometimes(middle + 0.1, np.nan)
    bounds = {
        "quantile": sometimes(high + 0.3, -np.inf),
        "cvar": sometimes(high + rng.uniform(-0.2, 1, SERIES), np.inf),
        "support": sometimes(low + 0.1, -np.inf),
        "mean": (np.nan_to_num(mean, nan=-np.inf), np.nan_to_num(mean, nan=np.inf)),
        "linear": sometimes(0.5, np.inf),
    }
    for n in (3, 17):  # a CVaR below the mean
        bounds["mean"][0][n], bounds["mean"][1][n], bounds["cvar"][n] = middle[n], middle[n], middle[n] - 0.2
    return y, penalties, bounds, rng.uniform(0.2, 2, LENGTH)


def rows_of(bounds, n):
    """The inequalities of one series over (loc, *weights), built without the library's integrals."""
    mean, cvar, no_mean = np.append(1, average(0)), np.append(1, average(0.9)), np.eye(7)[3]
    rows = [
        (np.append(1, BASIS(0.95)), bounds["quantile"][n]),
        (-cvar, -bounds["cvar"][n]),
        (np.eye(7)[0], bounds["support"][n]),
        (mean, bounds["mean"][0][n]),
        (-mean, -bounds["mean"][1][n]),
        (-np.array([0, 1, 2, 0, 0, -1, 0.0]), -bounds["linear"][n]),
        (-no_mean, 0 if np.isfinite([bounds["cvar"][n], bounds["mean"][0][n]]).any() else -np.inf),
    ]
    kept = [(row, bound) for row, bound in rows if np.isfinite(bound)]
    return np.reshape([row for row, _ in kept], (-1, 7)), np.array([bound for _, bound in kept])


@pytest.mark.parametrize(("loss", "cone", "formula"), LOSSES, ids=["squared", "absolute", "huber", "1.5", "3"])
def test_objectives_and_constraints(loss, cone, formula, dtype, problems):
    y, penalties, bounds, weighting = problems
    constraints = [
        Quantile(0.95, lower=bounds["quantile"]),
        CVaR(0.9, upper=bounds["cvar"]),
        Support(lower=bounds["support"]),
        Mean(*bounds["mean"]),
        Linear([0, 1, 2, 0, 0, -1, 0], upper=bounds["linear"]),
    ]
    columns = {name: penalties[name][:, None] * (np.arange(6) < 3) for name in ("l1", "l2")}
    with warnings.catch_warnings(action="ignore", category=mq.FitWarning):
        options = penalties | columns | {"loss": loss, "weighting": weighting, "constraints": constraints}
        fit = mq.fit(y.astype(dtype), BASIS, nan_policy="omit", **options)
    loc, weights, objective, status = map(np.asarray, (fit.dist.loc, fit.dist.weights, fit.objective, fit.status))
    relative, absolute, violation = (1e-6, 1e-8, 1e-7) if dtype is np.float64 else (2e-3, 1e-3, 1e-4)
    for n in range(SERIES):
        problem = pose(y[n], BASIS, weighting=weighting, **{name: each[n] for name, each in penalties.items()})
        matrix, sides = rows_of(bounds, n)
        best = problem.clarabel(matrix=matrix, bounds=sides, **cone)
        # In float32 the other losses fail their check on one or two of these series, and say so. float64 solves all.
        if dtype is np.float32 and not isinstance(loss, Squared) and status[n] == Status.STEP_LIMIT:
            continue
        assert status[n] == (Status.INFEASIBLE if best is None else Status.OK), n
        if best is not None:
            parameters = np.append(loc[n], weights[n]).astype(float)
            x = (parameters - problem.centre * np.eye(7)[0]) / problem.scale
            expected = problem.objective(best, formula)
            assert_allclose([objective[n], problem.objective(x, formula)], expected, rtol=relative, atol=absolute)
            assert (matrix @ parameters >= sides - violation * problem.scale).all()
    assert 0 < (status == Status.INFEASIBLE).sum() < SERIES // 3
    assert (status == Status.STEP_LIMIT).sum() <= 2


def test_absolute_loss_matches_highs_beside_an_outlier_and_leaves_exact_zeros(dtype):
    y = workload(12, 101).astype(dtype)
    y[0, 0], y[1] = 1e7, 7
    fit = mq.fit(y, small_basis(), loss=Absolute(), l1=0.5)
    assert fit.ok.all() and fit.dist.loc[1] == 7
    for row, loc, weights in zip(y, np.asarray(fit.dist.loc), np.asarray(fit.dist.weights), strict=True):
        problem = pose(row, small_basis(), l1=0.5)
        best, x = problem.highs(), np.append(loc - problem.centre, weights) / problem.scale
        gap = problem.objective(x, np.abs) - problem.objective(best, np.abs)
        assert gap <= (1e-7 if dtype is np.float64 else 3e-3)
        if dtype is np.float64:
            assert_array_equal(x[1:] > 0, best[1:] > 1e-9)


def test_l_moments_and_the_lower_tail():
    y, tolerance = workload(4, 60), np.array([0, 0.01, 0.01, np.inf])
    floor = np.quantile(y, 0.1, axis=1)
    fit = mq.fit(y, BASIS, constraints=[LMoments(3, tolerance), CVaR(0.1, upper=floor, tail="lower")])
    legendre = [np.append(r == 0, average(0, lambda p, r=r: special.eval_sh_legendre(r, p))) for r in range(3)]
    lower = np.append(1, (average(0) - 0.9 * average(0.1)) / 0.1)
    signs = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    for n in range(3):
        sample, problem = stats.lmoment(y[n], [1, 2, 3], standardize=False), pose(y[n], BASIS)
        matrix = np.vstack([signs @ legendre, -lower, -np.eye(7)[3]])
        best = problem.clarabel(matrix=matrix, bounds=[*(signs @ sample - tolerance[n]), -floor[n], 0])
        assert_allclose(fit.objective[n], problem.objective(best), rtol=1e-6)
    assert fit.ok.all()


def test_support(dtype):
    y = np.array([[0, 0, 0, 0.2, 0.6, 1]] * 4 + [[7] * 6] * 2, dtype)
    lower, upper = np.array([[0, -np.inf, 2, np.nan, 0, 8], [1, np.inf, 1, 1, 9, 9]])
    with pytest.warns(mq.FitWarning, match="1 NON_FINITE.*1 INFEASIBLE"):
        fit = mq.fit(y, small_basis(), constraints=[Support(lower, upper)])
    assert_array_equal(fit.status, [0, 0, Status.INFEASIBLE, Status.NON_FINITE, 0, 0])
    first, last = map(np.asarray, fit.dist.support())
    assert first[0] == 0 and last[0] <= 1
    # The tied zeros leave only columns that start flat, so the density at 0 is rightly infinite.
    assert not fit.dist.weights[0, :3].any()
    at_zero, inside = fit.dist[0].log_prob([0, 0.5])
    assert at_zero == np.inf and np.isfinite(inside)
    assert_allclose(fit.dist.weights[1], mq.fit(y[1], small_basis()).dist.weights, atol=1e-4)
    assert_allclose([first[4:], last[4:]], [[7, 8], [7, 8]], atol=1e-5)


def test_optimal_weighting_is_feasible_generalised_least_squares():
    basis, y = bases.Logistic() + bases.Exponential(), np.random.default_rng(0).gumbel(size=80)
    p, step = np.arange(1, 81) / 81, 1e-6
    pilot = mq.fit(y, basis, weighting="normal").dist
    slope = np.asarray(pilot.quantile(p + step) - pilot.quantile(p - step))
    inverse = np.linalg.inv(np.outer(slope, slope) * (np.minimum.outer(p, p) - np.outer(p, p)))
    problem = pose(y, basis, weighting=inverse * 80 / inverse.sum())
    fit = jax.jit(lambda y: mq.fit(y, basis, weighting="optimal", nan_policy="omit"))(np.append(np.nan, y))
    assert_allclose(problem.x_of(fit.dist), problem.nnls(), rtol=1e-6)
    assert_allclose(fit.objective, problem.objective(problem.nnls()), rtol=1e-6)
