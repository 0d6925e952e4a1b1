"""Samples in increasing order, on the host, for comparing with a fit in a table or a picture."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._data.samples import Samples


class Ordered(NamedTuple):
    """Samples in increasing order along the last axis, in float64. Absent ones have count 0 and position ½."""

    values: np.ndarray
    counts: np.ndarray
    positions: np.ndarray  # the middle rank over N + 1

    def at(self, index: np.ndarray) -> Ordered:
        return Ordered(self.values[index], self.counts[index], self.positions[index])


def put_in_order(samples: Samples) -> Ordered:
    values = np.asarray(samples.values, np.float64)
    counts = np.ones(values.shape) if samples.counts is None else np.asarray(samples.counts, np.float64)
    counts = np.where(np.isnan(values) | np.isnan(counts), 0, counts)
    order = np.argsort(values, axis=-1)
    values = np.take_along_axis(values, order, -1)
    counts = np.take_along_axis(counts, order, -1)
    middle_ranks = counts.cumsum(-1) - (counts - 1) / 2
    positions = middle_ranks / (counts.sum(-1, keepdims=True) + 1)
    return Ordered(values, counts, np.where(counts > 0, positions, 0.5))
