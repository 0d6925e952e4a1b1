"""Choosing the nodes that stand for one output's body, on the scale on which a head moves them.

That *latent* scale is the logarithm of the distance to a bound, the logit between two bounds, or else the values' own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from mqjax.nn._start import DECILES, FARTHEST_LOGIT, Output

# Every body has nodes near these logits. They lie closer where there is more mass.
_TAIL_LOGITS = np.array([2.2, 3.1, 4.1, 5.3, 6.7, 8.2, 9.8, FARTHEST_LOGIT])
_USUAL_LOGITS = np.concatenate([-_TAIL_LOGITS[::-1], special.logit(DECILES[1:-1]), _TAIL_LOGITS])
_NEAREST_BOUND = 7.0  # in logits. Beyond it, one piece reaches to a bound
_LEAST_STEP = 0.008  # a count of this probability keeps its own two nodes
_TOLERANCE = 0.06  # in logits, near the median: a node is added where straight lines miss the curve by more
_MOST_ADDED = 16
_LANES = 8  # pieces come in multiples of this, since a CPU works out as many at once and any others one by one
_DISTINCT_LOGITS = 0.2  # a usual node is left out if one that is needed lies this near
_SLOPE_SPAN = 1.5  # in logits: a curve that stops short is continued with its slope over so long a stretch
_USUAL_SLOPE = 0.5  # of a latent value in its logit, where the start says nothing of it


class Nodes(NamedTuple):
    latent: np.ndarray
    logits: np.ndarray


def latent_of(values: np.ndarray, lower: float, upper: float) -> np.ndarray:
    if np.isinf(lower) and np.isinf(upper):
        return values
    from_lower = np.log(values - lower) if np.isfinite(lower) else np.zeros_like(values)
    return from_lower - np.log(upper - values) if np.isfinite(upper) else from_lower


def nodes_of(outputs: list[Output], spreads: np.ndarray, is_whole: bool) -> list[Nodes]:
    """Equally many for each output."""
    curves = [_completed(_curve_of(*each), each[0].bounds) for each in zip(outputs, spreads, strict=True)]
    needed = [_needed(curve, output, is_whole) for curve, output in zip(curves, outputs, strict=True)]
    bounds = [int(np.isfinite(output.bounds).sum()) for output in outputs]
    most_pieces = (np.array([chosen.sum() for chosen in needed]) + bounds).max() - 1
    pieces = _LANES * math.ceil(most_pieces / _LANES)
    return [
        _with_bounds(_filled(curve, chosen, pieces + 1 - own_bounds), output.bounds)
        for curve, chosen, own_bounds, output in zip(curves, needed, bounds, outputs, strict=True)
    ]


def _needed(curve: Nodes, output: Output, is_whole: bool) -> np.ndarray:
    """Whether each point of the curve must be a node."""
    chosen = _at_deciles(curve, output)
    chosen[[0, -1]] = True
    if is_whole:
        is_half = np.isin(curve.latent, latent_of(output.values, *output.bounds))
        masses = np.diff(special.expit(curve.logits)) * output.shares[-1]
        is_step = (masses >= _LEAST_STEP) & is_half[1:] & is_half[:-1]
        chosen |= np.append(is_step, False) | np.append(False, is_step)
    for logit in _USUAL_LOGITS:
        nearest = np.abs(curve.logits - logit).argmin()
        chosen[nearest] |= np.abs(curve.logits[chosen] - curve.logits[nearest]).min() > _DISTINCT_LOGITS
    for _ in range(_MOST_ADDED):
        straight = np.interp(curve.latent, curve.latent[chosen], curve.logits[chosen])
        misses = np.abs(straight - curve.logits) / (1 + (curve.logits / 2) ** 2)
        chosen[misses.argmax()] |= misses.max() > _TOLERANCE
    return chosen


def _filled(curve: Nodes, chosen: np.ndarray, count: int) -> Nodes:
    """With more nodes, where they divide a long piece that has mass. If the curve has no more, pieces are halved."""
    chosen = chosen.copy()
    while chosen.sum() < min(count, len(chosen)):
        distances = np.abs(curve.logits[:, None] - curve.logits[chosen]).min(1)
        chosen[np.where(chosen, -1, distances * np.exp(-np.abs(curve.logits) / 4)).argmax()] = True
    nodes = Nodes(curve.latent[chosen], curve.logits[chosen])
    while len(nodes.latent) < count:
        place = np.diff(nodes.logits).argmax() + 1
        nodes = Nodes(*(np.insert(each, place, each[place - 1 : place + 1].mean()) for each in nodes))
    return nodes


def _with_bounds(nodes: Nodes, bounds: tuple[float, float]) -> Nodes:
    """One more node on each bounded side, a step further out, which the bound will replace."""
    has_lower, has_upper = np.isfinite(bounds)
    return Nodes(*(np.concatenate([each[:1][[has_lower]] - 1, each, each[-1:][[has_upper]] + 1]) for each in nodes))


def _curve_of(output: Output, spread: float) -> Nodes:
    """If the start shows no stretch of its body, a logistic law among its other values stands in."""
    latent = latent_of(output.values, *output.bounds)
    if len(latent) > 1 and output.logits[-1] > output.logits[0]:
        return Nodes(latent, output.logits)
    lower, upper = output.bounds
    is_free = np.isinf(lower) and np.isinf(upper)
    if not len(latent):
        margin = min(spread, upper - lower) / 2
        inside = np.clip(output.deciles[4], lower + margin, upper - margin)
        latent = latent_of(np.array([inside]), lower, upper)
    logit = output.logits[0] if len(output.logits) else 0.0
    steps = np.array([-1.0, 0, 1])
    return Nodes(latent[0] + _USUAL_SLOPE * (spread if is_free else 1) * steps, logit + steps)


def _completed(curve: Nodes, bounds: tuple[float, float]) -> Nodes:
    """Continued straight to the farthest logits, or cut short of a bound."""
    for bound in bounds:
        curve = _with_lower_end(curve, _NEAREST_BOUND if np.isfinite(bound) else FARTHEST_LOGIT)
        curve = Nodes(-curve.latent[::-1], -curve.logits[::-1])
    return curve


def _with_lower_end(curve: Nodes, reach: float) -> Nodes:
    first = np.clip(np.searchsorted(curve.logits, -reach, side="right") - 1, 0, len(curve.logits) - 2)
    latent, logits = curve.latent[first:], curve.logits[first:]
    further = min(np.searchsorted(logits, logits[0] + _SLOPE_SPAN), len(logits) - 1)
    slope = (latent[further] - latent[0]) / max(logits[further] - logits[0], _DISTINCT_LOGITS)
    added = np.append(-reach, _USUAL_LOGITS[-reach + _DISTINCT_LOGITS < _USUAL_LOGITS])
    added = added[added < logits[0] - _DISTINCT_LOGITS]
    return Nodes(np.append(latent[0] + slope * (added - logits[0]), latent), np.append(added, logits))


def _at_deciles(curve: Nodes, output: Output) -> np.ndarray:
    """Whether each point of the curve is the nearest to one of the start's deciles."""
    lower, upper = output.bounds
    inside = output.deciles[(output.deciles > lower) & (output.deciles < upper)]
    is_nearest = np.zeros(len(curve.latent), bool)
    is_nearest[np.abs(curve.latent - latent_of(inside, lower, upper)[:, None]).argmin(1)] = True
    return is_nearest
