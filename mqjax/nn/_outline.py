"""How a head that keeps no columns turns its raw outputs into a polygon. All zeros give its start.

Its raw outputs are, in order:

- a shift and a stretch of the body's nodes, on their latent scale;
- for each of a few overlapping *regions* of the body, a stretch of that region alone;
- for each region, a factor on its probability, which moves mass between modes or between counts;
- if the body has far modes, a shift of those beyond the gap, and a factor on their probability;
- for each atom, the logarithm of a factor on its probability.

The nodes' values and masses are both nonnegative sums of fixed columns, so any outputs give a valid distribution.
"""

from __future__ import annotations

import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.polygon.column import Polygon, RoundedPolygon
from mqjax._runtime.pytree import Constant, Pytree
from mqjax.nn._nodes import Nodes, nodes_of
from mqjax.nn._raw import softplus
from mqjax.nn._start import Output, Survey

_REGION_LOGITS = special.logit([0.01, 0.2, 0.5, 0.8, 0.99])  # at which each region has all the say
_REGIONS = len(_REGION_LOGITS)
# How fast the whole body, its regions and the atoms answer to their raw outputs. The CRPS can hardly tell an atom from
# a pile beside it, so whichever learns faster takes the mass. With equal gains, the chance of zero was off by 0.3.
_GAINS = (1.0, 0.25, 4.0)
_MODE_GAINS = (1.0, 2.0)  # the same, for the distance of a far mode and for its probability
_VALLEY = 0.02  # a piece whose density is a smaller share of the peaks on both sides lies in a gap
_LEAST_MASS = 1e-9  # of a piece, so that a value that the start rules out has a finite log score
_CORE = 0.1  # the share of the body whose shortest range sets the size of a shift
_CORES_IN_SPREAD = 5.4  # a normal law's interquartile range, over that range
# Raw outputs and latent values are held within these, which keeps every product of them finite in float32.
_FARTHEST_RAW = 16.0
_FARTHEST_SHIFT = 1e6
_FARTHEST_LOG = 40.0


