"""Losses for `fit(..., loss=)`. Each is a function of one residual, measured in IQRs of its series."""

from mqjax._solvers.losses import Absolute, Huber, Power, Squared

__all__ = ["Absolute", "Huber", "Power", "Squared"]
