"""What a regression returns."""

from __future__ import annotations

import math
from typing import ClassVar, final

import jax
import numpy as np
from jax import Array

from mqjax._conditional import text
from mqjax._conditional.additive import Additive
from mqjax._conditional.effects import values_of_rows
from mqjax._conditional.linear import LinearPredictor
from mqjax._conditional.parts import Parts
from mqjax._conditional.prediction import distributions
from mqjax._conditional.proportion import LEAST_LOG_EXPOSURE, check_exposure
from mqjax._data.arrays import as_real
from mqjax._data.features import Features, indexed_like, matching_columns, row_names
from mqjax._data.labels import label_batch
from mqjax._data.pairing import check_aligned
from mqjax._distribution.mixture import MixtureQuantile, unchecked_mixture
from mqjax._fit.batched import Batched
from mqjax._report.summary import Summary
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, Shape, Tree, UserInput
from mqjax._solvers.status import Status
from mqjax.bases._basis import Basis


@final
class ConditionalFit(Batched):
    """A fitted regression, from `fit_conditional` or `autofit_conditional`. It is an immutable pytree.

    Attributes:
        basis: The columns that every prediction of a stated model mixes. An automatic model has None.
        status: An `mq.Status` code.
        objective: The mean CRPS. A stated model's is that of its training rows plus the penalties, and an automatic
            model's is that of rows that were left out.
        optimality: How far the search was from its end. For a stated model, that is the duality gap relative to the
            CRPS. For an automatic one, it is what the last step gained, in nats a row.

    >>> model = mq.fit_conditional([1.0, 3.0, 5.0, 7.0], [0.0, 1.0, 2.0, 3.0], bases.Normal())
    >>> print(model.ok, f"{model.intercept:.2f}", model.coefficients.round(2))
    True 1.00 [2.]
    """

    _static: ClassVar[tuple[str, ...]] = ("_features", "_is_logged")
    basis: Basis | None
    status: Array
    objective: Array
    optimality: Array
    _size: Array  # the number of rows, or the total of their counts
    _predictor: LinearPredictor | Parts | Additive
    _features: Features
    _is_logged: bool  # only ever for an `Additive`

    def __init__(self, **fields: Tree) -> None:
        self._set(**fields)

    @property
    def feature_names(self) -> tuple[UserInput, ...] | None:
        """The names of x's columns, in the order of the coefficients, or None if they had none."""
        return tuple(self._features.names.labels) if self._features.are_named else None

    @property
    @with_defaults
    def intercept(self) -> Array:
        """The constant of the location. Only a result of `fit_conditional` has this and the next two."""
        linear = self._linear("intercept")
        return linear.at_origin - (linear.origin * linear.coefficients).sum(-1)

    @property
    def coefficients(self) -> Array:
        """β, with one entry for each column of x."""
        return self._linear("coefficients").coefficients

    @property
    def weights(self) -> Array:
        """w, with a row for each feature of the spread and a column for each column of the basis."""
        return self._linear("weights").weights

    def _linear(self, wanted: str) -> LinearPredictor:
        if isinstance(self._predictor, LinearPredictor):
            return self._predictor
        raise AttributeError(
            f"An automatic model is made of curves, and has no {wanted}. See its summary(), or mq.plot.effects."
        )

    @with_defaults
    def predict(self, x: UserInput, *, spread: UserInput = None, exposure: UserInput = None) -> MixtureQuantile:
        """A batch of distributions, one for each row of x. A batch of models puts its own axes first.

        A pandas index labels the result, so outcomes that come in another order are refused when they are scored.

        Args:
            x: Rows in any form that the fit takes. If they and the training rows both have names, columns are matched
                by name, and others are ignored. A dict may hold single values, which are repeated for every row.
            exposure: The new rows', or one number for all, if `autofit_conditional` was given one.
            spread: The new rows' φ, if `fit_conditional` was given `spread` as values.

        >>> model = mq.fit_conditional([1.0, 3.0, 5.0, 7.0], {"dose": [0, 1, 2, 3]}, bases.Normal())
        >>> print(model.predict({"dose": [4, 10]}).quantile(0.5).round(2))
        [ 9. 21.]
        """
        columns, shape = matching_columns(x, self._features)
        if spread is not None and not isinstance(self._predictor, LinearPredictor):
            raise TypeError("This model builds its own spread from x, so predict takes no spread.")
        log_exposure = self._log_exposure(x, exposure)
        if isinstance(self._predictor, Parts):
            dist = self._of_parts(self._predictor, columns, shape, log_exposure)
            shape = dist.batch_shape
        elif isinstance(self._predictor, Additive):
            dist = self._mixing(*self._predictor.parameters(self._features, columns, shape), shape)
        else:
            dist = self._mixing(*self._predictor.parameters(self._features, x, columns, shape, spread), shape)
        rows = row_names(x, shape)
        return dist._labelled(None if rows is None else label_batch(rows, dist.batch_shape))

    def _log_exposure(self, x: UserInput, exposure: UserInput) -> EitherArray | None:
        """Over the typical one."""
        known = self._predictor.exposure if isinstance(self._predictor, Parts) else None
        if (exposure is None) != (known is None):
            raise TypeError(
                "This model was fitted with an exposure, so pass the new rows' too, or exposure=1 for one unit of it."
                if exposure is None
                else "This model was fitted without an exposure, so predict takes none."
            )
        if known is None:
            return None
        check_aligned(indexed_like(x), exposure, "x", "exposure")
        sizes = as_real(exposure, "exposure")
        check_exposure(sizes)
        sizes = sizes if is_traced(sizes) else np.asarray(sizes, np.float64)
        xp = module_of(sizes)
        return xp.log(xp.maximum(sizes / known.typical, math.exp(LEAST_LOG_EXPOSURE - 1)))

    def _of_parts(
        self, parts: Parts, columns: list[UserInput], shape: Shape, log_exposure: EitherArray | None
    ) -> MixtureQuantile:
        last = []
        if log_exposure is not None:
            shape = broadcast_shapes(rows_of_x=shape, exposure=log_exposure.shape)
            last = [module_of(log_exposure).broadcast_to(log_exposure, shape).ravel()]
        values = values_of_rows(parts.cells, self._features, columns, shape)
        return distributions(parts, values + last, shape, self.objective.dtype)

    def _mixing(self, loc: EitherArray, weights: EitherArray, shape: Shape) -> MixtureQuantile:
        for_each_row = (..., None, slice(None)) if shape else ...
        basis = jax.tree.map(lambda leaf: leaf[for_each_row], self.basis)
        dtype = self.objective.dtype
        dist = unchecked_mixture(basis, loc.astype(dtype), weights.astype(dtype))
        return dist.exp() if self._is_logged else dist

    def summary(self) -> str:
        """Text to print: the status, the loss, and what each feature does to the location and to the spread.

        >>> model = mq.fit_conditional([1.0, 3.0, 4.0, 8.0], {"dose": [0, 1, 2, 3]}, bases.Normal())
        >>> print(model.summary().splitlines()[0])
        Regression on 4 rows: OK (optimality was checked)
        """
        if is_traced(self):
            raise TypeError("A traced model has no values to show. Return it from jit or vmap, and look outside.")
        return Summary("\n".join(text.lines(self)))

    def _at(self, index: UserInput) -> ConditionalFit:
        if not isinstance(self._predictor, LinearPredictor):
            raise TypeError("An automatic model is one model, not a batch, so it can't be indexed.")
        return super()._at(index)

    def __str__(self) -> str:
        return self.summary() if self._is_showable else repr(self)

    def _repr_html_(self) -> str:
        return Summary(str(self))._repr_html_()

    def __repr__(self) -> str:
        if not self._is_showable:
            return f"ConditionalFit(status={self.status!r})"
        codes, counts = np.unique(self.status, return_counts=True)
        tally = ", ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
        ending = tally if self.status.shape else Status(int(self.status)).name
        return f"ConditionalFit({ending}, features={len(self._features.names.labels)})"
