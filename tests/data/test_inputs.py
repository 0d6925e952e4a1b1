"""The same series in any form is read as the same numbers, under its own label; what is not a number is refused."""

import datetime
import decimal
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases
from mqjax._data.samples import read_samples
from tests import packages

pl = packages.optional("polars")

BASIS = bases.Uniform()
A, B, HOLED = [3, 1, 4, 9], [2, 7, 5], [2, 7, 5, None]
PADDED = np.array([A, HOLED], float)
VALUES, KEYS = [2, 3, 1, 7, 4, 5, 9], list("baababa")


def read(y, axis=None, nan_policy="raise", sample_weight=None):
    return read_samples(y, axis, nan_policy, sample_weight)


def labels(samples):
    return None if samples.labels is None else samples.labels.labels.tolist()


SERIES = {
    "list": lambda: A,
    "tuple": lambda: tuple(A),
    "int8": lambda: np.array(A, np.int8),
    "objects": lambda: np.array(A, object),
    "decimals": lambda: [decimal.Decimal(x) for x in A],
    "jax": lambda: jnp.array(A),
    "masked": lambda: np.ma.array(A),
    "pandas": lambda: pd.Series(A, index=["z", "columns", "shape", "a"]),
    "pandas Int16": lambda: pd.Series(A, dtype="Int16"),
    "pandas sparse": lambda: pd.Series(A, dtype="Sparse[float]"),
    "pandas index": lambda: pd.Index(A),
    "pandas array": lambda: pd.array(A),
    "polars": lambda: pl.Series(A),
    "polars UInt8": lambda: pl.Series(A, dtype=pl.UInt8),
    "polars decimal": lambda: pl.Series(A).cast(pl.Decimal(5, 2)),
}


@pytest.mark.parametrize("form", SERIES)
def test_one_series(form, dtype):
    samples = read(SERIES[form]())
    assert_array_equal(np.asarray(samples.values), np.array(A, dtype), strict=True)
    assert samples.labels is None


NULLS = {
    "list": (lambda: HOLED, float),
    "list with NA": (lambda: [2, 7, 5, pd.NA], float),
    "pandas objects": (lambda: pd.Series([2, 7, 5, pd.NA], dtype=object), float),
    "pandas Int8": (lambda: pd.Series(HOLED, dtype="Int8"), float),
    "pandas Float32": (lambda: pd.Series(HOLED, dtype="Float32"), np.float32),
    "polars Int8": (lambda: pl.Series(HOLED, dtype=pl.Int8), float),
    "polars Float32": (lambda: pl.Series(HOLED, dtype=pl.Float32), np.float32),
}


@pytest.mark.parametrize("form", NULLS)
def test_nulls_follow_the_rule_for_nan(form):
    make, precision = NULLS[form]
    assert_array_equal(read(make(), nan_policy="omit").values, PADDED[1].astype(precision), strict=True)
    for y in (make(), [A[:2], make()], {"a": make()}, mq.grouped(make(), [0, 0, 0, 1])):
        with pytest.raises(ValueError, match="nan_policy='omit'"):
            mq.fit(y, BASIS)


def test_nullable_booleans():
    for column in (pd.Series([True, None, False], dtype="boolean"), pl.Series([True, None, False])):
        assert_array_equal(read(column, nan_policy="omit").values, [1, np.nan, 0])


def long_table():
    return pd.DataFrame({"y": VALUES, "key": KEYS, "count": range(1, 8)})


BATCHES = {
    "dict": lambda: {"a": A, "b": pd.Series(B)},
    "named series": lambda: [pd.Series(A, name="a"), pl.Series("b", B)],
    "equal named series": lambda: [pd.Series(A, name="a"), pd.Series(HOLED, name="b", dtype="Int64")],
    "pandas": lambda: pd.DataFrame({"a": A, "b": pd.array(HOLED)}),
    "pandas floats": lambda: pd.DataFrame(PADDED.T, columns=["a", "b"]),
    "polars": lambda: pl.DataFrame({"a": A, "b": HOLED}),
    "series of lists": lambda: long_table().groupby("key")["y"].apply(list),
    "groupby": lambda: long_table().groupby("key")["y"],
    "groupby without index": lambda: long_table().groupby("key", as_index=False)["y"],
    "grouped lists": lambda: mq.grouped(VALUES, KEYS),
    "grouped arrays": lambda: mq.grouped(jnp.array(VALUES), np.array(KEYS)),
    "grouped pandas": lambda: mq.grouped(long_table()["y"], long_table()["key"]),
    "grouped polars": lambda: mq.grouped(pl.Series(VALUES), pl.Series(KEYS)),
    "grouped masked": lambda: mq.grouped(np.ma.masked_equal([*VALUES, 99], 99), [*KEYS, "b"]),
}


