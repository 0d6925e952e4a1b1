"""Convex losses of one residual."""

from __future__ import annotations

import abc
import dataclasses
import math
import numbers
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class ResidualSplit(NamedTuple):
    """A loss in the form that the interior-point method takes. The loss of r is the least of

        cost · (over^power + under^power) + e² / (2 · softness)

    for r = over − under + e, with over and under nonnegative. A softness of 0 means that e is 0.
    """

    cost: float
    power: float
    softness: float


class Loss(abc.ABC):
    """A convex, even function of a residual, which `fit` measures in IQRs. Losses are constants to JAX."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @abc.abstractmethod
    def __call__(self, residual: ArrayLike) -> Array: ...

    @property
    @abc.abstractmethod
    def _split(self) -> ResidualSplit:
        """The loss, as a sum of smooth costs of the parts of a residual."""


@final
@dataclasses.dataclass(frozen=True)
class Squared(Loss):
    """r².

    >>> print(mq.losses.Squared()(jnp.array([-2.0, 0.5])))
    [4.   0.25]
    """

    def __call__(self, residual: ArrayLike) -> Array:
        return jnp.square(residual)

    @property
    def _split(self) -> ResidualSplit:
        return ResidualSplit(cost=1.0, power=2.0, softness=0.0)


@final
@dataclasses.dataclass(frozen=True)
class Absolute(Loss):
    """|r|.

    >>> print(mq.losses.Absolute()(jnp.array([-2.0, 0.5])))
    [2.  0.5]
    """

    def __call__(self, residual: ArrayLike) -> Array:
        return jnp.abs(residual)

    @property
    def _split(self) -> ResidualSplit:
        return ResidualSplit(cost=1.0, power=1.0, softness=0.0)


@final
@dataclasses.dataclass(frozen=True)
class Power(Loss):
    """|r|^q, for q ≥ 1.

    >>> print(mq.losses.Power(3)(jnp.array([-2.0, 0.5])))
    [8.    0.125]
    """

    q: float

    def __post_init__(self) -> None:
        if not (isinstance(self.q, numbers.Real) and 1 <= self.q < math.inf):
            raise ValueError(f"Power's q must be a plain, finite number of at least 1 (convexity), but got {self.q!r}.")

    def __call__(self, residual: ArrayLike) -> Array:
        return jnp.abs(residual) ** float(self.q)

    @property
    def _split(self) -> ResidualSplit:
        return ResidualSplit(cost=1.0, power=float(self.q), softness=0.0)


@final
@dataclasses.dataclass(frozen=True)
class Huber(Loss):
    """r² up to |r| = `delta` IQRs, and delta · (2|r| − delta) beyond.

    >>> print(mq.losses.Huber(1)(jnp.array([-2.0, 0.5])))
    [3.   0.25]
    """

    delta: float

    def __post_init__(self) -> None:
        if not (isinstance(self.delta, numbers.Real) and 0 < self.delta < math.inf):
            raise ValueError(f"Huber's delta must be a plain, positive, finite number, but got {self.delta!r}.")

    def __call__(self, residual: ArrayLike) -> Array:
        inner = jnp.clip(residual, -float(self.delta), float(self.delta))
        return inner * (2 * residual - inner)

    @property
    def _split(self) -> ResidualSplit:
        return ResidualSplit(cost=2 * float(self.delta), power=1.0, softness=0.5)


def is_squared(loss: Loss) -> bool:
    """Whether the loss is r², under any name: `Power(2)` is too."""
    return loss._split == ResidualSplit(cost=1, power=2, softness=0)


def is_absolute(loss: Loss) -> bool:
    """Whether the loss is |r|, under any name: `Power(1)` is too."""
    return loss._split == ResidualSplit(cost=1, power=1, softness=0)
