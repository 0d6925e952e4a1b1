"""A ragged batch that is fitted in groups of like length gives what the padded batch would."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mqjax as mq
from mqjax import bases
from mqjax._data import padding
from mqjax._data.ragged import read_batch
from mqjax._fit import ragged
from tests import packages

pd = packages.optional("pandas")

LENGTHS = [9, 200, 12, 8, 10, 11, 9, 12]
RNG = np.random.default_rng(0)
SERIES = [RNG.gumbel(size=length) + 3 * n for n, length in enumerate(LENGTHS)]
COUNTS = [RNG.integers(1, 4, length) for length in LENGTHS]
BASIS = bases.Normal() + bases.Exponential()
EACH = np.arange(len(LENGTHS), dtype=float)


@pytest.fixture
def divided(monkeypatch):
    """Divide a batch however small it is."""
    monkeypatch.setattr(padding, "_SMALL_BATCH", 0)


def both_ways(call, monkeypatch):
    padded = call()
    monkeypatch.setattr(padding, "_SMALL_BATCH", 0)
    assert len(read_batch(SERIES, None, "raise", None).groups) == 2
    return call(), padded


def assert_same(grouped, padded, tolerance=1e-7):
    assert jax.tree.structure(grouped) == jax.tree.structure(padded)
    for ours, theirs in zip(jax.tree.leaves(grouped), jax.tree.leaves(padded), strict=True):
        assert isinstance(ours, jax.Array)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def one_long_and_many_short():
    rng = np.random.default_rng(1)
    series = list(rng.normal(size=(1000, 20)))
    series.insert(400, rng.normal(size=500_000))
    return series


def test_groups_are_few_and_little_padded():
    lengths = np.random.default_rng(0).pareto(0.7, 50_000).clip(0, 1e6).astype(int)
    groups = padding.group_by_length(lengths)
    assert sorted(np.concatenate(groups)) == list(range(len(lengths)))
    assert 1 < len(groups) <= 10
    assert not any(padding.is_wasteful(lengths[group]) for group in groups)
    assert len(padding.group_by_length(np.array([1000, 5, 5, 5, 5, 5]))) == 1


@pytest.mark.parametrize("form", ["list", "dict", "grouped", "groupby"])
def test_autofit_in_every_form(form, dtype, monkeypatch):
    table = pd.DataFrame({"y": np.concatenate(SERIES), "n": np.concatenate(COUNTS), "by": np.repeat(EACH, LENGTHS)})
    table = table.sample(frac=1, random_state=0)
    y, counts = {
        "list": (SERIES, COUNTS),
        "dict": (dict(enumerate(SERIES)), dict(reversed(list(enumerate(COUNTS))))),
        "grouped": (mq.grouped(table["y"], by=table["by"]), table["n"]),
        "groupby": (table.groupby("by")["y"], table["n"]),
    }[form]
    support = (3 * EACH - 4, np.inf)
    assert_same(*both_ways(lambda: mq.autofit(y, sample_weight=counts, support=support), monkeypatch), tolerance=1e-11)


CALLS = {
    "plain": lambda: mq.fit(dict(zip("hgfedcba", SERIES, strict=True)), BASIS),
    "by series": lambda: mq.fit(
        SERIES,
        BASIS,
        sample_weight=COUNTS,
        weighting=np.linspace(1, 2, max(LENGTHS)),
        l2=np.outer(EACH, [0.1, 0.2]),
        constraints=[mq.constraints.Mean(upper=3 * EACH)],
    ),
    "batched basis": lambda: mq.fit(
        SERIES, bases.GeneralizedPareto(jnp.outer(jnp.array([0.02, 0.05]), EACH)[..., None])
    ),
    "path": lambda: mq.lasso_path(SERIES, BASIS, [0.0, 0.5, 50.0]),
    "matrix": lambda: mq.fit(SERIES, BASIS, weighting=np.eye(max(LENGTHS)) + 0.1),
    "levels": lambda: mq.fit(SERIES, BASIS, levels=[0.2, 0.4, 0.6, 0.8], weighting=[1, 2, 3, 4]),
    "absolute": lambda: mq.fit(SERIES, BASIS, loss=mq.losses.Absolute()).objective,
    "traced": lambda: jax.jit(jax.grad(lambda y: mq.fit([y, *SERIES[1:]], BASIS).dist.loc.sum()))(SERIES[0]),
}
SLOW = ("matrix", "levels", "absolute", "traced")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.exhaustive] * (n in SLOW)) for n in CALLS])
def test_fit_equals_the_padded_fit(name, monkeypatch):
    assert_same(*both_ways(CALLS[name], monkeypatch))


def test_one_warning_counts_every_group(divided):
    series = [np.append(SERIES[1], np.inf), [], 1e9 + SERIES[0], np.ma.masked_greater([1, 2, 4, 99], 50), *SERIES[2:]]
    with jax.enable_x64(False), pytest.warns(mq.FitWarning, match="3 of 10 series are not ok.* 1 ROUNDED") as caught:
        fit = mq.autofit(series)
    assert [each.filename for each in caught] == [__file__]
    assert fit.status[:2].tolist() == [mq.Status.NON_FINITE, mq.Status.EMPTY]
    assert fit._record.spread.highest[3] == 4


def test_a_group_of_empty_series(divided):
    with pytest.warns(mq.FitWarning, match="7 EMPTY"):
        fit = mq.autofit([[]] * 7 + [SERIES[1]], sample_weight=[[]] * 7 + [COUNTS[1]])
    assert fit.ok[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mq.fit([np.append(row, np.nan) for row in SERIES], BASIS), r"NaN or nulls \(8 of 279"),
        (lambda: mq.fit(SERIES, BASIS, axis=0), "axis must be None"),
        (lambda: mq.fit(SERIES, BASIS, sample_weight=COUNTS[::-1]), "same lengths"),
        (lambda: mq.fit(SERIES, BASIS, sample_weight=[-row for row in COUNTS]), "nonnegative"),
        (lambda: mq.fit(SERIES, BASIS, smoothness=np.ones(7)), r"batch shape \(7,\), but the series have \(8,\)"),
        (lambda: mq.fit(SERIES, bases.GeneralizedPareto(jnp.zeros((7, 1)))), "must broadcast"),
        (lambda: mq.autofit(SERIES, support=(np.zeros(7), np.inf)), "one for each series"),
        (lambda: mq.autofit(SERIES, support=(100, np.inf)), "outside the support"),
    ],
)
def test_mistakes_are_refused_for_the_whole_batch(call, message, divided):
    with pytest.raises(ValueError, match=message):
        call()


def test_counts_too_large_to_keep_give_no_standard_errors(divided, monkeypatch):
    monkeypatch.setattr(ragged, "_MAX_KEPT_BY_RANK", 1000)
    fit = CALLS["by series"]()
    assert fit.ok.all()
    assert max(leaf.size for leaf in jax.tree.leaves(fit)) < max(LENGTHS)
    with pytest.raises(ValueError, match="no standard errors"):
        mq.covariance(fit)


def test_what_must_be_padded_is_refused_at_once(divided, monkeypatch):
    monkeypatch.setattr(padding, "MAX_PADDING", 1000)
    with pytest.raises(ValueError, match="Sort the series by length"):
        CALLS["matrix"]()
    with pytest.raises(ValueError, match="Sort the series by length"):
        mq.bootstrap(jax.random.key(0), SERIES)


@pytest.mark.parametrize("function", [mq.autofit, lambda y: mq.fit(y, BASIS)], ids=["autofit", "fit"])
def test_one_long_series_does_not_pad_the_rest(function):
    series = one_long_and_many_short()
    tracemalloc.start()
    try:
        fit = function(series)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 300e6  # padded, the values alone would take 4 GB
    assert fit._record.spread.total.tolist() == list(map(len, series))
    np.testing.assert_allclose(fit[400].dist.weights, function(series[400]).dist.weights, atol=1e-9)
