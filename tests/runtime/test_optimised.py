"""The other tests turn XLA's optimisations off, to compile faster. These run with them on, as users have them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SMOKE = [
    "tests/fit/test_fit.py::test_reference_workload_as_a_batch_and_under_jit_vmap",
    "tests/fit/test_derivatives.py::test_data_and_penalties_on_the_reference_basis",
    "tests/distribution/test_accuracy.py::test_inversion_round_trips",
    "tests/distribution/test_cases.py",
    "tests/autofit/test_awkward.py",
]


@pytest.mark.exhaustive
def test_fits_tails_and_derivatives_survive_the_optimiser():
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "PYTEST_"))}
    environment["MQJAX_TEST_OPTIMISED"] = "1"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *SMOKE]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-4000:]
