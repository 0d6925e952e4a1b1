"""A sketch merges to the same bits in any order, and its fit is that of the whole sample."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from tests.pieces.laws import LAWS

LEVELS = [0.01, 0.5, 0.99, 0.999]


def draw(name, size=40_000):
    return LAWS[name](np.random.default_rng(0), size)


def mass_at(fit, value):
    return np.subtract(*fit.dist._probabilities(np.asarray(value), "cdf", "cdf_below"))


@pytest.mark.parametrize("name", LAWS)
def test_any_order_gives_the_fit_of_the_whole(name, dtype):
    y = draw(name).astype(dtype)
    pieces = [mq.Sketch(piece) for piece in np.split(y, 40)]
    merged = mq.Sketch.merge(pieces)
    shuffled = [pieces[n] for n in np.random.default_rng(1).permutation(40)]
    assert merged == mq.Sketch.merge(mq.Sketch.merge(shuffled[n : n + 7]) for n in range(0, 40, 7)) != pieces[0]
    assert merged.count == len(y) and len(pickle.dumps(merged)) < 56 * 2048 + 2000

    fit, whole = mq.autofit(merged), mq.autofit(y)
    assert fit.ok and fit.dist.loc.dtype == dtype
    assert_allclose(fit.dist.quantile(LEVELS), whole.dist.quantile(LEVELS), rtol=0.01)
    assert_allclose(fit.dist.mean(), y.mean(dtype=float), rtol=0.01)
    atoms = np.array([0, 3, 60, np.pi], dtype)
    assert_allclose(mass_at(fit, atoms), mass_at(whole, atoms), atol=1e-3)


def test_the_bins_hold_exactly_what_numpy_counts():
    y = np.append(draw("both signs").round(3), [0.0, -0.0, 1e300, -5e-324])
    bins = mq.Sketch.merge([mq.Sketch(piece, size=256) for piece in np.array_split(y, 9)])._binned.bins
    ordered = np.sort(y)
    assert 100 < len(bins.low) <= 256 and (bins.low[1:] > bins.high[:-1]).all()
    for found, first, last in [(bins.count, bins.low, bins.high), (bins.low_count, *[bins.low] * 2)]:
        assert_array_equal(found, ordered.searchsorted(last, "right") - ordered.searchsorted(first))
    assert_array_equal(bins.high_count, (y == bins.high[:, None]).sum(1))


def test_a_series_with_few_values_is_kept_exactly():
    y = draw("70% zeros", 1500)
    assert_allclose(mq.autofit(mq.Sketch(y)).dist.quantile(LEVELS), mq.autofit(y).dist.quantile(LEVELS), rtol=1e-6)
    counts = mq.autofit(mq.Sketch(draw("wide counts")), discrete=True, support=(0, 1e6)).dist
    assert (counts.quantile(LEVELS) % 1 == 0).all() and counts.support()[1] == 1e6


@pytest.mark.parametrize("scale", [1e-6, 1.0, 7.0])
def test_weights_count_as_they_do_in_memory(scale):
    y = draw("70% zeros", 8000)
    weights = scale * np.random.default_rng(2).lognormal(size=len(y))
    pieces = [
        mq.Sketch(*each[:1], sample_weight=each[1]) for each in zip(np.split(y, 8), np.split(weights, 8), strict=True)
    ]
    assert mq.Sketch.merge(pieces) == mq.Sketch.merge(pieces[::-1])
    fit, whole = mq.autofit(mq.Sketch.merge(pieces)), mq.autofit(y, sample_weight=weights)
    assert_allclose(fit.to_frame()["n"], whole.to_frame()["n"])
    assert_allclose(fit.dist.quantile([0.5, 0.9, 0.99]), whole.dist.quantile([0.5, 0.9, 0.99]), rtol=0.02)


def test_series_are_matched_by_label():
    table = pd.DataFrame({"site": list("abcab") * 40, "flow": draw("both signs", 200)})
    parts = [table[table["site"] != "a"][::-1], table[table["site"] == "a"], table[:0]]
    merged = mq.Sketch.merge([mq.Sketch(part.groupby("site", sort=False)["flow"]) for part in parts])
    whole = mq.autofit(mq.grouped(table["flow"], table["site"]))
    pd.testing.assert_frame_equal(mq.autofit(merged).to_frame(), whole.to_frame(), rtol=1e-5)
    assert merged.sel("c").count == 40 and merged.isel([1, 0]).labels.tolist() == ["b", "a"]

    cube = xr.DataArray(draw("both signs", 120).reshape(20, 3, 2), {"lat": [1, 2, 3]}, ["time", "lat", "lon"])
    assert mq.Sketch.merge([mq.Sketch(cube[:9, 1:]), mq.Sketch(cube[9:]), mq.Sketch(cube[:9, :1])]) == mq.Sketch(cube)
    ragged = [draw("both signs", 5000), *np.ones((900, 3))]
    assert_array_equal(mq.Sketch(ragged).count, list(map(len, ragged)))


def test_a_bad_series_is_flagged_and_spoils_no_other():
    rng = np.random.default_rng(0)
    lost = np.where(rng.random(SIZE := 20_000) < 0.3, rng.lognormal(0, 3, SIZE), rng.normal(100, 0.01, SIZE))
    sketch = mq.Sketch({"good": draw("both signs", 500), "infinite": [1, 2, np.inf], "empty": [], "lost": lost})
    with pytest.warns(mq.FitWarning, match="They are 'infinite', 'empty', 'lost'"):
        fit = mq.autofit(sketch)
    assert [mq.Status(code).name for code in fit.status.tolist()] == ["OK", "NON_FINITE", "EMPTY", "COARSE_SKETCH"]
    assert mq.autofit(mq.Sketch(lost[lost > 1] - 100)).ok  # without the second crowd, which is at 0


def test_a_peak_that_is_narrower_than_its_bins_is_flagged_and_can_be_mended():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(40_000) < 0.1, 30_000 + rng.exponential(2, 40_000), rng.lognormal(3, 1, 40_000))
    with pytest.warns(mq.FitWarning, match="COARSE_SKETCH"):
        assert_allclose(mq.autofit(mq.Sketch(y)).dist.quantile(0.95), np.quantile(y, 0.95), rtol=1e-3)
    apart = mq.Sketch(mq.grouped(y, y >= 30_000))
    assert mq.mix(mq.autofit(apart).dist, apart.count).sf(30_004) == pytest.approx((y > 30_004).mean(), rel=0.05)
    assert mq.autofit(mq.Sketch(y, size=2**16)).ok


def test_a_pile_up_at_a_limit_is_flagged_and_can_be_mended():
    scores = 1 - np.random.default_rng(0).beta(0.3, 5, 40_000)
    with pytest.warns(mq.FitWarning, match="COARSE_SKETCH"):
        mq.autofit(mq.Sketch(scores))
    shifted = mq.autofit(mq.Sketch(scores - 1))
    assert shifted.ok and shifted.dist.sf(-1e-5) == pytest.approx((scores > 1 - 1e-5).mean(), rel=0.05)


def test_one_label_from_any_library_is_one_series():
    y, days = np.arange(4.0), np.array(["2020-01-02", "2020-01-01"] * 2, "M8[ns]")
    keys = [days, pl.Series(days), pl.Series(days).dt.date(), pd.Series(days)]
    sketches = [mq.Sketch(mq.grouped(y, key)) for key in keys]
    assert_array_equal(mq.Sketch.merge(sketches).count, [8, 8])
    assert mq.Sketch.merge(sketches) == mq.Sketch.merge(sketches[::-1])

    holed = [pd.Series(y).groupby(np.array([np.nan, first, first, 3]), dropna=False) for first in (1, 2)]
    assert_array_equal(mq.Sketch.merge(map(mq.Sketch, holed)).count, [2, 2, 2, 2])


def test_sketches_that_only_seem_to_differ_or_to_merge_are_refused():
    table = pd.DataFrame({"a": [1, 2], "b": [3, 4], "y": [0.1, 0.3]})
    for keys, message in [
        ((table[["a", "b"]], table[["b", "a"]]), "different orders"),
        ((table["a"], table["b"]), "different columns"),
        ((table["y"], table["y"].astype(np.float32)), "only in precision"),
    ]:
        with pytest.raises(ValueError, match=message):
            mq.Sketch.merge(mq.Sketch(mq.grouped(table["y"], key)) for key in keys)
    with pytest.raises(TypeError, match="never changes"):
        mq.Sketch([1, 2]).merge([mq.Sketch([3])])


def test_it_is_stored_in_any_precision(tmp_path):
    sketch = mq.Sketch({"a": draw("an inner atom", 4000), "b": [1, 1, 2]}, size=256)
    with jax.enable_x64(False):
        mq.save(tmp_path / "sketch.mq", sketch)
        assert mq.load(tmp_path / "sketch.mq") == sketch == pickle.loads(pickle.dumps(sketch))
    assert mq.load(Path(__file__).parent.parent / "data" / "version3_sketch.mq") == mq.Sketch(
        {"a": np.arange(999) ** 2 % 701, "b": [0.5, 0.5, 2]}, size=256
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mq.Sketch([1, np.nan]), "nan_policy"),
        (lambda: mq.Sketch([1], size=3), "at least 256"),
        (lambda: jax.jit(mq.Sketch)(np.ones(3)), "outside jit"),
        (lambda: mq.Sketch.merge([]), "nothing to merge"),
        (lambda: mq.Sketch.merge([mq.Sketch([1]), [1]]), "list of sketches"),
        (lambda: mq.Sketch.merge([mq.Sketch({"a": [1]}), mq.Sketch([[1, 2]])]), "some have none"),
        (lambda: mq.Sketch.merge([mq.Sketch({"1": [1]}), mq.Sketch({1: [1]})]), "one type"),
        (lambda: mq.Sketch.merge([mq.Sketch(np.eye(2)), mq.Sketch(np.eye(3))]), "by position"),
        (lambda: mq.autofit(mq.Sketch([1, 2, -1]), support=(0, 9)), "outside the support"),
        (lambda: mq.autofit(mq.Sketch([1, 2.5, 4]), discrete=True), "whole numbers"),
        (lambda: mq.fit(mq.Sketch([1, 2]), mq.bases.Normal()), "Only mq.autofit"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
