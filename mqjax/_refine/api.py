"""The public `refine`: read the data, polish each series, and report what failed."""

from __future__ import annotations

import numbers
from typing import Literal, NoReturn, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._data.arrays import as_count, as_real, private, require
from mqjax._data.labels import label_batch
from mqjax._data.pairing import check_paired
from mqjax._data.samples import Samples, check_upper, read_alongside, read_samples, refuse_nan
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._fit.batched import Batched
from mqjax._fit.rounding import flag_rounded, note_on_rounding
from mqjax._refine.ends import bounded_ends
from mqjax._refine.objective import RefineOptions
from mqjax._refine.observations import Observations
from mqjax._refine.series import RefinedSeries, refine_series
from mqjax._refine.truncation import Visible, read_window
from mqjax._runtime import batching
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import compiled
from mqjax._runtime.libraries import module_of
from mqjax._runtime.pytree import is_constant, is_traced
from mqjax._runtime.types import EitherArray, SampleAxis, Shape, Tree, UserInput
from mqjax._runtime.warning import warn
from mqjax._solvers.status import Status, first_failure

_CHUNK = 32  # series that iterate together; a slow one delays only these
_CAUSES = {
    Status.ROUNDED: Status.ROUNDED.message,
    Status.NON_FINITE: "the start or the data hold NaN, an exact value is infinite, or no finite loss was found",
    Status.EMPTY: "there are no values, or the censored ones all overlap, so that no distribution is best",
    Status.STEP_LIMIT: "the search didn't settle, and the result is the best seen; raise max_steps or use float64",
    Status.INVALID_ARGUMENT: (
        "a sample weight is negative, or a value is below the origin, or exceeds its upper bound or its truncation"
    ),
    Status.POOR_FIT: (
        "the optimum is degenerate: the support ends on one value, where the density is infinite, and that value "
        "has chosen the shape; say where the distribution starts, as in origin=0, or keep the shapes fixed"
    ),
}


@final
class Refinement(Batched):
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

    def __repr__(self) -> str:
        return f"Refinement(status={self.status}, objective={self.objective}, dist={self.dist!r})"


def refine(
    dist: MixtureQuantile,
    y: UserInput,
    *,
    upper: UserInput = None,
    loss: Literal["nll", "crps"] = "nll",
    axis: SampleAxis = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    sample_weight: UserInput = None,
    free_shapes: bool = False,
    max_density: float = 50.0,
    max_steps: int = 1000,
    truncation: tuple[UserInput, UserInput] | None = None,
    origin: UserInput = None,
) -> Refinement:
    """Move `dist` to a nearby maximum of the likelihood, or minimum of the CRPS, for each series of `y`.

    The result never has a higher loss than the start, and the start's support need not cover the data. It works
    under `jit` and `vmap`, but has no derivative.

    Args:
        dist: The start, usually `mq.fit(y, basis).dist`. Its batch broadcasts against that of `y`.
        y, axis, nan_policy, sample_weight: As in `mq.fit`.
        upper: For censored data, laid out as `y`: each value lies in (y, upper], and is exact where the two are
            equal. `y = −inf` is left-censored, and `upper = inf` is right-censored.
        truncation: A pair (lower, upper): only values between them could be seen at all, as with claims above a
            deductible. Each is a number, infinite for an open side, or is laid out as `y`. The result is the whole
            distribution, with the part that was never seen.
        origin: Holds Q(0) at this value, as SciPy's `floc` does, such as 0 for lifetimes. It is a number, or one for
            each series. The start is moved there first, and its basis must have a lower end.
        loss: "nll" is the negative log-likelihood. "crps" takes no censored or truncated values.
        free_shapes: Whether to optimise too the basis's parameters that are JAX arrays.
        max_density: The likelihood of a flexible basis is unbounded, so densities above this, per IQR of the series,
            are penalised. So is an unbounded tail whose weight is under 1 / (2 · max_density) IQRs.
        max_steps: The most evaluations of the loss and its gradient for a series.

    Returns:
        A pytree with `dist`, `status`, `ok`, `objective` and `labels`. One bad series disturbs no other.

    >>> start = mq.MixtureQuantile(bases.Exponential(), loc=0.0, weights=1.0)
    >>> print(f"{mq.refine(start, [1.0, 2.0, 6.0]).dist.support()[0]:.3f}")
    1.000
    """
    check_distribution(dist, "dist")
    options = _read_options(dist, loss, upper is not None, free_shapes, max_density, max_steps)
    if truncation is not None and not options.likelihood:
        raise ValueError("The CRPS needs values that were freely drawn. For truncated ones use loss='nll'.")

    samples = read_samples(y, axis, nan_policy, sample_weight)
    check_paired(dist._labels, samples.batch_labels, "y")
    lows = highs = private(samples.values)
    if not samples.omit:
        refuse_nan(lows, "y", samples.counts, samples.labels)
    if upper is not None:
        highs = read_alongside(y, samples.labels, upper, axis, "upper").astype(lows.dtype)
        check_upper(lows, highs, samples.counts)
    counts = np.ones((), lows.dtype) if samples.counts is None else samples.counts
    batch = broadcast_shapes(dist=dist.batch_shape, series_of_y=lows.shape[:-1])
    window = None if truncation is None else read_window(truncation, y, axis, lows, highs, samples)

    origins = None if origin is None else _read_origin(origin, dist, samples, highs, batch)

    result = _refine_batch(*_no_derivative((dist, lows, highs, counts, window, origins)), batch, samples.omit, options)
    result = _judged(result, samples.unrounded)
    labels = result.dist._labelled_like(dist)._labels if samples.labels is None else label_batch(samples.labels, batch)
    return result if labels is None else result._replace(_labels=labels)


