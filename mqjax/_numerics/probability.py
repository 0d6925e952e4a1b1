"""Reading a probability argument without losing its upper tail."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mqjax._numerics.arrays import as_real, float_dtype


def argument_dtype(value: Any, company: Sequence[Any]) -> np.dtype:
    """The working precision. Python numbers and lists adopt that of the arrays in their company."""
    return float_dtype(*company, *jax.tree.leaves(value))


def probability_pair(p: Any, name: str, company: Sequence[Any]) -> tuple[Any, Any]:
    """p and 1 − p. A host value is subtracted before it is rounded, so 1 − 1e-12 survives in float32."""
    array = as_real(p, name)
    dtype = argument_dtype(p, company)
    array = array.astype(dtype if isinstance(array, jax.Array) else np.float64)
    return array.astype(dtype), (1 - array).astype(dtype)
