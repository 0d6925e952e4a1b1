"""Convex losses of one residual."""

from __future__ import annotations

import abc
import dataclasses
import math
import numbers
from typing import Any, final

import jax
import jax.numpy as jnp
from jax import Array


class Loss(abc.ABC):
    """A convex, even function of a residual, which `fit` measures in IQRs. Losses are constants to JAX."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @abc.abstractmethod
    def __call__(self, residual: Any) -> Array: ...

    @property
    @abc.abstractmethod
    def _split(self) -> tuple[float, float, float]:
        """(c, q, κ) such that the loss is the least of c·uᑫ + c·vᑫ + e² / 2κ over r = u − v + e with u, v ≥ 0."""


@final
@dataclasses.dataclass(frozen=True)
class Squared(Loss):
    """r²."""

    def __call__(self, residual: Any) -> Array:
        return jnp.square(residual)

    @property
    def _split(self) -> tuple[float, float, float]:
        return 1.0, 2.0, 0.0


@final
@dataclasses.dataclass(frozen=True)
class Absolute(Loss):
    """|r|."""

    def __call__(self, residual: Any) -> Array:
        return jnp.abs(residual)

    @property
    def _split(self) -> tuple[float, float, float]:
        return 1.0, 1.0, 0.0


@final
@dataclasses.dataclass(frozen=True)
class Power(Loss):
    """|r|^q, for q ≥ 1."""

    q: float

    def __post_init__(self) -> None:
        if not (isinstance(self.q, numbers.Real) and 1 <= self.q < math.inf):
            raise ValueError(f"Power's q must be a plain, finite number of at least 1 (convexity), but got {self.q!r}.")

    def __call__(self, residual: Any) -> Array:
        return jnp.abs(residual) ** float(self.q)

    @property
    def _split(self) -> tuple[float, float, float]:
        return 1.0, float(self.q), 0.0


@final
@dataclasses.dataclass(frozen=True)
class Huber(Loss):
    """r² up to |r| = `delta` IQRs, and delta · (2|r| − delta) beyond."""

    delta: float

    def __post_init__(self) -> None:
        if not (isinstance(self.delta, numbers.Real) and 0 < self.delta < math.inf):
            raise ValueError(f"Huber's delta must be a plain, positive, finite number, but got {self.delta!r}.")

    def __call__(self, residual: Any) -> Array:
        inner = jnp.clip(residual, -float(self.delta), float(self.delta))
        return inner * (2 * residual - inner)

    @property
    def _split(self) -> tuple[float, float, float]:
        return 2 * float(self.delta), 1.0, 0.5


def is_squared(loss: Loss) -> bool:
    return loss._split == (1, 2, 0)


def is_absolute(loss: Loss) -> bool:
    return loss._split == (1, 1, 0)