@final
class Outline(Pytree):
    """It has no leaves, so no optimiser can move it. Arrays start with the outputs' axes.

    A value of the polygon is the data's less `origin`, in `unit`s.
    """

    _static: ClassVar[tuple[str, ...]] = ("is_whole",)
    origin: Constant
    unit: Constant
    bounds: Constant  # (2,), of the body
    pivot: Constant  # the latent value that a stretch leaves in place
    step: Constant  # what a shift of 1 moves it by
    columns: Constant  # (1 + regions, nodes): ones, and then each region's part of the latent values less the pivot
    masses: Constant  # (regions, nodes + 1): each region's part of the masses
    gaps: Constant  # (nodes,): the part of the latent values that lies in gaps, which no stretch changes
    indices: Constant  # (2,)
    atoms: Constant  # (atoms,). An output with fewer repeats a value of its support, with no mass
    shares: Constant  # (atoms + 1,)
    is_whole: bool

    def __init__(self, survey: Survey, lower: float | None) -> None:
        outputs = survey.outputs(lower)
        nodes = nodes_of(outputs, survey.spreads, survey.is_whole)
        most_atoms = max(len(output.atoms) for output in outputs)
        fields = [
            _fields(output, own, spread, most_atoms, survey.is_whole)
            for output, own, spread in zip(outputs, nodes, survey.spreads, strict=True)
        ]
        shape = survey.start.batch_shape
        for name, first in fields[0].items():
            self._set(**{name: Constant(np.reshape([each[name] for each in fields], shape + np.shape(first)))})
        self._set(is_whole=survey.is_whole)

    @property
    def _has_modes(self) -> bool:
        return bool(self.gaps.value.any())

    @property
    def _gains(self) -> np.ndarray:
        body, regions, atoms = _GAINS
        of_modes = _MODE_GAINS if self._has_modes else ()
        return np.array([body] * 2 + [regions] * 2 * _REGIONS + [*of_modes] + [atoms] * self.atoms.value.shape[-1])

    @property
    def raw_shape(self) -> tuple[int, ...]:
        return (*self.origin.value.shape, len(self._gains))

    def __call__(self, raw: Array) -> MixtureQuantile:
        """A row with NaN or inf gives a NaN member, and leaves the values and gradients of the others alone."""
        valid = jnp.isfinite(raw).all(-1)
        raw = jnp.where(valid[..., None], raw, 0) * self._gains.astype(raw.dtype)
        shift = jnp.clip(raw[..., :1], -_FARTHEST_SHIFT, _FARTHEST_SHIFT)
        logs = jnp.clip(raw[..., 1:], -_FARTHEST_RAW, _FARTHEST_RAW)
        stretch, stretches, weights = jnp.split(_factor(logs[..., : 1 + 2 * _REGIONS]), [1, 1 + _REGIONS], axis=-1)

        def fixed(constant: Constant) -> Array:
            return jnp.asarray(constant.value, raw.dtype)

        def for_each_row(constant: Constant) -> Array:
            return jnp.broadcast_to(fixed(constant), (*valid.shape, constant.value.shape[-1]))

        # The shift is the factor of one more column, of ones, since a product's gradient costs less than a sum's.
        moved = fixed(self.pivot)[..., None] + fixed(self.step)[..., None] * shift
        latent = _mixed(jnp.concatenate([moved, stretch * stretches], axis=-1), fixed(self.columns))
        masses = _mixed(_normalised(weights, fixed(self.masses).sum(-1)), fixed(self.masses))
        if self._has_modes:
            latent, masses = self._with_modes_moved(latent, masses, raw[..., 2 + 2 * _REGIONS :])
        atoms = shares = None
        if count := self.atoms.value.shape[-1]:
            odds = jnp.exp(logs[..., -count:])
            odds = jnp.concatenate([odds, jnp.ones_like(shift)], axis=-1)
            atoms, shares = for_each_row(self.atoms), _normalised(odds, fixed(self.shares)) * fixed(self.shares)
        polygon = Polygon(_values(latent, self.bounds.value), masses, for_each_row(self.indices), atoms, shares)
        column = RoundedPolygon(polygon) if self.is_whole else polygon
        return MixtureQuantile(column, jnp.where(valid, fixed(self.origin), jnp.nan), fixed(self.unit)[..., None])

    def _with_modes_moved(self, latent: Array, masses: Array, raw: Array) -> tuple[Array, Array]:
        """A far mode shifts in steps as small as the body's. A stretch of the gap would throw it many widths away."""
        gaps = self.gaps.value
        length = np.ptp(gaps, axis=-1, keepdims=True)
        length = np.where(length > 0, length, 1)
        pace = np.minimum(self.step.value[..., None] / length, 1).astype(raw.dtype)
        across = (gaps - gaps[..., :1]) / length  # from 0 in the first mode to 1 in the last
        across = np.concatenate([across[..., :1], (across[..., :-1] + across[..., 1:]) / 2, across[..., -1:]], axis=-1)

        widening = _factor(jnp.clip(pace * raw[..., :1], -_FARTHEST_RAW, _FARTHEST_RAW))
        odds = jnp.exp(jnp.clip(raw[..., 1:2], -_FARTHEST_RAW, _FARTHEST_RAW))
        masses = masses * ((1 - across).astype(raw.dtype) + odds * across.astype(raw.dtype))
        return latent + widening * gaps.astype(raw.dtype), masses / masses.sum(-1, keepdims=True)


def _factor(raw: Array) -> Array:
    """It is positive, and 1 at 0."""
    return softplus(raw) / math.log(2)


def _mixed(weights: Array, columns: Array) -> Array:
    return jnp.einsum("...r,...rn->...n", weights, columns, precision=lax.Precision.HIGHEST)


def _normalised(factors: Array, masses: Array) -> Array:
    return factors / (factors * masses).sum(-1, keepdims=True)


def _values(latent: Array, bounds: np.ndarray) -> Array:
    """The inverse of `latent_of`. Outputs may differ in their bounds, and only the kinds that occur are computed."""
    has_lower, has_upper = np.isfinite(bounds[..., :1]), np.isfinite(bounds[..., 1:])
    lower, upper = np.split(np.where(np.isfinite(bounds), bounds, 0).astype(latent.dtype), 2, axis=-1)
    held = lax.clamp(*(jnp.asarray(each, latent.dtype) for each in (-_FARTHEST_LOG, latent, _FARTHEST_LOG)))
    values = latent
    if (is_above := has_lower & ~has_upper).any():
        values = jnp.where(is_above, lower + jnp.exp(held), values)
    if (is_below := has_upper & ~has_lower).any():
        values = jnp.where(is_below, upper - jnp.exp(-held), values)
    if (is_between := has_lower & has_upper).any():
        values = jnp.where(is_between, jnp.minimum(lower + (upper - lower) * jax.nn.sigmoid(held), upper), values)
    places = np.arange(latent.shape[-1])
    values = jnp.where(has_lower & (places == 0), lower, values)
    return jnp.where(has_upper & (places == places[-1]), upper, values)


