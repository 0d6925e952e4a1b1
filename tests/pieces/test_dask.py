"""What Dask holds is fitted piece by piece, to the result in memory. One test starts two worker processes."""

import os
import signal
import threading

import dask
import dask.array as da
import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases

_rng = np.random.default_rng(0)
DAYS = pd.date_range("2000-01-01", periods=730)
CUBE = xr.DataArray(
    _rng.gamma(2, 1 + np.arange(12).reshape(4, 3), (730, 4, 3)) * DAYS.month.to_numpy()[:, None, None],
    {"time": DAYS, "lat": [40, 30, 20, 10], "lon": [0.0, 5.0, 10.0]},
)
LAZY = CUBE.chunk(time=200, lat=3)
BY_CELLS = CUBE.chunk(lat=3, lon=2)
TABLE = pd.DataFrame({"site": np.sort(_rng.choice(list("abc"), 3000)), "ms": _rng.lognormal(size=3000)})
TABLE["count"] = _rng.integers(1, 4, 3000)


def assert_same(found, expected, rtol=1e-7):
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=rtol)


@pytest.mark.parametrize("lazy", [LAZY, BY_CELLS], ids=["cut in time", "cut in space"])
def test_a_cube_is_fitted_as_in_memory(lazy):
    floor = -CUBE.mean("time")
    weights = xr.DataArray(np.arange(730) % 3, dims="time")
    assert_same(*(mq.autofit(y, support=(floor, np.inf), sample_weight=weights) for y in (lazy, CUBE)))
    bounded = {"constraints": [mq.constraints.Mean(upper=-0.9 * floor)], "l2": 0.1}
    assert_same(*(mq.fit(y, bases.Logistic() + bases.Exponential(), **bounded) for y in (lazy, CUBE)), rtol=1e-5)


def test_no_task_sees_more_than_a_block():
    seen = []
    watched = BY_CELLS.copy(data=BY_CELLS.data.map_blocks(lambda block: seen.append(block.size) or block, dtype=float))
    assert mq.autofit(watched).ok.all() and max(seen) == 730 * 3 * 2 and sum(seen) <= CUBE.size + 1
    assert_allclose(mq.autofit(watched.data, axis=0).dist.loc, mq.autofit(CUBE).dist.loc)


@pytest.mark.parametrize("cube", [CUBE, LAZY], ids=["in memory", "lazy"])
def test_a_groupby_gives_a_batch_for_each_group(cube):
    fit = mq.autofit(cube.groupby("time.month"))
    assert fit.to_xarray()["mean"].dims == ("month", "lat", "lon")
    assert_same(fit.sel(month=2), mq.autofit(CUBE[CUBE["time.month"] == 2]))
    seasons = mq.fit(cube[:, 0, 0].groupby("time.season"), bases.Normal()).to_xarray()["mean"]
    xr.testing.assert_allclose(seasons, CUBE[:, 0, 0].groupby("time.season").mean().drop_vars(["lat", "lon"]))
    with pytest.raises(ValueError, match="grouped on"):
        mq.autofit(cube.groupby("lat"))


def test_a_bad_cell_is_flagged_and_spoils_no_other():
    spoilt = CUBE.copy()
    spoilt[5, 0, 0], spoilt[5, 3, 2] = np.nan, -1
    with pytest.warns(mq.FitWarning, match=r"2 of 12.*They are \(40, 0.0\), \(10, 10.0\)"):
        fit = mq.autofit(spoilt.chunk(lat=2), support=(0, np.inf))
    assert_same(fit[1:3], mq.autofit(CUBE[:, 1:3], support=(0, np.inf)))
    assert mq.autofit(spoilt.chunk(lat=2), nan_policy="omit").ok.all()
    with pytest.warns(mq.FitWarning, match="1 of 144"):
        mq.autofit(spoilt.chunk(lat=2).groupby("time.month"))
    with pytest.raises(ValueError, match="holds NaN"):
        mq.autofit(spoilt.groupby("time.month"))


def test_columns_are_sketched_by_partition():
    table = dd.from_pandas(TABLE, npartitions=11)
    kept, in_memory = table[table["site"] != "b"], TABLE[TABLE["site"] != "b"]  # some partitions are then empty
    found, expected = (
        mq.Sketch(mq.grouped(each["ms"], each["site"]), sample_weight=each["count"]) for each in (kept, in_memory)
    )
    assert_same(mq.autofit(found), mq.autofit(expected))
    assert_same(mq.autofit(table[["ms", "count"]]), mq.autofit(TABLE[["ms", "count"]]), rtol=0.01)
    assert mq.Sketch(table["ms"]) == mq.Sketch(TABLE["ms"]) and mq.Sketch(LAZY) == mq.Sketch(CUBE)
    assert mq.autofit(da.from_array(TABLE["ms"].to_numpy(), 500)).ok


