"""Small hard inputs with known answers: ends, atoms, far tails and moments that don't exist."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import mqjax as mq
from mqjax import bases
from mqjax._distribution.pointwise import pair_from_bits
from tests.oracles import exhaustive, mostly_float32, mostly_float64

INF, NAN = np.inf, np.nan
NORMAL_IQR = 2 * special.ndtri(0.75)
ROWS = {
    "4p": (0, [2, 0, 0, 0, 0, 0]),
    "exponential of mean 2": (0, [0, 2 * np.log(3), 0, 0, 0, 0]),
    "normal": (0, [0, 0, NORMAL_IQR, 0, 0, 0]),
    "cauchy": (0, [0, 0, 0, 2, 0, 0]),
    "point mass": (7, [0, 0, 0, 0, 0, 0]),
    "zero inflated": (0, [0, 0, 0, 0, np.log(3), 0]),
    "atom in the middle": (1, [0, 0, 0, 0, np.log(3), 0.5]),
    "nearly an atom": (0, [1e-9, 0, 0, 0, np.log(3), 0]),
    "failed": (NAN, [NAN] * 6),
}
BASIS = bases.Uniform() + bases.Exponential() + bases.Normal() + bases.StudentT(1)
BASIS += bases.UpperTail(bases.Exponential(), 0.7) + bases.LowerTail(bases.Uniform(), 0.2)


def check(method, dtype, table):
    """`table` maps a row to its {argument: result}. All go through one compiled program, beside a failed row."""
    dist = mq.MixtureQuantile(BASIS, *map(np.array, zip(*ROWS.values(), strict=True)))
    arguments = np.full((8, len(ROWS)), 0.5)
    for name, pairs in table.items():
        arguments[: len(pairs), list(ROWS).index(name)] = list(pairs)
    found = np.asarray(getattr(dist, method)(arguments))
    assert found.dtype == dtype
    assert np.isnan(found[:, -1]).all()
    for name, pairs in table.items():
        own = found[: len(pairs), list(ROWS).index(name)]
        assert_allclose(own, list(pairs.values()), rtol=1e-9 if dtype is np.float64 else 1e-4, err_msg=name)


def test_quantiles(dtype):
    table = {
        "4p": {0: 0, 0.25: 1, 1: 4, -0.1: NAN, 1.1: NAN},
        "normal": {0: -INF, 0.5: 0, 1: INF, 1 - 2.0**-40: stats.norm.isf(2.0**-40)},
        "point mass": {0: 7, 1: 7},
        "atom in the middle": {0: 0, 0.2: 1, 0.7: 1, 0.85: 1 + np.log(2)},
    }
    check("icdf", dtype, table)
    check("isf", dtype, {"normal": {1e-20: 9.262340089798408, 0: INF}, "cauchy": {1e-30: 1e30 / np.pi}})


@mostly_float64
def test_cdf(dtype):
    table = {
        "4p": {-3: 0, 2: 0.5, 7: 1, 0: 0, 4: 1, -INF: 0, INF: 1, NAN: NAN},
        "exponential of mean 2": {-1: 0, 1e-30: 5e-31},
        "normal": {-INF: 0, INF: 1, 0: 0.5, -1e30: 0, 1e30: 1},
        "cauchy": {-1e30: 1e-30 / np.pi},
        "point mass": {6.9: 0, 7: 1},
        "zero inflated": {-1e-30: 0, 0: 0.7, 1e-30: 0.7, np.log(2): 0.85},
        "atom in the middle": {0.5: 0.1, 1 - 2.0**-20: 0.2 - 0.2 * 2.0**-20, 1: 0.7},
        "nearly an atom": {1e-9: 0.5, 1.38e-9: 0.69, 1e-8: 0.7 + 0.3 * 8.6e-9},
    }
    check("cdf", dtype, table)


@mostly_float32
def test_log_prob(dtype):
    table = {
        "4p": {0: -np.log(4), 4: -np.log(4), 4.001: -INF, INF: -INF},
        "exponential of mean 2": {-1: -INF, 0: -np.log(2), 1e6: -5e5 - np.log(2), INF: -INF},
        "normal": {x: stats.norm.logpdf(x) for x in (0, 12, -1e3, 1e8, -INF)},
        "cauchy": {x: stats.cauchy.logpdf(x) for x in (0, 1e30, -1e38)},
        "point mass": {7: 0, 6.9: -INF, 7.1: -INF},
        "zero inflated": {0: np.log(0.7), 1e-30: np.log(0.3), 2: np.log(0.3) - 2, -1e-30: -INF},
        "atom in the middle": {1: np.log(0.5), 1 - 2.0**-23: np.log(0.2), 1 + 2.0**-23: np.log(0.3) - 2.0**-23},
        "nearly an atom": {1e-9: -np.log(2e-9), 1e-8: np.log(0.3) - 8.6e-9 - 6e-10},
    }
    check("log_prob", dtype, table)


def test_log_tails_go_on_where_the_probability_underflows():
    with jax.enable_x64(False):
        assert_allclose(stats.norm.logsf(12), -75.41067, atol=1e-5)
        table = {"normal": {x: stats.norm.logsf(x) for x in (12, 1e4, -5, INF)}, "4p": {4: -INF, 0: 0}}
        check("log_sf", np.float32, table)


@mostly_float32
def test_crps(dtype):
    table = {
        "4p": {-3: 13 / 3, 2: 1 / 3, 7: 13 / 3, INF: INF},
        "exponential of mean 2": {-1: 2, 1e6: 1e6 - 3},
        "normal": {0: (np.sqrt(2) - 1) / np.sqrt(np.pi), -1e20: 1e20},
        "cauchy": {0: np.log(4) / np.pi, 1e30: 1e30, -1e30: 1e30},
        "point mass": {7: 0, 4: 3, 9: 2},
        "zero inflated": {0: 0.3**2 / 2},
    }
    check("crps", dtype, table)


@mostly_float64
def test_moments_that_do_not_exist_are_infinite_or_nan(dtype):
    """Tail indices on each threshold and just inside it, where quadrature alone can't tell them apart."""
    xi, df = np.array([0.249, 0.25, 1 / 3, 0.499, 0.5, 0.99, 1]), np.array([1, 2, 3, 4, 4.01])
    basis = bases.GeneralizedPareto(xi) + bases.StudentT(df) + bases.LowerTail(bases.GeneralizedPareto(1), 0.5)
    frozen = [*map(stats.genpareto, xi), *map(stats.t, df)]
    spreads = [each.ppf(0.75) - each.ppf(0.25) for each in frozen]
    dist = mq.MixtureQuantile(basis, 0.0, np.r_[np.diag([*spreads, 1]), np.zeros((1, len(basis)))])
    mean, variance, skewness, kurtosis = np.array([each.stats("mvsk") for each in frozen]).T
    tolerance = 1e-7 if dtype is np.float64 else 2e-3  # rounding ξ = 0.249 to float32 costs 250 times its share
    assert_allclose(dist.mean(), [*mean[:7], NAN, 0, 0, 0, 0, -INF, 0], rtol=tolerance, atol=tolerance)
    assert_allclose(dist.variance(), [*variance[:4], INF, INF, INF, NAN, INF, *variance[9:], INF, 0], rtol=tolerance)
    assert_allclose(dist.skewness(), [*skewness[:2], *[NAN] * 8, 0, 0, NAN, NAN], rtol=tolerance, atol=tolerance)
    expected = [kurtosis[0], INF, INF, INF, NAN, NAN, NAN, NAN, NAN, INF, INF, kurtosis[-1], NAN, NAN]
    assert_allclose(dist.kurtosis(), expected, rtol=tolerance)


