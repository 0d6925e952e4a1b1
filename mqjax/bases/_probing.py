"""What a user's quantile function is like, found by evaluating it once, in float64.

A built-in family states its ends, its tail indices and its breakpoints. For a `Custom` they are measured: the ends from
values and slopes very near 0 and 1, flat stretches by bisection, and kinks and jumps by `rough_spots`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from scipy import special

from mqjax._numerics.quadrature import rough_spots
from mqjax._numerics.roots import with_slope

Function: TypeAlias = Callable[[Array], Array]

# The levels that are probed: evenly spaced in the body, and halving towards each end.
_DEPTHS = 2.0 ** -np.arange(13, 41)
_PROBES = np.concatenate([_DEPTHS[::-1], np.arange(1, 4096) / 4096, 1 - _DEPTHS])
# Distances from an end: the end itself, two that give its index, and two that vanish when added to 1.
_END_DEPTHS = np.array([0, 2.0**-24, 2.0**-30, 2.0**-60, 2.0**-70])
_AT_END, _NEAR, _NEARER, _UNRESOLVED, _DEEPEST = range(len(_END_DEPTHS))

_MAX_FLAT_STRETCHES = 256  # each adds two cuts to every integral
_BISECTIONS = 50  # they narrow the gap between two probes to below the digits that are kept
_FLAT_END_DIGITS = 14  # so that an end at a round level is found exactly
_SAME_SPOT = 1e-4  # in logits: a kink is located no better than this, so a known one nearby is the same
_HEAVY = 0.05  # an estimated tail index above this marks an infinite end, even if rounding makes fn finite there
_BOUNDED_INDEX = -1e-3  # the largest index of a finite end: negative, to the three decimals that are estimated
_ROUNDING_FALL = 1e-12  # a relative decrease that is put down to the function's own rounding


class Findings(NamedTuple):
    """Pairs are for the lower end and the upper one. `Custom` describes the fields."""

    checksum: bytes
    limits: tuple[float, float]
    indices: tuple[float, float]
    coarse: tuple[bool, bool]
    cuts: tuple[float, ...]


class _Readings(NamedTuple):
    values: np.ndarray
    slopes: np.ndarray


class _ProbedEnd(NamedTuple):
    limit: float
    tail_index: float
    is_coarse: bool


_Sampler: TypeAlias = Callable[[np.ndarray], _Readings]


def probe(
    fn: Function, upper: Function | None, name: str, tail_indices: tuple[float, float] | None, cuts: np.ndarray
) -> Findings:
    """Check the arguments of a `Custom`, and find its ends and its breakpoints. `cuts` are those that were listed."""
    sample = _sampler(fn, name)
    readings = sample(_PROBES)
    _check_finite(readings.values, name)
    _check_nondecreasing(readings.values, name)

    if upper is None:
        near_one = sample(1 - _END_DEPTHS)
    else:
        sample_upper = _sampler(upper, name)
        _check_same_function(sample, sample_upper, readings.values, name)
        near_one = sample_upper(_END_DEPTHS)
    lower_index, upper_index = (None, None) if tail_indices is None else tail_indices
    lower_end = _describe_end(sample(_END_DEPTHS), -1, lower_index)
    upper_end = _describe_end(near_one, 1, upper_index)

    cuts = np.union1d(cuts, _flat_ends(sample, readings, name))
    cuts = np.union1d(cuts, _other_rough_spots(sample, cuts))
    return Findings(
        checksum=hashlib.sha256(readings.values.tobytes()).digest(),
        limits=(lower_end.limit, upper_end.limit),
        indices=(lower_end.tail_index, upper_end.tail_index),
        coarse=(lower_end.is_coarse, upper_end.is_coarse or upper is None),
        cuts=tuple(map(float, cuts)),
    )


def _sampler(function: Function, name: str) -> _Sampler:
    """Values and slopes of a user's function, padded so that one compilation serves every call."""
    compiled = jax.jit(lambda p: with_slope(function, p))

    def sample(levels: np.ndarray) -> _Readings:
        try:
            values, slopes = map(np.asarray, compiled(np.resize(levels, _PROBES.shape)))
        except (TypeError, ValueError, jax.errors.UnexpectedTracerError) as error:
            raise TypeError(
                f"Custom {name!r} could not be traced. Write it with jax.numpy, as an elementwise function of one "
                "array, and let it close over constants only, not over traced values."
            ) from error
        if values.shape != _PROBES.shape or values.dtype.kind != "f":
            raise ValueError(f"Custom {name!r} must return one float for each level. Join Customs with + for more.")
        return _Readings(values[: len(levels)], slopes[: len(levels)])

    return sample


