"""Evaluating autofit's results at one batch size, so that the tests share the distribution's compilations."""

import jax
import numpy as np

ROWS, POINTS = 24, 400
LEVELS = (np.arange(POINTS) + 0.5) / POINTS


def padded(dist):
    """A flat batch of at most ROWS members, repeated up to that size."""
    size = dist.loc.size
    return jax.tree.map(
        lambda leaf: np.asarray(leaf).reshape(size, *leaf.shape[dist.loc.ndim :])[np.arange(ROWS) % size], dist
    )


def evaluate(dist, method, points):
    """Each member at its own row of points, or at shared ones: (members, points)."""
    points = np.atleast_2d(np.asarray(points, dist.loc.dtype))
    whole = points[np.arange(ROWS) % len(points)][:, np.arange(POINTS) % points.shape[1]]
    return np.asarray(getattr(padded(dist), method)(whole.T)).T[: dist.loc.size, : points.shape[1]]


def quantiles(fit, levels=LEVELS):
    return evaluate(fit.dist, "icdf", levels)
