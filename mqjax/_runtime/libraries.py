"""The choice between NumPy and JAX, for formulas that run in either."""

from __future__ import annotations

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np


def module_of(*arrays: object) -> ModuleType:
    """NumPy, unless any of the arrays belongs to JAX."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
