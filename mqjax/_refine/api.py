"""The public `refine`: read the data, polish each series, and report what failed."""

from __future__ import annotations

import numbers
import warnings
from typing import Any, Literal, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.arrays import as_count, private
from mqjax._data.samples import read_samples, refuse_nan
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile, check_distribution, index_batch
from mqjax._fit.result import FitWarning
from mqjax._refine.series import Options, Series, refine_series
from mqjax._runtime import batching
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled
from mqjax._runtime.pytree import Pytree, is_constant, is_traced
from mqjax._solvers.status import Status

_CHUNK = 32  # series that iterate together; a slow one delays only these
_COARSE = 2e-3  # the share of a series' spread that one unit in the last place may reach without a warning
_CAUSES = {
    Status.NON_FINITE: "the start or the data hold NaN, an exact value is infinite, or no finite loss was found",
    Status.EMPTY: "there are no values, or the censored ones all overlap, so that no distribution is best",
    Status.STEP_LIMIT: "the search didn't settle, and the result is the best seen; raise max_steps or use float64",
    Status.INVALID_ARGUMENT: "a sample weight is negative, or a value exceeds its upper bound",
}


@final
class Refinement(Pytree):
    """The result of `refine`: an immutable pytree with one entry a series. `result[i]` indexes the batch.

    Attributes:
        dist: The refined distributions. A series with no answer has NaN parameters.
        status: An `mq.Status` code.
        objective: The mean negative log-likelihood or the mean CRPS of `dist`, in the data's units.
    """

    dist: MixtureQuantile
    status: Array
    objective: Array

    def __init__(self, dist: MixtureQuantile, status: Array, objective: Array) -> None:
        self._set(dist=dist, status=status, objective=objective)

    @property
    def ok(self) -> Array:
        """Whether the search reached a local optimum, which `dist` equals or beats."""
        return self.status == Status.OK.value

    def __getitem__(self, index: Any) -> Refinement:
        return index_batch(self, self.status.shape, index)

    def __repr__(self) -> str:
        return f"Refinement(status={self.status}, objective={self.objective}, dist={self.dist!r})"


def refine(
    dist: MixtureQuantile,
    y: Any,
    *,
    upper: Any = None,
    loss: Literal["nll", "crps"] = "nll",
    axis: int | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    sample_weight: Any = None,
    free_shapes: bool = False,
    max_density: float = 50.0,
    max_steps: int = 1000,
) -> Refinement:
    """Move `dist` to a nearby maximum of the likelihood, or minimum of the CRPS, for each series of `y`.

    The result never has a higher loss than the start, and the start's support need not cover the data. It works
    under `jit` and `vmap`, but has no derivative.

    Args:
        dist: The start, usually `mq.fit(y, basis).dist`. Its batch broadcasts against that of `y`.
        y, axis, nan_policy, sample_weight: As in `mq.fit`.
        upper: For censored data, laid out as `y`: each value lies in (y, upper], and is exact where the two are
            equal. `y = −inf` is left-censored, and `upper = inf` is right-censored.
        loss: "nll" is the negative log-likelihood. "crps" takes no censored values.
        free_shapes: Whether to optimise too the basis's parameters that are JAX arrays.
        max_density: The likelihood of a flexible basis is unbounded, so densities above this, per IQR of the series,
            are penalised. So is an unbounded tail whose weight is under 1 / (2 · max_density) IQRs.
        max_steps: The most evaluations of the loss and its gradient for a series.

    Returns:
        A pytree with `dist`, `status`, `ok` and `objective`. One bad series disturbs no other.

    >>> start = mq.MixtureQuantile(bases.Exponential(), loc=0.0, weights=1.0)
    >>> print(f"{mq.refine(start, [1.0, 2.0, 6.0]).dist.support()[0]:.3f}")
    1.000
    """
    check_distribution(dist, "dist")
    if not isinstance(loss, str) or loss not in ("nll", "crps"):
        raise ValueError(f"loss must be 'nll' or 'crps', but got {loss!r}.")
    if loss == "crps" and upper is not None:
        raise ValueError("The CRPS needs exact values. For censored ones use loss='nll'.")
    if not isinstance(free_shapes, bool):
        raise TypeError(f"free_shapes must be True or False, but got {free_shapes!r}.")
    if free_shapes and is_constant(dist.basis):
        raise ValueError(
            "free_shapes=True, but the basis has only constants. Give the shapes to optimise as JAX arrays, as in "
            "bases.StudentT(jnp.array(5.0))."
        )
    if not isinstance(max_density, numbers.Real) or not 0 < float(max_density) < np.inf:
        raise ValueError(f"max_density must be a plain, positive and finite number, but got {max_density!r}.")
    steps = as_count(max_steps, "max_steps", 1)

    samples = read_samples(y, axis, nan_policy, sample_weight)
    lows = highs = private(samples.values)
    if not samples.omit:
        refuse_nan(lows, "y", samples.counts)
    if upper is not None:
        highs = read_samples(upper, axis, "omit", None).values.astype(lows.dtype)
        _check_upper(lows, highs, samples.counts)
    batch = broadcast_shapes(dist=dist.batch_shape, series_of_y=lows.shape[:-1])
    counts = np.ones((), lows.dtype) if samples.counts is None else samples.counts
    options = Options(loss == "nll", upper is not None, free_shapes, float(max_density), steps)
    result = _refine(*_no_derivative((dist, lows, highs, counts)), batch, samples.omit, options)
    _warn_of_failures(result, samples.unrounded)
    return result


