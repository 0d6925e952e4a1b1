"""A tall matrix that is never written out: each of its rows is interpolated from a few small tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import final

import numpy as np

from mqjax._conditional.additive import Reading
from mqjax._runtime.types import EitherArray


@final
class Lookup:
    """The blocks `reading.of(table)`, side by side. It multiplies vectors from either side."""

    __array_ufunc__ = None  # so that NumPy leaves `vector @ lookup` to this class

    def __init__(self, readings: Iterable[Reading], tables: Sequence[np.ndarray]) -> None:
        from scipy.sparse import csr_array  # slow to import

        self.tables = tables
        self.cell_starts = np.cumsum([0, *map(len, tables)], dtype=np.int32)
        self.column_starts = np.cumsum([0, *(table.shape[1] for table in tables)])
        listed = list(readings)
        cells = np.hstack([each.cells + start for each, start in zip(listed, self.cell_starts, strict=False)])
        shares = np.hstack([each.shares for each in listed], dtype=np.float64)
        row_starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=np.int32)
        # One sparse matrix from the rows to the cells of all the tables, so that a product passes over the rows once.
        self.to_cells = csr_array((shares.ravel(), cells.ravel(), row_starts), (len(cells), self.cell_starts[-1]))
        self.shape = (len(cells), int(self.column_starts[-1]))

    def __matmul__(self, vector: EitherArray) -> np.ndarray:
        pieces = np.split(vector, self.column_starts[1:-1])
        return self.to_cells @ np.concatenate([table @ piece for table, piece in zip(self.tables, pieces, strict=True)])

    def __rmatmul__(self, vector: EitherArray) -> np.ndarray:
        pieces = np.split(vector @ self.to_cells, self.cell_starts[1:-1])
        return np.concatenate([piece @ table for table, piece in zip(self.tables, pieces, strict=True)])

    def __getitem__(self, rows: slice) -> np.ndarray:
        to_cells = self.to_cells[rows]
        written = np.empty((to_cells.shape[0], self.shape[1]))
        blocks = np.split(written, self.column_starts[1:-1], axis=1)
        for block, start, table in zip(blocks, self.cell_starts, self.tables, strict=False):
            block[:] = to_cells[:, start : start + len(table)] @ table
        return written
