"""The examples in the README, the manual and the docstrings all run, and print what they show."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import mqjax as mq
from tests.test_public_api import MODULES

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```(python|pycon)\n(.*?)```", re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def as_a_user_runs_it(monkeypatch):
    monkeypatch.chdir(ROOT)
    with jax.enable_x64(False), plt.rc_context({"figure.max_open_warning": 0}):
        yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    """A `python` block must run. A `pycon` block must also print what it shows."""
    namespace = {}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for kind, block in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(compile(block, page.name, "exec"), namespace)
        else:
            session = doctest.DocTestParser().get_doctest(block, namespace, page.name, page.name, 0)
            assert not runner.run(session, clear_globs=False).failed
            namespace = session.globs


def test_docstrings():
    pytest.importorskip("xarray")  # doctest would report a missing package as a wrong output
    pytest.importorskip("sklearn")
    names = {"mq": mq, "bases": mq.bases, "np": np, "jax": jax, "jnp": jnp}
    modules = [importlib.import_module(module.name) for module in pkgutil.walk_packages(mq.__path__, "mqjax.")]
    results = [doctest.testmod(module, extraglobs=names) for module in [mq, *modules]]
    # doctest passes over a method whose class goes by a public module's name, as this one does for its pickles.
    methods = doctest.DocTestFinder().find(mq.numpyro.QuantileDistribution, module=False, globs=names)
    results += map(doctest.DocTestRunner().run, methods)
    assert sum(result.attempted for result in results) > 10 and not any(result.failed for result in results)


def test_every_public_function_and_class_has_an_example():
    public = [getattr(module, name) for module in MODULES for name in module.__all__]
    assert not [item for item in public if callable(item) and ">>>" not in (item.__doc__ or "")]


def test_the_citation_has_the_version():
    assert f"version: {mq.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_importing_is_light_and_silent():
    heavy = {"numpyro", "optax", "matplotlib", "pandas", "jaxopt", "sklearn", "xarray", "dask"}
    code = f"import sys, mqjax; print(*{heavy} & set(sys.modules), end='')"
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert result.stdout == result.stderr == ""
