"""Constraints for `fit(..., constraints=[...])`.

Bounds are in the data's units. Each is a number, or an array with one value a series, and may be infinite. A column
that is infinite in a bounded quantity, such as a Cauchy column in a mean, is kept at zero.
"""

from mqjax._fit.constraints import CVaR, Linear, LMoments, Mean, Quantile, Support

__all__ = ["CVaR", "LMoments", "Linear", "Mean", "Quantile", "Support"]
