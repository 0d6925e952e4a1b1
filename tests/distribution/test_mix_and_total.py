"""Pools and sums against closed forms, and the results of all the arithmetic in the rest of the library."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions import constraints
from scipy import integrate, stats

import mqjax as mq
from examples import forecasts_to_total
from mqjax import bases
from mqjax._distribution.tables.result import as_distribution
from mqjax._distribution.tables.table import Table
from mqjax._runtime import device
from mqjax.numpyro import QuantileDistribution
from tests import packages, sums
from tests.distribution.test_arithmetic import like, normal

plt = packages.optional("matplotlib.pyplot")

INF = np.inf
LEVELS = np.array([0.001, 0.1, 0.5, 0.9, 0.999])
DECILES = np.arange(1, 10) / 10


def exponentials(count, dtype=np.float64):
    return like(bases.Exponential(), stats.expon(), dtype) * np.ones(count, dtype)


def test_two_far_normals_make_two_modes(dtype):
    pool = mq.mix(normal(0, 1, dtype) + np.array([0, 10], dtype))
    assert pool.quantile(0.05) == pytest.approx(-1.28155, abs=2e-5)
    x = np.array([-3, 0, 2, 8, 10, 14])
    assert_allclose(pool.pdf(x), stats.norm.pdf(x[:, None], [0, 10]).mean(1), rtol=1e-3)
    assert_allclose([pool.mean(), pool.variance()], [5, 26], rtol=1e-5)


def test_many_heavy_members_under_jit_and_vmap(dtype):
    rng = np.random.default_rng(0)
    loc, scale, weights = rng.normal(0, 5, (2, 40)), rng.lognormal(size=(2, 40)), rng.dirichlet(np.ones(40), 2)
    members = like(bases.StudentT(1.5), stats.t(1.5), dtype) * scale.astype(dtype) + loc.astype(dtype)
    pools = jax.jit(jax.vmap(mq.mix))(members, weights)
    x = np.asarray(pools.quantile(LEVELS), float)[..., None]
    assert_allclose((stats.t.sf(x, 1.5, loc, scale) * weights).sum(-1).T, [1 - LEVELS] * 2, rtol=1e-3)
    assert_allclose(pools.mean(), (loc * weights).sum(-1), atol=0.01)
    assert (pools.variance() == INF).all()
    assert_allclose(mq.mix(members, weights, axis=1).quantile(LEVELS), x[..., 0], rtol=1e-4)


def test_a_pool_keeps_atoms_gaps_and_bounds_and_leaves_out_failures():
    uniform = like(bases.Uniform(), stats.uniform())
    members = [normal(0, 1).clip(0, 1), uniform + 3, uniform * 0 + 0.5, uniform + np.nan]
    pool = mq.mix(members, [2, 1, 1, 0])
    assert_allclose(pool.pdf([0, 0.5, 1, 2, 3.5]), [0.25, 0.25, stats.norm.sf(1) / 2, 0, 0.25], atol=1e-6)
    assert_allclose(pool.support(), [0, 4], atol=1e-12)
    assert np.isnan(mq.mix(members).mean())
    assert np.isfinite(mq.mix(uniform + np.array([0, 0.5])).entropy())


@pytest.mark.parametrize("count", [1, 10, 101])
def test_independent_exponentials_add_up_to_a_gamma(count, dtype):
    total = mq.total(exponentials(count, dtype))
    assert_allclose(total.quantile(LEVELS), stats.gamma(count).ppf(LEVELS), rtol=1e-3)
    assert total.mean() == pytest.approx(count, rel=1e-4)
    assert_allclose(total.support(), [0, INF], atol=1e-4)


def test_heavy_tails_and_unlike_scales(dtype):
    scales = np.geomspace(0.01, 100, 10).astype(dtype)
    total = jax.jit(mq.total)(scales * like(bases.StudentT(1), stats.cauchy(1), dtype))
    assert_allclose(total.quantile(LEVELS), stats.cauchy(scales.sum(), scales.sum()).ppf(LEVELS), rtol=2e-3)
    assert np.isnan(total.mean())


def test_rare_claims_keep_the_chance_of_none(dtype):
    claims = mq.MixtureQuantile(bases.UpperTail(bases.Exponential(), 0.95), np.zeros(10, dtype), [np.log(3)])
    total = mq.total(claims)
    assert total.pdf(0) == pytest.approx(0.95**10, rel=1e-5)
    x = np.array([0.1, 1, 5, 12])
    counts = np.arange(1, 11)
    assert_allclose(total.sf(x), stats.gamma.sf(x[:, None], counts) @ stats.binom.pmf(counts, 10, 0.05), rtol=1e-3)
    assert_allclose(mq.total([claims[0], normal(2, 1, dtype) * 0 + 2]).pdf(2), 0.95, rtol=1e-5)


@pytest.mark.parametrize("kind", sums.KINDS, ids=lambda kind: kind.__name__)
def test_awkward_members_match_their_exact_laws(kind):
    """`python run.py bench sums awkward` runs many more seeds."""
    draws = [partial(kind, members=7)] if kind is sums.total_of_many_modes else [kind] * 3
    with jax.enable_x64(False):
        cases = [draw(np.random.default_rng(seed), np.float32) for seed, draw in enumerate(draws)]
        worst = sums.Errors(*np.max([sums.errors(case) for case in cases], 0))
    assert worst.cdf < 0.002 and worst.tail < 0.02 and worst.atom < 0.01


def test_far_modes_limits_and_counts_in_float32():
    with jax.enable_x64(False):
        member = mq.mix(sums.normals([0, 1000], [1, 50], np.float32), [0.99, 0.01])
        assert_allclose(mq.total([member] * 2).quantile([0.99, 0.999]), [1000, 1084.548], rtol=1e-4)
        assert mq.total([member] * 10).quantile(0.9) == pytest.approx(8.178, rel=1e-3)

        law = stats.lognorm(1, scale=np.exp(2.5))
        paid = mq.total([(normal(2.5, 1, np.float32).exp() - 15).clip(0, 20)] * 2)
        none, limit = law.cdf(15), law.sf(35)
        both_inside = integrate.quad(lambda x: law.pdf(x + 15) * law.sf(35 - x), 0, 20)[0]
        assert paid.sf(20) == pytest.approx(limit * (1 - none) + both_inside, rel=1e-4)
        assert_allclose(paid.pdf([0, 20, 40]), [none**2, 2 * none * limit, limit**2], rtol=1e-4)
        assert_array_equal(paid.support(), [0, 40])

        geometric = (exponentials(6, np.float32) / np.log(20) - 0.5).round()
        large = mq.total(geometric, weights=[3e6, 1, 0, 0, 0, 0])
        assert_allclose(large.pdf(3e6 + np.arange(-1, 3)), 0.0475 * stats.nbinom(1, 0.95).pmf(range(-1, 3)), atol=1e-6)

        counts = mq.total(geometric)
        assert_allclose(counts.pdf(np.arange(7)), stats.nbinom(6, 0.95).pmf(np.arange(7)), rtol=1e-4)
        assert counts.isf(1e-20) % 1 == 0 and counts.pdf(0.5) == 0 and counts.support()[1] == INF


def test_extreme_scales_and_shares_in_float32():
    with jax.enable_x64(False):
        narrow = sums.normals([0, 200], [1, 1e-6], np.float32)
        assert_allclose(mq.mix(narrow).quantile([0.6, 0.9, 1 - 1e-9]), 200, rtol=1e-6)
        assert mq.mix(narrow, np.exp([-120, -121])).cdf(100) == pytest.approx(1 / (1 + np.exp(-1)), rel=1e-5)
        for scale, centre in ((1e34, 0), (1e-30, 0), (1, 1e5)):
            total = mq.total(sums.normals([centre] * 2, [scale] * 2, np.float32))
            x = np.float32(2 * centre + scale * np.array([-4, -1, 0.25, 3.25]))
            assert_allclose(total.cdf(x), stats.norm.cdf(x, 2 * centre, scale * 2**0.5), rtol=3e-3)


def test_weights_of_either_sign_their_gradients_and_failed_members(dtype):
    """The last member has failed, which matters only to the portfolio that holds it."""
    means, deviations = np.array([1, -2, 0.5, np.nan]), np.array([1, 3, 2, 1.0])
    weights = np.array([[1, -0.5, 2, 0], [0, 1, -1, 0], [1, 1, 1, 1]], dtype)

    def risk(weights):
        return mq.total(sums.normals(means, deviations, dtype), weights=weights).quantile(0.01)

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(risk)))(weights)
    held = weights[:2, :3]
    spread = np.linalg.norm(held * deviations[:3], axis=1)
    score = stats.norm.ppf(0.01)
    assert_allclose(found[:2], held @ means[:3] + score * spread, rtol=1e-4)
    assert_allclose(slopes[:2, :3], means[:3] + score * held * deviations[:3] ** 2 / spread[:, None], atol=5e-3)
    assert np.isnan(found[2]) and np.isfinite(slopes).all()


def test_atoms_that_coincide_share_out_their_gradient():
    """The mean of a total is the sum of the means, so its slope in each limit is that limit's probability."""
    excesses = exponentials(3) * np.array([1, 2, 3]) - 1

    def mean(limits):
        return mq.total(excesses.clip(0, limits)).mean()

    assert_allclose(jax.jit(jax.grad(mean))(np.full(3, 2.0)), np.exp(-3 / np.array([1, 2, 3])), rtol=1e-3)


