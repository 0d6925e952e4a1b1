"""From an automatic model's terms to a `Regression` with its priors, and from a solution back to effects."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from mqjax._conditional.additive import Effect, Reading, reading_of
from mqjax._conditional.lookup import Lookup
from mqjax._conditional.problem import Regression
from mqjax._conditional.terms import Hats, LocationTerm
from mqjax.bases._basis import Basis

Tables: TypeAlias = list[tuple[tuple[int, ...], np.ndarray]]  # each with the features that it is over

_MOST_DENSE_ENTRIES = 2**21  # a larger matrix leaves the cache, and is faster to interpolate than to read


class Training(NamedTuple):
    """The training rows, with y in units of its IQR."""

    target: np.ndarray
    counts: np.ndarray
    priorities: np.ndarray  # falling; see `rows.py`
    readings: list[Reading]

    @property
    def shares(self) -> np.ndarray:
        return self.counts / self.counts.sum()

    def counts_of_first(self, rows: int) -> np.ndarray:
        """What the first rows count for as a sample of them all. A typical row keeps its own count."""
        if rows >= len(self.counts):
            return self.counts
        standing_for = np.maximum(self.counts[:rows], self.priorities[rows])
        return standing_for * min(np.median(self.counts) / self.priorities[rows], 1)

    def first(self, rows: int) -> Training:
        readings = [Reading(cells[:rows], shares[:rows], count) for cells, shares, count in self.readings]
        return Training(self.target[:rows], self.counts_of_first(rows), self.priorities[:rows], readings)


class Shapes(NamedTuple):
    """The mixtures of the basis whose weights vary from row to row."""

    mixtures: np.ndarray  # (shapes, columns), each with an IQR of 1
    proportions: np.ndarray  # in which a typical row holds them


class Prior(NamedTuple):
    """Some variables are normal about 0, with this precision divided by a variance that is to be estimated."""

    key: tuple[str, tuple[int, ...]]  # the kind, and the features
    variables: np.ndarray
    precision: np.ndarray
    rank: int


class Blueprint(NamedTuple):
    """The variables are the intercept, each term's coefficients, each column's constant weight, and the hats'."""

    basis: Basis
    terms: list[LocationTerm]
    hats: list[Hats]
    shapes: Shapes | None

    def _tables(self) -> tuple[Tables, Tables]:
        """The features and the table of each block of the location's columns, and of the spread's."""
        constant: tuple[tuple[int, ...], np.ndarray] = ((), np.ones((1, 1)))
        location = [constant, *((term.features, term.table) for term in self.terms)]
        return location, [constant, *(((each.feature,), each.table) for each in self.hats)]

    def regression(self, sample: Training) -> Regression:
        """With no penalties yet."""
        of_location, of_spread = self._tables()
        spread = _lookup(of_spread, sample)[:]  # it has few columns for each feature
        location = _lookup(of_location, sample)
        feature = np.zeros(len(self.basis), int)
        shapes = np.eye(len(self.basis))
        if self.shapes is not None:
            hats = np.arange(1, spread.shape[1])
            feature = np.append(feature, np.repeat(hats, len(self.shapes.mixtures)))
            shapes = np.vstack([shapes, np.tile(self.shapes.mixtures, (len(hats), 1))])
        size = location.shape[1] + len(feature)
        return Regression(
            basis=self.basis,
            target=sample.target,
            shares=sample.shares,
            location=location[:] if math.prod(location.shape) <= _MOST_DENSE_ENTRIES else location,
            spread=spread,
            feature=feature,
            shapes=shapes,
            quadratic=np.zeros((size, size)),
            linear=np.zeros(size),
            allowed=np.ones(size, bool),
        )

    def priors(self) -> list[Prior]:
        """A feature's effects on the size of the spread and on its shape are shrunk apart."""
        priors = []
        start = 1
        for term in self.terms:
            count = term.table.shape[1]
            priors.append(Prior((term.kind, term.features), start + np.arange(count), np.eye(count), count))
            start += count
        if self.shapes is None:
            return priors
        start += len(self.basis)
        kinds = len(self.shapes.mixtures)
        reshaping = np.eye(kinds) - self.shapes.proportions[:, None]
        for each in self.hats:
            variables = start + np.arange(len(each.precision) * kinds)
            rank = len(each.precision) - 1
            of_size = np.kron(each.precision, np.ones((kinds, kinds)))
            priors.append(Prior(("size", (each.feature,)), variables, of_size, rank))
            if kinds > 1:
                of_shape = np.kron(each.precision, reshaping.T @ reshaping)
                priors.append(Prior(("shape", (each.feature,)), variables, of_shape, rank * (kinds - 1)))
            start += len(variables)
        return priors

    def effects(self, coefficients: np.ndarray, weights: np.ndarray) -> tuple[list[Effect], list[Effect]]:
        """Those of the location and of the spread, from what `Regression.split` gives."""
        location, spread = self._tables()
        return _effects(location, coefficients[:, None]), _effects(spread, weights)


def _joined(tables: Tables) -> dict[tuple[int, ...], np.ndarray]:
    """One table for each set of features. Those of one set are neighbours."""
    return {key: np.hstack([table for features, table in tables if features == key]) for key, _ in tables}


def _lookup(tables: Tables, sample: Training) -> Lookup:
    joined = _joined(tables)
    readings = (reading_of(features, sample.readings, len(sample.target)) for features in joined)
    return Lookup(readings, list(joined.values()))


def _effects(tables: Tables, values: np.ndarray) -> list[Effect]:
    joined = _joined(tables)
    pieces = np.split(values, np.cumsum([table.shape[1] for table in joined.values()])[:-1])
    return [Effect(features, table @ piece) for (features, table), piece in zip(joined.items(), pieces, strict=True)]
