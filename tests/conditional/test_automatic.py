"""`autofit_conditional` recovers known laws, is calibrated, and takes awkward tables."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mqjax as mq
from benchmarks.regression import quantiles_of_boosting
from benchmarks.regression_tables import DECILES, pinball, read_table, simulated
from mqjax._conditional.learning import body, design, fitting
from tests import packages

pl = packages.optional("polars")


def deciles(model, x):
    return np.asarray(model.predict(x).quantile(DECILES))


@pytest.mark.parametrize("law", ["linear", "curved", "interacting", "skewed"])
def test_it_is_near_the_true_law_and_calibrated(law):
    y, x, _ = simulated(law, 1500, seed=0)
    new_y, new_x, truth = simulated(law, 4000, seed=1)
    model = mq.autofit_conditional(y, x)
    lower, upper = model.predict(new_x).quantile([0.05, 0.95])
    assert model.ok and 0.87 < np.mean((lower <= new_y) & (new_y <= upper)) < 0.93
    assert pinball(new_y, deciles(model, new_x)) < 1.05 * pinball(new_y, truth)
    assert ("x0 × x1" in model.summary()) == (law == "interacting")


@pytest.mark.parametrize("name", ["motorcycle", "engel", "concrete", "ames", "electricity"])
def test_real_tables_beside_boosted_trees(name, data_folder):
    y, x = read_table(name)
    is_held = np.random.default_rng(0).permutation(len(y)) % 2 == 0 if len(y) < 500 else np.arange(len(y)) % 4 == 0
    model = mq.autofit_conditional(y[~is_held], x[~is_held])
    boosted = np.sort(quantiles_of_boosting(y[~is_held], x[~is_held], x[is_held]), axis=0)
    assert pinball(y[is_held], deciles(model, x[is_held])) <= 1.01 * pinball(y[is_held], boosted)


def test_log_predicts_on_the_scale_of_y_with_a_finite_mean(dtype):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 3000)
    model = mq.autofit_conditional(np.exp(x + rng.normal(size=3000) / 2).astype(dtype), x, log=True)
    dist = model.predict([0.5, 1.5])
    truth = stats.lognorm(0.5, scale=np.exp([0.5, 1.5]))
    assert dist.loc.dtype == dtype
    assert_allclose(dist.quantile([0.05, 0.5, 0.95]), truth.ppf([[0.05], [0.5], [0.95]]), rtol=0.05)
    assert_allclose(dist.mean(), truth.mean(), rtol=0.03)


def mixed_table(rows=600):
    rng = np.random.default_rng(0)
    size = rng.uniform(0, 10, rows)
    shop = rng.choice(["north", "south", "west"], rows)
    day = np.datetime64("2024-01-01") + rng.integers(0, 300, rows) * np.timedelta64(1, "D")
    y = size + 4 * (shop == "south") + (day - day.min()).astype(float) / 100 + rng.normal(size=rows) / 3
    is_missing = rng.random(rows) < 0.1
    columns = {"size": np.where(is_missing, np.nan, size), "shop": shop, "day": day, "open": rng.random(rows) < 0.5}
    return np.where(is_missing, y - size - 5, y), pd.DataFrame(columns)


@pytest.fixture(scope="module")
def mixed():
    y, table = mixed_table()
    return mq.autofit_conditional(y, table)


def test_categories_dates_and_missing_values(mixed):
    def median(**changes):
        row = {"size": 5.0, "shop": "north", "day": pd.Timestamp("2024-01-01"), "open": True} | changes
        return float(mixed.predict(row).quantile(0.5))

    assert_allclose([median(), median(shop="south"), median(size=np.nan)], [5, 9, -5], atol=0.25)
    assert_allclose(median(day=np.datetime64("2024-07-19")), 7, atol=0.25)
    assert median() < median(shop="unheard of") < median(shop="south") and median(shop=None) == median(shop="new")
    assert median(size=15.0) == pytest.approx(15, abs=0.5) and median(size=1e30) == median(size=np.inf) < np.inf
    assert_allclose(median(day=pd.NaT), 6.5, atol=0.3)


def test_polars_dicts_and_any_order_of_rows_and_columns_give_one_model(mixed):
    y, table = mixed_table()
    expected = deciles(mixed, table)
    frame = pl.DataFrame({name: table[name].to_list() for name in table})
    assert_array_equal(deciles(mixed, frame.select(reversed(frame.columns))), expected)
    assert_allclose(deciles(mq.autofit_conditional(y[::-1], frame.reverse()), table), expected, rtol=1e-9)
    as_categories = table.astype({"shop": "category"}).to_dict("series")
    assert_allclose(deciles(mq.autofit_conditional(y, as_categories), table), expected, rtol=1e-9)


def test_counts_are_repeated_rows_and_units_dont_matter():
    y, x, _ = simulated("curved", 200, seed=0)
    counts = np.arange(200) % 3
    weighted = deciles(mq.autofit_conditional(y, x, sample_weight=counts), x)
    assert_array_equal(deciles(mq.autofit_conditional(y.repeat(counts), x.repeat(counts, axis=0)), x), weighted)
    moved = mq.autofit_conditional(1e9 * y, 1e-9 * x + 1e-6, sample_weight=counts)
    assert_allclose(deciles(moved, 1e-9 * x + 1e-6) / 1e9, weighted, atol=0.02)


def test_a_long_table_in_blocks_gives_the_fit_to_all_its_rows(monkeypatch):
    y, x, _ = simulated("skewed", 3000, seed=0)
    whole = mq.autofit_conditional(y, x, interactions=False)
    monkeypatch.setattr(design, "_BLOCK_ENTRIES", 50_000)
    monkeypatch.setattr(fitting, "SEARCHED_ROWS", 1500)
    monkeypatch.setattr(body, "SEARCHED_ROWS", 1500)
    in_blocks = mq.autofit_conditional(y, x, interactions=False)
    assert in_blocks.ok
    assert_allclose(*(pinball(y, deciles(model, x)) for model in (in_blocks, whole)), rtol=3e-3)


AWKWARD = {
    "constant y": lambda y, x: (np.full(len(y), 3.0), x),
    "no noise": lambda y, x: (x @ np.arange(x.shape[1]), x),
    "mostly zeros": lambda y, x: (np.maximum(y - np.quantile(y, 0.9), 0), x),
    "two values": lambda y, x: (y > np.median(y), x),
    "an outlier": lambda y, x: (np.r_[1e15, y[1:]], x),
    "a far feature": lambda y, x: (y, np.vstack([np.full(x.shape[1], 1e15), x[1:]])),
    "constant, empty and equal columns": lambda y, x: (y, np.column_stack([x, x, 0 * y, np.nan * y])),
    "one value or missing": lambda y, x: (y, np.column_stack([x, np.where(y > 0, 1, np.nan)])),
    "every row its own level": lambda y, x: (y, {"id": [f"row {n}" for n in range(len(y))], "x": x[:, 0]}),
    "one row": lambda y, x: (y[:1], x[:1]),
    "no features": lambda y, x: (y, x[:, :0]),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_tables_do_no_worse_than_ignoring_the_features(name):
    y, x = AWKWARD[name](*simulated("linear", 200, seed=0)[:2])
    model = mq.autofit_conditional(y, x)
    found = deciles(model, x)
    y = np.asarray(y, float)
    assert model.ok and (np.diff(found, axis=0) >= 0).all()
    ignoring = np.quantile(y, DECILES)[:, None]
    judged = np.abs(y) < 1e15  # the outlier's own loss would hide all others
    assert pinball(y[judged], found[:, judged]) <= 1.05 * pinball(y[judged], ignoring) + 1e-4
    assert model.summary().startswith("Regression")


def crowded(name, rows, seed):
    """Tables that have about as many variables as rows, or whose weights overstate their evidence."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(rows, 100 if name == "wide" else 3)))
    if "identifier" in name:
        x["id"] = [f"s{seed} {n // (2 if name == 'identifier of two' else 1)}" for n in range(rows)]
    return 2 * x[0].to_numpy() + rng.normal(size=rows), x


