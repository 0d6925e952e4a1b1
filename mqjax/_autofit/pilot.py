"""A first guess, and a grid to refine it on: the Bayesian average of models in which asinh((x − a) / b) is normal.

These are Johnson's unbounded family. With `a` at an edge of the data it is nearly lognormal, with `a` inside them it
has fat tails, and with a large `b` it is normal. Values are in units of their spread.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._autofit.ties import Points

CELLS = 68
LEVELS = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9, 1])  # of the quantiles that place the models

_STEPS = np.linspace(0, 1, 8)  # from an edge that is sharp to one that is barely there
_WIDTHS = np.array([0.15, 0.4, 1.0, 2.5])  # b for fat tails, in IQRs
_SHARPEST = 0.3
_SOFTNESS = 0.5
_EDGE_PRIOR = 0.0
_EDGE_SLOPE = 1.0
_FAT_PRIOR = -1.0
_FAT_SLOPE = 0.5
_OFF_CENTRE = 0.5
_NORMAL_PRIOR = 1.0
_TEMPER = 1.0
_MOST = 300.0
_EXTRA_DF = 1.0
_INFLATE = 1.0
_MARGIN = 1.3
_SQUEEZE = 3.0
_WINSOR = 30.0


class Grid(NamedTuple):
    edges: Array  # of the cells, increasing
    masses: Array  # the first guess, with the tails beyond the grid in the outermost cells
    length: Array  # in standard deviations of the transformed values


def _asinh(x: Array) -> tuple[Array, Array]:
    """With the reciprocal of its slope."""
    root = jnp.sqrt(1 + x * x)
    return jnp.where(x < 0, -1, 1) * jnp.log(jnp.where(x < 0, root - x, root + x)), root


def _models(marks: Array, points: Points) -> tuple[Array, Array, Array]:
    """Each model's a, b and log prior."""
    dtype = marks.dtype
    steps, widths = _STEPS.astype(dtype), np.tile(_WIDTHS, 5).astype(dtype)
    cell = jnp.where(points.values == marks[::6, None], points.right - points.left, 0).max(-1)
    edge = jnp.stack([marks[1] - marks[0], marks[6] - marks[5]])
    distance = (_SHARPEST * jnp.clip(edge + cell, 1e-5, 1)[:, None]) ** (1 - steps) * 3.0**steps
    beyond = marks[::6, None] + np.array([[-1], [1]], dtype) * distance
    iqr = jnp.maximum(marks[4] - marks[2], 0.02)
    a = jnp.concatenate([beyond.ravel(), jnp.repeat(marks[1:6], len(_WIDTHS)), marks[3:4]])
    b = jnp.concatenate([_SOFTNESS * distance.ravel(), iqr * widths, jnp.full(1, 10, dtype)])
    off_centre = np.repeat([2, 1, 0, 1, 2], len(_WIDTHS)).astype(dtype)
    edges = _EDGE_PRIOR + _EDGE_SLOPE * (np.tile(steps, 2) - 1)
    fat = _FAT_PRIOR + _FAT_SLOPE * np.log(widths) - _OFF_CENTRE * off_centre
    return a, b, jnp.concatenate([edges, fat, jnp.full(1, _NORMAL_PRIOR, dtype)])


def _moments(u: Array, shares: Array) -> tuple[Array, Array]:
    mean = (shares * u).sum(-1)
    return mean, jnp.sqrt((shares * (u - mean[..., None]) ** 2).sum(-1) + 1e-12)


def first_guess(points: Points, marks: Array, lower: Array, upper: Array) -> Grid:
    """`marks` are the quantiles at `LEVELS`. The grid stays between `lower` and `upper`."""
    size = jnp.maximum(points.weights.sum(), 2)
    shares = points.weights / points.weights.sum()
    a, b, prior = _models(jnp.clip(marks, -_WINSOR, _WINSOR), points)
    tamed = jnp.clip(points.values, -_WINSOR, _WINSOR)
    u, root = _asinh((tamed - a[:, None]) / b[:, None])
    mean, deviation = _moments(u, shares)
    score = -(shares * jnp.log(root)).sum(-1) - jnp.log(b * deviation)
    posterior = jax.nn.softmax(prior + _TEMPER * (size - 1) / (1 + size / _MOST) * score)

    # The grid is even in one average model's normal scores, and coarser far out.
    unit = (posterior * jnp.log(b)).sum()
    pull = posterior / b
    centre, width = (pull * a).sum() / pull.sum(), jnp.exp(unit)
    middle, spread = _moments(_asinh((tamed - centre) / width)[0], shares)

    def score_of(x: Array) -> Array:
        return (_asinh((x - centre) / width)[0] - middle) / spread

    outward, extremes = np.array([-1, 1], marks.dtype), marks[::6]
    room = marks[6] - marks[0]
    near, far = (jnp.clip(extremes + outward * reach, lower, upper) for reach in (2 / size, room * (0.5 + 10 / size)))
    seen, near, far = outward * score_of(jnp.stack([extremes, near, far]))
    ends = jnp.clip(jnp.maximum(seen, 2.0) + _MARGIN + 6 / size, near, far)
    first, last = _asinh(outward * ends / _SQUEEZE)[0]
    z = _SQUEEZE * jnp.sinh(first + (last - first) * np.linspace(0, 1, CELLS + 1, dtype=marks.dtype))
    edges = jnp.clip(centre + width * jnp.sinh(middle + spread * z), lower, upper)

    # Each model predicts by Student's t, which allows for the error in its mean and deviation.
    df = size - 1 + _EXTRA_DF
    scale = deviation * jnp.sqrt(1 + 2 * _INFLATE / (size - 1))
    u, root = _asinh(((edges[1:] + edges[:-1]) / 2 - a[:, None]) / b[:, None])
    t = (u - mean[:, None]) / scale[:, None]
    density = ((posterior / (b * scale))[:, None] * jnp.exp(-(df + 1) / 2 * jnp.log1p(t * t / df)) / root).sum(0)
    masses = density * jnp.maximum(jnp.diff(edges), 1e-12)
    return Grid(edges, masses / masses.sum(), _SQUEEZE * (last - first))
