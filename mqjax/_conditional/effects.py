"""Small tables over the values of one feature or two, from which an automatic model is added up.

Each feature has a short list of *cells*: the knots of a grid for a quantity, or the levels of a category. One more
cell, the last, takes a missing quantity and an unknown level. A value is *read* as a blend of two neighbouring cells.
An *effect* is a table over the cells of one feature, or of two.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, final

import numpy as np

from mqjax._data.features import Features, as_categories, as_quantities, shape_of
from mqjax._data.labels import Names, listed
from mqjax._data.text import refuse_misspelt
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import Constant, Pytree, is_traced
from mqjax._runtime.types import EitherArray, Shape, UserInput


class Reading(NamedTuple):
    """Each row's cells and their shares, which add up to 1. Both are (rows, corners)."""

    cells: EitherArray
    shares: EitherArray
    size: int  # the number of all the cells

    def crossed(self, other: Reading) -> Reading:
        """On the cells of a table over both features, flattened."""
        corners = self.cells.shape[1] * other.cells.shape[1]
        cells = self.cells[:, :, None] * other.size + other.cells[:, None]
        shares = self.shares[:, :, None] * other.shares[:, None]
        return Reading(cells.reshape(-1, corners), shares.reshape(-1, corners), self.size * other.size)

    def at(self, rows: slice | np.ndarray) -> Reading:
        return Reading(self.cells[rows], self.shares[rows], self.size)

    def of(self, table: EitherArray) -> EitherArray:
        """The rows' entries in a table of (cells, columns)."""
        xp = module_of(self.shares, table)
        return (self.shares[..., None] * xp.asarray(table)[self.cells]).sum(1)


@final
class Grid(Pytree):
    """The knots of a quantity. They are constants, in float64, so that dates and large counts keep their digits."""

    knots: Constant

    def __init__(self, knots: Constant) -> None:
        self._set(knots=knots)

    def __len__(self) -> int:
        return len(self.knots.value) + 1

    def values_of(self, column: UserInput, name: str) -> EitherArray:
        return as_quantities(column, name)

    def read(self, values: EitherArray) -> Reading:
        """A value beyond the knots is read as the nearest end."""
        xp = module_of(values)
        knots = self.knots.value
        is_missing = xp.isnan(values)
        known = xp.where(is_missing, knots[0], values)
        place = xp.interp(known, knots, np.arange(len(knots), dtype=knots.dtype))
        lower = xp.minimum(place.astype(np.int32), max(len(knots) - 2, 0))
        share = place - lower
        cells = xp.where(is_missing[:, None], len(knots), xp.stack([lower, lower + 1], axis=1))
        return Reading(cells, xp.stack([1 - share, share], axis=1), len(self))


@final
class Levels(Pytree):
    """The levels of a category. None, for a missing value, may be one of them."""

    _static: ClassVar[tuple[str, ...]] = ("names",)
    names: Names

    def __init__(self, names: Names) -> None:
        self._set(names=names)

    def __len__(self) -> int:
        return len(self.names.labels) + 1

    def cells_of(self, categories: list[object]) -> np.ndarray:
        cells = {level: cell for cell, level in enumerate(self.names.labels)}
        return np.fromiter(map(cells.get, categories, itertools.repeat(len(cells))), np.int32)

    def values_of(self, column: UserInput, name: str) -> EitherArray:
        """The cell of each value in new rows."""
        cells = dict.fromkeys(self.names.labels)
        categories = as_categories(column, name)
        are_text = [{isinstance(each, str) for each in set(group) - {None}} for group in (cells, categories)]
        if all(are_text) and not are_text[0] & are_text[1]:
            raise TypeError(f"{name} has changed its type: in the fit it held {listed(list(cells))}. Convert it.")
        refuse_misspelt(set(categories) - cells.keys(), name, "give the new one another name", known=cells)
        return self.cells_of(categories).reshape(shape_of(column))

    def read(self, values: EitherArray) -> Reading:
        return Reading(values.astype(np.int32)[:, None], np.ones((len(values), 1), np.float32), len(self))


@final
class Effect(Pytree):
    """What one feature, or a pair of them, adds to a row: a table of (cells, columns)."""

    _static: ClassVar[tuple[str, ...]] = ("features",)
    features: tuple[int, ...]  # none for a constant
    table: EitherArray

    def __init__(self, features: tuple[int, ...], table: EitherArray) -> None:
        self._set(features=features, table=table)

    def size(self, masses: Sequence[EitherArray]) -> float:
        """Its standard deviation over the rows, given each feature's shares. A pair's are taken as independent."""
        first, *others = (np.asarray(masses[position], float) for position in self.features)
        shares = np.outer(first, *others).ravel() if others else first
        values = np.asarray(self.table, float).sum(1)
        return float(np.sqrt(shares @ (values - shares @ values) ** 2))


def reading_of(features: tuple[int, ...], readings: Sequence[Reading], rows: int) -> Reading:
    """On the cells of an effect of these features."""
    if not features:
        return Reading(np.zeros((rows, 1), np.int32), np.ones((rows, 1), np.float32), 1)
    first, *others = (readings[feature] for feature in features)
    return first.crossed(*others) if others else first


def added_up(effects: Sequence[Effect], readings: Sequence[Reading], rows: int) -> EitherArray:
    parts = [reading_of(effect.features, readings, rows).of(effect.table) for effect in effects]
    return sum(parts[1:], start=parts[0])


def values_of_rows(
    cells: Sequence[Grid | Levels], features: Features, columns: Sequence[UserInput], shape: Shape
) -> list[EitherArray]:
    """Each column as flat numbers. Concrete ones stay in NumPy, which compiles nothing."""
    found = []
    for position, column in enumerate(columns):
        values = cells[position].values_of(column, features.quoted(position))
        values = values if is_traced(values) else np.asarray(values)
        found.append(module_of(values).broadcast_to(values, shape).ravel())
    return found
