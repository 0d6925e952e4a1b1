"""Labels find series, survive indexing, joining and arithmetic, and are never paired by position in silence."""

import datetime
import importlib.metadata
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases

NAMES = ["DAX", "SMI", "CAC"]
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)) * [1, 2, 3], columns=NAMES)


@pytest.fixture(scope="module")
def fit():
    return mq.fit(TABLE, bases.Normal())


def test_indexing_by_label(fit):
    assert len(fit) == 3 and fit and fit["SMI"] and fit["SMI"].labels == "SMI" == fit.dist["SMI"].labels
    assert fit["SMI"].dist.loc == fit[1].dist.loc
    for key in (["CAC", "DAX"], pd.Index(["CAC", "DAX"]), np.array(["CAC", "DAX"]), [2, 0]):
        assert fit[key].labels.tolist() == ["CAC", "DAX"]
        assert_array_equal(fit[key].dist.loc, np.asarray(fit.dist.loc)[[2, 0]])
    assert fit["SMI":].labels.tolist() == fit[fit.to_frame()["q0.95"] > 2].labels.tolist() == ["SMI", "CAC"]
    assert fit["CAC":"SMI":-1].labels.tolist() == ["CAC", "SMI"] and "DAX" in fit and "FTSE" not in fit
    with pytest.raises(KeyError, match=r"'FTSE'.*'DAX'"):
        fit["FTSE"]
    with pytest.raises(TypeError, match="no length"):
        len(fit[0])
    path = mq.lasso_path(TABLE, bases.Normal(), l1=[0.0, 1.0])
    assert_array_equal(path["CAC"].dist.weights, path.dist.weights[:, 2])


def test_integers_dates_and_tuples_are_labels():
    years = mq.fit({2020: [1, 2, 3], 1: [4, 5, 6], 0: [7, 8, 9]}, bases.Normal())
    assert years.isel(0).labels == 2020 and years[years.labels == 0].labels.tolist() == [0]
    assert years[years.to_frame().nlargest(2, "mean").index].labels.tolist() == [0, 1] and 2020 in years
    days = mq.fit({datetime.date(2024, 3, day): [1, 2, 3] for day in (14, 15)}, bases.Normal())
    assert days["2024-03-15"].labels == datetime.date(2024, 3, 15)
    pairs = mq.fit({("a", 1): [1, 2, 3], ("a", 2): [4, 5, 6], ("b", 1): [7, 8, 9]}, bases.Normal())
    assert pairs["a", 2].labels == ("a", 2) and len(pairs["a"]) == 2 and len(pairs[[("b", 1), ("a", 1)]]) == 2


def test_whatever_is_in_another_order_is_refused(fit):
    values = pd.Series([0.1, 0.2, 0.3], NAMES)
    dist = fit.dist
    uses = [
        dist.cdf,
        dist.crps,
        dist.icdf,
        (2 * dist).exp().log_prob,
        lambda each: dist + each,
        lambda each: dist.clip(lower=each),
        lambda each: mq.mix(dist, each),
        lambda each: mq.barycenter(dist, each),
        lambda each: mq.nn.crps_loss(dist, each),
        lambda each: fit[each > 0],
        lambda each: dist.cdf(TABLE[each.index]),
        lambda each: mq.scores(dist, TABLE[each.index]),
        lambda each: mq.refine(dist, TABLE[each.index]),
        lambda each: mq.total(dist, TABLE[each.index].corr()),
        lambda each: mq.total([dist, dist[each.index]]),
        lambda each: mq.wasserstein(dist, dist[each.index]),
        lambda each: mq.plot.calibration(dist, each),
        lambda each: mq.autofit_quantiles([0.1, 0.9], TABLE.quantile([0.1, 0.9]).T, support=(each - 100, np.inf)),
        lambda each: mq.autofit(TABLE, support=(each - 100, np.inf)),
        lambda each: mq.fit(TABLE, bases.ISpline(3), smoothness=each),
        lambda each: mq.fit(TABLE, bases.Normal(), constraints=[mq.constraints.Mean(upper=each)]),
    ]
    for use in uses:
        with pytest.raises(ValueError, match="paired by position"):
            use(values[::-1])
    assert_array_equal(dist.cdf(values), dist.cdf(values.to_numpy()))
    assert_array_equal(dist.cdf(values.reset_index(drop=True)), dist.cdf(values))
    with pytest.raises(ValueError, match="paired by position"):
        dist.cdf(values.set_axis(["x", "y", "z"]))


