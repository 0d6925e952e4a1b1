"""The public `autofit_conditional`: read a table, run the recipe, and put its result in the data's units."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np

from mqjax._conditional import recipe, terms, tuning
from mqjax._conditional.additive import Additive, Effect, Grid, Levels
from mqjax._conditional.api import read_targets, warn_of_failures
from mqjax._conditional.blueprint import Training
from mqjax._conditional.model import ConditionalFit
from mqjax._conditional.rows import distinct_rows
from mqjax._data.arrays import require
from mqjax._data.features import Features, as_categories, as_quantities, is_categorical, training_columns
from mqjax._data.labels import Names, label_batch
from mqjax._data.samples import Samples
from mqjax._fit.reduce.spread import choose_scale
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import UserInput
from mqjax._solvers.status import Status

MOST_FEATURES = 200  # each brings several variables, and every step inverts a square matrix of them all
MOST_VALUES = 30_000_000  # rows times features, which take about 150 bytes each at the peak
_LEAST_FEATURES = 10  # a row's own state takes about as much as this many
_MOST_LEVELS = 600  # over all categories. The rarest of each are pooled to keep within it
_FEWEST_LEVELS = 8
_MOST_WIDENING = (
    4.0  # rows that are left out err by more than this many times only if the model has learnt its own by heart
)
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
) -> ConditionalFit:
    """A whole distribution for every row of a table, with no choices to make. Its quantiles never cross.

    Each feature gets a smooth effect on the location and on the spread, pairs of features interact where that pays, and
    the penalties are estimated. A value beyond the training range is taken as the nearest end of it. An unknown level,
    or a missing value of a feature that had none in training, gets the average effect.

    It chooses its terms from the data, so it runs outside `jit`. Its result's `predict` works inside.

    Args:
        y: One series of values.
        x: One row for each: a pandas or Polars table, a dict of columns, a matrix, or one vector. Text and categorical
            columns are categories. Numbers, booleans and dates are quantities. Any of them may have missing values.
        log: Whether to model log y, which suits prices and other positive amounts. Predictions are still of y.
        categorical: The names or positions of further columns to take as categories, such as numeric codes.
        interactions: False keeps the model a sum of one effect for each feature.
        sample_weight: A count for each row.
        nan_policy: "omit" drops the rows whose y is missing.
        progress: Whether a fit that takes over five seconds shows its progress on standard error.

    >>> hour = np.arange(480) % 24
    >>> delay = 10 + (hour - 6) ** 2 / 10 + np.random.default_rng(0).normal(size=480)
    >>> model = mq.autofit_conditional(delay, {"hour": hour})
    >>> print(model.predict({"hour": [6, 16]}).quantile(0.5).round())
    [10. 20.]
    """
    from tqdm.auto import tqdm  # numpyro depends on it

    for name, switch in {"log": log, "interactions": interactions}.items():
        if not isinstance(switch, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, but got {switch!r}.")
    if any(is_traced(each) for each in (y, x, sample_weight)):
        raise TypeError(
            "autofit_conditional chooses its terms from the data, so it can't be traced. Fit outside jit, vmap and "
            "grad, or state the model with mq.fit_conditional."
        )
    samples = read_targets(y, x, nan_policy, sample_weight)
    target, counts = _one_series(samples, log)
    features, columns = training_columns(x, len(target))
    _check_size(len(target), len(columns))
    levels, values = _read_features(features, columns, categorical, counts)

    size = counts.sum()
    target, values, counts, priorities = distinct_rows(target, values, counts)
    lowest, lower, centre, upper, highest = np.quantile(
        target, np.linspace(0, 1, 5), weights=counts, method="inverted_cdf"
    )
    scale = float(choose_scale(upper - lower, highest - lowest, centre, np))
    cells: list[Grid | Levels] = [
        own or terms.grid_for(column, counts) for own, column in zip(levels, values, strict=True)
    ]
    readings = [own.read(column) for own, column in zip(cells, values, strict=True)]
    with tqdm(desc="Fitting", unit=" steps", delay=_BAR_DELAY, leave=False, disable=not progress) as bar:
        built = recipe.build(
            Training((target - centre) / scale, counts, priorities, readings), cells, log, interactions, bar.update
        )

    dtype = samples.values.dtype
    tuned = built.tuned
    error = tuned.system.error
    model = ConditionalFit(
        basis=tuned.blueprint.basis,
        status=jnp.asarray(_status(built), jnp.int32),
        objective=jnp.asarray(
            scale * tuned.problem.objective(tuned.x, tuned.point.balance, tuned.system.columns), dtype
        ),
        optimality=jnp.asarray(error, dtype),
        _size=jnp.asarray(size, dtype),
        _predictor=_in_data_units(built, centre, scale, dtype),
        _features=features,
        _is_logged=bool(log),
        _labels=None if samples.labels is None else label_batch(samples.labels, ()),
    )
    warn_of_failures(model, samples)
    return model


def _status(built: recipe.Built) -> Status:
    if not built.tuned.system.error <= tuning.FINAL.tolerance:
        return Status.STEP_LIMIT
    return Status.POOR_FIT if built.left_out.widening > _MOST_WIDENING else Status.OK


def _one_series(samples: Samples, log: bool) -> tuple[np.ndarray, np.ndarray]:
    """The target and the counts, in float64. A row that is omitted has the count 0."""
    given = np.asarray(samples.values if samples.unrounded is None else samples.unrounded, np.float64)
    if given.size != given.shape[-1]:
        raise ValueError(f"y must be one series, but holds {given.shape[:-1]} of them. Fit each in turn.")
    target = given.ravel()
    counts = np.ones(len(target)) if samples.counts is None else np.asarray(samples.counts, np.float64).ravel()
    counts = np.where(np.isnan(target + counts), 0, counts)
    if not counts.any():
        raise ValueError("Every row has a missing y or a weight of zero, so there is nothing to fit.")
    largest = np.finfo(samples.values.dtype).max
    require(target[counts > 0], lambda y: np.abs(y) < largest, "y must be finite in this precision. Drop those rows.")
    if not log:
        return target, counts
    require(target[counts > 0], lambda y: y > 0, "log=True needs every y above 0. Fit y as it is, or add a constant.")
    return np.log(np.where(counts > 0, target, 1)), counts


def _check_size(rows: int, features: int) -> None:
    if features > MOST_FEATURES:
        raise ValueError(
            f"x has {features:,} columns, and the limit is {MOST_FEATURES}. Select some, pass categories as they are "
            "rather than as a column for each level, or state a model with mq.fit_conditional."
        )
    most_rows = MOST_VALUES // max(features, _LEAST_FEATURES)
    if rows > most_rows:
        raise ValueError(f"With {features} features the limit is {most_rows:,} rows, but got {rows:,}. Fit a sample.")


def _read_features(
    features: Features, columns: list[UserInput], categorical: UserInput, counts: np.ndarray
) -> tuple[list[Levels | None], list[np.ndarray]]:
    """Each category's levels, or None for a quantity; and each column as numbers."""
    declared = features.positions(categorical, "categorical")
    are_categories = [position in declared or is_categorical(column) for position, column in enumerate(columns)]
    most_levels = max(_MOST_LEVELS // max(sum(are_categories), 1), _FEWEST_LEVELS)
    cells: list[Levels | None] = []
    values = []
    for position, column in enumerate(columns):
        name = features.quoted(position)
        if are_categories[position]:
            levels = _commonest(as_categories(column, name), counts, most_levels)
            cells.append(levels)
            values.append(np.asarray(levels.values_of(column, name), np.float64))
        else:
            cells.append(None)
            values.append(np.asarray(as_quantities(column, name), np.float64))
            require(values[-1][counts > 0], lambda x: ~np.isinf(x), f"{name} must be finite, or NaN where missing.")
    return cells, values


def _commonest(categories: list[object], counts: np.ndarray, most: int) -> Levels:
    """A level that is rarer than the rest is pooled with the unknown ones."""
    totals: dict[object, float] = collections.defaultdict(float)
    for level, count in zip(categories, counts.tolist(), strict=True):
        totals[level] += count
    ranked = sorted((level for level in totals if totals[level]), key=lambda level: (-totals[level], repr(level)))
    return Levels(Names(ranked[:most]))


def _in_data_units(built: recipe.Built, centre: float, scale: float, dtype: np.dtype) -> Additive:
    def converted(effects: list[Effect], factor: float, shift: float = 0.0) -> tuple[Effect, ...]:
        tables = [factor * effect.table + (0 if effect.features else shift) for effect in effects]
        return tuple(
            effect._replace(table=jnp.asarray(table, dtype)) for effect, table in zip(effects, tables, strict=True)
        )

    return Additive(
        cells=tuple(feature.cells for feature in built.features),
        baseline=converted(built.baseline, 1.0),
        location=converted(built.location, scale, centre),
        spread=converted(built.spread, scale),
        masses=tuple(jnp.asarray(feature.masses, dtype) for feature in built.features),
        left_out=jnp.asarray(scale * built.left_out.loss, dtype),
    )
