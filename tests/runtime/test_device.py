"""The choice between a CPU's code and an accelerator's, and the host calls that only a CPU makes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mqjax._runtime import callback, device, sorting
from mqjax._runtime.defaults import compiled


def test_the_choice_follows_the_data_then_the_default_device_then_the_back_end(monkeypatch):
    program = compiled()(lambda x: x * device.is_cpu())
    cpu = jax.devices("cpu")[0]
    anywhere = np.ones(())
    committed = jax.device_put(anywhere, cpu)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not program(anywhere) and not device.in_main_memory(anywhere)
    assert program(committed) and device.in_main_memory(committed)
    with jax.default_device(cpu):
        assert program(anywhere)
        with device.forced(cpu=False):
            assert not program(committed)


@pytest.mark.parametrize("lends", [True, False], ids=["buffer_callback", "pure_callback"])
def test_sorting_on_the_host_is_stable_and_exact(dtype, lends, monkeypatch):
    if not lends:
        monkeypatch.setattr(callback, "buffer_callback", None)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 3, 100)).astype(dtype)
    x[0, 0] = x[0, 0].round()  # ties, and zeros of both signs
    x[0, 1] = -1 - np.finfo(dtype).eps * rng.permutation(100)  # neighbours in the last bits
    x[0, 2, ::3] = np.inf
    x[1, 0, ::3] = -np.finfo(dtype).max

    both = jax.jit(jax.vmap(jax.vmap(lambda row: (sorting.sort(row, True), sorting.argsort(row, True)))))
    assert "callback" in both.lower(x).as_text()
    for given in (x, np.where(x > 2, np.nan, x)):
        ordered, order = both(given)
        assert_array_equal(ordered, np.sort(given), strict=True)
        assert_array_equal(order, np.argsort(given, stable=True))


@pytest.mark.parametrize("lends", [True, False], ids=["buffer_callback", "pure_callback"])
def test_a_product_by_rank_and_its_transpose_match_numpy(dtype, lends, monkeypatch):
    if not lends:
        monkeypatch.setattr(callback, "buffer_callback", None)
    rng = np.random.default_rng(0)
    x, keys = rng.normal(size=(2, 3, 40)).astype(dtype)
    keys[0] = keys[0].round()
    matrix = rng.normal(size=(40, 5))

    def product(x, keys):
        return sorting.product_by_rank(x, keys, matrix)

    expected = matrix[np.argsort(np.argsort(keys, stable=True))].mT
    assert_allclose(jax.vmap(product)(x, keys), np.einsum("bfn,bn->bf", expected, x), atol=100 * np.finfo(dtype).eps)
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(product)))(x, keys), expected, rtol=1e-6)


def test_the_derivative_of_a_sort_is_its_permutation():
    x, weights = np.random.default_rng(0).normal(size=(2, 3, 40))
    slopes = jax.vmap(jax.grad(lambda row, w: jnp.vdot(sorting.sort(row, True), w)))(x, weights)
    assert_allclose(np.take_along_axis(np.asarray(slopes), np.argsort(x), 1), weights)