def test_labels_are_no_part_of_a_distributions_tree(fit):
    bare = mq.fit(TABLE.to_numpy().T, bases.Normal())
    assert jax.tree.structure(fit.dist) == jax.tree.structure(bare.dist)
    assert_array_equal(jax.grad(lambda dist: dist.quantile(0.5).sum())(fit.dist).loc, 1)
    for copy in (jax.jit(lambda each: each)(fit), pickle.loads(pickle.dumps(fit))):
        assert copy.dist.labels.tolist() == NAMES
    assert mq.barycenter([fit.dist, -fit.dist]).labels.tolist() == NAMES


def test_concatenate(fit):
    shorter = mq.fit(TABLE[:100].add_prefix("early "), bases.Normal())
    whole = mq.concatenate([fit, shorter, fit["DAX"]])
    expected = pd.concat([fit.to_frame(), shorter.to_frame(), fit[:1].to_frame()])
    pd.testing.assert_frame_equal(whole.to_frame(), expected)
    bare = mq.fit(np.arange(5.0), bases.Normal())
    assert mq.concatenate([bare, fit]).labels.tolist() == [None, *NAMES]

    other = mq.fit(TABLE[["SMI"]], bases.Logistic() + bases.Uniform())
    dists = mq.concatenate([fit.dist, other.dist])
    assert dists.labels.tolist() == [*NAMES, "SMI"]
    assert_allclose(dists.quantile(0.9), np.hstack([fit.dist.quantile(0.9), other.dist.quantile(0.9)]))
    assert_array_equal(jax.jit(lambda each: mq.concatenate([each, each]))(bare).status, [0, 0])
    for items, error, message in [
        ([fit, other], ValueError, r"\.dist"),
        ([fit, fit.dist], TypeError, "only fits"),
        ([], ValueError, "empty"),
        (fit, TypeError, "a list"),
    ]:
        with pytest.raises(error, match=message):
            mq.concatenate(items)


def test_the_lower_tail_in_tables(fit):
    frame = fit.to_frame(cvar=[0.01], tail="lower")
    sd = np.asarray(fit.dist.weights[:, 0]) / 1.3489795003921634
    assert_allclose(frame["lower_cvar0.01"], fit.dist.loc - 2.665214220345808 * sd)
    assert "cvar0.01" not in frame and "lower_cvar0.05" in fit["DAX"].summary(tail="lower")
    assert "lower_cvar0.95" in fit.to_frame(cvar=(0.95,), tail="lower")


def test_the_shortfall_of_the_dax(data_folder):
    returns = np.log(pd.read_csv(data_folder / "european_indices.csv")[NAMES]).diff().dropna()
    frame = mq.autofit(returns).to_frame(cvar=[0.01], tail="lower")
    assert frame.loc["DAX", "lower_cvar0.01"] == pytest.approx(-0.037, abs=0.002)


def test_printing_shows_a_short_table_and_no_internals():
    many = mq.autofit({f"<{n}>": np.arange(10.0) + n for n in range(40)})
    for shown in (str(many), repr(many), many._repr_html_(), many.summary(), str(many[0]), many[0].summary()):
        assert not any(word in shown for word in ("Spline", "Tail(", "Array", "objective", "basis"))
    lines = str(many).splitlines()
    assert len(lines) == 15 and lines[0] == "Fit of 40 series: 40 OK"
    assert lines[-1].split()[:3] == ["<39>", "OK", "10"] and float(lines[-1].split()[5]) == pytest.approx(43.5, abs=0.1)
    assert "<th>&lt;39&gt;</th>" in many._repr_html_() and str(many[:0]) == "Fit of 0 series"


@pytest.mark.skipif(not list(importlib.metadata.distributions(name="mqjax")), reason="mqjax is not installed")
def test_the_version():
    assert mq.__version__ == importlib.metadata.version("mqjax")
