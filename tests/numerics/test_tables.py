"""Sorted tables against NumPy, in the code for a CPU and in that for an accelerator."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mqjax._numerics import tables
from mqjax._runtime import device


@pytest.fixture(params=[True, False], ids=["cpu", "accelerator"], autouse=True)
def either_device(request):
    with device.forced(cpu=request.param):
        yield


@pytest.mark.parametrize("size", [0, 1, 12, 13, 16, 150])
def test_searching_and_merging_with_ties(size):
    rng = np.random.default_rng(size)
    table, other = np.sort(rng.integers(0, 40, size)).astype(float), np.sort(rng.integers(-2, 43, 20)).astype(float)
    for count in (tables.count_at_most, tables.count_in_one_pass):
        assert_array_equal(jax.jit(count)(table, other), np.searchsorted(table, other, "right"))
    merged = jax.jit(tables.merge)(table, other)
    order = np.argsort(np.concatenate([table, other]), stable=True)
    assert_array_equal(merged.values, np.concatenate([table, other])[order])
    assert_array_equal(merged.from_first, np.cumsum(order < size))


def test_running_totals_are_within_a_rounding_of_the_exact_ones():
    terms = np.random.default_rng(0).lognormal(0, 3, 2000).astype(np.float32)
    exact = np.array([math.fsum(terms[: n + 1]) for n in range(len(terms))])
    assert np.abs(jax.jit(tables.running_total)(terms) / exact - 1).max() <= np.finfo(np.float32).eps
    assert_array_equal(tables.running_maximum(jnp.asarray(terms)), np.maximum.accumulate(terms))


@pytest.mark.parametrize("size", [1, 12, 13, 150])
def test_the_last_entry_at_most_a_value_in_a_table_with_gaps(size):
    rng = np.random.default_rng(size)
    table = np.where(rng.random(size) < 0.5, np.inf, rng.integers(0, 40, size))
    x = np.arange(-1.0, 42)
    expected = [max(np.flatnonzero(table <= value), default=-1) for value in x]
    assert_array_equal(jax.jit(tables.last_at_most)(table, x), expected)


@pytest.mark.parametrize("count", [tables.count_at_most, tables.count_in_one_pass])
def test_a_count_brackets_its_value_in_a_table_that_is_out_of_order(count):
    rng = np.random.default_rng(0)
    table = np.arange(60) + rng.normal(size=60)
    x = np.linspace(-5, 65, 200)
    counts = np.asarray(jax.jit(count)(table, x))
    bounds = np.concatenate([[-np.inf], table, [np.inf]])
    assert (bounds[counts] <= x).all()
    assert (x < bounds[counts + 1]).all()
