"""Quantile mapping, against SciPy, on atoms, and far in both tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mqjax as mq
from mqjax import bases

IQR = 2 * stats.norm.ppf(0.75)
KEY = jax.random.key(0)


def normal(loc, sd, dtype=np.float64):
    return mq.MixtureQuantile(bases.Normal(), np.asarray(loc, dtype), np.asarray(IQR * sd, dtype)[..., None])


def test_both_far_tails_keep_their_digits(dtype):
    z = np.array([-40, -12, -6, -0.3, 0, 2, 6, 12, 40, np.nan], dtype)
    source, logistic = normal(5, 2, dtype), mq.MixtureQuantile(bases.Logistic(), dtype(0), np.log([9], dtype=dtype))
    expected = stats.norm.logcdf(z.astype(float)) - stats.norm.logsf(z.astype(float))
    for mapped in (mq.quantile_map, jax.jit(jax.vmap(mq.quantile_map, (0, None, None)))):
        assert_allclose(mapped(5 + 2 * z, source, logistic), expected, rtol=2e-5, atol=1e-6)
    slopes = jax.grad(lambda x: mq.quantile_map(x, source, normal(9, 3, dtype)).sum())(5 + 2 * z[1:-2])
    assert_allclose(slopes, 1.5, rtol=1e-3)


def test_a_key_gives_the_targets_share_of_zeros(dtype):
    rng = np.random.default_rng(0)
    model, observed = ((rng.gamma(0.8, 5, 20_000) * (rng.random(20_000) > dry)).astype(dtype) for dry in (0.75, 0.71))
    source, target = mq.autofit(model), mq.autofit(observed)
    for mapped in (mq.quantile_map, jax.jit(mq.quantile_map)):
        corrected = np.asarray(mapped(model, source, target, key=KEY))
        assert (corrected == 0).mean() == pytest.approx((observed == 0).mean(), abs=0.005)
        assert stats.ks_2samp(corrected, observed, method="asymp").statistic < 0.01
    assert_array_equal(mq.quantile_map(model, source, target) == 0, model == 0)


def test_counts_map_to_themselves():
    y = np.random.default_rng(0).poisson(4, 3000)
    fit = mq.autofit(y, discrete=True)
    assert_array_equal(mq.quantile_map(y, fit, fit), y)
    assert (mq.quantile_map(y, fit, fit, key=KEY) == y).mean() > 0.999


def test_a_warmer_climate_is_mapped_on_a_straight_line():
    rng = np.random.default_rng(0)
    past, observed = rng.normal(286, 2, (100, 900)), rng.normal(288, 3, (100, 900))
    with jax.enable_x64(False):
        source, target = mq.autofit(past).dist, mq.autofit(observed).dist
        x = np.array([270.0, 286, 293, 294, 302])[:, None]
        mapped = np.asarray(mq.quantile_map(x, source, target))
        assert_allclose(np.median(mapped, axis=1), 288 + 1.5 * (x[:, 0] - 286), atol=1)
        assert np.abs(mapped - (288 + 1.5 * (x - 286))).max() < 15 and (np.diff(mapped, axis=0) > 0).all()
        assert_allclose(mq.quantile_map(x, source, 2 * source - 280), np.tile(2 * x - 280, 100), rtol=1e-5)
        slopes = jax.jit(jax.grad(lambda x: mq.quantile_map(x, source, 2 * source).sum()))(jnp.full(100, 302.0))
        assert_allclose(slopes, 2, rtol=1e-4)


def test_a_table_keeps_its_labels():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), np.arange(50) + 7, ["a", "b"])
    source = mq.fit(table, bases.Normal())
    pd.testing.assert_frame_equal(mq.quantile_map(table, source, source.dist + 1), table + 1)
    with pytest.raises(ValueError, match="labelled"):
        mq.quantile_map(table, source, source[["b", "a"]])


def test_beyond_an_atom_at_the_end_the_map_is_level(dtype):
    rng = np.random.default_rng(0)
    rain = rng.gamma(0.8, 5, 900).astype(dtype)
    target = mq.autofit(rain)
    desert, mostly_dry = mq.autofit(0 * rain), mq.autofit(rain * (rng.random(900) > 0.7))
    for source in (desert, mostly_dry):
        mapped = np.asarray(mq.quantile_map(np.array([-1, -1e-12, 0, 1e-9, 0.1, 5], dtype), source, target))
        assert (np.diff(mapped) >= 0).all() and mapped[0] > -0.1 and mapped[-1] < rain.max()


@pytest.mark.parametrize("types", ["fd", "df", "ff"])
def test_an_atom_is_found_in_mixed_precision(types):
    rng = np.random.default_rng(0)
    model, observed = (np.maximum(rng.normal(mean, 2, 2000), 271.35) for mean in (271.35, 272.5))
    mapped = mq.quantile_map(model.astype(types[0]), mq.autofit(model.astype(types[1])), mq.autofit(observed), key=KEY)
    assert (mapped < 271.3501).mean() == pytest.approx((observed == 271.35).mean(), abs=0.02)


def test_a_column_may_have_a_type_of_its_own():
    source, x = normal(0, 1), [1.0, 2.0]
    for column in (pl.Series(x), pd.Series(x, dtype="Float64"), pd.Series(x, dtype="float64[pyarrow]")):
        assert_allclose(mq.quantile_map(column, source, source + 1), [2, 3])
        assert_allclose(source.cdf(column), stats.norm.cdf(x))


def test_groups_are_matched_by_what_they_are():
    hours = pd.date_range("2000-01-01", periods=2400, freq="h")
    model = xr.DataArray(np.random.default_rng(0).normal(size=2400), {"time": hours})
    model.encoding = {"dtype": "int16", "scale_factor": 1e-4}
    by_hour = mq.autofit(model.groupby("time.hour"))
    one_step = mq.quantile_map(model[40], by_hour, by_hour.dist + np.arange(24))
    assert one_step.item() == pytest.approx(model[40].item() + 16) and not one_step.encoding

    local = (model["time"].dt.hour + 9) % 24
    observed = model + 3 * (local < 12)
    source, target = (mq.autofit(each.groupby(local)) for each in (model, observed))
    with pytest.raises(ValueError, match=r"assign_coords\(group="):
        mq.quantile_map(model, source, target)
    assert_allclose(mq.quantile_map(model.assign_coords(group=local), source, target), observed, atol=1e-6)


def by_letter(loc, sd, dtype=np.float64):
    """Normal laws that are labelled c, a, b."""
    labelled = mq.fit({letter: np.arange(5, dtype=dtype) for letter in "cab"}, bases.Normal()).dist
    return normal(loc, np.asarray(sd), dtype)._labelled(labelled._labels)


def test_each_row_of_a_long_table_goes_by_its_own_group(dtype):
    rng = np.random.default_rng(0)
    letters, z = rng.choice(list("abc"), 200, p=[0.7, 0.25, 0.05]), rng.normal(size=200) * 4
    place = np.array(["cab".index(letter) for letter in letters])
    x, expected = (np.array([1, 2, 3])[place] + 2 * z).astype(dtype), np.array([10, 20, 30])[place] + (place + 1) * z
    source, target = by_letter([1, 2, 3], [2, 2, 2], dtype), by_letter([10, 20, 30], [1, 2, 3], dtype)[["b", "c", "a"]]

    def mapped(x, shift=0.0):
        return mq.quantile_map(mq.grouped(x, by=letters), source, target + shift)

    for result in (mapped(x), mapped(pl.Series(x)), jax.jit(jax.vmap(mapped))(x[None])[0]):
        assert result.dtype == dtype
        assert_allclose(result, expected, atol=2e-4)
    slopes, of_shift = jax.grad(lambda *both: mapped(*both).sum(), (0, 1))(x, dtype(0))
    assert_allclose(slopes, (place + 1) / 2, rtol=1e-3)
    assert of_shift == pytest.approx(200)

    series = pd.Series(x, rng.permutation(200), name="rain")
    keys = pd.Categorical(np.where(place == 0, None, letters), list("zba"))  # z has no rows, and c's have no group
    result = mq.quantile_map(series.groupby(keys, observed=False), source, target)
    clean = pd.Series(np.where(place == 0, np.nan, expected), series.index, dtype, "rain")
    pd.testing.assert_series_equal(result, clean, atol=2e-4)


def test_groups_of_very_unequal_sizes_keep_their_shares_of_zeros():
    rng = np.random.default_rng(0)
    by = rng.permutation(np.repeat(np.arange(200), [30_000, *[10] * 199]))
    model, observed = (rng.gamma(0.8, 5, len(by)) * (rng.random(len(by)) > dry) for dry in (0.75, 0.6))
    source, target = mq.autofit(model), mq.autofit(observed)
    mapped = mq.quantile_map(mq.grouped(model, by), source, target, key=KEY)
    assert_allclose(mapped, mq.quantile_map(model, source, target, key=KEY), rtol=1e-9)
    assert (mapped == 0).mean() == pytest.approx(0.6, abs=0.01)


def test_groups_that_cannot_be_matched_are_refused():
    fits = by_letter([1, 2, 3], [1, 1, 1])
    x = mq.grouped([1.0, 2.0], by=["a", "b"])
    for source, message in [
        (fits[["a", "c"]], "group 'b', which source lacks"),
        (fits[["a", "b", "a"]], "more than once"),
        (normal([1, 2], np.ones(2)), "one labelled axis"),
    ]:
        with pytest.raises(ValueError, match=message):
            mq.quantile_map(x, source, fits)
    with pytest.raises(ValueError, match=r"mq\.grouped\(x"):
        mq.quantile_map(pd.Series(np.ones(9)), fits, fits)

    table = pd.DataFrame({"row": [0, 0, 1, 1] * 3, "column": [0, 1] * 6, "y": np.arange(12.0)})
    fit = mq.fit(table.groupby(["row", "column"])["y"], bases.Normal())
    assert_allclose(mq.quantile_map(table.groupby(["row", "column"])["y"], fit, fit), table["y"], atol=1e-9)
    with pytest.raises(ValueError, match="different columns"):
        mq.quantile_map(table.groupby("row")["y"], *[mq.fit(table.groupby("column")["y"], bases.Normal())] * 2)
    with pytest.raises(ValueError, match="different orders"):
        mq.quantile_map(table.groupby(["column", "row"])["y"], fit, fit)


def test_groups_are_matched_across_libraries_and_when_missing():
    y = pd.Series(np.arange(8.0))
    days, holed = np.array(["2020-01-02", "2020-01-01"] * 4, "M8[ns]"), np.array([np.nan, 1] * 4)
    for fitted, given in [
        (mq.grouped(y, days), mq.grouped(y, pl.Series(days).dt.date())),
        (y.groupby(holed, dropna=False), y.groupby(holed, dropna=False)),
    ]:
        fit = mq.fit(fitted, bases.Normal())
        assert_allclose(mq.quantile_map(given, fit, fit.dist + np.array([10, 20])), y + np.tile([20, 10], 4))


def test_fits_by_group_may_be_made_or_passed_under_jit():
    by = np.array(list("bca") * 20)
    x = np.random.default_rng(0).normal(size=60).astype(np.float32)
    scales = np.tile(np.float32([1, 2, 3]), 20)

    @jax.jit
    def corrected(x, shift):
        source, target = (mq.fit(mq.grouped(each, by), bases.Normal()) for each in (x, scales * x + shift))
        return mq.quantile_map(mq.grouped(x, by), source, target)

    assert_allclose(corrected(x, 5.0), scales * x + 5, atol=1e-4)
    assert jax.grad(lambda shift: corrected(x, shift).mean())(5.0) == pytest.approx(1, rel=1e-4)

    source, target = (mq.fit(mq.grouped(each, by), bases.Normal()) for each in (x, scales * x))
    mapped = jax.jit(lambda *fits: mq.quantile_map(mq.grouped(x, by), *fits))(source, target[["c", "b"]])
    assert_allclose(mapped, np.where(by == "a", np.nan, scales * x), atol=1e-4)
