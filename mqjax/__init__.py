"""Fit and use univariate distributions as mixtures of quantile functions, in JAX."""

from mqjax import bases, constraints, losses, nn, plot
from mqjax._autofit.api import autofit
from mqjax._conditional.api import fit_conditional
from mqjax._conditional.automatic import autofit_conditional
from mqjax._conditional.model import ConditionalFit
from mqjax._data.groups import grouped
from mqjax._diagnostics.resampling import bootstrap, cross_validate, goodness_of_fit
from mqjax._diagnostics.sample_l_moments import sample_l_moments
from mqjax._diagnostics.scores import scores
from mqjax._diagnostics.uncertainty import covariance, quantile_interval
from mqjax._distribution.barycenter import barycenter
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.pooling import mix
from mqjax._distribution.totals import total
from mqjax._distribution.transport import wasserstein
from mqjax._fit.api import fit, fit_quantiles, lasso_path
from mqjax._fit.result import Fit
from mqjax._refine.api import refine
from mqjax._runtime.warning import FitWarning
from mqjax._scale.chunks import stream
from mqjax._scale.devices import shard
from mqjax._scale.joining import concatenate
from mqjax._scale.mapping import quantile_map
from mqjax._sketch.api import Sketch
from mqjax._solvers.options import Solver
from mqjax._solvers.status import Status
from mqjax._stated.api import autofit_histogram, autofit_quantiles
from mqjax._storage.api import load, save
from mqjax._storage.states import from_state

__version__ = "0.2.0"

__all__ = [
    "ConditionalFit",
    "Fit",
    "FitWarning",
    "MixtureQuantile",
    "Sketch",
    "Solver",
    "Status",
    "autofit",
    "autofit_conditional",
    "autofit_histogram",
    "autofit_quantiles",
    "barycenter",
    "bases",
    "bootstrap",
    "concatenate",
    "constraints",
    "covariance",
    "cross_validate",
    "fit",
    "fit_conditional",
    "fit_quantiles",
    "from_state",
    "goodness_of_fit",
    "grouped",
    "lasso_path",
    "load",
    "losses",
    "mix",
    "nn",
    "plot",
    "quantile_interval",
    "quantile_map",
    "refine",
    "sample_l_moments",
    "save",
    "scores",
    "shard",
    "stream",
    "total",
    "wasserstein",
]
