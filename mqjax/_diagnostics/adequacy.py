"""Whether the formula's limits for a quantile can be trusted.

The formula counts sampling noise and assumes that the model is right. In simulations, when its limits miss far more
often than they should, the cause is nearly always the model's bias. A fit shows two signs of that:

- It misses its own sample: the residual sum of squares, or the gap to the sample's extreme values, is larger than
  the noise that the formula itself predicts. Under optimal weighting, it disagrees with its pilot fit.
- A spline is read beyond the levels that it was fitted at, where nothing holds it.

The first is remedied by the limits of `order_limits.py`, as far as the sample reaches. The thresholds were chosen
on 8 bases and 10 laws, at 30 to 1,000 values; `docs/diagnostics.md` has the coverage.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._diagnostics.sensitivity import Linearised, quantile_errors
from mqjax._distribution.member import Member
from mqjax._fit.result import Record
from mqjax._fit.settings import Settings, neighbour_differences, spline_columns
from mqjax._numerics.elementary import matmul
from mqjax._numerics.level import Level
from mqjax._runtime.warning import warn

# A level with less probability than this beyond it is in a tail, where a slight misfit already biases the limits.
_TAIL = 0.05
# The residual sum of squares, as a multiple of what noise explains, above which limits cover too seldom.
_TAIL_MISFIT = 2.0
_BODY_MISFIT = 6.0
# The same for the gap between an extreme value and the fit, in standard deviations.
_EXTREME_MISFIT = 2.5
# And for the gap to the pilot fit of optimal weighting, whose own residuals hide a smooth misfit; in standard errors.
_PILOT_MISFIT = 1.0
# A fit with as many columns as levels has no residual to judge. Its rounding is compared with this share of the noise.
_LEAST_RESIDUAL = 0.01
# A right model shows a misfit in up to a fifth of its series by chance, so a batch needs more than that to be blamed.
_BATCH_SHARE = 1 / 3
# Residuals that are whitened have many degrees of freedom, so a few simulated samples give their mean square.
_SIMULATIONS = 16
# The misfit from which the sample's own limits begin to count. They count in full at twice that.
_FIRST_DOUBT = 0.5
_FIRST_DOUBT_WITH_SPLINE = 0.25  # a spline follows the body, and so leaves smaller residuals for the same bias
# In logits, so that the outermost fitted level itself counts as inside.
_LEVEL_SLACK = 1e-3

_REMEDY = "Use the percentiles of mq.bootstrap(key, y).dist.quantile(p), which assume no model"


class Doubts(NamedTuple):
    """One entry for each level and series."""

    misfit: Array  # above 1, the model misses its sample by too much for this level
    widening: Array  # from 0 to 1: how far the limits move out to those of the order statistics
    unseen: Array  # whether those can't vouch for this level, since it lies beyond the sample or none were kept
    extrapolated: Array  # whether a spline is read beyond the levels that it was fitted at


def assess(member: Member, record: Record, objective: Array, linear: Linearised, root: Array, level: Level) -> Doubts:
    """For one series. `member` and `root`, the factor of its covariance, are in units of the series' scale."""
    misfit = _misfit(member, record, objective, linear, root, level)
    beyond = _beyond_fitted_levels(linear, level)
    uses_spline = ((member.weights > 0) & spline_columns(member.basis)).any()
    answered = jnp.isfinite(root).all() & ~record.spread.constant
    misfit = jnp.where(answered, jnp.nan_to_num(misfit), 0)

    kept = record.spread.order_statistics
    has_kept = kept is not None and ~jnp.isnan(kept[0])
    first_doubt = jnp.where(uses_spline, _FIRST_DOUBT_WITH_SPLINE, _FIRST_DOUBT)
    is_within_sample = jnp.abs(level.logit) <= jnp.log(record.spread.total) + _LEVEL_SLACK
    return Doubts(
        misfit=misfit,
        widening=jnp.where(has_kept, jnp.clip(misfit / first_doubt - 1, 0, 1), 0),
        unseen=~(has_kept & is_within_sample),
        extrapolated=answered & uses_spline & beyond,
    )


def _misfit(member: Member, record: Record, objective: Array, linear: Linearised, root: Array, level: Level) -> Array:
    """The worst sign of bias at each level, over its threshold. Gaps are squared, to compare with sums of squares."""
    residual = objective - _penalties(member, record.settings)
    ratio = residual / _expected_residual(linear, root, record.spread.total)
    of_residuals = ratio / _TAIL_MISFIT
    of_extremes = (_extreme_gap(member, record, root) / _EXTREME_MISFIT) ** 2
    in_tails = jnp.fmax(of_residuals, of_extremes)
    misfit = jnp.where(jnp.minimum(level.p, level.q) < _TAIL, in_tails, ratio / _BODY_MISFIT)
    if record.pilot is None:
        return misfit
    of_pilot = (_pilot_gap(member, record.pilot, root, level) / _PILOT_MISFIT) ** 2
    return jnp.fmax(misfit, of_pilot)


