"""An xarray DataArray's dimensions are taken by name, and its coordinates come back with the results."""

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases

VALUES = np.random.default_rng(0).normal(size=(40, 3, 3)) + np.arange(9).reshape(3, 3)
CUBE = xr.DataArray(VALUES, {"lat": [50.0, 40.0, 30.0], "lon": [0.0, 10.0, 20.0]}, ["time", "lat", "lon"], "rain")
NORMAL = bases.Normal()


@pytest.fixture(scope="module")
def fit():
    return mq.fit(CUBE, NORMAL, axis="time")


def test_results_go_back_on_the_cubes_coordinates(fit):
    means = CUBE.mean("time")
    xr.testing.assert_allclose(fit.to_xarray()["mean"], means)
    xr.testing.assert_allclose(fit[:1].to_xarray()["mean"], means[:1])
    xr.testing.assert_allclose(fit[:, 10.0].to_xarray()["mean"], means.sel(lon=10.0, drop=True))
    xr.testing.assert_allclose(mq.concatenate([fit[:1], fit[1:]]).to_xarray()["mean"], means)
    assert_allclose(fit.to_frame().loc[(40.0, 20.0), "mean"], means.sel(lat=40, lon=20))
    assert fit[40.0, 20.0].labels == (40.0, 20.0) and mq.barycenter(fit.dist, axis=0).labels.tolist() == [0, 10, 20]
    scattered = fit[np.array([[0, 1], [2, 0]]), np.array([[0, 1], [0, 2]])].to_xarray()
    assert scattered["label"].values[0, 1] == (40.0, 10.0)


@pytest.mark.exhaustive
def test_every_function_that_reads_samples_takes_a_name(fit):
    key = jax.random.key(0)
    calls = [
        lambda y, axis: mq.autofit(y, axis=axis).dist.loc,
        lambda y, axis: mq.lasso_path(y, NORMAL, [0.1], axis=axis).dist.loc,
        lambda y, axis: mq.sample_l_moments(y, 2, axis=axis),
        lambda y, axis: mq.scores(fit.dist, y, axis=axis)["crps"],
        lambda y, axis: mq.refine(fit.dist, y, upper=y + 1, axis=axis).objective,
        lambda y, axis: mq.bootstrap(key, y, NORMAL, replicates=2, axis=axis).dist.loc,
        lambda y, axis: fit.to_frame(y, axis=axis)["mae"],
    ]
    for call in calls:
        assert_array_equal(call(CUBE, "time"), call(VALUES, 0))


def test_no_axis_takes_time_or_is_refused():
    assert mq.fit(CUBE, NORMAL).status.shape == (3, 3)
    with pytest.raises(ValueError, match="none is called 'time'"):
        mq.fit(CUBE.rename(time="day"), NORMAL)
    assert mq.fit(CUBE.transpose(..., "time"), NORMAL).status.shape == (3, 3)


def test_other_cubes_are_matched_by_dimension(fit):
    counts = xr.DataArray(np.arange(40) % 3, dims="time")
    expected = mq.fit(VALUES, NORMAL, axis=0, sample_weight=counts.to_numpy()).dist.loc
    for weights in (counts, counts.broadcast_like(CUBE).transpose("lon", "lat", "time")):
        assert_array_equal(mq.fit(CUBE, NORMAL, axis="time", sample_weight=weights).dist.loc, expected)
    assert_array_equal(fit.dist.cdf(CUBE), fit.dist.cdf(VALUES))
    for call, error, message in [
        (lambda: fit.dist.cdf(CUBE.transpose("time", "lon", "lat")), ValueError, "Transpose"),
        (lambda: fit.dist.cdf(CUBE.sortby("lat")), ValueError, "paired by position"),
        (lambda: mq.scores(fit.dist, CUBE.transpose("lon", "lat", "time")), ValueError, "Transpose"),
        (lambda: mq.fit(CUBE, NORMAL, axis="time", sample_weight=abs(CUBE).sortby("lat")), ValueError, "is labelled"),
        (lambda: mq.autofit(CUBE, axis="day"), ValueError, "not a dimension"),
        (lambda: mq.autofit(VALUES, axis="time"), TypeError, "DataArray"),
        (lambda: mq.autofit(CUBE.to_dataset()), TypeError, "one of its variables"),
        (lambda: mq.autofit(CUBE.rolling(time=5)), TypeError, "construct"),
    ]:
        with pytest.raises(error, match=message):
            call()