def test_the_columns_of_a_joined_table_stay_together(tmp_path):
    dd.from_pandas(TABLE.assign(kind=TABLE.index % 2), npartitions=9).to_parquet(tmp_path)
    zones = pd.DataFrame({"site": list("abc"), "zone": list("xyx")})
    joined = dd.read_parquet(tmp_path).merge(dd.from_pandas(zones, npartitions=2), broadcast=False)
    shuffled = joined.map_partitions(lambda part: part.sample(frac=1).reset_index(drop=True))
    for table in (joined, shuffled):
        found, expected = (mq.Sketch(mq.grouped(t["ms"], t[["zone", "kind"]])) for t in (table, table.compute()))
        assert found == expected


def test_categories_keep_their_order(tmp_path):
    table = TABLE.assign(site=pd.Categorical(TABLE["site"], list("cdab")))
    dd.from_pandas(table, npartitions=5).to_parquet(tmp_path)
    for by in ("site", ["count", "site"]):
        found, expected = (mq.Sketch(mq.grouped(t["ms"], t[by])) for t in (dd.read_parquet(tmp_path), table))
        assert found == expected


def test_a_bad_partition_is_named():
    holed = dd.from_pandas(TABLE.assign(ms=TABLE["ms"].where(TABLE.index != 1700)), npartitions=3)
    with pytest.raises(ValueError, match=r"In partition 1: y holds NaN.*'b'"):
        mq.autofit(mq.grouped(holed["ms"], holed["site"]))
    assert mq.autofit(holed["ms"], nan_policy="omit").ok
    for call, message in [
        (lambda: mq.fit(holed["ms"], bases.Normal()), "compute"),
        (lambda: mq.autofit(holed.groupby("site")["ms"]), "mq.grouped"),
        (lambda: mq.autofit(mq.grouped(holed["ms"], TABLE["site"])), "one Dask table"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()


def test_a_file_that_cannot_be_read_is_named(tmp_path):
    dd.from_pandas(TABLE, npartitions=5).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path)
    assert mq.Sketch(table["ms"]) == mq.Sketch(TABLE["ms"])
    (tmp_path / "part.3.parquet").write_bytes(b"cut short")
    with pytest.raises(ValueError, match="In partition 3, which Dask can't read"):
        mq.Sketch(mq.grouped(table["ms"], table["site"]))


def test_a_mapped_cube_keeps_its_coordinates_and_stays_lazy():
    dry = CUBE.where(CUBE.groupby("time.month").median().sel(month=CUBE["time.month"]) < CUBE, 0).drop_vars("month")
    source, target = mq.autofit(dry.groupby("time.month")), mq.autofit(2 * CUBE)
    x = dry.isel(lat=[2, 0]).transpose("lon", "time", "lat").rename("rain")
    eager = mq.quantile_map(x, source, target, key=jax.random.key(0))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was computed.")):
        lazy = mq.quantile_map(x.chunk(time=300, lon=2), source, target, key=jax.random.key(0))
    xr.testing.assert_allclose(lazy.compute(), eager)
    xr.testing.assert_identical(eager * 0, x * 0)

    july = {"lat": 20, "lon": 5.0, "time": DAYS[DAYS.month == 7]}
    wet = x.sel(july).to_numpy() > 0
    expected = mq.quantile_map(x.sel(july).to_numpy(), source.sel((7, 20, 5.0)), target.sel((20, 5.0)))
    assert_allclose(eager.sel(july)[wet], expected[wet])
    assert len(set(eager.sel(july)[~wet].values)) == (~wet).sum()
    with pytest.raises(ValueError, match="lat = 21, which source lacks"):
        mq.quantile_map(x.assign_coords(lat=[21, 40]), source, target)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_is_used_in_the_callers_precision_and_may_lose_a_worker():
    import distributed

    def slowly(part):
        distributed.Event("begun").set()
        distributed.Event("go on").wait()
        return part

    def stop_a_worker():
        distributed.Event("begun", client).wait()
        os.kill(min(client.run(os.getpid).values()), signal.SIGTERM)
        distributed.Event("go on", client).set()

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(**options, **scheduler) as cluster, distributed.Client(cluster) as client:
        table = dd.from_pandas(TABLE, npartitions=6).map_partitions(slowly, meta=TABLE[:0])
        stopper = threading.Thread(target=stop_a_worker)
        stopper.start()
        sketch = mq.Sketch(mq.grouped(table["ms"], table["site"]))
        stopper.join()
        client.wait_for_workers(2)  # Dask starts another
        fit = mq.autofit(BY_CELLS)
    assert sketch == mq.Sketch(mq.grouped(TABLE["ms"], TABLE["site"]))
    assert_array_equal(fit.dist.loc.dtype, np.float64)
    assert_same(fit, mq.autofit(CUBE))