def _beyond_fitted_levels(linear: Linearised, level: Level) -> Array:
    fitted = jnp.where(linear.present, linear.level.logit, jnp.nan)
    below = level.logit < jnp.nanmin(fitted) - _LEVEL_SLACK
    above = level.logit > jnp.nanmax(fitted) + _LEVEL_SLACK
    return below | above


def _penalties(member: Member, settings: Settings) -> Array:
    """The part of the objective that is not residuals."""
    theta = member.weights
    total = jnp.zeros((), member.dtype)
    if settings.l1 is not None:
        total += (settings.l1 * theta).sum()
    if settings.l2 is not None:
        total += (settings.l2 * theta**2).sum()
    if settings.smoothness is not None:
        differences = neighbour_differences(member.basis).astype(member.dtype)
        total += settings.smoothness * (matmul(differences, theta) ** 2).sum()
    return total


def _expected_residual(linear: Linearised, root: Array, size: Array) -> Array:
    """The mean residual sum of squares of samples drawn from the fit."""
    design = linear.design
    whiten = linear.weighting.whiten
    columns = jnp.concatenate([design.constant[:, None], design.matrix], axis=1)

    def centred(changes: Array) -> Array:
        """Columns of changes in (loc, *weights), as coefficients of the design's columns."""
        return changes.at[0].add(matmul(design.means, changes[1:]))

    if whiten is None:
        # The variance of the sample quantiles, less the part of it that the fit follows.
        noise = (design.weights * linear.slope**2 * linear.level.p * linear.level.q).sum() / size
        # That part is a trace, which is taken through two small matrices and never through one of levels by levels.
        gram = matmul(columns.T * design.weights, columns)
        residual = noise - (gram * matmul(centred(root), centred(root).T)).sum()
    else:
        errors = _simulated_errors(linear, size)
        whitened = whiten(errors.T).T
        noise = (whitened**2).sum(0).mean()
        unexplained = whitened - matmul(columns, centred(matmul(linear.sensitivity, errors)))
        residual = (unexplained**2).sum(0).mean()
    return jnp.maximum(residual, _LEAST_RESIDUAL * noise)


def _simulated_errors(linear: Linearised, size: Array) -> Array:
    """Errors of the sample quantiles, as (levels, simulations): Q′(p) times Brownian bridges, over √size."""
    order, steps = linear.increments()
    draws = jax.random.normal(jax.random.key(0), (len(steps), _SIMULATIONS), steps.dtype)
    walk = jnp.cumsum(jnp.sqrt(steps / size)[:, None] * draws, axis=0)
    bridge = walk[jnp.argsort(order)] - linear.level.p[:, None] * walk[-1]
    return linear.slope[:, None] * bridge


def _extreme_gap(member: Member, record: Record, root: Array) -> Array:
    """How far the sample's least or greatest value is from the fit, in standard deviations of the two together."""
    spread = record.spread
    mass = 1 / (spread.total + 1)
    ends = Level.from_pair(jnp.stack([mass, 1 - mass]), jnp.stack([1 - mass, mass]))
    extremes = jnp.stack([spread.lowest, spread.highest]) / spread.scale
    gap = extremes - (member.loc + member.inner_offset(ends))
    sample_error = jnp.exp(member.log_slope(ends)) * mass
    fit_error = quantile_errors(member, root, ends)
    return (jnp.abs(gap) / jnp.hypot(sample_error, fit_error)).max()


def _pilot_gap(member: Member, pilot: Array, root: Array, level: Level) -> Array:
    """How far the fit and its pilot disagree on each quantile's distance from the median. A right model's agree."""
    median = Level.from_logit(jnp.zeros(1, member.dtype))

    def from_median(each: Member) -> Array:
        return each.inner_offset(level) - each.inner_offset(median)

    gap = from_median(member) - from_median(member._replace(weights=pilot))
    return jnp.abs(gap) / quantile_errors(member, root, level)


def warn_of_doubts(doubts: Doubts) -> None:
    """Call this from a public function, with doubts of shape (levels, series)."""
    misfit = np.where(doubts.unseen, doubts.misfit, 0).max(0, initial=0)
    extrapolated = np.asarray(doubts.extrapolated).any(0)
    series = len(misfit)
    missed = np.count_nonzero(misfit > 1)
    notes = []
    # The worst misfit that chance gives grows with the batch, and more slowly than the root of its size.
    if missed and (missed >= _BATCH_SHARE * series or misfit.max() > series**0.5):
        notes.append(
            f"The limits may cover far less often than stated: in {missed} of {series} series the model misses its "
            "sample by more than chance explains, as it does when a tail is heavier than the basis can follow, and "
            f"no order statistic shows the bias at this level. {_REMEDY}; or add columns for the tail, such as "
            "bases.GeneralizedPareto([0, 0.25, 0.5]) for a long upper one."
        )
    if extrapolated.any():
        notes.append(
            f"In {np.count_nonzero(extrapolated)} of {series} series a level lies beyond those that were fitted, "
            f"where no data hold a spline in place, so its limits may be far too narrow. {_REMEDY}; or fit a family "
            "that is known to describe the tail, without splines."
        )
    if notes:
        warn(" ".join(notes), stacklevel=3)
