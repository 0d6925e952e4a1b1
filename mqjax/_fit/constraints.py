"""Constraints, each as linear inequalities over (loc, *weights)."""

from __future__ import annotations

import abc
from typing import ClassVar, Literal, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mqjax._data.arrays import as_real, require
from mqjax._data.axes import LabelledAxis
from mqjax._data.pairing import batch_axes_in
from mqjax._data.probability import with_complement
from mqjax._distribution import moments
from mqjax._distribution.member import Member, heavy_columns
from mqjax._distribution.mixture import as_l_moment_count, check_tail
from mqjax._numerics.elementary import finite_or_zero
from mqjax._numerics.level import Level
from mqjax._runtime.pytree import Pytree
from mqjax._runtime.types import EitherArray, UserInput
from mqjax.bases import _generic
from mqjax.bases._basis import Basis


class Rows(NamedTuple):
    """lower ≤ matrix @ (loc, *weights, *helpers) ≤ upper. Helpers are further nonnegative variables."""

    matrix: Array  # infinite where a column is
    lower: Array
    upper: Array
    valid: Array | bool = True  # whether traced arguments are in range


class Context(NamedTuple):
    basis: Basis
    dtype: np.dtype
    sample_l_moments: Array | None  # as many as any constraint asks for

    @property
    def member(self) -> Member:
        return Member(self.basis, jnp.zeros((), self.dtype), jnp.ones(len(self.basis), self.dtype))


def _number(value: UserInput, name: str) -> EitherArray:
    array = as_real(value, name)
    if array.ndim == 0:
        require(array, lambda x: ~np.isnan(x), f"{name} must not be NaN; for no bound, leave it out.")
    return array if isinstance(array, jax.Array) else array.astype(np.float64)


class Constraint(Pytree, abc.ABC):
    _per_series: ClassVar[dict[str, int]] = {"lower": 0, "upper": 0}  # fields that may be batched, with their rank
    _passing: ClassVar[tuple[str, ...]] = ("_given_axes",)
    lower: Array
    upper: Array
    _given_axes: tuple[list[LabelledAxis | None], ...] = ()  # the labels that its bounds came with, over the series

    def _keep_labels(self, **given: UserInput) -> None:
        self._set(_given_axes=tuple(batch_axes_in(value, self._per_series[name]) for name, value in given.items()))

    def _set_bounds(self, lower: UserInput, upper: UserInput) -> None:
        name = type(self).__name__
        if lower is None and upper is None:
            raise ValueError(f"{name} needs a bound: pass lower=, upper= or both.")
        self._set(
            lower=_number(-np.inf if lower is None else lower, f"{name}'s lower"),
            upper=_number(np.inf if upper is None else upper, f"{name}'s upper"),
        )
        self._keep_labels(lower=lower, upper=upper)

    @abc.abstractmethod
    def _rows(self, context: Context) -> Rows: ...

    def _one_row(self, columns: Array, valid: Array | bool = True) -> Rows:
        """For a quantity that is loc plus a weighted sum of `columns`."""
        return Rows(jnp.append(1, columns)[None], jnp.atleast_1d(self.lower), jnp.atleast_1d(self.upper), valid)

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in shown.items())})"


class _AtLevel(Constraint):
    """A constraint at one level. `jit` rounds each leaf to the working precision, so 1 − p is a leaf of its own."""

    p: Array
    _complement: Array

    def _set_level(self, p: UserInput) -> None:
        name = f"{type(self).__name__}'s p"
        level = _number(p, name)
        if level.ndim:
            raise ValueError(
                f"{name} must be one level, but has shape {level.shape}. Give one constraint for each level."
            )
        require(level, lambda p: (p >= 0) & (p <= 1), f"{name} is a probability in [0, 1]; divide percents by 100.")
        self._set(p=level, _complement=1 - level)

    def _level(self, dtype: np.dtype, ends: bool) -> tuple[Level, Array]:
        """The level, of shape (1, 1), and whether it is in range: 0 and 1 are if `ends`. If not, it is the median."""
        p, rough = with_complement(self.p, dtype)
        # The complement only adds digits. p carries the derivative, and decides alone if a tree map has moved it.
        stored = lax.stop_gradient(self._complement).astype(dtype)
        precise = stored + (rough - lax.stop_gradient(rough))
        q = jnp.where(jnp.abs(stored - rough) <= jnp.finfo(dtype).eps, precise, rough)
        valid = (p >= 0) & (q >= 0) if ends else (p > 0) & (q > 0)
        pair = (jnp.where(valid, each, 0.5).reshape(1, 1) for each in (p, q))
        return Level.from_pair(*pair), jnp.asarray(valid)


def _column_means(context: Context) -> Array:
    median = Level.from_logit(jnp.zeros((1, 1), context.dtype))
    means = context.basis._integral(median, 1, True) + context.basis._integral(median, 1, False)
    return jnp.where(jnp.logical_or(*heavy_columns(context.member, 1)), jnp.inf, means)


