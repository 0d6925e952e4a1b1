"""Names for the kinds of value that recur in signatures."""

from __future__ import annotations

from typing import Any, TypeAlias

import jax
import numpy as np

Shape: TypeAlias = tuple[int, ...]
SampleAxis: TypeAlias = int | str | None  # a position, the name of an xarray dimension, or the default
EitherArray: TypeAlias = jax.Array | np.ndarray

# Python's types can't describe these two. The names say which of them a signature means.
Tree: TypeAlias = Any  # nested containers of arrays
UserInput: TypeAlias = Any  # what a caller gave, before it is read: a number, a list, an array, a table
