"""The public distribution: argument handling and broadcasting around the formulas for one member."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import ClassVar, Literal, final

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from mqjax._data.arrays import as_count, as_real, private, require
from mqjax._data.labels import Labels
from mqjax._data.pairing import axes_in, check_axes, check_paired
from mqjax._data.probability import argument_dtype, probability_pair
from mqjax._distribution import lifting, maps, moments, pointwise
from mqjax._distribution.formulas import OfLevel, OfValue
from mqjax._distribution.frozen import Frozen
from mqjax._distribution.indexing import Indexed, index_labelled
from mqjax._distribution.mapped import Mapped
from mqjax._distribution.member import Member
from mqjax._distribution.terms import terms
from mqjax._numerics.level import Level
from mqjax._runtime import eager
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import where_data_lie
from mqjax._runtime.libraries import module_of
from mqjax._runtime.light import as_jax, numpy_or_compiled
from mqjax._runtime.pytree import Pytree, is_traced
from mqjax._runtime.types import EitherArray, Shape, UserInput
from mqjax.bases._basis import Basis, broadcast_basis, check_basis
from mqjax.bases._reflected import Reflected, reflected
from mqjax.bases._spline import ISpline

# A fit on a large dictionary uses few of its columns. Above this many, unused ones are dropped before evaluating.
# A spline's don't count, since they are evaluated as one.
_PRUNE_ABOVE = 128
_MOST_L_MOMENTS = 12  # higher ones can't be computed accurately
# To fit on a line, a repr shows this many terms, and a spline as one if more than this many of its columns are in use.
_MOST_TERMS_SHOWN = 6
_MOST_SPLINE_TERMS_SHOWN = 3


@final
class MixtureQuantile(Pytree, Indexed):
    """The distribution whose quantile function is Q(p) = loc + Σ weights[i] · basis_i(p), with weights ≥ 0.

    `loc` has shape `batch_shape` and `weights` has `batch_shape + (len(basis),)`; they are broadcast to it. A member
    with NaN parameters, as a failed fit has, gives NaN and leaves the rest of its batch alone.

    >>> dist = mq.MixtureQuantile(bases.Uniform(), loc=0.0, weights=[2.0])
    >>> print(dist.quantile([0.25, 1.0]), dist.cdf(2.0))
    [1. 4.] 0.5
    """

    _passing: ClassVar[tuple[str, ...]] = ("_labels",)  # so that gradients and optimisers see only the parameters
    basis: Basis
    loc: Array
    weights: Array
    _labels: Labels | None = None

    def __init__(self, basis: Basis, loc: ArrayLike, weights: ArrayLike) -> None:
        check_axes(axes_in(loc), axes_in(weights)[:-1], "weights", "loc")
        location = as_real(loc, "loc")
        coefficients = as_real(weights, "weights")
        self._set(**vars(unchecked_mixture(basis, loc, weights)))
        # NaN is allowed, since it marks a failed fit.
        require(location, lambda x: abs(x) != np.inf, "loc must be finite.")
        require(coefficients, lambda w: ~((w < 0) | (w == np.inf)), "weights must be finite and nonnegative.")

    @property
    def batch_shape(self) -> Shape:
        return Member(self.basis, self.loc, self.weights).batch_shape

    @property
    def labels(self) -> UserInput:
        """Those of the fit that it came from, or None. Indexing and arithmetic keep them, and `jit` leaves them behind.

        >>> print((2 * mq.autofit({"a": [1, 2, 4], "b": [0, 5, 6]}).dist).labels)
        ['a' 'b']
        """
        return None if self._labels is None else self._labels.read()

    def _labelled(self, labels: Labels | None) -> MixtureQuantile:
        if labels is self._labels:
            return self
        return self._replace() if labels is None else self._replace(_labels=labels)

    def _labelled_like(self, source: MixtureQuantile) -> MixtureQuantile:
        """With the labels of a batch that broadcasts to this one."""
        labels = source._labels
        if labels is not None and labels.positions.shape != self.batch_shape:
            labels = labels._replace(positions=as_jax(labels.positions, self.batch_shape))
        return self._labelled(labels)

    def to_scipy(self) -> Frozen:
        """An object with the methods of a frozen SciPy distribution, such as `ppf`, `rvs` and `interval`.

        >>> print(f"{mq.MixtureQuantile(bases.Normal(), 0.0, 1.349).to_scipy().ppf(0.975):.2f}")
        1.96
        """
        return Frozen(self)

    @property
    def _shape(self) -> Shape:
        return self.batch_shape

    @where_data_lie
    def _at(self, index: UserInput) -> MixtureQuantile:
        whole = self._replace(**Member(self.basis, self.loc, self.weights).whole()._asdict())
        dist, labels = index_labelled(whole, self._labels, self.batch_shape, index)
        return dist._labelled(labels)

    def __iter__(self) -> Iterator[MixtureQuantile]:
        if not self.batch_shape:
            raise TypeError("This is a single distribution, not a batch, so it can't be iterated over.")
        return (self._at(n) for n in range(self.batch_shape[0]))

    def __repr__(self) -> str:
        if not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self)):
            return f"MixtureQuantile(loc={self.loc!r}, weights={self.weights!r})"
        if self.batch_shape or is_traced(self):
            return f"MixtureQuantile({self.basis!r}, batch_shape={self.batch_shape}, dtype={self.loc.dtype})"
        return f"MixtureQuantile({_written_out(self)})"

    # Arithmetic. Numbers broadcast against the batch. NumPy and pandas are told to leave it to these methods.

    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __add__(self, shift: ArrayLike) -> MixtureQuantile:
        return self._affine(shift, 1)

    def __sub__(self, shift: ArrayLike) -> MixtureQuantile:
        return self._affine(-self._operand(shift), 1)

    def __rsub__(self, shift: ArrayLike) -> MixtureQuantile:
        return self._affine(shift, -1)

    def __mul__(self, factor: ArrayLike) -> MixtureQuantile:
        return self._affine(0, factor)

    def __truediv__(self, divisor: ArrayLike) -> MixtureQuantile:
        number = self._operand(divisor)
        require(number, lambda c: c != 0, "A distribution can't be divided by zero.")
        return self._affine(0, 1 / number)

    def __neg__(self) -> MixtureQuantile:
        return self._affine(0, -1)

    def __pos__(self) -> MixtureQuantile:
        return self

    __radd__ = __add__
    __rmul__ = __mul__

    def exp(self) -> MixtureQuantile:
        """The distribution of exp(X). A power tail of X, such as every open tail of `autofit`, leaves it no mean.

        >>> print(f"{mq.MixtureQuantile(bases.Normal(), 0.0, 1.349).exp().mean():.3f}")
        1.649
        """
        return self._mapped(maps.Exp())

    @where_data_lie
    def clip(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> MixtureQuantile:
        """The distribution of X held between two bounds, each of which becomes an atom. None leaves a side open.

        >>> print(f"{mq.MixtureQuantile(bases.Normal(), 1.0, 2.698).clip(lower=0).cdf(0):.3f}")
        0.309
        """
        check_paired(self._labels, lower, "lower")
        check_paired(self._labels, upper, "upper")
        check_paired(lower, upper, "upper", "lower")
        low = as_real(-np.inf if lower is None else lower, "lower")
        high = as_real(np.inf if upper is None else upper, "upper")
        broadcast_shapes(lower=low.shape, upper=high.shape, batch_shape=self.batch_shape)
        require(low, lambda low: low != np.inf, "lower must be finite, or None for an open side.")
        require(high, lambda high: high != -np.inf, "upper must be finite, or None for an open side.")
        if not is_traced((low, high)) and (np.asarray(low) > np.asarray(high)).any():
            raise ValueError("lower must not exceed upper; are they swapped?")
        low, high = (as_jax(bound[..., None], dtype=self.weights.dtype) for bound in (low, high))
        return self._mapped(maps.Clip(None if lower is None else low, None if upper is None else high))

    def round(self) -> MixtureQuantile:
        """The distribution of X rounded to the nearest integer, with halves to the even one. `log_prob` is a log mass.

        >>> print(mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).round().pdf([0, 1, 1.5]).round(3))
        [0.125 0.25  0.   ]
        """
        return self._mapped(maps.Round())

    def _operand(self, number: UserInput) -> EitherArray:
        if isinstance(number, MixtureQuantile):
            raise TypeError(
                "Arithmetic between two distributions would hide how they depend on each other. For a sum, use "
                "mq.total([first, second], dependence=...); for a pool, mq.mix."
            )
        check_paired(self._labels, number, "The other operand")
        array = as_real(number, "The other operand")
        if eager.is_on_host(array):  # so that the steps before the product compile nothing
            array = np.asarray(array)
        require(array, lambda c: ~np.isinf(c), "A distribution can only be shifted or scaled by a finite number.")
        return array.astype(argument_dtype(number, jax.tree.leaves(self)))

    @where_data_lie
    def _affine(self, shift: UserInput, factor: UserInput) -> MixtureQuantile:
        shift = private(self._operand(shift))
        factor = private(self._operand(factor))
        broadcast_shapes(batch_shape=self.batch_shape, operand=np.broadcast_shapes(shift.shape, factor.shape))
        basis = reflected(self.basis, factor < 0)
        loc, weights = _shifted_and_scaled(self.loc, self.weights, shift, factor)
        return unchecked_mixture(basis, loc, weights)._labelled_like(self)

    @where_data_lie
    def _mapped(self, mapping: maps.Map) -> MixtureQuantile:
        column = Mapped(self._member(), mapping)
        return of_column(column, column.weights.dtype, _has_parameters(self.loc, self.weights))._labelled_like(self)

    # Every level for every member: p.shape + batch_shape.

    def quantile(self, p: ArrayLike) -> Array:
        """Q(p), with shape `p.shape + batch_shape`.

        >>> print(mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).quantile([0.25, 0.5]).round(2))
        [1. 2.]
        """
        return self._at_every_level(OfLevel(pointwise.quantile), p, "p")

    def cvar(self, p: ArrayLike, tail: Literal["upper", "lower"] = "upper") -> Array:
        """The mean of Q over (p, 1), or over (0, p) if `tail="lower"`, with shape `p.shape + batch_shape`.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).cvar(0.5):.2f}")
        3.00
        """
        check_tail(tail)
        formula = pointwise.upper_cvar if tail == "upper" else pointwise.lower_cvar
        return self._at_every_level(OfLevel(formula, integrates=True), p, "p")

    def expectile(self, tau: ArrayLike) -> Array:
        """The x with τ E(X − x)₊ = (1 − τ) E(x − X)₊, with shape `tau.shape + batch_shape`.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).expectile(0.9):.2f}")
        3.00
        """
        return self._at_every_level(OfLevel(pointwise.expectile, integrates=True), tau, "tau")

    # The argument broadcasts against batch_shape.

    def icdf(self, p: ArrayLike) -> Array:
        """Q(p), broadcast against the batch. NaN outside [0, 1].

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).icdf(0.25):.2f}")
        1.00
        """
        return self._at_level(pointwise.quantile, *self._pair(p, "p"))

    def isf(self, q: ArrayLike) -> Array:
        """Q(1 − q), accurate however small q is.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).isf(0.25):.2f}")
        3.00
        """
        above, below = self._pair(q, "q")
        return self._at_level(pointwise.quantile, below, above)

    def quantile_density(self, p: ArrayLike) -> Array:
        """Q′(p), from the right at a kink.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).quantile_density(0.5):.2f}")
        4.00
        """
        return self._at_level(pointwise.quantile_density, *self._pair(p, "p"))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x).

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).cdf(1):.2f}")
        0.25
        """
        return self._probabilities(x, "cdf")[0]

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), accurate however small it is.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).sf(1):.2f}")
        0.75
        """
        return self._probabilities(x, "sf")[0]

    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X ≤ x), which goes on where `cdf` underflows.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).log_cdf(1):.2f}")
        -1.39
        """
        return self._probabilities(x, "log_cdf")[0]

    def log_sf(self, x: ArrayLike) -> Array:
        """log P(X > x), which goes on where `sf` underflows.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).log_sf(1):.2f}")
        -0.29
        """
        return self._probabilities(x, "log_sf")[0]

    def pdf(self, x: ArrayLike) -> Array:
        """The density 1 / Q′(F(x)). At an atom, its mass.

        >>> print(mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).pdf([1, 5]).round(2))
        [0.25 0.  ]
        """
        return self._probabilities(x, "pdf")[0]

    def log_prob(self, x: ArrayLike) -> Array:
        """The log density; −inf outside the support. At an atom, the log of its mass.

        >>> print(mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).log_prob([1, 5]).round(2))
        [-1.39  -inf]
        """
        return self._probabilities(x, "log_prob")[0]

    def crps(self, x: ArrayLike) -> Array:
        """The continuous ranked probability score ∫ (F(t) − [t ≥ x])² dt of an outcome x. Lower is better.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).crps(2):.2f}")
        0.33
        """
        score = OfValue(pointwise.crps, integrates=True)
        return lifting.elementwise(score, self._member(), self._values(x))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape`, by inverse transform: differentiable, and always finite.

        >>> mq.MixtureQuantile(bases.Normal(), [0.0, 5.0], [1.0]).sample(jax.random.key(0), (100,)).shape
        (100, 2)
        """
        if not isinstance(key, jax.Array | np.ndarray):
            raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), but got {key!r}.")
        sizes = sample_shape if isinstance(sample_shape, tuple | list) else (sample_shape,)
        shape = tuple(as_count(size, "sample_shape", 0) for size in sizes)
        return lifting.sample(self._member(), private(key), shape)

    # One number a member.

    def support(self) -> tuple[Array, Array]:
        """Q(0) and Q(1).

        >>> print(*mq.MixtureQuantile(bases.Exponential(), 1.0, 2.0).support())
        1.0 inf
        """
        return self.quantile(0), self.quantile(1)

    def mean(self) -> Array:
        """The mean: ±inf if one tail is too heavy for it, and NaN if both are.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).mean():.2f}")
        2.00
        """
        return self.cvar(0)

    def variance(self) -> Array:
        """The variance: inf if a tail is too heavy for it, and NaN where the mean is.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).variance():.2f}")
        1.33
        """
        return lifting.summary(moments.variance, self._member())

    def skewness(self) -> Array:
        """The third standardised moment, or NaN if there is none.

        >>> print(f"{mq.MixtureQuantile(bases.Exponential(), 0.0, 1.0).skewness():.2f}")
        2.00
        """
        return lifting.summary(moments.skewness, self._member())

    def kurtosis(self) -> Array:
        """The excess kurtosis: inf if a tail is too heavy for it, and NaN without a finite, positive variance.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).kurtosis():.2f}")
        -1.20
        """
        return lifting.summary(moments.kurtosis, self._member())

    def entropy(self) -> Array:
        """The differential entropy ∫ log Q′(p) dp, in nats; −inf if there is an atom.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).entropy():.2f}")
        1.39
        """
        return lifting.summary(moments.entropy, self._member())

    def l_moments(self, m: int) -> Array:
        """The first m L-moments (not their ratios), with shape `batch_shape + (m,)`.

        >>> print(f"{mq.MixtureQuantile(bases.Uniform(), 0.0, 2.0).l_moments(2)[1]:.2f}")
        0.67
        """
        return lifting.summary(moments.l_moments, self._member(), (as_l_moment_count(m),))

    def _member(self) -> Member:
        """The parameters as the formulas take them, less the columns that no member uses if there are many."""
        separate = sum(len(part) for part in self.basis._parts if not _is_spline(part))
        if separate <= _PRUNE_ABOVE or is_traced(self.weights):
            return Member(self.basis, self.loc, self.weights)
        weights = np.asarray(self.weights)
        in_use = np.nan_to_num(weights) != 0
        used = np.flatnonzero(in_use.reshape(-1, len(self.basis)).any(0))
        if not used.size:
            used = np.zeros(1, int)  # a basis can't be empty
        loc = _nan_where(np.isnan(weights).any(-1), self.loc)  # a failure's NaN may be in a dropped column
        return Member(self.basis._select(used), loc, as_jax(weights[..., used]))

    def _pruned(self) -> MixtureQuantile:
        return self._replace(**self._member()._asdict())

    def _pair(self, p: UserInput, name: str) -> tuple[EitherArray, EitherArray]:
        """For levels that broadcast against the batch."""
        check_paired(self._labels, p, name)
        return probability_pair(p, name, jax.tree.leaves(self))

    def _at_level(self, formula: Callable[[Member, Level], Array], p: EitherArray, q: EitherArray) -> Array:
        return lifting.elementwise(OfLevel(formula), self._member(), p, q)

    def _at_logit(self, logit: EitherArray) -> Array:
        """`icdf`, for a level that may lie nearer to 0 or 1 than a float can."""
        return lifting.elementwise(OfValue(pointwise.quantile_at_logit), self._member(), self._values(logit))

    def _at_every_level(self, function: OfLevel, levels: UserInput, name: str) -> Array:
        p, q = probability_pair(levels, name, jax.tree.leaves(self))
        require(p, lambda p: ~((p < 0) | (p > 1)), f"{name} is a probability in [0, 1]; divide percents by 100.")
        return lifting.outer(function, self._member(), p, q)

    def _values(self, x: UserInput) -> EitherArray:
        check_paired(self._labels, x, "x")
        with np.errstate(over="ignore"):  # a value too large for float32 is rightly infinite
            return as_real(x, "x").astype(argument_dtype(x, jax.tree.leaves(self)))

    def _probabilities(self, x: UserInput, *fields: str) -> tuple[Array, ...]:
        """What `Position.read` gives for each of these names, from one inversion."""
        return lifting.elementwise(OfValue(pointwise.position), self._member(), self._values(x), fields=fields)


@where_data_lie
def unchecked_mixture(basis: Basis, loc: ArrayLike, weights: ArrayLike) -> MixtureQuantile:
    """A distribution whose types and shapes have been checked, but not its values. Bad ones give NaN."""
    check_basis(basis)
    dtype = argument_dtype((loc, weights), jax.tree.leaves(basis))
    location = as_real(loc, "loc")
    coefficients = _read_weights(weights, len(basis))
    batch = broadcast_shapes(loc=location.shape, weights=coefficients.shape[:-1], basis=basis.batch_shape)
    return MixtureQuantile._unchecked(
        basis=broadcast_basis(basis, batch),
        loc=as_jax(location, batch, dtype),
        weights=as_jax(coefficients, (*batch, len(basis)), dtype),
    )


def of_column(column: Basis, dtype: DTypeLike, valid: Array | bool = True) -> MixtureQuantile:
    """The distribution whose quantile function is this one column. Where it isn't `valid`, a failed member."""
    return unchecked_mixture(column, *_zero_and_one(valid, dtype=np.dtype(dtype)))


@numpy_or_compiled("dtype")
def _zero_and_one(valid: Array, dtype: np.dtype) -> tuple[Array, Array]:
    zero = module_of(valid).where(valid, 0, np.nan).astype(dtype)
    return zero, 1 + zero[..., None]


@numpy_or_compiled()
def _has_parameters(loc: Array, weights: Array) -> Array:
    return ~module_of(loc).isnan(loc + weights.sum(-1))


@numpy_or_compiled()
def _nan_where(has_failed: Array, loc: Array) -> Array:
    return module_of(loc).where(has_failed, np.nan, loc)


@numpy_or_compiled()
def _shifted_and_scaled(loc: Array, weights: Array, shift: Array, factor: Array) -> tuple[Array, Array]:
    return _scaled(loc, factor) + shift, _scaled(weights, abs(factor)[..., None])


def _scaled(parameter: Array, factor: EitherArray) -> Array:
    """The product. A failed member's NaN stays, and stays out of the derivative in a factor that others share."""
    xp = module_of(parameter, factor)
    has_failed = xp.isnan(parameter)
    return xp.where(has_failed, np.nan, xp.where(has_failed, 0, parameter) * factor)


def _is_spline(part: Basis) -> bool:
    return isinstance(part.base if isinstance(part, Reflected) else part, ISpline)


def _read_weights(weights: ArrayLike, columns: int) -> EitherArray:
    """With the columns on the last axis."""
    coefficients = as_real(weights, "weights")
    if coefficients.ndim == 0 and columns == 1:
        coefficients = coefficients[None]
    if coefficients.shape[-1:] != (columns,):
        raise ValueError(
            f"weights needs one value for each of the basis's {columns} columns on its last axis, but has "
            f"shape {coefficients.shape}. The constant is not a column: it is loc."
        )
    return coefficients


def _written_out(dist: MixtureQuantile) -> str:
    """A single distribution's quantile function, as a sum of named terms."""
    weights = np.asarray(dist.weights)
    used = terms(dist.basis, weights != 0, _MOST_SPLINE_TERMS_SHOWN)
    shown = [f"{weights[term.columns].sum():.4g} * {term.name}" for term in used]
    if len(shown) > _MOST_TERMS_SHOWN:
        kept = _MOST_TERMS_SHOWN - 1
        shown = [*shown[:kept], f"{len(shown) - kept} more"]
    return " + ".join([f"{float(dist.loc):.6g}", *shown])


def check_tail(tail: object) -> None:
    if not isinstance(tail, str) or tail not in ("upper", "lower"):
        raise ValueError(f"tail must be 'upper' or 'lower', but got {tail!r}.")


def check_distribution(dist: object, name: str) -> None:
    if not isinstance(dist, MixtureQuantile):
        hint = "; pass the fit's .dist" if hasattr(dist, "dist") else ""
        raise TypeError(f"{name} must be a MixtureQuantile, but got a {type(dist).__name__}{hint}.")


def as_l_moment_count(m: UserInput) -> int:
    count = as_count(m, "The number of L-moments", 1)
    if count > _MOST_L_MOMENTS:
        raise ValueError(f"At most {_MOST_L_MOMENTS} L-moments can be computed accurately, but {count} were asked for.")
    return count
