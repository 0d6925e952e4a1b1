"""Which ends of the support are finite, as far as a basis's structure alone can tell."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from mqjax._runtime.host import eagerly
from mqjax._runtime.pytree import is_traced
from mqjax.bases._basis import Basis


def bounded_ends(basis: Basis) -> tuple[bool, bool]:
    """Whether Q(0), and Q(1), is finite for all weights and all values of the basis's array parameters.

    No array's value is read, so the answer is the same inside and outside `jit`.
    """
    leaves, structure = jax.tree.flatten(basis)
    return _bounded_ends(structure, tuple(leaf.shape[-1:] for leaf in leaves))


@lru_cache(maxsize=256)
def _bounded_ends(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> tuple[bool, bool]:
    found: list[bool] = []

    def probe(*leaves: Any) -> None:
        with jax.ensure_compile_time_eval():  # an end stays abstract only if it depends on a leaf
            ends = structure.unflatten(leaves)._ends(np.dtype(np.float64))
        found.extend(not is_traced(end) and bool(np.isfinite(end).all()) for end in ends)

    eagerly(lambda: jax.eval_shape(probe, *(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)))
    return found[0], found[1]