def test_a_table_that_misses_its_tolerance_fails_alone():
    tables = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), Table.of_zero(np.float64))
    tables = tables._replace(error=jnp.array([1e-3, 0.01]))
    with pytest.warns(mq.FitWarning, match="1 of the 2 totals"):
        assert_array_equal(as_distribution(tables, "total", False).quantile(0.5), [0, np.nan])
    with pytest.raises(ValueError, match="separate modes"):
        as_distribution(jax.tree.map(lambda leaf: leaf[1], tables), "total", False)


def test_limits_and_whole_numbers_keep_the_mean_of_their_sum():
    for members in (exponentials(10).clip(upper=1), exponentials(10).round()):
        assert mq.total(members).mean() == pytest.approx(float(members.mean().sum()), rel=1e-3)


def test_a_list_of_batches_on_other_bases():
    total = mq.total([normal(0, 1) * np.array([1.0, 2]), exponentials(())])
    assert_allclose(total.quantile(LEVELS), stats.exponnorm([1, 0.5], scale=[1, 2]).ppf(LEVELS[:, None]), atol=1e-3)


@pytest.mark.parametrize("correlation", [-0.2, 0.5, 1.0])
def test_a_gaussian_copula_of_normals(correlation, dtype):
    matrix = np.where(np.eye(4) > 0, 1, correlation)
    scales = np.array([1, 2, 3, 4], dtype)
    total = mq.total(normal(1, 1, dtype) * scales, matrix)
    deviation = np.sqrt(scales @ matrix @ scales)
    assert_allclose(total.quantile(LEVELS), stats.norm(10, deviation).ppf(LEVELS), atol=2e-3 * deviation)


