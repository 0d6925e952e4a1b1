"""The root search on functions that mislead secants."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from mqjax._numerics.roots import find_root


def test_a_step_of_a_few_roundings_is_not_taken_for_convergence():
    """A far point of a fast-growing function gives a secant so steep that the next step hardly moves."""
    targets = np.geomspace(1.5, 1e4, 400) * (-1) ** np.arange(400)
    start = jnp.asarray(4 * np.arcsinh(targets / 2))
    found = find_root(lambda x, target: jnp.sinh(x / 2) - target, targets, start, -1e150, 1e150)
    assert_allclose(found, 2 * np.arcsinh(targets), rtol=1e-12)
