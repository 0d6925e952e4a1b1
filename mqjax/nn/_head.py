"""A linear layer from features to a distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mqjax._data.arrays import as_count, as_real, to_jax
from mqjax._distribution.mixture import MixtureQuantile, check_distribution
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.host import eagerly
from mqjax._runtime.pytree import Constant, Pytree, is_traced
from mqjax._runtime.types import Tree, UserInput
from mqjax.bases._basis import Basis, join, spans
from mqjax.bases._reflected import Reflected
from mqjax.bases._spline import AnchoredSpline
from mqjax.bases._tails import LowerTail
from mqjax.nn._flax import register_for_checkpoints
from mqjax.nn._outline import Outline
from mqjax.nn._raw import check_one_sided, to_distribution, to_raw
from mqjax.nn._stamp import MISMATCH, stamp_lengths
from mqjax.nn._start import Survey

T = TypeVar("T")

# Unused columns get a little weight, since softplus has no slope at 0. Together they get this share of the narrowest
# step between the start's deciles, and a start may lie that far from `lower`.
_SLACK = 0.02


@final
class Head(Pytree):
    """Features in, distribution out: a linear layer, and a map from its outputs to a valid distribution.

    It is a pytree, so optax trains it as it is. The kernel starts at zero, so a new head predicts `start` for every
    input, and needs no random key. The start also gives each output its centre and scale, and decides the head's kind:

    - On a basis, or a result of `mq.fit`, it learns a location and a weight for each column, as in `to_distribution`.
      Any JAX arrays in the basis are trained too, and reflected back if they leave their range.
    - From `autofit` and its kin, from a map, or from any start with an atom, it learns to shift, stretch and reweight
      the start's own shape, and learns the mass of each atom. The support stays the start's. A start on the whole
      numbers gives counts.

    Args:
        in_features: The length of the features' last axis.
        start: A distribution to start from, such as a fit to all the targets, or a basis. A batch of distributions
            gives that many outputs for each input, one for each forecast horizon, say.
        center, scale: The targets' rough location and spread, as plain numbers, for a basis, which has none. With
            either, a start that has no atom keeps its columns, whatever they are.
        lower: Where every prediction's support starts, as a plain number, such as 0 for positive targets. A basis must
            then be one-sided.

    >>> rain = np.random.default_rng(0).exponential(5, 1000) * (np.arange(1000) % 5 < 2)
    >>> head = mq.nn.Head(4, mq.autofit(rain).dist)
    >>> print(f"{head(jnp.ones(4)).cdf(0):.2f}")
    0.60
    """

    _static: ClassVar[tuple[str, ...]] = ("center", "scale", "lower", "_stamp_lengths")
    kernel: Array  # (in_features, *outputs, raw outputs)
    bias: Array  # (*outputs, raw outputs)
    center: float | Constant  # a constant for several outputs
    scale: float | Constant
    # A field that a head doesn't use is left unset, which keeps the structure of stored checkpoints.
    lower: float | None = None
    _outline: Outline | None = None  # for a head that keeps no columns
    _stamp: tuple[Array, ...] = ()
    _stamp_lengths: tuple[int, ...] = ()

    @with_defaults
    def __init__(
        self,
        in_features: int,
        start: Basis | MixtureQuantile,
        *,
        center: float | None = None,
        scale: float | None = None,
        lower: float | None = None,
    ) -> None:
        register_for_checkpoints(Head)
        count = as_count(in_features, "in_features", 1)
        lower = None if lower is None else _as_number(lower, "lower")
        stated = None if center is None and scale is None else _stated_units(center, scale)
        survey = _surveyed(start, is_stated=stated is not None)

        units = _units_of(survey) if stated is None else stated
        if survey is not None and (survey.has_atoms or (stated is None and not _suits_columns(survey, lower))):
            outline = _on_host(lambda: Outline(survey, lower), survey.start)
            bias = jnp.zeros(outline.raw_shape, jax.dtypes.canonicalize_dtype(survey.start.loc.dtype))
            self._set(_outline=outline)
        else:
            basis, bias = _on_columns(start, survey, *units, lower)
            self._set(basis=basis)
        if stated is None or self._outline is not None:
            lengths = stamp_lengths(start, lower)
            self._set(_stamp=tuple(map(jnp.zeros, lengths)), _stamp_lengths=lengths)
        self._set(kernel=jnp.zeros((count, *bias.shape), bias.dtype), bias=bias, center=units[0], scale=units[1])
        if lower is not None:
            self._set(lower=lower)

    def _stated(self) -> str:
        """What the head was told, which is neither a leaf nor in its stamp."""
        return "" if self._stamp_lengths else repr((self.center, self.scale, self.lower))

    @property
    def basis(self) -> Basis:
        """The columns. A head that keeps none gives its start, as one column."""
        if self._outline is not None:
            return self._outline(jnp.zeros(self._outline.raw_shape)).basis
        stored = self.__dict__["basis"]
        return jax.tree.map(_as_array, stored, is_leaf=_is_wrapped) if _holds_wrapped(stored) else stored

    @with_defaults
    def __call__(self, features: ArrayLike, *, key: Array | None = None) -> MixtureQuantile:
        """A distribution of batch shape `features.shape[:-1] + start.batch_shape`. NaN features give a NaN member.

        `key` is unused. Equinox's `Sequential` passes one to every layer.
        """
        register_for_checkpoints(Head)  # an unpickled head was never built
        if tuple(_as_array(leaf).shape[-1] for leaf in self._stamp) != self._stamp_lengths:
            raise ValueError(MISMATCH)
        raw = self._raw(to_jax(as_real(features, "features")))
        if self._outline is not None:
            return self._outline(raw)

        basis = self.basis._repaired()
        unit = to_distribution(raw, basis, lower=None if self.lower is None else 0.0)
        origin = _per_output(self.center if self.lower is None else self.lower, unit.loc.dtype)
        scale = _per_output(self.scale, unit.loc.dtype)
        return MixtureQuantile(basis, origin + scale * unit.loc, scale[..., None] * unit.weights)

    def _raw(self, features: Array) -> Array:
        kernel = _as_array(self.kernel)
        bias = _as_array(self.bias)
        if features.shape[-1:] != kernel.shape[:1]:
            raise ValueError(
                f"features needs in_features = {len(kernel)} values on its last axis, but has shape "
                f"{features.shape}. For a single feature, pass x[..., None]."
            )
        # A NaN feature would otherwise reach the kernel's gradient, even from a row that the loss masks.
        valid = jnp.isfinite(features).all(-1, keepdims=True)
        raw = jnp.tensordot(jnp.where(valid, features, 0), kernel, axes=1) + bias
        raw = raw.astype(jnp.promote_types(raw.dtype, jnp.float32))
        return jnp.where(valid.reshape(features.shape[:-1] + (1,) * bias.ndim), raw, jnp.nan)

    def __repr__(self) -> str:
        shape = getattr(self.kernel, "shape", self.kernel)  # a tree map may have put anything in the leaf
        if self._outline is not None:
            kind = "counts" if self._outline.is_whole else "amounts"
            return f"Head({kind}, atoms={self._outline.atoms.value.shape[-1]}, kernel={shape})"
        origin = f"center={_shown(self.center)}" if self.lower is None else f"lower={self.lower:g}"
        return f"Head({self.basis!r}, kernel={shape}, {origin}, scale={_shown(self.scale)})"


def _stated_units(center: UserInput, scale: UserInput) -> tuple[float, float]:
    spread = 1.0 if scale is None else _as_number(scale, "scale")
    if spread <= 0:
        raise ValueError(f"scale must be positive, such as the targets' interquartile range, but got {spread}.")
    return 0.0 if center is None else _as_number(center, "center"), spread


def _surveyed(start: Basis | MixtureQuantile, is_stated: bool) -> Survey | None:
    """None if there is nothing to read: the start is a basis, or is traced."""
    if isinstance(start, Basis):
        return None
    check_distribution(start, "start, unless it is a basis,")
    if not is_traced(start):
        return _on_host(lambda: Survey.of(start), start)
    if not is_stated:
        raise TypeError(
            "A head takes its kind and its units from the values of start, but these are traced. Fit the start outside "
            "jit and close over it; a batch of starts gives several outputs. Or state center and scale."
        )
    return None


def _on_host(task: Callable[[], T], start: MixtureQuantile) -> T:
    """At once, even if the head is built while tracing."""
    return eagerly(task, x64=start.loc.dtype == np.float64)


def _slack(survey: Survey) -> np.ndarray:
    steps = np.diff(survey.deciles, axis=0)
    return _SLACK * np.where(steps > 0, steps, survey.spreads).min(0)


def _suits_columns(survey: Survey, lower: float | None) -> bool:
    """Whether the start's columns were the user's choice, and a head on them can begin as the start."""
    parts = survey.start.basis._parts
    if any(map(_is_tabulated, parts)):
        return False
    if lower is None:
        return True
    is_at_lower = np.abs(survey.support[0] - lower) <= _slack(survey)
    return all(part._starts_at_zero for part in parts) and bool(is_at_lower.all())


def _units_of(survey: Survey | None) -> tuple[float | Constant, float | Constant]:
    """The median and the interquartile range of each output."""
    if survey is None:
        return 0.0, 1.0
    shape = survey.start.batch_shape
    center, scale = (each.reshape(shape) for each in (survey.deciles[4], survey.spreads))
    return (Constant(center), Constant(scale)) if shape else (float(center), float(scale))


def _on_columns(
    start: Basis | MixtureQuantile,
    survey: Survey | None,
    center: float | Constant,
    scale: float | Constant,
    lower: float | None,
) -> tuple[Basis, Array]:
    """The basis and the bias of a head that keeps its start's columns."""
    basis = start if isinstance(start, Basis) else start.basis
    is_tabulated = any(map(_is_tabulated, basis._parts))
    columns = np.arange(len(basis))
    if lower is not None:
        if any(isinstance(part, AnchoredSpline) for part in basis._parts):
            basis, columns = _without_lower_tail(basis)
        check_one_sided(basis)

    if isinstance(start, Basis):
        bias = jnp.zeros((*basis.batch_shape, 1 + len(basis)))
    else:
        unit = _per_output(scale, start.loc.dtype)
        loc = (start.loc - _per_output(center, unit.dtype)) / unit if lower is None else jnp.zeros_like(start.loc)
        weights = start.weights[..., columns] / unit[..., None]
        least = None
        if survey is not None:
            least = (_slack(survey).reshape(start.batch_shape) / unit).min() / len(basis)
        bias = to_raw(MixtureQuantile(basis, loc, weights), least)
    if is_tabulated and not is_traced(basis):
        basis = jax.tree.map(_Fixed.of, basis)
    return basis, bias


