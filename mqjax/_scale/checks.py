"""What sharding and streaming both ask of their arguments and results."""

from __future__ import annotations

from typing import TypeGuard, TypeVar

import jax
import numpy as np

from mqjax._data import tables
from mqjax._distribution.indexing import Indexed
from mqjax._fit.result import Fit, warn_of_failures, with_rounding
from mqjax._runtime.types import EitherArray, Tree, UserInput

T = TypeVar("T")


def check_function(function: object) -> None:
    if not callable(function):
        raise TypeError(
            f"The function comes first, as in mq.autofit or lambda y: mq.fit(y, basis), but got a "
            f"{type(function).__name__}."
        )


def check_panel(panel: UserInput) -> None:
    if tables.is_table(panel) or tables.as_column(panel) is not None or isinstance(panel, np.ma.MaskedArray):
        raise TypeError(
            f"The series must be the rows of a plain array, but got a {type(panel).__name__}. Convert it, with NaN for "
            "missing values and nan_policy='omit'."
        )
    if len(panel.shape) < 2:
        raise ValueError(f"The series must be the rows of an array, but it has shape {panel.shape}. Fit one directly.")


def check_rows(result: Tree, rows: int | None) -> None:
    """Refuse a result whose arrays lack a first axis of `rows`, or of any length if that is None."""
    for leaf in jax.tree.leaves(result):
        if not np.ndim(leaf) or (rows is not None and len(leaf) != rows):
            raise ValueError(
                f"Every array that the function returns must have the series on its first axis, but "
                f"{rows or 'several'} series gave the shape {np.shape(leaf)}. Return the fit, or move that axis first, "
                "as in dist.quantile(levels).T."
            )


def is_fit(node: object) -> TypeGuard[Fit]:
    return isinstance(node, Fit)


def judged(result: T, given: EitherArray | None = None) -> T:
    """Warn of the failures of each fit in a result. `given` is the data before rounding, if they are at hand."""

    def of_node(node: Tree) -> Tree:
        if is_fit(node):
            is_own = given is not None and given.shape[:-1] == node.status.shape
            node = with_rounding(node, given if is_own else None)
            warn_of_failures(node, None if node._labels is None else node._labels.names, stacklevel=5)
        return node

    nodes, structure = jax.tree.flatten(result, is_leaf=has_labels)
    return jax.tree.unflatten(structure, list(map(of_node, nodes)))


def has_labels(node: object) -> bool:
    """Whether it is of a kind that may."""
    return isinstance(node, Indexed)


def within_range(array: np.ndarray) -> np.ndarray:
    """Without 64-bit types JAX wraps a large integer around, where it would only round a float."""
    narrowed = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and narrowed != array.dtype and (array.astype(narrowed) != array).any():
        raise ValueError(
            f"An integer array holds values beyond {narrowed}. Convert it to floats, or call "
            "jax.config.update('jax_enable_x64', True)."
        )
    return array
