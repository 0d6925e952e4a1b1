"""The quantile function as a numpyro transform."""

from __future__ import annotations

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import Shape, Tree
from mqjax.numpyro._distribution import QuantileDistribution


@final
class QuantileTransform(Transform):
    """p ↦ Q(p), from the unit interval onto the support of `dist`. Its inverse is the CDF.

    It is a bijection unless Q has a flat stretch or a jump.

    >>> from mqjax.numpyro import QuantileTransform
    >>> print(QuantileTransform(mq.MixtureQuantile(bases.Uniform(), loc=0.0, weights=2.0))(0.25))
    1.0
    """

    def __init__(self, dist: MixtureQuantile) -> None:
        check_distribution(dist, "dist")
        self.dist = dist

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.unit_interval

    @property
    def codomain(self) -> constraints.Constraint:
        return QuantileDistribution(self.dist, validate_args=False)._range()

    @property
    def sign(self) -> int:
        return 1

    def __call__(self, x: ArrayLike) -> Array:
        return self.dist.icdf(x)

    def _inverse(self, y: ArrayLike) -> Array:
        return self.dist.cdf(y)

    def log_abs_det_jacobian(self, x: ArrayLike, y: ArrayLike, intermediates: Tree = None) -> Array:
        # From y, since the x of a value far in the upper tail, or outside the support, has been rounded to 1.
        return -QuantileDistribution(self.dist, validate_args=False).log_prob(y)

    def forward_shape(self, shape: Shape) -> Shape:
        return np.broadcast_shapes(shape, self.dist.batch_shape)

    def inverse_shape(self, shape: Shape) -> Shape:
        return self.forward_shape(shape)

    def tree_flatten(self) -> tuple[tuple[MixtureQuantile], tuple[tuple[str], dict[str, object]]]:
        """The children, and then their names and the static fields, as numpyro's `tree_unflatten` reads them."""
        return (self.dist,), (("dist",), {})

    def eq(self, other: object, static: bool = False) -> bool | Array:
        """Whether the two are equal: a traced answer for traced leaves, or with `static` whether they are the same."""
        if not isinstance(other, QuantileTransform):
            return False
        structure: object = jax.tree.structure(self.dist)
        if structure != jax.tree.structure(other.dist):
            return False
        pairs = list(zip(jax.tree.leaves(self.dist), jax.tree.leaves(other.dist), strict=True))
        if not is_traced(pairs):
            return all(np.array_equal(*pair) for pair in pairs)
        if static:
            return all(mine is theirs for mine, theirs in pairs)
        return jnp.stack([jnp.array_equal(*pair) for pair in pairs]).all()