@pytest.mark.parametrize("form", BATCHES)
def test_a_labelled_batch_gives_the_same_fit(form):
    fit, plain = (mq.fit(y, BASIS, nan_policy="omit") for y in (BATCHES[form](), PADDED))
    assert fit.labels.tolist() == ["a", "b"] and plain.labels is None
    assert_array_equal(fit.dist.loc, plain.dist.loc, strict=True)
    assert_array_equal(fit.dist.weights, plain.dist.weights, strict=True)


def test_padding_and_masks_need_no_nan_policy():
    masked = np.ma.masked_equal([A, [*B, 99]], 99)
    for y in ([A, B], masked, list(masked), pl.Series([A, B]), {1: A, 2: B}.values(), mq.grouped(VALUES, KEYS)):
        samples = read(y)
        assert_array_equal(samples.values, PADDED)
        assert samples.omit


def test_a_table_is_float32_only_if_every_column_is():
    for library in (pd, pl):
        for other, expected in [(np.float32, np.float32), (np.int8, np.float64), (np.float64, np.float64)]:
            table = library.DataFrame({"a": np.array(A, np.float32), "b": np.array(A, other)})
            assert_array_equal(read(table).values, np.array([A, A], expected), strict=True)


def test_lists_may_hold_traced_values():
    rows = jax.jit(lambda x: (read([[x, 2.0], [3.0, 4.0]]).values, read([[x, 2.0], [x]]).values))(1.0)
    assert_array_equal(rows, [[[1, 2], [3, 4]], [[1, 2], [1, np.nan]]])


def test_where_labels_come_from():
    frame = pd.DataFrame(PADDED, index=["a", "b"])
    assert labels(read(frame, axis=1)) == ["a", "b"] and labels(read(frame)) == [0, 1, 2, 3]
    assert labels(read(pl.DataFrame({"a": A}), axis=1)) is None
    assert labels(read(pd.Series(A, name="a"))) == ["a"]
    assert labels(read([pd.Series(A, name="y"), pd.Series(B, name="y")])) is None
    assert labels(read([pd.Series(A, name="a"), pd.Series(A, name="b")], axis=0)) is None


DAYS = [datetime.date(2020, 1, 2), datetime.date(2020, 1, 1)]
ORDERS = {
    "numbers": (lambda: np.array([10, 9, 10]), [9, 10]),
    "dates": (lambda: pl.Series([*DAYS, DAYS[0]]), DAYS[::-1]),
    "timestamps": (lambda: pd.to_datetime([*DAYS, DAYS[0]]), list(pd.to_datetime(DAYS[::-1]))),
    "pandas categories": (lambda: pd.Categorical(list("aza"), categories=list("zma")), ["z", "a"]),
    "polars categories": (lambda: pl.Series(list("aza"), dtype=pl.Enum(list("zma"))), ["z", "a"]),
    "tuples": (lambda: [("b", 1), ("a", 2), ("b", 1)], [("a", 2), ("b", 1)]),
    "two columns": (lambda: [list("bab"), np.array([1, 2, 1])], [("a", 2), ("b", 1)]),
    "pandas table": (lambda: pd.DataFrame({"s": list("aaa"), "t": [2, 1, 2]}), [("a", 1), ("a", 2)]),
    "polars table": (lambda: pl.DataFrame({"s": list("bab"), "t": [1, 2, 1]}), [("a", 2), ("b", 1)]),
    "multi-index": (lambda: pd.MultiIndex.from_arrays([list("bab"), [1, 2, 1]]), [("a", 2), ("b", 1)]),
}


