"""The public distribution: argument handling and broadcasting around the formulas for one member."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mqjax._data.arrays import as_count, as_real, private, require, to_jax
from mqjax._data.probability import argument_dtype, probability_pair
from mqjax._distribution import moments, pointwise
from mqjax._distribution.member import Member
from mqjax._distribution.terms import terms
from mqjax._numerics.level import Level
from mqjax._runtime import batching
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled
from mqjax._runtime.pytree import Pytree, is_traced
from mqjax._runtime.sharding import automatically
from mqjax.bases._basis import Basis, broadcast_basis, check_basis
from mqjax.bases._spline import ISpline

# A fit on a large dictionary uses few of its columns. Above this many, unused ones are dropped before evaluating.
# A spline's don't count, since they are evaluated as one.
_PRUNE_ABOVE = 128


@final
class MixtureQuantile(Pytree):
    """The distribution whose quantile function is Q(p) = loc + Σ weights[i] · basis_i(p), with weights ≥ 0.

    `loc` has shape `batch_shape` and `weights` has `batch_shape + (len(basis),)`; they are broadcast to it. A member
    with NaN parameters, as a failed fit has, gives NaN and leaves the rest of its batch alone.

    >>> dist = mq.MixtureQuantile(bases.Uniform(), loc=0.0, weights=[2.0])
    >>> print(dist.quantile([0.25, 1.0]), dist.cdf(2.0))
    [1. 4.] 0.5
    """

    basis: Basis
    loc: Array
    weights: Array

    def __init__(self, basis: Basis, loc: ArrayLike, weights: ArrayLike) -> None:
        check_basis(basis)
        dtype = argument_dtype((loc, weights), jax.tree.leaves(basis))
        location, coefficients = as_real(loc, "loc"), as_real(weights, "weights")
        if coefficients.ndim == 0 and len(basis) == 1:
            coefficients = coefficients[None]
        if coefficients.shape[-1:] != (len(basis),):
            raise ValueError(
                f"weights needs one value for each of the basis's {len(basis)} columns on its last axis, but has "
                f"shape {coefficients.shape}. The constant is not a column: it is loc."
            )
        require(coefficients, lambda w: ~((w < 0) | np.isinf(w)), "weights must be finite and nonnegative.")
        require(location, lambda x: ~np.isinf(x), "loc must be finite.")
        batch = broadcast_shapes(loc=location.shape, weights=coefficients.shape[:-1], basis=basis.batch_shape)
        self._set(
            basis=broadcast_basis(basis, batch),
            loc=jnp.broadcast_to(to_jax(location, dtype), batch),
            weights=jnp.broadcast_to(to_jax(coefficients, dtype), (*batch, len(basis))),
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.loc.shape, self.weights.shape[:-1], self.basis.batch_shape)

    def __getitem__(self, index: Any) -> MixtureQuantile:
        whole = Member(self.basis, self.loc, self.weights).whole()
        return index_batch(self._replace(**whole._asdict()), self.batch_shape, index)

    def __iter__(self) -> Iterator[MixtureQuantile]:
        if not self.batch_shape:
            raise TypeError("This is a single distribution, not a batch, so it can't be iterated over.")
        return (self[n] for n in range(self.batch_shape[0]))

    def __repr__(self) -> str:
        if not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self)):
            return f"MixtureQuantile(loc={self.loc!r}, weights={self.weights!r})"
        if self.batch_shape or is_traced(self):
            return f"MixtureQuantile({self.basis!r}, batch_shape={self.batch_shape}, dtype={self.loc.dtype})"
        weights = np.asarray(self.weights)
        used = [f"{weights[term.columns].sum():.4g} * {term.name}" for term in terms(self.basis, weights != 0, 3)]
        shown = used if len(used) <= 6 else [*used[:5], f"{len(used) - 5} more"]
        return f"MixtureQuantile({' + '.join([f'{float(self.loc):.6g}', *shown])})"

    # Every level for every member: p.shape + batch_shape.

    def quantile(self, p: ArrayLike) -> Array:
        """Q(p), with shape `p.shape + batch_shape`."""
        return self._at_every_level(pointwise.quantile, p, "p")

    def cvar(self, p: ArrayLike, tail: Literal["upper", "lower"] = "upper") -> Array:
        """The mean of Q over (p, 1), or over (0, p) if `tail="lower"`, with shape `p.shape + batch_shape`."""
        check_tail(tail)
        return self._at_every_level(pointwise.upper_cvar if tail == "upper" else pointwise.lower_cvar, p, "p")

    def expectile(self, tau: ArrayLike) -> Array:
        """The x with τ E(X − x)₊ = (1 − τ) E(x − X)₊, with shape `tau.shape + batch_shape`."""
        return self._at_every_level(pointwise.expectile, tau, "tau")

    # The argument broadcasts against batch_shape.

    def icdf(self, p: ArrayLike) -> Array:
        """Q(p), broadcast against the batch. NaN outside [0, 1]."""
        return _of_level(pointwise.quantile, batching.elementwise, self._member(), *self._pair(p, "p"))

    def isf(self, q: ArrayLike) -> Array:
        """Q(1 − q), accurate however small q is."""
        return _of_level(pointwise.quantile, batching.elementwise, self._member(), *self._pair(q, "q")[::-1])

    def quantile_density(self, p: ArrayLike) -> Array:
        """Q′(p), from the right at a kink."""
        return _of_level(pointwise.quantile_density, batching.elementwise, self._member(), *self._pair(p, "p"))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return self._at_value(pointwise.cdf, x)

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), accurate however small it is."""
        return self._at_value(pointwise.sf, x)

    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X ≤ x), which goes on where `cdf` underflows."""
        return self._at_value(pointwise.log_cdf, x)

    def log_sf(self, x: ArrayLike) -> Array:
        """log P(X > x), which goes on where `sf` underflows."""
        return self._at_value(pointwise.log_sf, x)

    def pdf(self, x: ArrayLike) -> Array:
        """The density 1 / Q′(F(x)). At an atom, its mass."""
        return self._at_value(pointwise.pdf, x)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log density; −inf outside the support. At an atom, the log of its mass."""
        return self._at_value(pointwise.log_prob, x)

    def crps(self, x: ArrayLike) -> Array:
        """The continuous ranked probability score ∫ (F(t) − [t ≥ x])² dt of an outcome x. Lower is better."""
        return self._at_value(pointwise.crps, x)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape`, by inverse transform: differentiable, and always finite."""
        if not isinstance(key, jax.Array | np.ndarray):
            raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), but got {key!r}.")
        sizes = sample_shape if isinstance(sample_shape, tuple | list) else (sample_shape,)
        return _sample(self._member(), private(key), tuple(as_count(size, "sample_shape", 0) for size in sizes))

    # One number a member.

    def support(self) -> tuple[Array, Array]:
        """Q(0) and Q(1)."""
        ends = _summary(moments.support, self._member())
        return ends[..., 0], ends[..., 1]

    def mean(self) -> Array:
        """The mean: ±inf if one tail is too heavy for it, and NaN if both are."""
        return _summary(moments.mean, self._member())

    def variance(self) -> Array:
        """The variance: inf if a tail is too heavy for it, and NaN where the mean is."""
        return _summary(moments.variance, self._member())

    def skewness(self) -> Array:
        """The third standardised moment, or NaN if there is none."""
        return _summary(moments.skewness, self._member())

    def kurtosis(self) -> Array:
        """The excess kurtosis: inf if a tail is too heavy for it, and NaN without a finite, positive variance."""
        return _summary(moments.kurtosis, self._member())

    def entropy(self) -> Array:
        """The differential entropy ∫ log Q′(p) dp, in nats; −inf if there is an atom."""
        return _summary(moments.entropy, self._member())

    def l_moments(self, m: int) -> Array:
        """The first m L-moments (not their ratios), with shape `batch_shape + (m,)`."""
        return _summary(moments.l_moments, self._member(), (as_l_moment_count(m),))

    def _member(self) -> Member:
        separate = sum(len(part) for part in self.basis._parts if not isinstance(part, ISpline))
        if separate <= _PRUNE_ABOVE or is_traced(self.weights):
            return Member(self.basis, self.loc, self.weights)
        weights = np.asarray(self.weights)
        used = np.flatnonzero((np.nan_to_num(weights) != 0).reshape(-1, len(self.basis)).any(0))
        used = used if used.size else np.zeros(1, int)
        loc = jnp.where(np.isnan(weights).any(-1), jnp.nan, self.loc)
        return Member(self.basis._select(used), loc, jnp.asarray(weights[..., used]))

    def _pruned(self) -> MixtureQuantile:
        return self._replace(**self._member()._asdict())

    def _pair(self, p: Any, name: str) -> tuple[Array, Array]:
        return probability_pair(p, name, jax.tree.leaves(self))

    def _at_every_level(self, formula: Callable[..., Array], p: Any, name: str) -> Array:
        pair = self._pair(p, name)
        require(pair[0], lambda p: ~((p < 0) | (p > 1)), f"{name} is a probability in [0, 1]; divide percents by 100.")
        return _of_level(formula, batching.outer, self._member(), *pair)

    def _at_value(self, formula: Callable[..., Array], x: Any) -> Array:
        with np.errstate(over="ignore"):
            values = as_real(x, "x").astype(argument_dtype(x, jax.tree.leaves(self)))
        return _of_value(formula, self._member(), values)


def check_tail(tail: Any) -> None:
    if not isinstance(tail, str) or tail not in ("upper", "lower"):
        raise ValueError(f"tail must be 'upper' or 'lower', but got {tail!r}.")


def check_distribution(dist: Any, name: str) -> None:
    if not isinstance(dist, MixtureQuantile):
        hint = "; pass the fit's .dist" if hasattr(dist, "dist") else ""
        raise TypeError(f"{name} must be a MixtureQuantile, but got a {type(dist).__name__}{hint}.")


def as_l_moment_count(m: Any) -> int:
    count = as_count(m, "The number of L-moments", 1)
    if count > 12:
        raise ValueError(f"At most 12 L-moments can be computed accurately, but {count} were asked for.")
    return count


def index_batch(tree: Any, batch_shape: tuple[int, ...], index: Any) -> Any:
    """Index the batch axes of every leaf. An index out of range raises, where JAX would clamp it."""
    parts = index if isinstance(index, tuple) else (index,)
    key = tuple(private(part) if isinstance(part, list | np.ndarray) else part for part in parts)
    if not is_traced(key):
        np.broadcast_to(False, batch_shape)[key]
    positions = jnp.arange(np.prod(batch_shape, dtype=int)).reshape(batch_shape)[key]
    return _take(tree, positions, batch_shape)


@compiled("batch_shape")
def _take(tree: Any, positions: Array, batch_shape: tuple[int, ...]) -> Any:
    def take(tree: Any, positions: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[positions], batching.flatten(tree, batch_shape))

    return automatically(take, tree, positions)


@compiled("formula", "lift")
def _of_level(formula: Callable[..., Array], lift: Callable[..., Array], member: Member, p: Array, q: Array) -> Array:
    def one(member: Member, p: Array, q: Array) -> Array:
        member, valid = member.checked()
        inside = (p >= 0) & (q >= 0)
        level = Level.from_pair(jnp.where(inside, p, 0.5), jnp.where(inside, q, 0.5))
        return jnp.where(valid & inside, formula(member.collapsed(), level), jnp.nan)

    member = member.whole(dtype=p.dtype)
    return automatically(lambda member, *pair: lift(one, member, member.loc.shape, pair), member, p, q)


@compiled("formula")
def _of_value(formula: Callable[..., Array], member: Member, x: Array) -> Array:
    def one(member: Member, x: Array) -> Array:
        member, valid = member.checked()
        missing = jnp.isnan(x)
        return jnp.where(valid & ~missing, formula(member.collapsed(), jnp.where(missing, member.loc, x)), jnp.nan)

    member = member.whole(dtype=x.dtype)
    return automatically(lambda member, x: batching.elementwise(one, member, member.loc.shape, (x,)), member, x)


@compiled("formula", "options")
def _summary(formula: Callable[..., Array], member: Member, options: tuple[Any, ...] = ()) -> Array:
    def one(member: Member) -> Array:
        member, valid = member.checked()
        return jnp.where(valid, formula(member.collapsed(), *options), jnp.nan)

    member = member.whole()
    return automatically(lambda member: batching.map_members(one, member, member.loc.shape), member)


@compiled("sample_shape")
def _sample(member: Member, key: Array, sample_shape: tuple[int, ...]) -> Array:
    member = member.whole()
    pair = pointwise.uniform_pair(key, sample_shape + member.loc.shape, member.dtype)
    return _of_level(pointwise.draw, batching.elementwise, member, *pair)
