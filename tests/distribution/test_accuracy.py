"""Seeded random mixtures, against SciPy's quantiles and an independent quadrature."""

from functools import cache
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mqjax as mq
from mqjax import bases
from mqjax._numerics.level import Level
from tests import oracles
from tests.oracles import column, lower_tail, spline, upper_tail

KNOTS = [0.02, 0.3, 0.6]
CUTS = [*KNOTS, 0.1, 0.95]
LEVELS = np.array([1e-20, 1e-6, 0.02, 0.1, 0.41, 0.5, 0.77, 0.95, 0.999, 1 - 2.0**-30])
MASSES = np.array([1e-30, 1e-12, 1e-5, 0.02, 0.05, 0.1, 0.3, 0.4, 0.499999, 0.5])
PARTS = [
    (bases.Normal(), [column(stats.norm(), True)]),
    (bases.SkewT([6, 40], [1, 2]), [column(stats.t(6), True), column(stats.t(40), True, gamma=2)]),
    (bases.ISpline(KNOTS), [spline(KNOTS, 3)]),
    (
        bases.UpperTail(bases.GeneralizedPareto([-0.5, 0.18]), 0.95),
        [upper_tail(oracles.pareto(xi), 0.95) for xi in (-0.5, 0.18)],
    ),
]
OTHER_PARTS = [
    (bases.Logistic(), [column(stats.logistic(), True)]),
    (bases.Laplace(), [column(stats.laplace(), True)]),
    (bases.GEV([-0.4, 0, 0.7]), [column(stats.genextreme(-xi), True) for xi in (-0.4, 0, 0.7)]),
    (bases.LogNormal([0.1, 4]), [column(stats.lognorm(sigma)) for sigma in (0.1, 4)]),
    (bases.Weibull([0.5, 4]), [column(stats.weibull_min(k)) for k in (0.5, 4)]),
    (bases.GB2(2, 0.75, 1), [column(oracles.beta_prime(0.75, 1), power=0.5)]),
    (bases.LowerTail(bases.Uniform(), 0.1), [lower_tail(column(stats.uniform()), 0.1)]),
]


@cache
def reference():
    """Each column alone, then dense, sparse and badly scaled mixtures, with their values on the oracle's grid."""
    basis = sum((part for part, _ in PARTS[1:]), PARTS[0][0])
    columns, rng = [each for _, own in PARTS for each in own], np.random.default_rng(0)
    dense = rng.exponential(size=(30, len(basis)))
    sparse = dense * (rng.random(dense.shape) < 0.25) + np.eye(len(basis))[rng.integers(3, size=30)] * 0.1
    weights = np.r_[
        np.eye(len(basis)), dense[:5], sparse[5:20], sparse[20:] * 10 ** rng.uniform(-9, 0, (10, len(basis)))
    ]
    loc = np.r_[np.zeros(len(basis)), rng.normal(size=20), np.zeros(10)]
    grid = oracles.grid([*CUTS, *LEVELS])
    values, slopes = (weights @ each for each in oracles.evaluate(columns, grid.p, grid.q))
    return SimpleNamespace(
        basis=basis,
        columns=columns,
        loc=loc,
        weights=weights,
        grid=grid,
        values=loc[:, None] + values,
        slopes=slopes,
        smooth=(slopes > 0).all(1),
        scale=weights.sum(1),
        at_levels=loc + oracles.evaluate(columns, LEVELS, 1 - LEVELS)[0].T @ weights.T,
    )


@pytest.fixture
def case():
    return reference()


@pytest.fixture
def dist(case):
    return mq.MixtureQuantile(case.basis, case.loc, case.weights)


def assert_close(found, expected, scale, tolerance=1e-7):
    """Relative to the value, or where it is the difference of larger terms, to a millionth of their scale."""
    assert_allclose(np.asarray(found) / scale, expected / scale, rtol=tolerance, atol=1e-6 * tolerance)


def above(grid, level):
    return grid.p > level if level < 0.5 else grid.q < 1 - level