def _per_output(number: float | Constant, dtype: np.dtype) -> Array:
    return jnp.asarray(number.value if isinstance(number, Constant) else number, dtype)


def _shown(number: float | Constant) -> str:
    return np.array2string(number.value, precision=4, threshold=4) if isinstance(number, Constant) else f"{number:g}"


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Fixed:
    """An array that is no leaf, so that no optimiser can move it, not even by weight decay."""

    values: Constant
    dtype: np.dtype

    @classmethod
    def of(cls, array: Array) -> _Fixed:
        return cls(Constant(array), array.dtype)

    def get_value(self) -> Array:
        return jnp.asarray(self.values.value, self.dtype)


def _is_tabulated(part: Basis) -> bool:
    """Whether its arrays were worked out to fit together, as those of a result of `autofit` and its kin are."""
    if isinstance(part, Reflected):
        return part.sign is not None or _is_tabulated(part.base)
    return part._is_distribution or isinstance(part, AnchoredSpline)


def _is_wrapped(node: object) -> bool:
    """Whether it is a `_Fixed` array, or a variable of Flax NNX."""
    return hasattr(node, "get_value")


def _holds_wrapped(basis: Basis) -> bool:
    return any(map(_is_wrapped, jax.tree.leaves(basis, is_leaf=_is_wrapped)))


def _as_array(leaf: Tree) -> Array:
    return leaf.get_value() if _is_wrapped(leaf) else leaf


def _without_lower_tail(basis: Basis) -> tuple[Basis, np.ndarray]:
    """The columns of `autofit` that can start at a bound, and their positions among all of them."""
    kept = [(part, span) for part, span in spans(basis) if not isinstance(part, LowerTail)]
    parts = [part._unanchored() if isinstance(part, AnchoredSpline) else part for part, _ in kept]
    return join(parts), np.concatenate([np.arange(len(basis))[span] for _, span in kept])


def _as_number(value: UserInput, name: str) -> float:
    array = as_real(value, name)
    if isinstance(array, jax.core.Tracer) or array.ndim:
        raise TypeError(f"{name} must be one plain number, known before tracing, but got {value!r}.")
    if not math.isfinite(array):
        raise ValueError(f"{name} must be finite, but got {value}.")
    return float(array)