def _read_options(
    dist: MixtureQuantile, loss: str, censored: bool, free_shapes: bool, max_density: float, max_steps: int
) -> RefineOptions:
    """Check the arguments that must be known before tracing."""
    if not isinstance(loss, str) or loss not in ("nll", "crps"):
        raise ValueError(f"loss must be 'nll' or 'crps', but got {loss!r}.")
    if loss == "crps" and censored:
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
    return RefineOptions(
        likelihood=loss == "nll",
        censored=censored,
        free_shapes=free_shapes,
        max_density=float(max_density),
        max_steps=as_count(max_steps, "max_steps", 1),
    )


def _read_origin(
    origin: UserInput, dist: MixtureQuantile, samples: Samples, highs: EitherArray, batch: Shape
) -> EitherArray:
    """Of the batch's shape. Under `jit`, a value below it becomes a status."""
    if not bounded_ends(dist.basis)[0]:
        raise ValueError(
            "origin holds Q(0), but this basis has no lower end. Use one-sided columns, such as bases.Weibull, "
            "bases.Gamma or bases.LogNormal."
        )
    check_paired(dist._labels if samples.labels is None else label_batch(samples.labels, batch), origin, "origin")
    origins = as_real(origin, "origin").astype(highs.dtype)
    require(origins, np.isfinite, "origin must be finite.")
    if broadcast_shapes(origin=origins.shape, batch=batch) != batch:
        raise ValueError(f"origin must be a number, or one for each series (shape {batch}), not {origins.shape}.")
    if not is_traced((origins, highs, samples.counts)):
        is_below = np.asarray(highs) < np.asarray(origins)[..., None]
        if (is_below if samples.counts is None else is_below & (np.asarray(samples.counts) > 0)).any():
            raise ValueError("y has values below origin, which is the least that is possible. Lower origin.")
    return module_of(origins).broadcast_to(origins, batch)


@jax.custom_jvp
def _no_derivative(arguments: Tree) -> Tree:
    """The arguments, unchanged. Differentiating through them raises an error that says what to do instead."""
    return arguments


@_no_derivative.defjvp
def _refuse_derivative(primals: Tree, tangents: Tree) -> NoReturn:
    raise TypeError(
        "refine has no derivative. Differentiate mq.fit instead, or pass jax.lax.stop_gradient of the inputs."
    )


