"""Distributions through stated quantiles. SciPy's laws are the oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import mqjax as mq
from tests import packages

pd = packages.optional("pandas")

INF = np.inf
DECILES = np.arange(1, 10) / 10
HUB = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
LAWS = [
    stats.norm(),
    stats.lognorm(0.5),
    stats.gamma(2),
    stats.t(5),
    stats.gumbel_r(),
    stats.beta(2, 5),
    stats.genextreme(-0.2),
    stats.skewnorm(-4),
]


def quantiles_of_laws(p):
    return np.array([law.ppf(p) for law in LAWS])


@pytest.mark.parametrize(("stated", "asked", "limit"), [(DECILES, [0.01, 0.99], 0.09), (HUB, [0.001, 0.999], 0.04)])
def test_pairs_are_returned_and_tails_are_near_the_truth(stated, asked, limit, dtype):
    q = quantiles_of_laws(stated).astype(dtype)
    fit = jax.jit(jax.vmap(lambda row: mq.autofit_quantiles(stated, row)))(q)
    rounding = 50 * np.finfo(dtype).eps
    assert fit.ok.all() and fit.dist.loc.dtype == dtype
    assert_allclose(fit.dist.quantile(stated).T, q, rtol=rounding, atol=rounding)
    assert_allclose(fit.dist.cdf(q.T).T, np.broadcast_to(stated, q.shape), rtol=rounding)
    truth = quantiles_of_laws(asked)
    assert np.abs((fit.dist.quantile(asked).T - truth) / (truth - quantiles_of_laws([0.5]))).mean() < limit


def test_a_normal_law_is_recovered_exactly_and_so_is_an_exponential_tail():
    dist = mq.autofit_quantiles(DECILES, stats.norm(1, 2).ppf(DECILES)).dist
    x = np.array([-30, -3, 1, 2.5, 20])
    assert_allclose(dist.log_prob(x), stats.norm(1, 2).logpdf(x), rtol=1e-9)
    assert_allclose([dist.mean(), dist.variance(), dist.entropy()], [1, 4, stats.norm(1, 2).entropy()], rtol=1e-7)
    dist = mq.autofit_quantiles(DECILES, stats.expon.ppf(DECILES), tails="exponential").dist
    assert_allclose(dist.isf(np.array([1e-3, 1e-30])), -np.log([1e-3, 1e-30]), rtol=1e-9)


@pytest.mark.parametrize("tails", ["estimated", "exponential"])
@pytest.mark.parametrize("support", [(-INF, INF), (0, 30)])
def test_every_method_agrees_with_the_quantile_function(tails, support):
    dist = mq.autofit_quantiles(DECILES, stats.lognorm(0.8).ppf(DECILES), tails=tails, support=support).dist
    p = np.array([1e-6, 0.01, 0.13, 0.5, 0.77, 0.95, 1 - 1e-6])
    x = dist.quantile(p)
    assert_allclose(dist.cdf(x), p, rtol=1e-7)
    slopes = jax.jit(jax.vmap(jax.grad(dist.icdf)))(p)
    assert_allclose(dist.quantile_density(p), slopes, rtol=1e-6)
    assert_allclose(dist.pdf(x), 1 / slopes, rtol=1e-6)
    assert_array_equal(dist.support(), support)
    z = np.linspace(-8, 8, 8001)
    values = np.asarray(dist.quantile(stats.norm.cdf(z)))
    assert dist.mean() == pytest.approx(integrate.simpson(values * stats.norm.pdf(z), x=z), rel=1e-6)


def test_ties_are_atoms_and_ends_are_bounds(dtype):
    p = [0, 0.05, 0.1, 0.3, 0.5, 0.6, 0.9, 1]
    dist = mq.autofit_quantiles(p, np.array([0, 0, 0, 1.7, 3.3, 3.3, 8, 9], dtype)).dist
    atoms = np.array([0, 3.3], dtype)
    assert (dist.cdf(atoms) >= np.array([0.1, 0.6], dtype)).all()
    assert_allclose(dist.pdf(atoms), 0.1, rtol=1e-4)
    assert_array_equal(dist.quantile([0, 0.02, 0.1, 0.5, 0.55, 0.6, 1]), [0, 0, 0, *[atoms[1]] * 3, 9])
    assert_array_equal(np.isfinite(dist.log_prob(np.array([-0.1, 0.1, 9, 9.1], dtype))), [False, True, True, False])
    assert dist.entropy() == -INF


def test_rows_with_little_in_them():
    rows = [[2, np.nan, 6], [np.nan, 3, 6], [4, 4, 4], [np.nan, 3, np.nan], [np.nan] * 3]
    with pytest.warns(mq.FitWarning, match="2 EMPTY.*two levels"):
        fit = mq.autofit_quantiles([0, 0.5, 1], rows, nan_policy="omit")
    assert_array_equal(fit.dist.quantile([0.5, 1]).T[:3], [[4, 6], [3, 6], [4, 4]])
    assert fit.dist[1].quantile(0.01) < 3 and np.isnan(fit.dist.loc[3:]).all()


def test_missing_levels_in_any_order_equal_leaving_them_out():
    q = stats.gamma(2).ppf(HUB)
    order = np.random.default_rng(0).permutation(len(HUB))
    kept = np.arange(len(HUB)) % 3 > 0
    expected = mq.autofit_quantiles(HUB[kept], q[kept]).dist.quantile([0.001, 0.42, 0.999])

    def found(p, q):
        return mq.autofit_quantiles(p, q, nan_policy="omit").dist.quantile([0.001, 0.42, 0.999])

    for function in (found, jax.jit(found)):
        assert_allclose(function(HUB[order], np.where(kept, q, np.nan)[order]), expected, rtol=1e-12)


def test_gradients_match_differences_and_a_bad_row_spoils_none():
    def risk(q):
        fit = mq.autofit_quantiles(DECILES, q, support=(0, INF))
        return jnp.where(fit.ok, fit.dist.cvar(0.8) + fit.dist.log_prob(0.2) + fit.dist.crps(3.0), 0).sum()

    good = stats.gamma(2).ppf(DECILES)
    q = np.stack([good, good[::-1], np.where(DECILES == 0.5, np.nan, good), np.maximum(good - 1, 0)])
    run = jax.jit(jax.value_and_grad(risk))
    gradient = run(q)[1]
    step = np.zeros_like(q)
    step[0] = 1e-6 * np.random.default_rng(0).normal(size=len(good))
    assert (gradient * step).sum() == pytest.approx(float(run(q + step)[0] - run(q - step)[0]) / 2, rel=1e-6)
    assert not gradient[1:3].any() and np.isfinite(gradient).all()


def test_a_crossed_row_is_flagged_and_labels_are_kept():
    table = pd.DataFrame([[1, 2, 4], [1, 3, 2], [1, 2, INF]], index=["a", "b", "c"], columns=[0.1, 0.5, 0.9])
    with pytest.warns(mq.FitWarning, match="quantiles cross.*np.sort") as caught:
        fit = mq.autofit_quantiles(table.columns, table)
    assert caught[0].filename == __file__
    assert fit.to_frame()["status"].to_dict() == {"a": "OK", "b": "INVALID_ARGUMENT", "c": "NON_FINITE"}
    assert "returns everything that was stated" in fit[0].summary()


@pytest.mark.parametrize(
    ("p", "q", "options", "message"),
    [
        ([10, 50, 90], [1, 2, 3], {}, "divide percents by 100"),
        ([0.1, 0.5, 0.9], [1, 3, 2], {}, "must not fall.*np.sort"),
        ([0.1, 0.5, 0.5], [1, 2, 3], {}, "only one value"),
        ([0.1, 0.9], [-1, 2], {"support": (0, INF)}, "outside the support"),
        ([0.1, 0.9], [1, np.nan], {}, "nan_policy='omit'"),
        ([0.1, 0.9], [1, 2, 3], {}, "last axis"),
        ([0.1, 0.9], [1, 2], {"tails": "normal"}, "'estimated' or 'exponential'"),
    ],
)
def test_errors(p, q, options, message):
    with pytest.raises(ValueError, match=message):
        mq.autofit_quantiles(p, q, **options)


def test_values_labelled_in_another_order_than_the_levels_are_refused():
    with pytest.raises(ValueError, match="not the levels of p in their order"):
        mq.autofit_quantiles([0.1, 0.9], pd.Series([1.0, 1.0], index=[0.9, 0.1]))


def test_random_rows_rise_and_are_equivariant(dtype):
    rng = np.random.default_rng(0)
    steps = rng.lognormal(0, 2, (300, len(DECILES))) * (rng.random((300, len(DECILES))) > 0.2)
    q = steps.cumsum(1).astype(dtype)
    p = stats.norm.cdf(np.linspace(-5, 5, 101))
    found = np.asarray(mq.autofit_quantiles(DECILES, q).dist.quantile(p))
    assert np.isfinite(found).all() and (np.diff(found, axis=0) >= 0).all()
    mirrored = mq.autofit_quantiles(DECILES, -4 * q[:, ::-1]).dist.quantile(1 - p)
    assert_allclose(-mirrored / 4, found, rtol=3e4 * np.finfo(dtype).eps ** 0.9, atol=3e4 * np.finfo(dtype).eps ** 0.9)


def test_the_flu_forecasts(data_folder, dtype):
    long = pd.read_csv(data_folder / "flu_forecasts.csv.gz")
    table = long.pivot(index=["location", "horizon"], columns="level", values="value")
    observed = long.groupby(["location", "horizon"])["observed"].first().to_numpy()
    fit = mq.autofit_quantiles(table.columns, table, support=(0, INF))
    assert fit.ok.all() and len(fit.labels) == 265
    assert_allclose(fit.dist.quantile(HUB).T, table, rtol=50 * np.finfo(dtype).eps)
    assert (fit.dist.cdf(0) >= np.where(table == 0, HUB, 0).max(1)).all()
    for score in (fit.dist.log_prob(observed), fit.dist.crps(observed)):
        assert_array_equal(np.isfinite(score), np.isfinite(observed))


def test_a_lone_value_on_a_bound_is_returned_exactly_and_keeps_its_mass(dtype):
    outer = np.linspace(0.005, 0.2, 40).astype(dtype)
    levels = np.column_stack([outer, np.full_like(outer, 0.5), 1 - outer])
    dist = mq.autofit_quantiles(levels, np.array([0, 3, 10], dtype), support=(0, 10)).dist
    assert_array_equal(dist.icdf(levels.T), np.broadcast_to([[0], [3], [10]], (3, 40)))
    assert (dist.cdf(0) >= outer).all()
    assert (dist.pdf(10) >= 1 - levels[:, 2]).all()
    assert_allclose(dist.cdf(0), outer, rtol=1e3 * np.finfo(dtype).eps)


def test_a_missing_value_hides_no_second_value_of_a_level():
    q = np.array([[1, 2, np.nan, 4, 5], [1, 2, np.nan, 2, 5]])
    with pytest.warns(mq.FitWarning, match="1 of 2"):
        fit = mq.autofit_quantiles([0.1, 0.5, 0.5, 0.5, 0.9], q, nan_policy="omit")
    assert list(fit.status) == [mq.Status.INVALID_ARGUMENT, mq.Status.OK]