def test_partial_integrals_of_the_other_families():
    """The functionals see a family only through these, its values and its slopes."""
    basis = sum((part for part, _ in OTHER_PARTS[1:]), OTHER_PARTS[0][0])
    grid = reference().grid
    values = oracles.evaluate([each for _, own in OTHER_PARTS for each in own], grid.p, grid.q)[0]
    sides = [(1, True), (2, False)]
    integrate = jax.jit(lambda p, q: [basis._integral(Level.from_pair(p, q), *side) for side in sides])
    found = integrate(LEVELS[None], 1 - LEVELS[None])
    for (order, upper), integrals in zip(sides, found, strict=True):
        shares = np.array([above(grid, each) == upper for each in LEVELS]) * grid.weights
        expected = values * (grid.q if upper else grid.p) ** (order - 1) @ shares.T
        assert_close(integrals, expected, 1e3 * shares.sum(1))


def test_inversion_round_trips(case, dist):
    p, q = np.r_[MASSES, 1 - MASSES], np.r_[1 - MASSES, MASSES]
    x = np.r_[dist.icdf(MASSES[:, None]), dist.isf(MASSES[:, None])]
    values, slopes = (each.T @ case.weights.T for each in oracles.evaluate(case.columns, p, q))
    assert_close(x, case.loc + values, case.scale, 1e-9)

    smaller = np.minimum(p, q)[:, None]
    rounding = np.finfo(float).eps * (
        np.abs(case.loc) + np.abs(oracles.evaluate(case.columns, p, q)[0]).T @ case.weights.T
    )
    resolved = (rounding < 1e-10 * slopes * smaller) & case.smooth
    assert resolved[:, case.smooth].mean() > 0.65
    found = np.r_[dist.cdf(x[: len(MASSES)]), dist.sf(x[len(MASSES) :])]
    assert_allclose((found / smaller)[resolved], 1, rtol=1e-9)


def test_the_density_is_right_and_integrates_to_one(case):
    # ∫ pdf(x) dx, with x = Q(p) and dx from the oracle. The nodes left out hold under 1e-10 of the mass.
    nodes = np.minimum(case.grid.p, case.grid.q) > 4e-11
    members = np.flatnonzero(case.smooth)[::4]
    density = (
        mq.MixtureQuantile(case.basis, case.loc[members], case.weights[members]).pdf(case.values[members][:, nodes].T).T
    )
    ratios = density * case.slopes[members][:, nodes]
    assert_allclose(ratios @ case.grid.weights[nodes], 1, rtol=1e-7)


@oracles.exhaustive
def test_moments(case, dist):
    mean = case.values @ case.grid.weights
    second, third, fourth = ((case.values - mean[:, None]) ** power @ case.grid.weights for power in (2, 3, 4))
    assert_close(dist.mean(), mean, case.scale)
    assert_allclose(dist.variance(), second, rtol=1e-7)
    assert_close(dist.skewness(), third / second**1.5, 1e3)
    assert_close(dist.kurtosis(), fourth / second**2 - 3, 1)


def test_entropy(case, dist):
    expected = np.log(case.slopes[case.smooth]) @ case.grid.weights
    found = np.asarray(dist.entropy())
    assert_allclose(found[case.smooth], expected, rtol=0, atol=1e-7)


def test_l_moments(case, dist):
    polynomials = special.eval_sh_legendre(np.arange(12), case.grid.p[:, None])
    assert_close(dist.l_moments(12), case.values * case.grid.weights @ polynomials, 1e3 * case.scale[:, None])


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_cvar(case, dist, tail):
    shares = np.array([case.grid.weights * (above(case.grid, level) == (tail == "upper")) for level in LEVELS])
    assert_close(dist.cvar(LEVELS, tail), shares @ case.values.T / shares.sum(1, keepdims=True), case.scale)


def test_crps(case, dist):
    # Twice the integral of the pinball loss.
    expected = [
        2
        * np.where(above(case.grid, level), case.grid.q, -case.grid.p)
        * (case.values - x[:, None])
        @ case.grid.weights
        for level, x in zip(LEVELS, case.at_levels, strict=True)
    ]
    assert_allclose(dist.crps(case.at_levels), expected, rtol=1e-7)


def test_expectile(case, dist):
    # The value at each level is the expectile of the τ that balances the two sides about it.
    gaps = case.values - case.at_levels[1:-1, :, None]
    tau = np.maximum(-gaps, 0) @ case.grid.weights / (np.abs(gaps) @ case.grid.weights)
    found = jax.vmap(mq.MixtureQuantile.expectile, (0, 1), 1)(dist, tau)
    usable = (tau > 0) & (tau < 1 - 1e-8)
    assert_close(np.where(usable, found, 0), np.where(usable, case.at_levels[1:-1], 0), 1e3 * case.scale)
