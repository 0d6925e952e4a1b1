"""Tables by octaves, against functions whose derivatives have closed forms."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from mqjax._numerics import octaves
from mqjax._numerics.level import logit_limit


def test_values_and_derivatives_hold_inside_the_table_and_beyond_it(dtype):
    shifts = np.array([[0.0], [3.0]])
    precision = np.dtype(dtype)
    tables = np.stack([octaves.tabulate((octaves.nodes(precision) + shift) ** -0.5, precision) for shift in shifts])
    at_edges = 2.0 ** np.arange(-2, 15)
    x = np.concatenate([np.geomspace(octaves.START, logit_limit(dtype), 999), at_edges]).astype(dtype)
    shifted = x + shifts

    def function(x):
        return octaves.look_up(tables[:, None], x)

    def slope_of(function):
        return lambda x: jax.jvp(function, (x,), (np.ones(x.shape, dtype),))[1]

    eps = np.finfo(dtype).eps
    tiny = np.finfo(dtype).tiny
    assert_allclose(jax.jit(function)(x), shifted**-0.5, rtol=20 * eps)
    assert_allclose(jax.jit(slope_of(function))(x), -0.5 * shifted**-1.5, rtol=10 * eps**0.75)
    assert_allclose(jax.jit(slope_of(slope_of(function)))(x), 0.75 * shifted**-2.5, rtol=10 * eps**0.5, atol=tiny)
    assert np.isnan(function(np.array([np.nan], dtype))).all()
