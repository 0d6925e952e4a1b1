"""What a fit shows of itself: its repr, its summary and its DataFrame."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mqjax as mq
from mqjax import bases
from mqjax._report.table import to_frame
from tests import packages

pd = packages.optional("pandas")

BASIS = bases.Uniform() + bases.GeneralizedPareto(1)
P = np.arange(1, 10) / 10
DATA = {
    "line": 10 * P,
    "heavy": P / (1 - P),
    "outlier": np.array([-30, 1, 2, 3, 4, 5, 6, 7, 8.0]),
    "constant": np.full(9, 7.1),
    "empty": np.full(9, np.nan),
}


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(mq.FitWarning):
        return mq.fit(pd.DataFrame(DATA).rename_axis(columns="shape"), BASIS, nan_policy="omit")


def test_the_frame(fit):
    frame = fit.to_frame()
    assert frame.index.tolist() == list(DATA) and frame.index.name == "shape"
    assert frame["status"].tolist() == ["OK"] * 4 + ["EMPTY"] and frame["n"].tolist() == [9] * 4 + [0]
    numbers = ["q0.05", "q0.5", "q0.95", "objective"]
    assert_allclose(frame.loc["line", numbers].astype(float), [0.5, 5, 9.5, 0], atol=1e-9)
    assert_allclose(frame.loc["heavy", numbers].astype(float), [1 / 19, 1, 19, 0], atol=1e-9)
    slope, start = np.polyfit(P, DATA["outlier"], 1)
    assert_allclose(frame.loc["outlier", ["mean", "cvar0.95"]].astype(float), start + slope * np.array([0.5, 0.975]))
    assert frame.loc["heavy", "cvar0.95"] == np.inf and frame.loc["empty", numbers].isna().all()
    assert frame["no_mean"].tolist() == [fit.dist.weights[0, 1] > 0, True, False, False, False]  # 0 up to rounding
    assert frame["outside_support"].tolist() == [False, False, True, False, False]
    assert frame["columns_used"].tolist()[2:] == [1, 0, 0]


def test_data_add_the_error_and_decide_what_is_outside(fit):
    frame = fit.to_frame({name: y[::-1] - 2 for name, y in DATA.items()})
    assert_allclose(frame["mae"].drop("outlier"), [2, 2, 2, np.nan])
    assert frame["outside_support"].tolist() == [True] * 4 + [False]
    # Counts 2 and 7 sit at the middle ranks 1.5 and 6, where the line is 1.5 and 6.
    counted = fit.to_frame([9, 1, *[-5] * 7], sample_weight=[7, 2, *[0] * 7]).loc["line"]
    assert_allclose(counted["mae"], (2 * 0.5 + 7 * 3) / 9)
    assert not counted["outside_support"]


def test_the_summary_of_a_batch(fit):
    text = fit.summary()
    assert repr(text) == str(text) and text.startswith("Fit of 5 series: 4 OK, 1 EMPTY\n")
    rows = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line.startswith("  ")}
    assert rows["heavy"][:7] == ["OK", "9", "inf", "0.05263", "1", "19", "inf"]
    assert rows["heavy"][-1] == "no_mean" and rows["outlier"][-1] == "outside_support"
    assert "! EMPTY in 1 series: no value" in text and "! outside_support in 1 series" in text


def test_the_summary_of_one_series(fit):
    text = fit[1].summary(levels=[0.75], cvar=[])
    assert text.startswith("Fit of heavy: OK") and "cvar0" not in text and "outside_support" not in text
    lines = [line.split() for line in text.splitlines()]
    assert ["q0.75", "3"] in lines and ["GeneralizedPareto(xi=1)", "2.667"] in lines
    assert "! no_mean" in text and text.endswith(": GeneralizedPareto(xi=1)")
    assert fit[4].summary(levels=[0.75], cvar=[]) == f"Fit of empty: EMPTY ({mq.Status.EMPTY.message})"


def test_reprs(fit):
    assert repr(fit).startswith("Fit(4 OK, 1 EMPTY, labels=['line', 'heavy', 'outlier', 'constant', ...], dist=")
    assert repr(fit[3]) == "Fit(OK, label='constant', objective=0, dist=MixtureQuantile(7.1))"
    basis = bases.ISpline(5) + bases.UpperTail(bases.Weibull(jnp.array(1 / 3)), jnp.array(0.99999))
    assert repr(basis).startswith("<basis of 9: ISpline(knots=5, order=3)[8 columns], UpperTail(")
    assert repr(mq.MixtureQuantile(basis, 1, [0, *[1] * 8])) == (
        "MixtureQuantile(1 + 7 * ISpline(knots=5, order=3)[7 columns]"
        " + 1 * UpperTail(Weibull(k=0.3333), start=0.99999))"
    )


@pytest.mark.parametrize(
    ("positions", "expected"),
    [
        (1, ["heavy"]),
        ([1, 1, 0], ["heavy", "heavy", "line"]),
        ([[0, 1], [0, 1]], [(0, "line"), (0, "heavy"), (1, "line"), (1, "heavy")]),
        ([[0, 0], [1, 1]], [("line", 0), ("line", 1), ("heavy", 0), ("heavy", 1)]),
        ([[0, 1], [1, 0]], [(0, 0, "line"), (0, 1, "heavy"), (1, 0, "heavy"), (1, 1, "line")]),
    ],
)
def test_each_batch_axis_is_a_level_of_the_index(fit, positions, expected):
    positions = np.array(positions)
    frame = to_frame({"position": positions}, positions.shape, fit._labels._replace(positions=positions))
    assert frame.index.tolist() == expected and frame["position"].tolist() == positions.ravel().tolist()


def test_the_index_is_that_of_pandas():
    days = pd.to_datetime(["2020-01-02", "2020-01-01"] * 2, utc=True).append(pd.to_datetime(["2021"], utc=True))
    table = pd.DataFrame({"day": days.repeat(9), "site": np.repeat(list("aabbb"), 9), "y": np.tile(P, 5)})
    groups = table.groupby(["site", "day"])["y"]
    for y in (groups, mq.grouped(table["y"], table[["site", "day"]])):
        frame = mq.fit(y, BASIS, nan_policy="omit").to_frame()
        pd.testing.assert_series_equal(frame["q0.5"], groups.median(), check_names=False)
        assert frame.index.names == ["site", "day"]
    plain = mq.fit(np.tile(P, (5, 1)), BASIS, nan_policy="omit")
    assert plain.to_frame().index.tolist() == [0, 1, 2, 3, 4]


def test_mistakes(fit, monkeypatch):
    for call, error, message in [
        (lambda: fit.summary(levels=[95]), ValueError, "percents"),
        (lambda: fit[0].summary(DATA, levels=[0.75], cvar=[]), ValueError, "batch of shape"),
        (lambda: fit.summary(dict(reversed(DATA.items()))), ValueError, "the fit is labelled"),
        (lambda: jax.eval_shape(lambda each: each.summary(), fit), TypeError, "outside"),
    ]:
        with pytest.raises(error, match=message):
            call()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"mqjax\[plot\]"):
        fit.to_frame()


@pytest.mark.exhaustive
def test_long_empty_and_two_axis_batches(fit):
    long = fit[np.arange(20) % 4].summary()
    assert "\n  ...\n" in long and long.count(" OK  ") == 12
    assert fit[:0].summary() == "Fit of 0 series" and fit[:0].to_frame().shape == (0, 11)
    assert "\n  1, 0, outlier " in fit[np.array([[0, 1], [2, 3]])].summary()


@pytest.mark.exhaustive
def test_autofit_and_stated_quantiles():
    y = np.random.default_rng(0).standard_t(3, 200)
    row = mq.autofit(pd.Series(y, name="t")).to_frame(y).loc["t"]
    assert row["n"] == 200 and not row["no_mean"] and not row["outside_support"] and row["mae"] < 0.2
    stated = mq.fit_quantiles([0, 0.5, 1], [0.1, 0.4, 0.7], bases.Uniform())
    assert not stated.to_frame()["outside_support"].item()
