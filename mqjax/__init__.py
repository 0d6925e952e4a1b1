"""Fit and use univariate distributions as mixtures of quantile functions, in JAX."""

from mqjax import bases, constraints, losses
from mqjax._distribution.l_moments import sample_l_moments
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.transport import barycenter, wasserstein
from mqjax._fitting.api import fit, fit_quantiles, lasso_path
from mqjax._fitting.result import Fit, FitWarning
from mqjax._solvers.options import Solver
from mqjax._solvers.status import Status

__all__ = [
    "Fit",
    "FitWarning",
    "MixtureQuantile",
    "Solver",
    "Status",
    "barycenter",
    "bases",
    "constraints",
    "fit",
    "fit_quantiles",
    "lasso_path",
    "losses",
    "sample_l_moments",
    "wasserstein",
]
