"""The paper's studies, against figures computed with SciPy's nnls and HiGHS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mqjax as mq
from examples.studies import convergence, drawdowns, electricity, gaussian_mixture


def test_electricity_on_all_values(data_folder):
    y = electricity.load(data_folder / "electricity_prices.csv.gz")
    assert len(y) == 79_651
    assert_allclose(list(electricity.whole_sample(y).values())[:3], [81.168278, 0.03542086, 0.01892949], rtol=3e-7)


def test_electricity_cross_validated(data_folder):
    errors = electricity.over_shuffles(electricity.load(data_folder / "electricity_prices.csv.gz"))
    assert_allclose(list(errors.values()), [0.0369, 0.0207, 0.60], rtol=0.05)


@pytest.fixture(scope="module")
def falls(data_folder):
    y = drawdowns.load(data_folder / "sp500_drawdowns.csv")
    return y, drawdowns.dictionary(len(y))


@pytest.mark.parametrize(
    ("loss", "terms", "expected"),
    [
        ("squared", None, 0.2091562),
        ("squared", 2, 0.2092599),
        ("squared", 1, 0.2222142),
        pytest.param("absolute", None, 0.0997683, marks=pytest.mark.exhaustive),
        pytest.param("absolute", 1, 0.1288149, marks=pytest.mark.exhaustive),
    ],
)
def test_drawdowns(falls, loss, terms, expected):
    y, basis = falls
    fit = mq.fit(y, basis, loss=drawdowns.LOSSES[loss], max_terms=terms)
    assert len(basis) == 688 and fit.ok
    assert_allclose(fit.objective / len(y), expected, atol=6e-8)
    assert loss == "absolute" or (fit.dist.weights > 0).sum() == (terms or 3)


def test_drawdowns_lasso_path_and_likelihood(falls):
    y, basis = falls
    path = mq.lasso_path(y, basis, drawdowns.PENALTIES)
    used, weights = np.asarray((path.dist.weights > 0).sum(-1)), np.asarray(path.dist.weights)
    mse = (path.objective - drawdowns.PENALTIES * weights.sum(-1)) / len(y)
    assert path.ok.all() and mse[used == 2].min() >= 0.2092599 and mse[used == 1].min() >= 0.2222142
    assert_allclose(drawdowns.gb2_by_likelihood(y)[1], -345.0, atol=0.06)


@pytest.mark.exhaustive
def test_drawdowns_on_the_fine_grid(falls):
    basis = drawdowns.dictionary(406, fine=True)
    objectives = [mq.fit(falls[0], basis, max_terms=terms).objective / 406 for terms in (None, 2, 1)]
    assert len(basis) == 6466
    assert_allclose(objectives, [0.2063088, 0.2063667, 0.2176953], atol=6e-8)


@pytest.mark.exhaustive
def test_gaussian_mixture():
    results = gaussian_mixture.run()
    ours, theirs = results["MQ, smoothness 1, in-sample"], results["GMM, in-sample"]
    assert ours["mae"] < theirs["mae"] and ours["mse"] < theirs["mse"]
    held_out = results["MQ, smoothness 1, held out"]["log_likelihood"], results["GMM, held out"]["log_likelihood"]
    assert_allclose(*held_out, atol=0.02)


@pytest.mark.exhaustive
def test_convergence():
    sizes = np.array([100, 1000, 10_000])
    assert -0.6 < convergence.slope(sizes, convergence.run(2, sizes, repeats=40)) < -0.4