def test_a_copula_of_skewed_members_lies_between_its_limits():
    members = exponentials(4)
    assert_allclose(mq.total(members, np.eye(4)).quantile(LEVELS), stats.gamma(4).ppf(LEVELS), rtol=0.01)
    assert_allclose(mq.total(members, "comonotone").quantile(LEVELS), 4 * stats.expon.ppf(LEVELS), atol=1e-12)


@pytest.mark.parametrize("kind", ["stated", "clipped", "reflected"])
def test_quantiles_average_along_an_axis(kind):
    shapes = np.random.default_rng(0).uniform(1, 5, (2, 3))
    if kind == "stated":
        members = mq.autofit_quantiles(DECILES, stats.gamma(shapes[..., None]).ppf(DECILES)).dist
    elif kind == "clipped":
        members = (normal(0, 1) * shapes).clip(lower=-1)
    else:
        members = mq.MixtureQuantile(bases.Weibull(jnp.asarray(shapes[..., None])), 0.0, 1.0) * np.array([1, -1, -2])
    found = mq.barycenter(members, [1, 2, 1], axis=-1).quantile(LEVELS)
    assert_allclose(found, members.quantile(LEVELS) @ np.array([0.25, 0.5, 0.25]), atol=1e-4)


REDUCTIONS = {
    "mix": lambda members, theta: mq.mix(members, theta[:3]),
    "independent": lambda members, theta: mq.total(members),
    "copula": lambda members, theta: mq.total(members, jnp.where(np.eye(3) > 0, 1, theta[0] / 2)),
}


