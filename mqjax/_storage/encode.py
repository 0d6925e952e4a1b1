"""A distribution as a header, which describes its basis by the constructors' arguments, and a list of arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._runtime.pytree import Constant, Parameter, unwrap
from mqjax._storage import schema
from mqjax.bases import Basis, Custom, ISpline
from mqjax.bases._spline import AnchoredSpline


class Unsavable(ValueError):
    """The message completes 'This distribution can't be saved: ...'."""


def encode(dist: MixtureQuantile) -> tuple[dict[str, Any], list[np.ndarray]]:
    encoder = _Encoder(dist.batch_shape)
    loc = encoder.array(np.broadcast_to(np.asarray(dist.loc), dist.batch_shape))
    weights = encoder.parameter(dist.weights)
    location, coefficients = encoder.arrays
    if np.isinf(location).any() or ((coefficients < 0) | np.isinf(coefficients)).any():
        raise Unsavable("loc must be finite, and the weights finite and nonnegative. Repair them, or set them to NaN")
    basis = encoder.basis(dist.basis, 0)
    customs = {name: _describe(custom) for name, custom in encoder.customs.items()}
    return {"basis": basis, "loc": loc, "weights": weights, "custom": customs}, encoder.arrays


class _Encoder:
    def __init__(self, batch_shape: tuple[int, ...]) -> None:
        self.batch_shape = batch_shape
        self.arrays: list[np.ndarray] = []
        self.customs: dict[str, Custom] = {}
        self.budget = schema.Budget(Unsavable)

    def array(self, array: np.ndarray) -> dict[str, Any]:
        self.arrays.append(array.astype(np.float64 if array.dtype.itemsize > 4 else np.float32, copy=False))
        return {"array": len(self.arrays) - 1}

    def parameter(self, value: Parameter) -> Any:
        if isinstance(value, Constant):
            return value.value.tolist()
        entry = self.array(np.broadcast_to(np.asarray(value), self.batch_shape + value.shape[-1:]))
        return entry | {"weak": True} if getattr(value, "weak_type", False) else entry

    def basis(self, basis: Basis, depth: int) -> list[dict[str, Any]]:
        return [self.part(part, depth) for part in basis._parts]

    def part(self, part: Any, depth: int) -> dict[str, Any]:
        self.budget.enter(depth)
        kind = type(part).__name__
        columns, whole, order = [0] * len(part), 1, 1
        if kind in schema.FAMILIES and type(part) is schema.FAMILIES[kind][0]:
            parameters = {name: part._shapes[name] for name in schema.FAMILIES[kind][1]}
            node: dict[str, Any] = {}
            columns = [0] if parameters else columns  # selecting from a family selects its parameters
        elif kind in schema.TAILS and type(part) is schema.TAILS[kind][0]:
            parameters, node = {schema.TAILS[kind][1]: part.threshold}, {"base": self.basis(part.base, depth + 1)}
            columns = [0]
        elif type(part) in (ISpline, AnchoredSpline):
            parameters, node, order = {"knots": part.knots}, {"order": part.order}, part.order
            columns, whole = list(map(int, part._kept)), unwrap(part.knots).shape[-1] + order
            if isinstance(part, AnchoredSpline):
                parameters["anchor"] = part.anchor
        elif type(part) is Custom:
            known = self.customs.setdefault(part.name, part)
            if known._replace(_size=1).__dict__ != part._replace(_size=1).__dict__:
                raise Unsavable(f"two different Custom columns are both named {part.name!r}. Give each its own name")
            parameters, node = {}, {"name": part.name}
        else:
            raise TypeError(f"{kind} is not a built-in basis, so it can't be saved. Write it as a bases.Custom.")
        if columns != list(range(whole)):
            node["columns"] = columns
        self.budget.spend(sum(unwrap(x).shape[-1] for x in parameters.values()) + len(node.get("columns", ())), order)
        return {"kind": kind, **node, **{name: self.parameter(value) for name, value in parameters.items()}}


def _describe(custom: Custom) -> dict[str, Any]:
    """Enough to recognise the function when it is supplied again."""
    return {
        "levels": schema.CUSTOM_LEVELS.tolist(),
        "values": schema.custom_values(custom, schema.CUSTOM_LEVELS).tolist(),
        "upper": custom.upper is not None,
        "tail_indices": schema.custom_tail_indices(custom),
        "breakpoints": list(custom._cuts),
    }