@compiled("batch", "omit", "options")
def _refine_batch(
    dist: MixtureQuantile,
    lows: Array,
    highs: Array,
    counts: Array,
    window: Visible | None,
    origins: Array | None,
    batch: Shape,
    omit: bool,
    options: RefineOptions,
) -> Refinement:
    """Refine every series, a chunk at a time. `lows`, `highs` and `counts` broadcast to (*batch, length)."""
    start = Member(dist.basis, dist.loc, dist.weights).whole(batch, lows.dtype)
    start = start._replace(basis=jax.tree.map(lambda leaf: leaf.astype(lows.dtype), start.basis))
    shape = (*batch, lows.shape[-1])
    window = jax.tree.map(lambda bound: jnp.broadcast_to(bound, batch + bound.shape[-1:]), window)
    lows, highs, counts = (jnp.broadcast_to(array, shape) for array in (lows, highs, counts))
    items = (start, lows, highs, counts, window, origins)

    def refine_item(item: tuple[Member, Array, Array, Array, Visible | None, Array | None]) -> Refinement:
        return _refine_one(*item, omit=omit, options=options)

    if not batch:
        return refine_item(items)
    results = batching.in_chunks(jax.vmap(refine_item), batching.flatten(items, batch), _CHUNK)
    return batching.unflatten(results, batch)


def _refine_one(
    start: Member,
    lows: Array,
    highs: Array,
    counts: Array,
    window: Visible | None,
    origin: Array | None,
    *,
    omit: bool,
    options: RefineOptions,
) -> Refinement:
    """Refine one series. One with bad input is emptied first, so that its search ends at once."""
    missing = omit & (jnp.isnan(lows) | jnp.isnan(counts))
    present = (counts != 0) & ~missing
    readable = (lows < jnp.inf) & (highs > -jnp.inf) & jnp.isfinite(counts)  # False for NaN too
    _, valid_start = start.checked()
    non_finite = (present & ~readable).any() | ~valid_start
    invalid = (present & ((counts < 0) | (lows > highs))).any()
    if origin is not None:
        invalid |= (present & (highs < origin)).any() | ~jnp.isfinite(origin)
    if window is not None:
        invalid |= (present & window.excludes(lows, highs)).any()
        lows, highs = window.narrowed(lows, highs)

    data = _observations(lows, highs, counts, present & (~non_finite & ~invalid))._replace(window=window, origin=origin)
    refined = refine_series(MixtureQuantile(start.basis, start.loc, start.weights), data, options)
    status = _status(refined, non_finite, invalid)

    answered = (status == Status.OK.value) | (status == Status.STEP_LIMIT.value) | (status == Status.POOR_FIT.value)
    loc = jnp.where(answered, refined.dist.loc, jnp.nan)
    weights = jnp.where(answered, refined.dist.weights, jnp.nan)
    objective = jnp.where(answered, refined.objective, jnp.nan)
    return Refinement(MixtureQuantile(refined.dist.basis, loc, weights), status, objective)


def _observations(lows: Array, highs: Array, counts: Array, present: Array) -> Observations:
    counts = jnp.where(present, counts, 0)
    return Observations(
        lower=jnp.where(present, lows, jnp.nan),
        upper=jnp.where(present, highs, jnp.nan),
        shares=counts / jnp.where(present.any(), counts.sum(), 1),
        size=counts.sum(),
    )


def _status(refined: RefinedSeries, non_finite: Array, invalid: Array) -> Array:
    return first_failure(
        (non_finite, Status.NON_FINITE),
        (invalid, Status.INVALID_ARGUMENT),
        (~refined.informative, Status.EMPTY),
        (~jnp.isfinite(refined.objective), Status.NON_FINITE),
        (refined.is_degenerate, Status.POOR_FIT),
        (~refined.converged, Status.STEP_LIMIT),
    )


def _judged(result: Refinement, unrounded: np.ndarray | None) -> Refinement:
    """With one warning, for the series that are not ok and those that float32 is too coarse for."""
    if is_traced(result):
        return result
    centre, scale = result.dist.loc, np.asarray(result.dist.weights).sum(-1)
    result = result._replace(status=flag_rounded(result.status, centre, scale, unrounded))
    codes = np.asarray(result.status)
    notes = []
    if codes.any():
        causes = [f"{(codes == code).sum()} {code.name} ({cause})" for code, cause in _CAUSES.items() if code in codes]
        notes.append(f"{np.count_nonzero(codes)} of {codes.size} series are not ok: {'; '.join(causes)}. See .status.")
    if message := " ".join([*notes, note_on_rounding(result.status, centre, scale)]).strip():
        warn(message, stacklevel=3)
    return result
