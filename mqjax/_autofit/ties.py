"""Telling atoms from rounding. Atoms are set aside, and every other value is spread over the range it stands for."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit.sketch import PROBES, Sketch
from mqjax._numerics.elementary import matmul

MAX_ATOMS = 8
_HEAP = 3  # rounding leaves no value this many times as common as all of its neighbours
_NEIGHBOURS = 12  # the fewest values on each side that one is compared with
_LEAST_SHARE = 0.005  # of an atom that is not on a bound
# Spreading values out costs 1% of CRPS once two of them are equal with about this probability.
_DISCRETE = 0.115
_UNSEEN = 0.25  # the count left for new values, in a series that has only atoms

_EARLIER = np.tri(PROBES, k=-1, dtype=bool)  # [i, j]: whether probe j comes before probe i


class Atoms(NamedTuple):
    """The commonest first. A slot that is not in use has no mass."""

    values: Array
    masses: Array


class Points(NamedTuple):
    """The continuous part of a series: each weight is spread evenly from `left` to `right`."""

    values: Array
    weights: Array
    left: Array
    right: Array


def _is_atom(sketch: Sketch, lower: Array, upper: Array) -> Array:
    copies, counts = sketch.copies, sketch.copies + sketch.skipped
    total, through = counts.sum(), matmul((~_EARLIER.T).astype(counts.dtype), counts)
    below = through - copies
    apart = jnp.maximum(below - through[:, None], below[:, None] - through)
    near = (apart < jnp.maximum(copies / 2, _NEIGHBOURS)[:, None]) & ~np.eye(PROBES, dtype=bool)
    rival = jnp.maximum(jnp.where(near, copies, 0).max(-1), 1)
    on_bound = (sketch.values == lower) | (sketch.values == upper)
    heaped = (copies > _HEAP * rival) & (copies >= _LEAST_SHARE * total) | on_bound & (copies >= 2)
    shares = jnp.where(heaped, 0, copies) / total
    pairs = (shares * jnp.maximum(shares - 1 / total, 0)).sum()
    discrete = pairs > _DISCRETE * (1 - jnp.where(heaped, copies, 0).sum() / total) * (1 + 10 / total)
    return heaped | discrete & (copies >= 2)


def find_atoms(sketch: Sketch, lower: Array, upper: Array) -> tuple[Atoms, Array]:
    """The atoms, and the weight that each probe keeps in the continuous part."""
    copies, skipped = sketch.copies, sketch.skipped
    size = jnp.where(_is_atom(sketch, lower, upper), copies, 0)
    rank = jnp.where(_EARLIER, size >= size[:, None], size > size[:, None]).sum(-1)
    slots = (rank == np.arange(MAX_ATOMS)[:, None]) & (size > 0)
    chosen = slots.any(0)
    weights = jnp.where(chosen, 0, copies) + (skipped + jnp.pad(skipped[1:], (0, 1))) / 2
    counts = jnp.where(slots, copies, 0).sum(-1)
    masses = counts / (counts.sum() + jnp.maximum(weights.sum(), _UNSEEN))
    # One or two other values say too little of where the next new one may fall, so the atoms join them once each.
    weights += chosen & ((weights > 0).sum() < 3)
    return Atoms(jnp.where(slots, sketch.values, 0).sum(-1), masses), weights


def quantiles(values: Array, weights: Array, levels: np.ndarray) -> Array:
    """The middle of the values at which the weights pass each level. Levels 0 and 1 give the extremes."""
    through = matmul((~_EARLIER.T).astype(weights.dtype), weights) / weights.sum()
    slack, p = 3e-6, levels.astype(weights.dtype)[:, None]  # rounding must not decide between two values
    first = jnp.where((weights > 0) & (through >= p - slack), values, jnp.inf).min(-1)
    last = jnp.where((weights > 0) & (through - weights / weights.sum() <= p + slack), values, -jnp.inf).max(-1)
    return jnp.where(levels == 0, first, jnp.where(levels == 1, last, first / 2 + last / 2))


def spread_out(values: Array, weights: Array) -> Points:
    """Values are in units of their spread. Rounded ones fill their cells, and a gap between modes stays empty."""
    gaps = jnp.where(weights > 0, values - values[:, None], 0)
    behind, ahead = (jnp.where(side > 0, side, 1e3).min(-1) for side in (-gaps, gaps))
    # A heap at a round number also covers the rarer values beside it, up to the next heap.
    to_peer = jnp.where((gaps != 0) & (_HEAP * weights >= weights[:, None]), jnp.abs(gaps), 1e3).min(-1)
    reach = jnp.maximum(jnp.minimum(behind, ahead), jnp.minimum(to_peer, 0.2))
    reach = jnp.minimum(reach, 1)
    left, right = (jnp.where(gap < 1e3, jnp.clip(gap, reach, 2 * reach), reach) / 2 for gap in (behind, ahead))
    return Points(values, weights, values - left, values + right)


def count_below(points: Points, x: Array) -> Array:
    width = jnp.maximum(points.right - points.left, 1e-12)
    return (points.weights * jnp.clip((x[:, None] - points.left) / width, 0, 1)).sum(-1)
