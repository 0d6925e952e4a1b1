"""A scikit-learn estimator over `mq.autofit_conditional`. Importing this module loads scikit-learn."""

from mqjax.sklearn._estimator import DistributionRegressor, crps_scorer

__all__ = ["DistributionRegressor", "crps_scorer"]
