"""Basis quantile functions. Join them with `+`, select columns with `[...]`, and evaluate them by calling.

Parameters broadcast together, and their last axis is columns. Python and NumPy numbers are constants. JAX arrays are
differentiable pytree leaves, and their leading axes make a batch of bases.

>>> basis = bases.Normal() + bases.StudentT([3, 10]) + bases.ISpline(knots=5)
>>> len(basis), basis([0.1, 0.5]).shape
(11, (2, 11))
"""

from mqjax.bases._basis import Basis
from mqjax.bases._custom import Custom
from mqjax.bases._family import grid
from mqjax.bases._one_sided import GB2, Exponential, Gamma, GeneralizedPareto, LogNormal, Uniform, Weibull
from mqjax.bases._spline import ISpline
from mqjax.bases._tails import LowerTail, UpperTail
from mqjax.bases._two_sided import GEV, Laplace, Logistic, Normal, SkewT, StudentT

__all__ = [
    "GB2",
    "GEV",
    "Basis",
    "Custom",
    "Exponential",
    "Gamma",
    "GeneralizedPareto",
    "ISpline",
    "Laplace",
    "LogNormal",
    "Logistic",
    "LowerTail",
    "Normal",
    "SkewT",
    "StudentT",
    "Uniform",
    "UpperTail",
    "Weibull",
    "grid",
]
