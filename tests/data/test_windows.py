"""pandas' windows are read as pandas reads them, without a copy of the series for each."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases
from mqjax._data import windows

DAYS = pd.bdate_range("2024-01-01", periods=60, name="day")
SERIES = pd.Series(np.random.default_rng(0).standard_t(4, 60), DAYS).mask(np.isin(np.arange(60), [0, 31]))
WINDOWS = {
    "fixed": lambda y: y.rolling(20),
    "min_periods": lambda y: y.rolling(20, min_periods=8),
    "centred": lambda y: y.rolling(15, center=True, min_periods=10),
    "before today": lambda y: y.rolling(12, closed="left"),
    "step": lambda y: y.rolling(12, step=7),
    "time": lambda y: y.rolling("21D", min_periods=5),
    "expanding": lambda y: y.expanding(10),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_each_window_is_fitted_as_if_alone(name, dtype, monkeypatch):
    monkeypatch.setattr(windows, "_GROUP_VALUES", 400)
    rolled = WINDOWS[name](SERIES.astype(dtype))
    fit = mq.autofit(rolled)
    means = rolled.mean()
    assert fit.labels.tolist() == means.index.tolist()
    assert_array_equal(fit.status, np.where(means.isna(), mq.Status.EMPTY, mq.Status.OK))
    found = np.asarray(fit.dist.quantile([0.01, 0.5, 0.99]))
    for row, window in list(enumerate(rolled))[3::5]:
        if fit.ok[row]:
            alone = mq.autofit(window.dropna()).dist.quantile([0.01, 0.5, 0.99])
            assert_allclose(found[:, row], alone, rtol=1e-9 if dtype is np.float64 else 1e-4, atol=1e-6)


def test_a_table_is_labelled_by_row_and_column():
    table = pd.DataFrame({"a": SERIES, "b": 10 + SERIES[::-1].to_numpy()})
    rolled = table.rolling(20, min_periods=15)
    fit = mq.fit(rolled, bases.Normal())
    assert_allclose(fit.dist.mean(), rolled.mean())
    assert_allclose(fit.to_frame()["mean"].unstack(), rolled.mean())
    assert_allclose(mq.sample_l_moments(rolled, 1)[..., 0], rolled.mean())
    assert fit["b"].labels.tolist() == DAYS.tolist() and fit["2024-02-01", "a"].labels == (DAYS[23], "a")
    assert fit["2024-02"].status.shape == (21, 2) and len(fit["a"]["2024-03-01":]) == 16
    assert_array_equal(fit.dist.cdf(table)[:, 1], fit["b"].dist.cdf(table["b"]))
    with pytest.raises(ValueError, match="paired by position"):
        fit.dist.cdf(table[["b", "a"]])
    assert_array_equal(mq.fit(rolled["b"], bases.Normal()).dist.loc, fit["b"].dist.loc)
    assert_array_equal(mq.fit(rolled[["b", "a"]], bases.Normal()).dist.loc, fit.dist.loc[:, ::-1])
    with pytest.raises(ValueError, match="paired by position"):
        mq.concatenate([fit[:30], fit[30:, ::-1]])
    with_text = table.reset_index().assign(note="text").rolling(20, min_periods=15, on="day")
    assert_array_equal(mq.fit(with_text["b"], bases.Normal()).dist.loc, fit["b"].dist.loc)
    assert fit["a"][datetime.date(2024, 2, 1)].labels == DAYS[23]
    on_column = mq.fit(table.reset_index().rolling(20, min_periods=15, on="day"), bases.Normal())
    pd.testing.assert_frame_equal(on_column.to_frame(), fit.to_frame())


def test_memory_does_not_grow_with_the_windows(monkeypatch):
    monkeypatch.setattr(windows, "_GROUP_VALUES", 2**17)
    series = pd.Series(np.random.default_rng(0).normal(size=20_400))
    rolled = series.rolling(20_000)
    tracemalloc.start()
    fit = mq.autofit(rolled)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.ok.sum() == 401 and peak < 20_400 * 20_000 * 8 / 10


def test_other_windows_are_refused_with_a_remedy():
    for y, message in [
        (SERIES.ewm(span=5), "weighted window"),
        (SERIES.rolling(5, win_type="triang"), "weighted window"),
        (SERIES.groupby(DAYS.month).rolling(5), "within groups"),
    ]:
        with pytest.raises(TypeError, match=message):
            mq.autofit(y)
    with pytest.raises(TypeError, match="no sample_weight"):
        mq.autofit(SERIES.rolling(5), sample_weight=np.ones(60))
