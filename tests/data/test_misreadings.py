"""Tables as people hold them, each of which was once read wrongly and in silence."""

import datetime
import io

import jax
import matplotlib.figure
import matplotlib.text
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from matplotlib import cbook
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases
from mqjax.sklearn import DistributionRegressor

NORMAL = bases.Normal()
_rng = np.random.default_rng(0)
HOUSES = pd.DataFrame(
    {
        "area": _rng.uniform(500, 3000, 120).round(1),
        "rooms": _rng.integers(1, 6, 120),
        "sold": pd.Timestamp("2020-01-01") + pd.to_timedelta(_rng.integers(0, 900, 120), "D"),
        "street": _rng.choice(["Elm", "Oak", "Ash"], 120),
    }
)
HOUSES["price"] = (HOUSES["area"] / 10 + 50 * (HOUSES["street"] == "Elm") + _rng.normal(0, 9, 120)).round(2)
FEATURES = HOUSES.drop(columns="price")


def with_cell(column, value):
    table = HOUSES.astype({column: object})
    table.loc[7, column] = value
    return table.to_csv(index=False)


def spelt(column, spell):
    return HOUSES.assign(**{column: HOUSES[column].map(spell)}).to_csv(index=False)


FILES = {
    "a dash": (with_cell("area", "-"), "'area'.*'-'"),
    "a dash among few numbers": (with_cell("rooms", "-"), "'rooms'.*'-'"),
    "an error cell": (with_cell("area", "#DIV/0!"), "'area'.*#DIV/0!"),
    "an error cell in y": (with_cell("price", "#VALUE!"), "'price'.*#VALUE!"),
    "an error cell in a category": (with_cell("street", "#REF!"), "'street'.*#REF!"),
    "thousands": (spelt("area", "{:,}".format), r"'area'.*'\d,\d"),
    "decimal commas": (spelt("area", lambda area: str(area).replace(".", ",")), "'area'.*decimal="),
    "currency": (spelt("area", "${}".format), r"'area'.*'\$"),
    "units": (spelt("area", "{} sq ft".format), "'area'.*sq ft"),
    "another case": (with_cell("street", "ELM"), "'street'.*'ELM'"),
    "a space": (with_cell("street", "Elm "), "'street'.*'Elm '"),
    "semicolons": (HOUSES.to_csv(index=False, sep=";"), "text"),
    "semicolons and commas": (HOUSES.to_csv(index=False, sep=";", decimal=","), "text|no columns"),
    "a title": ("Houses,,,,\n" + HOUSES.to_csv(index=False), "text"),
}
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y-%m", "%b-%y", "%Y-%m-%dT%H:%MZ"]


def regress(table):
    return mq.autofit_conditional(table.iloc[:, -1], table.iloc[:, :-1], nan_policy="omit", progress=False)


@pytest.fixture(scope="module")
def model():
    return regress(HOUSES)


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_pandas_left_as_text_is_refused(name):
    text, message = FILES[name]
    with pytest.raises((TypeError, ValueError), match=message):
        regress(pd.read_csv(io.StringIO(text)).drop(columns="sold", errors="ignore"))


@pytest.mark.parametrize("spelling", DATES)
def test_dates_as_text_are_refused(spelling):
    with pytest.raises(TypeError, match=r"'sold' holds dates as text.*to_datetime"):
        regress(HOUSES.assign(sold=HOUSES["sold"].dt.strftime(spelling)))


def test_empty_rows_give_the_clean_result(model):
    table = pd.read_csv(io.StringIO(HOUSES.to_csv(index=False) + ",,,,\n\n,,,,\n"), parse_dates=["sold"])
    assert_allclose(regress(table).predict(FEATURES).quantile(0.5), model.predict(FEATURES).quantile(0.5))


