"""Which ends of the support are finite, as far as a basis's structure alone can tell."""

from __future__ import annotations

from functools import lru_cache

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from mqjax._distribution.mapped import Mapped
from mqjax._runtime.host import eagerly
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import Shape
from mqjax.bases._basis import Basis
from mqjax.bases._reflected import Reflected


def bounded_ends(basis: Basis) -> tuple[bool, bool]:
    """Whether Q(0), and Q(1), is finite for all weights and all values of the basis's array parameters.

    No array's value is read, so the answer is the same inside and outside `jit`.
    """
    if isinstance(basis, Mapped):
        return basis.mapping.bounded(*bounded_ends(basis.inner))
    if isinstance(basis, Reflected):
        below, above = bounded_ends(basis.base)
        return (above, below) if basis.sign is None else (below and above,) * 2
    leaves, structure = jax.tree.flatten(basis)
    return _bounded_ends(structure, tuple(leaf.shape[-1:] for leaf in leaves))


@lru_cache(maxsize=256)
def _bounded_ends(structure: PyTreeDef, shapes: tuple[Shape, ...]) -> tuple[bool, bool]:
    """Trace the basis's ends with abstract leaves. One that comes out concrete holds for every value of the leaves."""
    bounded: list[bool] = []

    def probe(*leaves: Array) -> None:
        with jax.ensure_compile_time_eval():  # an end stays abstract only if it depends on a leaf
            ends = jax.tree.unflatten(structure, leaves)._ends(np.dtype(np.float64))
        bounded.extend(not is_traced(end) and bool(np.isfinite(end).all()) for end in ends)

    abstract_leaves = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    eagerly(lambda: jax.eval_shape(probe, *abstract_leaves))
    below, above = bounded
    return below, above
