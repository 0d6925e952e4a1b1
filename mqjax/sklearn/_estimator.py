"""The estimator, and a scorer for it."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jax.typing import ArrayLike

from mqjax._conditional.automatic import autofit_conditional
from mqjax._conditional.model import ConditionalFit
from mqjax._data import tables
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._runtime.types import UserInput

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError("mqjax.sklearn needs scikit-learn 1.6 or later: pip install 'mqjax[sklearn]'") from error


def _by_position(values: UserInput) -> np.ndarray | None:
    return None if values is None else np.asarray(values, np.float64)


class DistributionRegressor(RegressorMixin, BaseEstimator):
    """`mq.autofit_conditional` for pipelines, cross-validation and searches. It takes categories and missing values.

    Args:
        quantile: The level that `predict` returns. The default is the median.
        support, monotone, log, categorical, interactions: As in `mq.autofit_conditional`.

    Attributes:
        model_: The fitted `mq.ConditionalFit`.

    >>> from mqjax.sklearn import DistributionRegressor
    >>> x = np.linspace(0, 10, 200)[:, None]
    >>> y = 3 * x[:, 0] + np.random.default_rng(0).normal(size=200)
    >>> print(DistributionRegressor().fit(x, y).predict([[2.0], [5.0]]).round())
    [ 6. 15.]
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        log: bool = False,
        categorical: Sequence[UserInput] = (),
        interactions: bool = True,
        support: tuple[float, float] | None = None,
        monotone: Mapping[UserInput, int] | None = None,
    ) -> None:
        self.quantile = quantile
        self.support = support
        self.monotone = monotone
        self.log = log
        self.categorical = categorical
        self.interactions = interactions

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(
        self,
        X: UserInput,
        y: UserInput,
        sample_weight: UserInput = None,
        exposure: UserInput = None,
        upper: UserInput = None,
    ) -> Self:
        """Fit the rows of X. Every other argument is paired with them by position, as everywhere in scikit-learn."""
        if not isinstance(self.quantile, numbers.Real) or not 0 < float(self.quantile) < 1:
            raise ValueError(f"quantile must be one level strictly between 0 and 1, but got {self.quantile!r}.")
        target = column_or_1d(validate_data(self, y=y), dtype=[np.float64, np.float32])
        self.model_: ConditionalFit = autofit_conditional(
            target,
            self._features(X, reset=True),
            support=self.support,
            exposure=_by_position(exposure),
            monotone=self.monotone,
            upper=_by_position(upper),
            log=self.log,
            categorical=self.categorical,
            interactions=self.interactions,
            sample_weight=_by_position(sample_weight),
            progress=False,
        )
        return self

    def predict(self, X: UserInput, exposure: UserInput = None) -> np.ndarray:
        """Each row's quantile at the level `quantile`."""
        return self.predict_quantiles(X, self.quantile, exposure)

    def predict_quantiles(self, X: UserInput, levels: ArrayLike, exposure: UserInput = None) -> np.ndarray:
        """Each row's quantiles, as (rows, levels). They never cross."""
        return np.moveaxis(np.array(self.predict_distribution(X, exposure).quantile(levels), np.float64), -1, 0)

    def predict_distribution(self, X: UserInput, exposure: UserInput = None) -> MixtureQuantile:
        """A batch of distributions, one for each row."""
        check_is_fitted(self, "model_")
        return self.model_.predict(self._features(X, reset=False), exposure=_by_position(exposure))

    def score(self, X: UserInput, y: UserInput, sample_weight: UserInput = None, exposure: UserInput = None) -> float:
        """The R² of `predict`. `crps_scorer` judges the whole distribution."""
        return float(r2_score(y, self.predict(X, exposure), sample_weight=sample_weight))

    def _features(self, X: UserInput, reset: bool) -> UserInput:
        """A table stays as it is, so that its categories and dates keep their types."""
        if tables.is_table(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        dtype = None if np.size(self.categorical) else np.float64
        return validate_data(self, X, reset=reset, dtype=dtype, ensure_all_finite="allow-nan")


def crps_scorer(estimator: UserInput, X: UserInput, y: UserInput, exposure: UserInput = None) -> float:
    """Minus the mean CRPS, for `scoring=`. The estimator is a `DistributionRegressor`, or a pipeline that ends in one.

    >>> from mqjax.sklearn import DistributionRegressor, crps_scorer
    >>> x = np.linspace(0, 10, 200)[:, None]
    >>> y = 3 * x[:, 0] + np.random.default_rng(0).normal(size=200)
    >>> print(f"{crps_scorer(DistributionRegressor().fit(x, y), x, y):.1f}")
    -0.5
    """
    estimator = getattr(estimator, "best_estimator_", estimator)
    if hasattr(estimator, "steps"):
        return crps_scorer(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X, y, exposure)
    scores = estimator.predict_distribution(X, exposure).crps(np.ravel(y))
    return -float(np.mean(np.asarray(scores, np.float64)))