def test_text_that_is_meant_as_categories_is_taken():
    x = {
        "band": _rng.choice(["<18", "18-24", "65+"], 120),
        "term": _rng.choice(["36 months", "60 months"], 120),
        "store": [f"S{n % 40}" for n in range(120)],
        "zip": _rng.choice(["02139", "10001"], 120),
        "code": pd.Categorical(_rng.choice(["a", "A", "1"], 120)),
    }
    assert mq.autofit_conditional(HOUSES["price"], x, categorical=["zip"]).predict(x).batch_shape == (120,)


def test_new_rows_are_read_as_the_training_rows_were(model):
    for change, message in [
        ({"street": "elm"}, "'elm' beside 'Elm'"),
        ({"street": "Elm "}, "'Elm ' beside 'Elm'"),
        ({"sold": pd.Timedelta(days=3)}, "'sold' held dates"),
        ({"area": "1,234.5"}, "'area'.*'1,234.5'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            model.predict(FEATURES.assign(**change))
    by_day = FEATURES.assign(sold=FEATURES["sold"].dt.to_period("D"))
    assert_allclose(model.predict(by_day).quantile(0.5), model.predict(FEATURES).quantile(0.5))


def test_a_table_with_no_columns_is_refused():
    with pytest.raises(ValueError, match="no columns"):
        mq.autofit_conditional(HOUSES["price"], HOUSES[[]])
    with pytest.raises(ValueError, match="no columns"):
        mq.autofit(HOUSES[[]])


def test_an_empty_column_is_named():
    table = pd.read_csv(io.StringIO("a,b\n1,\n2,\n4,\n"))
    for call in (mq.autofit, lambda y: mq.fit(y, NORMAL), lambda x: mq.fit_conditional([1, 2, 3], x, NORMAL)):
        with pytest.raises(ValueError, match="in 'b'"):
            call(table)
    with pytest.warns(mq.FitWarning, match="They are 'b'"):
        mq.autofit(table, nan_policy="omit")


def test_counts_by_interval_are_put_in_order():
    values, edges = pd.Series(_rng.gamma(3, size=500)), [0, 1 / 3, 2, 4, np.inf]
    expected = mq.autofit_histogram(edges, np.histogram(values, edges)[0]).dist.quantile([0.3, 0.8])
    for cut in (pd.cut(values, edges), pd.cut(values, edges, labels=["tiny", "low", "mid", "high"])):
        assert_allclose(mq.autofit_histogram(edges, cut.value_counts()).dist.quantile([0.3, 0.8]), expected)
    with pytest.raises(ValueError, match="out of order"):
        mq.autofit_histogram(edges, pd.Series(np.digitize(values, edges)).value_counts())
    with pytest.raises(ValueError, match="edges does not give"):
        mq.autofit_histogram([0, 3, 4, 5, 6], pd.cut(values, edges).value_counts())


@pytest.mark.parametrize("fit", [mq.autofit_quantiles, lambda p, q: mq.fit_quantiles(p, q, NORMAL)])
def test_stated_values_are_at_the_levels_that_they_name(fit):
    levels = [0.1, 0.5, 0.9]
    square = pd.DataFrame(_rng.normal([0, 9, 20], size=(99, 3)), columns=list("abc")).quantile(levels)
    with pytest.raises(ValueError, match=r"q\.T"):
        fit(square.index, square)
    for names in (levels, ["10%", "50%", "90%"], ["p10", "p50", "p90"], ["q1", "q2", "q3"], ["low", "mid", "high"]):
        assert fit(levels, square.T.set_axis(names, axis=1)).labels.tolist() == list("abc")
    for names in ([0.05, 0.5, 0.95], ["5%", "50%", "95%"], ["q05", "q50", "q95"], [25, 50, 75]):
        with pytest.raises(ValueError, match="not the levels of p"):
            fit(levels, square.T.set_axis(names, axis=1))
    long = pd.DataFrame({"level": levels, "value": [1, 2, 4]}, [3, 17, 40])
    assert fit(long["level"], long["value"]).ok


def test_null_labels_in_a_chunked_dictionary_are_refused():
    by = pa.chunked_array([pa.array(["a", None]).dictionary_encode(), pa.array(["b"]).dictionary_encode()])
    with pytest.raises(ValueError, match="no label in 1 of 3"):
        mq.grouped([1, 2, 3], by)


def test_dates_label_groups_alike_in_every_library():
    days = [datetime.datetime(2024, 1, day, tzinfo=datetime.UTC) for day in (2, 1, 2, 1)]
    for by in (pd.Series(days), pl.Series(days), pa.array(days)):
        assert mq.fit(mq.grouped([1, 2, 3, 4], by), NORMAL).labels.tolist() == days[1:3]


def test_an_integer_that_is_a_position_and_a_label_is_refused():
    fit = mq.fit({1: [1, 2], 2: [3, 5], 3: [7, 9]}, NORMAL)
    for batch in (fit, fit.dist):
        for key in (1, [0, 2], np.array([1]), (..., 2)):
            with pytest.raises(ValueError, match=r"\.sel"):
                batch[key]
        with pytest.raises(IndexError, match=r"\.sel\(3\)"):
            batch[3]
        assert [batch[0].labels, batch[-1].labels, batch.sel(1).labels, batch.isel(1).labels] == [1, 3, 1, 2]
        assert batch.sel([3, 1]).labels.tolist() == [3, 1] and batch.sel(slice(2, 3)).labels.tolist() == [2, 3]
        assert [each.labels for each in batch] == [1, 2, 3] and batch[1:].labels.tolist() == [2, 3]
        with pytest.raises(KeyError):
            batch.sel(0)


def test_sel_and_isel_follow_xarray():
    cube = xr.DataArray(_rng.normal(size=(9, 3, 4)), {"lat": [2, 1, 0], "lon": [5, 6, 7, 8]}, ["time", "lat", "lon"])
    fit, means = mq.fit(cube, NORMAL), cube.mean("time")
    for keys in ({"lat": 0}, {"lon": [8, 5], "lat": [1, 2]}, {"lat": 1, "lon": 6}, {"lon": slice(6, 7)}):
        assert_allclose(fit.sel(**keys).dist.mean(), means.sel(**keys))
    assert_allclose(fit.dist.isel(lat=[0, 2], lon=[1, 3]).mean(), means.isel(lat=[0, 2], lon=[1, 3]))
    assert fit.sel((0, 5)).labels == (0, 5) == fit.isel((2, 0)).labels
    groups = mq.fit(mq.grouped(HOUSES["price"], HOUSES[["street", "rooms"]]), NORMAL)
    assert groups.sel(street="Elm", rooms=2).labels == ("Elm", 2) and len(groups.sel(rooms=2)) == 3


def test_a_streamed_cube_keeps_its_labels():
    cube = xr.DataArray(_rng.normal(size=(30, 5, 2)), {"lon": [7, 9]}, ["time", "lat", "lon"])
    streamed = mq.stream(lambda y: mq.fit(y, NORMAL), cube, chunk_size=2, progress=False)
    xr.testing.assert_allclose(streamed.to_xarray(), mq.fit(cube, NORMAL).to_xarray())


def test_values_that_float32_merges_are_not_ok():

    silver = 107.868 + 1.7e-5 * _rng.normal(size=48)
    start = mq.MixtureQuantile(NORMAL, np.float32(107.868), np.float32([2e-5]))
    calls = [
        lambda y: mq.autofit(y),
        lambda y: mq.fit(y, NORMAL),
        lambda y: mq.autofit_quantiles([0.1, 0.5, 0.9], np.quantile(y, [0.1, 0.5, 0.9])),
        lambda y: mq.fit_conditional(y, None, NORMAL),
    ]
    with jax.enable_x64(False):
        for call in calls:
            with pytest.warns(mq.FitWarning, match="ROUNDED"):
                assert not call(silver).ok
            assert call(silver - 107.868).ok
        with pytest.warns(mq.FitWarning, match="not ok"):
            assert not mq.refine(start, silver).ok
        with pytest.warns(mq.FitWarning, match="ROUNDED"):
            assert not mq.autofit_histogram(2**26 + np.arange(6), [1, 3, 5, 3, 1]).ok
        assert mq.autofit(np.full(9, 107.868)).ok


class Backwards(pd.api.indexers.BaseIndexer):
    def get_window_bounds(self, num_values=0, min_periods=None, center=None, closed=None, step=None):
        return np.array([3, 0, 2, 1, 4, 0]), np.array([6, 3, 4, 5, 6, 2])


def test_windows_are_pandas_own_rows():
    y = pd.Series([1.0, 2, 4, 8, 16, 32])
    days = pd.date_range("2024-01-01", periods=6)
    for rolled in (y.rolling(Backwards(), min_periods=1), y.to_frame().rolling("3D", on=days)):
        assert_allclose(np.ravel(mq.fit(rolled, NORMAL).dist.mean()), [np.mean(rows.to_numpy()) for rows in rolled])


def test_the_estimator_takes_any_real_level():
    estimator = DistributionRegressor(quantile=np.float32(0.5)).fit(HOUSES[["area"]], HOUSES["price"])
    assert_array_equal(estimator.predict(HOUSES[["area"]]), estimator.predict_quantiles(HOUSES[["area"]], 0.5))


@pytest.mark.parametrize("name", ["cost $5 to $10", "$x_$"])
def test_names_stay_text_in_plots(name):
    y = HOUSES["price"].rename(name)
    x = pd.DataFrame({name: np.resize([name, "other"], 120)})
    fits = mq.autofit(y.groupby(x[name]))
    figure = matplotlib.figure.Figure()
    axes = figure.subplots(6)
    mq.plot.fan(fits, ax=axes[0])
    mq.plot.effects(mq.autofit_conditional(y, x), x, axes=axes[1:2])
    for draw, ax in zip((mq.plot.density, mq.plot.qq, mq.plot.quantiles, mq.plot.tail), axes[2:], strict=True):
        draw(fits[name], y, ax=ax)
    figure.savefig(io.BytesIO())
    shown = [text.get_text() for text in figure.findobj(matplotlib.text.Text) if "$" in text.get_text()]
    ours = [text for text in shown if "mathdefault" not in text]
    assert len(ours) > 10 and not any(map(cbook.is_math_text, ours))
    assert all(name in text.replace(r"\$", "$") for text in ours)


@pytest.mark.parametrize(
    "levels", [["Market 1", "Deck 2"], ["ICU 1", "LAB 2"], ["1", "2", "4+"], ["4-4-2", "v1.2.3"], ["#1", "#2"]], ids=str
)
def test_ordinary_categories_are_not_taken_for_numbers_or_dates(levels):
    assert len(mq.autofit_conditional(HOUSES["price"], {"kind": np.resize(levels, 120)}).feature_names) == 1


def test_other_ways_to_mislabel_are_refused():
    y = HOUSES["price"]
    fit = mq.fit({"a": y, "b": y + 100}, NORMAL)
    cube = HOUSES[["area", "price"]].to_xarray()
    by_name = pd.Series({"1-2": 29, "2-4": 44, "4+": 20, "<1": 7})
    for call, message in [
        (lambda: mq.autofit_conditional(cube["price"], cube[["area"]].sortby("area")), "labelled"),
        (lambda: mq.autofit_conditional(y, {"cost": HOUSES["area"].map("US${}".format)}), "numbers as text"),
        (lambda: mq.autofit_conditional(y, {"cost": HOUSES["area"].map("kr {}".format)}), "numbers as text"),
        (lambda: mq.grouped([1, 2], pl.Series(["CA", "ca "])), "one spelling"),
        (lambda: mq.grouped([1, 2], pd.Series([1, "1"])), "one spelling"),
        (lambda: mq.mix([fit["a"].dist, fit["b"].dist], pd.Series({"b": 1, "a": 0})), "labelled"),
        (lambda: mq.scores(fit[["a"]].dist, {"b": y}), "labelled"),
        (lambda: fit.dist.cdf(pd.Series({"b": 102})), "labelled"),
        (lambda: mq.autofit_histogram([0, 1, 2, 4, 20], by_name), "out of order"),
        (lambda: mq.fit({2020: y, 2021: y}, NORMAL)[2020:2021], r"\.sel"),
        (lambda: mq.stream(lambda t: mq.autofit(t, axis=1), pd.DataFrame(np.eye(2, 4)), chunk_size=2), "Transpose"),
    ]:
        with pytest.raises((TypeError, ValueError, IndexError), match=message):
            call()


def test_other_ordinary_inputs_are_read_rightly():
    y = HOUSES["price"]
    assert mq.fit(pa.Table.from_pandas(HOUSES[["area"]].sort_values("area")), NORMAL).labels.tolist() == ["area"]
    flags = mq.fit(mq.grouped(y, y > 200), NORMAL)
    assert flags[flags.to_frame().index[::-1]].labels.tolist() == [True, False] and flags[False].labels is False
    records = [{"a": n} | ({"k": n % 3} if n else {}) for n in range(120)]
    assert list(mq.autofit_conditional(y, records).feature_names) == ["a", "k"]
    grid = mq.fit(xr.DataArray(np.eye(3), {"lat": np.float32([50.1, 45.1, 40.1])}, ["lat", "time"]), NORMAL)
    assert len(grid.sel(lat=slice(52, 42))) == 2 and grid.sel(lat=40.1).labels == np.float32(40.1)

    streets = mq.grouped(y, HOUSES["street"])
    start = mq.fit(streets, NORMAL).dist
    by_column, by_group = (
        mq.refine(start, streets, upper=each) for each in (y + 9, mq.grouped(y + 9, HOUSES["street"]))
    )
    assert_array_equal(by_column.objective, by_group.objective)
    with jax.enable_x64(False):
        assert mq.autofit_quantiles([0, 0.5, 1], [1.1, 2.3, 7.9]).ok and mq.autofit_histogram([0, 0.1, 0.5], [3, 4]).ok
        assert mq.autofit([0.3] * 99 + [0.1 + 0.2]).ok
        with pytest.warns(mq.FitWarning, match="ROUNDED"):
            assert not mq.fit((107.868 + 1e-7 * y).rolling(100), NORMAL).ok.any()


def test_a_few_codes_that_were_made_text_are_categories():
    rng = np.random.default_rng(0)
    store = rng.integers(0, 8, 400)
    model = mq.autofit_conditional(10 * (store % 2) + rng.normal(size=400), {"store": store.astype(str)})
    assert_allclose(model.predict({"store": ["2", "3", "4"]}).mean(), [0, 10, 0], atol=0.6)


def test_a_column_is_never_paired_with_rows_that_pandas_has_sorted():
    by_year = pd.Grouper(key="sold", freq="YS")
    weights = HOUSES["rooms"]
    expected = mq.fit(mq.grouped(HOUSES["area"], HOUSES["sold"].dt.year), NORMAL, sample_weight=weights)
    for given in (weights, weights.to_numpy()):
        with pytest.raises(ValueError, match=r"groupby\(\[pd.Grouper"):
            mq.fit(HOUSES.groupby(by_year)["area"], NORMAL, sample_weight=given)
        assert_allclose(
            mq.fit(HOUSES.groupby([by_year])["area"], NORMAL, sample_weight=given).dist.loc, expected.dist.loc
        )
    in_order = HOUSES.sort_values("sold", kind="stable")
    assert_allclose(
        mq.fit(in_order.groupby(by_year)["area"], NORMAL, sample_weight=in_order["rooms"]).dist.loc, expected.dist.loc
    )

    start = expected.dist[0]
    with pytest.raises(ValueError, match=r"groupby\(\[pd.Grouper"):
        mq.refine(start, HOUSES.groupby(by_year)["area"], upper=HOUSES["area"].to_numpy() + 9000)
    with pytest.raises(ValueError, match="paired by position"):
        mq.refine(start, HOUSES.groupby("street")["area"], upper=HOUSES["area"][::-1] + 9000)
