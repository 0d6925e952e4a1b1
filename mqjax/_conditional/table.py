"""From a caller's y and columns to the training rows of an automatic model, within its limits."""

from __future__ import annotations

import collections
from typing import NamedTuple

import numpy as np

from mqjax._conditional import terms
from mqjax._conditional.additive import Grid, Levels
from mqjax._conditional.blueprint import Training
from mqjax._conditional.rows import distinct_rows
from mqjax._data.arrays import require
from mqjax._data.features import Features, as_categories, as_quantities, is_categorical, training_columns
from mqjax._data.labels import Names
from mqjax._data.samples import Samples
from mqjax._fit.reduce.spread import choose_scale
from mqjax._runtime.types import UserInput

_MOST_FEATURES = 200  # each brings several variables, and every step factorises a square matrix of them all
_MOST_VALUES = 30_000_000  # rows times features, which take about 200 bytes each at the peak
_LEAST_FEATURES = 10  # a row's own state takes about as much as this many
_MOST_LEVELS = 600  # over all categories. The rarest of each are pooled to keep within it
_FEWEST_LEVELS = 8  # that a category keeps, however many categories there are


class Table(NamedTuple):
    features: Features
    cells: list[Grid | Levels]
    training: Training  # whose target is (y − centre) / scale
    centre: float
    scale: float
    size: float  # the total of the counts, as they were given


def read_table(samples: Samples, x: UserInput, log: bool, categorical: UserInput) -> Table:
    target, given_counts = _one_series(samples, log)
    features, columns = training_columns(x, len(target))
    _check_size(len(target), len(columns))
    levels, values = _read_features(features, columns, categorical, given_counts)

    target, values, counts, priorities = distinct_rows(target, values, given_counts)
    cells = [terms.grid_for(column, counts) if own is None else own for own, column in zip(levels, values, strict=True)]
    readings = [own.read(column) for own, column in zip(cells, values, strict=True)]
    centre, scale = _centre_and_scale(target, counts)
    training = Training((target - centre) / scale, counts, priorities, readings)
    return Table(features, cells, training, centre, scale, size=given_counts.sum())


def _centre_and_scale(target: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    quartiles = np.quantile(target, np.linspace(0, 1, 5), weights=counts, method="inverted_cdf")
    lowest, lower, median, upper, highest = quartiles
    return median, float(choose_scale(upper - lower, highest - lowest, median, np))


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
    if features > _MOST_FEATURES:
        raise ValueError(
            f"x has {features:,} columns, and the limit is {_MOST_FEATURES}. Select some, pass categories as they are "
            "rather than as a column for each level, or state a model with mq.fit_conditional."
        )
    most_rows = _MOST_VALUES // max(features, _LEAST_FEATURES)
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
    """The levels that don't make the cut are pooled with the unknown ones."""
    totals: dict[object, float] = collections.defaultdict(float)
    for level, count in zip(categories, counts.tolist(), strict=True):
        totals[level] += count
    ranked = sorted((level for level in totals if totals[level]), key=lambda level: (-totals[level], repr(level)))
    return Levels(Names(ranked[:most]))
