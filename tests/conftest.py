"""Tests run with 64-bit types on. The `dtype` fixture repeats a test as JAX's default runs it, with them off."""

import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the workers share the cores, and spinning threads would starve them
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)  # tracing makes millions of objects, and few of them are garbage
# Compiling is nearly all of the suite's time, and half of that is LLVM's optimiser.
flags = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
if jax.__version_info__ < (0, 11):  # the older code generator compiles faster, and later versions have dropped it
    flags.append("--xla_cpu_use_fusion_emitters=false")
if "MQJAX_TEST_OPTIMISED" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("MQJAX_DATA")
    if not folder:
        pytest.skip("needs the public data sets listed in docs/contributing.md; set MQJAX_DATA to their folder")
    return Path(folder)


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run the tests that are slowest to compile")


def pytest_collection_modifyitems(config, items):
    """`exhaustive.txt` lists single cases, which is awkward to do with a mark where parameters are crossed."""
    listed = set(Path(__file__).with_name("exhaustive.txt").read_text().splitlines())
    for item in items:
        if item.nodeid in listed:
            item.add_marker(pytest.mark.exhaustive)
        if item.get_closest_marker("exhaustive") and not config.getoption("--exhaustive"):
            item.add_marker(pytest.mark.skip(reason="slow to compile; pass --exhaustive"))


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """A worker that kept every program it compiled would grow by gigabytes."""
    yield
    jax.clear_caches()
    gc.collect()
