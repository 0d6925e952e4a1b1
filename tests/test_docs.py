"""The examples in the README, the manual and the docstrings all run."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mqjax as mq

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    namespace = {}
    with jax.enable_x64(False):
        for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            exec(compile(block, page.name, "exec"), namespace)


def test_docstrings():
    names = {"mq": mq, "bases": mq.bases, "np": np, "jax": jax, "jnp": jnp}
    modules = [importlib.import_module(module.name) for module in pkgutil.walk_packages(mq.__path__, "mqjax.")]
    with jax.enable_x64(False):
        results = [doctest.testmod(module, extraglobs=names) for module in modules]
    assert sum(result.attempted for result in results) > 10 and not any(result.failed for result in results)


def test_importing_is_light_and_silent():
    code = "import sys, mqjax; print(*{'numpyro', 'optax', 'matplotlib', 'pandas', 'jaxopt', 'sklearn', 'xarray'} & set(sys.modules), end='')"
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert result.stdout == result.stderr == ""
