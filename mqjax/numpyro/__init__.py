"""Mixtures of quantile functions in numpyro models. Importing this module imports numpyro."""

from mqjax.numpyro._distribution import QuantileDistribution
from mqjax.numpyro._reparam import QuantileReparam
from mqjax.numpyro._transform import QuantileTransform

__all__ = ["QuantileDistribution", "QuantileReparam", "QuantileTransform"]
