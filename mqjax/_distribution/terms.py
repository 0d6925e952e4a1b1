"""The terms of a quantile function as people read them: the columns in use, with a long spline as one."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from mqjax._runtime.pytree import Constant
from mqjax.bases._basis import Basis, spans, spline_name


class Term(NamedTuple):
    name: str
    columns: np.ndarray


def _rounded(x: float) -> float:
    """To four digits, which for a level near 1 are those of its distance from 1."""
    return 1 - float(f"{1 - x:.3g}") if 0.9 < x < 1 else float(f"{x:.4g}")


def _with_constants(basis: Basis) -> Basis:
    """A single basis with its leaves as rounded constants, which are named by their values and not their positions."""
    return jax.tree.map(lambda leaf: Constant([_rounded(x) for x in np.asarray(leaf).tolist()]), basis)


def terms(basis: Basis, used: np.ndarray, merge_above: int) -> list[Term]:
    """A term for each column marked in `used`, or one for a whole spline with more than `merge_above` of them."""
    if not basis.batch_shape:
        basis = _with_constants(basis)
    found = []
    for part, span in spans(basis):
        own = np.flatnonzero(used[span])
        is_spline = part._neighbours() is not None
        if is_spline and own.size > merge_above:
            found.append(Term(spline_name(part, own.size), own + span.start))
        elif own.size:
            names = part.names
            found.extend(Term(names[n], np.array([n + span.start])) for n in own)
    return found
