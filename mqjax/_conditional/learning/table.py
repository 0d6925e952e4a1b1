"""From a caller's y and columns to the training rows of an automatic model, within its limits."""

from __future__ import annotations

import collections
import itertools
from typing import NamedTuple

import numpy as np

from mqjax._conditional.effects import Grid, Levels
from mqjax._conditional.learning import terms
from mqjax._conditional.learning.outcomes import Given
from mqjax._conditional.learning.rows import Sample, cut_up, merged
from mqjax._conditional.learning.target import Target, describe
from mqjax._data.arrays import require
from mqjax._data.features import Features, as_categories, as_quantities, check_text, is_categorical, training_columns
from mqjax._data.labels import Names
from mqjax._runtime.types import UserInput

_MOST_FEATURES = 200  # each brings several variables, and every step factorises a square matrix of them all
_MOST_VALUES = 30_000_000  # rows times features, which take about 200 bytes each at the peak
_LEAST_FEATURES = 10  # a row's own state takes about as much as this many
_MOST_LEVELS = 600  # over all categories. The rarest of each are pooled to keep within it
_FEWEST_LEVELS = 8  # that a category keeps, however many categories there are


class Table(NamedTuple):
    features: Features
    cells: list[Grid | Levels]  # one for each feature, and then one for the exposure if there is one
    sample: Sample
    values: list[np.ndarray]  # those that the sample's readings are of
    pooled: dict[int, np.ndarray]  # for a category with too many levels: a code for each that was pooled, or else −1
    low: np.ndarray  # each outcome, or the interval that it lies in
    high: np.ndarray
    target: Target
    typical_exposure: float | None
    is_logged: bool  # whether the link must be the logarithm

    @property
    def log_exposure(self) -> np.ndarray:
        """Over the typical one."""
        return np.zeros(len(self.low)) if self.typical_exposure is None else self.values[-1]


def read_table(given: Given, x: UserInput, categorical: UserInput) -> Table:
    features, columns = training_columns(x, len(given.low))
    _check_size(len(given.low), len(columns))
    levels, values = _read_features(features, columns, categorical, given.counts)
    codes = {n: _codes_of_pooled(columns[n], own, values[n]) for n, own in enumerate(levels) if own is not None}
    codes = {position: column for position, column in codes.items() if (column[given.counts > 0] >= 0).any()}
    has_exposure = given.exposure is not None
    if given.exposure is not None:
        levels.append(None)
        values.append(given.exposure)

    (low, high, *values), counts = merged([given.low, given.high, *values, *codes.values()], given.counts)
    target = describe(low, high, counts, given.support, may_grow=has_exposure)
    may_recur = target.is_whole | np.isin(low, target.atoms) | (low < high)
    (low, high, *values), counts = cut_up([low, high, *values], counts, may_recur)
    values, pooled = values[: len(levels)], dict(zip(codes, values[len(levels) :], strict=True))
    typical = None
    if has_exposure:
        # That of a typical unit of exposure. The rate there is the portfolio's, even if it varies with the exposure.
        typical = float(np.average(values[-1], weights=counts * values[-1]))
        values[-1] = np.log(values[-1] / typical)

    cells = [terms.grid_for(column, counts) if own is None else own for own, column in zip(levels, values, strict=True)]
    sample = Sample(
        np.arange(len(counts)), counts, [own.read(column) for own, column in zip(cells, values, strict=True)]
    )
    return Table(features, cells, sample, values, pooled, low, high, target, typical, given.is_logged)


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
            if position not in declared:
                check_text(column, name, "name it in categorical=")
            categories = as_categories(column, name)
            levels = _commonest(categories, counts, most_levels)
            cells.append(levels)
            values.append(levels.cells_of(categories).astype(np.float64))
        else:
            cells.append(None)
            values.append(np.asarray(as_quantities(column, name), np.float64))
            require(values[-1][counts > 0], lambda x: ~np.isinf(x), f"{name} must be finite, or NaN where missing.")
    return cells, values


def _codes_of_pooled(column: UserInput, levels: Levels, cells: np.ndarray) -> np.ndarray:
    is_pooled = cells == len(levels) - 1
    codes = np.full(len(cells), -1.0)
    if is_pooled.any():
        names = list(map(repr, itertools.compress(as_categories(column, "x"), is_pooled)))
        codes[is_pooled] = np.unique(names, return_inverse=True)[1]
    return codes


def _commonest(categories: list[object], counts: np.ndarray, most: int) -> Levels:
    """The levels that don't make the cut are pooled with the unknown ones."""
    totals: dict[object, float] = collections.defaultdict(float)
    for level, count in zip(categories, counts.tolist(), strict=True):
        totals[level] += count
    ranked = sorted((level for level in totals if totals[level]), key=lambda level: (-totals[level], repr(level)))
    return Levels(Names(ranked[:most]))
