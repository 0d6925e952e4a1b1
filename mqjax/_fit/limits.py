"""The sizes past which a fit is refused at once, rather than left to run out of time or memory."""

from __future__ import annotations

MAX_COLUMNS = 50_000
MAX_DENSE_COLUMNS = 1024  # splines, and every column under a ridge: they are all solved for at once
MAX_PAIR_COLUMNS = 20_000  # a subset search tries every pair of these
MAX_TERMS = 64
MAX_DESIGN_ENTRIES = 2**28  # 2 GB in float64, and factoring it takes a copy


def check_size(columns: int, splines: int, rows: int, ridge: bool, max_terms: int | None) -> None:
    """`splines` of the columns belong to splines, and `rows` counts one series' values or levels."""
    if columns > MAX_COLUMNS:
        raise ValueError(f"A fit takes at most {MAX_COLUMNS:,} columns, but the basis has {columns:,}. Thin its grid.")
    if splines > MAX_DENSE_COLUMNS:
        raise ValueError(
            f"A fit takes at most {MAX_DENSE_COLUMNS:,} spline columns, but the basis has {splines:,}. Use fewer "
            "knots, placed where the detail is."
        )
    if ridge and columns > MAX_DENSE_COLUMNS and (max_terms is None or max_terms >= columns - splines):
        raise ValueError(
            f"l2 spreads weight over every column, which is solved for at most {MAX_DENSE_COLUMNS} of them, but the "
            f"basis has {columns}. Use a coarser grid, l1 or max_terms."
        )
    if max_terms is not None and 2 <= max_terms < columns - splines:
        if max_terms > MAX_TERMS:
            raise ValueError(f"max_terms is at most {MAX_TERMS}, but got {max_terms}. Select more columns with l1.")
        if columns - splines > MAX_PAIR_COLUMNS:
            raise ValueError(
                f"max_terms above 1 searches at most {MAX_PAIR_COLUMNS:,} columns, but the basis has "
                f"{columns - splines:,}. Search a coarser grid, and then a fine one around its answer."
            )
    if rows * columns > MAX_DESIGN_ENTRIES:
        raise ValueError(
            f"{rows:,} values on {columns:,} columns make a design of over {MAX_DESIGN_ENTRIES:,} entries. Fit a few "
            "thousand sample quantiles with levels=, use fewer columns, or use mq.autofit."
        )