@pytest.mark.parametrize("form", ORDERS)
def test_the_order_of_groups(form):
    make, expected = ORDERS[form]
    samples = read(mq.grouped([1, 2, 3], make()))
    assert labels(samples) == expected
    assert_array_equal(samples.values, [[2, np.nan], [1, 3]])


def test_labels_that_cannot_be_sorted_keep_their_order():
    assert labels(read(mq.grouped([1, 2, 3], ["b", 1, "b"]))) == ["b", 1]


@pytest.mark.parametrize("sort", [True, False])
@pytest.mark.parametrize("dropna", [True, False])
@pytest.mark.parametrize("observed", [True, False])
@pytest.mark.parametrize("by", ["key", ["key", "other"]], ids=["one", "two"])
def test_a_groupby_has_the_groups_of_pandas(sort, dropna, observed, by):
    rng = np.random.default_rng(0)
    key = pd.Categorical(rng.choice(np.array(["a", "z", None]), 40), categories=list("zma"))
    table = pd.DataFrame({"y": rng.normal(size=40), "key": key, "other": rng.integers(3, size=40)})
    groups = table.groupby(by, sort=sort, dropna=dropna, observed=observed)["y"]
    samples = read(groups)
    assert str(labels(samples)) == str(groups.sum().index.tolist())
    assert_allclose(np.nansum(samples.values, -1), groups.sum(), atol=1e-12)


def test_counts_come_in_the_form_of_the_values():
    table, expected = long_table(), [[2, 3, 5, 7], [1, 4, 6, 0]]
    for y, counts in [
        (mq.grouped(VALUES, KEYS), np.arange(1, 8)),
        (table.groupby("key")["y"], table["count"]),
        ({"a": A, "b": B}, {"b": [1, 4, 6], "a": [2, 3, 5, 7]}),
        ([A, B], [[2, 3, 5, 7], pl.Series([1, 4, 6])]),
        (pl.DataFrame({"a": A, "b": HOLED}), pl.DataFrame(dict(zip("ab", expected, strict=True)))),
    ]:
        assert_array_equal(read(y, sample_weight=counts).counts, expected)
    assert_array_equal(read({"a": A, "b": A}, sample_weight=expected[0]).counts, [expected[0]] * 2)


def test_grouped_values_may_be_traced():
    def totals(values):
        return jnp.nansum(read(mq.grouped(values, KEYS)).values, -1)

    jacobian = jax.jit(jax.jacobian(totals))(np.array(VALUES, float))
    assert_array_equal(jacobian, np.array(KEYS) == np.array([["a"], ["b"]]))


NOT_NUMBERS = {
    "text": lambda: [["1.5", "2"], [1.0, "2"], [None, "2"], pd.Series(["1", "2"]), pl.Series(["1", "2"])],
    "categorical": lambda: [pd.Series([1, 2], dtype="category"), pl.Series(["1", "2"], dtype=pl.Categorical)],
    "dates": lambda: [
        DAYS,
        [np.datetime64("2020"), None],
        np.array(DAYS, "datetime64[D]"),
        pd.Series(pd.to_datetime(DAYS, utc=True)),
        pd.Series(pd.period_range("2020", periods=2, freq="D")),
        pl.Series(DAYS),
    ],
    "durations": lambda: [
        np.array([np.timedelta64(1, "s"), 2.0], object),
        pd.Series(pd.to_timedelta([1, 2])),
        pl.Series([datetime.timedelta(1)] * 2),
    ],
    "complex": lambda: [[1j, 2], np.array([np.complex128(1j), None], object), pd.Series([1j, 2])],
}


@pytest.mark.parametrize("cause", NOT_NUMBERS)
def test_what_is_not_a_number_is_refused_by_name(cause):
    for column in NOT_NUMBERS[cause]():
        for y in (column, [[1, 2], column]):
            with pytest.raises(TypeError, match=cause):
                read(y)
        with pytest.raises(TypeError, match=cause):
            mq.grouped(column, [0, 1])
        tables = [{"good": [1, 2], "bad": column}]
        if isinstance(column, pd.Series | pl.Series):
            tables.append((pd if isinstance(column, pd.Series) else pl).DataFrame(tables[0]))
        for table in tables:
            with pytest.raises(TypeError, match=f"'bad'.*{cause}"):
                read(table)