@pytest.mark.parametrize("name", ["identifier", "identifier of two", "wide", "weighted"])
def test_it_never_learns_its_rows_by_heart(name):
    model = mq.autofit_conditional(
        *crowded(name, 150, seed=0), sample_weight=np.full(150, 100 if name == "weighted" else 1)
    )
    y, x = crowded(name, 3000, seed=1)
    lower, upper = model.predict(x).quantile([0.05, 0.95])
    assert model.ok and 0.8 < np.mean((lower <= y) & (y <= upper)) < 0.97
    assert pinball(y, deciles(model, x)) < 1.3 * pinball(y, 2 * x[0].to_numpy() + stats.norm.ppf(DECILES)[:, None])


def test_a_handful_of_rows_gives_a_wide_model_or_a_flag():
    model = mq.autofit_conditional(*crowded("wide", 8, seed=0))
    y, x = crowded("wide", 3000, seed=1)
    lower, upper = model.predict(x).quantile([0.05, 0.95])
    assert model.ok and np.mean((lower <= y) & (y <= upper)) > 0.7
    y, x, _ = simulated("linear", 200, seed=0)
    with pytest.warns(mq.FitWarning, match="POOR_FIT"):
        assert not mq.autofit_conditional(y[:2], x[:2]).ok


def test_a_row_that_recurs_is_judged_at_its_true_weight():
    rng = np.random.default_rng(0)
    group = rng.integers(0, 4, 30_000)
    y = (rng.random(30_000) < 0.5) * rng.exponential(1 + group)
    model = mq.autofit_conditional(y, group)
    assert_allclose(model.predict(np.arange(4)).cdf(0), 0.5, atol=0.015)
    assert_allclose(model.objective, 3 / 8 * 2.5, rtol=0.03)  # the true law's CRPS is ⅜ of a group's scale


