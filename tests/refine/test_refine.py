"""`refine` against SciPy's maximum-likelihood fits and its optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mqjax as mq
from mqjax import bases
from mqjax._refine.api import refine

NORMAL_IQR = 2 * stats.norm.ppf(0.75)
slow = pytest.mark.exhaustive


def unit(basis):
    return mq.MixtureQuantile(basis, 0.0, np.ones(len(basis)))


def tight(function, start, args=(), disp=0):
    return optimize.fmin(function, start, args, xtol=1e-10, ftol=1e-13, maxiter=9999, maxfun=9999, disp=disp)


def censor(x):
    """Rows of (lower, upper]: exact, right-censored, left-censored, and binned."""
    low, high = np.quantile(x, [0.3, 0.7])
    bins = np.floor(2 * x) / 2
    lower = [x, np.minimum(x, high), np.where(x < low, -np.inf, x), bins]
    return np.stack(lower), np.stack([x, np.where(x > high, np.inf, x), np.maximum(x, low), bins + 0.5])


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)], indirect=True)
def test_normal_matches_scipy_with_every_kind_of_censoring(dtype):
    lower, upper = censor(np.random.default_rng(0).normal(40, 3, 200))
    result = refine(unit(bases.Normal()), lower, upper=upper)
    assert result.ok.all() and result.dist.loc.dtype == dtype
    for n, rows in enumerate(zip(lower, upper, strict=True)):
        data = stats.CensoredData.interval_censored(*rows)
        loc, scale = stats.norm.fit(data, loc=40, scale=3, optimizer=tight)
        found = result.dist.loc[n], result.dist.weights[n, 0] / NORMAL_IQR
        assert_allclose(found, (loc, scale), atol=3e-4 if dtype is np.float32 else 1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)], indirect=True)
def test_exponential_matches_scipy_and_bad_series_disturb_nothing(dtype):
    x = (np.random.default_rng(1).exponential(2, 100) - 5).astype(dtype)  # the start's support misses most of it
    lower, upper = (rows[:2] for rows in censor(x))
    gappy, constant = np.where(np.arange(100) < 60, x, np.nan), np.full(100, 7.0)
    others = np.stack([gappy, x, constant, np.full(100, np.nan), np.append(x[1:], np.inf)])
    lower, upper = np.concatenate([lower, others, [x]]), np.concatenate([upper, others, [np.full(100, np.inf)]])
    counts = np.ones(lower.shape)
    counts[3] = np.arange(100) % 3
    with pytest.warns(mq.FitWarning, match="3 of 8 series are not ok: 1 NON_FINITE.*2 EMPTY"):
        result = refine(unit(bases.Exponential()), lower, upper=upper, nan_policy="omit", sample_weight=counts)
    assert [mq.Status(int(code)).name for code in result.status] == [*["OK"] * 5, "EMPTY", "NON_FINITE", "EMPTY"]

    # SciPy's search over a free location stalls at the edge of the support, so it is given the known optimum.
    censored = stats.CensoredData.interval_censored(lower[1], upper[1])
    expected = [
        stats.expon.fit(x),
        stats.expon.fit(censored, floc=float(x.min()), optimizer=tight),
        stats.expon.fit(x[:60]),
        stats.expon.fit(np.repeat(x, np.arange(100) % 3)),
        (7, 0),
    ]
    found = np.stack([result.dist.loc, result.dist.weights[:, 0] / np.log(3)], axis=1)
    assert_allclose(found[:5], expected, atol=2e-4 if dtype is np.float32 else 1e-6, rtol=0)
    assert_allclose(result.objective[0], -stats.expon.logpdf(x, *expected[0]).mean(), rtol=1e-5)
    assert np.isnan(found[5:]).all()


@slow
def test_crps_matches_its_closed_form_and_a_short_search_is_flagged():
    y = np.random.default_rng(2).gamma(3, size=(2, 80))

    def crps(parameters, y):
        z = (y - parameters[0]) / parameters[1]
        return (parameters[1] * (z - 2 * stats.logistic.logcdf(z) - 1)).mean()

    best = np.array([tight(crps, [3, 1], (row,)) for row in y])
    # Two steps can't get back from the first, poor start, and must not spoil the second, perfect one.
    starts = mq.MixtureQuantile(bases.Logistic(), best[:, 0] + [1, 0], best[:, 1:] * np.log(9))
    result = jax.jit(jax.vmap(lambda start, row: refine(start, row, loss="crps", max_steps=2)))(starts, y)
    assert result.status[0] == mq.Status.STEP_LIMIT
    assert result.objective[0] <= crps(best[0] + [1, 0], y[0])
    assert result.objective[1] == pytest.approx(crps(best[1], y[1]), rel=1e-12)
    assert result[1].ok or result[1].dist.loc == best[1, 0]

    result = refine(starts[0], y[0], loss="crps")
    assert result.ok
    assert_allclose([result.dist.loc, result.dist.weights[0] / np.log(9)], best[0], rtol=1e-6)


@slow
def test_a_free_shape_changes_sign_and_matches_scipy():
    y = stats.genpareto.rvs(-0.3, 1, 2, size=300, random_state=3)
    result = refine(unit(bases.GeneralizedPareto(jnp.array(0.2))), y, free_shapes=True)
    xi, _, scale = stats.genpareto.fit(y, floc=y.min(), optimizer=tight)
    assert result.ok
    assert_allclose(result.dist.basis.xi, xi, rtol=1e-5)
    assert_allclose(result.objective, -stats.genpareto.logpdf(y, xi, y.min(), scale).mean(), rtol=1e-9)


@slow
def test_free_knots_that_are_equal_move_together():
    p = (np.arange(300) + 0.5) / 300
    y = p + 4 * np.maximum(p - 0.6, 0)
    result = refine(unit(bases.ISpline(jnp.array([0.45, 0.45]), order=2)), y, loss="crps", free_shapes=True)
    first, second = result.dist.basis.knots
    assert result.ok and first == second
    assert_allclose(first, 0.6, atol=0.005)


@slow
def test_a_bounded_support_in_float32_and_a_spread_that_it_cannot_resolve():
    y = np.random.default_rng(5).uniform(3, 8, size=50)
    with jax.enable_x64(False), pytest.warns(mq.FitWarning, match="2 of 3 series.*jax_enable_x64"):
        result = refine(unit(bases.Uniform()), [y, 1e6 + y, 1 + 1e-12 * y])
        lower, upper = result[0].dist.support()
    assert result.ok[0] and lower <= y.min() and upper >= y.max()
    assert_allclose([lower, upper - lower], stats.uniform.fit(y), rtol=1e-5)


@slow
def test_a_support_bounded_above_matches_scipy():
    y = stats.genextreme.rvs(0.3, 10, 2, size=200, random_state=6)
    result = refine(unit(bases.GEV(-0.3)), y)
    best = stats.genextreme(*stats.genextreme.fit(y, f0=0.3, loc=10, scale=2.5, optimizer=tight))
    assert result.ok
    assert_allclose(result.dist.quantile([0.1, 0.9]), best.ppf([0.1, 0.9]), rtol=1e-6)


@slow
def test_a_ragged_fit_whose_density_jumps_gets_near_the_true_likelihood():
    # Logistic, with an exponential added above the level 0.7.
    p = np.random.default_rng(7).uniform(size=(2, 400))
    y = stats.logistic.ppf(p) - 3 * np.log(np.minimum((1 - p) / 0.3, 1))
    true_loss = np.log(1 / (p * (1 - p)) + 3 * (p > 0.7) / (1 - p))
    series = [y[0], y[1, :250]]
    fit = mq.fit(series, bases.Logistic() + bases.UpperTail(bases.Exponential(), 0.7))
    result = refine(fit.dist, series)
    assert result.ok.all()
    assert (result.objective < np.array([true_loss[0].mean(), true_loss[1, :250].mean()]) + 0.003).all()


def test_ties_make_no_spike_and_tails_survive():
    rng = np.random.default_rng(4)
    y = np.stack([np.append(np.zeros(40), rng.uniform(size=80)), rng.uniform(size=120)])
    start = unit(bases.Logistic() + bases.ISpline(1))
    result = refine(start, y, max_density=10.0)
    iqr, p = stats.iqr(y, axis=1), np.linspace(1e-4, 1 - 1e-4, 999)[:, None]
    assert result.ok.all()
    densities = np.diff(p, axis=0) / np.diff(result.dist.quantile(p[:, 0]), axis=0) * iqr
    assert densities.max() < 12
    assert (result.dist.weights[:, 0] / iqr > 0.04).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"loss": "mse"}, ValueError, "'nll' or 'crps'"),
        ({"loss": "crps", "upper": [1, 2, 3]}, ValueError, "exact values"),
        ({"upper": [1, 2]}, ValueError, "y's shape"),
        ({"upper": [1, 1, 3]}, ValueError, "at least y"),
        ({"upper": [1, np.nan, 3]}, ValueError, "at least y"),
        ({"y": [1, np.nan]}, ValueError, "nan_policy"),
        ({"free_shapes": True}, ValueError, "JAX arrays"),
        ({"max_density": 0}, ValueError, "max_density"),
        ({"max_steps": 0}, ValueError, "max_steps"),
        ({"dist": bases.Normal()}, TypeError, "MixtureQuantile"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        refine(**{"dist": unit(bases.Normal()), "y": [1.0, 2, 3], **options})


def test_a_derivative_is_refused_rather_than_zero():
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda y: refine(unit(bases.Normal()), y).dist.loc)(jnp.arange(3.0))