@final
class Quantile(_AtLevel):
    """lower ≤ Q(p) ≤ upper: a bound on the value at risk.

    >>> bound = mq.constraints.Quantile(0.9, lower=12)
    >>> dist = mq.fit([1, 2, 3, 5, 9], bases.Uniform(), constraints=[bound]).dist
    >>> print(f"{dist.quantile(0.9):.2f}")
    12.00
    """

    def __init__(self, p: float, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self._set_level(p)
        self._set_bounds(lower, upper)

    def _rows(self, context: Context) -> Rows:
        level, valid = self._level(context.dtype, ends=True)
        return self._one_row(_generic.values(context.basis, level), valid)


@final
class CVaR(_AtLevel):
    """lower ≤ `dist.cvar(p, tail)` ≤ upper.

    >>> bound = mq.constraints.CVaR(0.9, upper=8)
    >>> dist = mq.fit([1, 2, 3, 5, 9], bases.Uniform(), constraints=[bound]).dist
    >>> print(f"{dist.cvar(0.9):.2f}")
    8.00
    """

    _static: ClassVar[tuple[str, ...]] = ("tail",)
    tail: str

    def __init__(
        self,
        p: float,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        tail: Literal["upper", "lower"] = "upper",
    ) -> None:
        check_tail(tail)
        self._set_level(p)
        require(self.p, lambda p: (p > 0) & (p < 1), "CVaR's p must lie strictly inside (0, 1); use Mean or Support.")
        self._set(tail=tail)
        self._set_bounds(lower, upper)

    def _rows(self, context: Context) -> Rows:
        upper = self.tail == "upper"
        level, inside = self._level(context.dtype, ends=False)
        averages = context.basis._integral(level, 1, upper) / (level.q if upper else level.p)
        return self._one_row(jnp.where(heavy_columns(context.member, 1)[upper], jnp.inf, averages), inside)


@final
class Mean(Constraint):
    """lower ≤ the mean ≤ upper.

    >>> bound = mq.constraints.Mean(lower=5)
    >>> dist = mq.fit([1, 2, 3, 5, 9], bases.Uniform(), constraints=[bound]).dist
    >>> print(f"{dist.mean():.2f}")
    5.00
    """

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self._set_bounds(lower, upper)

    def _rows(self, context: Context) -> Rows:
        return self._one_row(_column_means(context))


@final
class Support(Constraint):
    """lower ≤ Q(0) and Q(1) ≤ upper: the distribution lies inside [lower, upper].

    >>> bound = mq.constraints.Support(lower=0.5)
    >>> dist = mq.fit([1, 2, 3, 5, 9], bases.Uniform(), constraints=[bound]).dist
    >>> print(f"{dist.support()[0]:.2f}")
    0.50
    """

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self._set_bounds(lower, upper)

    def _rows(self, context: Context) -> Rows:
        matrix = jnp.stack([jnp.append(1, end) for end in context.basis._ends(context.dtype)])
        return Rows(matrix, jnp.append(self.lower, -jnp.inf), jnp.append(jnp.inf, self.upper))

    def _snap(self, member: Member, slack: Array) -> Member:
        """Move an end that is within `slack` of its bound onto it: a value at the bound must have a density."""
        fixed, lower, upper = lax.stop_gradient((member, self.lower, self.upper))
        first, last = fixed.end_offsets()
        meets_lower = jnp.abs(fixed.loc + first - lower) <= slack
        meets_upper = jnp.abs(fixed.loc + last - upper) <= slack
        meets_both = meets_lower & meets_upper & (last > first)

        width = jnp.where(meets_both, last - first, 1)
        stretch = jnp.where(meets_both, finite_or_zero(upper - lower) / width, 1)
        loc = jnp.select([meets_lower, meets_upper], [lower - stretch * first, upper - last], fixed.loc)
        loc = loc.astype(member.dtype) + (member.loc - fixed.loc)  # adds 0, with the derivative of the solver's loc
        return Member(member.basis, loc, member.weights * stretch.astype(member.dtype))


@final
class LMoments(Constraint):
    """The first `order` L-moments differ from the sample's by at most `tolerance`, summed in absolute value.

    >>> bound = mq.constraints.LMoments(2, tolerance=0)
    >>> dist = mq.fit([1, 2, 3, 5, 9], bases.Uniform(), constraints=[bound]).dist
    >>> print(f"{dist.l_moments(2)[1]:.2f}")
    1.90
    """

    _static: ClassVar[tuple[str, ...]] = ("order",)
    _per_series: ClassVar[dict[str, int]] = {"tolerance": 0}
    order: int
    tolerance: Array

    def __init__(self, order: int, tolerance: ArrayLike) -> None:
        bound = _number(tolerance, "LMoments' tolerance")
        require(bound, lambda x: ~(x < 0), "LMoments' tolerance must be nonnegative.")
        self._set(order=as_l_moment_count(order), tolerance=bound)
        self._keep_labels(tolerance=tolerance)

    def _rows(self, context: Context) -> Rows:
        # Each error is at most its helper in absolute value, and the helpers add up to at most the tolerance.
        heavy = jnp.logical_or(*heavy_columns(context.member, 1))
        columns = jnp.where(heavy, jnp.inf, moments.column_l_moments(context.member, self.order)).T
        identity = jnp.eye(self.order, dtype=context.dtype)
        model = jnp.concatenate([identity[:, :1], columns], axis=1)
        total = jnp.concatenate([jnp.zeros_like(model[0]), identity.sum(0)])
        matrix = jnp.vstack([jnp.hstack([model, identity]), jnp.hstack([model, -identity]), total])

        assert context.sample_l_moments is not None
        sample = context.sample_l_moments[: self.order]
        free = jnp.full(self.order, jnp.inf, context.dtype)
        is_off = self.tolerance == jnp.inf
        lower = jnp.concatenate([jnp.where(is_off, -jnp.inf, sample), -free, -free[:1]])
        upper = jnp.concatenate([free, jnp.where(is_off, jnp.inf, sample)])
        return Rows(matrix, lower, jnp.append(upper, self.tolerance))


@final
class Linear(Constraint):
    """Bounds on `matrix @ (loc, *weights)`.

    `matrix` is one row, or has shape (rows, 1 + len(basis)). For several rows, the last axis of each bound is rows.

    >>> bound = mq.constraints.Linear([[0, 1]], upper=3)  # on (loc, weight)
    >>> dist = mq.fit([1, 2, 3, 5, 9], bases.Uniform(), constraints=[bound]).dist
    >>> print(f"{dist.weights[0]:.2f}")
    3.00
    """

    _per_series: ClassVar[dict[str, int]] = {"lower": 1, "upper": 1}
    matrix: Array

    def __init__(self, matrix: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        rows = _number(matrix, "Linear's matrix")
        if rows.ndim not in (1, 2) or rows.size == 0:
            raise ValueError(f"Linear's matrix must be one row or a stack of rows, but has shape {rows.shape}.")
        require(rows, np.isfinite, "Linear's matrix must be finite.")
        self._set(matrix=rows.reshape(-1, rows.shape[-1]))
        self._set_bounds(lower, upper)
        for name in ("lower", "upper"):
            bound = getattr(self, name)
            bound = bound[..., None] if rows.ndim == 1 or bound.ndim == 0 else bound
            if bound.shape[-1] not in (1, len(self.matrix)):
                raise ValueError(
                    f"Linear's {name} has shape {bound.shape}, but its last axis must be the matrix's "
                    f"{len(self.matrix)} rows. For one bound a series, add an axis: {name}[:, None]."
                )
            self._set(**{name: bound})

    def _rows(self, context: Context) -> Rows:
        if self.matrix.shape[1] != 1 + len(context.basis):
            raise ValueError(
                f"Linear's matrix needs {1 + len(context.basis)} columns, one for loc and one for each weight, but "
                f"has {self.matrix.shape[1]}."
            )
        lower, upper = (jnp.broadcast_to(bound, len(self.matrix)) for bound in (self.lower, self.upper))
        return Rows(self.matrix, lower, upper, jnp.isfinite(self.matrix).all())


class Inequalities(NamedTuple):
    """matrix @ (loc, *weights, *helpers) ≥ bounds."""

    matrix: Array
    bounds: Array  # −inf where there is none
    usable: Array  # the columns that no bound rules out by being infinite
    valid: Array
    missing: Array  # whether a bound is NaN
    impossible: Array  # whether a bound is on the wrong side of infinity, or of its partner


def inequalities(constraints: tuple[Constraint, ...], context: Context) -> Inequalities:
    blocks = [constraint._rows(context) for constraint in constraints]
    size = 1 + len(context.basis)
    own = jnp.concatenate([block.matrix[:, :size] for block in blocks]).astype(context.dtype)
    helpers = jax.scipy.linalg.block_diag(*(block.matrix[:, size:].astype(context.dtype) for block in blocks))
    lower = jnp.concatenate([block.lower for block in blocks]).astype(context.dtype)
    upper = jnp.concatenate([block.upper for block in blocks]).astype(context.dtype)

    is_bounded = jnp.isfinite(lower) | jnp.isfinite(upper)
    is_ruled_out = (is_bounded[:, None] & ~jnp.isfinite(own[:, 1:])).any(0)
    matrix = finite_or_zero(jnp.concatenate([own, helpers], axis=1))
    bounds = jnp.concatenate([lower, -upper])
    return Inequalities(
        matrix=jnp.concatenate([matrix, -matrix]),
        bounds=jnp.where(jnp.isfinite(bounds), bounds, -jnp.inf),
        usable=~is_ruled_out,
        valid=jnp.array([block.valid for block in blocks]).all(),
        missing=jnp.isnan(bounds).any(),
        impossible=(bounds == jnp.inf).any() | (lower > upper).any(),
    )
