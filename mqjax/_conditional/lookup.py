"""A tall matrix that is never written out: each of its rows is interpolated from a few small tables."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, final

import numpy as np

from mqjax._runtime.types import EitherArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@final
class Lookup:
    """The blocks `reading @ table`, side by side. A reading is sparse: it picks and weighs a few rows of its table."""

    __array_ufunc__ = None  # so that NumPy leaves `vector @ lookup` to this class

    def __init__(self, blocks: Sequence[tuple[csr_array, np.ndarray]]) -> None:
        self.blocks = blocks
        self.stops = np.cumsum([table.shape[1] for _, table in blocks])
        self.shape = (blocks[0][0].shape[0], int(self.stops[-1]))

    def __matmul__(self, right: EitherArray) -> np.ndarray:
        pieces = np.split(right, self.stops[:-1])
        parts = (reading @ (table @ piece) for (reading, table), piece in zip(self.blocks, pieces, strict=True))
        return functools.reduce(operator.iadd, parts)

    def __rmatmul__(self, left: EitherArray) -> np.ndarray:
        return np.concatenate([(left @ reading) @ table for reading, table in self.blocks], axis=-1)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.concatenate([reading[rows] @ table for reading, table in self.blocks], axis=1)
