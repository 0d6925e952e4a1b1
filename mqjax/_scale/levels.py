"""The step of quantile mapping that is on plain arrays. Levels travel as logits, which reach far into both tails."""

from __future__ import annotations

import numpy as np
from jax import Array

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._runtime.libraries import module_of
from mqjax._runtime.light import numpy_or_compiled
from mqjax._runtime.pytree import unwrap
from mqjax._runtime.types import EitherArray, UserInput
from mqjax.bases import LowerTail, UpperTail
from mqjax.bases._spline import AnchoredSpline

_MARGIN = 2.0**-24  # keeps a share off 0 and 1, where an atom at an end would go to infinity
_HALF_A_ROUNDING, _LARGEST = 2.0**-24, float(np.finfo(np.float32).max)  # of float32
_EDGE_IN_TAILS = 50.0  # a tail of `autofit` holds about 1 / 50n, and a sample ends near the level 1 / n
_LEAST_RUN = 4.0  # roundings, by which two quantiles on one atom may differ
_SECANT_FROM = 1 / 4  # of the edge's logit: the far slope is read from about the 85% point on


def map_values(x: EitherArray, source: MixtureQuantile, target: MixtureQuantile, shares: EitherArray | None) -> Array:
    """`shares` say how far up its atom's levels each value goes. By default it is halfway."""
    bottom, top = _logits_of(x, source)
    mapped = target._at_logit(_within_atom(bottom, top, 0.5 if shares is None else shares))
    if (tails := _tail_levels(source)) is None or _tail_levels(target) is None:
        return mapped
    logits = _far_logits(*tails, rank=max(len(source.batch_shape), len(target.batch_shape)))
    anchors = logits, source._at_logit(logits), target._at_logit(logits)
    return _continued(source._values(x), (bottom, top), mapped, anchors, target.support())


def _logits_of(x: EitherArray, source: MixtureQuantile) -> tuple[Array, ...]:
    """Of the levels just below x and at x. An atom is found in the coarser of the two precisions."""
    if x.dtype == np.float32 and source.loc.dtype == np.float64:
        value: UserInput = x.astype(np.float64)
        rounding = abs(value.clip(-_LARGEST, _LARGEST)) * _HALF_A_ROUNDING
        return source._probabilities(value - rounding, "logit_below") + source._probabilities(value + rounding, "logit")
    if source.loc.dtype == np.float32:
        with np.errstate(over="ignore"):
            x = x.astype(np.float32)
    return source._probabilities(x, "logit_below", "logit")


def _tail_levels(dist: MixtureQuantile) -> tuple[Array, Array] | None:
    """Where the tails of a result of `autofit` begin. None for any other distribution."""
    match dist.basis._parts:
        case (LowerTail() as lower, AnchoredSpline(), UpperTail() as upper):
            return unwrap(lower.threshold), unwrap(upper.threshold)  # type: ignore[return-value]
    return None


@numpy_or_compiled("rank")
def _far_logits(lower: Array, upper: Array, rank: int) -> Array:
    """Of the lower edge of the sample, of two levels further in, and of the upper edge, on a new first axis."""
    xp = module_of(lower, upper)
    beyond = xp.clip(_EDGE_IN_TAILS * xp.maximum(lower, 1 - upper)[..., 0], np.finfo(lower.dtype).tiny, 0.1)
    edge = (xp.log1p(-beyond) - xp.log(beyond)).reshape((1,) * (rank - beyond.ndim) + beyond.shape)
    return xp.stack([-edge, -_SECANT_FROM * edge, _SECANT_FROM * edge, edge])


@numpy_or_compiled()
def _continued(
    x: Array, own: tuple[Array, ...], mapped: Array, anchors: tuple[Array, ...], support: tuple[Array, ...]
) -> Array:
    """Beyond the source's sample, the map goes on as a straight line, which is level if the source ends on an atom.

    Two tails that were each guessed from a sample may differ in kind, and the ratio of their guesses soon explodes.
    """
    xp = module_of(x, mapped, *anchors)
    (bottom, top), (logits, of_source, of_target) = own, anchors
    for is_past, edge, inner in ((top < logits[0], 0, 1), (bottom > logits[3], 3, 2)):
        run, rise = of_source[edge] - of_source[inner], of_target[edge] - of_target[inner]
        has_slope = abs(run) > _LEAST_RUN * xp.finfo(run.dtype).eps * abs(of_source[edge])
        slope = xp.where(has_slope, rise, 0) / xp.where(has_slope, run, 1)
        is_beyond = is_past & xp.isfinite(x)
        line = of_target[edge] + slope * xp.where(is_beyond, x - of_source[edge], 0)
        mapped = xp.where(is_beyond, xp.clip(line, *support), mapped)
    return mapped


@numpy_or_compiled()
def _within_atom(bottom: Array, top: Array, share: Array) -> Array:
    xp = module_of(bottom, top, share)
    share = xp.clip(xp.asarray(share, top.dtype), _MARGIN, 1 - _MARGIN)
    on_atom = bottom < top
    lower, upper = xp.where(on_atom, bottom, 0), xp.where(on_atom, top, 0)

    def log_level(side: int) -> Array:
        """Of the probability below, or with −1 above."""
        of_lower, of_upper = -xp.logaddexp(0, -side * lower), -xp.logaddexp(0, -side * upper)
        return xp.logaddexp(xp.log1p(-share) + of_lower, xp.log(share) + of_upper)

    return xp.where(on_atom, log_level(1) - log_level(-1), top)
