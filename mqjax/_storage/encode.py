"""A distribution as a header, which describes its basis by the constructors' arguments, and a list of arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mqjax._distribution.mapped import Mapped
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.polygon.column import Polygon, RoundedPolygon
from mqjax._runtime.pytree import Constant, Parameter, unwrap
from mqjax._runtime.types import Shape
from mqjax._storage import schema
from mqjax._storage.container import Node, Unsavable
from mqjax._storage.custom import describe_custom
from mqjax.bases import Basis, Custom, ISpline, LowerTail, UpperTail
from mqjax.bases._curve import CURVE_ARRAYS, Curve
from mqjax.bases._family import Family
from mqjax.bases._reflected import Reflected
from mqjax.bases._spline import AnchoredSpline


def encode(dist: MixtureQuantile) -> tuple[Node, list[np.ndarray]]:
    """The header, and the arrays that it refers to by position. Each array has the whole batch's shape."""
    encoder = Encoder()
    return encoder.distribution(dist) | {"custom": encoder.described_customs()}, encoder.arrays


def _check_parameters(loc: np.ndarray, weights: np.ndarray) -> None:
    """NaN passes, because it marks a failed member of a batch."""
    if np.isinf(loc).any() or (weights < 0).any() or np.isinf(weights).any():
        raise Unsavable("loc must be finite, and the weights finite and nonnegative. Repair them, or set them to NaN")


class _Construction(NamedTuple):
    """How to make one part of a basis again."""

    options: Node  # the constructor's arguments that are not arrays
    parameters: dict[str, Parameter]
    columns: list[int] | None = None  # to select afterwards; None keeps all that the constructor gives
    order: int = 1


def _selection(columns: list[int], constructed: int) -> list[int] | None:
    return None if columns == list(range(constructed)) else columns


def _family_construction(family: Family, names: tuple[str, ...]) -> _Construction:
    if names:  # selecting from a family selects its parameters
        return _Construction({}, {name: family._shapes[name] for name in names})
    return _Construction({}, {}, _selection([0] * len(family), 1))


def _spline_construction(spline: ISpline) -> _Construction:
    parameters = {"knots": spline.knots}
    if isinstance(spline, AnchoredSpline):
        parameters["anchor"] = spline.anchor
    kept = [int(column) for column in spline._kept]
    constructed = unwrap(spline.knots).shape[-1] + spline.order
    return _Construction({"order": spline.order}, parameters, _selection(kept, constructed), spline.order)


class Encoder:
    """Walks a basis, and collects its arrays and its `Custom` columns on the way."""

    def __init__(self) -> None:
        self.batch_shape: Shape = ()
        self.arrays: list[np.ndarray] = []
        self.customs: dict[str, Custom] = {}
        self.budget = schema.Budget(Unsavable)

    def distribution(self, dist: MixtureQuantile) -> Node:
        self.batch_shape = dist.batch_shape
        loc = self.array(np.broadcast_to(np.asarray(dist.loc), dist.batch_shape))
        weights = self.parameter(dist.weights)
        _check_parameters(*self.arrays[-2:])
        return {"basis": self.basis(dist.basis, depth=0), "loc": loc, "weights": weights}

    def described_customs(self) -> Node:
        return {name: describe_custom(custom) for name, custom in self.customs.items()}

    def exact(self, array: np.ndarray) -> Node:
        """Keep an array in its own type, and return the header's reference to it."""
        self.arrays.append(array)
        return {"array": len(self.arrays) - 1}

    def array(self, array: np.ndarray) -> Node:
        """The same for real numbers, as float32 or float64."""
        return self.exact(array.astype(np.float64 if array.dtype.itemsize > 4 else np.float32, copy=False))

    def parameter(self, value: Parameter) -> Node | list[float]:
        """A constant is listed in the header, and a leaf is stored as an array, so that each comes back as it was."""
        if isinstance(value, Constant):
            return value.value.tolist()
        reference = self.array(np.broadcast_to(np.asarray(value), self.batch_shape + value.shape[-1:]))
        if getattr(value, "weak_type", False):
            reference["weak"] = True
        return reference

    def basis(self, basis: Basis, depth: int) -> list[Node]:
        return [self.part(part, depth) for part in basis._parts]

    def part(self, part: Basis, depth: int) -> Node:
        self.budget.enter(depth)
        options, parameters, columns, order = self.construction(part, depth)
        widths = sum(unwrap(value).shape[-1] for value in parameters.values())
        self.budget.spend(widths + len(columns or ()), order)

        node: Node = {"kind": type(part).__name__, **options}
        if columns is not None:
            node["columns"] = columns
        return node | {name: self.parameter(value) for name, value in parameters.items()}

    def construction(self, part: Basis, depth: int) -> _Construction:
        """Classes must match exactly, since a user's subclass would load as its parent."""
        kind = type(part).__name__
        if isinstance(part, Family) and kind in schema.FAMILIES:
            family, names = schema.FAMILIES[kind]
            if type(part) is family:
                return _family_construction(part, names)
        if type(part) is UpperTail or type(part) is LowerTail:
            _, threshold_name = schema.TAILS[kind]
            return _Construction({"base": self.basis(part.base, depth + 1)}, {threshold_name: part.threshold})
        if type(part) is ISpline or type(part) is AnchoredSpline:
            return _spline_construction(part)
        if type(part) is Curve:
            return _Construction({"pareto": part.pareto}, {name: getattr(part, name) for name in CURVE_ARRAYS})
        if type(part) is Polygon or type(part) is RoundedPolygon:
            arrays = vars(part.inner if isinstance(part, RoundedPolygon) else part)
            return _Construction({}, {name: array for name, array in arrays.items() if array is not None})
        if type(part) is Reflected:
            sign = {} if part.sign is None else {"sign": part.sign}
            return _Construction({"base": self.basis(part.base, depth + 1)}, {**sign})
        if type(part) is Mapped:
            options: Node = {"map": part.mapping.name, "base": self.basis(part.inner, depth + 1)}
            bounds = {name: bound for name, bound in vars(part.mapping).items() if bound is not None}
            return _Construction(options, {"loc": part.loc, "weights": part.weights, **bounds})
        if type(part) is Custom:
            self.keep_custom(part)
            return _Construction({"name": part.name}, {}, _selection([0] * len(part), 1))
        raise TypeError(f"{kind} is not a built-in basis, so it can't be saved. Write it as a bases.Custom.")

    def keep_custom(self, custom: Custom) -> None:
        """A file knows a `Custom` only by its name. One may recur, with any number of copies of its column."""
        known = self.customs.setdefault(custom.name, custom)
        if vars(known._replace(_size=1)) != vars(custom._replace(_size=1)):
            raise Unsavable(f"two different Custom columns are both named {custom.name!r}. Give each its own name")
