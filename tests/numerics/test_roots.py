"""The root search on functions that mislead secants."""

import jax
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


def test_a_residual_that_rounding_has_flattened_is_not_bisected():
    """Under `vmap` a whole batch waits for its slowest root."""
    evaluations = []

    def residual(x, target):
        jax.debug.callback(lambda: evaluations.append(1))
        return jnp.round(x * 2.0**48) / 2.0**48 - target

    targets = 1 + np.arange(1, 200) / 1e5
    found = find_root(residual, targets, jnp.asarray(targets + 1e-4), 1.0, 2.0, noise=2.0**-50)
    assert_allclose(found, targets, rtol=2.0**-47)
    assert len(evaluations) <= 6
