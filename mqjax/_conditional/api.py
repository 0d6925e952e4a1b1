"""The public `fit_conditional`: read the arguments, fit each series of y, and warn of what failed."""

from __future__ import annotations

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mqjax._conditional import text
from mqjax._conditional.linear import LinearPredictor, as_matrix, spread_features, spread_source
from mqjax._conditional.model import ConditionalFit
from mqjax._conditional.stated import Answer, Stated, regress
from mqjax._data.arrays import as_real, require, to_jax
from mqjax._data.features import indexed_like, training_columns
from mqjax._data.labels import label_batch
from mqjax._data.pairing import axes_in, check_aligned, check_axes
from mqjax._data.samples import Samples, read_samples, refuse_nan
from mqjax._data.tables import columns_of, is_table
from mqjax._fit.rounding import flag_rounded, note_on_rounding
from mqjax._fit.settings import neighbour_differences, spline_columns
from mqjax._runtime import batching
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.memory import in_bounded_memory
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, Shape, UserInput
from mqjax._runtime.warning import warn
from mqjax._solvers.options import Solver
from mqjax.bases._basis import Basis, broadcast_basis, check_basis

MOST_VARIABLES = 2000  # each step factorises a square matrix of this size
MOST_ENTRIES = 2**27  # of the design, with a few more columns for each row's state. It is 1 GB in float64
_STATE_OF_ROW = 16


@with_defaults
def fit_conditional(
    y: UserInput,
    x: UserInput,
    basis: Basis,
    *,
    spread: UserInput = None,
    intercept: bool = True,
    l1: ArrayLike = 0.0,
    l2: ArrayLike = 0.0,
    smoothness: ArrayLike = 0.0,
    sample_weight: UserInput = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    solver: Solver | None = None,
) -> ConditionalFit:
    """Fit Q(p | x) = a + x · β + Σᵢ (φ(x) · wᵢ) basisᵢ(p), with w ≥ 0: a whole distribution for every row.

    Since φ is nonnegative too, quantiles never cross. In the units of the data, it minimises

        mean CRPS + l2 · Σ β² + l1 · Σ w + smoothness · Σ (wᵢ₊₁ − wᵢ)².

    That is one convex problem for all levels at once. It works under `jit`, `vmap` and `grad`.

    Args:
        y: The values. Several series, laid out as for `mq.fit`, share the features and give a batch of models.
        x: Numbers with one row for each value: a matrix, a table, a dict of columns, one vector, or None.
        basis: The columns to mix.
        spread: The features φ. By default there is one, a constant, so only the location varies. Give names of x's
            columns, with 1 for a constant, as in `[1, "income"]`; or a function of x; or the values themselves, which
            `predict` then needs too. No constant is added.
        intercept: Whether there is an a.
        l1: One number for the basis's columns that are not splines, or one for every column.
        l2: One number, or one for each column of x.
        smoothness: Covers neighbours within each spline.
        sample_weight: A count or a share for each row, as in `mq.fit`.
        nan_policy: "omit" drops the rows that have a missing value anywhere.
        solver: An `mq.Solver`, for its `tolerance` and `max_steps`.

    Returns:
        An `mq.ConditionalFit`. If there is no answer it has a status and NaN parameters, and disturbs no other model.

    >>> dose = np.linspace(0, 10, 200)
    >>> y = 2 * dose + dose * np.random.default_rng(0).normal(size=200)
    >>> model = mq.fit_conditional(y, {"dose": dose}, bases.Normal(), spread=[1, "dose"])
    >>> print(model.predict({"dose": 5.0}).quantile([0.1, 0.5, 0.9]).round())
    [ 4. 10. 16.]
    """
    check_basis(basis)
    if not isinstance(intercept, bool):
        raise TypeError(f"intercept must be True or False, but got {intercept!r}.")
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be an mq.Solver, but got {solver!r}.")
    samples = read_targets(y, x, nan_policy, sample_weight)
    dtype = samples.values.dtype
    rows = samples.values.shape[-1]
    features, columns = training_columns(x, rows)
    for other in (y, indexed_like(x)):
        check_aligned(other, spread, "y or x", "spread")
    check_axes(axes_in(features.names) if features.are_named else [], axes_in(l2), "l2")
    source = spread_source(spread, x, features)
    matrix = as_matrix(features, columns, (rows,))
    phi = spread_features(source, x, matrix, spread)
    _check_size(rows, 1 + len(columns) + phi.shape[1] * len(basis), len(basis))
    omit = nan_policy == "omit"
    if not omit:
        refuse_nan(matrix.T, "x", None, features.names if features.are_named else None)
        refuse_nan(phi, "spread")

    origin = _origin(matrix, dtype) if intercept else np.zeros(len(columns), dtype)
    batch = broadcast_shapes(series_of_y=samples.values.shape[:-1], basis=basis.batch_shape)
    with np.errstate(over="ignore"):  # a value that overflows is flagged by the fit
        stated = Stated(
            y=to_jax(samples.values),
            counts=to_jax(np.ones(rows) if samples.counts is None else samples.counts, dtype),
            x=to_jax(matrix - origin, dtype),
            spread=to_jax(phi, dtype),
            basis=basis,
            **_read_penalties(basis, len(columns), l1, l2, smoothness, dtype),
        )
    answer = _regress_batch(stated, batch, omit or samples.omit, intercept, solver or Solver())
    model = ConditionalFit(
        basis=broadcast_basis(basis, batch),
        status=answer.status,
        objective=answer.objective,
        optimality=answer.optimality,
        _size=answer.size,
        _predictor=LinearPredictor(
            source=source,
            at_origin=answer.intercept,
            origin=jnp.broadcast_to(origin, answer.coefficients.shape),
            coefficients=answer.coefficients,
            weights=answer.weights,
        ),
        _features=features,
        _is_logged=False,
        _labels=None if samples.labels is None else label_batch(samples.labels, batch),
    )
    return judged(model, samples)


