"""Distributions as the output layer of any JAX model, and losses to train them with."""

from mqjax.nn._flax import register_for_tables as _register_for_tables
from mqjax.nn._head import Head
from mqjax.nn._losses import crps_loss, nll_loss, pinball_loss, wasserstein_loss
from mqjax.nn._raw import to_distribution, to_raw

__all__ = ["Head", "crps_loss", "nll_loss", "pinball_loss", "to_distribution", "to_raw", "wasserstein_loss"]

_register_for_tables()
