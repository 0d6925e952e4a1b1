"""Telling atoms from rounding. Atoms are set aside, and every other value is spread over the range it stands for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mqjax._autofit.backend import column, in_pieces, indices, largest, module, pad, weighted_sum
from mqjax._autofit.sketch import PROBES, Sketch

MAX_ATOMS = 8
_HEAP = 3  # a value's peers are the neighbours that are at least 1 / _HEAP as common
_WINDOW = 8  # neighbours on each side
_LEAST_SHARE = 0.005  # of an atom that is not on a bound
_DISCRETE = 0.115  # the chance that two values are equal, beyond which spreading them out costs about 1% of CRPS
_UNSEEN = 0.25  # the count left for new values, in a series that has only atoms
_NONE = 1e3  # the distance to a neighbour that doesn't exist

_NEIGHBOURS = indices(np.delete(np.arange(2 * _WINDOW + 1), _WINDOW)[:, None] + np.arange(PROBES))


class Atoms(NamedTuple):
    """The commonest first. A slot that is not in use has no mass."""

    values: Any
    masses: Any


class Points(NamedTuple):
    """The continuous part of a series: each weight is spread evenly over `width`, from `left`."""

    values: Any
    weights: Any
    left: Any
    width: Any


def _around(array: Any) -> Any:
    return pad(array, _WINDOW, _WINDOW)[_NEIGHBOURS]


def _is_atom(sketch: Sketch, bounds: Any) -> Any:
    xp, copies = module(sketch.copies), sketch.copies
    total = (copies + sketch.skipped).sum(0)
    # Rounding ties a value's neighbours too. One peer may be a second atom, if chance can't explain the ties.
    peers = (_around(copies) >= copies / _HEAP).sum(0, dtype=np.int8)
    alone = ((peers == 0) & (copies > _HEAP)) | ((peers == 1) & (copies > 3 * _HEAP))
    on_bound = (sketch.values == bounds[0]) | (sketch.values == bounds[1])
    heaped = (alone & (copies >= _LEAST_SHARE * total)) | (on_bound & (copies >= 2))
    shares = xp.where(heaped, 0, copies) / total
    equal_pairs = (shares * xp.maximum(shares - 1 / total, 0)).sum(0)
    rest = 1 - xp.where(heaped, copies, 0).sum(0) / total
    discrete = equal_pairs > _DISCRETE * rest * (1 + 10 / total)  # a few values need more proof
    return heaped | (discrete & (copies >= 2))


def _share_skipped(copies: Any, skipped: Any) -> Any:
    """Give the counts between two values to the nearer one, supposing that tails decay exponentially."""
    xp = module(copies)
    through = xp.cumsum(copies + skipped, axis=0)
    below = xp.stack([through[:-1], through[:-1] + skipped[1:]])
    first, second = xp.sqrt(below * (xp.maximum(through[-1] - below, 0) + 1e-3) + 1e-6)
    earlier = skipped[1:] * first / (first + second)
    return pad(earlier, 0, 1) + pad(skipped[1:] - earlier, 1, 0)


def find_atoms(sketch: Sketch, bounds: Any) -> tuple[Atoms, Any]:
    """The atoms, and the weight that each value keeps in the continuous part."""
    xp, copies, skipped = module(sketch.copies), sketch.copies, sketch.skipped
    sizes = xp.where(_is_atom(sketch, bounds), copies, 0)
    commonest = xp.argsort(-sizes, axis=0, stable=True)[:MAX_ATOMS]
    chosen = (commonest[:, None] == np.arange(PROBES)[:, None]).any(0) & (sizes > 0)
    weights = xp.where(chosen, 0, copies) + _share_skipped(copies, skipped)
    values, counts = (xp.take_along_axis(array, commonest, axis=0) for array in (sketch.values, sizes))
    masses = counts / (counts.sum(0) + xp.maximum(weights.sum(0), _UNSEEN))
    # One or two other values say too little of where the next new one may fall, so the atoms join them once each.
    return Atoms(values, masses), weights + (chosen & ((weights > 0).sum(0) < 3))


def quantiles(values: Any, weights: Any, levels: np.ndarray) -> Any:
    """The least and greatest values, and between them the middle of those at which the weights pass each level."""
    xp, total = module(values), weights.sum(0)
    through = xp.cumsum(weights, axis=0)
    goal, slack = column(levels, values)[:, None] * total, 3e-6 * total  # rounding must not decide between two values
    first, last = (through < goal - slack).sum(1), (through <= goal + slack).sum(1)
    inner = sum(xp.take_along_axis(values, index, axis=0) / 2 for index in (first, last))
    least, greatest = xp.where(weights > 0, values, np.inf).min(0), xp.where(weights > 0, values, -np.inf).max(0)
    return xp.concatenate([least[None], inner, greatest[None]])


def spread_out(values: Any, weights: Any) -> Points:
    """Values are in units of their spread. Rounded ones fill their cells, and a gap between modes stays empty."""
    xp = module(values)
    gaps = pad(values[1:] - values[:-1], 1, 1)
    gaps = xp.where(gaps > 0, gaps, _NONE)
    # A heap at a round number also covers the rarer values beside it, up to the next heap.
    to_peer = -largest(xp.where(_around(weights) >= weights / _HEAP, -xp.abs(_around(values) - values), -_NONE), 0)
    reach = xp.clip(xp.minimum(gaps[:-1], gaps[1:]), xp.minimum(to_peer, 0.2), 1)
    behind, ahead = (xp.where(gap < _NONE, xp.clip(gap, reach, 2 * reach), reach) / 2 for gap in (gaps[:-1], gaps[1:]))
    return Points(values, weights, values - behind, xp.maximum(behind + ahead, 1e-12))


def count_in_cells(points: Points, edges: Any) -> Any:
    """The outermost cells take whatever lies beyond them."""
    xp, steepness = module(edges), 1 / points.width

    def count_below(x: Any) -> Any:
        return weighted_sum(points.weights, ((x[:, None] - points.left) * steepness).clip(0, 1))

    below = pad(xp.concatenate([in_pieces(count_below, edges[1:-1]), points.weights.sum(0)[None]]), 1, 0)
    return xp.maximum(below[1:] - below[:-1], 0)
