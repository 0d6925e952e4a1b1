"""`mq.autofit`: its body, its arguments and its routes. Its tails and awkward samples have files of their own."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from scipy import stats

import mqjax as mq
from examples.quickstart import load_delays
from mqjax._autofit.sketch import sketch
from tests import packages
from tests.padding import LEVELS, POINTS, ROWS, evaluate, padded, quantiles

mixture = packages.optional("sklearn.mixture")
pd = packages.optional("pandas")

INF = np.inf


def crps(sample, outcomes):
    """Of the distribution that is uniform on `sample`."""
    return np.abs(sample[:, None] - outcomes).mean() - np.abs(sample[:, None] - sample).mean() / 2


def replaced(rng, values, share, value):
    return np.where(rng.random(len(values)) < share, value, values)


TRUTHS = {
    "normal": stats.norm(3, 2),
    "fat tails": stats.t(2.5),
    "lognormal": stats.lognorm(1.2),
    "exponential": stats.expon(),
    "uniform": stats.uniform(),
    "left skew": stats.gumbel_l(),
}


@pytest.mark.parametrize(("size", "loss"), [(30, 0.22), (1000, 0.04)])
@pytest.mark.parametrize("name", TRUTHS)
def test_held_out_scores(name, size, loss):
    truth = TRUTHS[name]
    y, outcomes = truth.rvs((ROWS, size), random_state=0), truth.ppf(LEVELS)
    fit = mq.autofit(y)
    assert np.all(fit.ok)
    assert 0 < truth.logpdf(outcomes).mean() - evaluate(fit.dist, "log_prob", outcomes).mean() < loss
    own, empirical = (np.mean([crps(row, outcomes) for row in rows]) for rows in (quantiles(fit), y))
    assert own < 1.01 * empirical


def test_separate_modes_are_fitted_as_well_as_by_a_gaussian_mixture():
    rng = np.random.default_rng(0)
    y = np.where(rng.random((8, 600)) < 0.4, rng.gamma(2, 0.5, (8, 600)), rng.gumbel(8, 0.7, (8, 600)))
    train, test = y[:, :200, None], y[:, 200:, None]
    peers = [[mixture.GaussianMixture(n, random_state=0).fit(row) for n in range(1, 5)] for row in train]
    best = [min(fits, key=lambda fit: fit.bic(row)) for fits, row in zip(peers, train, strict=True)]
    dist = mq.autofit(train[..., 0]).dist
    peer = np.mean(list(map(mixture.GaussianMixture.score, best, test)))
    assert evaluate(dist, "log_prob", test[..., 0]).mean() > peer - 0.02
    first, gap, second = evaluate(dist, "log_prob", [0.5, 5.5, 8]).mean(0)
    assert gap < min(first, second) - 2.5


def test_a_million_values_are_followed_into_the_tails():
    levels = np.array([1e-4, 0.01, 0.25, 0.5, 0.9, 0.99, 1 - 1e-4])
    y = np.stack([TRUTHS[name].rvs(10**6, random_state=1) for name in ("normal", "fat tails", "lognormal")])
    fitted = quantiles(mq.autofit(y), levels)
    reached = (y[:, None] <= fitted[..., None]).mean(-1)
    np.testing.assert_allclose(reached - levels, 0, atol=2e-3)
    np.testing.assert_allclose(np.minimum(reached, 1 - reached) / np.minimum(levels, 1 - levels), 1, atol=0.25)


def hard_series():
    """Each with its support and its atoms."""
    rng, n, line = np.random.default_rng(0), 2000, (-INF, INF)
    normal, positive = partial(rng.normal, size=n), partial(rng.lognormal, size=n)
    return {
        "two values": ([1.5, 2.25], line, []),
        "two counts": ([1, 2], (0, INF), []),
        "on both bounds": ([0, 0, 0, 0.2, 0.6, 1], (0, 1), [0]),
        "zeros": (replaced(rng, positive(), 0.3, 0), (0, INF), [0]),
        "zeros, no support": (replaced(rng, normal(), 0.3, 0), line, [0]),
        "nearly all zeros": (replaced(rng, positive(), 0.99, 0), (0, INF), [0]),
        "inner atoms": (replaced(rng, replaced(rng, normal(5, 3), 0.1, 3.3), 0.15, 7.7), line, [3.3, 7.7]),
        "clipped": (normal(0.4, 0.3).clip(0, 0.75), (0, 0.75), [0, 0.75]),
        "sentinel": (replaced(rng, normal(), 0.05, -999), line, [-999]),
        "binary": (rng.random(n) < 0.3, (0, 1), [0, 1]),
        "counts": (rng.poisson(1.5, n), (0, INF), []),
        "rounded": (np.round(normal(0, 6)), line, []),
        "poles": (rng.beta(0.5, 0.6, n), (0, 1), []),
        "far from its bound": (normal(1000, 1), (0, INF), []),
        "negative": (-positive(), (-INF, 0), []),
        "negative and wild": (-positive(0, 3), (-INF, 0), []),
        "no mean": (rng.standard_cauchy(n), line, []),
        "high outlier": (np.append(normal(), 1e7), line, []),
        "low outlier": (np.append(normal(), -1e7), line, []),
        "distant cluster": (normal() + 1e4 * (rng.random(n) < 0.1), line, []),
    }


@cache
def fit_hard_series(dtype):
    names = list(cases := hard_series())
    series, supports, atoms = zip(*cases.values(), strict=True)
    series, bounds = [np.asarray(y, dtype) for y in series], np.array(supports, dtype)
    return names, series, bounds, atoms, mq.autofit(series, support=bounds.T)


def test_supports_are_exact_and_hold_density_throughout(dtype):
    _, series, bounds, _, fit = fit_hard_series(dtype)
    assert np.all(fit.ok) and fit.dist.loc.dtype == fit.dist.weights.dtype == dtype
    np.testing.assert_array_equal(quantiles(fit, [0, 1]), bounds)
    in_ranges = np.linspace(-20, 21, 329)
    points = [np.clip(y.min() + np.ptp(y) * in_ranges, *pair) for y, pair in zip(series, bounds, strict=True)]
    assert np.isfinite(evaluate(fit.dist, "log_prob", points)).all()
    assert np.isfinite(evaluate(fit.dist, "log_prob", [np.resize(y, POINTS) for y in series])).all()


def test_atoms_have_their_share(dtype):
    _, series, _, atoms, fit = fit_hard_series(dtype)
    masses = np.exp(evaluate(fit.dist, "log_prob", [np.resize(own or [0], 5) for own in atoms]))
    for y, own, mass in zip(series, atoms, masses, strict=True):
        np.testing.assert_allclose(mass[: len(own)], [np.mean(y == dtype(atom)) for atom in own], atol=5e-4)


def test_rounding_and_outliers_leave_the_density_alone(dtype):
    names, *_, fit = fit_hard_series(dtype)
    for name, deviation in {"rounded": 6, "high outlier": 1, "low outlier": 1}.items():
        x = deviation * np.arange(-6, 7) / 4
        fitted = evaluate(fit.dist, "log_prob", x)[names.index(name)]
        np.testing.assert_allclose(fitted, stats.norm.logpdf(x, 0, deviation), atol=0.2, err_msg=name)


def test_means_are_near_the_samples():
    names, series, *_, fit = fit_hard_series(np.float64)
    means = np.asarray(padded(fit.dist).mean())
    is_heavy = dict(zip(names, np.asarray(fit.heavy_tail), strict=True))  # then a sample's mean is no guide
    assert [name for name in names if is_heavy[name]] == ["negative and wild", "no mean"]
    for name, y, mean in zip(names, series, means, strict=False):
        assert is_heavy[name] or abs(mean - y.mean()) < (0.1 if len(y) < 10 else 0.03) * y.std()


def test_an_atom_at_zero_ends_an_open_side(dtype):
    amounts = np.append(np.zeros(20), np.random.default_rng(0).lognormal(size=50)).astype(dtype)
    np.testing.assert_array_equal(quantiles(mq.autofit([amounts, -amounts]), [0, 1]), [[0, INF], [-INF, 0]])


def test_a_bound_too_far_for_the_spline_still_ends_the_tail(dtype):
    y = np.random.default_rng(0).normal(size=500).astype(dtype)
    bounded, free = mq.autofit(y, support=(-1e12, 1e12)), mq.autofit(y)
    ends = quantiles(bounded, [0, 1])[0] / dtype(1e12)
    assert np.all(np.abs(ends) <= 1)
    np.testing.assert_allclose(ends, [-1, 1], rtol=1e-5)
    np.testing.assert_allclose(quantiles(bounded), quantiles(free), atol=1e-3)
    assert np.isfinite(evaluate(bounded.dist, "log_prob", [-1e11, -50, 50, 1e11])).all()


def test_constants_are_point_masses(dtype):
    fit = mq.autofit([np.full(20, 7, dtype), np.full(1, 7, dtype)], support=(0, INF))
    assert np.all(fit.ok)
    np.testing.assert_array_equal(quantiles(fit, [0, 0.3, 1]), 7)
    np.testing.assert_allclose(evaluate(fit.dist, "log_prob", [6.9, 7]), [[-INF, 0]] * 2, atol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-15, 0), (1e15, 0), (3, -1e4), (-1, 0)])
def test_units_change_nothing(scale, shift):
    rng = np.random.default_rng(0)
    series = [rng.gamma(2, size=n) for n in (2, 7, 40, 3000)]
    moved = (quantiles(mq.autofit([scale * y + shift for y in series])) - shift) / scale
    np.testing.assert_allclose(np.sort(moved), quantiles(mq.autofit(series)), rtol=1e-6, atol=1e-6)


def test_counts_are_repeated_values():
    rng = np.random.default_rng(0)
    y, counts = rng.normal(size=(3, 300)), rng.integers(0, [[2], [4], [90]], (3, 300))
    y[counts == 0] = np.nan
    repeated = mq.autofit(list(map(np.repeat, y, counts)))
    np.testing.assert_allclose(quantiles(mq.autofit(y, sample_weight=counts)), quantiles(repeated), atol=1e-9)


def test_fractional_counts_reweight():
    y = np.random.default_rng(0).normal(size=4000)
    tilted = mq.autofit(y, sample_weight=0.05 * np.exp(y / 2))
    np.testing.assert_allclose(quantiles(tilted, [0.1, 0.5, 0.9])[0], stats.norm.ppf([0.1, 0.5, 0.9], 0.5), atol=0.1)


def test_every_aircraft_is_fitted_as_it_is_alone():
    with jax.enable_x64(False):
        series = load_delays()[1]
        fit = mq.autofit(series)
        assert np.all(fit.ok)
        picks = np.unique(list(map(len, series)), return_index=True)[1][[0, 1, 2, 3, 9, 50, 130, -1]]
        together = jax.tree.map(lambda leaf: np.asarray(leaf)[picks], fit)
        alone = np.concatenate([quantiles(mq.autofit(series[n])) for n in picks])
        np.testing.assert_allclose(quantiles(together), alone, atol=1e-3)


def test_structure_depends_on_nothing():
    one, other = mq.autofit([[1.0]]), mq.autofit(np.arange(3000).reshape(3, -1) // 400, support=(0, 9))
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), one, other, mq.autofit(np.zeros((0, 5))))
    assert joined.status.shape == joined.dist.batch_shape == (4,)
    assert mq.autofit(np.ones((2, 5, 3)), axis=1).dist.batch_shape == (2, 3)


def messy_batch():
    """Five good series, then an empty one, an infinite one and a constant."""
    rng = np.random.default_rng(0)
    y = rng.gamma(2, size=(8, 200))
    y[1, 5:], y[2, ::3], y[3], y[4, :90] = np.nan, 0, np.round(y[3], 1), y[4, :90] + 20
    y[5], y[6, 0], y[7] = np.nan, INF, 2
    return y


def test_bad_series_are_flagged_and_disturb_no_other():
    with pytest.warns(mq.FitWarning, match="2 of 8") as caught:
        fit = mq.autofit(messy_batch(), nan_policy="omit")
    assert caught[0].filename == __file__
    assert list(np.asarray(fit.status)) == [0] * 5 + [mq.Status.EMPTY, mq.Status.NON_FINITE, 0]
    assert np.isnan(quantiles(fit)[5:7]).all()
    np.testing.assert_allclose(quantiles(fit)[:5], quantiles(mq.autofit(messy_batch()[:5], nan_policy="omit")), 1e-9)


def functional(fit):
    """Depends on every parameter, and needs no compilation of the distribution."""
    leaves = jax.tree.leaves(fit.dist)
    return sum((leaf * np.cos(np.arange(leaf.shape[-1]))).sum(-1) if leaf.ndim else leaf for leaf in leaves)


def test_jit_vmap_and_grad_agree_with_the_plain_call():
    def fit_row(row):
        fit = mq.autofit(row, nan_policy="omit", support=(0, INF))
        return functional(fit), fit

    y = messy_batch()
    gradient, traced = jax.jit(jax.vmap(jax.grad(fit_row, has_aux=True)))(y)
    assert_agrees_with_the_plain_call(fit_row, y, gradient, traced)


def assert_agrees_with_the_plain_call(fit_row, y, gradient, traced):
    with pytest.warns(mq.FitWarning):
        plain = mq.autofit(y, nan_policy="omit", support=(0, INF))
    assert jax.tree.structure(traced) == jax.tree.structure(plain)
    np.testing.assert_array_equal(traced.status, plain.status)
    np.testing.assert_allclose(quantiles(traced), quantiles(plain), atol=1e-7)
    assert np.isfinite(gradient).all()
    for row, slope in zip(y[[0, 1, 2, 4]], np.asarray(gradient)[[0, 1, 2, 4]], strict=True):
        step = 1e-6 * np.nan_to_num(row) * np.cos(np.arange(len(row)))
        above, below = (functional(jax.device_get(fit_row(row + sign * step)[1])) for sign in (1, -1))
        assert slope @ step == pytest.approx((above - below) / 2, rel=1e-3)


@pytest.mark.parametrize("platform", ["cuda", pytest.param("tpu", marks=pytest.mark.exhaustive)])
def test_lowers_for_accelerators_under_shard_map(platform):
    with jax.enable_x64(False):
        mesh, rows = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,)), PartitionSpec("rows")
        sharded = jax.jit(jax.shard_map(mq.autofit, mesh=mesh, in_specs=rows, out_specs=rows))
        text = sharded.trace(np.zeros((4, 200), np.float32)).lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert "callback" not in text and products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("series", [3, 40])
def test_a_traced_batch_with_counts_has_the_hosts_sketch(series):
    rng = np.random.default_rng(0)
    y, counts = rng.normal(size=(series, 150)), rng.integers(1, 4, (series, 150)).astype(float)
    traced = jax.jit(lambda y, counts: sketch(y, counts, omit=False))(y, counts)
    for found, expected in zip(traced, sketch(y, counts, omit=False), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.exhaustive
def test_traced_float32_with_counts_and_bounds():
    """Bad arguments can't be raised here, so they are flagged."""
    with jax.enable_x64(False):
        y = np.tile(messy_batch()[:5], (14, 1)).astype(np.float32)
        counts, lower = np.random.default_rng(0).integers(1, 3, y.shape).astype(np.float32), np.zeros(70, np.float32)
        call = partial(mq.autofit, nan_policy="omit")
        plain = call(y[:20], sample_weight=counts[:20], support=(0, INF))
        counts[-1, 0], lower[-2], lower[-3] = -1, 1, np.nan

        def total(y, counts, lower):
            fit = call(y, sample_weight=counts, support=(lower, INF))
            return jnp.where(fit.ok, fit.dist.cvar(0.9), 0).sum(), fit

        mesh, rows = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,)), PartitionSpec("rows")
        sharded = jax.shard_map(jax.grad(total, has_aux=True), mesh=mesh, in_specs=rows, out_specs=rows)
        gradient, traced = jax.device_get(jax.jit(sharded)(y, counts, lower))
        assert list(traced.status) == [0] * 67 + [mq.Status.INVALID_ARGUMENT] * 3
        found, expected = quantiles(jax.tree.map(lambda x: x[:20], traced)), quantiles(plain)
        in_gap = np.gradient(expected, LEVELS, axis=1) > 1000  # between two modes, where only the level is well defined
        np.testing.assert_allclose(found[~in_gap], expected[~in_gap], 2e-3, 2e-3)
        np.testing.assert_allclose((evaluate(plain.dist, "cdf", found) - LEVELS)[in_gap], 0, atol=2e-4)
        # CVaR scales with the data, so by Euler's theorem the gradient recovers it.
        recovered = np.nansum(gradient * y, axis=-1)
        np.testing.assert_allclose(recovered[:20], padded(plain.dist).cvar(0.9)[:20], rtol=5e-3)
        assert np.isfinite(gradient).all() and not gradient[67:].any()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"support": 0}, TypeError, "pair"),
        ({"support": "positive"}, TypeError, "pair"),
        ({"support": (0, 1, 2)}, ValueError, "3 entries"),
        ({"support": (0, None)}, TypeError, "infinite, not None"),
        ({"support": ("0", "9")}, TypeError, "text"),
        ({"support": (9, 0)}, ValueError, "lower < upper"),
        ({"support": (1, 1)}, ValueError, "lower < upper"),
        ({"support": (np.nan, 9)}, ValueError, "NaN"),
        ({"support": ([0, 0], 9)}, ValueError, "one for each series"),
        ({"support": (0, 2.5)}, ValueError, "values lie outside the support, such as 3"),
        ({"sample_weight": [0.2, -0.3, 0.5]}, ValueError, "nonnegative"),
        ({"y": [1, np.nan]}, ValueError, "nan_policy='omit'"),
        ({"y": np.ones((3, 1))}, ValueError, "axis"),
    ],
)
def test_wrong_arguments(options, error, message):
    with pytest.raises(error, match=message):
        mq.autofit(**({"y": [1, 2, 3]} | options))


