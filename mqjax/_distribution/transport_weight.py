"""The user's weight on the levels in a Wasserstein distance.

It is a function of p alone, which can't resolve the far upper tail, where quadrature still needs it. So it is evaluated
no nearer to either end than a floor, and continued from there as a power law. Its jumps and kinks are found once, for
the quadrature to be cut at.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mqjax._data.arrays import require
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.quadrature import ROUGH_CELLS, ROUGH_NODES, rough_spots
from mqjax._runtime.host import eagerly
from mqjax._runtime.snapshot import keyed

Weight = Callable[[Array], Array]

DECAY_SLACK = 1e-3  # the power at which a weight decays is only estimated
_VANISHING_DECAY = 1e3  # stands for an infinite power, where the weight is zero at the floor


def as_it_is_now(weight: Weight) -> Weight:
    """The weight, under a key that changes with the values in its closure, so that no cache serves an old one."""
    try:
        return keyed(weight)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "weight must be written with jax.numpy, and must not close over traced values, because it is probed for "
            "jumps first."
        ) from error


def _floor(dtype: DTypeLike) -> float:
    """The distance from an end within which the weight is not evaluated."""
    return 2.0**-18 if dtype == jnp.float32 else 2.0**-44


def _log_at(weight: Weight, p: Array) -> Array:
    value = jnp.broadcast_to(jnp.asarray(weight(p), p.dtype), p.shape)
    return jnp.where(value >= 0, elementary.log(value), jnp.nan)


def decay_powers(weight: Weight, dtype: DTypeLike) -> Array:
    """The powers of p and of 1 − p at which the weight decays, from its values at the floor and at twice that."""
    floor = _floor(dtype)
    outer = _log_at(weight, jnp.array([floor, 1 - floor], dtype))
    inner = _log_at(weight, jnp.array([2 * floor, 1 - 2 * floor], dtype))
    power = (inner - outer) / math.log(2)
    return jnp.where(jnp.isneginf(outer), _VANISHING_DECAY, jnp.where(jnp.isneginf(inner), 0, power))


def log_weight_at(weight: Weight, level: Level, decay: Array) -> Array:
    """The logarithm of the weight, continued beyond the floors by its `decay_powers`."""
    floor = _floor(level.dtype)
    within = _log_at(weight, jnp.clip(level.p, floor, 1 - floor))
    beyond_lower = jnp.minimum(level.log_p - math.log(floor), 0)
    beyond_upper = jnp.minimum(level.log_q - math.log(floor), 0)
    return within + decay[0] * beyond_lower + decay[1] * beyond_upper


@lru_cache(maxsize=64)
def checked_breakpoints(weight: Weight) -> np.ndarray:
    """Check the weight, and find the logits of its jumps and kinks."""

    def search() -> np.ndarray:
        sample = _sampler(weight)
        _check_integrable(sample)
        return rough_spots(sample)

    return eagerly(search)


def _sampler(weight: Weight) -> Callable[[np.ndarray], np.ndarray]:
    """Checked values of the weight, padded so that one compilation serves every call."""
    program = jax.jit(lambda p: jnp.broadcast_to(jnp.asarray(weight(p), float), p.shape))

    def sample(levels: np.ndarray) -> np.ndarray:
        padded = np.resize(levels, ROUGH_CELLS * ROUGH_NODES)
        values = np.asarray(program(padded))[: len(levels)]
        require(values, lambda value: (value >= 0) & (value < np.inf), "weight must be finite and nonnegative.")
        return values

    return sample


def _check_integrable(sample: Callable[[np.ndarray], np.ndarray]) -> None:
    """A weight that doubles as the distance from an end halves has no integral."""
    masses = _floor(np.float64) * np.array([1, 2])
    outer, inner = sample(np.concatenate([masses, 1 - masses])).reshape(2, 2).T
    if (outer > inner * 2 ** (1 - DECAY_SLACK)).any():
        raise ValueError("weight must be integrable, but it grows like 1 / p or 1 / (1 − p), or faster. Cap it.")
