"""What every form of a distribution gives. The methods of `MixtureQuantile` are written once, on this protocol."""

from __future__ import annotations

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mqjax._distribution.member import Member
from mqjax._numerics.position import Position
from mqjax._runtime.pytree import Pytree
from mqjax.bases._basis import OneColumn


class Atoms(NamedTuple):
    """A table of fixed length. An entry of mass 0 is empty, and several entries may share out one atom."""

    values: Array
    masses: Array


class Gaps(NamedTuple):
    """The open intervals inside the support that have no probability. An entry whose ends are equal is empty."""

    lower: Array
    upper: Array


class Form(Pytree, abc.ABC):
    """One distribution, with no batch axes.

    Its quantiles, slopes and integrals are sums over the columns of its `member`, whatever the form. A form adds what
    no such sum gives: the level of a value, the atoms and the gaps.
    """

    member: Member

    @abc.abstractmethod
    def locate(self, x: Array, slack: Array | None = None) -> Position:
        """Where each of a vector x lies, with derivatives. An x within its `slack` of an atom or an end is on it."""

    @abc.abstractmethod
    def atoms(self) -> Atoms:
        """All of them, unless they are without number. It then lists at least those of mass over 0.001."""

    @abc.abstractmethod
    def gaps(self) -> Gaps:
        """All of them, except those between whole numbers that come from rounding."""

    def is_whole(self) -> Array | bool:
        """Whether every value is known to be a whole number. A plain False says so for any parameters."""
        return False


class ColumnWithForm(OneColumn):
    """A distribution that serves as a column, and brings its own form."""

    @abc.abstractmethod
    def form(self, dtype: DTypeLike) -> Form: ...

    def closed_crps(self, x: Array) -> Array | None:
        """The CRPS of each of a vector x, if it has a closed form of its own."""
        return None

    @property
    def is_rounded(self) -> bool:
        """Whether it may have atoms without number, which no search of a sum of columns could find."""
        return False


def no_gaps(dtype: DTypeLike) -> Gaps:
    return Gaps(jnp.zeros(0, dtype), jnp.zeros(0, dtype))


def alone(column: OneColumn, dtype: DTypeLike) -> Member:
    """The member whose quantile function is this column."""
    return Member(column, jnp.zeros((), dtype), jnp.ones(1, dtype))
