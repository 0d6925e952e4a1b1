"""The limit on padding a ragged batch."""

from __future__ import annotations

MAX_PADDING = 2**29  # entries that fill a ragged batch out to its longest series


def check_padding(series: int, longest: int, values: int) -> None:
    if series * longest - values > MAX_PADDING:
        raise ValueError(
            f"A ragged batch is padded to its longest series, and {series:,} series of up to {longest:,} values would "
            f"need over {MAX_PADDING:,} entries for that. Sort the series by length, and give them to mq.stream in "
            "groups."
        )