@pytest.mark.parametrize("name", REDUCTIONS)
def test_gradients_match_differences(name):
    def risk(theta):
        members = mq.MixtureQuantile(bases.UpperTail(bases.Exponential(), 0.3), theta[:3], theta[3:, None])
        return REDUCTIONS[name](members, theta).cvar(0.9)

    run = jax.jit(jax.value_and_grad(risk))
    theta = np.array([0.5, 1.1, 2.3, 1, 2, 3])
    step = 1e-6 * np.random.default_rng(0).normal(size=6)
    assert run(theta)[1] @ step == pytest.approx(float(run(theta + step)[0] - run(theta - step)[0]) / 2, rel=2e-3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda d: mq.total(d, "gaussian"), ValueError, "'independent', 'comonotone'"),
        (lambda d: mq.total(d, np.eye(2)), ValueError, "each of the 3 members"),
        (lambda d: mq.total(d, 2 * np.eye(3)), ValueError, "ones on its diagonal"),
        (lambda d: mq.total(d, 2 * np.eye(3) - 1), ValueError, "negative eigenvalue"),
        (lambda d: mq.total(d, axis=1), ValueError, "out of bounds"),
        (lambda d: mq.total([d, 1.0]), TypeError, "Item 1"),
        (lambda d: mq.total(d, weights=[1, np.inf, 1]), ValueError, "finite"),
        (lambda d: mq.total(d, weights=[1, 1]), ValueError, "shape"),
        (lambda d: mq.mix(d[:0]), ValueError, "at least one member"),
        (lambda d: mq.total(d[:0]), ValueError, "at least one member, but"),
        (lambda d: mq.mix(d, [1, -1, 1]), ValueError, "nonnegative"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call(exponentials(3))


def test_in_the_example_dependence_leaves_the_mean_and_raises_the_risk():
    independent, correlated, comonotone = forecasts_to_total.totals().values()
    assert_allclose([independent.mean(), correlated.mean()], comonotone.mean(), rtol=1e-3)
    assert independent.quantile(0.99) < correlated.quantile(0.99) < comonotone.quantile(0.99)
    assert comonotone.quantile(0.95) == pytest.approx(sum(row[-1] for row in forecasts_to_total.FORECASTS.values()))


def composed():
    """Every new kind of column, one inside another."""
    stated = mq.autofit_quantiles(DECILES, stats.gamma(2).ppf(DECILES), support=(0, INF)).dist
    return (np.array([1.0, -1.0]) * (1 - stated / 2).exp().clip(lower=0.2) * 10).round()


def test_results_are_saved_bit_for_bit_and_the_pinned_file_loads(tmp_path):
    dist = composed()
    mq.save(tmp_path / "composed.mq", dist)
    loaded = mq.load(tmp_path / "composed.mq")
    assert jax.tree.structure(loaded) == jax.tree.structure(dist)
    jax.tree.map(assert_array_equal, loaded, dist)
    pinned = mq.load(Path(__file__).parents[1] / "data" / "version1_arithmetic.mq")
    expected = np.round(10 * np.exp(1 - stats.gamma(2).ppf([0.9, 0.5, 0.1]) / 2))
    assert_array_equal(pinned.quantile([0.1, 0.5, 0.9]).T, [expected, -expected[::-1]])


def test_results_work_in_scores_losses_heads_plots_and_numpyro():
    dist = mq.autofit_quantiles(DECILES, stats.norm(1, 2).ppf(DECILES)).dist.clip(lower=0)
    y = np.asarray(dist.sample(jax.random.key(0), (2000,)))
    report = mq.scores(dist, y)
    assert report["ks"] < 0.03 and report["crps"] == pytest.approx(mq.nn.crps_loss(dist, y))
    assert mq.wasserstein(dist, normal(1, 2).clip(lower=0)) < 1e-6
    head = mq.nn.Head(1, dist)
    assert head(np.ones(1)).quantile(0.9) == pytest.approx(float(dist.quantile(0.9)), rel=1e-4)
    axes = mq.plot.panel(dist, y)
    assert "30.9% at 0" in axes.flat[0].get_legend().get_texts()[-1].get_text()
    plt.close("all")
    prior = QuantileDistribution(-dist)
    assert isinstance(prior.support, constraints.less_than_eq) and prior.support.upper_bound == 0
    assert prior.log_prob(0.0) == pytest.approx(stats.norm(1, 2).logcdf(0))


def test_the_accelerators_code_lowers_and_gives_the_same_total():
    def risk(q):
        stated = mq.autofit_quantiles(DECILES, q).dist
        return mq.total(stated).quantile(0.999), mq.mix(stated).round().cdf(3.0)

    q = np.tile(stats.norm(1, 2).ppf(DECILES), (4, 1))
    with device.forced(cpu=False):
        assert_allclose(jax.jit(risk)(q), [stats.norm(4, 4).ppf(0.999), stats.norm(1, 2).cdf(3.5)], rtol=1e-5)
        assert "callback" not in jax.jit(risk).trace(q).lower(lowering_platforms=("cuda",)).as_text()
