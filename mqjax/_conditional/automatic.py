"""The public `autofit_conditional`: read a table, build a model, check it, and put it in the data's precision."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import jax
import numpy as np

from mqjax._conditional.api import judged, read_targets
from mqjax._conditional.effects import Levels
from mqjax._conditional.learning import selection
from mqjax._conditional.learning.check import check
from mqjax._conditional.learning.fitting import Plan
from mqjax._conditional.learning.importance import whole_effects
from mqjax._conditional.learning.outcomes import read_outcomes
from mqjax._conditional.learning.table import Table, read_table
from mqjax._conditional.model import ConditionalFit
from mqjax._conditional.parts import Parts
from mqjax._data.arrays import to_jax
from mqjax._data.labels import label_batch
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import UserInput
from mqjax._solvers.status import Status

_BAR_DELAY = 5.0  # in seconds. A fit that ends sooner shows no progress


@with_defaults
def autofit_conditional(
    y: UserInput,
    x: UserInput,
    *,
    log: bool = False,
    categorical: Sequence[UserInput] = (),
    interactions: bool = True,
    sample_weight: UserInput = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    progress: bool = True,
    support: tuple[float, float] | None = None,
    exposure: UserInput = None,
    monotone: Mapping[UserInput, int] | None = None,
    upper: UserInput = None,
) -> ConditionalFit:
    """A whole distribution for every row of a table, with no choices to make. Its quantiles never cross.

    Predictions keep to what the target can be. A value that many rows share, such as zero or a limit, is an atom whose
    probability depends on the features. Counts are predicted as counts, and a target that is never negative is never
    predicted so. Each feature gets a smooth effect on the location and on the spread, and features interact where that
    pays. A clear trend continues past the training range, where the intervals widen.

    It chooses its terms from the data, so it runs outside `jit`. Its result's `predict` works inside.

    Args:
        y: One series of values.
        x: One row for each: a table, a dict of columns, a matrix, or one vector. Text and categorical
            columns are categories. Numbers, booleans and dates are quantities. Any of them may have missing values.
        support: The least and the greatest possible outcome. None infers a lower bound of 0 if no y is negative.
        exposure: Each row's time or size at risk. The predicted mean is in proportion to it, and `predict` then needs
            the new rows' too.
        monotone: Features by name or position, each with 1 if every quantile must rise with it, or −1 if it must fall.
        upper: For censored data, as in `mq.refine`: each outcome lies in (y, upper], and is exact where the two are
            equal. `y = −inf` is left-censored, and `upper = inf` is right-censored.
        log: Whether effects must multiply y. By default the data decide that. Predictions are of y either way.
        categorical: Further columns to take as categories, such as numeric codes: names, positions or a mask.
        interactions: False keeps each predictor a sum of one effect for each feature.
        sample_weight: A count or a share for each row, as in `mq.fit`.
        nan_policy: "omit" drops the rows whose y or exposure is missing.
        progress: Whether a fit that takes over five seconds shows its progress on standard error.

    Returns:
        An `mq.ConditionalFit`. `ok` means that its atoms, both tails and its mean came true on rows that were left out.

    >>> hour = np.arange(480) % 24
    >>> delay = 10 + (hour - 6) ** 2 / 10 + np.random.default_rng(0).normal(size=480)
    >>> model = mq.autofit_conditional(delay, {"hour": hour})
    >>> print(model.predict({"hour": [6, 16]}).quantile(0.5).round())
    [10. 20.]
    """
    from tqdm.auto import tqdm  # here, so that importing mqjax stays quick

    for name, switch in {"log": log, "interactions": interactions}.items():
        if not isinstance(switch, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, but got {switch!r}.")
    if any(is_traced(each) for each in (y, x, sample_weight, exposure, upper, support)):
        raise TypeError(
            "autofit_conditional chooses its terms from the data, so it can't be traced. Fit outside jit, vmap and "
            "grad, or state the model with mq.fit_conditional."
        )
    samples = read_targets(y, x, nan_policy, sample_weight)
    given = read_outcomes(samples, y, x, upper, exposure, support, bool(log))
    table = read_table(given, x, categorical)
    directions = _read_directions(monotone, table)
    with tqdm(desc="Fitting", unit=" steps", delay=_BAR_DELAY, leave=False, disable=not progress) as bar:
        plan = Plan(table.cells, len(table.features.names.labels), directions, bool(interactions), bar.update)
        built = selection.build(plan, table)
        verdict = check(built, table)
        parts = built.model._replace(whole_effects=whole_effects(built.model, table))

    dtype = samples.values.dtype
    model = ConditionalFit(
        basis=None,
        status=to_jax(Status.POOR_FIT if verdict.fault else Status.OK, np.int32),
        objective=to_jax(verdict.crps, dtype),
        optimality=to_jax(built.gain, dtype),
        _size=to_jax(given.counts.sum(), dtype),
        _predictor=_in_precision(parts._replace(fault=verdict.fault), dtype),
        _features=table.features,
        _is_logged=False,
        _labels=None if samples.labels is None else label_batch(samples.labels, ()),
    )
    return judged(model, samples)


def _read_directions(monotone: UserInput, table: Table) -> dict[int, int]:
    if not isinstance(monotone, Mapping | None):
        raise TypeError(f"monotone must be a dict, as in monotone={{'age': 1}}, but got {monotone!r}.")
    directions = {}
    for name, direction in (monotone or {}).items():
        position = table.features.position(name, "monotone")
        if isinstance(direction, bool) or direction not in (-1, 0, 1):
            raise ValueError(f"monotone takes 1 to rise, −1 to fall and 0 for neither, but {name!r} has {direction!r}.")
        if direction and isinstance(table.cells[position], Levels):
            raise ValueError(f"monotone names {name!r}, whose categories have no order. Pass it as numbers.")
        if direction:
            directions[position] = int(direction)
    return directions


def _in_precision(parts: Parts, dtype: np.dtype) -> Parts:
    return jax.tree.map(lambda leaf: to_jax(leaf, dtype if leaf.dtype.kind == "f" else np.int32), parts)
