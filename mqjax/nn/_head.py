"""A linear layer from features to a distribution."""

from __future__ import annotations

import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mqjax._data.arrays import as_count, as_real, to_jax
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.pytree import Pytree
from mqjax._runtime.types import UserInput
from mqjax.bases._basis import Basis
from mqjax.nn._raw import to_distribution, to_raw


@final
class Head(Pytree):
    """Features in, distribution out: `center + scale · to_distribution(features @ kernel + bias, basis)`.

    It is a pytree whose leaves are `kernel`, `bias` and any JAX arrays in the basis, so optax trains it as it is.
    The kernel starts at zero, so a new head predicts `start` for every input, and needs no random key.

    Args:
        in_features: The length of the features' last axis.
        start: A basis, or a distribution to start from, such as a fit to all the targets. A batch of distributions
            gives that many outputs for each input, one for each forecast horizon, say.
        center, scale: The targets' rough location and spread, as plain numbers, which training leaves alone. They
            let one learning rate serve for data in any units.

    >>> head = mq.nn.Head(4, bases.Normal() + bases.ISpline(2))
    >>> head(jnp.ones((10, 4))).batch_shape
    (10,)
    """

    _static: ClassVar[tuple[str, ...]] = ("center", "scale")
    basis: Basis
    kernel: Array  # (in_features, *outputs, 1 + columns)
    bias: Array  # (*outputs, 1 + columns)
    center: float
    scale: float

    @with_defaults
    def __init__(
        self, in_features: int, start: Basis | MixtureQuantile, *, center: float = 0.0, scale: float = 1.0
    ) -> None:
        count = as_count(in_features, "in_features", 1)
        center = _as_number(center, "center")
        scale = _as_number(scale, "scale")
        if scale <= 0:
            raise ValueError(f"scale must be positive, such as the targets' interquartile range, but got {scale}.")
        if isinstance(start, Basis):
            basis = start
            bias = jnp.zeros((*start.batch_shape, 1 + len(start)))
        else:
            check_distribution(start, "start, unless it is a basis,")
            basis = start.basis
            standardised = MixtureQuantile(basis, (start.loc - center) / scale, start.weights / scale)
            bias = to_raw(standardised)
        kernel = jnp.zeros((count, *bias.shape), bias.dtype)
        self._set(basis=basis, kernel=kernel, bias=bias, center=center, scale=scale)

    @with_defaults
    def __call__(self, features: ArrayLike) -> MixtureQuantile:
        """A distribution of batch shape `features.shape[:-1] + start.batch_shape`. NaN features give a NaN member."""
        values = to_jax(as_real(features, "features"))
        if values.shape[-1:] != self.kernel.shape[:1]:
            raise ValueError(
                f"features needs in_features = {len(self.kernel)} values on its last axis, but has shape "
                f"{values.shape}. For a single feature, pass x[..., None]."
            )
        # A NaN feature would otherwise reach the kernel's gradient, even from a row that the loss masks.
        valid = jnp.isfinite(values).all(-1, keepdims=True)
        raw = jnp.tensordot(jnp.where(valid, values, 0), self.kernel, axes=1) + self.bias
        valid = valid.reshape(values.shape[:-1] + (1,) * self.bias.ndim)
        unit = to_distribution(jnp.where(valid, raw, jnp.nan), self.basis)
        return MixtureQuantile(self.basis, self.center + self.scale * unit.loc, self.scale * unit.weights)

    def __repr__(self) -> str:
        shape = getattr(self.kernel, "shape", self.kernel)  # a tree map may have put anything in the leaf
        return f"Head({self.basis!r}, kernel={shape}, center={self.center:g}, scale={self.scale:g})"


def _as_number(value: UserInput, name: str) -> float:
    array = as_real(value, name)
    if isinstance(array, jax.core.Tracer) or array.ndim:
        raise TypeError(f"{name} must be one plain number, known before tracing, but got {value!r}.")
    if not math.isfinite(array):
        raise ValueError(f"{name} must be finite, but got {value}.")
    return float(array)