def test_standard_errors_are_refused_and_the_bootstrap_works():
    y = np.random.default_rng(0).normal(size=400)
    for call in (mq.covariance, partial(mq.quantile_interval, p=0.5)):
        with pytest.raises(ValueError, match=r"mq\.bootstrap\(key, y\)"):
            call(mq.autofit(y))
    fits = mq.bootstrap(jax.random.key(0), y, replicates=ROWS, support=(-9, INF))
    lower, median = quantiles(fits, [0, 0.5]).T
    assert np.all(lower == -9) and 0.5 < median.std() / np.sqrt(np.pi / 2 / len(y)) < 1.5
    with pytest.raises(TypeError, match="smoothness"):
        mq.bootstrap(jax.random.key(0), y, smoothness=1.0)


def test_electricity_zeros(data_folder):
    prices = pd.read_csv(data_folder / "electricity_prices.csv.gz")["price"]
    dist = mq.autofit(prices, nan_policy="omit", support=(0, INF)).dist
    share = (prices.dropna() == 0).mean()
    assert np.exp(evaluate(dist, "log_prob", [0])).item() == pytest.approx(share, abs=1e-4)
    last_zero, first_price = evaluate(dist, "icdf", [share - 1e-4, share + 1e-3])[0]
    assert last_zero == 0 and first_price > 1


def test_silver_needs_float64(data_folder):
    y = pd.read_csv(data_folder / "silver_atomic_weight.csv")["atomic_weight"].to_numpy()
    with jax.enable_x64(False), pytest.warns(mq.FitWarning, match="jax_enable_x64"):
        mq.autofit(y)
    for support in ((-INF, INF), (0, INF)):
        assert quantiles(mq.autofit(y, support=support)).std() == pytest.approx(y.std(), rel=0.15)