def test_summaries_of_heavy_and_flat_members():
    dist = mq.MixtureQuantile(BASIS, *map(np.array, zip(*ROWS.values(), strict=True)))[2:7]
    normal = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    expected = [[0, NAN, 7, 0.3, 1.2], [normal, INF, 7, 1 + np.log(30), 2 + np.log(30)], [INF, INF, 7, INF, INF]]
    assert_allclose(dist.cvar([0, 0.99, 1]), expected, rtol=1e-9, atol=1e-12)
    assert_allclose(dist.entropy(), [stats.norm.entropy(), np.log(4 * np.pi), -INF, -INF, -INF], rtol=1e-9)
    assert_allclose(dist.l_moments(2)[:3], [[0, np.pi**-0.5], [NAN, INF], [7, 0]], rtol=1e-9, atol=1e-12)


@exhaustive
def test_expectiles_of_heavy_and_flat_members():
    dist = mq.MixtureQuantile(BASIS, *map(np.array, zip(*ROWS.values(), strict=True)))[2:7]
    assert_allclose(dist.expectile([0, 0.5]), [[-INF, -INF, 7, 0, 0], [0, NAN, 7, 0.3, 1.2]], rtol=1e-9, atol=1e-12)


def test_sampling_reaches_both_far_tails_and_stays_finite():
    with jax.enable_x64(False):
        top = np.iinfo(np.uint32).max
        p, q = pair_from_bits(jnp.array([[0, 0, top], [0, 0, top], [0, 1, 0]], jnp.uint32), jnp.float32)
        assert_array_equal([p[0], q[1], p[2]], [2.0**-66, 2.0**-66, 0.5])
        dist = mq.MixtureQuantile(bases.StudentT([0.1, 1e6]), 0.0, np.diag([1, NORMAL_IQR]))
        heavy, normal = np.asarray(dist.sample(jax.random.key(0), (200_000,))).T
    assert np.abs(heavy).max() == np.finfo(np.float32).max
    assert stats.kstest(normal, "norm").pvalue > 0.01
    assert abs(stats.spearmanr(heavy, normal).statistic) < 0.01
