"""What `Custom` finds out about a function: its ends, tails, flat stretches, kinks and jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from numpy.testing import assert_allclose
from scipy import stats

import mqjax as mq
from mqjax import bases
from tests import oracles
from tests.oracles import exhaustive, mostly_float32, mostly_float64, optional


def rugged(p, xp=jnp):
    """Slope 1, an atom at 0.2 from level 0.2 to 0.4, slope 2, a jump from 0.6 to 1.6, slope 2, a kink, slope 5."""
    return xp.minimum(p, 0.2) + 2 * xp.maximum(p - 0.4, 0) + (p >= 0.6) + 3 * xp.maximum(p - 0.85, 0)


OUTCOMES = np.array([-1, 0.1, 0.2, 0.4, 0.7, 1.5, 1.8, 2.35, 3])
LEVELS = [0, 0.1, 0.4, 0.5, 0.6, 0.6, 0.7, 0.9, 1]


@mostly_float64
@pytest.mark.parametrize("method", ["pdf", "mean", optional("cdf"), optional("crps"), optional("variance")])
def test_flats_jumps_and_kinks_need_not_be_listed(method, dtype):
    grid = oracles.grid([0.2, 0.85, *LEVELS[1:-1]])
    values = rugged(grid.p, np)
    errors, mean = values - OUTCOMES[:, None], values @ grid.weights
    expected = {
        "cdf": LEVELS,
        "pdf": [0, 1, 0.2, 0.5, 0, 0, 0.5, 0.2, 0],
        "crps": 2 * errors * ((errors > 0) - grid.p) @ grid.weights,
        "mean": mean,
        "variance": (values - mean) ** 2 @ grid.weights,
    }[method]
    call = getattr(mq.MixtureQuantile(bases.Custom(rugged), 0.0, 1.0), method)
    assert_allclose(
        call(OUTCOMES) if np.ndim(expected) else call(), expected, rtol=1e-8 if dtype is np.float64 else 1e-5
    )


@mostly_float32
def test_tails_are_estimated_and_continued(dtype):
    basis = (
        bases.Custom(lambda p: jnp.tan(jnp.pi * (p - 0.5)))  # in float32, this changes sign at tiny p
        + bases.Custom(lambda p: (1 - p) ** -0.4)
        + bases.Custom(ndtri, upper=lambda q: -ndtri(q))
        + bases.Custom(lambda p: p**2)
    )
    dist, tolerance = mq.MixtureQuantile(basis, 0.0, np.eye(4)), 1e-7 if dtype is np.float64 else 1e-4
    assert_allclose(dist.support(), [[-np.inf, 1, -np.inf, 0], [np.inf, np.inf, np.inf, 1]])
    assert_allclose(dist.l_moments(1)[:, 0], [np.nan, 1 / 0.6, 0, 1 / 3], rtol=tolerance, atol=tolerance)
    assert_allclose(dist.isf([0.25, 1e-20, stats.norm.sf(6), 0.5]), [1, 1e8, 6, 0.25], rtol=tolerance)
    deep = np.asarray(dist.icdf(np.full(4, 1e-30)))
    assert -1e30 < deep[0] < -1e29


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fn": lambda p: jnp.sin(2 * p)}, ValueError, "decreases near p = 0.78"),
        ({"fn": lambda p: jnp.log(p - 0.5)}, ValueError, "must be finite"),
        ({"fn": lambda p: np.log(p)}, TypeError, "jax.numpy"),
        ({"fn": lambda p: jnp.stack([p, p])}, ValueError, "one float for each level"),
        ({"fn": jnp.exp, "upper": jnp.exp}, ValueError, "must equal"),
        ({"fn": jnp.exp, "tail_indices": 1}, ValueError, "two finite numbers"),
        ({"fn": jnp.exp, "breakpoints": [1.5]}, ValueError, "between 0 and 1"),
        ({"fn": 3}, TypeError, "function of p"),
    ],
)
def test_bad_functions(arguments, error, message):
    with pytest.raises(error, match=message):
        bases.Custom(**arguments)


@exhaustive
def test_derivatives_pass_through_a_custom_column_built_under_jit():
    def level(weight, x):
        return mq.MixtureQuantile(bases.Custom(lambda p: p**2), 0.0, weight).cdf(x)  # √(x / weight)

    assert_allclose(jax.jit(jax.grad(level, (0, 1)))(4.0, 1.0), [-1 / 16, 1 / 4], rtol=1e-10)
