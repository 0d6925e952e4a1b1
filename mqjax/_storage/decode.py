"""A header and its arrays back into a distribution, through the public constructors and their checks."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._distribution.mapped import Mapped
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.polygon.column import Polygon, RoundedPolygon
from mqjax._runtime.types import Shape
from mqjax._storage import schema
from mqjax._storage.container import Malformed, Node, field, numbers_field
from mqjax._storage.custom import Supplied, recognise_custom
from mqjax.bases import Basis, Custom, ISpline
from mqjax.bases._basis import join
from mqjax.bases._curve import Curve
from mqjax.bases._reflected import Reflected
from mqjax.bases._spline import AnchoredSpline

T = TypeVar("T")

# Errors quote the file, which may hold any amount of text.
_QUOTED_NAMES = 8
_QUOTED_CHARACTERS = 40


def decode(header: Node, arrays: list[np.ndarray], supplied: Supplied) -> MixtureQuantile:
    """The inverse of `encode`. Nothing in the header is trusted, and what breaks the format is `Malformed`."""
    return Decoder(header, arrays, supplied).distribution(header)


def _match_customs(described: Node, supplied: Supplied) -> dict[str, Custom]:
    if missing := [name for name in described if name not in supplied]:
        listed = ", ".join(map(repr, missing[:_QUOTED_NAMES]))
        raise ValueError(
            f"The file uses the Custom basis {listed}, and holds no code. Supply it again: "
            f"mq.load(path, custom={{{missing[0]!r}: ...}})."
        )
    return {name: recognise_custom(name, supplied[name], description) for name, description in described.items()}


def construct(constructor: Callable[..., T], *arguments: object, **keywords: object) -> T:
    """A constructor's refusal is the file's fault, not the caller's."""
    try:
        return constructor(*arguments, **keywords)
    except ValueError as error:
        raise Malformed(str(error).rstrip(".")) from error


class _Argument(NamedTuple):
    """A parameter of a basis. One that was saved as a leaf replaces its constant after the constructor has run.

    A failed member of a batch may have NaN parameters, which constructors refuse and evaluation turns into NaN. So a
    leaf's constant is only a stand-in of the same width, which every constructor accepts.
    """

    constant: np.ndarray
    leaf: Array | None


def _construct_part(constructor: type[Basis], arguments: dict[str, _Argument], **options: int) -> Basis:
    constants = {name: argument.constant for name, argument in arguments.items()}
    leaves = {name: argument.leaf for name, argument in arguments.items() if argument.leaf is not None}
    return construct(constructor, **options, **constants)._replace(**leaves)


def _as_leaf(array: np.ndarray, was_weak: bool) -> Array:
    """A weakly typed leaf, such as jnp.array(5.0), adopts the precision of the weights. Assignment keeps that."""
    if was_weak and jnp.asarray(0.0).dtype == array.dtype:
        return jnp.full(array.shape, 0.0).at[...].set(array)
    return jnp.asarray(array)


def _takes_columns(kind: str) -> bool:
    """Tails, and families with parameters, are saved with their selection already made."""
    if kind in schema.FAMILIES:
        _, parameters = schema.FAMILIES[kind]
        return not parameters
    return kind not in (*schema.TAILS, "Curve", "Polygon", "RoundedPolygon", "Reflected", "Mapped")


