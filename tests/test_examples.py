"""The short examples run, stay short, and give the answers that their simulations imply."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples import diagnostic_panel, motor_portfolio, regression

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name):
    assert len((EXAMPLES / name).read_text("utf-8").splitlines()) < 20
    with jax.enable_x64(False):
        return runpy.run_path(str(EXAMPLES / name))


def test_rolling_shortfall():
    shortfall = run("rolling_shortfall.py")["shortfall"]
    assert shortfall.shape == (750, 3) and shortfall[:249].isna().all().all() and shortfall[249:].notna().all().all()
    of_t4 = 3.99  # the mean of Student's t with 4 degrees of freedom beyond its 97.5% point
    assert_allclose(shortfall.mean()[["equities", "bonds", "oil"]], of_t4 * np.array([0.01, 0.005, 0.02]), rtol=0.2)


def test_drought_index():
    found = run("drought_index.py")
    index, rain = found["index"], found["rain"]
    assert index.dims == rain.dims and np.isfinite(index).all()
    assert_allclose([index.mean(), index.std()], [0, 1], atol=0.08)
    assert_allclose(found["fit"].dist.cdf(0), (rain == 0).mean("year"), atol=1e-3)


def test_latency_percentiles():
    percentiles = run("latency_percentiles.py")["percentiles"]
    assert_allclose(percentiles.loc["search", ["q0.5", "q0.99"]], [55, 220], rtol=0.05)
    assert 1000 < percentiles.loc["checkout", "q0.99"] < 1100


def test_percentiles_from_parquet():
    found = run("percentiles_from_parquet.py")
    for name, row in found["percentiles"].iterrows():
        expected = np.quantile(found["ms"][found["endpoint"] == name], [0.5, 0.99, 0.999])
        assert_allclose(row[["q0.5", "q0.99", "q0.999"]].astype(float), expected, rtol=0.015)


def test_correct_rain():
    found = run("correct_rain.py")
    corrected, observed = found["corrected"], found["observed"]
    assert corrected.chunks and corrected.dims == observed.dims
    assert_allclose((corrected == 0).mean(), (observed == 0).mean(), atol=0.005)
    assert_allclose(*(rain.groupby("time.season").mean(...) for rain in (corrected, observed)), rtol=0.05)


def test_scipy_checks():
    found = run("scipy_checks.py")
    assert found["test"].pvalue > 0.05 and found["correlation"] > 0.99 and abs(found["slope"] - 1) < 0.1


@pytest.mark.exhaustive
@pytest.mark.parametrize(("example", "picture"), [(regression, "regression.png"), (diagnostic_panel, "panel.png")])
def test_the_examples_that_draw(example, picture, tmp_path):
    import matplotlib.pyplot as plt

    with jax.enable_x64(False):
        example.main(tmp_path)
    plt.close("all")
    assert plt.imread(tmp_path / picture).std() > 0.05


@pytest.mark.exhaustive
def test_motor_portfolio(tmp_path):
    with jax.enable_x64(False):
        fleet, total = motor_portfolio.main(tmp_path)
        assert total.mean() == pytest.approx(fleet["premium"].sum(), rel=1e-3)
    past = motor_portfolio.policies(50_000, seed=0)
    luck = past["cost"].sum() / (past["true_premium"] @ past["years"])  # of the sample that the model learnt from
    assert fleet["premium"].sum() == pytest.approx(luck * fleet["true_premium"].sum(), rel=0.06)
    assert np.median(np.abs(fleet["premium"] / fleet["true_premium"] - 1)) < 0.1
