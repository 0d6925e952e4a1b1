"""How much a ragged batch may be padded, and how it is divided into groups of like length when that is too much."""

from __future__ import annotations

import numpy as np

MAX_PADDING = 2**29  # entries that fill a ragged batch out to its longest series: 4 GB in float64

# Each group may compile a program of its own, so a batch is divided only if its padding is both large and most of it.
_SMALL_BATCH = 2**22  # entries, padding included
_LENGTH_RATIO = 4  # the most by which padding may multiply a batch, or a series in its group


def check_padding(series: int, longest: int, values: int) -> None:
    """Refuse to pad so many series, which hold so many values in all, to the longest."""
    if series * longest - values > MAX_PADDING:
        raise ValueError(
            f"A ragged batch is padded to its longest series, and {series:,} series of up to {longest:,} values would "
            f"need over {MAX_PADDING:,} entries for that. Sort the series by length, and give them to mq.stream in "
            "groups."
        )


def is_wasteful(lengths: np.ndarray) -> bool:
    """Whether series of these lengths should be divided into groups, rather than all padded to the longest."""
    entries = len(lengths) * int(lengths.max(initial=0))
    return entries > max(_SMALL_BATCH, _LENGTH_RATIO * int(lengths.sum()))


def group_by_length(lengths: np.ndarray) -> list[np.ndarray]:
    """The positions of each group's series, in increasing order. The group of the longest comes first.

    Lengths fall by a constant factor from one group to the next, so there are only logarithmically many.
    """
    groups = []
    remaining = np.arange(len(lengths))
    while is_wasteful(lengths[remaining]):
        is_long = _LENGTH_RATIO * lengths[remaining] >= lengths[remaining].max()
        groups.append(remaining[is_long])
        remaining = remaining[~is_long]
    return [*groups, remaining]