MISTAKES = {
    "no label in 1 of 2": [
        lambda by=by: mq.grouped([1, 2], by)
        for by in (
            ["a", None],
            [1.0, np.nan],
            np.array([1.0, np.nan]),
            np.ma.masked_equal([1, 2], 2),
            pd.Series(["a", None]),
        )
    ],
    "has no label in 1 of 2": [lambda by=by: mq.grouped([1, 2], pl.Series(by)) for by in ([1.0, np.nan], ["a", None])],
    "one label for each": [lambda: mq.grouped([1, 2], [0]), lambda: mq.grouped([1, 2], 0)],
    "columns themselves": [lambda: mq.grouped(long_table(), "key")],
    "can't be traced": [lambda: jax.jit(lambda by: mq.grouped([1, 2], by))(np.arange(2))],
    "paired by position": [
        lambda: mq.grouped(long_table()["y"].sort_values(), long_table()["key"]),
        lambda: read(long_table()["y"], sample_weight=long_table()["count"][::-1]),
    ],
    "mq.grouped": [lambda: read(long_table().groupby("key")), lambda: read(pl.DataFrame({"a": A}).group_by("a"))],
    "collect": [lambda: read(pl.LazyFrame({"a": A}))],
    "axis must be None": [lambda: read(mq.grouped(VALUES, KEYS), axis=0), lambda: read({"a": A}, axis=0)],
    "under each label": [lambda: read({"a": 1.0})],
    "7 rows": [lambda: read(mq.grouped(VALUES, KEYS), sample_weight=[1, 2])],
    "same keys": [lambda: read({"a": A}, sample_weight={"b": A})],
    "same lengths": [lambda: read([A, B], sample_weight=[B, A]), lambda: read([A, B], sample_weight=A)],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_their_remedy(message):
    for mistake in MISTAKES[message]:
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()


def test_labels_follow_their_series():
    fit = mq.fit({"a": A, "b": B}, BASIS)
    assert fit[1].labels == "b" and [each.labels for each in fit] == ["a", "b"]
    assert fit[fit.labels == "b"].labels.tolist() == ["b"]
    for flipped in (fit[::-1], jax.tree.map(lambda leaf: np.asarray(leaf)[::-1], fit)):
        assert flipped.labels.tolist() == ["b", "a"]
        assert_array_equal(flipped.dist.loc, np.asarray(fit.dist.loc)[::-1])
    identity = jax.jit(jax.vmap(lambda each: each))
    for same in (identity(fit), pickle.loads(pickle.dumps(fit))):
        assert same.labels.tolist() == ["a", "b"]
    assert identity(mq.fit({"c": A, "d": B}, BASIS)).labels.tolist() == ["c", "d"]
    assert jax.tree.map(lambda leaf: np.asarray(leaf).mean(0), fit).labels is None
    with pytest.raises(TypeError, match="by position"):
        mq.fit(np.eye(3), bases.Uniform())["a"]


@pytest.mark.exhaustive
def test_labelled_data_in_the_other_functions():
    y = mq.grouped(VALUES, KEYS)
    fit, plain = mq.fit(y, BASIS), mq.fit([A, B], BASIS)
    assert_array_equal(mq.covariance(fit), mq.covariance(plain))
    assert_array_equal(mq.scores(fit.dist, y)["mae"], mq.scores(fit.dist, [A, B])["mae"])
    assert mq.lasso_path(y, BASIS, [0.0, 1.0, 2.0]).labels.tolist() == [["a", "b"]] * 3
    stated = pd.DataFrame([[1, 2], [3, 5]], index=["a", "b"])
    assert mq.fit_quantiles([0.2, 0.8], stated, BASIS).labels.tolist() == ["a", "b"]


@pytest.mark.exhaustive
def test_reading_imports_no_table_library():
    code = (
        "import sys, mqjax; mqjax.grouped([1, None], ['a', 'b']);"
        "assert not {'pandas', 'polars', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)
