"""pyarrow's arrays and tables, and pandas columns that it backs, are read as the same numbers or refused clearly."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases
from mqjax._data.samples import read_samples

WHOLE = [3, 1, 4, 9]
HOLED = [2, None, 7, 5]
TABLE = pa.table({"a": WHOLE, "b": HOLED})
ROWS = np.array([WHOLE, HOLED], float)


def read(y):
    return read_samples(y, None, "omit", None)


def in_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


def in_chunks(array):
    return pa.chunked_array([array[:1], array[1:]])


@pytest.fixture(params=[pa.array, in_chunks, in_pandas], ids=["array", "chunked", "pandas"])
def column(request):
    """Each holder of one column, as a function of a pyarrow array."""
    return request.param


@pytest.mark.parametrize("kind", [pa.int16(), pa.uint64(), pa.float32(), pa.float64(), pa.decimal128(4, 1)], ids=str)
def test_numbers_keep_their_precision_and_nulls_are_missing(column, kind):
    expected = ROWS[1].astype(np.float32 if kind == pa.float32() else np.float64)
    assert_array_equal(read(column(pa.array(HOLED, kind))).values, expected, strict=True)


def test_booleans_fractions_and_slices(column):
    assert_array_equal(read(column(pa.array([True, None, False]))).values, [1, np.nan, 0])
    assert_array_equal(read(column(pa.array([decimal.Decimal("1.5"), None]))).values, [1.5, np.nan])
    assert_array_equal(read(column(pa.array(HOLED)[1:])).values, ROWS[1, 1:])


def test_nulls_are_refused_unless_they_are_to_be_omitted(column):
    with pytest.raises(ValueError, match=r"NaN or nulls \(1 of 4 values\)"):
        mq.fit(column(pa.array(HOLED)), bases.Uniform())


@pytest.mark.parametrize(
    ("value", "cause"),
    [("1", "text"), (datetime.datetime(2020, 1, 1), "dates"), (datetime.timedelta(1), "durations"), ({"a": 1}, "dict")],
)
def test_what_is_not_a_number_is_refused(column, value, cause):
    with pytest.raises(TypeError, match=f"must be real numbers.*{cause}"):
        read(column(pa.array([value, value])))


def test_text_and_categories_in_a_table_or_in_pandas_are_refused():
    for y in (pa.table({"a": [1, 2], "b": ["x", "y"]}), pd.Series(["1"], dtype="string[pyarrow]")):
        with pytest.raises(TypeError, match="text"):
            read(y)
    coded = pa.array(HOLED).dictionary_encode()
    for y in (coded, in_pandas(coded), in_chunks(coded), pa.table({"a": coded}), [in_chunks(coded), WHOLE]):
        with pytest.raises(TypeError, match="categorical"):
            read(y)


def test_a_column_of_lists_is_a_ragged_batch_whatever_holds_it(column):
    lists = pa.array([[1.0, 2.0], [3.0]])
    assert_array_equal(read(column(lists)).values, [[1, 2], [3, np.nan]])


BATCHES = {
    "table": TABLE,
    "record batch": TABLE.to_batches()[0],
    "list of columns": TABLE.columns,
    "dict of columns": dict(zip(TABLE.column_names, TABLE.columns, strict=True)),
    "pandas": TABLE.to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("name", BATCHES)
def test_each_column_of_a_table_is_fitted_as_a_series(name):
    fit = mq.fit(BATCHES[name], bases.Uniform(), nan_policy="omit")
    # A straight line through evenly spaced levels passes through the mean at the median.
    assert_allclose(fit.dist.quantile(0.5), np.nanmean(ROWS, axis=1))
    if name != "list of columns":
        assert fit.labels.tolist() == ["a", "b"]


def test_counts(column):
    counts = [1, 3, 0, 2]
    samples = read_samples(column(pa.array(WHOLE)), None, "raise", column(pa.array(counts)))
    assert_array_equal(samples.counts, counts)


def test_a_long_table_is_grouped_by_its_labels(column):
    values = column(pa.array([1, 2, 3]))
    samples = read(mq.grouped(values, by=column(pa.array(["b", "a", "b"]))))
    assert samples.labels.labels.tolist() == ["a", "b"]
    assert_array_equal(samples.values, [[2, np.nan], [1, 3]])
    with pytest.raises(ValueError, match="no label in 1 of 3 rows"):
        mq.grouped(values, by=column(pa.array(["b", None, "b"])))
