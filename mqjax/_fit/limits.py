"""The sizes past which a fit is refused at once, rather than left to run out of time or memory."""

from __future__ import annotations

import numpy as np

MAX_COLUMNS = 50_000
MAX_DENSE_COLUMNS = 1024  # splines, and every column under a ridge: they are all solved for at once
MAX_PAIR_COLUMNS = 20_000  # a subset search tries every pair of these
MAX_TERMS = 64
MAX_DESIGN_ENTRIES = 2**28  # 2 GB in float64, and factoring it takes a copy
MAX_INTERIOR_BYTES = 2**32  # of an interior point's arrays, which keeps the whole process under 6 GB

# What an interior point keeps for a row, by XLA's `memory_analysis`: this many numbers, and this many for each column.
INTERIOR_VECTORS = 28
_INTERIOR_DESIGNS = 5


def check_columns(columns: int, splines: int, has_ridge: bool, max_terms: int | None) -> None:
    """`splines` of the columns belong to splines."""
    counted = columns - splines
    selects = max_terms is not None and max_terms < counted
    if columns > MAX_COLUMNS:
        raise ValueError(f"A fit takes at most {MAX_COLUMNS:,} columns, but the basis has {columns:,}. Thin its grid.")
    if splines > MAX_DENSE_COLUMNS:
        raise ValueError(
            f"A fit takes at most {MAX_DENSE_COLUMNS:,} spline columns, but the basis has {splines:,}. Use fewer "
            "knots, placed where the detail is."
        )
    if has_ridge and columns > MAX_DENSE_COLUMNS and not selects:
        raise ValueError(
            f"l2 spreads weight over every column, which is solved for at most {MAX_DENSE_COLUMNS} of them, but the "
            f"basis has {columns}. Use a coarser grid, l1 or max_terms."
        )
    if max_terms is None or max_terms < 2 or not selects:
        return
    if max_terms > MAX_TERMS:
        raise ValueError(f"max_terms is at most {MAX_TERMS}, but got {max_terms}. Select more columns with l1.")
    if counted > MAX_PAIR_COLUMNS:
        raise ValueError(
            f"max_terms above 1 searches at most {MAX_PAIR_COLUMNS:,} columns, but the basis has {counted:,}. Search a "
            "coarser grid, and then a fine one around its answer."
        )


def check_rows(rows: int, columns: int, is_squared: bool, dtype: np.dtype) -> None:
    """`rows` counts one series' values or levels."""
    if rows * columns > MAX_DESIGN_ENTRIES:
        raise ValueError(
            f"{rows:,} values on {columns:,} columns make a design of over {MAX_DESIGN_ENTRIES:,} entries. Fit a few "
            "thousand sample quantiles with levels=, use fewer columns, or use mq.autofit."
        )
    solved_at_once = min(columns, MAX_DENSE_COLUMNS)
    needed = rows * (INTERIOR_VECTORS + _INTERIOR_DESIGNS * solved_at_once) * np.dtype(dtype).itemsize
    if not is_squared and needed > MAX_INTERIOR_BYTES:
        raise ValueError(
            f"A loss other than squares keeps every value, and {rows:,} of them on {columns:,} columns would need "
            f"about {needed / 2**30:.1f} GB. Fit a few thousand sample quantiles with levels=, or use squared loss."
        )