def _check_upper(lows: Any, highs: Any, counts: Any) -> None:
    if highs.shape != lows.shape:
        raise ValueError("upper must have y's shape, with y's own value wherever that is exact.")
    if is_traced((lows, highs, counts)):
        return
    lows, highs = np.asarray(lows), np.asarray(highs)
    wrong = ~np.isnan(lows) & ~(lows <= highs) & (True if counts is None else np.asarray(counts) != 0)
    if wrong.any():
        raise ValueError(
            f"upper must be at least y, but is {highs[wrong][0]} where y is {lows[wrong][0]}. Use y's own value "
            "where that is exact, and inf where it is right-censored."
        )


@jax.custom_jvp
def _no_derivative(arguments: Any) -> Any:
    return arguments


@_no_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "refine has no derivative. Differentiate mq.fit instead, or pass jax.lax.stop_gradient of the inputs."
    )


@compiled("batch", "omit", "options")
def _refine(
    dist: MixtureQuantile,
    lows: Array,
    highs: Array,
    counts: Array,
    batch: tuple[int, ...],
    omit: bool,
    options: Options,
) -> Refinement:
    start = Member(dist.basis, dist.loc, dist.weights).whole(batch, lows.dtype)
    start = start._replace(basis=jax.tree.map(lambda leaf: leaf.astype(lows.dtype), start.basis))
    items = (start, *(jnp.broadcast_to(array, (*batch, lows.shape[-1])) for array in (lows, highs, counts)))

    def one(item: Any) -> Refinement:
        return _refine_one(*item, omit=omit, options=options)

    if not batch:
        return one(items)
    return batching.unflatten(batching.in_chunks(jax.vmap(one), batching.flatten(items, batch), _CHUNK), batch)


def _refine_one(start: Member, lows: Array, highs: Array, counts: Array, *, omit: bool, options: Options) -> Refinement:
    present = (counts != 0) & ~(omit & (jnp.isnan(lows) | jnp.isnan(counts)))
    broken = (present & ~((lows < jnp.inf) & (highs > -jnp.inf) & jnp.isfinite(counts))).any() | ~start.checked()[1]
    invalid = (present & ((counts < 0) | (lows > highs))).any()
    present &= ~broken & ~invalid
    counts = jnp.where(present, counts, 0)
    shares = counts / jnp.where(present.any(), counts.sum(), 1)
    series = Series(jnp.where(present, lows, jnp.nan), jnp.where(present, highs, jnp.nan), shares)
    outcome = refine_series(MixtureQuantile(*start), series, options)

    failures = [broken, invalid, ~outcome.informative, ~jnp.isfinite(outcome.objective), ~outcome.converged]
    codes = [Status.NON_FINITE, Status.INVALID_ARGUMENT, Status.EMPTY, Status.NON_FINITE, Status.STEP_LIMIT]
    status = jnp.select(failures, [code.value for code in codes], Status.OK.value).astype(jnp.int32)
    answered = (status == Status.OK.value) | (status == Status.STEP_LIMIT.value)
    found = outcome.dist
    loc, weights, objective = (jnp.where(answered, x, jnp.nan) for x in (found.loc, found.weights, outcome.objective))
    return Refinement(MixtureQuantile(found.basis, loc, weights), status, objective)


def _warn_of_failures(result: Refinement, unrounded: np.ndarray | None) -> None:
    if is_traced(result):
        return
    codes, notes = np.asarray(result.status), []
    if codes.any():
        causes = [f"{(codes == code).sum()} {code.name} ({cause})" for code, cause in _CAUSES.items() if code in codes]
        notes.append(f"{np.count_nonzero(codes)} of {codes.size} series are not ok: {'; '.join(causes)}. See .status.")
    if result.objective.dtype == np.float32:
        spread = np.asarray(result.dist.weights).sum(-1)
        varied = False if unrounded is None else np.fmax.reduce(unrounded, axis=-1) > np.fmin.reduce(unrounded, axis=-1)
        coarse = (np.finfo(np.float32).eps * np.abs(result.dist.loc) > _COARSE * spread) & ((spread > 0) | varied)
        if coarse.any():
            notes.append(
                f"float32 can barely resolve the spread of {coarse.sum()} of {codes.size} series. Subtract an offset "
                "from the data, or pass float64 after jax.config.update('jax_enable_x64', True)."
            )
    if notes:
        warnings.warn(" ".join(notes), FitWarning, stacklevel=3)
