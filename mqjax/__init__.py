from mqjax import bases
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.transport import barycenter, wasserstein