class Decoder:
    """Walks the header's description of a basis, and hands out each array at most once."""

    def __init__(self, header: Node, arrays: list[np.ndarray], supplied: Supplied) -> None:
        self.unused = dict(enumerate(arrays))
        self.customs = _match_customs(field(header, "custom", dict), supplied)
        self.batch_shape: Shape = ()
        self.budget = schema.Budget(Malformed)

    def distribution(self, node: Node) -> MixtureQuantile:
        loc = self.take(field(node, "loc", dict))
        weights = self.take(field(node, "weights", dict))
        if weights.ndim == 0 or weights.shape[:-1] != loc.shape:
            raise Malformed("the shapes of loc and weights disagree")
        self.batch_shape = loc.shape
        basis = self.basis(field(node, "basis", list), depth=0)
        dist = construct(MixtureQuantile, basis, loc, weights)
        return dist._replace(loc=jnp.asarray(loc), weights=jnp.asarray(weights))  # the constructor may promote them

    def take(self, reference: Node, kinds: str = "f") -> np.ndarray:
        """An array of one of these kinds of NumPy's."""
        array = self.unused.pop(field(reference, "array", int), None)
        if array is None:
            raise Malformed("an array is missing, or is used twice")
        if array.dtype.kind not in kinds:
            raise Malformed("an array has the wrong type, such as a parameter that is neither float32 nor float64")
        return array

    def parameter(self, node: Node, key: str) -> _Argument:
        """A constant is a list in the header, and a leaf is a reference to an array."""
        if isinstance(listed := node.get(key), list):
            self.budget.spend(len(listed))
            return _Argument(numbers_field(node, key), None)
        reference = field(node, key, dict)
        array = self.take(reference)
        if array.ndim == 0 or array.shape[:-1] != self.batch_shape:
            raise Malformed(f"{key!r} does not have the batch's shape")
        width = array.shape[-1]
        self.budget.spend(width)
        stand_in = np.linspace(0, 1, width + 2)[1:-1]
        return _Argument(stand_in, _as_leaf(array, was_weak=reference.get("weak") is True))

    def basis(self, nodes: list[Node], depth: int) -> Basis:
        if not nodes:
            raise Malformed("a basis has no columns")
        return join([self.selected(node, depth) for node in nodes])

    def selected(self, node: Node, depth: int) -> Basis:
        """A part, with only the columns that the node lists."""
        self.budget.enter(depth)
        kind = field(node, "kind", str)
        part = self.part(kind, node, depth)
        if "columns" not in node:
            return part
        columns = field(node, "columns", list)
        self.budget.spend(len(columns))
        if not _takes_columns(kind):
            raise Malformed(f"a {kind} takes no 'columns'")
        if not columns or not all(type(n) is int and 0 <= n < len(part) for n in columns):
            raise Malformed("a selected column does not exist")
        return part._select(np.array(columns))

    def part(self, kind: str, node: Node, depth: int) -> Basis:
        if kind in schema.FAMILIES:
            family, names = schema.FAMILIES[kind]
            return _construct_part(family, {name: self.parameter(node, name) for name in names})
        if kind in schema.TAILS:
            return self.tail(kind, node, depth)
        if kind in ("ISpline", "AnchoredSpline"):
            return self.spline(kind, node)
        if kind == "Curve":
            return self.curve(node)
        if kind in ("Polygon", "RoundedPolygon"):
            return self.polygon(node) if kind == "Polygon" else RoundedPolygon(self.polygon(node))
        if kind == "Reflected":
            return self.reflected(node, depth)
        if kind == "Mapped":
            return self.mapped(node, depth)
        if kind == "Custom":
            return self.custom(node)
        raise Malformed(f"it has a kind of basis that this release does not know, {kind[:_QUOTED_CHARACTERS]!r}")

    def tail(self, kind: str, node: Node, depth: int) -> Basis:
        tail, threshold_name = schema.TAILS[kind]
        base = self.basis(field(node, "base", list), depth + 1)
        threshold = self.parameter(node, threshold_name)
        if len(threshold.constant) not in (1, len(base)):
            raise Malformed(f"{threshold_name!r} does not match the columns of its base")
        part = construct(tail, base, threshold.constant)
        return part if threshold.leaf is None else part._replace(threshold=threshold.leaf)

    def spline(self, kind: str, node: Node) -> Basis:
        order = field(node, "order", int)
        self.budget.spend(0, order)
        knots = self.parameter(node, "knots")
        if kind == "ISpline":
            return _construct_part(ISpline, {"knots": knots}, order=order)
        anchor = self.parameter(node, "anchor")
        if len(anchor.constant) != 1:
            raise Malformed("a spline's anchor is not one number")
        return _construct_part(AnchoredSpline, {"knots": knots, "anchor": anchor}, order=order)

    def leaf(self, node: Node, key: str, width: int | None = None) -> Array:
        """A parameter that is always an array, with this many numbers for each member."""
        leaf = self.parameter(node, key).leaf
        if leaf is None or width not in (None, leaf.shape[-1]):
            raise Malformed(f"{key!r} is not an array of the right length")
        return leaf

    def curve(self, node: Node) -> Curve:
        scores = self.leaf(node, "scores")
        nodes = scores.shape[-1]
        if nodes < 2:
            raise Malformed("a curve has fewer than two nodes")
        widths = {
            "values": nodes,
            "first_bends": nodes - 1,
            "last_bends": nodes - 1,
            "slopes": 2,
            "shapes": 2,
            "bounds": 2,
        }
        arrays = {key: self.leaf(node, key, width) for key, width in widths.items()}
        return Curve(scores=scores, pareto=field(node, "pareto", bool), **arrays)

    def polygon(self, node: Node) -> Polygon:
        values = self.leaf(node, "values")
        if values.shape[-1] < 3:
            raise Malformed("a polygon has fewer than three nodes")
        body = values, self.leaf(node, "masses", values.shape[-1] + 1), self.leaf(node, "indices", 2)
        if "atoms" not in node:
            return Polygon(*body)
        atoms = self.leaf(node, "atoms")
        return Polygon(*body, atoms, self.leaf(node, "shares", atoms.shape[-1] + 1))

    def reflected(self, node: Node, depth: int) -> Reflected:
        base = self.basis(field(node, "base", list), depth + 1)
        if len(base._parts) != 1:
            raise Malformed("a reflection holds more than one part")
        return Reflected(base, self.leaf(node, "sign", 1) if "sign" in node else None)

    def mapped(self, node: Node, depth: int) -> Mapped:
        name = field(node, "map", str)
        if name not in schema.MAPS:
            raise Malformed(f"it has a map that this release does not know, {name[:_QUOTED_CHARACTERS]!r}")
        kind, keys = schema.MAPS[name]
        mapping = kind(**{key: self.leaf(node, key, 1) if key in node else None for key in keys})
        inner = self.basis(field(node, "base", list), depth + 1)
        loc = self.leaf(node, "loc", 1)
        return Mapped(Member(inner, loc[..., 0], self.leaf(node, "weights", len(inner))), mapping)

    def custom(self, node: Node) -> Custom:
        name = field(node, "name", str)
        if name not in self.customs:
            raise Malformed("a Custom column is not described")
        return self.customs[name]
