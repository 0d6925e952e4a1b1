"""How a fit would do on rows that it hasn't seen. Leaving a row out is taken as one Newton step from the optimum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._conditional.blueprint import Training
from mqjax._conditional.problem import values_at
from mqjax._conditional.tuning import Tuned

_JUDGED_ROWS = 4_000  # the first, which are a random sample
_MOST_LEVERAGE = 0.9  # beyond it, one Newton step is no guide
_MOST_ERROR = 2.5  # in a row's own IQRs. A larger one is an outlier whether or not its row is left out
_TAIL = 0.05  # beyond each end of the interval that is made to cover
_MOST_FOR_COVERING = (
    1.25  # over the growth of the errors. More would mean a shape that no width can mend, such as atoms
)
_FREEDOM_OF_VARIANCE = 2  # the step doesn't see that a row also chose the priors, each worth about this many variables


class LeftOut(NamedTuple):
    loss: float
    widening: float  # by how much the errors grow


def left_out(tuned: Tuned, sample: Training) -> LeftOut:
    problem, point, system = tuned.problem, tuned.point, tuned.system
    rows = slice(_JUDGED_ROWS)
    total = sample.counts.sum()
    judged = sample.counts_of_first(_JUDGED_ROWS)
    shares = judged / judged.sum()
    removed = np.minimum(sample.counts[rows], 1) / total

    # In coordinates where the Hessian is the identity: how each row's quantile and its loss move with the variables.
    root = system.factor.inverse_root
    of_quantile = problem.design(np.ones_like(problem.target), system.columns.values, rows) @ root
    of_loss = problem.design(-point.balance, 2 * system.columns.crps_terms, rows) @ root
    leverage = np.minimum(removed * system.curvature[rows] * (of_quantile**2).sum(1), _MOST_LEVERAGE)
    length = removed / (1 - leverage)
    losses = system.losses[rows] + length * (of_loss**2).sum(1)

    loc, weights = (np.asarray(each[rows]) for each in problem.of_rows(tuned.x))
    median, lower, upper = (weights @ values_at(problem.basis, level) for level in (0.5, _TAIL, 1 - _TAIL))
    errors = problem.target[rows] - loc - median
    errors_left_out = errors - length * (of_quantile * of_loss).sum(1)
    inside, outside = (
        shares @ np.minimum(np.abs(each) / weights.sum(1), _MOST_ERROR) ** 2 for each in (errors, errors_left_out)
    )
    growth = np.sqrt(max(outside / inside, 1)) if inside > 0 else 1

    # A few unusual rows may err far more than the rest. Then the central interval needs more than that to cover.
    reach = np.where(errors_left_out > 0, upper, lower) - median
    covering = np.quantile(errors_left_out / reach, 1 - 2 * _TAIL, weights=shares, method="inverted_cdf")
    for_priors = np.sqrt(1 + _FREEDOM_OF_VARIANCE * sum(min(each, 1) for each in tuned.freedom.values()) / total)
    widening = np.clip(covering, growth, _MOST_FOR_COVERING * growth) * for_priors
    return LeftOut(loss=float(shares @ losses), widening=float(widening))
