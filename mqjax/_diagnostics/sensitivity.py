"""How a least-squares fit responds to its targets, rebuilt from the fit's record."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._distribution.member import Member
from mqjax._fit.estimator import tie_break
from mqjax._fit.regression import Design, regress
from mqjax._fit.result import Record
from mqjax._fit.settings import neighbour_differences
from mqjax._fit.targets import sample_terms
from mqjax._fit.weighting import Weighting, weigh
from mqjax._numerics import linalg
from mqjax._numerics.elementary import finite_or_zero, matmul
from mqjax._numerics.level import Level
from mqjax.bases import _generic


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
        return order, jnp.maximum(jnp.where(p[1:] < 0.5, jnp.diff(p), -jnp.diff(q)), 0)


def linearise(member: Member, record: Record, length: int) -> Linearised:
    basis, dtype, settings, total = member.basis, member.dtype, record.settings, record.spread.total
    counts = (jnp.arange(length) < total).astype(dtype) if record.counts is None else record.counts
    terms = sample_terms(length, counts, total, settings)
    weighting = weigh(terms, settings, None if record.pilot is None else member._replace(weights=record.pilot))
    design, _ = regress(basis, terms, jnp.zeros_like(terms.multiplicity), weighting, centre=True)

    used, root = member.weights > 0, jnp.sqrt(design.weights)
    rows = [root[:, None] * design.matrix]
    if settings.smoothness is not None:
        rows.append(jnp.sqrt(settings.smoothness) * neighbour_differences(basis).astype(dtype))
    ridge = 1e-3 * tie_break((rows[0] ** 2).sum(0), design) + (0 if settings.l2 is None else settings.l2)
    stacked = jnp.concatenate(
        [jnp.where(used, jnp.concatenate(rows), 0), jnp.diag(jnp.where(used, jnp.sqrt(ridge), 1))]
    )
    q, r = linalg.qr(stacked)
    of_weights = jnp.where(used[:, None], matmul(linalg.invert_triangle(r), q[: len(root)].T) * root, 0)
    average = design.weights * design.constant / (design.weights * design.constant**2).sum()
    sensitivity = jnp.concatenate([(average - matmul(design.means, of_weights))[None], of_weights])
    if weighting.whiten:
        like = jnp.zeros((len(terms.multiplicity), len(sensitivity)), dtype)
        sensitivity = jax.vjp(weighting.whiten, like)[1](sensitivity.T)[0].T
    present = terms.multiplicity > 0
    slope = jnp.where(present, jnp.exp(member.inner_log_slope(terms.level.where(present))), 0)
    return Linearised(terms.level, present, slope, sensitivity, design, weighting)


def covariance_root(linear: Linearised, size: Array) -> Array:
    """A matrix S with S Sᵀ = the covariance of (loc, *weights), for a sample of this size."""
    # A sample quantile errs by Q′(p) times a Brownian bridge, which is a sum of independent increments.
    order, steps = linear.increments()
    effect = (linear.sensitivity * linear.slope)[:, order]
    level = linear.level.at(order)
    later = lax.cumsum(jnp.pad(effect * level.q, ((0, 0), (0, 1))), axis=1, reverse=True)
    earlier = jnp.cumsum(jnp.pad(effect * level.p, ((0, 0), (1, 0))), axis=1)
    return (later - earlier) * lax.stop_gradient(jnp.sqrt(steps / jnp.maximum(size, 1)))


def quantile_errors(member: Member, root: Array, level: Level) -> Array:
    """The standard error of Q at each level, given `covariance_root`."""
    columns = _generic.values(member.basis, level.at(None)).T
    rows = jnp.pad(jnp.where(member.weights > 0, finite_or_zero(columns), 0), ((0, 0), (1, 0)), constant_values=1)
    largest = lax.stop_gradient(jnp.abs(rows).max(1))  # far out in a heavy tail, the squares would overflow
    return largest * jnp.sqrt((matmul(rows / largest[:, None], root) ** 2).sum(-1))
