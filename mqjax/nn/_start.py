"""Reading a head's start: its atoms, whether it counts, and the curve of what is left, for each output.

This runs once, on the host, when a head is built.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mqjax._distribution import lifting, pointwise
from mqjax._distribution.forms.form import Form
from mqjax._distribution.mixture import MixtureQuantile

DECILES = np.arange(1, 10) / 10
FARTHEST_LOGIT = 11.5  # a probability of 1e-5. Beyond it a head's tails are Pareto laws
_LOGITS = np.linspace(-FARTHEST_LOGIT, FARTHEST_LOGIT, 2301)  # so close that a gap between two modes gets 0.25% at most
_PROBES = (np.arange(1000) + 0.5) / 1000  # several of them meet each atom that is kept
_LEAST_ATOM = 0.004  # a lighter one is smoothed into the body, since each costs a column of the kernel
_MOST_ATOMS = 32
_MOST_DIGITS = 12  # of a value that someone typed
# A staircase with continuous ends is taken for counts if it has so many steps, or nearly all of the probability.
_LEAST_STEPS = 5
_NEARLY_ALL = 0.98
_SPARSE_PROBES = 5  # the outermost lie too far apart to show whether a tail carries on from the staircase
_LEAST_BODY = 1e-6  # the share that is left for other values, in a start that is all atoms
_LEGIBLE_BODY = 1e-4  # with a smaller share, the body's levels are mostly the rounding of the atoms' masses
_COUNT_INSET = 1e-3  # of a count's bound from its half, which would round to the even number on either side


class Atoms(NamedTuple):
    """Of one output, in order."""

    values: np.ndarray
    masses: np.ndarray
    below: np.ndarray  # the probability below each


class Output(NamedTuple):
    """One member of the start, in the data's units."""

    deciles: np.ndarray
    atoms: np.ndarray
    shares: np.ndarray  # of each atom, and then of the body
    bounds: tuple[float, float]  # of the body
    tail_indices: np.ndarray
    values: np.ndarray  # the body's quantiles, which rise and lie between the bounds
    logits: np.ndarray  # their levels in the body


