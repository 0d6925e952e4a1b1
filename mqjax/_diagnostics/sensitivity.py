"""How a least-squares fit responds to its targets, rebuilt from the fit's record.

With the weights at zero held there, the fit is linear in the sample quantiles. A sample quantile errs by Q′(p) times a
Brownian bridge, over √N, so the two together give the covariance of the parameters. That is only ever formed as a
square root, which keeps it positive semidefinite. Everything here is for one series.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._distribution.member import Member
from mqjax._fit.pose import tie_break
from mqjax._fit.reduce.regression import Design, regress
from mqjax._fit.reduce.targets import sample_terms
from mqjax._fit.reduce.weighting import Weighting, weigh
from mqjax._fit.result import Record
from mqjax._fit.settings import Settings, neighbour_differences
from mqjax._numerics import linalg
from mqjax._numerics.elementary import finite_or_zero, matmul
from mqjax._numerics.level import Level
from mqjax.bases import _generic

# Of the fit's tie-breaking ridge. A little keeps dependent columns solvable, and more would lower the variance.
_RIDGE_SHARE = 1e-3


class Linearised(NamedTuple):
    """A fit as a linear function of its sample quantiles, in the order of their terms."""

    level: Level
    present: Array
    slope: Array  # the fitted Q′ at each level, and 0 where that is absent
    sensitivity: Array  # d(loc, *weights) / d(targets) = (XᵀWX + penalties)⁻¹ XᵀW
    design: Design
    weighting: Weighting

    def increments(self) -> tuple[Array, Array]:
        """The order that sorts the levels, with absent ones last, and the gaps between 0, those levels and 1."""
        order = jnp.argsort(jnp.where(self.present, self.level.logit, jnp.inf))
        p = jnp.pad(jnp.where(self.present, self.level.p, 1)[order], 1, constant_values=(0, 1))
        q = jnp.pad(jnp.where(self.present, self.level.q, 0)[order], 1, constant_values=(1, 0))
        gaps = jnp.where(p[1:] < 0.5, jnp.diff(p), -jnp.diff(q))  # from the nearer end, which has more digits
        return order, jnp.maximum(gaps, 0)


def linearise(member: Member, record: Record, length: int) -> Linearised:
    """Rebuild the regression that gave `member` from a row of `length` samples. It needs their levels, not values."""
    settings = record.settings
    total = record.spread.total
    counts = (jnp.arange(length) < total).astype(member.dtype) if record.counts is None else record.counts
    terms = sample_terms(length, counts, total, settings)
    pilot = None if record.pilot is None else member._replace(weights=record.pilot)
    weighting = weigh(terms, settings, pilot)
    design, _ = regress(member.basis, terms, jnp.zeros_like(terms.multiplicity), weighting, centre=True)

    sensitivity = _with_loc(_weight_sensitivity(member, design, settings), design)
    if weighting.whiten:
        # The design's rows are whitened targets, so the chain rule brings in the whitening's transpose.
        targets = jnp.zeros((len(sensitivity), len(terms.multiplicity)), member.dtype)
        _, transpose = jax.vjp(weighting.whiten, targets)
        (sensitivity,) = transpose(sensitivity)

    present = terms.multiplicity > 0
    slope = jnp.where(present, jnp.exp(member.log_slope(terms.level.where(present))), 0)
    return Linearised(terms.level, present, slope, sensitivity, design, weighting)


def _weight_sensitivity(member: Member, design: Design, settings: Settings) -> Array:
    """d weights / d targets, as (columns, rows of the design), by QR of the design stacked on its penalties."""
    used = member.weights > 0
    row_scale = jnp.sqrt(design.weights)
    weighted = row_scale[:, None] * design.matrix
    blocks = [weighted]
    if settings.smoothness is not None:
        differences = neighbour_differences(member.basis).astype(member.dtype)
        blocks.append(jnp.sqrt(settings.smoothness) * differences)
    tie_ridge = _RIDGE_SHARE * tie_break((weighted**2).sum(0), design)
    ridge = tie_ridge + (0 if settings.l2 is None else settings.l2)

    # An unused column becomes a unit vector apart from the others, which keeps the shapes fixed and R invertible.
    rows = jnp.where(used, jnp.concatenate(blocks), 0)
    diagonal = jnp.diag(jnp.where(used, jnp.sqrt(ridge), 1))
    q, r = linalg.qr(jnp.concatenate([rows, diagonal]))
    pseudoinverse = matmul(linalg.invert_triangle(r), q[: len(row_scale)].T)
    return jnp.where(used[:, None], pseudoinverse * row_scale, 0)


def _with_loc(of_weights: Array, design: Design) -> Array:
    """Put loc's row first. It is the targets' weighted mean, less what centring took from the columns."""
    average = design.weights * design.constant / (design.weights * design.constant**2).sum()
    of_loc = average - matmul(design.means, of_weights)
    return jnp.concatenate([of_loc[None], of_weights])


def covariance_root(linear: Linearised, size: Array) -> Array:
    """A matrix S with S Sᵀ = the covariance of (loc, *weights), for a sample of this size: (1 + columns, 1 + terms).

    A Brownian bridge is a sum of independent increments, one for each gap between levels. An increment moves the
    bridge by 1 − p at each later level p, and by −p at each earlier one.
    """
    order, steps = linear.increments()
    effect = (linear.sensitivity * linear.slope)[:, order]
    level = linear.level.at(order)
    later = lax.cumsum(jnp.pad(effect * level.q, ((0, 0), (0, 1))), axis=1, reverse=True)
    earlier = jnp.cumsum(jnp.pad(effect * level.p, ((0, 0), (1, 0))), axis=1)
    return (later - earlier) * lax.stop_gradient(jnp.sqrt(steps / jnp.maximum(size, 1)))


def quantile_errors(member: Member, root: Array, level: Level) -> Array:
    """The standard error of Q at each level, given `covariance_root`."""
    columns = _generic.values(member.basis, level.at(None)).T
    in_use = jnp.where(member.weights > 0, finite_or_zero(columns), 0)
    rows = jnp.pad(in_use, ((0, 0), (1, 0)), constant_values=1)  # dQ / d(loc, *weights)
    largest = lax.stop_gradient(jnp.abs(rows).max(1))  # far out in a heavy tail, the squares would overflow
    scaled = matmul(rows / largest[:, None], root)
    return largest * jnp.sqrt((scaled**2).sum(-1))
