"""Blocks of rows on the host's threads."""

import threading

import pytest

from mqjax._runtime import blocks


@pytest.mark.parametrize("cores", [1, 2, 7])
def test_every_block_is_done_once_and_comes_back_in_order(cores, monkeypatch):
    monkeypatch.setattr(blocks, "cores", lambda: cores)
    assert blocks.for_rows(lambda block: block, 23, 5) == [slice(n, min(n + 5, 23)) for n in range(0, 23, 5)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_any_thread_reaches_the_caller(in_caller, monkeypatch):
    monkeypatch.setattr(blocks, "cores", lambda: 2)
    caller = threading.current_thread()
    both_busy = threading.Barrier(2, timeout=60)

    def task(block):
        both_busy.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        blocks.for_rows(task, 2, 1)
