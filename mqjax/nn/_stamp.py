"""What keeps a head's checkpoint from being restored into a head that would read it otherwise.

A checkpoint holds a tree's leaves. What a head takes from its start can't be among them, because weight decay moves
every leaf. So the head has a *stamp*: a few leaves of zeros, whose lengths are a digest of all that it took. No
optimiser changes a length, every checkpoint keeps it, and it can be checked while tracing.
"""

from __future__ import annotations

import hashlib

import jax
import numpy as np
from numpy.typing import ArrayLike

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._runtime.pytree import Constant
from mqjax.bases._basis import Basis

_STAMP_LEAVES = 3
_LONGEST_STAMP = 32  # so two heads that differ have the same stamp once in 32³ times

MISMATCH = (
    "These parameters were saved from a head that was built otherwise, and this one would misread them. Build the head "
    "with the same start, lower, center and scale: keep the start with mq.save, or pickle the whole head."
)


def stamp_lengths(start: Basis | MixtureQuantile, lower: float | None) -> tuple[int, ...]:
    """Only stored numbers go in, and as float32, so that a saved start has one stamp on every machine."""
    basis = start if isinstance(start, Basis) else start.basis
    numbers: list[ArrayLike] = [np.inf if lower is None else lower]
    numbers += [node.value for node in jax.tree.leaves(basis, is_leaf=_is_constant) if _is_constant(node)]
    if isinstance(start, MixtureQuantile):
        leaves = [np.asarray(start.loc)[..., None], *jax.tree.leaves((basis, start.weights))]
        numbers += [np.broadcast_to(leaf, (*start.batch_shape, leaf.shape[-1])) for leaf in leaves]
    digest = hashlib.sha256(" ".join(type(part).__name__ for part in basis._parts).encode())
    for array in numbers:
        with np.errstate(over="ignore"):
            digest.update(np.asarray(array).astype("<f4").tobytes())
    return tuple(1 + byte % _LONGEST_STAMP for byte in digest.digest()[:_STAMP_LEAVES])


def _is_constant(node: object) -> bool:
    return isinstance(node, Constant)
