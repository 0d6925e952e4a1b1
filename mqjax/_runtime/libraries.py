"""The choice between NumPy and JAX, for formulas that run in either."""

from __future__ import annotations

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from mqjax._runtime.types import EitherArray


def module(array: EitherArray) -> ModuleType:
    """The library that the array belongs to."""
    return np if isinstance(array, np.ndarray) else jnp
