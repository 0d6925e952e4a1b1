"""`autofit_conditional` on zeros, counts, bounds, trends and censored values, against the laws that made them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import mqjax as mq
from benchmarks.regression_tables import HELD_BACK, SIMULATIONS, compound, draw, read_table
from mqjax._conditional.learning import selection, table
from mqjax._conditional.link import Link
from mqjax._conditional.nodes import Nodes, mean_of
from mqjax._conditional.proportion import negative_binomial

LEVELS = [1e-6, 0.01, 0.1, 0.5, 0.9, 0.99, 1 - 1e-6]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def quantiles(model, x, levels, **options):
    return np.asarray(model.predict(x, **options).quantile(levels))


def covered(dist, y):
    lower, upper = dist.quantile([0.05, 0.95])
    return np.mean((lower <= y) & (y <= upper))


def assert_calibrated_with_zeros(model, x, y):
    """The mean is taken over every tenth row in order of risk, which is quicker and nearly the same."""
    dist = model.predict(x)
    least, high = dist.quantile([0, 0.99])
    some = np.argsort(high)[5::10]
    assert model.ok and np.all(least == 0) and np.mean(y > high) < 0.02
    assert dist.cdf(0).mean() == pytest.approx(np.mean(y == 0), abs=0.02)
    assert dist[some].mean().mean() == pytest.approx(y.mean(), rel=0.1, abs=2 * stats.sem(y))


@pytest.mark.parametrize("name", ["claims", "rare claims", "rain", "extra zeros", "capped", "tobit", "demand"])
def test_simulated_zeros(name):
    simulation = (SIMULATIONS | HELD_BACK)[name]
    y, x = draw(simulation, 4000, seed=1)
    with jax.enable_x64(False):
        assert_calibrated_with_zeros(
            mq.autofit_conditional(*draw(simulation, simulation.rows, seed=0)), x.to_numpy(), y
        )


@pytest.mark.parametrize("name", ["medical", "novisits", "visits"])
def test_real_zeros(name, data_folder):
    y, x = read_table(name)
    with jax.enable_x64(False):
        assert_calibrated_with_zeros(mq.autofit_conditional(y, x), {n: x[n].to_numpy() for n in x}, y)


def test_the_chance_of_each_atom_follows_the_features(rng, dtype):
    x = rng.uniform(-2, 2, 6000)
    model = mq.autofit_conditional(np.clip(x + rng.normal(size=6000), 0, 1.5).astype(dtype), x)
    at = np.array([-1.5, 0, 1.5])
    dist = model.predict(at)
    assert_array_equal(dist.quantile([0, 1]), [[0] * 3, [1.5] * 3])
    assert_allclose(np.exp(dist.log_prob(0)), stats.norm.cdf(-at), atol=0.03)
    assert_allclose(np.exp(dist.log_prob(1.5)), stats.norm.sf(1.5 - at), atol=0.03)
    assert_allclose(dist.cdf(0.7), stats.norm.cdf(0.7 - at), atol=0.03)


def test_an_atom_inside_the_range(rng):
    x = rng.uniform(-2, 2, 4000)
    y = np.where(rng.random(4000) < special.expit(x), 0.1, rng.normal(x, 1))
    dist = mq.autofit_conditional(y, x).predict([-1.0, 1.0])
    shares = special.expit([-1, 1])
    assert_allclose(np.exp(dist.log_prob(0.1)), shares, atol=0.03)
    assert_allclose(dist.cdf(0.5), shares + (1 - shares) * stats.norm([-1, 1]).cdf(0.5), atol=0.03)


def test_counts_have_their_masses(rng, dtype):
    x = rng.uniform(-1.5, 3, 5000)
    dist = mq.autofit_conditional(rng.poisson(np.exp(x)).astype(dtype), x).predict([-1.0, 0.7, 2.5])
    counts = np.arange(60)[:, None]
    masses = np.exp(dist.log_prob(counts))
    assert_allclose(masses, stats.poisson(np.exp([-1, 0.7, 2.5])).pmf(counts), atol=0.05)
    assert_allclose(masses.sum(0), 1, atol=1e-4)
    assert np.all(dist.quantile(LEVELS) % 1 == 0)


def test_ratings_and_answers_take_only_their_own_values(rng):
    x = rng.uniform(-2, 2, 3000)
    cuts = np.array([-2, -1.5, -0.8, 0])
    latent = x + rng.logistic(size=3000)
    ratings = mq.autofit_conditional(1 + np.digitize(latent, cuts), x).predict([1.0])
    assert_allclose(ratings.cdf(np.arange(6)[:, None])[:, 0], [0, *special.expit(cuts - 1), 1], atol=0.03)
    answers = mq.autofit_conditional(latent > 0, x).predict([1.0])
    assert_allclose(answers.cdf(np.arange(2)[:, None])[:, 0], [special.expit(-1), 1], atol=0.03)


def test_support_bounds_fractions_and_can_allow_negative_values(rng, dtype):
    x = rng.uniform(-2, 2, 2000)
    y = rng.beta(np.exp(x / 2 + 0.3), np.exp(0.3 - x / 2)).astype(dtype)
    dist = mq.autofit_conditional(y, x, support=(0, 1)).predict(np.append(x, [-50, 50]))
    assert np.all(dist.quantile(0) >= 0) and np.all(dist.quantile(1) <= 1)
    assert 0.87 < covered(dist[:-2], y) < 0.93
    assert mq.autofit_conditional(y, x).predict(0.0).quantile(0) == 0
    assert mq.autofit_conditional(y, x, support=(-np.inf, np.inf)).predict(0.0).quantile(0) == -np.inf


@pytest.mark.parametrize("noise", [stats.lognorm(0.4), stats.norm(1, 0.4)], ids=["positive", "of either sign"])
def test_spreads_follow_shops_of_unlike_size(noise, rng):
    sizes = np.geomspace(5, 5000, 30)
    shop = rng.integers(0, 30, 4000)
    model = mq.autofit_conditional(sizes[shop] * noise.rvs(4000, random_state=rng), shop, categorical=[0])
    found = quantiles(model, [0, 15, 29], [0.05, 0.95]) / sizes[[0, 15, 29]]
    assert_allclose(found, np.tile(noise.ppf([[0.05], [0.95]]), 3), rtol=0.1, atol=0.12)


def test_two_modes_move_and_trade_their_weights(rng):
    x = rng.uniform(-2, 2, (4000, 2))
    y = np.where(rng.random(4000) < special.expit(x[:, 0]), 3 + x[:, 1], -3) + rng.normal(0, 0.4, 4000)
    model = mq.autofit_conditional(y, x)
    dist = model.predict([[-1, 1.0], [1, -1.0]])
    assert model.ok and "two modes" in model.summary()
    assert_allclose(dist.sf(np.array([[-1.0], [0.5]])), np.tile(special.expit([-1, 1]), (2, 1)), atol=0.03)
    assert_allclose(dist.sf(np.array([4.0, 2.0])), special.expit([-1, 1]) / 2, atol=0.04)


def test_three_features_interact():
    model = mq.autofit_conditional(*draw(SIMULATIONS["three at once"], 3000, seed=0))
    corners = np.array([[a, b, c, 0, 0] for a in (-1, 1) for b in (-1, 1) for c in (-1, 1)], float)
    expected = quantiles(model, corners, 0.5)
    assert_allclose(expected, [0] * 7 + [3], atol=0.25)
    assert_allclose(jax.jit(lambda model, x: model.predict(x).quantile(0.5))(model, corners), expected, atol=1e-6)


def test_a_sharp_region_and_a_spread_that_two_features_set_together(rng):
    x = rng.uniform(-2, 2, (6000, 3))
    ball = mq.autofit_conditional(rng.poisson(1 + 20 * ((x**2).sum(1) < 2)), x)
    assert_allclose(quantiles(ball, np.array([[0.45], [0.6], [1.1], [1.8]]) * [1, 1, 1], 0.5), [21, 21, 1, 1], atol=2)
    spread = mq.autofit_conditional(rng.normal(0, np.where(x[:, 0] * x[:, 1] > 0, 3, 0.3)), x)
    assert_allclose(quantiles(spread, [[1.2, 1.2, 0], [1.2, -1.2, 0]], 0.84), [3, 0.3], rtol=0.3)


def test_a_trend_continues_and_its_intervals_widen(rng, dtype):
    day, ahead = np.arange(730), np.arange(730, 820)
    model = mq.autofit_conditional((100 + day / 2 + rng.normal(0, 5, 730)).astype(dtype), day)
    assert model.predict(819).quantile(0.5) == pytest.approx(509.5, abs=1.5)
    assert 0.86 < covered(model.predict(ahead), 100 + ahead / 2 + rng.normal(0, 5, (50, 90))) < 0.94
    now, soon, later = np.diff(quantiles(model, [729, 819, 1460], [0.05, 0.95]), axis=0)[0]
    assert now < soon < 1.1 * now < later / 1.2


def test_growth_and_each_groups_own_slope_continue_but_a_plateau_stays(rng):
    day = np.arange(1000.0)
    growing = mq.autofit_conditional(np.exp(day / 500 + rng.normal(0, 0.1, 1000)), day)
    assert growing.predict(1365).quantile(0.5) == pytest.approx(np.exp(2.73), rel=0.05)
    levelling = mq.autofit_conditional(10 * np.tanh(day / 150) + rng.normal(size=1000), day)
    assert levelling.predict(1500).quantile(0.5) == pytest.approx(10, abs=0.5)
    shop = np.where(day % 2, "up", "down")
    parting = mq.autofit_conditional(
        np.where(day % 2, day, -day) / 10 + rng.normal(size=1000), {"day": day, "shop": shop}
    )
    assert_allclose(quantiles(parting, {"day": 1200, "shop": ["up", "down"]}, 0.5), [120, -120], rtol=0.04)


def test_small_weights_are_shares(rng):
    x = rng.uniform(0, 10, 1000)
    y = 5 * np.sin(x) + rng.normal(size=1000)
    weighted = quantiles(mq.autofit_conditional(y, x, sample_weight=np.full(1000, 0.01)), x, 0.5)
    assert_allclose(weighted, quantiles(mq.autofit_conditional(y, x), x, 0.5), atol=1e-3)
    assert np.abs(weighted - 5 * np.sin(x)).mean() < 0.15


def test_values_seen_only_above_a_limit(rng, dtype):
    x = rng.uniform(0, 4, 3000)
    y = (x + rng.normal(size=3000)).astype(dtype)
    model = mq.autofit_conditional(np.where(y > 1.5, y, -np.inf), x, upper=np.maximum(y, 1.5))
    assert model.ok
    assert_allclose(quantiles(model, [0.5, 3.0], 0.5), [0.5, 3], atol=0.15)


def test_lifetimes_that_are_cut_short_keep_their_atom(rng):
    x = rng.uniform(0, 1, 4000)
    lifetimes = np.where(rng.random(4000) < 0.3, 2.0, np.exp(x) * rng.weibull(1.5, 4000))
    ends = rng.exponential(4, 4000)
    model = mq.autofit_conditional(np.minimum(lifetimes, ends), x, upper=np.where(lifetimes < ends, lifetimes, np.inf))
    at = np.array([1, 2, 3.5])
    assert_allclose(
        model.predict(0.5).cdf(at), 0.3 * (at >= 2) + 0.7 * stats.weibull_min(1.5).cdf(at / np.exp(0.5)), atol=0.03
    )
    assert np.exp(model.predict(0.5).log_prob(2.0)) == pytest.approx(0.3, abs=0.03)


RISING = {
    "a sigmoid": lambda rng, x, z: 5 * special.expit(2 * x) + rng.normal(size=len(x)),
    "counts": lambda rng, x, z: rng.poisson(5 * special.expit(x)),
    "zeros": lambda rng, x, z: (rng.random(len(x)) < special.expit(x / 2)) * rng.gamma(2, np.exp(x / 5)),
    "a step in one group": lambda rng, x, z: 4.0 * (x > 0) * (z > 0) + rng.normal(size=len(x)) / 2,
    "a wave": lambda rng, x, z: np.sin(x) * (1 + z) + rng.normal(size=len(x)) * np.exp(-x / 5),
}


@pytest.mark.filterwarnings("ignore::mqjax.FitWarning")  # the wave's constraint is false
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("name", RISING)
def test_no_quantile_moves_against_a_monotone_feature(name, direction, rng):
    x, z = rng.uniform(-6, 6, (2, 400)) / [[1], [6]]
    model = mq.autofit_conditional(RISING[name](rng, x, z), {"x": direction * x, "z": z}, monotone={"x": direction})
    found = quantiles(model, {"x": direction * np.linspace(-9, 9, 200), "z": np.array([[-0.8], [0.1], [0.9]])}, LEVELS)
    assert np.diff(found).min() > -1e-9
    assert name == "a wave" or found[3, 2, 150] - found[3, 2, 50] > 3


def test_a_monotone_feature_beside_an_exposure(rng):
    x, exposure = rng.uniform([[-2], [0.1]], 2, (2, 4000))
    y = compound(rng, exposure * np.exp(x / 2) / 4, lambda rows: rng.gamma(2, np.exp(x[rows] / 5)))
    model = mq.autofit_conditional(y, x, exposure=exposure, monotone={0: 1})
    assert np.diff(quantiles(model, np.linspace(-3, 3, 200), LEVELS, exposure=np.array([[0.2], [3]]))).min() > -1e-9


AT_RISK = {  # a draw, given each row's expected number of events; and the mean of one event
    "amounts": (lambda rng, rates: compound(rng, rates / 8, lambda rows: rng.gamma(2, 500, len(rows))), 125),
    "rare counts": (lambda rng, rates: rng.poisson(rates / 8), 1 / 8),
    "large counts": (lambda rng, rates: rng.poisson(100 * rates), 100),
    "sales": (lambda rng, rates: rng.gamma(5 * rates), 5),
}


@pytest.mark.parametrize("name", AT_RISK)
def test_the_mean_is_in_proportion_to_the_exposure(name, rng):
    outcomes, unit = AT_RISK[name]
    x, exposure = rng.uniform([[-2], [0.05]], 2, (2, 10_000))
    at, years = np.array([-1.0, 1.0]), np.array([[0.1], [1], [3]])
    with jax.enable_x64(False):
        model = mq.autofit_conditional(outcomes(rng, exposure * np.exp(x / 2)), x, exposure=exposure)
        dist = model.predict(at, exposure=years)
        rates = np.asarray(dist.mean() / years)
        assert model.ok and model.predict(at, exposure=0).quantile(0.999).max() == 0
        if unit in (125, 1 / 8):
            assert_allclose(dist.cdf(0), np.exp(-years * np.exp(at / 2) / 8), atol=0.03)
    assert_allclose(rates, np.tile(rates[1], (3, 1)), rtol=5e-3)
    assert_allclose(rates[1], unit * np.exp(at / 2), rtol=0.12)


def test_counts_at_exposures_unlike_any_in_training(rng, dtype):
    age = np.arange(20, 90)
    rates = 1e-4 * np.exp(0.09 * (age - 20))
    deaths = mq.autofit_conditional(rng.poisson(50_000 * rates).astype(dtype), age, exposure=50_000)
    lives = np.array([[1], [100], [1e7]])
    dist = deaths.predict(age[10::28], exposure=lives)
    assert_allclose(dist.mean() / lives, np.tile(dist[0].mean(), (3, 1)), rtol=0.01)
    assert_allclose(dist[0].mean(), rates[10::28], rtol=0.15)
    assert_allclose(
        dist[1].cdf(np.arange(9)[:, None]), stats.poisson(100 * rates[10::28]).cdf(np.arange(9)[:, None]), atol=0.03
    )

    high = jax.jit(jax.vmap(lambda lives: deaths.predict(age[10::28], exposure=lives).quantile(0.99)))
    assert_allclose(high(lives[:, 0].astype(dtype)), dist.quantile(0.99), rtol=1e-3)

    exposure = rng.uniform(0.1, 1, 10_000)
    claims = mq.autofit_conditional(rng.poisson(0.15 * exposure).astype(dtype), None, exposure=exposure)
    years = np.array([1, 1.9, 20, 50, 1000])
    assert_allclose(claims.predict({}, exposure=years).mean() / years, claims.predict({}, exposure=1).mean(), rtol=0.01)


def test_claims_in_whole_dollars_are_thinned_by_the_claim(rng):
    y = np.ceil(compound(rng, np.full(4000, 0.5), lambda rows: rng.gamma(2, 500, len(rows))))
    dist = mq.autofit_conditional(y, None, exposure=1).predict({}, exposure=np.array([0.1, 4]))
    assert_allclose(dist.cdf(0), np.exp([-0.05, -2]), atol=0.02)


@pytest.mark.parametrize(("mean", "dispersion"), [(1e-4, 0), (0.3, 4), (7, 0), (40, 0.5), (3e4, 0), (3e4, 0.1)])
def test_the_negative_binomial_nodes(mean, dispersion):
    scores, values = negative_binomial(np.array([mean], float), np.array([dispersion], float), 66)
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)) if dispersion else stats.poisson(mean)
    assert_allclose(special.ndtr(scores), law.cdf(values), atol=3e-3)


def test_a_table_of_counts_keeps_its_rare_rates(rng):
    events = rng.binomial(100_000, np.geomspace(0.001, 0.05, 40))
    group = np.array([f"g{n}" for n in range(40)])
    model = mq.autofit_conditional(
        np.repeat([1, 0], 40), {"group": np.tile(group, 2)}, sample_weight=np.append(events, 100_000 - events)
    )
    assert_allclose(model.predict({"group": group}).sf(0), events / 100_000, rtol=0.05)


def test_an_outcome_in_proportion_to_a_skewed_size_stays_so(rng):
    size = rng.lognormal(10, 2, 5000)
    model = mq.autofit_conditional(size * rng.gamma(2, size=5000), size)
    at = np.array([size.min() / 3, size.max(), 5 * size.max()])
    assert_allclose(quantiles(model, at, 0.5) / at, stats.gamma(2).median(), rtol=0.2)


def test_pooled_levels_that_differ_are_flagged_and_their_remedy_works(rng, monkeypatch):
    monkeypatch.setattr(table, "_MOST_LEVELS", 20)
    means, product = rng.lognormal(2, 1.2, 100), np.repeat(np.arange(100), 12)
    y = rng.poisson(means[product])
    with pytest.warns(mq.FitWarning, match="'product' has too many levels"):
        mq.autofit_conditional(y, {"product": product}, categorical=["product"])
    assert mq.autofit_conditional(rng.poisson(5, 1200), {"product": product}, categorical=["product"]).ok
    model = mq.autofit_conditional(y, rng.poisson(means, (12, 100)).mean(0)[product])
    assert model.ok and model.predict(means.max()).quantile(0.5) == pytest.approx(means.max(), rel=0.15)


def test_atoms_and_exposures_under_jit_vmap_and_grad(rng, dtype):
    x, exposure = rng.uniform([[-2], [0.2]], 2, (2, 2000))
    y = np.minimum(compound(rng, exposure * np.exp(x / 2), lambda rows: rng.gamma(2, size=len(rows))), 12)
    model = mq.autofit_conditional(y.astype(dtype), x, exposure=exposure)

    def high(model, x, exposure):
        return model.predict(x, exposure=exposure).quantile(0.8)

    at = np.array([[-0.51, 0.33], [0.7, 1.3]], dtype)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(high, (1, 2)), (None, 0, 0)))(model, *at)
    assert_allclose(values, high(model, *at), rtol=1e-4)
    for slope, step in zip(slopes, 1e-3 * np.eye(2)[..., None], strict=True):
        assert_allclose(slope, (high(model, *(at + step)) - high(model, *(at - step))) / 2e-3, rtol=0.03)


def test_the_summary_gives_each_features_whole_effect(rng):
    kind, other = rng.integers(0, 2, (2, 3000))
    y = 3.0**kind * rng.lognormal(0, 0.5, 3000)
    lines = mq.autofit_conditional(y, {"other": other, "kind": kind}, categorical=["kind"]).summary().splitlines()
    first, second = (line.split() for line in lines if line.split()[:1] in (["kind"], ["other"]))
    law = stats.lognorm(0.5)  # a factor of 1 or 3 has a standard deviation of 1
    assert first[0] == "kind" and float(second[-2]) < 0.05
    assert_allclose(np.array(first[-2:], float), [law.mean(), law.ppf(0.75) - law.ppf(0.25)], rtol=0.15)


def _scaled(left_out, **changes):
    return left_out._replace(
        **{name: [change(each) for each in getattr(left_out, name)] for name, change in changes.items()}
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gates": lambda gate: gate - 0.5}, "of outcomes are 0, where it predicts"),
        ({"scales": lambda scale: scale / 2}, "of outcomes are above Q"),
        ({"locations": lambda location: location + 0.25}, "the outcomes' mean is"),
    ],
    ids=["atom", "tail", "mean"],
)
def test_ok_sees_a_wrong_atom_tail_or_mean(changes, message, rng, monkeypatch):
    x = rng.uniform(-2, 2, 6000)
    y = (rng.random(6000) < 0.6) * rng.lognormal(x / 4, 0.7)
    assert mq.autofit_conditional(y, x).ok
    build = selection.build

    def spoilt(*arguments):
        built = build(*arguments)
        return built._replace(left_out=_scaled(built.left_out, **changes))

    monkeypatch.setattr(selection, "build", spoilt)
    with pytest.warns(mq.FitWarning, match=message):
        model = mq.autofit_conditional(y, x)
    assert model.status == mq.Status.POOR_FIT and message in model.summary()


@pytest.mark.parametrize("bounds", [(None, None), (1.0, None), (None, 4.0), (1.0, 4.0)])
@pytest.mark.parametrize("softness", [0.01, 1.0, 300.0])
def test_a_link_has_its_inverse_and_its_slope(bounds, softness):
    link = Link(*bounds, softness, centre=0.3, width=2.0)
    y = np.array([1.001, 1.5, 3.0, 3.999])
    assert_allclose(link.outcome(link.latent(y)), y, rtol=1e-10)
    assert_allclose(np.exp(link.log_slope(y)), (link.latent(y + 1e-7) - link.latent(y - 1e-7)) / 2e-7, rtol=1e-5)


def test_the_mean_of_rounded_nodes():
    levels, values = np.array([1e-12, 0.3, 0.35, 0.9, 1 - 1e-12]), np.array([0, 0, 0.6, 3.2, 3.4])
    steps = np.interp(np.arange(0.5, 3), values, levels)
    expected = integrate.quad(lambda p: np.round(np.interp(p, levels, values)), 0, 1, points=steps)[0]
    assert mean_of(Nodes(special.ndtri(levels)[None], values[None]), is_whole=True) == pytest.approx(expected)


def test_bad_options(rng):
    x = {"age": rng.uniform(size=40), "town": rng.choice(["Ash", "Elm"], 40)}
    y, ones = rng.gamma(2, size=40), np.ones(40)
    for options, error, message in [
        ({"support": (0, 1)}, ValueError, "outside the support"),
        ({"support": (1, 0)}, ValueError, "lower < upper"),
        ({"support": (0, None)}, TypeError, "infinite, not None"),
        ({"exposure": -ones}, ValueError, "not negative"),
        ({"exposure": np.nan * ones}, ValueError, "missing"),
        ({"exposure": ones[:5]}, ValueError, "one value for each"),
        ({"exposure": np.arange(40)}, ValueError, "0 where the exposure is"),
        ({"monotone": ["age"]}, TypeError, "must be a dict"),
        ({"monotone": {"size": 1}}, ValueError, "no column"),
        ({"monotone": {"age": 2}}, ValueError, "1 to rise"),
        ({"monotone": {"town": 1}}, ValueError, "no order"),
        ({"upper": y - 1}, ValueError, "at least y"),
        ({"upper": np.inf}, ValueError, "all overlap"),
    ]:
        with pytest.raises(error, match=message):
            mq.autofit_conditional(y, x, **options)
    with pytest.raises(ValueError, match="y must not be negative"):
        mq.autofit_conditional(y - 1, x, exposure=ones)
    with pytest.raises(TypeError, match="pass the new rows' too"):
        mq.autofit_conditional(y, x, exposure=ones).predict(x)
    with pytest.raises(TypeError, match="predict takes none"):
        mq.autofit_conditional(y, x).predict(x, exposure=1)
