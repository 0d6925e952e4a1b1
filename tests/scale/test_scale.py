"""Several devices, several processes, and panels that come in chunks."""

import socket
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import mqjax as mq
from tests.reference import small_basis, workload

fit = partial(mq.fit, basis=small_basis(), smoothness=1.0)
Y = workload(11, 100)


def run_together(*argument_lists):
    command, root = [sys.executable, "-m", "tests.devices"], Path(__file__).parents[2]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([*command, *arguments], cwd=root, **pipes) for arguments in argument_lists]
    try:
        for process in processes:
            output = process.communicate(timeout=600)[0]
            assert process.returncode == 0 and "as on one device" in output, output
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_four_virtual_devices():
    run_together([])


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together([port, "0"], [port, "1"])


def test_stream_from_a_file_an_array_or_an_iterator(tmp_path, capsys):
    np.save(tmp_path / "panel.npy", Y)
    whole = fit(Y)
    for result in (
        mq.stream(fit, tmp_path / "panel.npy", chunk_size=4),
        mq.stream(fit, Y, progress=False),
        mq.stream(fit, iter(np.split(Y, [3, 9])), progress=False),
    ):
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-10), result, whole)
    assert capsys.readouterr().err.count("11/11") >= 1
    medians = mq.stream(lambda y: {"median": np.median(y, axis=1)}, Y, chunk_size=5, progress=False)
    np.testing.assert_array_equal(medians["median"], np.median(Y, axis=1))


@pytest.mark.parametrize("function", [fit, mq.autofit], ids=["fit", "autofit"])
def test_stream_joins_ragged_and_labelled_chunks(function):
    series = {f"s{n}": row[: 40 + 5 * n] for n, row in enumerate(Y[:4])}
    chunks = [dict(list(series.items())[start : start + 2]) for start in (0, 2)]
    result, whole = mq.stream(function, chunks, progress=False), function(series)
    assert list(result.labels) == list(series)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-8), result, whole)


def test_stream_warns_once_and_keeps_what_it_finished():
    y = Y.copy()
    y[[1, 9], 0] = np.inf
    with pytest.warns(mq.FitWarning, match="2 of 11") as caught:
        mq.stream(fit, y, chunk_size=4, progress=False)
    assert len(caught) == 1 and caught[0].filename == __file__
    y[9, 0] = np.nan
    with pytest.raises(ValueError, match="finished 8 series") as error:
        mq.stream(fit, y, chunk_size=4, progress=False)
    np.testing.assert_allclose(error.value.partial_result.dist.loc[2:], fit(Y).dist.loc[2:8])


def test_a_bad_series_alone_in_its_chunk_is_flagged():
    q = np.array([[1.0, 2.0, 4.0], [0.0, 1.0, 3.0], [3.0, 2.0, 1.0]])
    with pytest.warns(mq.FitWarning, match="1 of 3"):
        fits = mq.stream(partial(mq.autofit_quantiles, [0.1, 0.5, 0.9]), q, chunk_size=2, progress=False)
    assert fits.status.tolist() == [mq.Status.OK, mq.Status.OK, mq.Status.INVALID_ARGUMENT]


def test_a_stream_holds_back_no_warning_of_another_thread():
    has_begun, may_end = threading.Event(), threading.Event()

    def waiting(y):
        has_begun.set()
        assert may_end.wait(60)
        return y

    filters = list(warnings.filters)
    with ThreadPoolExecutor(1) as pool:
        streaming = pool.submit(mq.stream, waiting, Y, progress=False)
        try:
            assert has_begun.wait(60)
            assert warnings.filters == filters
            with pytest.raises(mq.FitWarning, match="NON_FINITE"):  # the tests' filter makes it an error
                mq.autofit([1.0, 2.0, np.inf])
        finally:
            may_end.set()
    np.testing.assert_array_equal(streaming.result(), Y)


def test_no_warning_is_lost_with_the_fit_or_with_the_digits():
    y = Y.copy()
    y[1, 0] = np.inf
    with pytest.warns(mq.FitWarning, match="NON_FINITE"):
        mq.stream(lambda y: fit(y).dist.loc, y, chunk_size=4, progress=False)
    with jax.enable_x64(False):
        for call in (partial(mq.stream, fit, progress=False), mq.shard(fit)):
            with pytest.warns(mq.FitWarning, match="jax_enable_x64"):
                call(1e10 + Y[:, :20])
        with pytest.raises(ValueError, match="beyond int32"):
            mq.shard(fit)(np.full((2, 3), 2**40))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mq.stream(Y, fit), "function comes first"),
        (lambda: mq.stream(fit, Y[0]), "rows of an array"),
        (lambda: mq.stream(fit, "panel.csv"), "npy"),
        (lambda: mq.stream(fit, iter([]), progress=False), "no chunk"),
        (lambda: mq.stream(fit, [Y], chunk_size=2), "no chunk_size"),
        (lambda: mq.stream(fit, list(Y), progress=False), "first axis"),
        (lambda: mq.stream(lambda y: y.T, Y, progress=False), "first axis"),
        (lambda: mq.stream(lambda y: y[:, :2].T, np.split(Y[:9], 3), progress=False), "first axis"),
        (lambda: mq.stream(lambda y: y, [Y, Y[:, :5]], progress=False), "can't be joined"),
        (lambda: mq.shard(lambda y: y.T)(Y), "first axis"),
        (lambda: mq.shard(fit)(np.ma.masked_less(Y, 0)), "plain array"),
        (lambda: mq.shard(fit)(Y, Y[0]), "one entry a series"),
        (lambda: mq.shard(fit, []), "devices is empty"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_fits_by_different_solvers_join():
    """A stored fit may name another default solver than a new one does."""
    y = workload(4, 60)
    joined = mq.concatenate(
        [mq.fit(y[:2], small_basis(), solver=mq.Solver(backend="admm")), mq.fit(y[2:], small_basis())]
    )
    np.testing.assert_allclose(joined.dist.weights, mq.fit(y, small_basis()).dist.weights, atol=1e-8)


def test_a_table_of_results_is_refused_at_the_first_chunk():
    y = np.random.default_rng(0).normal(size=(6, 30))
    with pytest.raises(TypeError, match="its DataFrame holds other things") as raised:
        mq.stream(lambda chunk: mq.fit(chunk, mq.bases.Normal()).to_frame(), y, chunk_size=2, progress=False)
    assert raised.value.partial_result is None
    assert (
        len(mq.stream(lambda chunk: mq.fit(chunk, mq.bases.Normal()), y, chunk_size=2, progress=False).to_frame()) == 6
    )
