"""A distribution with the methods of a frozen SciPy one, for code that expects those."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from mqjax._data.arrays import as_count, require
from mqjax._distribution import lifting, pointwise
from mqjax._distribution.forms.form import Form
from mqjax._numerics.level import Level
from mqjax._runtime.types import Shape
from mqjax._runtime.warning import warn_caller

if TYPE_CHECKING:
    from mqjax._distribution.mixture import MixtureQuantile

_FARTHEST_LOGIT = 80.0  # `expect` integrates this far, where float32 still holds the probability
_MOST_AT_ENDS = 1e-6  # of an integral, in its last logit. With more there, what lies beyond would matter
_PANELS = 640  # so that none is wider than a quarter of a logit
_WHOLE_NUMBERS = 2**15  # that `expect` sums over one by one. Any others have too little mass each to be told apart
_NODES = 8  # of Gauss's rule on each panel


def _numpy(array: Array) -> np.ndarray:
    """In float64, and a scalar if it has no axes, as SciPy returns it."""
    return np.array(array, np.float64)[()]


def _rule(lower: float, upper: float, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes between two logits, on panels that end at the `jumps`, and the probability that each stands for."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    edges = np.union1d(np.linspace(lower, upper, _PANELS + 1), np.clip(jumps, lower, upper))
    widths = np.diff(edges)[:, None]
    logits = edges[:-1, None] + widths * (nodes + 1) / 2
    smaller = special.expit(-np.abs(logits))
    return logits.ravel(), (weights * widths / 2 * smaller * (1 - smaller)).ravel()


def _steps(form: Form) -> Array:
    """The values at which Q is flat or jumps, with NaN for an empty entry. Whole numbers are listed from the middle."""
    atoms = form.atoms()
    gaps = form.gaps()
    steps = [
        jnp.where(atoms.masses > 0, atoms.values, jnp.nan),
        jnp.where(gaps.upper > gaps.lower, gaps.lower, jnp.nan),
    ]
    if (is_whole := form.is_whole()) is not False:
        median = pointwise.quantile(form.member, Level.from_logit(jnp.zeros(1, form.member.dtype)))
        around = median + jnp.arange(-_WHOLE_NUMBERS // 2, _WHOLE_NUMBERS // 2, dtype=median.dtype)
        steps.append(jnp.where(is_whole, around, jnp.nan))
    return jnp.concatenate(steps)


@final
class Frozen:
    """Arguments broadcast against the batch, and results are NumPy's. The precision is that of the distribution."""

    def __init__(self, dist: MixtureQuantile) -> None:
        self._dist = dist

    def __repr__(self) -> str:
        return f"<frozen distribution of batch shape {self._dist.batch_shape}>"

    def pdf(self, x: ArrayLike) -> np.ndarray:
        return _numpy(self._dist.pdf(x))

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        return _numpy(self._dist.log_prob(x))

    def pmf(self, x: ArrayLike) -> np.ndarray:
        """The mass of an atom, and 0 elsewhere."""
        return np.exp(self.logpmf(x))

    def logpmf(self, x: ArrayLike) -> np.ndarray:
        top, bottom, log_mass = map(_numpy, self._dist._probabilities(x, "logit", "logit_below", "log_prob"))
        return np.where(top == bottom, -np.inf, log_mass)[()]

    def cdf(self, x: ArrayLike) -> np.ndarray:
        return _numpy(self._dist.cdf(x))

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        return _numpy(self._dist.log_cdf(x))

    def sf(self, x: ArrayLike) -> np.ndarray:
        return _numpy(self._dist.sf(x))

    def logsf(self, x: ArrayLike) -> np.ndarray:
        return _numpy(self._dist.log_sf(x))

    def ppf(self, q: ArrayLike) -> np.ndarray:
        return _numpy(self._dist.icdf(q))

    def isf(self, q: ArrayLike) -> np.ndarray:
        return _numpy(self._dist.isf(q))

    def rvs(
        self,
        size: int | Shape | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> np.ndarray:
        """`size` includes the batch's axes. With no `random_state`, NumPy's global one is used, as in SciPy."""
        shape = self._dist.batch_shape if size is None else tuple(np.atleast_1d(size))
        if np.broadcast_shapes(shape, self._dist.batch_shape) != shape:
            raise ValueError(f"size must end in the batch's shape, {self._dist.batch_shape}, but is {size}.")
        source = np.random.RandomState(random_state) if isinstance(random_state, int | np.integer) else random_state
        levels = (source or np.random).random(shape)
        return self.ppf(np.maximum(levels, np.finfo(np.float64).epsneg))  # a level of 0 may be infinite

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        return self.ppf(0.0), self.ppf(1.0)

    def interval(self, confidence: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The central interval of this probability."""
        inside = np.asarray(confidence, np.float64)
        require(inside, lambda c: (c >= 0) & (c <= 1), "confidence must be between 0 and 1.")
        return self.ppf((1 - inside) / 2), self.isf((1 - inside) / 2)

    def median(self) -> np.ndarray:
        return self.ppf(0.5)

    def mean(self) -> np.ndarray:
        return _numpy(self._dist.mean())

    def var(self) -> np.ndarray:
        return _numpy(self._dist.variance())

    def std(self) -> np.ndarray:
        return np.sqrt(self.var())

    def entropy(self) -> np.ndarray:
        return _numpy(self._dist.entropy())

    def stats(self, moments: str = "mv") -> np.ndarray | tuple[np.ndarray, ...]:
        """Any of the mean, variance, skewness and excess kurtosis, by their first letters, in that order."""
        dist = self._dist
        methods = {"m": dist.mean, "v": dist.variance, "s": dist.skewness, "k": dist.kurtosis}
        found = tuple(_numpy(method()) for letter, method in methods.items() if letter in moments)
        return found[0] if len(found) == 1 else found

    def moment(self, order: int) -> np.ndarray:
        """E Xⁿ, for an order of at most 4. For a higher one, use `expect`."""
        count = as_count(order, "order", 0)
        if count > 4:
            raise ValueError(f"Moments are exact up to order 4, but got {count}. Use expect(lambda x: x**{count}).")
        if count <= 1:
            return self.mean() if count else np.ones(self._dist.batch_shape)[()]
        mean, variance, *shape = self.stats("mvsk"[:count])
        standardised = [1, 0, 1, *shape[:1], *(excess + 3 for excess in shape[1:])]
        with np.errstate(invalid="ignore"):  # a moment that doesn't exist is NaN
            central = [1, 0, *(each * variance ** (n / 2) for n, each in enumerate(standardised) if n > 1)]
            terms = [math.comb(count, n) * each * mean ** (count - n) for n, each in enumerate(central)]
            return np.where(variance == 0, mean**count, np.sum(np.broadcast_arrays(*terms), axis=0))[()]

    def expect(
        self,
        func: Callable[[float], float] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> float:
        """E func(X) over lb ≤ X ≤ ub, by Gauss's rule in the logit of the level, for one distribution."""
        dist = self._dist
        if dist.batch_shape:
            raise ValueError(
                f"expect takes one distribution, but this is a batch of {dist.batch_shape}. Index it first."
            )
        if func is None and lb is None and ub is None:
            return float(self.mean())
        logits, masses = _rule(*self._logits_between(lb, ub), self._jumps())
        smaller = special.expit(-np.abs(logits))  # of p and 1 − p, so that both tails keep their digits
        values = np.where(logits < 0, self.ppf(smaller), self.isf(smaller))
        distinct, which = np.unique(values, return_inverse=True)
        terms = masses * (values if func is None else np.array([func(value) for value in distinct], np.float64)[which])
        is_outermost = np.abs(logits) > _FARTHEST_LOGIT - 1
        if not np.abs(terms[is_outermost]).sum() <= _MOST_AT_ENDS * np.abs(terms).sum():
            warn_caller(
                "This expectation doesn't settle in the tails, so it is NaN. It may be infinite; try lb and ub."
            )
            return np.nan
        total = terms.sum()
        return float(total / masses.sum() if conditional else total)

    def _jumps(self) -> np.ndarray:
        """The logits of both ends of each atom, and of each gap."""
        steps = np.asarray(lifting.summary(_steps, self._dist._member()))
        logits = self._dist._probabilities(np.unique(steps[~np.isnan(steps)]), "logit_below", "logit")
        return np.ravel(logits).astype(np.float64)

    def _logits_between(self, lb: float | None, ub: float | None) -> tuple[float, float]:
        """The levels that span lb ≤ X ≤ ub, with any atom on either bound."""
        lower = -_FARTHEST_LOGIT if lb is None else float(self._dist._probabilities(lb, "logit_below")[0])
        upper = _FARTHEST_LOGIT if ub is None else float(self._dist._probabilities(ub, "logit")[0])
        first, last = np.clip([lower, max(lower, upper)], -_FARTHEST_LOGIT, _FARTHEST_LOGIT)
        return first, last