def read_targets(y: UserInput, x: UserInput, nan_policy: str, sample_weight: UserInput) -> Samples:
    """A table or a matrix of one column is one series."""
    if len(getattr(y, "shape", ())) == 2 and y.shape[1] == 1:
        y = columns_of(y)[0] if is_table(y) else y[:, 0]
    check_aligned(y, indexed_like(x), "y", "x")
    check_aligned(sample_weight, indexed_like(x), "sample_weight", "x")
    samples = read_samples(y, None, nan_policy, sample_weight)
    if 0 in getattr(y, "shape", ()) or not len(y):
        raise ValueError("y holds no values, so there is nothing to fit.")
    if not samples.omit:
        refuse_nan(samples.values, "y", samples.counts, samples.labels)
    return samples


def _check_size(rows: int, variables: int, columns: int) -> None:
    if variables > MOST_VARIABLES:
        raise ValueError(
            f"The model has {variables:,} coefficients and weights, and the limit is {MOST_VARIABLES:,}. Use fewer "
            "features, or fewer columns in the basis: each has a weight for every feature of the spread."
        )
    if rows * (variables + 3 * columns + _STATE_OF_ROW) > MOST_ENTRIES:
        raise ValueError(
            f"{rows:,} rows with {variables:,} coefficients and weights would take too much memory. Fit a random "
            "sample of the rows, merge equal ones with sample_weight, or use mq.autofit_conditional."
        )


def _origin(matrix: EitherArray, dtype: np.dtype) -> np.ndarray:
    """A typical row, if the features are about to be rounded to float32. It is subtracted first."""
    if is_traced(matrix) or matrix.dtype.itemsize <= dtype.itemsize:
        return np.zeros(matrix.shape[1], dtype)
    is_usable = (np.abs(matrix) < np.finfo(dtype).max).all(1)
    return np.median(matrix[is_usable], axis=0).astype(dtype) if is_usable.any() else np.zeros(matrix.shape[1], dtype)


def _read_penalties(
    basis: Basis, features: int, l1: ArrayLike, l2: ArrayLike, smoothness: ArrayLike, dtype: np.dtype
) -> dict[str, Array]:
    def read(name: str, value: ArrayLike, covers: np.ndarray) -> Array:
        given = as_real(value, name)
        if given.shape not in ((), covers.shape):
            raise ValueError(f"{name} must be one number or have shape {covers.shape}, but has shape {given.shape}.")
        require(given, lambda each: (each >= 0) & (each < np.inf), f"{name} must be finite and nonnegative.")
        return to_jax(given if given.ndim else given * covers, dtype)

    if not is_traced(smoothness) and np.any(smoothness) and not len(neighbour_differences(basis)):
        raise ValueError("smoothness covers a spline's columns, and this basis has none. Add bases.ISpline, or use l2.")
    return {
        "l1": read("l1", l1, ~spline_columns(basis)),
        "l2": read("l2", l2, np.ones(features, bool)),
        "smoothness": read("smoothness", smoothness, np.ones((), bool)),
    }


@compiled("batch", "omit", "has_intercept", "options")
def _regress_batch(stated: Stated, batch: Shape, omit: bool, has_intercept: bool, options: Solver) -> Answer:
    rows, features = stated.x.shape
    entries = rows * (features + (3 + stated.spread.shape[1]) * len(stated.basis) + _STATE_OF_ROW)
    one = partial(regress, omit=omit, has_intercept=has_intercept, options=options)
    bounded = in_bounded_memory(one, entries)

    def of_series(own: tuple[Array, Array, Basis]) -> Answer:
        y, counts, basis = own
        return bounded(stated._replace(y=y, counts=counts, basis=basis))

    y, counts = (jnp.broadcast_to(each, (*batch, rows)) for each in (stated.y, stated.counts))
    return batching.map_members(of_series, (y, counts, broadcast_basis(stated.basis, batch)), batch)


def judged(model: ConditionalFit, samples: Samples) -> ConditionalFit:
    """Call this from a public function, so that the warning points at that function's caller."""
    if isinstance(model.status, jax.core.Tracer) or is_traced(samples.values):
        return model
    values = np.asarray(samples.values)
    lowest = np.fmin.reduce(values, axis=-1)
    with np.errstate(over="ignore", invalid="ignore"):
        extent = np.fmax.reduce(values, axis=-1) - lowest
    model = model._replace(status=flag_rounded(model.status, lowest, extent, samples.unrounded))
    if message := " ".join([*text.failures(model), note_on_rounding(model.status, lowest, extent)]).strip():
        warn(message, stacklevel=4)
    return model