def _check_finite(values: np.ndarray, name: str) -> None:
    """A heavy tail may overflow near an end, but nothing may be NaN."""
    in_body = np.abs(_PROBES - 0.5) < 0.499
    bad = np.isnan(values) | (np.isinf(values) & in_body)
    if bad.any():
        raise ValueError(
            f"Custom {name!r} is {values[bad][0]} at p = {_PROBES[bad][0]:g}; it must be finite in (0, 1)."
        )


def _check_nondecreasing(values: np.ndarray, name: str) -> None:
    with np.errstate(invalid="ignore"):  # a tail that has overflowed gives inf − inf
        spread = np.abs(np.diff(np.percentile(values, [25, 75])))
        falls = np.diff(values) < -_ROUNDING_FALL * np.maximum(np.abs(values[1:]), spread)
    if falls.any():
        raise ValueError(
            f"Custom {name!r} decreases near p = {_PROBES[1:][falls][0]:g}. A quantile function must be nondecreasing; "
            "check its sign."
        )


def _check_same_function(sample: _Sampler, sample_upper: _Sampler, values: np.ndarray, name: str) -> None:
    """The tolerances are loose, since this is to catch a wrong formula and not an inexact one."""
    q = np.array([0.5, 0.25, 0.01])
    body_range = np.ptp(values[99:-99])  # the tails' probes would swamp it
    if not np.allclose(sample_upper(q).values, sample(1 - q).values, rtol=1e-5, atol=1e-6 * body_range):
        raise ValueError(f"Custom {name!r}: upper(q) must equal fn(1 − q), but they differ.")


def _describe_end(readings: _Readings, side: int, given_index: float | None) -> _ProbedEnd:
    """From readings at the `_END_DEPTHS`. `side` is −1 for the lower end, and 1 for the upper one."""
    values = readings.values
    estimate = _estimated_index(readings.slopes)
    index = estimate if given_index is None else float(given_index)
    limit = values[_AT_END]
    if np.isnan(limit) and index < -_HEAVY:  # as for 0 / 0 at an end that is clearly bounded
        limit = values[_NEARER]
    if np.isfinite(limit) and index <= _HEAVY:
        return _ProbedEnd(float(limit), min(estimate, _BOUNDED_INDEX), is_coarse=False)
    # A function such as tan(π (p − ½)) rounds small levels away, and may even change sign there.
    is_coarse = bool(values[_UNRESOLVED] == values[_DEEPEST])
    return _ProbedEnd(side * np.inf, max(index, 0.0), is_coarse)


def _estimated_index(slopes: np.ndarray) -> float:
    """The ξ for which the slope grows like depth^−(1 + ξ). With no slope to go by, it is the uniform's −1."""
    depth_ratio = _END_DEPTHS[_NEAR] / _END_DEPTHS[_NEARER]
    with np.errstate(all="ignore"):
        power = np.log(slopes[_NEARER] / slopes[_NEAR]) / np.log(depth_ratio)
        estimate = float(np.round(power - 1, 3))
    return estimate if np.isfinite(estimate) else -1.0


def _flat_ends(sample: _Sampler, readings: _Readings, name: str) -> np.ndarray:
    """Bisect for the first and last level of each run of equal values with no slope."""
    inside, beyond = _flat_run_ends(readings)
    if len(inside) > 2 * _MAX_FLAT_STRETCHES:
        raise ValueError(
            f"Custom {name!r} has over {_MAX_FLAT_STRETCHES} flat stretches. Interpolate it, or use fewer."
        )
    on = _PROBES[inside]
    off = _PROBES[beyond]
    for _ in range(_BISECTIONS if len(inside) else 0):
        middle = (on + off) / 2
        is_on = sample(middle).values == readings.values[inside]
        on = np.where(is_on, middle, on)
        off = np.where(is_on, off, middle)
    return np.unique(np.round(on, _FLAT_END_DIGITS))


def _flat_run_ends(readings: _Readings) -> tuple[np.ndarray, np.ndarray]:
    """The position of the probe at each end of a flat run, and of its neighbour outside the run."""
    values, slopes = readings
    flat = (np.diff(values) == 0) & ((slopes[:-1] == 0) | (slopes[1:] == 0))
    flat = np.pad(flat, 1)
    first = np.flatnonzero(~flat[:-1] & flat[1:])
    last = np.flatnonzero(flat[:-1] & ~flat[1:])
    # A run that reaches the outermost probe is taken to go on to p = 0 or 1.
    first = first[first > 0]
    last = last[last < len(values) - 1]
    return np.concatenate([first, last]), np.concatenate([first - 1, last + 1])


def _other_rough_spots(sample: _Sampler, known: np.ndarray) -> np.ndarray:
    """The levels of kinks and jumps that aren't among the `known` ones."""
    logits = rough_spots(lambda p: sample(p).values)
    is_new = (np.abs(logits[:, None] - special.logit(known)) > _SAME_SPOT).all(1)
    return special.expit(logits[is_new])
