"""The numpyro distribution."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import vmap_over
from numpyro.distributions.util import validate_sample

from mqjax._data.arrays import as_real, require, to_jax
from mqjax._data.pairing import check_paired
from mqjax._data.probability import argument_dtype, probability_pair
from mqjax._distribution.mixture import MixtureQuantile, check_distribution, unchecked_mixture
from mqjax._distribution.pointwise import uniform_pair
from mqjax._refine.censoring import censored_log_prob
from mqjax._refine.ends import bounded_ends
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import Shape, Tree
from mqjax.bases._basis import Basis
from mqjax.numpyro import _atoms, _truncation


@final
class QuantileDistribution(Distribution):
    """A `MixtureQuantile` as a numpyro distribution, optionally truncated to `low ≤ X ≤ high`.

    The kind of `support` follows from the basis and from which bounds are given, never from the weights, so that it
    is the same inside and outside `jit`. Where zero weights make the true support narrower, `log_prob` is −inf. At an
    atom, or a count, `log_prob` is a log mass, so either may be observed. NUTS and autoguides refuse a latent site
    that has an atom: give it a `QuantileReparam`.

    Args:
        dist: The distribution. Its parameters may be sampled or learned.
        low, high: Bounds to truncate at, which broadcast against the batch. None leaves that side as it is.
        validate_args: As in numpyro.

    >>> from mqjax.numpyro import QuantileDistribution
    >>> uniform = mq.MixtureQuantile(bases.Uniform(), loc=0.0, weights=2.0)
    >>> print(f"{QuantileDistribution(uniform, low=2.0).icdf(0.5):.3f}")
    3.000
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {  # type: ignore[misc]
        "loc": constraints.real,
        "weights": constraints.independent(constraints.nonnegative, 1),
    }
    reparametrized_params: ClassVar[list[str]] = ["loc", "weights"]  # type: ignore[misc]
    # `_extent` is an empty array of shape `batch_shape + (0,)`, set by `expand`. As a leaf, it follows `vmap`.
    pytree_data_fields = ("dist", "low", "high", "_extent")

    dist: MixtureQuantile
    low: Array | None
    high: Array | None
    _extent: Array | None

    def __init__(
        self,
        dist: MixtureQuantile,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_distribution(dist, "dist")
        self.dist = dist
        self.low = self._bound(low, "low")
        self.high = self._bound(high, "high")
        self._extent = None
        shape = broadcast_shapes(dist=dist.batch_shape, low=_shape(self.low), high=_shape(self.high))
        self._raise_rank(len(shape))
        super().__init__(validate_args=validate_args)

    @classmethod
    def from_parameters(
        cls,
        basis: Basis,
        loc: ArrayLike,
        weights: ArrayLike,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> QuantileDistribution:
        """From the arguments of `MixtureQuantile`, whose values are checked as numpyro checks any parameter's.

        With `validate_args=False`, a negative weight then gives NaN and no error.

        >>> from mqjax.numpyro import QuantileDistribution
        >>> print(QuantileDistribution.from_parameters(bases.Normal(), 0.0, -1.0, validate_args=False).log_prob(0.0))
        nan
        """
        return cls(unchecked_mixture(basis, loc, weights), low=low, high=high, validate_args=validate_args)

    def _bound(self, value: ArrayLike | None, name: str) -> Array | None:
        if value is None:
            return None
        check_paired(self.dist._labels, value, name)
        bound = as_real(value, name)
        require(bound, np.isfinite, f"{name} must be finite; pass None to leave that side open.")
        return to_jax(bound, self.dist.loc.dtype)

    def _raise_rank(self, rank: int) -> None:
        """Give every leaf `rank` batch axes, so that an axis added by `vmap` or `scan` lines up in all of them."""
        missing = rank - len(self.dist.batch_shape)
        if missing:
            self.dist = self.dist[(None,) * missing]
        self.low = _with_rank(self.low, rank)
        self.high = _with_rank(self.high, rank)

    def validate_args(self, strict: bool = True) -> None:
        """Raise `ValueError` for NaN parameters, and for bounds with no probability between them."""
        if is_traced((self.dist, self.low, self.high)):
            if strict:
                raise RuntimeError("Cannot validate arguments inside jitted code.")
            return
        weights = np.asarray(self.weights)
        if not (np.isfinite(self.loc).all() and ((weights >= 0) & (weights < np.inf)).all()):
            raise ValueError(
                "QuantileDistribution got an invalid loc or weights, as a failed fit has. Keep the good members with "
                "fit.dist[fit.ok], or pass validate_args=False to get NaN for the others."
            )
        if self.low is not None and self.high is not None:
            require(np.asarray(self.high) - np.asarray(self.low), lambda gap: gap > 0, "high − low must be positive.")
        if self._truncated:
            message = "low and high leave no probability between them; move them to overlap dist.support()."
            require(self._window().log_mass, np.isfinite, message)

    def get_args(self) -> dict[str, Tree]:
        """The constructor's arguments, at the whole batch shape."""
        dist = self.dist if self._extent is None else self._whole()
        return {"dist": dist, "low": self.low, "high": self.high}

    def _whole(self) -> MixtureQuantile:
        return self.dist._replace(loc=jnp.broadcast_to(self.loc, self.batch_shape))

    @property
    def loc(self) -> Array:
        return self.dist.loc

    @property
    def weights(self) -> Array:
        return self.dist.weights

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(
            self.dist.batch_shape, _shape(self.low), _shape(self.high), _shape(self._extent)[:-1]
        )

    @constraints.dependent_property(event_dim=0)
    @with_defaults
    def support(self) -> constraints.Constraint:
        return _atoms.guarded(self._range(), self.dist, self.low, self.high)

    def _range(self) -> constraints.Constraint:
        below, above = bounded_ends(self.dist.basis)
        below = below or self.low is not None
        above = above or self.high is not None
        if not (below or above):
            return constraints.real
        lower, upper = self.dist.support()
        lower = lower if self.low is None else jnp.maximum(lower, self.low)
        upper = upper if self.high is None else jnp.minimum(upper, self.high)
        if below and above:
            return constraints.interval(lower, upper)
        return constraints.greater_than_eq(lower) if below else constraints.less_than_eq(upper)

    def expand(self, batch_shape: Sequence[int]) -> QuantileDistribution:
        """A larger batch that keeps `cdf` and `icdf`. Parameters are not copied, so its members share their work."""
        shape = tuple(batch_shape)
        own = self.batch_shape
        if len(shape) < len(own):
            raise ValueError(f"Cannot broadcast distribution of shape {own} to shape {shape}.")
        shape = broadcast_shapes(batch_shape=own, requested=shape)
        if shape == own:
            return self
        expanded = copy.copy(self)
        expanded._raise_rank(len(shape))
        expanded._extent = jnp.zeros((*shape, 0), self.loc.dtype)
        return expanded

    @with_defaults
    def sample(self, key: Array | None, sample_shape: Shape = ()) -> Array:
        if key is None:
            raise TypeError("Sampling needs a random key: pass one, or run the model under numpyro.handlers.seed.")
        if not self._truncated:
            return self._whole().sample(key, sample_shape)
        p, q = uniform_pair(key, self.shape(tuple(sample_shape)), self.loc.dtype)
        draws = _truncation.icdf(self.dist, self._window(), p, q)
        largest = jnp.finfo(self.loc.dtype).max  # a very heavy tail can overflow
        return jnp.clip(draws, -largest, largest)

    def log_prob(self, value: ArrayLike, intermediates: Tree = None) -> Array:
        x = self._value(value, "value")
        if not is_traced(x):
            self._warn_outside_support(x)
        x = _atoms.held_still(x, self.dist, self.low, self.high)
        if self._truncated:
            return self._over_batch(_truncation.log_prob(self.dist, self._window(), x))
        return self._over_batch(self.dist.log_prob(x))

    @validate_sample
    def _warn_outside_support(self, value: Array) -> float:
        """numpyro's decorator gives the warning, if validation is on. `log_prob` is −inf there anyway."""
        return 0.0

    def censored_log_prob(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """log P(lower < X ≤ upper), and `log_prob` where the two are equal. Give it to `numpyro.factor`.

        `lower = −inf` is a left-censored value and `upper = inf` a right-censored one. It stays accurate far into
        both tails, where a difference of `cdf` values would be 0.
        """
        check_paired(lower, upper, "upper", "lower")
        for value, name in ((lower, "lower"), (upper, "upper")):
            check_paired(self.dist._labels, value, name)
        first = as_real(lower, "lower")
        last = as_real(upper, "upper")
        broadcast_shapes(lower=first.shape, upper=last.shape, batch_shape=self.batch_shape)
        require(first > last, np.logical_not, "lower must not exceed upper; are they swapped?")
        dtype = argument_dtype((lower, upper), [self.loc])
        first = to_jax(first, dtype)
        last = to_jax(last, dtype)
        if self._truncated:
            return self._over_batch(_truncation.censored(self.dist, self._window(), first, last))
        return self._over_batch(censored_log_prob(self.dist, first, last))

    def cdf(self, value: ArrayLike) -> Array:
        if self._truncated:
            return jnp.exp(self.log_cdf(value))
        return self._over_batch(self.dist.cdf(self._value(value, "value")))

    def log_cdf(self, value: ArrayLike) -> Array:
        """log P(X ≤ value), which goes on where `cdf` underflows."""
        x = self._value(value, "value")
        if self._truncated:
            return self._over_batch(_truncation.log_cdf(self.dist, self._window(), x))
        return self._over_batch(self.dist.log_cdf(x))

    def icdf(self, q: ArrayLike) -> Array:
        if self._truncated:
            check_paired(self.dist._labels, q, "q")
            below, above = probability_pair(q, "q", [self.loc])
            return self._over_batch(_truncation.icdf(self.dist, self._window(), below, above))
        return self._over_batch(self.dist.icdf(q))

    def _at_logit(self, logit: Array) -> Array:
        """`icdf`, for a level that may lie nearer to 0 or 1 than a float can."""
        logit = self._value(logit, "logit")
        if self._truncated:
            values = _truncation.at_logit(self.dist, self._window(), logit)
        else:
            values = self.dist._at_logit(logit)
        largest = jnp.finfo(values.dtype).max  # a very heavy tail can overflow
        return self._over_batch(jnp.clip(values, -largest, largest))

    @property
    def mean(self) -> Array:
        if self._truncated:
            return self._over_batch(_truncation.moment(self.dist, self._window(), 1))
        return self._over_batch(self.dist.mean())

    @property
    def variance(self) -> Array:
        if self._truncated:
            return self._over_batch(_truncation.moment(self.dist, self._window(), 2))
        return self._over_batch(self.dist.variance())

    def entropy(self) -> Array:
        if self._truncated:
            raise NotImplementedError("A truncated distribution has no entropy method; average −log_prob over draws.")
        return self._over_batch(self.dist.entropy())

    @property
    def _truncated(self) -> bool:
        return self.low is not None or self.high is not None

    def _window(self) -> _truncation.Window:
        infinity = jnp.full((), jnp.inf, self.loc.dtype)
        low = -infinity if self.low is None else self.low
        high = infinity if self.high is None else self.high
        return _truncation.window(self.dist, low, high)

    def _value(self, value: ArrayLike, name: str) -> Array:
        check_paired(self.dist._labels, value, name)
        return to_jax(as_real(value, name), argument_dtype(value, [self.loc]))

    def _over_batch(self, result: Array) -> Array:
        """A result at the full batch shape, which `expand` may have made larger than that of the parameters."""
        return jnp.broadcast_to(result, broadcast_shapes(argument=result.shape, batch_shape=self.batch_shape))


@vmap_over.register
def _(distribution: QuantileDistribution, **axes: Tree) -> QuantileDistribution:
    """The `in_axes` or `out_axes` of a distribution, from those of `loc`, `weights`, `basis`, `low` and `high`."""
    tree = copy.copy(distribution)
    parameters = {name: axes.get(name) for name in ("basis", "loc", "weights")}
    tree.dist = axes.get("dist", distribution.dist._replace(**parameters))
    tree.low = axes.get("low")
    tree.high = axes.get("high")
    tree._extent = None
    return tree


def _with_rank(bound: Array | None, rank: int) -> Array | None:
    return None if bound is None else bound[(None,) * (rank - bound.ndim)]


def _shape(array: Array | None) -> Shape:
    return () if array is None else array.shape
