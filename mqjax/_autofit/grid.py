"""The cells on which the density is estimated: the pilot's, moved to wherever the sample needs finer ones.

The pilot's layout suits one smooth mode. A sample may also hold a far cluster, a lone outlier or a pile near zero, and
each of these makes *requests*: an interval, and how many cells it wants there. What the layout doesn't already give is
added to it, and the edges are then spaced evenly in the total. They move continuously with the data.

The result covers every value, is as precise as the values are, and has two empty cells on a side with room for them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._autofit.backend import (
    Numbers,
    column,
    divide,
    gather,
    interpolate,
    least_width,
    module,
    outward,
    ramp,
    running_maximum,
    running_total,
    sides,
    stop_gradient,
    top_positions,
    weight_below,
    with_sides,
)
from mqjax._autofit.pilot import CELLS
from mqjax._autofit.sketch import PROBES
from mqjax._autofit.ties import Marks, Points

_BLOCKS = 32  # runs of neighbouring points, each of which asks not to be crowded
_CELLS_A_PROBE = 0.28  # about half of what an even share would be, so that a smooth sample seldom lacks it
_RUN = 4  # the points behind one, whose span is the local scale
_CORNERS = 5  # on each side, the most places where a cluster may end at a gap
_GAP_RATIOS = (3.0, 8.0)  # a gap over the local scale: chance gives the first to 1 point in 250, and the last is sure
_LONE_SCALE = 0.1  # the local scale of a value with no cluster, as a share of its distance from the median
_OUTER_CELLS = 2.0  # beyond the data, from which the tail is extrapolated
_MARGIN_CELLS = 1.5  # between those and the extreme. A whole number would put an edge on it, and rounding pick its cell
_KEPT_SHARE = 0.5  # the least share of its cells that the layout keeps, if every request is made in full


class _Requests(NamedTuple):
    starts: Numbers
    stops: Numbers
    cells: Numbers


def _blocks(values: Numbers, points: Points) -> _Requests:
    """Cells in proportion to the points, where a heavily tied one counts as several."""
    xp = module(values)
    total = points.weights.sum(0)
    as_probes = points.weights * (xp.minimum(total, PROBES) / (2 * total))
    worth = xp.where(points.weights > 0, xp.maximum(as_probes, 1), 0)
    through = xp.cumsum(worth, axis=0)
    ranks = through[-1] * column(np.linspace(0, 1, _BLOCKS + 1), values)
    cuts = running_maximum(interpolate(ranks, through - worth / 2, values))
    cells = _CELLS_A_PROBE / _BLOCKS * xp.minimum(through[-1], PROBES)
    return _Requests(cuts[:-1], cuts[1:], xp.broadcast_to(cells, cuts[1:].shape))


def _local_scales(values: Numbers, points: Points, marks: Marks) -> Numbers:
    """The span of the points behind each one, as (2, points, batch): first looking down the sample, then up it."""
    xp = module(values)
    position = np.arange(len(values), dtype=np.int32)
    above = values[np.minimum(position + _RUN, position[-1])]
    below = values[np.maximum(position - _RUN, 0)]
    spans = xp.stack([above - values, values - below])
    lone = _LONE_SCALE * xp.maximum(xp.abs(values - marks.median), marks.spread)
    # A run that reaches the far end of the sample holds too few points to show a scale.
    is_short = xp.stack([above == values[-1], below == values[0]])
    scales = xp.where(is_short, xp.maximum(spans, lone), xp.minimum(spans, lone))
    scales = xp.where(points.copies >= _RUN, xp.minimum(scales, 2 * points.width), scales)
    return xp.maximum(scales, points.width)


def _corners(values: Numbers, scales: Numbers) -> _Requests:
    """An edge just past each value that ends a cluster, so that the cluster's mass stays out of the gap."""
    xp = module(values)
    gaps = values[1:] - values[:-1]
    requests = []
    for sign, places, scale in ((-1, values[1:], scales[0, 1:]), (1, values[:-1], scales[1, :-1])):
        ratios = divide(xp.minimum(gaps, 1e6 * scale), scale)
        widest = top_positions(ratios, _CORNERS)
        place = gather(places, widest)
        past = place + sign * gather(scale, widest)
        requests.append((*(past, place)[::-sign], ramp(gather(ratios, widest), *_GAP_RATIOS)))
    return _Requests(*map(xp.concatenate, zip(*requests, strict=True)))