class Survey(NamedTuple):
    """What decides the kind of a head. Arrays have the outputs, flattened, on their last axis."""

    start: MixtureQuantile
    deciles: np.ndarray
    spreads: np.ndarray
    support: np.ndarray
    atoms: list[Atoms]
    is_whole: bool

    @classmethod
    def of(cls, start: MixtureQuantile) -> Survey:
        if np.isnan(start.loc).any() or np.isnan(start.weights).any():
            raise ValueError("start has NaN parameters, as a failed fit has. Start from fit.dist[fit.ok].")
        deciles = _flat(start.quantile(DECILES))
        support = _flat(start.quantile(np.array([0.0, 1.0])))
        probes = _flat(start.quantile(_PROBES))
        spreads = _spreads(probes)
        below, up_to = _probabilities(start, probes, "cdf_below", "cdf")
        atoms = _as_typed(start, [_atoms(*each) for each in zip(probes.T, below.T, up_to.T, strict=True)])
        are_counts = [_are_counts(*each) for each in zip(probes.T, (up_to > below).T, strict=True)]
        is_whole = _flat(lifting.summary(_is_whole, start._member())[None])[0] > 0
        return cls(start, deciles, spreads, support, atoms, bool(np.all(is_whole | are_counts)))

    @property
    def has_atoms(self) -> bool:
        return self.is_whole or any(len(atoms.values) for atoms in self.atoms)

    def outputs(self, lower: float | None) -> list[Output]:
        """With `lower`, each is conditioned on lying at or above it."""
        first = self.support[0] if lower is None else np.full_like(self.support[0], self.start.loc.dtype.type(lower))
        last = self.support[1]
        if lower is None:  # an atom at an end may have moved by a rounding
            first = np.array([atoms.values.min(initial=end) for atoms, end in zip(self.atoms, first, strict=True)])
        if self.is_whole:
            first, last = np.round(first) if lower is None else np.ceil(first), np.round(last)
        cut_off = _probabilities(self.start, first[None] - 0.5 * self.is_whole, "cdf_below")[0][0]
        if (cut_off > 0.5).any():
            raise ValueError(f"Most of start lies below lower={lower:g}. Is it in the targets' units?")

        # A count's least value is its one atom. The others are steps of the body, and move with it.
        kept = [
            Atoms(*(field[atoms.values == least if self.is_whole else atoms.values >= least] for field in atoms))
            for atoms, least in zip(self.atoms, first, strict=True)
        ]
        values, logits = self._curves(kept, cut_off)
        indices = np.asarray(lifting.summary(_tail_indices, self.start._member()), float).reshape(-1, 2)

        outputs = []
        for n, atoms in enumerate(kept):
            share = 1 - cut_off[n] - atoms.masses.sum()
            shares = np.append(atoms.masses, max(share, _LEAST_BODY))
            bounds = _bounds_of_body(first[n], last[n], bool(len(atoms.values)), self.is_whole)
            is_usable = (values[:, n] > bounds[0]) & (values[:, n] < bounds[1]) & (share > _LEGIBLE_BODY)
            curve = _rising(values[is_usable, n], logits[is_usable, n])
            outputs.append(Output(self.deciles[:, n], atoms.values, shares / shares.sum(), bounds, indices[n], *curve))
        return outputs

    def _curves(self, kept: list[Atoms], cut_off: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of each body's quantile function. Those of counts lie on the halves between the whole numbers."""
        below, above = np.stack([_levels_in_start(*each) for each in zip(kept, cut_off, strict=True)], axis=-1)
        shape = (len(_LOGITS), *self.start.batch_shape)
        pair = (each.reshape(shape).astype(self.start.loc.dtype) for each in (below, above))
        values = _flat(self.start._at_level(pointwise.quantile, *pair))
        if not self.is_whole:
            return values, np.broadcast_to(_LOGITS[:, None], values.shape)

        halves = np.concatenate([np.round(values) - 0.5, np.round(values) + 0.5])
        below, above = _probabilities(self.start, halves, "cdf", "sf")
        below -= cut_off + [atoms.masses.sum() for atoms in kept]
        tiny = np.finfo(float).tiny
        logits = np.log(np.maximum(below, tiny)) - np.log(np.maximum(above, tiny))
        return halves, np.clip(logits, -FARTHEST_LOGIT, FARTHEST_LOGIT)


def _flat(table: Array) -> np.ndarray:
    return np.asarray(table, float).reshape(len(table), -1)


def _probabilities(start: MixtureQuantile, values: np.ndarray, *fields: str) -> list[np.ndarray]:
    shaped = values.reshape(len(values), *start.batch_shape).astype(start.loc.dtype)
    return [_flat(each).copy() for each in start._probabilities(shaped, *fields)]


def _is_whole(form: Form) -> Array:
    return jnp.asarray(form.is_whole(), form.member.dtype)


def _tail_indices(form: Form) -> Array:
    return jnp.stack(form.member.tail_indices())


def _spreads(probes: np.ndarray) -> np.ndarray:
    """The interquartile range. Where an atom leaves that 0, the range of all the probes, or else the value itself."""
    lower, upper = np.quantile(probes, [0.25, 0.75], axis=0)
    choices = np.stack([upper - lower, np.ptp(probes, axis=0), np.abs(upper), np.ones_like(upper)])
    return np.take_along_axis(choices, (choices > 0).argmax(0)[None], axis=0)[0]


def _atoms(probes: np.ndarray, below: np.ndarray, up_to: np.ndarray) -> Atoms:
    _, distinct = np.unique(up_to, return_index=True)
    masses = (up_to - below)[distinct]
    heaviest = np.sort(np.argsort(-masses, kind="stable")[:_MOST_ATOMS])
    heaviest = heaviest[masses[heaviest] >= _LEAST_ATOM]
    return Atoms(probes[distinct[heaviest]], masses[heaviest], below[distinct[heaviest]])


def _as_typed(start: MixtureQuantile, found: list[Atoms]) -> list[Atoms]:
    """Each atom at the shortest decimal that the start takes for it. Its own is a rounded sum."""
    most = max(len(atoms.values) for atoms in found)
    if not most:
        return found
    values = np.stack([np.pad(atoms.values, (0, most - len(atoms.values))) for atoms in found], axis=-1)
    rounded = [np.vectorize(lambda value, n=n: float(f"{value:.{n}e}"))(values) for n in range(_MOST_DIGITS)]
    decimals = np.stack([np.zeros_like(values), *rounded, values]).astype(start.loc.dtype).astype(float)
    levels = _probabilities(start, decimals.reshape(-1, len(found)), "cdf_below", "cdf")
    below, up_to = (each.reshape(decimals.shape) for each in levels)
    is_same = (np.abs(below - below[-1]) + np.abs(up_to - up_to[-1])) < _LEAST_ATOM / 2
    typed = np.take_along_axis(decimals, is_same.argmax(0)[None], axis=0)[0]
    return [atoms._replace(values=own[: len(atoms.values)]) for atoms, own in zip(found, typed.T, strict=True)]


def _are_counts(probes: np.ndarray, on_atom: np.ndarray) -> bool:
    """Whether the quantiles climb by whole steps. `autofit` leaves the thin ends of such a staircase continuous."""
    is_counted = on_atom & np.isclose(probes, np.round(probes), rtol=1e-6, atol=1e-4)
    counted = np.round(probes[is_counted])
    steps = np.count_nonzero(np.diff(counted) == 1)
    if not steps or is_counted.all():
        return bool(steps)
    # The longest unbroken run of whole atoms must be the staircase, and what lies beyond must carry on from it.
    edges = np.flatnonzero(np.diff(is_counted, prepend=False, append=False)).reshape(-1, 2)
    start, stop = edges[np.diff(edges).argmax()]
    strides = np.diff(np.round(probes[start:stop]))
    steps = np.count_nonzero(strides == 1)
    beside = np.diff(probes, prepend=probes[0], append=probes[-1])[[start, stop]]
    is_long = steps >= _LEAST_STEPS or (steps > 0 and is_counted.mean() >= _NEARLY_ALL)
    is_sparse = np.array([start, len(probes) - stop]) <= _SPARSE_PROBES
    return bool(is_long and ((beside <= 1 + strides.max()) | is_sparse).all())


def _levels_in_start(atoms: Atoms, cut_off: float) -> np.ndarray:
    """The probabilities below and above each of the body's `_LOGITS`, in the whole start."""
    share = max(1 - cut_off - atoms.masses.sum(), 0)
    below, above = share * special.expit(_LOGITS), share * special.expit(-_LOGITS)
    of_body_below_atoms = atoms.below - cut_off - (np.cumsum(atoms.masses) - atoms.masses)
    is_past = below[:, None] >= of_body_below_atoms
    return np.stack([cut_off + below + is_past @ atoms.masses, above + ~is_past @ atoms.masses])


def _bounds_of_body(first: float, last: float, has_atom: bool, is_whole: bool) -> tuple[float, float]:
    """A start that is one value has no range, and leaves the body free above it."""
    if is_whole:
        first, last = first + has_atom - 0.5 + _COUNT_INSET, last + 0.5 - _COUNT_INSET
    return first, last if last > first else np.inf


def _rising(values: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value once, at the middle of its levels."""
    distinct, group = np.unique(values, return_inverse=True)
    return distinct, np.maximum.accumulate(np.bincount(group, logits) / np.bincount(group))