def _fields(output: Output, nodes: Nodes, spread: float, atoms: int, is_whole: bool) -> dict[str, np.ndarray | float]:
    """One output's part of each of an outline's arrays."""
    lower, upper = output.bounds
    is_free = np.isinf(lower) and np.isinf(upper)
    origin, unit = (0.0, 1.0) if is_whole else _units(output, spread)
    if is_free:
        latent = (nodes.latent - origin) / unit
    else:
        latent = nodes.latent + math.log(unit) * (int(np.isfinite(upper)) - int(np.isfinite(lower)))
    pivot, core = _densest(Nodes(latent, nodes.logits))

    # A region's say falls off linearly in the latent value, so that most of it changes hands across any gap.
    centres = np.interp(_REGION_LOGITS, nodes.logits, latent)
    middles = np.concatenate([latent[:1], (latent[:-1] + latent[1:]) / 2, latent[-1:]])
    says = np.array([np.interp(middles, centres, own) for own in np.eye(_REGIONS)])
    masses = _masses(nodes.logits, output.bounds)
    in_gaps = _in_gaps(np.diff(latent), masses[1:-1])
    rises = np.vstack([says[:, 1:-1] * (np.diff(latent) - in_gaps), in_gaps])
    offsets = np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0)))
    offsets -= offsets[:, pivot, None]

    spare = atoms - len(output.atoms)
    filler = output.atoms[0] if len(output.atoms) else np.round(output.deciles[-1]) if is_whole else output.deciles[-1]
    return {
        "origin": origin,
        "unit": unit,
        "bounds": (np.array(output.bounds) - origin) / unit,
        "pivot": latent[pivot],
        "step": _CORES_IN_SPREAD * core,
        "columns": np.vstack([np.ones_like(latent), offsets[:-1]]),
        "gaps": offsets[-1],
        "masses": says * masses,
        "indices": output.tail_indices,
        "atoms": (np.append(np.full(spare, filler), output.atoms) - origin) / unit,
        "shares": np.append(np.zeros(spare), output.shares),
    }


def _in_gaps(rises: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """How much of each piece's rise is more than a shallow valley would have."""
    densities = masses / rises
    peaks = np.minimum(np.maximum.accumulate(densities), np.maximum.accumulate(densities[::-1])[::-1])
    return rises * np.maximum(1 - densities / (_VALLEY * peaks), 0)


def _units(output: Output, spread: float) -> tuple[float, float]:
    """An origin and a unit that leave a lower bound, or else the atoms, exact. So the unit is a power of two."""
    lower, _ = output.bounds
    origin = lower if np.isfinite(lower) else 0.0 if len(output.atoms) else output.deciles[4]
    return origin, 2.0 ** round(math.log2(spread))


def _densest(nodes: Nodes) -> tuple[int, float]:
    """The node where the body is densest, and the range of the core around it.

    Moves are measured from there, since a sharp edge of a skewed law would otherwise be thrown far at every step.
    """
    levels = special.expit(nodes.logits)
    centres = np.clip(levels, _CORE / 2 + levels[0], levels[-1] - _CORE / 2)
    lower, upper = (np.interp(centres + side * _CORE / 2, levels, nodes.latent) for side in (-1, 1))
    ranges = np.where(centres == levels, upper - lower, np.inf)
    return int(ranges.argmin()), float((upper - lower)[ranges.argmin()])


def _masses(logits: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Of the tails and the pieces. On a bounded side, the piece that reaches the bound has the tail's too."""
    has_tail = np.isinf(bounds)
    logits = np.concatenate([np.where(has_tail[:1], logits[:1], -np.inf), logits[1:-1], logits[-1:]])
    logits[-1] = logits[-1] if has_tail[1] else np.inf
    masses = np.diff(special.expit(logits), prepend=0, append=1)
    masses[1:-1] = np.maximum(masses[1:-1], _LEAST_MASS)
    return masses / masses.sum()