def _ends(values: Numbers, scales: Numbers, layout: Numbers, bounds: Numbers) -> tuple[Numbers, _Requests]:
    """Where the grid ends. It asks for an edge just past each extreme, and for the cells beyond that."""
    xp = module(values)
    extremes, away = sides(values), outward(values)
    at_extreme = xp.stack([(values > values[0]).argmax(0) - 1, (values == values[-1]).argmax(0)])
    scale = xp.stack([gather(scales[side], at_extreme[side]) for side in (0, 1)])
    room = xp.clip(away * (bounds - extremes), 0, 8 * xp.maximum(scale, xp.abs(sides(layout) - extremes)))
    margin = xp.minimum(scale, room / 3)
    ends = extremes + away * xp.maximum(away * (sides(layout) - extremes), 3 * margin)
    ends = xp.clip(ends, bounds[0], bounds[1])
    past = extremes + away * margin
    starts = xp.stack([ends[0], past[0], extremes[1], past[1]])
    stops = xp.stack([past[0], extremes[0], past[1], ends[1]])
    return ends, _Requests(
        starts, stops, xp.ones_like(starts) * column([_OUTER_CELLS, _MARGIN_CELLS, _MARGIN_CELLS, _OUTER_CELLS], starts)
    )


def _stretched(layout: Numbers, extremes: Numbers, ends: Numbers) -> Numbers:
    """The layout, with the cells beyond each extreme widened alike to reach the ends. Their ratios set the tails."""
    xp = module(layout)
    away = outward(layout)
    beyond = xp.maximum(away[:, None] * (layout - extremes[:, None]), 0)
    whole = xp.maximum(xp.stack([beyond[0, 0], beyond[1, -1]]), least_width(layout))
    moves = divide(beyond, whole[:, None]) * (ends - sides(layout))[:, None]
    return running_maximum(xp.clip(layout + moves.sum(0), ends[0], ends[1]))


def refine_grid(layout: Numbers, points: Points, marks: Marks, bounds: Numbers) -> Numbers:
    """The edges of the cells."""
    xp = module(layout)
    values = xp.clip(points.values, marks.values[0], marks.values[-1])  # an atom beyond the rest has no say
    scales = _local_scales(values, points, marks)
    ends, outer = _ends(values, scales, layout, bounds)
    layout = _stretched(layout, sides(values), ends)
    blocks = _blocks(values, points)
    exact = _Requests(*map(xp.concatenate, zip(_corners(values, scales), outer, strict=True)))

    # Every place where the total changes its slope, and how many of the layout's cells lie below it.
    cuts = xp.concatenate([blocks.starts, blocks.stops[-1:]])
    places = xp.concatenate([cuts, exact.starts, exact.stops])
    numbering = xp.broadcast_to(column(np.arange(CELLS + 1), layout), layout.shape)
    laid = interpolate(places, layout, numbering)
    laid_to_blocks, laid_to_starts, laid_to_stops = xp.split(laid, [_BLOCKS + 1, _BLOCKS + 1 + len(exact.starts)])

    def lacking(requests: _Requests, given: Numbers) -> Numbers:
        is_wide = requests.stops - requests.starts > least_width(given)
        return xp.where(is_wide, xp.maximum(requests.cells - given, 0), 0)

    # The corners and the ends get what they lack in full. The blocks and the layout share what is left.
    for_exact = lacking(exact, _KEPT_SHARE * (laid_to_stops - laid_to_starts))
    for_blocks = lacking(blocks, laid_to_blocks[1:] - laid_to_blocks[:-1])
    share = (CELLS - for_exact.sum(0)) / (CELLS + for_blocks.sum(0))

    places = xp.concatenate([layout, places])
    of_blocks = interpolate(places, cuts, running_total(for_blocks))
    widths = xp.maximum(exact.stops - exact.starts, least_width(layout))
    of_exact = weight_below(places, exact.starts, widths, for_exact)
    totals = share * (xp.concatenate([numbering, laid]) + of_blocks) + of_exact
    order = xp.argsort(stop_gradient(places), axis=0, stable=True)
    edges = interpolate(numbering, running_maximum(gather(totals, order)), gather(places, order))
    return running_maximum(xp.clip(with_sides(edges, ends), ends[0], ends[1]))
