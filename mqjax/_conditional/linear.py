"""How a stated model turns a row into its loc and weights, and where the features of its spread come from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, TypeAlias, final

import jax
import numpy as np
from jax import Array

from mqjax._data.arrays import as_real, require
from mqjax._data.features import Features, as_quantities, check_text, indexed_like, is_categorical
from mqjax._data.pairing import check_aligned
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import Pytree, is_traced
from mqjax._runtime.types import EitherArray, Shape, Tree, UserInput

CONSTANT = -1  # among the positions of x's columns
# Positions among x's columns; a function of x; or values that the caller passes each time.
SpreadSource: TypeAlias = tuple[int, ...] | Callable[[UserInput], UserInput] | Literal["given"]


def spread_source(spread: UserInput, x: UserInput, features: Features) -> SpreadSource:
    if spread is None:
        return (CONSTANT,)
    if spread is x:
        return tuple(range(len(features.names.labels)))
    if callable(spread):
        return spread
    listed = [spread] if isinstance(spread, str) else spread
    if isinstance(listed, list | tuple) and any(isinstance(name, str) for name in listed):
        return tuple(CONSTANT if name == 1 else features.position(name, "spread") for name in listed)
    return "given"


def as_matrix(features: Features, columns: Sequence[UserInput], shape: Shape) -> EitherArray:
    """The columns side by side, as (*shape, features). Concrete ones keep their own precision, in NumPy."""
    found = []
    for position, column in enumerate(columns):
        name = features.quoted(position)
        if not is_traced(column) and is_categorical(column):
            check_text(column, name, "make a column for each level")
            raise TypeError(
                f"{name} holds categories, and fit_conditional takes numbers. Use mq.autofit_conditional, or make a "
                "column for each level, as pandas.get_dummies does."
            )
        values = as_quantities(column, name)
        found.append(values if is_traced(values) else np.asarray(values))
    xp = module_of(*found)
    return xp.stack([xp.broadcast_to(values, shape) for values in found], axis=-1) if found else np.empty((*shape, 0))


def spread_features(source: SpreadSource, x: UserInput, matrix: EitherArray, given: UserInput) -> EitherArray:
    """φ, as (*rows, features). `matrix` is x as `as_matrix` gives it."""
    rows = matrix.shape[:-1]
    if isinstance(source, tuple):
        xp = module_of(matrix)
        values = xp.concatenate([matrix, xp.ones((*rows, 1), matrix.dtype)], axis=-1)[..., list(source)]
    else:
        values = as_real(source(x) if callable(source) else given, "spread")
        values = values[..., None] if values.shape == rows else values
    if values.shape[:-1] != rows or not values.shape[-1]:
        raise ValueError(
            f"spread must have one row for each row of x, and at least one column, but has shape {values.shape} "
            f"where x's rows have {rows}."
        )
    require(
        values,
        lambda phi: ~(phi < 0),
        "The features of the spread must be nonnegative, or quantiles could cross. Shift or clip them, or split one "
        "into its positive and negative parts.",
    )
    return values if is_traced(values) else np.asarray(values)


@final
class LinearPredictor(Pytree):
    """loc = at_origin + (x − origin) · coefficients. The origin keeps the digits of features that lie far from 0."""

    _static: ClassVar[tuple[str, ...]] = ("source",)
    source: SpreadSource
    at_origin: Array
    origin: Array
    coefficients: Array
    weights: Array

    def __init__(self, **fields: Tree) -> None:
        self._set(**fields)

    def parameters(
        self, features: Features, x: UserInput, columns: list[UserInput], shape: Shape, spread: UserInput
    ) -> tuple[EitherArray, EitherArray]:
        """Each row's loc and weights, which are NaN if it has a feature that is missing or out of range."""
        if (spread is None) == (self.source == "given"):
            raise TypeError(
                "This model was fitted with spread as values, so pass the new rows' too: predict(x, spread=...)."
                if spread is None
                else "This model takes the features of its spread from x, so predict takes no spread."
            )
        check_aligned(indexed_like(x), spread, "x", "spread")
        matrix = as_matrix(features, columns, shape)
        phi = spread_features(self.source, x, matrix, spread)
        if phi.shape[-1] != self.weights.shape[-2]:
            raise ValueError(f"The model's spread has {self.weights.shape[-2]} features, but got {phi.shape[-1]}.")
        broadcast_shapes(models=self.at_origin.shape, batch_of_x=shape[:-1])
        model = self if is_traced(self) else jax.tree.map(np.asarray, self)
        xp = module_of(matrix, phi, model.at_origin)
        if not shape:
            loc, weights = model._of_rows(matrix[None], phi[None])
            return loc[..., 0], weights[..., 0, :]
        with jax.default_matmul_precision("highest"):
            return model._of_rows(xp.asarray(matrix), xp.asarray(phi))

    def _of_rows(self, matrix: EitherArray, phi: EitherArray) -> tuple[EitherArray, EitherArray]:
        """Whatever is NaN is set aside first, so that it reaches no other row's or model's gradient."""
        xp = module_of(matrix, phi, self.at_origin)
        is_usable = xp.isfinite(matrix).all(-1) & ((phi >= 0) & (phi < np.inf)).all(-1)
        centred = xp.where(is_usable[..., None], matrix, 0) - self.origin[..., None, :]
        loc = self.at_origin[..., None] + (centred * xp.nan_to_num(self.coefficients)[..., None, :]).sum(-1)
        weights = xp.where(is_usable[..., None], phi, 0) @ xp.nan_to_num(self.weights)
        is_usable = is_usable & ~xp.isnan(self.at_origin)[..., None]
        return xp.where(is_usable, loc, np.nan), xp.where(is_usable[..., None], weights, np.nan)
