"""How a least-squares fit responds to its targets, rebuilt from the fit's record."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from mqjax._distribution.member import Member
from mqjax._fitting.estimator import tie_break
from mqjax._fitting.regression import regress
from mqjax._fitting.result import Record
from mqjax._fitting.settings import neighbour_differences
from mqjax._fitting.targets import sample_terms
from mqjax._fitting.weighting import weigh
from mqjax._numerics import linalg
from mqjax._numerics.elementary import matmul
from mqjax._numerics.level import Level


def linearise(member: Member, record: Record, length: int) -> tuple[Level, Array, Array]:
    """The levels, which of them are present, and d(loc, *weights) / d(targets) = (XᵀWX + penalties)⁻¹ XᵀW."""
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
    return terms.level, terms.multiplicity > 0, sensitivity