def test_categories_by_mask_and_dates_as_categories():
    rng = np.random.default_rng(0)
    day = np.datetime64("2024-01-01", "ns") + rng.integers(0, 3, 200) * np.timedelta64(1, "D")
    table = pd.DataFrame({"size": rng.normal(size=200), "day": day})
    model = mq.autofit_conditional(10 * table["day"].dt.day + table["size"], table, categorical=[False, True])
    assert "3 levels" in model.summary()
    for days in (np.unique(day), sorted(set(table["day"].dt.date))):
        assert_allclose(model.predict({"size": 0, "day": days}).quantile(0.5), [10, 20, 30], atol=0.01)
    assert_allclose(model.predict(table[:2].to_dict("records")).mean(), model.predict(table[:2]).mean())


def test_predict_under_jit_vmap_and_grad(dtype):
    y, x, _ = simulated("linear", 500, seed=0)
    model = mq.autofit_conditional(y.astype(dtype), x)

    def median(model, row):
        return model.predict(row).quantile(0.5)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(median, argnums=1), (None, 0)))(model, x.astype(dtype))
    assert_allclose(values, deciles(model, x)[4], atol=1e-4)
    assert_allclose(np.median(slopes, axis=0), [1, 0.5, 0, 0, 0], atol=0.15)


def test_progress_shows_only_on_a_long_fit(capsys, monkeypatch):
    y, x, _ = simulated("linear", 100, seed=0)
    mq.autofit_conditional(y, x)
    assert not capsys.readouterr().err
    monkeypatch.setattr("mqjax._conditional.automatic._BAR_DELAY", 0)
    mq.autofit_conditional(y, x)
    assert "Fitting" in capsys.readouterr().err


def test_bad_input(mixed):
    y, table = mixed_table()
    long = np.zeros(4_000_000)
    for call, error, message in [
        (lambda: mq.autofit_conditional(y, table, log=True), ValueError, "above 0"),
        (lambda: mq.autofit_conditional(np.r_[np.nan, y[1:]], table), ValueError, "nan_policy"),
        (lambda: mq.autofit_conditional(np.r_[np.inf, y[1:]], table), ValueError, "finite"),
        (lambda: mq.autofit_conditional(y, table.assign(far=np.inf)), ValueError, "'far' must be finite"),
        (lambda: mq.autofit_conditional(np.stack([y, y]), table), ValueError, "one series"),
        (lambda: mq.autofit_conditional(y, table, categorical=["store"]), ValueError, "no column"),
        (lambda: mq.autofit_conditional(y, table[["size", "size"]]), ValueError, "several columns"),
        (lambda: mq.autofit_conditional(y, np.zeros((len(y), 201))), ValueError, "limit is 200"),
        (lambda: mq.autofit_conditional(long, long), ValueError, "3,000,000 rows"),
        (lambda: jax.jit(lambda y: mq.autofit_conditional(y, table))(y), TypeError, "fit_conditional"),
        (lambda: mixed.predict(table.drop(columns="shop")), ValueError, "lacks the columns 'shop'"),
        (lambda: mixed.predict(table.assign(size="large")), TypeError, "'size'.*text"),
        (lambda: mixed.predict(table.assign(shop=1)), TypeError, "changed its type"),
        (lambda: mixed.predict(table.assign(day=2024)), TypeError, "held dates"),
        (lambda: mixed.coefficients, AttributeError, "summary"),
    ]:
        with pytest.raises(error, match=message):
            call()
